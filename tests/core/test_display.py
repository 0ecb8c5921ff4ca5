"""The summary as text, HTML and a DataFrame, and the progress bar."""

import cases
import numpy as np
import pytest
from scipy.stats import norm


@pytest.fixture(scope="module")
def fit():
    return cases.stackloss.fit()


def test_the_frame_holds_r_s_numbers(fit):
    frame = fit.summary({"beta": cases.read("stackloss").columns}).to_frame()
    estimate, stderr = (cases.stackloss.expected(what)["beta"] for what in ("params", "stderr"))
    assert frame.index[1] == "beta[water_temp]"
    np.testing.assert_allclose(frame["z"][:4], estimate / stderr, rtol=1e-3)
    assert frame["P>|z|"].iloc[3] == pytest.approx(2 * norm.sf(abs(estimate / stderr)[3]), rel=1e-3)
    assert np.isnan(frame.loc["sigma", "z"])  # zero is its boundary


def test_names_are_escaped_in_html(fit):
    page = fit.summary({"beta": ["<script>", "a&b", "c", "d"]})._repr_html_()
    assert "<script>" not in page and "beta[&lt;script&gt;]" in page and "beta[a&amp;b]" in page


def test_the_bar_shows_the_likelihood_and_the_distance_only_if_someone_watches(capsys):
    cases.deaths.fit()
    assert capsys.readouterr().err == ""
    cases.deaths.fit(progress=True)
    shown = capsys.readouterr().err
    assert "log-likelihood -1989.9458" in shown and "standard errors left" in shown

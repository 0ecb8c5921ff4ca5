"""What each plot draws, against closed forms."""

import dataclasses

import cases
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import emjax as em
from emjax._analysis.profile import Profile

DEATHS = cases.deaths
NORMALS = em.models.GaussianMixture(2)
FAITHFUL = pd.DataFrame(em.datasets.faithful())
GEYSER = dict(zip(("weight", "mean", "cov"), cases.faithful.expected("params").values(), strict=True))


def split_cells(theta, z, cell):
    return jnp.log(jnp.array([[4, 2 * theta], [1 - theta] * 2, [1 - theta] * 2, [theta] * 2])[cell, z] / 8)


LINKAGE = {"model": em.Model(split_cells, em.posteriors.Discrete(2)), "data": np.arange(4)}
COUNTS, THETA, RATE = np.array([125, 18, 20, 34]), 0.6268215, 0.132779


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def fit():
    return DEATHS.fit(restarts=8, history=True)


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def rows(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_convergence(fit, ax):
    assert em.plot.convergence({"ours": fit}, ax=ax) is ax
    [(label, (iterations, gap))] = lines(ax).items()
    assert label == f"ours ({fit.iterations})" and len(iterations) == fit.iterations + 1
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[0], fit.history.params)
    height = DEATHS.weights @ np.log(
        stats.poisson.pmf(DEATHS.data[:, None], first["rates"]) @ first["weights"]
    )
    assert gap[0] == pytest.approx(DEATHS.expected("loglik") - height, abs=1e-6)


def test_convergence_without_a_likelihood(fit, ax):
    history = dataclasses.replace(fit.history, log_likelihood=fit.history.log_likelihood * np.nan)
    em.plot.convergence(dataclasses.replace(fit, history=history, log_likelihood=np.nan), ax=ax)
    distance = ax.lines[0].get_ydata()
    assert "parameters" in ax.get_ylabel() and distance[0] > 10 * distance[-2] > 0


def test_modes(fit, ax):
    status, mode = np.array([0, 0, 0, 0, 0, 4, 4, 1]), np.array([1, 0, 1, 1, 0, -1, -1, -1])
    restarts = dataclasses.replace(fit.restarts, status=status, mode=mode)
    details = dataclasses.replace(fit._details, heights=-2.5 * mode)
    assert em.plot.modes(dataclasses.replace(fit, restarts=restarts, _details=details), ax=ax) is ax
    assert rows(ax) == ["best mode", "2.5 lower", "MAX_ITER", "DEGENERATE"]
    assert [bar.get_width() for bar in ax.patches] == [2, 3, 1, 2]


def test_estimates(fit, ax):
    fits = {"with": fit, "without": dataclasses.replace(fit, inference=None)}
    assert em.plot.estimates(fits, only="rates", names={"rates": ["a", "b"]}, level=0.9, ax=ax) is ax
    assert rows(ax) == ["rates[a]", "rates[b]"]
    rates, errors = DEATHS.expected("params")["rates"], DEATHS.expected("stderr")["rates"]
    expected = rates[:, None] * np.exp(np.outer(errors / rates, stats.norm.interval(0.9)))
    assert_allclose(np.sort(np.array(ax.collections[0].get_segments())[..., 0], 0), expected, rtol=1e-3)
    assert not ax.collections[1].get_segments() and len(ax.lines[3].get_xdata()) == 2


def test_with_one_parameter_the_missing_fraction_is_em_s_rate(ax):
    assert em.plot.missing_information(**LINKAGE, params=THETA, weights=COUNTS, ax=ax) is ax
    assert ax.patches[0].get_width() == pytest.approx(RATE, abs=1e-5)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(RATE, abs=1e-5)


@pytest.mark.parametrize(("theta", "here"), [(0.45, 20), (THETA, 40)], ids=["climbing", "at the top"])
def test_q_lies_beneath_the_likelihood_and_touches_it(theta, here, ax):
    assert em.plot.lower_bound(**LINKAGE, params=theta, weights=COUNTS, ax=ax) is ax
    (x, height), (_, bound) = lines(ax)["log-likelihood"], lines(ax)["Q, shifted"]
    assert_allclose(height, COUNTS @ np.log(np.array([2 + x, 1 - x, 1 - x, x]) / 4))
    assert x[here] == pytest.approx(theta) and bound[here] == pytest.approx(height[here])
    assert np.all(np.delete(height - bound, here) > 0) and np.ptp(x) > 0.1
    hidden = 125 * theta / (2 + theta)
    assert x[bound.argmax()] == pytest.approx((hidden + 34) / (hidden + 72), abs=1e-6)


@pytest.mark.parametrize("low", [-0.96, -np.inf, np.nan])
def test_a_normal_profile_is_a_parabola(low, ax):
    values = np.array([-1.5, -0.96, 0.2, 1, 2, 2.96, 3.5])
    assert (
        em.plot.profile(Profile("mean", 0.95, 1, low, 2.96, values, -7 - (values - 1) ** 2 / 2), ax=ax) is ax
    )
    x, drop = ax.lines[0].get_xydata().T
    assert_allclose(drop, -((x - 1) ** 2) / 2, atol=1e-9)
    assert ax.lines[2].get_ydata()[0] == pytest.approx(-stats.chi2.ppf(0.95, 1) / 2)


def test_a_mixture_of_counts(ax):
    params = DEATHS.expected("params")
    assert DEATHS.call(em.plot.mixture, ax=ax) is ax
    assert_allclose([bar.get_height() for bar in ax.patches], DEATHS.weights / 1096)
    expected = params["weights"] * stats.poisson.pmf(DEATHS.data[:, None], params["rates"])
    assert_allclose(lines(ax)["class 1"], [DEATHS.data, expected[:, 1]])
    assert_allclose(lines(ax)["mixture"][1], expected.sum(1))


def test_a_mixture_of_one_real_variable_with_gaps(ax):
    params = {"weight": [0.4, 0.6], "mean": [[2], [4.3]], "cov": [[[0.09]], [[0.16]]]}
    em.plot.mixture(NORMALS, FAITHFUL["eruptions"].mask(FAITHFUL.index == 3), params, ax=ax)
    x, density = lines(ax)["class 0"]
    assert_allclose(density, 0.4 * stats.norm.pdf(x, 2, 0.3))
    assert ax.get_xlabel() == "eruptions"


@pytest.mark.parametrize("columns", [None, ("waiting", 0)])
def test_contours_lie_at_one_and_two_deviations(columns, ax):
    em.plot.mixture(NORMALS, FAITHFUL, GEYSER, columns=columns, ax=ax)
    assert [len(points.get_offsets()) for points in ax.collections[:2]] == [97, 175]
    assert ax.get_xlabel() == ("waiting" if columns else "eruptions")
    for path, deviations in zip(ax.collections[3].get_paths(), (2, 1), strict=True):
        offsets = path.vertices[:, :: -1 if columns else 1] - GEYSER["mean"][1]
        squares = np.sum(offsets @ np.linalg.inv(GEYSER["cov"][1]) * offsets, 1)
        assert_allclose(squares, deviations**2, rtol=0.01)


def test_states_on_a_new_figure():
    plt.switch_backend("agg")
    busy, days = np.array([0.1, 0.7, 0.4]), pd.date_range("2020-01-01", periods=3, name="day")
    ax = em.plot.states(np.column_stack([1 - busy, busy])[None], series=[3, 9, 5], time=days, labels="ab")
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), [0, 0.3, 0.6, 0.9])
    assert ax.get_xlabel() == "day" and list(ax.figure.axes[1].lines[0].get_ydata()) == [3, 9, 5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: em.plot.convergence(dataclasses.replace(fit, history=None)), "history=True"),
        (lambda fit: em.plot.convergence([]), "no fits"),
        (lambda fit: em.plot.modes(fit.params), "what emjax.fit returns"),
        (lambda fit: em.plot.modes(jax.tree.map(lambda leaf: np.asarray(leaf)[None], fit)), "batch"),
        (lambda fit: em.plot.modes(fit, ax=np.zeros(2)), "one matplotlib Axes"),
        (lambda fit: em.plot.estimates(fit, only="rate"), "'rates', 'weights'"),
        (lambda fit: em.plot.profile(fit), "what emjax.profile returns"),
        (lambda fit: em.plot.states(np.ones((2, 5, 1))), "one sequence"),
        (lambda fit: em.plot.states(np.ones((5, 2))), "sum to one"),
        (lambda fit: em.plot.states(np.ones((5, 1)), time=[1]), "time must have 5"),
        (lambda fit: em.plot.mixture(NORMALS, FAITHFUL, GEYSER, columns=(0, 2)), "columns must be two"),
        (lambda fit: cases.sleepstudy.call(em.plot.mixture), "Discrete"),
        (lambda fit: cases.ducklings.call(em.plot.lower_bound), "exact log-likelihood"),
    ],
)
def test_bad_input_opens_no_figure(call, message, fit):
    before = plt.get_fignums()
    with pytest.raises((em.InputError, em.ModelError), match=message):
        call(fit)
    assert plt.get_fignums() == before


@pytest.mark.parametrize("label", ["from $5 to $10", r"$\nonsense$", "_hidden"])
def test_a_user_s_labels_stay_text(label, fit):
    drawings = [
        lambda ax: em.plot.convergence({label: fit, "other": fit}, ax=ax),
        lambda ax: em.plot.estimates({label: fit, "other": fit}, ax=ax),
        lambda ax: em.plot.estimates(fit, names={"rates": [label, "other"]}, ax=ax),
        lambda ax: em.plot.states(np.full((5, 2), 0.5), labels=[label, "other"], ax=ax),
        lambda ax: em.plot.mixture(NORMALS, FAITHFUL.set_axis([label, "other"], axis=1), GEYSER, ax=ax),
    ]
    for draw in drawings:
        figure = Figure()
        draw(figure.subplots())
        figure.draw_without_rendering()
        shown = [text for text in figure.findobj(Text) if label in text.get_text()]
        assert shown and not any(text.get_parse_math() for text in shown)

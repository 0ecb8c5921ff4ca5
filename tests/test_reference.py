"""Models written as a user would write them, fitted with default settings, agree with R."""

import cases
import jax
import numpy as np
import pytest

import emjax as em


@pytest.mark.parametrize("name", cases.EXACT)
def test_default_fit_agrees_with_r(name):
    case = cases.EXACT[name]
    fit = case.fit()
    case.assert_agrees(fit)
    assert fit.fast_path == (name in ("deaths", "faithful"))
    if name in ("ducklings", "stackloss"):
        assert np.isnan(fit.log_likelihood)
    else:
        assert fit.log_likelihood == pytest.approx(case.expected("loglik"), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_sampled_fit_agrees_with_r(seed):
    case = cases.sampled_stackloss
    fit = case.fit(key=seed)
    case.assert_agrees(fit, estimates=0.15, errors=0.1)
    for name, stderr in fit.stderr.items():
        assert np.all((fit.mc_error[name] > 0) & (fit.mc_error[name] <= 0.03 * stderr))


def test_auto_reaches_the_maximum_from_200_starts_in_few_passes():
    case, table = cases.deaths, cases.read("deaths_starts").to_numpy()
    starts = {"weights": np.c_[table[:, 0], 1 - table[:, 0]], "rates": table[:, 1:]}
    fits = jax.vmap(lambda start: case.fit(init=start))(starts)
    assert np.all(fits.status == em.Status.CONVERGED)
    np.testing.assert_allclose(fits.log_likelihood, case.expected("loglik"), atol=1e-6, rtol=0)
    assert np.median(fits.passes) <= 20

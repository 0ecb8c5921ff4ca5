"""A change of origin or of units moves a ready-made model's default fit just as algebra says, with x64 on or off."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from trust.units import cases

import emjax as em

CASES = cases(0)
#: Origins and units: of a calendar year, of something tiny, and of a sum of money.
CHANGES = [(2000.0, 1.0), (0.0, 1e-6), (3e9, 1e7)]
QUICK = ["LinearMixed, random slope", "GaussianMixture, full", "GLMMixture, outcome", "FactorAnalysis"]


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


@pytest.mark.thorough(but=QUICK)
@pytest.mark.parametrize("name", CASES)
def test_a_fit_follows_the_origin_and_the_unit(name):
    case = CASES[name]
    first = em.fit(case.model, case.data(0.0, 1.0))
    assert first.converged
    for x64, (origin, unit) in zip([False, True, False], CHANGES, strict=True):
        origin *= case.shifts
        expected, error = map(flat, first.inference.delta(lambda p: case.params(p, origin, unit)))  # noqa: B023
        with jax.enable_x64(x64):
            fit = em.fit(case.model, case.data(origin, unit))
        free = np.isfinite(error) & (error > 0)
        assert fit.converged, (origin, unit)
        assert fit.n_free == first.n_free
        assert abs(fit.log_likelihood - first.log_likelihood + case.densities * np.log(unit)) < 0.01
        np.testing.assert_allclose((flat(fit.params) - expected)[free] / error[free], 0, atol=0.01)
        np.testing.assert_allclose(flat(fit.stderr)[free], error[free], rtol=0.02)


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
def test_a_mean_keeps_its_error_however_small_the_noise(noise):
    """The groups are of one size, so REML gives the analysis of variance."""
    random, group = np.random.default_rng(0), np.arange(60) // 6
    y = 1000 + random.normal(size=10)[group] + noise * random.normal(size=60)
    fit = em.fit(
        em.models.LinearMixed(reml=True), em.design({"y": y, "g": group}, y="y", x="1", by="g", z="1")
    )
    assert fit.converged
    np.testing.assert_allclose(fit.stderr["coef"], y.reshape(10, 6).mean(1).std(ddof=1) / 10**0.5, rtol=0.01)

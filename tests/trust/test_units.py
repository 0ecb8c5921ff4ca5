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


def on_a_slope(origin, seed, **effects):
    """The slopes do not vary, so the covariance of the effects is mostly estimated as singular."""
    random, group = np.random.default_rng(seed), np.arange(240) // 8
    t = random.normal(size=240)
    y = t + random.normal(size=30)[group] + random.normal(size=240)
    table = {"y": y, "t": origin + t, "g": group, "h": np.arange(240) % 7}
    return em.design(table, y="y", x="t", **effects)


@pytest.mark.parametrize(
    "effects", [{"by": "g", "z": "t"}, {"effects": {"g": "t", "h": "1"}}], ids=["one", "two"]
)
def test_a_singular_covariance_is_found_at_any_origin(effects):
    model = em.models.LinearMixed()
    for seed in range(3):
        near, far = (em.fit(model, on_a_slope(origin, seed, **effects)) for origin in (0, 2000))
        assert far.converged and far.n_free == near.n_free and far.iterations <= near.iterations + 3
        assert far.log_likelihood == pytest.approx(float(near.log_likelihood), abs=1e-4)
        data = on_a_slope(2000, seed, **effects)
        assert em.log_likelihood(model, data, far) == pytest.approx(float(near.log_likelihood), abs=1e-4)
        for stderr in (far.stderr, em.infer(model, data, far).stderr):
            assert stderr["coef"][1] == pytest.approx(float(near.stderr["coef"][1]), rel=0.01)


def test_a_centred_fit_is_the_fit_in_the_users_own_coordinates():
    """With no `standardize`, the model reaches the same by way of the thin ridge."""
    model = em.models.LinearMixed().replace(log_prior=lambda p: -p["cov"][1, 1])
    data = CASES["LinearMixed, random slope"].data(40.0, 1.0)
    centred, direct = (
        em.fit(own, data, restarts=2, history=True) for own in (model, model.replace(standardize=None))
    )

    def results(fit):
        found, last = fit.inference, jax.tree.map(lambda leaf: leaf[fit.iterations], fit.history.params)
        return flat(
            [fit.restarts.params, last, found.conf_int(), found.free_information, found.free_covariance]
        )

    np.testing.assert_allclose(results(centred), results(direct), rtol=0.01, atol=1e-3)


@pytest.mark.thorough
def test_a_bootstrap_is_the_same_at_any_origin():
    model, options = em.models.LinearMixed(), {"replicates": 20}
    data = [on_a_slope(origin, 0, by="g", z="t") for origin in (0, 2000)]
    near, far = (em.bootstrap(model, own, em.fit(model, own), **options) for own in data)
    assert far.failed == near.failed == 0
    for leaf, place in (("coef", (..., 1)), ("cov", (..., 1, 1))):
        np.testing.assert_allclose(far.params[leaf][place], near.params[leaf][place], atol=1e-3)

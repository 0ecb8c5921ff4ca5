"""In float32 an answer is right or flagged, whatever the scale."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy.stats import poisson
from numpy.testing import assert_allclose
from scipy import stats

import emjax as em

pytestmark = pytest.mark.usefixtures("float32")

COUNTS = em.Model(lambda log_rate, z, y: poisson.logpmf(y, jnp.exp(log_rate)), em.posteriors.Discrete(1))


def counts(rate):
    y = np.random.default_rng(0).poisson(rate, 2000)
    return y, stats.poisson.logpmf(y, y.mean()).sum()


@pytest.mark.parametrize("rate", [3, 1e3, 1e4, 1e6])
def test_large_counts_get_the_right_log_likelihood(rate):
    y, maximum = counts(rate)
    fit = em.fit(COUNTS, y, np.log(rate))
    assert fit.converged and fit.params.dtype == fit.stderr.dtype == np.float32 and not jax.enable_x64.value
    assert fit.log_likelihood == pytest.approx(maximum, abs=0.05)
    assert em.log_likelihood(COUNTS, y, fit) == pytest.approx(maximum, abs=0.05)
    assert fit.stderr == pytest.approx(y.sum() ** -0.5, rel=1e-3)


def test_under_a_transform_the_error_is_stated_and_a_ruined_fit_has_not_converged():
    rates = np.array([3, 1e3, 1e6])
    y, maxima = map(np.array, zip(*map(counts, rates), strict=True))
    fits = jax.vmap(lambda y, start: em.fit(COUNTS, y, start))(y, np.log(rates))
    assert fits.converged.tolist() == [True, True, False] and np.isnan(fits.stderr).tolist() == [
        False,
        False,
        True,
    ]
    assert fits.log_likelihood_error[0] == 0
    assert np.all(np.abs(fits.log_likelihood - maxima) <= fits.log_likelihood_error + 0.01)


def test_a_model_that_cannot_run_in_float64_is_flagged():
    def log_joint(log_rate, z, y):
        return poisson.logpmf(y, jax.lax.mul(jnp.exp(log_rate), np.float32(1)))

    with pytest.warns(em.FitWarning, match="jax_enable_x64"):
        fit = em.fit(COUNTS.replace(log_joint=log_joint), counts(1e6)[0], np.log(1e6))
    assert fit.status == em.Status.STALLED and fit.log_likelihood_error > 1


def test_a_correlation_of_one_leaves_no_error_in_its_covariance():
    r = np.random.default_rng(61)
    t = np.tile(np.arange(4.0), (25, 1))
    x = np.stack([t * 0 + 1, t], -1)
    errors = r.normal(size=(25, 4))
    errors -= errors @ x[0] @ np.linalg.pinv(x[0])  # no group's own line owes anything to them
    y = 1 + t + r.normal(size=(25, 1)) * (2 + 3 * t) + errors
    fit = em.fit(em.models.LinearMixed(), {"x": x, "z": x, "y": y})
    assert fit.converged and fit.inference.at_boundary["cov"].all() and np.isnan(fit.stderr["cov"]).all()
    assert_allclose(fit.params["coef"], np.polyfit(t.ravel(), y.ravel(), 1)[::-1], rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.int64, np.float64])
def test_values_that_rounding_would_blur_are_named(dtype):
    seconds = (1_700_000_000 + np.arange(0, 300, 7)).astype(dtype)
    with pytest.warns(UserWarning, match="float32 rounds to"):
        em.models.MultivariateNormal().prepare(seconds)
    with pytest.warns(UserWarning, match=r"data\['time'\] holds 1700000007"):
        em.group({"time": seconds}, seconds % 2)
    with warnings.catch_warnings(action="error"):
        em.models.MultivariateNormal().prepare(np.c_[seconds - seconds[0], np.full(len(seconds), 0.1)])


def test_terms_that_cancel_are_seen_behind_a_mask(float32):
    def log_joint(rate, z, obs):
        return obs["seen"] * jax.scipy.stats.poisson.logpmf(obs["y"], rate)

    y = np.random.default_rng(0).poisson(1e6, 2000)
    found = em.log_likelihood(
        em.Model(log_joint, em.posteriors.Discrete(1)), {"y": y, "seen": np.ones(2000)}, 1e6
    )
    assert found == pytest.approx(scipy.stats.poisson.logpmf(y, 1e6).sum(), abs=0.01)


def test_a_sandwich_holds_for_groups_of_very_unequal_spread(float32):
    def log_joint(params, z, obs):
        return jax.scipy.stats.norm.logpdf(obs["y"], params["mean"][obs["group"]], params["sd"])

    y = np.random.default_rng(0).normal(0, [[1], [50]], (2, 200))
    data, best = (
        {"y": y.ravel(), "group": np.repeat([0, 1], 200)},
        {"mean": y.mean(1), "sd": y.var(1).mean() ** 0.5},
    )
    found = em.infer(em.Model(log_joint, em.posteriors.Discrete(1)), data, best, kind="sandwich").stderr
    np.testing.assert_allclose(found["mean"], y.std(1) / 200**0.5, rtol=0.01)


@pytest.mark.thorough
def test_a_bootstrap_of_large_counts_loses_no_replicate(float32):
    y = np.random.default_rng(0).poisson(30_000, 300)
    again = em.bootstrap(
        em.models.PoissonMixture(1), y, {"weight": [1.0], "rate": [y.mean()]}, replicates=100
    )
    assert not again.failed and again.stderr["rate"] == pytest.approx(y.std() / 300**0.5, rel=0.25)
    assert again.params["rate"].dtype == np.float32

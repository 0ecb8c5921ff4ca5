"""In float32 an answer is right or flagged, whatever the scale."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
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

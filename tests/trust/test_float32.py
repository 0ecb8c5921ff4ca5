"""With x64 off, a plain call computes in 64 bits. Under a transform, the answer is right or flagged."""

import cases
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
    assert fit.converged and fit.params.dtype == fit.stderr.dtype == np.float64 and not jax.enable_x64.value
    assert fit.log_likelihood == pytest.approx(maximum, abs=1e-4)
    assert em.log_likelihood(COUNTS, y, fit) == pytest.approx(maximum, abs=1e-4)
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


ZERO = jnp.zeros(1, jnp.float32)


@jax.custom_vjp
def exponential(x):
    return jnp.exp(x)


exponential.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, change: (value * change,))

#: The exponential, as programs that were written for 32 bits may have it.
IN_FLOAT32 = {
    "lax": lambda x: jax.lax.mul(jnp.exp(x), np.float32(1)),
    "cast": lambda x: jnp.exp(x.astype(jnp.float32)),
    "set": lambda x: jnp.exp(ZERO.at[0].set(x)[0]),
    "scan": lambda x: jax.lax.scan(lambda total, _: (total + jnp.exp(x) / 3, None), ZERO[0], length=3)[0],
    "cond": lambda x: jax.lax.cond(x > 0, jnp.exp, lambda _: ZERO[0] + 1, x),
    "custom_jvp": lambda x: jnp.expm1(jax.nn.softplus(jnp.float32(x))),
    "custom_vjp": lambda x: exponential(jnp.float32(x)),
    "solve": lambda x: jnp.linalg.solve(jnp.exp(-jnp.float32(x))[None, None], ZERO + 1)[0],
}


@pytest.mark.filterwarnings("ignore:scatter inputs have incompatible types")
@pytest.mark.parametrize("name", IN_FLOAT32)
def test_a_model_that_is_written_in_float32_is_computed_in_float64(name):
    y, maximum = counts(1e6)
    model = COUNTS.replace(log_joint=lambda x, z, y: poisson.logpmf(y, IN_FLOAT32[name](x)))
    fit = em.fit(model, y, np.log(0.99e6))
    assert fit.converged and fit.log_likelihood == pytest.approx(maximum, abs=1e-4)
    assert fit.stderr == pytest.approx(y.sum() ** -0.5, rel=1e-5)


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
def test_a_column_that_float32_would_blur_is_right_or_flagged(dtype):
    seconds = (1_700_000_000 + np.arange(0, 3000, 7)).astype(dtype)
    model = em.Model(lambda p, z, y: -(((y - 1.7e9) / 1000 - p) ** 2) / 2, em.posteriors.Discrete(1))
    assert em.fit(model, seconds, 0.0).params == pytest.approx((seconds.mean() - 1.7e9) / 1000, abs=1e-7)
    assert em.group({"time": seconds}, seconds % 2)["time"].max() == seconds.max()
    run = cases.quick_jit(lambda y: em.fit(model, y, 0.0, fast_path=False).status)
    assert run(seconds) == em.Status.STALLED


def test_whole_numbers_that_overflow_are_right_or_refused():
    model = em.Model(lambda p, z, y: -((y**2 / 1e10 - p) ** 2) / 2, em.posteriors.Discrete(1))
    income = np.array([30_000, 50_000, 90_000], np.int32)
    assert em.fit(model, income, 0.0).params == pytest.approx(1.15 / 3)
    value = jax.jit(lambda y: em.log_likelihood(model, y, 0.0))
    assert np.isnan(value(income)) and value(income // 10) == pytest.approx(-0.7267e-4 / 2, rel=1e-3)
    with pytest.raises(em.InputError, match="overflows int64"):
        em.fit(model, income.astype(np.int64) * 10**6, 0.0)


def test_settings_made_with_x64_off_serve_both_precisions():
    def log_joint(params, z, obs):
        rows = jnp.where(obs["mask"], poisson.logpmf(obs["y"], params["rate"] * z), 0)
        return rows.sum() + params["held"]

    bounds = {"rate": em.constraints.Interval(0.1, 50.3), "held": em.constraints.Fixed(0.1)}
    model = em.Model(log_joint, em.posteriors.Discrete(np.array([0.7])), constraints=bounds)
    y = np.random.default_rng(0).poisson(5, 40)
    data, start = em.group({"y": y}, np.arange(40) % 7), {"rate": 1.0, "held": 0.1}
    plain = em.fit(model, data, start)
    assert plain.params["held"] == 0.1 and plain.params["rate"] == pytest.approx(y.mean() / 0.7, abs=1e-4)
    traced = cases.quick_jit(lambda start: em.fit(model, data, start, fast_path=False))(start)
    assert traced.params["rate"].dtype == np.float32 and traced.converged
    assert traced.params["rate"] == pytest.approx(y.mean() / 0.7, abs=0.01)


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
    assert again.params["rate"].dtype == np.float64


def test_a_covariate_that_its_origin_swamps_is_right_or_stalled(float32):
    def log_joint(coef, z, obs):
        return -((obs["y"] - coef[0] - coef[1] * obs["x"]) ** 2) / 2

    def fit(x):
        return em.fit(em.Model(log_joint, em.posteriors.Discrete(1)), {"x": x, "y": y}, [0, 0])

    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    y, traced = x + noise, cases.quick_jit(fit)
    for near in (fit(x + 1e6), traced(x + 50)):
        assert near.converged and near.params[1] == pytest.approx(np.polyfit(x, y, 1)[0], abs=0.01)
    assert not traced(x + 1e4).converged
    with pytest.warns(em.FitWarning, match=r"data\['x'\] has a column so far from zero"):
        assert not fit(x + 3e7).converged

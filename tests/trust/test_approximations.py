"""Quadrature, Laplace's approximation and sampling are refined until their error does not matter, or are refused.

The right values are closed forms, or sums over a fine grid in NumPy.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import emjax as em
from emjax.constraints import Positive
from emjax.models import GLMM
from emjax.posteriors import MCMC, Censored, Gaussian, Quadrature, Sampler

EVENTS, GROUPS = np.arange(5.0), np.array([600.0, 50, 40, 45, 300])  # of four trials
BETWEEN = Censored(lambda obs: obs["low"], lambda obs: obs["high"])


def logit(params, z, events):
    link = params["mean"] + z
    return events * link - 4 * jax.nn.softplus(link) + norm.logpdf(z, 0, params["sd"])


def squared(sd, z, y):  # two modes, near the roots of y
    return norm.logpdf(z, 0.5, sd) + norm.logpdf(y, z**2, 0.3)


def normal(mean, z, y):  # the posterior is N((mean + y) / 2, 1 / 2)
    return jnp.sum(norm.logpdf(z, mean) + norm.logpdf(y, z))


def on_a_grid(log_density, reach):
    """For densities on the axes (units, z): the log of each integral, each mean, and each standard deviation."""
    z, step = np.linspace(-reach, reach, 8001, retstep=True)
    logs = np.asarray(log_density(z))
    weight = special.softmax(logs, 1)
    return special.logsumexp(logs, 1) + np.log(step), weight @ z, np.sqrt(weight @ z**2 - (weight @ z) ** 2)


def logit_likelihood(mean, sd):
    def density(z):
        return EVENTS[:, None] * (mean + z) - 4 * np.logaddexp(0, mean + z) + stats.norm.logpdf(z, 0, sd)

    return GROUPS @ on_a_grid(density, 100)[0]


LOGIT = em.Model(logit, Quadrature(), constraints={"sd": Positive()})


def test_a_wide_effect_gets_more_nodes_outside_a_fit():
    params = {"mean": -3.9, "sd": 10.3}
    values, means, spreads = on_a_grid(lambda z: logit(params, z, EVENTS[:, None]), 100)
    np.testing.assert_allclose(em.log_likelihood(LOGIT, EVENTS, params, per_unit=True), values, atol=1e-3)
    np.testing.assert_allclose(em.expect(LOGIT, EVENTS, params), means, atol=0.01)
    np.testing.assert_allclose(em.latents(LOGIT, EVENTS, params), np.c_[means, spreads], atol=0.01)


def test_a_fit_goes_on_with_more_nodes():
    right = optimize.fmin(lambda x: -logit_likelihood(*x), [-3, 8], disp=False)
    fit = em.fit(LOGIT, EVENTS, {"mean": 0.0, "sd": 2.0}, weights=GROUPS)
    assert fit.converged and fit.log_likelihood == pytest.approx(logit_likelihood(*right), abs=0.01)
    np.testing.assert_allclose([fit.params["mean"], fit.params["sd"]], right, atol=0.02)


@pytest.mark.thorough
def test_what_refits_has_those_nodes_too():
    fit = em.fit(LOGIT, EVENTS, {"mean": 0.0, "sd": 2.0}, weights=GROUPS)
    found = em.profile(LOGIT, EVENTS, fit, "sd", weights=GROUPS)
    for end in (found.low, found.high):
        top = -optimize.minimize_scalar(lambda mean, end=end: -logit_likelihood(mean, end)).fun
        assert 2 * (fit.log_likelihood - top) == pytest.approx(3.841, abs=0.05)
    replicates = em.bootstrap(LOGIT, EVENTS, fit, weights=GROUPS).params["sd"]
    assert np.median(replicates) == pytest.approx(float(fit.params["sd"]), abs=0.3 * float(fit.stderr["sd"]))
    assert em.standard_errors(LOGIT, EVENTS, fit, "sd", weights=GROUPS)[1] == pytest.approx(
        float(fit.stderr["sd"]), 0.01
    )


@pytest.mark.parametrize(
    "posterior", [Quadrature((3,)), Quadrature((3,), nodes=1)], ids=["default", "laplace"]
)
def test_the_mean_of_a_step_or_of_a_tail(posterior):
    y, model = np.array([[-0.01, 0.01, 0.8]]), em.Model(normal, posterior)
    chances = em.expect(model, y, 0.0, fn=lambda mean, z, y: z > 0)
    np.testing.assert_allclose(chances, stats.norm.cdf(y / 2, 0, 0.5**0.5), atol=5e-3)
    tails = em.expect(model, y, 0.0, fn=lambda mean, z, y: jnp.exp(3 * z))
    np.testing.assert_allclose(tails, np.exp(1.5 * y + 2.25), rtol=5e-3)


def test_an_infinite_mean_is_refused():
    model = em.Model(lambda scale, z, obs: jax.scipy.stats.cauchy.logpdf(z, 0, scale), BETWEEN)
    with pytest.raises(em.ModelError, match="does not settle"):
        em.expect(model, {"low": [1.0], "high": [np.inf]}, 1.0)


def test_quadrature_covers_a_second_mode():
    y, model = np.linspace(4, 20, 8), em.Model(squared, Quadrature(), constraints=Positive())
    fit = em.fit(model, y, 2.0)
    values, means, _ = on_a_grid(lambda z: squared(fit.params, z, y[:, None]), 6)
    assert fit.converged and fit.log_likelihood == pytest.approx(values.sum(), abs=0.01)
    np.testing.assert_allclose(em.draw(model, y, fit, draws=4000).mean(0), means, atol=0.25)


def test_chains_cover_a_second_mode():
    y, model = np.array([4.0, 16.0]), em.Model(squared, MCMC(lambda sd, y: -1.0))
    values, means, _ = on_a_grid(lambda z: squared(2.0, z, y[:, None]), 6)
    np.testing.assert_allclose(em.expect(model, y, 2.0), means, atol=0.25)
    np.testing.assert_allclose(em.latents(model, y, 2.0)["mean"], means, atol=0.25)
    np.testing.assert_allclose(em.log_likelihood(model, y, 2.0, per_unit=True), values, atol=0.2)


def test_a_huge_bound_is_an_open_end():
    low, high = np.array([(0.5, 1e9), (-1e9, 1e9), (-1e30, 1e30), (0.5, np.finfo(float).max), (-1e12, -3)]).T
    model = em.Model(lambda sd, z, obs: norm.logpdf(z, 0, sd), BETWEEN)
    found = em.log_likelihood(model, {"low": low, "high": high}, 1.0, per_unit=True)
    np.testing.assert_allclose(found, np.log(special.ndtr(high) - special.ndtr(low)), atol=1e-6)


def test_an_interval_from_zero_in_float32(float32):
    def weibull(shape, time, obs):
        return jnp.log(shape) + (shape - 1) * jnp.log(time) - time**shape

    low, high, counts = np.array([[0, 0.5, 1], [0.5, 1, np.inf], [90, 100, 110]])
    right = optimize.fminbound(lambda k: -counts @ np.log(np.exp(-(low**k)) - np.exp(-(high**k))), 0.5, 3)
    model, data = em.Model(weibull, BETWEEN, constraints=Positive()), {"low": low, "high": high}
    fit = jax.jit(lambda counts: em.fit(model, data, 1.0, weights=counts, inference=None))(counts)
    assert fit.converged and fit.params == pytest.approx(right, rel=5e-3)


def binary_clusters():
    """Of one to three rows, in no order."""
    random = np.random.default_rng(0)
    cluster = random.permutation(np.repeat(np.arange(400), random.integers(1, 4, 400)))
    y = 1 * (random.logistic(size=len(cluster)) < 0.5 + 2 * random.normal(size=400)[cluster])
    return pd.DataFrame({"cluster": cluster, "other": random.integers(8, size=len(y)), "y": y})


def test_one_factor_is_integrated_by_quadrature():
    frame = binary_clusters()
    ones, rows = (frame.groupby("cluster")["y"].agg(kind).to_numpy()[:, None] for kind in ("sum", "size"))
    data = em.design(frame, y="y", x="1", effects={"cluster": "1"})
    fit = em.fit(GLMM("binomial"), data)
    kinds, kind = np.unique(np.hstack([ones, rows]), axis=0, return_inverse=True)

    def integrals(mean, variance):
        def density(z):
            own = kinds[:, :1] * (mean + z) - kinds[:, 1:] * np.logaddexp(0, mean + z)
            return own + stats.norm.logpdf(z, 0, variance**0.5)

        return np.array(on_a_grid(density, 20))[:, kind]

    right = optimize.fmin(lambda x: -integrals(*x)[0].sum(), [0.5, 4], disp=False)
    assert fit.converged and "Laplace" not in fit.summary()
    np.testing.assert_allclose([fit.params["coef"][0], fit.params["cov"]["cluster"][0, 0]], right, atol=0.01)
    np.testing.assert_allclose(em.latents(GLMM("binomial"), data, fit), integrals(*right)[1:].T, atol=0.01)


def test_a_poor_laplace_approximation_is_refused_unless_it_was_asked_for():
    data = em.design(binary_clusters(), y="y", x="1", effects={"cluster": "1", "other": "1"})
    params = {"coef": [0.5], "cov": {"cluster": [[4.0]], "other": [[0.1]]}}
    with pytest.raises(em.ModelError, match="Laplace's approximation is poor"):
        em.log_likelihood(GLMM("binomial"), data, params)
    assert np.isfinite(em.log_likelihood(GLMM("binomial", nodes=1), data, params))


def test_a_missing_derivative_is_named():
    def log_joint(mean, z, y):
        return normal(mean, odeint(lambda x, t, z: z - x, 0.0, np.array([0.0, 1]), z)[1], y)

    with pytest.raises(em.ModelError, match="forward mode"):
        em.fit(em.Model(log_joint, Quadrature()), np.zeros(3), 0.0)


def test_slopes_of_draws_and_means_are_right_or_nan():
    def exact(key, mean, y):
        return (mean + y) / 2 + 0.5**0.5 * jax.random.normal(key)

    y, sampled = np.array([0.3]), em.Model(normal, Sampler(exact))

    def results(mean):
        return {
            "draw": em.draw(em.Model(normal, Gaussian()), y, mean, draws=2).mean(),
            "mean": em.expect(sampled, y, mean)[0],
            "fixed step": em.expect(sampled, y, mean, fn=lambda mean, z, y: z > 0.15)[0],
            "moving step": em.expect(sampled, y, mean, fn=lambda mean, z, y: z > mean)[0],
        }

    slopes = jax.jit(jax.jacfwd(results))(0.0)
    assert np.isnan(slopes["draw"]) and np.isnan(slopes["moving step"])
    np.testing.assert_allclose([slopes["mean"], slopes["fixed step"]], [0.5, 0.5 / np.pi**0.5], atol=0.04)

"""Markov chains, with the default kernel on real models and with kernels whose behaviour is known."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from jax.tree_util import Partial
from posteriors import normal_means
from posteriors.normal_means import LOG_LIKELIHOOD, MODE, START, Y, assert_right

import emjax as em
from emjax.constraints import Positive
from emjax.posteriors import MCMC


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


def origin(params, obs):
    return 0.0


def correlated(correlation):
    """Every correlation shares one compilation."""
    return normal_means.model(
        MCMC(origin, kernel=Partial(normal_means.autoregression, np.array(correlation)))
    )


@pytest.mark.thorough
def test_cbpp_agrees_with_quadrature_and_knows_its_own_error():
    case = cases.cbpp._replace(model=cases.cbpp.model.replace(posterior=MCMC(origin)))
    fits = [case.fit(key=seed) for seed in range(20)]
    for fit in fits:
        case.assert_agrees(fit, estimates=0.25, errors=0.2)
        assert abs(fit.log_likelihood - case.expected("loglik")) < 4 * fit.log_likelihood_error < 0.1
    spread = np.std([flat(fit.params) for fit in fits], axis=0, ddof=1)
    ratio = spread / np.mean([flat(fit.mc_error) for fit in fits], axis=0)
    assert np.all((ratio > 0.5) & (ratio < 2))


@pytest.mark.thorough
def test_pharmacokinetic_model_recovers_the_truth():
    def concentration(z, t):
        absorption, volume, clearance = jnp.exp(z)
        elimination = clearance / volume
        peak = 320 / volume * absorption / (absorption - elimination)
        return peak * (jnp.exp(-elimination * t) - jnp.exp(-absorption * t))

    def log_joint(params, z, obs):
        rows = norm.logpdf(obs["y"], concentration(z, obs["t"]), params["sd"])
        return rows.sum() + norm.logpdf(z, params["mean"], params["spread"]).sum()

    truth = {"mean": np.log([1.5, 32, 2.8]), "spread": np.array([0.5, 0.2, 0.3]), "sd": 0.4}
    random, t = np.random.default_rng(0), np.tile([0.5, 1, 3, 8, 24], (200, 1))
    y = random.normal(
        jax.vmap(concentration)(random.normal(truth["mean"], truth["spread"], (200, 3)), t), 0.4
    )

    posterior = MCMC(lambda params, obs: params["mean"])
    model = em.Model(log_joint, posterior, constraints={"spread": Positive(), "sd": Positive()})
    fit = em.fit(model, {"t": t, "y": y}, {"mean": np.log([1, 20, 2]), "spread": [1, 1, 1], "sd": 1}, tol=0.1)
    assert fit.converged
    assert np.all(np.abs(flat(fit.params) - flat(truth)) < 3 * flat(fit.stderr))


def test_autocorrelation_is_paid_for_in_draws():
    quick, slow = (em.fit(correlated(c), Y, START, chunk_size=8) for c in (0.0, 0.8))
    for fit in quick, slow:
        assert_right(fit)
        assert abs(fit.log_likelihood - LOG_LIKELIHOOD) < 4 * fit.log_likelihood_error
    # The variance of a mean grows by (1 + 0.8) / (1 - 0.8).
    variance = [fit.mc_error["mean"] ** 2 * fit._details.draws for fit in (quick, slow)]
    assert variance[1] / variance[0] == pytest.approx(9, rel=0.3)


@pytest.mark.parametrize("correlation", [0.99999, 1.0], ids=["crawling", "still"])
def test_chains_that_do_not_mix_are_reported(correlation):
    model = correlated(correlation)
    with pytest.warns(em.FitWarning, match="did not move, or did not mix"):
        assert not em.fit(model, Y, START, chunk_size=8).converged
    with pytest.raises(em.ModelError, match="did not move, or did not mix"):
        em.expect(model, Y, MODE)
    assert np.isnan(traced_expect(model)).all()


@pytest.mark.parametrize("describe", [em.expect, em.latents])
def test_one_slow_unit_is_named(describe):
    def kernel(key, params, z, y):  # an autocorrelation time of a million moves, in one unit
        return normal_means.autoregression(jnp.where(y == Y[7], 1 - 2e-6, 0), key, params, z, y)

    with pytest.raises(em.ModelError, match="at 1 of the units, first at row 7"):
        describe(normal_means.model(MCMC(origin, kernel=kernel)), Y, MODE)


@jax.jit
def traced_expect(model):
    return em.expect(model, Y, MODE)


def test_saem_under_jit_and_vmap():
    def fit(key):
        return em.fit(correlated(0.5), Y, START, method=em.methods.SAEM(), key=key)

    fits = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 2))
    for lane in range(2):
        assert_right(jax.tree.map(lambda leaf, lane=lane: leaf[lane], fits))
    assert fits.params["mean"][0] != fits.params["mean"][1]


def test_decode_finds_the_mode():
    mode = em.decode(normal_means.model(MCMC(origin)), Y, MODE)
    np.testing.assert_allclose(mode, normal_means.posterior(MODE, Y)[0], atol=1e-8)


def test_integer_z_with_a_metropolis_kernel():
    def flip(key, params, z, y):
        ratio = cases.poisson_mixture(params, 1 - z, y) - cases.poisson_mixture(params, z, y)
        return jnp.where(jax.random.uniform(key) < jax.nn.sigmoid(ratio) / 2, 1 - z, z)

    case = cases.deaths._replace(
        model=cases.deaths.model.replace(posterior=MCMC(lambda p, y: 0, kernel=flip))
    )
    params = case.expected("params")
    joint = np.exp([cases.poisson_mixture(params, z, np.asarray(case.data)) for z in (0, 1)])
    np.testing.assert_allclose(case.call(em.expect), joint[1] / joint.sum(0), atol=0.04)
    assert np.isnan(case.call(em.log_likelihood))


@pytest.mark.parametrize(
    ("posterior", "error", "message"),
    [
        (MCMC(lambda params, y: 0), em.ModelError, "default kernel follows gradients"),
        (MCMC(origin, kernel=lambda key, params, z, y: jnp.zeros(2)), em.ModelError, "a z like init's"),
        (MCMC(lambda params, y: jnp.inf), em.InputError, "the z that MCMC's init gives"),
    ],
)
def test_a_bad_start_or_kernel_is_refused(posterior, error, message):
    with pytest.raises(error, match=message):
        em.fit(normal_means.model(posterior), Y, START)

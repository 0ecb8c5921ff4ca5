"""Scaling every weight changes the errors and the likelihood by that scale, and nothing else."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import emjax as em
from emjax.constraints import Bijection

pytestmark = pytest.mark.filterwarnings("ignore:No finite estimate:emjax.FitWarning")
RANDOM = np.random.default_rng(0)
SCALES = [1e-30, 1e-6, 1 / 300, 1e6, 1e15]


def logistic(coef, z, obs):
    link = obs["x"] @ coef
    return obs["y"] * link - jax.nn.softplus(link)


LOGISTIC = em.Model(logistic, em.posteriors.Discrete(1))
TABLE = {"x": np.array([[1, 0], [1, 0], [1, 1], [1, 1]]), "y": np.array([0, 1, 0, 1])}
NOISE = RANDOM.normal(size=(20, 4))
JOBS = {
    "mixture": (em.models.GaussianMixture(2), em.datasets.faithful()["waiting"], None, np.ones(272)),
    "slow": (cases.deaths.model, cases.deaths.data, cases.deaths.start, np.array(cases.deaths.weights)),
    "infinite": (LOGISTIC, TABLE, [0, 0], np.array([30, 10, 20, 0])),
    "boundary": (
        em.models.LinearMixed(),
        {"x": np.ones((20, 4, 1)), "z": np.ones((20, 4, 1)), "y": NOISE - 0.9 * NOISE.mean(1, keepdims=True)},
        None,
        np.ones(20),
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_scale_of_the_weights_moves_no_estimate_or_flag(name, float32):
    model, data, start, weights = JOBS[name]
    usual = em.fit(model, data, start, weights=weights)
    errors = jax.flatten_util.ravel_pytree(usual.stderr)[0]
    for scale in SCALES:
        fit = em.fit(model, data, start, weights=scale * weights)
        assert (fit.status, fit.n_free) == (usual.status, usual.n_free), scale
        assert fit.log_likelihood / scale == pytest.approx(usual.log_likelihood, abs=1e-3)
        assert fit.n_obs / scale == pytest.approx(usual.n_obs)
        ours, theirs = (
            np.concatenate([np.ravel(x) for x in jax.tree.leaves(f.params)]) for f in (fit, usual)
        )
        assert not np.any(np.abs(ours - theirs) > 0.01 * errors), scale
        for new, old in zip(*map(jax.tree.leaves, (fit.stderr, usual.stderr)), strict=True):
            assert_allclose(new * scale**0.5, old, rtol=0.01)
        for flags in ("at_boundary", "unidentified"):
            assert jax.tree.all(
                jax.tree.map(np.array_equal, *(getattr(f.inference, flags) for f in (fit, usual)))
            )


def test_so_it_is_under_jit_in_float32(float32):
    counts = np.array([38.0, 2, 10, 10])
    run = jax.jit(lambda weights: em.fit(LOGISTIC, TABLE, [0, 0], weights=weights, fast_path=False))
    for scale in (1e-12, 1e-4, 1):
        fit = run(scale * counts)
        assert fit.converged
        assert_allclose(fit.params, [np.log(2 / 38), np.log(38 / 2)], rtol=0.02)
        assert fit.stderr[1] == pytest.approx(np.sqrt(np.sum(1 / (scale * counts))), rel=0.03)


@pytest.mark.parametrize("closed_form", [False, True])
def test_a_prior_keeps_its_own_weight(closed_form, tmp_path):
    y, weights = RANDOM.normal(3, 1, 50), np.full(50, 1e-3)
    model = em.Model(
        lambda mean, z, y: norm.logpdf(y, mean),
        em.posteriors.Discrete(1),
        log_prior=lambda mean: -0.1 * mean**2 / 2,
        statistics=lambda mean, z, y: jnp.array([1, y]),
        m_step=(lambda mean, totals: totals[0, 1] / (totals[0, 0] + 0.1)) if closed_form else None,
    )
    for _ in range(2):  # the second call reads the record of the first
        fit = em.fit(model, y, 0.0, weights=weights, method=em.methods.EM(), checkpoint=tmp_path / "record")
        assert fit.converged and fit.params == pytest.approx(weights @ y / 0.15, abs=1e-6)
        assert fit.stderr == pytest.approx(0.15**-0.5)


def test_an_interval_through_a_bijection_widens_too():
    model = em.Model(
        lambda rate, z, y: y * jnp.log(rate) - rate,
        em.posteriors.Discrete(1),
        constraints=Bijection(jnp.exp, jnp.log),
    )
    fit = em.fit(model, np.array([3000.0, 5000.0]), 1000.0, weights=[1e-3, 1e-3])
    assert_allclose(
        fit.inference.conf_int(), 4000 * np.exp(np.array([-1.959964, 1.959964]) / 8**0.5), rtol=1e-4
    )


@pytest.mark.parametrize("scale", [1e-12, 1e30])
def test_errors_at_given_parameters_follow_the_scale(scale):
    y, weights = RANDOM.normal(3, 1, 50), np.full(50, scale)
    model = em.Model(lambda mean, z, y: norm.logpdf(y, mean), em.posteriors.Discrete(1))
    solved = em.standard_errors(model, y, y.mean(), lambda mean: mean, weights=weights)[1]
    for stderr in (solved, em.infer(model, y, y.mean(), weights=weights).stderr):
        assert_allclose(stderr, (50 * scale) ** -0.5, rtol=1e-4)

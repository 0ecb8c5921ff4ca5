"""The tools that fit again, on one composed model: classes of rows, within classes of groups."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import emjax as em
from emjax.posteriors import Discrete, Each

SHARES, START = jnp.array([[0.8, 0.2], [0.3, 0.7]]), np.array([-1.0, 1.0])


def log_joint(mean, z, obs):
    return {
        "group": jnp.log(0.5),
        "row": jnp.log(SHARES[z["group"], z["row"]]) + norm.logpdf(obs["y"], mean[z["row"]]),
    }


def summed_by_hand(mean, group, obs):
    rows = jnp.log(norm.pdf(obs["y"][:, None], mean) @ SHARES[group])
    return jnp.log(0.5) + jnp.where(obs["mask"], rows, 0).sum()


MODEL = em.Model(log_joint, {"group": Discrete(2), "row": Each(Discrete(2))})
BY_HAND = em.Model(summed_by_hand, Discrete(2))


def groups(sizes):
    random = np.random.default_rng(0)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    rows = random.random(len(labels)) < np.array([0.2, 0.7])[labels % 2]
    return em.group({"y": random.normal(3.0 * rows - 1.5)}, labels)


DATA = groups([3, 8, 5, 6] * 8)


@pytest.fixture(scope="module")
def fit():
    return em.fit(MODEL, DATA, START)


def test_a_profile_and_a_bootstrap_are_those_of_the_model_summed_by_hand(fit):
    ours, theirs = (em.profile(model, DATA, fit, lambda mean: mean[1]) for model in (MODEL, BY_HAND))
    assert_allclose([ours.low, ours.high], [theirs.low, theirs.high], atol=1e-3)
    spread = em.bootstrap(MODEL, DATA, fit, replicates=100).stderr
    assert_allclose(spread, em.infer(BY_HAND, DATA, fit, kind="sandwich").stderr, rtol=0.3)
    assert em.check(MODEL, DATA, fit).ok


def test_the_derivative_of_a_fit(fit):
    """Shifting the data shifts both means."""
    slopes = jax.jacrev(
        lambda shift: em.fit(MODEL, {**DATA, "y": DATA["y"] + shift}, fit.params, inference=None).params
    )
    assert_allclose(slopes(0.0), 1, rtol=1e-4)


def test_very_unequal_groups():
    data = groups([2, 3] * 600 + [1500])
    ours, theirs = (em.fit(model, data, START) for model in (MODEL, BY_HAND))
    assert ours.n_obs == 4500
    assert_allclose(ours.log_likelihood, theirs.log_likelihood)
    assert_allclose(ours.stderr, theirs.stderr, rtol=1e-4)

"""The default kernel tunes itself. Each unit here is a different posterior, with known moments."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import emjax as em
from emjax.posteriors import MCMC

FAMILIES = ("normal", "gamma", "laplace", "t", "log-gamma")
MEANS = np.array([0, 3, 0, 0, 0.42278])  # the last is digamma(2)
VARIANCES = np.array([1, 3, 2, 8 / 6, 0.64493])  # ... and trigamma(2)


def standardised(params, z, obs):
    """Two independent variables: one of the unit's family, and one standard normal."""
    first, second = (jnp.stack([z["a"], z["b"][0]]) - obs["centre"]) / obs["scale"]
    return jnp.stack([first, (second - obs["link"] * first) / jnp.sqrt(1 - obs["link"] ** 2)])


def log_joint(params, z, obs):
    first, second = standardised(params, z, obs)
    own = jnp.where(obs["family"] == np.arange(len(FAMILIES)), first, 1)
    densities = [
        stats.norm.logpdf(own[0]),
        2 * jnp.log(own[1]) - own[1] - np.log(2),
        stats.laplace.logpdf(own[2]),
        stats.t.logpdf(own[3], 8),
        2 * own[4] - jnp.exp(own[4]),
    ]
    volume = jnp.log(obs["scale"]).sum() + jnp.log1p(-(obs["link"] ** 2)) / 2
    return params + jnp.stack(densities)[obs["family"]] + stats.norm.logpdf(second) - volume


def moments(params, z, obs):
    u = standardised(params, z, obs)
    return jnp.concatenate([u, u**2])


MODEL = em.Model(log_joint, MCMC(lambda params, obs: {"a": obs["start"][0], "b": obs["start"][1:]}))


def units(decades, far, link):
    random, count = np.random.default_rng(0), 40
    family, scale = np.arange(count) % len(FAMILIES), 10 ** random.uniform(-decades, decades, (count, 2))
    centre = scale * random.normal(0, 100, (count, 2))
    offset = np.where(family[:, None] == 0, random.choice([-far, 0, far], (count, 2)), 5)
    link = random.choice([0, 0.9, -link], count)
    return {
        "family": family,
        "scale": scale,
        "centre": centre,
        "start": centre + offset * scale,
        "link": link,
    }


def assert_moments(data):
    found, family = em.expect(MODEL, data, 0.0, fn=moments), data["family"]
    # The gamma's mean has a Monte Carlo error of 0.02, and each processor's rounding gives other draws.
    np.testing.assert_array_less(np.abs(found[:, 0] - MEANS[family]) / np.sqrt(VARIANCES[family]), 0.1)
    np.testing.assert_allclose(found[:, 2] - found[:, 0] ** 2, VARIANCES[family], rtol=0.2)
    np.testing.assert_allclose(found[:, 1], 0, atol=0.08)
    np.testing.assert_allclose(found[:, 3], 1, atol=0.1)


def test_moments_and_likelihood_at_any_scale_from_any_start():
    data = units(decades=8, far=1e4, link=0.9999)
    assert_moments(data)
    value, error = em.log_likelihood(MODEL, data, 0.25, per_unit=True, with_error=True)
    assert np.all(error < 0.03)
    assert np.sqrt(np.mean(((value - 0.25) / error) ** 2)) == pytest.approx(1, abs=0.35)


def test_single_precision(float32):
    assert_moments(units(decades=5, far=1e3, link=0.99))

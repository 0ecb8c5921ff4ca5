"""Normal mixtures and HMMs, fitted in several ways. All data is padded to one shape, so each way compiles once.

A test names the ways that it takes by default. With EMJAX_EVERY_WAY=1 it takes all eight.
"""

import functools
import itertools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import emjax as em
from emjax.constraints import Positive, Simplex

UNITS, STEPS = 2000, 600
EVERY_WAY = bool(os.environ.get("EMJAX_EVERY_WAY"))
_EVERY = ["-".join(way) for way in itertools.product(("ready", "user"), ("Auto", "EM"), ("plain", "jit"))]


def ways(*usual):
    return pytest.mark.parametrize("way", _EVERY if EVERY_WAY else usual)


def noted(fit, *args, **options):
    """The fit as NumPy arrays, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return jax.device_get(fit(*args, **options)), " ".join(str(warning.message) for warning in caught)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def log_normal(params, y):
    return stats.norm.logpdf(y, params["mean"], jnp.sqrt(params["cov"]))


def log_joint(params, z, y):
    return jnp.log(params["weight"][z]) + log_normal(jax.tree.map(lambda leaf: leaf[z], params), y)


def markov(log_emission, **constraints):
    return em.markov_model(
        lambda params, row: jnp.log(params["initial"]),
        lambda params, row: jnp.log(params["transition"]),
        log_emission,
        constraints={"initial": Simplex(), "transition": Simplex(), **constraints},
    )


_USER_HMM = markov(lambda params, row: log_normal(params, row["y"]), cov=Positive())


@functools.cache
def _fitter(way, chain, k, x64):
    source, method, call = way.split("-")
    if source == "ready":
        model = em.models.GaussianHMM(k) if chain else em.models.GaussianMixture(k)
    else:
        constraints = {"weight": Simplex(), "cov": Positive()}
        model = (
            _USER_HMM if chain else em.Model(log_joint, em.posteriors.Discrete(k), constraints=constraints)
        )

    def fit(data, start, weights):
        return em.fit(model, data, start, weights=weights, method=getattr(em.methods, method)())

    return jax.jit(fit) if call == "jit" else fit


def _fitted(way, data, weights, mean, cov, **start):
    k, axes = len(mean), way.startswith("ready")
    start["mean"] = np.reshape(mean, (k, *[1] * axes)) * 1.0
    start["cov"] = np.broadcast_to(cov, k).reshape(k, *[1, 1] * axes) * 1.0
    return noted(_fitter(way, weights is None, k, jax.enable_x64.value), data, start, weights)[0]


def mixture(way, y, mean, cov=1.0, weights=1.0):
    padded = np.zeros(UNITS)
    padded[: len(y)] = weights
    return _fitted(
        way, np.resize(y, UNITS) * 1.0, padded, mean, cov, weight=np.full(len(mean), 1 / len(mean))
    )


def hmm(way, y, mean, cov=1.0, stay=None):
    k, data = len(mean), {"y": np.resize(y, (1, STEPS)), "mask": np.arange(STEPS)[None] < len(y)}
    transition = np.full((k, k), 1 / k) if stay is None else np.where(np.eye(k), stay, (1 - stay) / (k - 1))
    return _fitted(way, data, None, mean, cov, initial=np.full(k, 1 / k), transition=transition)

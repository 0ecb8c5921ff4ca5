"""`fit` lowers for CUDA, with no callback to the host and with full-precision products. No GPU is needed."""

import re

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import emjax as em
from emjax import methods
from emjax.posteriors import MCMC, Discrete, Expectation, Gaussian, Quadrature, Sampler, Weighted

Y, START, ONE = np.linspace(-2, 3, 12), {"a": 0.5, "b": 0.1}, np.eye(1)


def normal(params, z, y):
    return norm.logpdf(z, params["a"]) + norm.logpdf(y, z, jnp.exp(params["b"]))


def linear(params, z, y):
    return -((params["a"] - z) ** 2) / 2 + z**2 / 2 + norm.logpdf(y, params["b"])


def middle(params, y):
    return (params["a"] + y) / 2


def simulate(key, params, y):
    return y + jax.random.normal(key)


PLAIN = em.Model(linear, Expectation(middle), simulate=simulate)
SAMPLED = em.Model(normal, Sampler(lambda key, params, y: middle(params, y) + jax.random.normal(key)))
MODELS = {
    "Gaussian": em.Model(normal, Gaussian()),
    "Quadrature": em.Model(normal, Quadrature(nodes=3)),
    "Weighted": em.Model(normal, Weighted(lambda p, y: (middle(p, y) + jnp.array([-1, 1]), jnp.ones(2)))),
    "MCMC": em.Model(normal, MCMC(middle)),
    "dict": em.Model(lambda p, z, y: normal(p, z["u"], y + z["k"]), {"k": Discrete(2), "u": Gaussian()}),
    "markov_model": em.markov_model(
        lambda p, y: jnp.log(jnp.full(2, 0.5)),
        lambda p, y: jax.nn.log_softmax(p["b"] * jnp.eye(2)),
        lambda p, y: norm.logpdf(y, p["a"] * jnp.arange(2)),
    ),
    "state_space_model": em.state_space_model(
        lambda p, y: (np.zeros(1), ONE), lambda p, y: (p["a"] * ONE, 0, ONE), lambda p, y: (ONE, p["b"], ONE)
    ),
}
ARGUMENTS = {
    "GEM": lambda: methods.GEM(optax.sgd(0.01), steps=2),
    "ECM": lambda: methods.ECM(["a", "b"]),
    "ECME": lambda: methods.ECME(["a"], direct=["b"]),
    "Scoring": lambda: methods.Scoring(lambda params, y: jnp.eye(2)),
    "Online": lambda: methods.Online(4),
    "ConstrainedEMGradient": lambda: methods.ConstrainedEMGradient(lower={"a": 0}),
}
NAMES = [name for name in methods.__all__ if name not in ("Holding", "Method", "Objective")]


def assert_lowers(model, data, start, **options):
    run = jax.jit(lambda data: jax.tree.leaves(em.fit(model, data, start, **options)))
    text = jax.export.export(run, platforms=["cuda"])(data).mlir_module()
    assert "callback" not in text and "lapack" not in text
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))


def test_discrete_on_both_paths():
    assert_lowers(cases.faithful.model, cases.faithful.data, cases.faithful.start)


@pytest.mark.parametrize("name", MODELS)
def test_every_other_posterior(name):
    assert_lowers(MODELS[name], Y.reshape(2, 6) if name.endswith("model") else Y, START)


@pytest.mark.parametrize("name", NAMES)
def test_every_method(name):
    method = ARGUMENTS.get(name, getattr(methods, name))()
    model = SAMPLED if name in ("MCEM", "SAEM") else PLAIN
    assert_lowers(model, Y, START, method=method, tol=0, max_iter=3, inference=None)

"""From Collins's (1997) review: a probabilistic grammar, and Boyles's GEM sequence that never converges."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, special

import emjax as em
from emjax.constraints import Simplex
from emjax.posteriors import Expectation

# S → S T | T | a, and T → S b | b | a a. The rules' counts in the hidden parse are z.
RULES = {"S": ["ST", "T", "a"], "T": ["Sb", "b", "aa"]}
SENTENCES = {"a": 30, "b": 14, "aa": 9, "ab": 21, "bb": 8, "aab": 7, "abb": 9, "baa": 3, "aaa": 4, "bbb": 3}


def parses(symbols, words):
    """The rule counts of every derivation of the words from these symbols."""
    if not symbols or len(symbols) > len(words):
        return [np.zeros((2, 3))] if symbols == words else []
    if symbols[0] not in RULES:
        return parses(symbols[1:], words[1:]) if symbols[0] == words[0] else []
    found = []
    for column, right in enumerate(RULES[symbols[0]]):
        used = np.outer(np.array(list(RULES)) == symbols[0], np.arange(3) == column)
        found += [used + rest for rest in parses(right + symbols[1:], words)]
    return found


def inside(chance, obs):
    """A sentence's log probability, by the inside algorithm. Words are 0 for a and 1 for b."""
    s, t, (a, b) = {}, {}, (obs["words"] == 0, obs["words"] == 1)
    for width in (1, 2, 3):
        for i, j in zip(range(4 - width), range(width, 4), strict=True):
            t[i, j] = chance[1, 1] * b[i] if width == 1 else chance[1, 0] * s[i, j - 1] * b[j - 1]
            t[i, j] += chance[1, 2] * a[i] * a[j - 1] * (width == 2)
            s[i, j] = chance[0, 1] * t[i, j] + chance[0, 2] * a[i] * (width == 1)
            s[i, j] += chance[0, 0] * sum(s[i, k] * t[k, j] for k in range(i + 1, j))
    return jnp.log(jnp.array([s[0, 1], s[0, 2], s[0, 3]])[obs["length"] - 1])


def test_a_probabilistic_grammar():
    model = em.Model(
        lambda chance, counts, obs: jnp.sum(counts * jnp.log(chance)),
        Expectation(lambda chance, obs: chance * jax.grad(inside)(chance, obs)),  # inside-outside
        constraints=Simplex(),
    )
    words = np.array([[word == "b" for word in sentence.ljust(3, "a")] for sentence in SENTENCES], int)
    data, weights = {"words": words, "length": np.array(list(map(len, SENTENCES)))}, list(SENTENCES.values())
    trees, start = [np.array(parses("S", sentence)) for sentence in SENTENCES], np.full((2, 3), 1 / 3)
    fit = em.fit(model, data, start, weights=weights, method=em.methods.EM(), history=True)

    def masses(chance):
        return [np.prod(chance**counts, axis=(1, 2)) for counts in trees]

    def chances(v):
        return special.softmax(np.c_[v.reshape(2, 2), np.zeros(2)], axis=1)

    counts = sum(
        w * np.tensordot(m / m.sum(), t, 1) for w, m, t in zip(weights, masses(start), trees, strict=True)
    )
    assert_allclose(fit.history.params[1], counts / counts.sum(1, keepdims=True), atol=1e-9)
    best = optimize.minimize(lambda v: -np.log(list(map(sum, masses(chances(v))))) @ weights, np.zeros(4))
    assert fit.converged
    assert_allclose(fit.params, chances(best.x), atol=1e-4)


NORMAL = em.Model(
    lambda mean, z, y: norm.logpdf(y, mean).sum() + 0 * z,
    Expectation(lambda mean, y: 0.0),
    log_marginal=lambda mean, y: norm.logpdf(y, mean).sum(),
)


class Boyles:
    """Spirals in to the unit circle round the maximum, with turns that shrink but add up without limit."""

    def init(self, objective, x):
        return 1.0

    def step(self, objective, x, k):
        top = objective.e_step(x).maximize()
        angle = jnp.arctan2(*(x - top)[::-1]) + 1 / (k + 1)
        return top + (1 + 1 / (k + 1)) * jnp.array([jnp.cos(angle), jnp.sin(angle)]), k + 1


def test_boyles_sequence_is_never_converged():
    with pytest.warns(em.FitWarning, match="MAX_ITER.*about 1 standard errors from the mode"):
        fit = em.fit(NORMAL, np.zeros((1, 2)), [2.0, 0.0], method=Boyles(), history=True)
    gains = np.diff(fit.history.log_likelihood)
    assert fit.iterations == 10_000 and gains.min() > 0 and gains[-1] < 1e-7


@pytest.mark.parametrize("optimizer", [optax.sgd(5.0), optax.lbfgs()], ids=["too bold", "with a line search"])
def test_gem_with_other_optimisers(optimizer):
    y = np.random.default_rng(0).normal(size=(7, 2))
    fit = em.fit(NORMAL, y, [2.0, 0.0], method=em.methods.GEM(optimizer, steps=2))
    assert_allclose(fit.params, y.mean(0), atol=1e-4)

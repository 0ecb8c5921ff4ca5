"""Simulated counts have their distributions, however large they are."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import emjax as em

DRAWS = 50_000


def assert_follows(y, law):
    """Kolmogorov's bound at the level 0.001, at some quantiles; and the variance, to four standard errors."""
    y, points = np.asarray(y, float), np.round(law.mean() + law.std() * np.linspace(-3, 3, 25))
    assert np.abs((y[:, None] <= points).mean(0) - law.cdf(points)).max() < 1.95 / DRAWS**0.5
    assert y.var() / law.var() == pytest.approx(1, abs=4 * np.sqrt((2 + law.stats("k")) / DRAWS))


@pytest.fixture(params=["plain", "float32 under jit"])
def simulate(request):
    plain = request.param == "plain"
    with jax.enable_x64(plain):
        yield em.simulate if plain else jax.jit(em.simulate, static_argnums=0)


def test_poisson_counts(simulate):
    for rate in (0.3, 99.0, 101.0, 1e6, 1e8, 2.0**33):
        y = simulate(em.models.PoissonMixture(1), np.zeros(DRAWS), {"weight": [1.0], "rate": [rate]})
        assert_follows(y, stats.poisson(rate))


def test_binomial_counts(simulate):
    for trials, logit in [(5, 1.0), (500, -0.5), (1e6, 12.0), (1e8, -16.0), (1e8, 0.5), (2.0**33, -4.0)]:
        data = {"x": np.ones(DRAWS), "y": np.zeros(DRAWS), "trials": np.full(DRAWS, float(trials))}
        y = simulate(em.models.GLMMixture(1, "binomial"), data, {"weight": [1.0], "coef": [[logit]]})["y"]
        assert_follows(y, stats.binom(int(trials), special.expit(logit)))


def test_large_counts_in_the_other_models():
    chain = {"initial": [1.0], "transition": [[1.0]], "rate": [1e8]}
    assert_follows(em.simulate(em.models.PoissonHMM(1), np.zeros(DRAWS), chain)["y"][0], stats.poisson(1e8))
    rows = dict.fromkeys("xy", np.ones(DRAWS))
    y = em.simulate(em.models.GLMMixture(1, "poisson"), rows, {"weight": [1.0], "coef": [[20.0]]})["y"]
    assert_follows(y, stats.poisson(np.exp(20)))

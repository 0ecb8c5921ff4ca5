"""Exact draws: how many a fit takes, in how much memory; and SAEM on them."""

from functools import partial

import jax
import numpy as np
import pytest
from posteriors.normal_means import (
    MODE,
    START,
    STDERR,
    Y,
    assert_right,
    autoregression,
    draw,
    m_step,
    model,
    statistics,
)

import emjax as em
from emjax.methods import MCEM, SAEM
from emjax.posteriors import MCMC, Gaussian, Sampler

MODEL = model(Sampler(draw), statistics=statistics, m_step=m_step)


@pytest.mark.parametrize("method", [em.methods.Auto(), MCEM(), SAEM()], ids=lambda m: type(m).__name__)
def test_draws_grow_until_the_error_is_small_and_as_reported(method):
    fits = [em.fit(MODEL, Y, START, method=method, key=seed) for seed in range(10)]
    for fit in fits:
        assert_right(fit)
    misses = [(fit.params[name] - MODE[name]) / fit.mc_error[name] for fit in fits for name in MODE]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 2


def test_restarts_in_single_precision_with_a_unit_left_out(float32):
    weights = np.append(np.ones(len(Y)), 0)
    fit = jax.jit(lambda y: em.fit(MODEL, y, START, weights=weights, restarts=3))(np.append(Y, np.nan))
    assert_right(fit)
    assert fit.params["sd"].dtype == np.float32
    np.testing.assert_allclose(fit.restarts.params["mean"], MODE["mean"], atol=0.12 * STDERR["mean"])


@pytest.mark.parametrize(
    "posterior",
    [partial(Sampler, draw), partial(MCMC, lambda params, y: y, kernel=partial(autoregression, 0.5))],
    ids=["Sampler", "MCMC"],
)
def test_memory_does_not_grow_with_the_draws(posterior):
    def memory(draws):
        expect = jax.jit(lambda y: em.expect(model(posterior(draws=draws)), y, MODE))
        return expect.lower(Y).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**20) <= 1.1 * memory(2**14)


@pytest.mark.parametrize("method", [MCEM(), SAEM()], ids=lambda m: type(m).__name__)
def test_a_stochastic_method_needs_draws(method):
    with pytest.raises(em.ModelError, match="needs a Sampler or MCMC"):
        em.step(model(Gaussian()), Y, START, method=method)


def test_saem_takes_statistics_about_the_present_mean():
    def m_step(params, totals):
        _, shift, square = totals / totals[0]
        return {"mean": params["mean"] + shift, "sd": (square - shift**2) ** 0.5}

    def centred(params, z, y):
        return statistics(params, z - params["mean"], y)

    assert_right(em.fit(model(Sampler(draw), statistics=centred, m_step=m_step), Y, START, method=SAEM()))

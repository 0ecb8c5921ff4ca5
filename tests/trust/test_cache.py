"""A result follows whatever the user's code reads, and the cache holds on to none of it."""

import gc
import weakref

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import emjax as em
from emjax.posteriors import Discrete

Y = np.arange(5.0)
SETTING = {"value": 1.0}


class Named(em.Model):
    pass


class Stretch(em.constraints.Bijection):
    pass


class Damped(em.methods.Method):
    def init(self, objective, x):
        return ()

    def step(self, objective, x, state):
        return x + (objective.e_step(x).maximize() - x) / SETTING["value"], state


def plain(mean, z, y):
    return norm.logpdf(y, mean)


def scaled(mean, z, y):
    return norm.logpdf(SETTING["value"] * y, mean)


def below_the_setting(free):
    return SETTING["value"] - jnp.exp(free)


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: em.fit(Named(scaled, Discrete(1)), Y, 0.0).params, lambda value: 2 * value),
        (lambda: em.step(em.Model(plain, Discrete(1)), Y, 0.0, method=Damped()), lambda value: 2 / value),
        (
            lambda: em.coordinates(
                em.Model(
                    plain,
                    Discrete(1),
                    constraints=Stretch(below_the_setting, lambda v: jnp.log(SETTING["value"] - v)),
                ),
                0.0,
            ).from_free(np.zeros(1)),
            lambda value: value - 1,
        ),
    ],
    ids=["model", "method", "bijection"],
)
def test_a_subclass_follows_a_global(call, expected, monkeypatch):
    for value in (1.0, 2.0, 1.0):
        monkeypatch.setitem(SETTING, "value", value)
        assert call() == pytest.approx(expected(value), abs=1e-3)


@pytest.mark.parametrize("read", [lambda table: float(table[0]), lambda table: jnp.asarray(table).mean()])
def test_what_a_function_closes_over_is_freed(read):
    def study(site):
        table = np.full(1000, 0.1 * site)
        model = em.Model(lambda mean, z, y: plain(mean + read(table), z, y), Discrete(1))
        assert em.fit(model, Y, 0.0).params == pytest.approx(2 - 0.1 * site, abs=1e-3)
        return weakref.ref(table)

    tables = [study(site) for site in range(4)]
    gc.collect()
    assert sum(table() is not None for table in tables) <= 1


def test_no_result_reads_the_callers_buffer_later():
    room = np.empty(100_008)
    buffer = room[-room.ctypes.data % 64 // 8 :][:100_000]  # JAX shares memory that is aligned so
    buffer[:] = 1
    model = em.Model(plain, Discrete(1), simulate=lambda key, mean, y: y)
    each, same = em.log_likelihood(model, buffer, 1.0, per_unit=True), em.simulate(model, buffer, 1.0)
    buffer[:] = 5
    np.testing.assert_allclose(each, -np.log(2 * np.pi) / 2)
    np.testing.assert_array_equal(same, 1)

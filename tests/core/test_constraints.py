"""Free coordinates: none redundant, and exact round trips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy import stats

import emjax as em
from emjax.constraints import Bijection, Fixed, Interval, Ordered, Positive, PositiveDefinite, Real, Simplex

E = np.e


def model_of(constraints, log_joint=lambda params, z, obs: 0.0):
    return em.Model(log_joint, em.posteriors.Discrete(1), constraints=constraints)


@pytest.mark.parametrize(
    ("constraint", "value", "free"),
    [
        (Real(), [[1, -2]], [1, -2]),
        (Positive(), [1, E], [0, 1]),
        (Positive(floor=2), 2 + E, [1]),
        (Interval(-1, 3), [1, 2], [0, np.log(3)]),
        (Simplex(), [[0.5, 0.25, 0.25]], [np.log(2), 0]),
        (Simplex([[1, 1, 0], [0, 0, 1]]), [[0.75, 0.25, 0], [0, 0, 1]], [np.log(3)]),
        (Ordered(), [-1, 0, E], [-1, 0, 1]),
        (PositiveDefinite(), [[4, 6], [6, 10]], [np.log(2), 3, 0]),
        (PositiveDefinite(floor=1), [[5, 6], [6, 11]], [np.log(2), 3, 0]),
        (Fixed(5, where=[True, False], otherwise=Positive()), [5, E], [1]),
        (Fixed(0.2, where=[True, False, False], otherwise=Simplex()), [0.2, 0.6, 0.2], [np.log(3)]),
        (Bijection(jnp.sinh, jnp.arcsinh), [np.sinh(2)], [2]),
    ],
)
def test_coordinates_are_those_of_the_contract(constraint, value, free):
    space = em.coordinates(model_of(constraint), value)
    np.testing.assert_allclose(space.to_free(value), free, atol=1e-12)
    np.testing.assert_allclose(space.from_free(free), value, atol=1e-12)
    assert len(space.names) == len(free)
    for x in 2 * np.random.default_rng(0).normal(size=(5, len(free))):
        np.testing.assert_allclose(space.to_free(space.from_free(x)), x, atol=1e-7)


def test_with_no_constraints_they_are_the_parameters_in_ravel_order():
    params = {"b": np.array([[1.0, 2], [3, 4]]), "a": (np.array(5.0), np.array([6.0]))}
    space = em.coordinates(model_of(None), params)
    np.testing.assert_array_equal(space.to_free(params), ravel_pytree(params)[0])
    assert space.names == ["a.0", "a.1[0]", "b[0,0]", "b[0,1]", "b[1,0]", "b[1,1]"]


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (Positive(), [0, 1]),
        (Interval(0, 1), [0, 1]),
        (Simplex(), [1, 0]),
        (Ordered(), [1, 1]),
        (PositiveDefinite(), [[1, 1], [1, 1]]),
    ],
)
def test_a_start_on_the_boundary_is_moved_just_inside(constraint, value):
    space = em.coordinates(model_of(constraint), value)
    assert np.isfinite(space.to_free(value)).all()
    np.testing.assert_allclose(space.from_free(space.to_free(value)), value, atol=1e-4)


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (Positive(floor=2), [1, 3]),
        (Interval(0, 1), 1.5),
        (Simplex([1, 0]), [0.5, 0.5]),
        (Ordered(), [2, 1]),
        (PositiveDefinite(), [[1, 2], [2, 1]]),
        (PositiveDefinite(), [[1, 0.5], [0, 1]]),
        (Bijection(jnp.exp, jnp.log), -1),
    ],
)
def test_a_start_outside_is_an_error(constraint, value):
    with pytest.raises(em.InputError, match=f"outside its constraint {type(constraint).__name__}"):
        em.coordinates(model_of(constraint), value).to_free(value)


def test_fixed_entries_come_back_exactly_and_are_not_counted():
    y = np.random.default_rng(0).normal(1, 2, (50, 2))
    constraints = {
        "mean": Fixed(0.1, where=[True, False]),
        "sd": Bijection(jax.nn.softplus, lambda s: jnp.log(jnp.expm1(s))),
    }
    model = model_of(constraints, lambda p, z, y: stats.norm.logpdf(y, p["mean"], p["sd"]).sum())
    fit = em.fit(model, y, {"mean": [7, 0], "sd": [1, 1]})
    sd = np.sqrt(np.mean((y - [0.1, y[:, 1].mean()]) ** 2, axis=0))
    assert fit.params["mean"][0] == 0.1 and fit.stderr["mean"][0] == 0 and fit.n_free == 3
    np.testing.assert_allclose(fit.params["sd"], sd, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr["sd"], sd / 10, rtol=1e-3)
    low, high = fit.inference.conf_int()
    assert np.all((low["sd"] > 0) & (low["sd"] < sd) & (sd < high["sd"]))


def test_settings_compare_by_value_and_replace_merges():
    model = model_of({"a": Positive(floor=1), "b": Simplex([1, 1, 0])})
    assert model == model_of({"a": Positive(floor=1.0), "b": Simplex(np.array([True, True, False]))})
    assert model != model.replace(constraints={"a": Positive()})
    closed = model.replace(statistics=lambda params, z, obs: obs, m_step=lambda params, totals: params)
    changed = closed.replace(constraints={"c": Ordered()})
    assert list(changed.constraints) == ["a", "b", "c"] and changed.m_step is None
    assert closed.replace(count=lambda obs: 2).m_step is closed.m_step

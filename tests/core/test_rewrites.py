"""Quicker forms of JAX's operations, against the ones that they replace."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from emjax._arrays.control import once_if
from emjax._runtime.compiled import compiled
from emjax._symbolic.logarithm import quick_log


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_every_form_agrees_with_lapack(size):
    random = np.random.default_rng(size)
    a, b = random.normal(size=(2, 4, size, size))
    matrices = a @ a.transpose(0, 2, 1) * np.array([1, 1, -1, 0])[:, None, None]  # two have no factor

    def everything(matrices, a, b):
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        wide = jnp.tile(b, 4)
        forms = [dict(zip(names, flags, strict=True)) for flags in itertools.product([False, True], repeat=4)]
        solve = lax.linalg.triangular_solve
        solved = [solve(a, wide if form["left_side"] else wide.mT, **form).reshape(4, -1) for form in forms]
        return jnp.concatenate([lax.linalg.cholesky(matrices).reshape(4, -1), *solved], axis=1)

    np.testing.assert_allclose(compiled(everything)(matrices, a, b), everything(matrices, a, b), rtol=1e-8)


def test_the_quick_logarithm_has_every_digit_and_every_derivative():
    x = np.geomspace(1, 4096, 1001)
    np.testing.assert_allclose(jax.jit(quick_log)(x), np.log(x), rtol=0, atol=4e-15)
    assert float(jax.grad(jax.grad(jax.grad(quick_log)))(jnp.array(3.0))) == pytest.approx(2 / 27, rel=1e-14)


@pytest.mark.parametrize("flags", [[[0, 0], [0, 0]], [[0, 0], [1, 0]]], ids=["none", "one"])
def test_a_batched_branch_runs_only_if_a_lane_needs_it(flags):
    flags, calls = np.array(flags, bool), []

    def compute():
        return jax.pure_callback(lambda: calls.append(1) or np.ones(()), jax.ShapeDtypeStruct((), float))

    result = jax.jit(jax.vmap(jax.vmap(lambda flag: once_if(flag, compute, jnp.zeros(())))))(flags)
    np.testing.assert_array_equal(result, flags)
    assert len(calls) == flags.any()

"""Tiny factorisations, written out, against the library calls that they replace."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from emjax._tracing.compiled import compiled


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

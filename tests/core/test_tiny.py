"""Tiny factorisations, written out, against the library calls that they replace."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from emjax._tracing.compiled import compiled


@pytest.mark.parametrize("size", [1, 2, 3])
def test_every_form_agrees_with_lapack(size):
    random = np.random.default_rng(size)
    a, b = random.normal(size=(2, 4, size, size))
    matrices = a @ a.transpose(0, 2, 1) * np.array([1, 1, -1, 0])[:, None, None]  # two have no factor

    def everything(matrices, a, b):
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        forms = [dict(zip(names, flags, strict=True)) for flags in itertools.product([False, True], repeat=4)]
        return jnp.stack(
            [lax.linalg.cholesky(matrices), *(lax.linalg.triangular_solve(a, b, **form) for form in forms)]
        )

    np.testing.assert_allclose(compiled(everything)(matrices, a, b), everything(matrices, a, b), rtol=1e-10)

"""Factorisations and solves of tiny matrices as plain arithmetic.

A library call costs about a microsecond for each matrix, and may wake a pool of threads. Written out, the same
work fuses with what is around it, and is vectorised over a batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from emjax._arrays.control import materialised
from emjax._symbolic.jaxprs import Replacement, bind, shape_of, substitute, trace
from emjax._symbolic.parameters import is_understood
from emjax._symbolic.primitives import name_of

#: The sides up to which a factorisation is written out, a triangle is inverted, and a product is written out.
_LARGEST, _LARGEST_INVERTED, _LARGEST_PRODUCT = 3, 64, 6


def written_out(eqn: JaxprEqn) -> Replacement | None:
    """A rule for `substitute`."""
    fn: Any = {"cholesky": _cholesky, "triangular_solve": _solve}.get(eqn.primitive.name)
    if fn is None or not is_understood(eqn):
        return None
    matrix: Any = eqn.invars[0].aval
    tiny = 0 < matrix.shape[-1] <= _LARGEST and jnp.issubdtype(matrix.dtype, jnp.floating)
    return functools.partial(fn, **eqn.params) if tiny else None


def with_products_written_out(step: Callable[..., Any]) -> Callable[..., Any]:
    """For the step of a recursion, in which calling a library for each tiny product would take most of the time."""

    def rule(eqn: JaxprEqn) -> Replacement | None:
        if name_of(eqn) != "dot_general" or math.prod(shape_of(eqn.outvars[0])) > _LARGEST_PRODUCT**2:
            return None
        (left, right), (batch, _) = eqn.params["dimension_numbers"]
        if batch or len(left) != 1 or not 0 < shape_of(eqn.invars[0])[left[0]] <= 2 * _LARGEST_PRODUCT:
            return None
        dtype = eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
        return lambda a, b: [_product(a.astype(dtype), b.astype(dtype), *left, *right).astype(dtype)]

    def run(*args: Any) -> Any:
        traced = trace(step, *args)
        return traced._replace(jaxpr=substitute(traced.jaxpr, rule)).run(traced.consts, *args)

    return run


def _product(a: Array, b: Array, left: int, right: int) -> Array:
    a, b = jnp.moveaxis(a, left, 0), jnp.moveaxis(b, right, 0)
    return jnp.sum(
        a.reshape(*a.shape, *[1] * (b.ndim - 1)) * b.reshape(len(b), *[1] * (a.ndim - 1), *b.shape[1:]), 0
    )


def by_inverse(eqn: JaxprEqn) -> Replacement | None:
    """A rule for `substitute`: a small triangle with many right sides is inverted once, and multiplied."""
    if eqn.primitive.name != "triangular_solve" or not is_understood(eqn):
        return None
    a, b = (variable.aval.shape for variable in eqn.invars)  # type: ignore[attr-defined]
    if not _LARGEST < a[-1] <= _LARGEST_INVERTED or b[-2] * b[-1] < 4 * a[-1] ** 2:
        return None

    def solve(matrix: Array, right: Array) -> list[Array]:
        (inverse,) = bind(eqn, matrix, jnp.broadcast_to(jnp.eye(a[-1], dtype=matrix.dtype), a))
        return [
            jnp.matmul(
                *((inverse, right) if eqn.params["left_side"] else (right, inverse)), precision="highest"
            )
        ]

    return solve


def _cholesky(a: Array, **_: Any) -> list[Array]:
    size, zero = a.shape[-1], jnp.zeros(a.shape[:-2], a.dtype)
    entries = jnp.unstack(a.reshape(*a.shape[:-2], size * size), axis=-1)
    lower, positive = [[zero] * size for _ in range(size)], zero == 0
    for i in range(size):
        for j in range(i + 1):
            rest = entries[i * size + j]
            for k in range(j):
                rest -= lower[i][k] * lower[j][k]
            lower[i][j] = jnp.sqrt(rest) if i == j else rest / lower[j][j]
        positive &= rest > 0
    factor = jnp.stack([entry for row in lower for entry in row], -1).reshape(a.shape)
    return [jnp.where(positive[..., None, None], factor, jnp.nan)]


def _solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> list[Array]:
    if transpose_a == left_side:  # x a = b is aᵀ xᵀ = bᵀ
        a, lower = a.mT, not lower
    b, size = b if left_side else b.mT, a.shape[-1]
    entries, sides = (
        jnp.split(a.reshape(*a.shape[:-2], size * size), size * size, -1),
        jnp.unstack(b, axis=-2),
    )
    rows: dict[int, Array] = {}
    for i in range(size) if lower else reversed(range(size)):
        rest = sides[i]
        for k, known in rows.items():
            rest -= entries[i * size + k] * known
        rows[i] = rest if unit_diagonal else rest / entries[i * size + i]
    return [jnp.stack([rows[i] for i in range(size)], -2 if left_side else -1)]


def inverse_by_sweeps(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of small positive definite matrices, on axes (rows, columns, batch).

    With the batch last, each step is plain arithmetic on long vectors. A matrix that is not definite gives NaN.
    """
    log_determinant = jnp.zeros(matrices.shape[2:], matrices.dtype)
    for k in range(len(matrices)):
        pivot, here = matrices[k, k], (jnp.arange(len(matrices)) == k)[:, None]
        row = jnp.where(here, -1, matrices[k])
        matrices = jnp.where(here[:, None] | here, 0, matrices) - row[:, None] * (row / pivot)
        # Otherwise XLA would compute each earlier sweep again for every entry of a later one.
        matrices, log_determinant = materialised(matrices), log_determinant + jnp.log(pivot)
    return -matrices, log_determinant

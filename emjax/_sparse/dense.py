"""The inverse of a dense core, with its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from emjax._arrays.control import once_if

#: A triangle up to this side is inverted whole. A larger one is halved, which spares the work on its zeros.
_SMALL = 192


@jax.custom_jvp
def inverted(matrix: Array) -> tuple[Array, Array]:
    """Of a positive definite matrix, with its log determinant."""
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return _gram(_triangle_inverse(factor)), 2 * jnp.log(jnp.diagonal(factor)).sum()


@inverted.defjvp
def _(primals: Any, tangents: Any) -> Any:
    (inverse, log_determinant), (change,) = inverted(*primals), tangents

    def between(_: Any, change: Array) -> Array:
        """The coefficients of a linear model leave the matrix as it is, and then these products are spared."""
        return once_if(jnp.any(change != 0), lambda: inverse @ change @ inverse, jnp.zeros_like(change))

    moved = lax.custom_linear_solve(
        lambda own: primals[0] @ own @ primals[0], change, between, symmetric=True
    )
    return (inverse, log_determinant), (-moved, jnp.sum(inverse * change))


def _triangle_inverse(lower: Array) -> Array:
    if (side := len(lower)) <= _SMALL:
        return solve_triangular(lower, jnp.eye(side), lower=True)
    half = side // 2
    first, second = _triangle_inverse(lower[:half, :half]), _triangle_inverse(lower[half:, half:])
    return jnp.block(
        [[first, jnp.zeros((half, side - half))], [-second @ (lower[half:, :half] @ first), second]]
    )


def _gram(lower: Array) -> Array:
    """LᵀL."""
    half = len(lower) // 2
    if half <= _SMALL:
        return lower.T @ lower
    first, between, second = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    corner = second.T @ between
    return jnp.block([[first.T @ first + between.T @ between, corner.T], [corner, second.T @ second]])

"""Starts that do not depend on the data's units. In all of them, NaN is a missing value."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def standardised(x: Array) -> tuple[Array, Array, Array]:
    """Columns with mean 0 and variance 1, and 0 where missing; and the centres and scales that undo it."""
    origin = jnp.nan_to_num(jnp.nanmax(x, 0))  # spares the sums a large offset
    centre = origin + jnp.nan_to_num(jnp.nanmean(x - origin, 0))
    scale = jnp.sqrt(jnp.nanmean((x - centre) ** 2, 0))
    scale = jnp.where(scale > 0, scale, 1)
    return jnp.where(jnp.isnan(x), 0, (x - centre) / scale), centre, scale


def start_cov(residual: Array, weights: Array) -> Array:
    """A positive definite covariance, from residuals about zero with NaN where they are missing."""
    filled, share = jnp.nan_to_num(residual), weights @ ~jnp.isnan(residual)
    filled /= jnp.sqrt(jnp.where(share > 0, share, 1))
    cov = (filled.T * weights) @ filled
    return 0.95 * cov + jnp.diag(jnp.where(jnp.diagonal(cov) > 0, 0.05 * jnp.diagonal(cov), 1))


def random_weights(key: Array, count: int) -> Array:
    """Weights that sum to one. An estimate made with them is about one standard error from the usual one."""
    weights = jax.random.exponential(key, (count,))
    return weights / weights.sum()


def whitening(x: Array, weights: Array) -> tuple[Array, Array]:
    """An invertible T for which the columns of `x @ T` are orthonormal under the weights; but for those not marked.

    Those are the directions that a design of lower rank lacks. Cross-products lose twice as many digits as x has
    lost to a far origin, so a second round whitens the result of the first.
    """
    eps, size = jnp.finfo(x.dtype).eps, weights @ x**2

    def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, least, _ = state
        values, vectors = jnp.linalg.eigh(((q := x @ basis).T * weights) @ q)
        return basis @ vectors * lax.rsqrt(jnp.maximum(values, least)), jnp.sqrt(least), values > least

    first = jnp.diag(lax.rsqrt(jnp.where(size > 0, size, 1))), jnp.asarray(4 * len(size) * eps), size > 0
    basis, _, spanned = lax.fori_loop(0, 2, improve, first)
    return basis, spanned


def least_squares(x: Array, y: Array, weights: Array) -> Array:
    """Weighted regression coefficients, for columns of any origin and scale, and a design of any rank."""
    basis, spanned = whitening(x, weights)
    return basis @ (spanned * ((weights * y) @ (x @ basis)))

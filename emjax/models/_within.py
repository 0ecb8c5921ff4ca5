"""The spread within clusters, found before the clusters are: from pairs of rows that lie close together.

If the differences within clusters have the covariance W, then under the weights exp(-β δᵀW⁻¹δ / 2) they have
W / (1 + β), and pairs from two clusters hardly count. That equation is iterated while β falls.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

#: The pairs that are drawn, and those of them that suffice for one column.
_PAIRS, _PAIRS_A_COLUMN = 2**15, 2**12
#: β, step by step. The first is narrow enough to see the gaps between a dozen clusters in a row.
_SHARPNESS = np.array([160.0, 160, 80, 40, 20, 10, 5])
#: β is lowered until about one pair in so many counts, since in many columns few rows are close.
_RAREST = 160
#: With more columns than this, no rows are close in all of them, and each column is taken alone.
_MOST_JOINED = 6
#: Of a standardised column. Tied values would shrink the spread to nothing.
_LEAST_VARIANCE = 1e-4


def within_whitened(key: Array, x: Array) -> Array:
    """Standardised columns, in coordinates in which their clusters are about round."""
    n, d = x.shape
    count = min(_PAIRS if d <= _MOST_JOINED else _PAIRS_A_COLUMN, n * n // 2 + 1)
    pairs = (jax.random.uniform(key, (2, count)) * n).astype(int)
    gaps = x.T[:, pairs[0]] - x.T[:, pairs[1]]  # with the long axis last, as a CPU likes it
    squares = gaps[:, :_PAIRS_A_COLUMN] ** 2

    def by_column(variance: Array, sharpness: Array) -> tuple[Array, None]:
        # A missing cell is zero, so a tie shows nothing.
        weight = jnp.exp(squares * (-sharpness / 2 / variance[:, None])) * (squares > 0)
        return (1 + sharpness) * jnp.sum(weight * squares, 1) / (weight.sum(1) + 1e-9) + _LEAST_VARIANCE, None

    variance = lax.scan(by_column, jnp.full(d, 2, x.dtype), jnp.asarray(_SHARPNESS, x.dtype))[0]
    basis = jnp.diag(lax.rsqrt(variance))
    if d > _MOST_JOINED:
        return x @ basis

    def jointly(basis: Array, sharpness: Array) -> tuple[Array, None]:
        white = basis.T @ gaps  # with so few rows, sums of them are quicker than a reduction or a product
        weight = jnp.exp((distance := sum(white**2)) * (-sharpness / 2)) * (distance > 0)
        cov = (1 + sharpness) * jnp.sum(white[:, None] * white * weight, 2) / (weight.sum() + 1e-9)
        factor = jnp.linalg.cholesky(cov + _LEAST_VARIANCE * basis.T @ basis)
        return solve_triangular(factor, basis.T, lower=True).T, None

    sharpness = np.minimum(np.append(_SHARPNESS[:2], _SHARPNESS), _RAREST ** (2 / d))
    return x @ lax.scan(jointly, basis, sharpness.astype(x.dtype))[0]

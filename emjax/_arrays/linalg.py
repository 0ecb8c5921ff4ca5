"""Factorisations for the host and for a trace alike. As in JAX, one that fails gives NaN and does not raise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.host import host
from emjax._arrays.lanes import over_active

#: Above this side, a general solver is much slower on a triangle than substitution is.
_LARGE = 48


def eigh(matrices: Any) -> tuple[Any, Any]:
    """The eigenvalues, increasing, and the eigenvectors, one a column."""
    if host() is None:
        return jnp.linalg.eigh(matrices)
    return over_active(numpy_eigh, (matrices + matrices.mT) / 2)


def cholesky(matrices: Any) -> Any:
    if host() is None:
        return jnp.linalg.cholesky(matrices)
    return over_active(numpy_cholesky, (matrices + matrices.mT) / 2)


def solve_triangular(matrices: Any, right: Any, *, lower: bool = False) -> Any:
    """`right` is one vector, or has the matrices' leading axes."""
    if host() is None:
        return jax.scipy.linalg.solve_triangular(matrices, right, lower=lower)
    if right.ndim == 1:
        return solve_triangular(matrices, right[:, None], lower=lower)[:, 0]
    return over_active(functools.partial(numpy_solve_triangular, lower=lower), matrices, right)


def numpy_eigh(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the lower triangles."""
    finite = np.isfinite(matrices).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, matrices, 0))
    return np.where(finite[..., 0], values, np.nan), np.where(finite, vectors, np.nan)


def numpy_cholesky(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:  # for the whole stack, if one matrix is not positive definite
        if matrices.ndim == 2:
            return np.tril(np.full_like(matrices, np.nan))
        return np.stack([numpy_cholesky(matrix) for matrix in matrices])


def numpy_solve_triangular(matrices: np.ndarray, right: np.ndarray, *, lower: bool) -> np.ndarray:
    """By substitution, a row at a time for all the matrices."""
    if matrices.ndim == 2 and np.isfinite(matrices).all() and np.diagonal(matrices).all():
        if len(matrices) > _LARGE:
            from scipy.linalg import solve_triangular as substitute  # slow to import

            return substitute(matrices, right, lower=lower, check_finite=False)
        # An upper triangle needs no pivots, so LAPACK's general solver substitutes too.
        order = slice(None, None, -1 if lower else 1)
        return np.linalg.solve(np.triu(matrices[order, order]), right[order])[order]
    size, result = matrices.shape[-1], np.empty(right.shape, np.result_type(matrices, right))
    for i in range(size) if lower else reversed(range(size)):
        known = slice(0, i) if lower else slice(i + 1, size)
        rest = right[..., i, :] - (matrices[..., i, None, known] @ result[..., known, :])[..., 0, :]
        result[..., i, :] = rest / matrices[..., i, i, None]
    return result

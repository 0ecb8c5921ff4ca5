"""A mixed model's `standardize`: covariates of random effects that are nearly collinear are made orthogonal.

With z B in the place of z, the effects are B⁻¹ b, and their covariance is B⁻¹ cov B⁻ᵀ. Nothing else changes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.tree_util import Partial

from emjax import Model
from emjax.constraints import PositiveDefinite

#: Condition numbers of the columns, once those are of one length. Below the first, a fit is as quick as they stand: it
#: is that of a covariate whose mean is ten standard deviations. Beyond the second, one repeats the others.
_ILL_CONDITIONED = (20, 1e12)


def standardize(model: Model, data: Any) -> Any:
    """None if the effects' covariates are well apart, or if `cov` has a constraint of the user's own."""
    if not (isinstance(model.constraints, Mapping) and model.constraints.get("cov") == PositiveDefinite()):
        return None
    rows = data.get("rows", {})
    columns = rows.get("effects") or {"": data["z"]}
    bases = {name: basis for name, z in columns.items() if (basis := _orthogonalising(z)) is not None}
    if not bases:
        return None
    columns = {name: z @ bases[name] if name in bases else z for name, z in columns.items()}
    data = {**data, "rows": {**rows, "effects": columns}} if rows else {**data, "z": columns[""]}
    inverses = {name: np.linalg.inv(basis) for name, basis in bases.items()}
    return data, Partial(_congruent, inverses), Partial(_congruent, bases)


def _orthogonalising(z: np.ndarray) -> np.ndarray | None:
    """B: each column of z B is what the earlier columns leave of z's own, at a mean square of one."""
    if z.ndim < 3 or z.shape[-1] < 2:
        return None
    rows = z.reshape(-1, z.shape[-1]).astype(float)
    lengths = np.linalg.norm(rows, axis=0)
    if len(rows) < z.shape[-1] or not lengths.all():
        return None
    triangle = np.linalg.qr(rows / lengths, mode="r")
    if not _ILL_CONDITIONED[0] < np.linalg.cond(triangle) < _ILL_CONDITIONED[1]:
        return None
    return (np.triu(np.linalg.inv(triangle)) / lengths[:, None] * np.sqrt(len(rows))).astype(z.dtype)


def _congruent(bases: dict[str, Any], params: Any) -> Any:
    """A `cov` of the wrong form is left for the model to refuse."""

    def moved(name: str, cov: Any) -> Any:
        if name not in bases or np.shape(cov) != bases[name].shape:
            return cov
        cov = bases[name] @ cov @ bases[name].T
        return (cov + cov.T) / 2

    if not (isinstance(params, Mapping) and "cov" in params):
        return params
    cov = params["cov"]
    by_factor = isinstance(cov, Mapping)
    return {
        **params,
        "cov": {name: moved(name, own) for name, own in cov.items()} if by_factor else moved("", cov),
    }

"""Effects with any sparse precision that is linear in some functions of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.explain import explained
from emjax._data.levels import Levels
from emjax._data.nesting import Coupling
from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax.effects._base import Listed
from emjax.posteriors._base import check_function
from emjax.posteriors._normal.effects import Correlated

#: A matrix is symmetric if it differs from its transpose by no more than this share, as rounding to float32 may leave.
_ASYMMETRY = 1e-6


class Precision(Listed):
    """Effects with the precision Σ `weights(params)[j]` · `matrices[j]`, as for a mesh or a spline.

    Args:
        labels: Of the matrices' rows, in their order.
        matrices: A list of symmetric `scipy.sparse` matrices. Their weighted sum must be positive definite.
        weights: `weights(params)` sees all the model's parameters, and returns a number for each matrix.
        start: A dict of the parameters that `weights` reads, for a fit whose own start lacks them.
        constraints: A dict of their constraints.
    """

    def __init__(
        self,
        labels: Any,
        matrices: Sequence[Any],
        weights: Callable[[Any], Any],
        *,
        start: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Any] | None = None,
    ) -> None:
        check_function("Precision", weights, "weights(params)")
        for argument, given in (("start", start), ("constraints", constraints)):
            if not isinstance(given, Mapping | None):
                raise ModelError(f"Precision's {argument} must be a dict by key; got {given!r}.")
        levels = Levels.of({"Precision's labels": labels}, "Precision's labels")
        if len(levels.labels) < len(levels.codes):
            twice = levels.labels[np.bincount(levels.codes).argmax()]
            raise InputError(f"Precision's labels hold {twice!r} more than once.")
        if not isinstance(matrices, list | tuple) or not matrices:
            raise InputError("Precision's matrices must be a list, even if there is only one.")
        self.labels = tuple(levels.labels[code] for code in levels.codes)
        self.coupling = Coupling.of([_checked(own, j, self.labels) for j, own in enumerate(matrices)])
        self._weights, self._constraints = weights, dict(constraints or {})
        self._start = read_params(dict(start), "Precision's start") if start else {}

    def effects(self, name: str, shape: tuple[int, ...]) -> Correlated:
        return Weighted(name, shape, self._weights, len(self.coupling.values), self._start)

    def constraints(self, name: str) -> dict[str, Any]:
        return self._constraints


@dataclass(frozen=True, eq=False)
class Weighted(Correlated):
    fn: Callable[[Any], Any]
    count: int
    first: dict[str, Any]
    _arrays = ("first",)
    always_proper = False

    def weights(self, params: Any) -> Array:
        with explained("weights", params=params):
            found = jnp.atleast_1d(jnp.asarray(self.fn(params), float))
        if found.shape != (self.count,):
            raise ModelError(
                f"The weights of {self.name!r} must be one number for each of its {self.count} matrices; got the "
                f"shape {found.shape}."
            )
        return found

    def start(self, sd: Any, scores: Any) -> dict[str, Any]:
        return self.first


def _checked(given: Any, number: int, labels: tuple[Any, ...]) -> Any:
    from scipy import sparse  # slow to import

    what = f"Precision's matrices[{number}]"
    if np.shape(given) != (len(labels),) * 2:
        raise InputError(f"{what} has the shape {np.shape(given)}, and there are {len(labels):,} labels.")
    matrix = sparse.csr_array(given, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{what} holds a number that is not finite.")
    gap = abs(matrix - matrix.T)
    if gap.max() > _ASYMMETRY * abs(matrix).max():
        row, column = divmod(gap.argmax(), len(labels))
        raise InputError(
            f"{what} is not symmetric, between {labels[row]!r} and {labels[column]!r}. Give both triangles."
        )
    return (matrix + matrix.T) / 2

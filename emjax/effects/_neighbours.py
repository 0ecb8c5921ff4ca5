"""Effects on a map, with the precision of Leroux, Lei and Breslow (2000)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._data.nesting import Coupling
from emjax._errors import InputError
from emjax.constraints import Interval, Positive
from emjax.effects._base import Listed, coded_together, read_columns
from emjax.posteriors._normal.effects import Correlated


class Neighbours(Listed):
    """Effects of areas, with the precision (`rho` (D − W) + (1 − `rho`) I) / `sd`².

    W marks the pairs of neighbours, and D counts each area's. At a `rho` of zero the effects are independent.

    Args:
        pairs: Two columns of labels, a list of pairs, or a dict of each area's neighbours. A pair may stand once, or
            in both orders. The map may fall into pieces. An island, which has no neighbour, is paired with a blank,
            as `("Skye", None)`; or has an empty list.
    """

    remedy = "If it is an island, add a pair of it and None."

    def __init__(self, pairs: Any) -> None:
        from scipy import sparse  # slow to import

        if isinstance(pairs, Mapping) and not _are_columns(pairs):
            pairs = [(area, other) for area, own in pairs.items() for other in _listed(own) or [None]]
        ends = read_columns(pairs, "Neighbours' pairs")
        if len(ends) != 2:
            raise InputError(f"Neighbours' pairs must be two columns of labels; got {len(ends)}.")
        codes, self.labels = coded_together(list(ends.values()), "Neighbours' pairs")
        first, second = codes[:, (codes >= 0).all(0)]
        if (same := first == second).any():
            raise InputError(
                f"The area {self.labels[first[same][0]]!r} is paired with itself. Drop that pair; or, for an island, "
                "pair it with None."
            )
        if not len(first):
            raise InputError("Neighbours' pairs join no two areas.")
        marks = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(self.labels),) * 2)
        marks = (marks + marks.T).sign()
        laplacian = sparse.diags_array(marks.sum(1)) - marks
        self.coupling = Coupling.of([laplacian, sparse.eye_array(len(self.labels))])

    def effects(self, name: str, shape: tuple[int, ...]) -> Correlated:
        return Leroux(name, shape)

    def constraints(self, name: str) -> dict[str, Any]:
        return {name: {"sd": Positive(), "rho": Interval(0, 1)}}


def _listed(neighbours: Any) -> list[Any]:
    return list(neighbours) if np.iterable(neighbours) and not isinstance(neighbours, str) else [neighbours]


def _are_columns(pairs: Mapping[Any, Any]) -> bool:
    """Whether the keys are the names of two columns, and not areas."""
    cells = [cell for own in pairs.values() for cell in _listed(own)]
    has_text = any(isinstance(own, str) for own in (*pairs, *cells))
    return len(pairs) == 2 and has_text and not any(cell in pairs for cell in cells)


@dataclass(frozen=True, eq=False)
class Leroux(Correlated):
    keys = ("sd", "rho")

    def weights(self, params: Any) -> Array:
        sd, rho = self.own(params)
        return jnp.stack([rho, 1 - rho]) / sd**2

    def start(self, sd: Any, scores: Any) -> dict[str, Any]:
        return {self.name: {"sd": sd, "rho": jnp.full((), 0.5)}}

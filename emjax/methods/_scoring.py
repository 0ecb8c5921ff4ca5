"""Fisher's scoring: x ← x + H(x)⁻¹ score(x), with H the expected information of the observed data.

Meilijson (1989), JRSS B 51, 127-138, section 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from emjax._convergence.point import Point
from emjax._objective.expected import given_information
from emjax._objective.objective import LogPosterior
from emjax._solvers.blocks import solve_positive
from emjax.methods._backtracking import Aim, Backtracking
from emjax.posteriors._base import check_function


@dataclass(frozen=True, eq=False)
class Scoring(Backtracking):
    """Newton's method with an information that the user derives.

    Args:
        information: `information(params, obs)`, one unit's expected information in the user's parameters:
            a matrix in `ravel_pytree` order, or a tree of trees as from `jax.hessian`.
        line_search: Halve the step until the likelihood rises.
    """

    information: Callable[[Any, Any], Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_function("Scoring", self.information, "information(params, obs)")

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        move = solve_positive(given_information(objective, self.information, point.x), point.score)
        return self._toward(objective, point, move)

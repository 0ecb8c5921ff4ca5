"""EM: x ← the maximum of Q(· | x).

Dempster, Laird and Rubin (1977), JRSS B 39, 1-38.
"""

from dataclasses import dataclass
from typing import Any

from jax import Array

from emjax._objective.objective import LogPosterior
from emjax.methods._base import Method, Needs


@dataclass(frozen=True, eq=False)
class EM(Method):
    """An exact M-step: the model's `m_step` if it has one, and otherwise Newton's method to convergence."""

    def init(self, objective: LogPosterior, x: Array) -> Any:
        return objective.workspace()

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        return objective.e_step(x).m_step(state)

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(ascends=True, totals=True)

"""Louis's Aitken step: x ← x + I(x)⁻¹ I_X(x) (M(x) - x), with M the EM map and I_X = -d20Q.

Meilijson (1989), JRSS B 51, 127-138, equation 11.
"""

from dataclasses import dataclass
from typing import Any

from jax import Array

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax.methods._backtracking import Aim
from emjax.methods._base import Needs
from emjax.methods._newton import Newton


@dataclass(frozen=True, eq=False)
class LouisAitken(Newton):
    """Stretches the EM step by the ratio of complete to observed information. Converges quadratically.

    Args:
        line_search: Retreat toward the EM step until the likelihood rises.
    """

    _shares = (1.0, 0.5, 0.25, 0.06, 0.015)

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        return objective.workspace()

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return super().loop_needs(objective)._replace(totals=True)

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        em, workspace = QFunction(objective, point).m_step(memory)
        local = self._local(objective, point)
        assert local.complete is not None
        return Aim(point.x + self._solve(local, local.complete @ (em - point.x)), em, workspace)

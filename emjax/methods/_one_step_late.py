"""Green's (1990) one-step-late algorithm: an M-step with the prior's gradient held at the last point.

As described by Lange (1995), JRSS B 57, 425-437, section 1. The prior is made linear in the user's own
parameters, so the iterates do not depend on the constraints.
"""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._solvers.newton import Workspace
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import Needs
from emjax.methods._em import EM


@dataclass(frozen=True, eq=False)
class OneStepLate(Backtracking):
    """EM if there is no prior. With a strong one, the raw steps oscillate or have no maximum to go to.

    Args:
        line_search: Retreat toward the EM-gradient step until the posterior rises.
    """

    _shares = (1.0, 0.25)

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        return objective.workspace() if objective.model.log_prior is None else ()

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return (
            EM().loop_needs(objective) if objective.model.log_prior is None else super().loop_needs(objective)
        )

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        if objective.model.log_prior is None:
            x, memory = EM().step(objective, point.x, memory)
            return Aim(x, x, memory)
        params = objective.coordinates.from_free
        here = ravel_pytree(params(point.x))[0]
        slope = ravel_pytree(jax.grad(objective.model.prior)(params(point.x)))[0]
        late = QFunction(objective, point, lambda x: slope @ (ravel_pytree(params(x))[0] - here))
        target, _ = late.m_step(Workspace.blank(objective.blocks))
        safe = point.x + QFunction(objective, point).newton_step(point.x) if self.line_search else target
        return Aim(target, safe)

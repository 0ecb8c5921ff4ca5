"""Squared extrapolation: x ← M(x + 2αr + α²v), with r = M(x) - x, v = M(M(x)) - 2M(x) + x and α = |r| / |v|.

Varadhan and Roland (2008), Scandinavian Journal of Statistics 35, 335-353; their third step length.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax.methods._accelerator import Accelerator, in_parameters
from emjax.methods._backtracking import Aim


@dataclass(frozen=True, eq=False)
class SQUAREM(Accelerator):
    """An iteration is three steps of the base, with a leap before the last.

    Args:
        base: The method to speed up.
        line_search: If the likelihood falls, keep the two plain steps.
    """

    _shares = (1.0,)

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        def leap(rows: Array) -> Array:
            r, v = rows[1] - rows[0], rows[2] - 2 * rows[1] + rows[0]
            rr, vv = jnp.sum(in_parameters(objective, point.x, jnp.stack([r, v])) ** 2, axis=1)
            longer = (vv > 0) & (rr > vv)
            alpha = jnp.sqrt(jnp.where(longer, rr, 1) / jnp.where(longer, vv, 1))
            return self._shortened(objective, rows[0] + 2 * alpha * r + alpha**2 * v, rows[2])

        rows, state = self._iterates(objective, point, memory[0], 3, leap)
        return Aim(rows[3], rows[2], (state, ()))

"""Squared extrapolation: x ← M(x + 2αr + α²v), with r = M(x) - x, v = M(M(x)) - 2M(x) + x and α = |r| / |v|.

Varadhan and Roland (2008), Scandinavian Journal of Statistics 35, 335-353; their third step length.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._objective.objective import Objective
from emjax._objective.point import Point
from emjax._tracing.control import select
from emjax.methods._accelerator import Accelerator
from emjax.methods._backtracking import Aim


@dataclass(frozen=True, eq=False)
class SQUAREM(Accelerator):
    """An iteration is three steps of the base, with a leap before the last.

    Args:
        base: The method to speed up.
        line_search: If the likelihood falls, keep the two plain steps, and limit α from then on.
    """

    _shares = (1.0,)

    def _own_memory(self, x: Array) -> Any:
        return jnp.full((), jnp.inf), jnp.ones(())

    def _aim(self, objective: Objective, point: Point, memory: Any, refusals: Array) -> Aim:
        state, (limit, last) = memory
        limit = jnp.where(refusals > 0, jnp.maximum(last / 4, 1), jnp.maximum(limit, 4 * last))

        def extrapolated(rows: Array) -> tuple[Array, Array]:
            r, v = rows[1] - rows[0], rows[2] - 2 * rows[1] + rows[0]
            ratio = (r @ r) / jnp.where(v @ v > 0, v @ v, 1)
            alpha = jnp.minimum(jnp.sqrt(jnp.where((v @ v > 0) & (ratio > 1), ratio, 1)), limit)
            return rows[0] + 2 * alpha * r + alpha**2 * v, alpha

        rows, state = self._iterates(objective, point, state, 3, lambda rows: extrapolated(rows)[0])
        alpha = extrapolated(rows)[1]
        # A leap out of the domain is never tried, so no refusal would tell of it.
        shorter = jnp.maximum(alpha / 4, 1), jnp.zeros(())
        own = select(jnp.isfinite(rows[3]).all(), (limit, alpha), shorter)
        return Aim(rows[3], rows[2], (state, own))

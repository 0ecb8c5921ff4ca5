"""Wynn's vector epsilon algorithm: εₖ₊₁(n) = εₖ₋₁(n + 1) + (εₖ(n + 1) - εₖ(n))⁻¹, with v⁻¹ = v / v·v.

It starts from ε₋₁ = 0 and ε₀ = the iterates, and each even column estimates their limit. Meilijson (1989),
JRSS B 51, 127-138, names it in his appendix.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._settings import whole_number
from emjax.methods._accelerator import Accelerator, in_parameters
from emjax.methods._backtracking import Aim


@dataclass(frozen=True, eq=False)
class Epsilon(Accelerator):
    """An iteration is `2 * order` steps of the base, and a leap to their limit.

    Args:
        base: The method to speed up.
        order: The number of rates that a leap removes. No more than the free parameters are used.
        line_search: Retreat toward the base's last step until the likelihood rises.
    """

    _: KW_ONLY
    order: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=whole_number("order", self.order, 1))

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        rows, state = self._iterates(objective, point, memory[0], 2 * min(self.order, len(point.x)))
        before, column = jnp.zeros_like(rows), rows - rows[-1]
        leap, sound = column[-1], jnp.array(True)
        for k in range(1, len(rows)):
            change = jnp.diff(column, axis=0)
            size = jnp.sum(in_parameters(objective, point.x, change) ** 2, axis=1, keepdims=True)
            sound &= jnp.all(size > 0)  # otherwise an earlier column has already reached the limit
            before, column = column, before[1 : len(column)] + change / jnp.where(size > 0, size, 1)
            if k % 2 == 0:
                leap = jnp.where(sound, column[-1], leap)
        return self._uphill(objective, point, rows[-1] + leap, rows[-1], (state, ()))

"""Minimal polynomial extrapolation: x̂ = (xₘ - Σ aⱼ xₘ₋ⱼ) / (1 - Σ aⱼ).

The aⱼ regress the last step on the κ before it. Meilijson (1989), JRSS B 51, 127-138, equation A.4. Where
he lowers κ until the regression is well conditioned, this takes its shortest solution.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._arrays.precision import by_precision
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._settings import whole_number
from emjax.methods._accelerator import Accelerator, in_parameters
from emjax.methods._backtracking import Aim


@dataclass(frozen=True, eq=False)
class MinimalPolynomial(Accelerator):
    """An iteration is `order + 1` steps of the base, and a leap to their limit.

    Args:
        base: The method to speed up.
        order: κ, the number of rates that a leap removes. No more than the free parameters are used.
        line_search: Retreat toward the base's last step until the likelihood rises.
    """

    _: KW_ONLY
    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=whole_number("order", self.order, 1))

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        rows, state = self._iterates(objective, point, memory[0], min(self.order, len(point.x)) + 1)
        steps = jnp.nan_to_num(in_parameters(objective, point.x, jnp.diff(rows, axis=0)))
        a = jnp.linalg.lstsq(steps[:-1].T, steps[-1], rcond=by_precision(1e-8, 1e-4))[0]
        return self._uphill(
            objective, point, rows[-1] + a @ (rows[-1] - rows[1:-1]) / (1 - a.sum()), rows[-1], (state, ())
        )

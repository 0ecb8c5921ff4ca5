"""Meilijson's rank-one quasi-Newton method: x ← M(x) + C score(x).

Now and then the last step s is extrapolated by a / (1 - a), with a its regression on the step before. C gains
the multiple of s sᵀ that would have made that leap, so later steps keep it. Meilijson (1989), JRSS B 51,
127-138, equation A.6, with the base's own step in place of A₀⁻¹ f.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._settings import whole_number
from emjax.methods._accelerator import Accelerator, in_parameters
from emjax.methods._backtracking import Aim


class _Memory(NamedTuple):
    x: Array
    correction: Array
    age: Array  # steps since the correction changed


@dataclass(frozen=True, eq=False)
class RankOne(Accelerator):
    """An iteration is one step of the base, corrected. It forms a dense matrix.

    Args:
        base: The method to speed up.
        period: The iterations between updates.
        line_search: Retreat toward the base's step until the likelihood rises, and then forget the updates.
    """

    _: KW_ONLY
    period: int = 7

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(period=whole_number("period", self.period, 2))

    def _own_memory(self, x: Array) -> Any:
        return _Memory(x, jnp.zeros((len(x), len(x))), jnp.zeros((), int))

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        state, last = memory
        mapped, state = self.base.step(objective, point.x, state)
        correction, count = (
            jnp.where(refusals > 0, 0, last.correction),
            jnp.where(refusals > 0, 0, last.age) + 1,
        )
        step = mapped - point.x + correction @ point.score
        old, new = in_parameters(objective, point.x, jnp.stack([point.x - last.x, step]))
        rate, slope = new @ old / jnp.where(old @ old > 0, old @ old, 1), step @ point.score
        due = (count >= self.period) & (rate < 1) & (slope > 0)
        correction += jnp.where(due, rate, 0) / jnp.where(due, (1 - rate) * slope, 1) * jnp.outer(step, step)
        target = mapped + correction @ point.score
        if self.line_search:
            correction = jnp.where(point.score @ (target - point.x) > 0, correction, 0)
        return self._uphill(
            objective, point, target, mapped, (state, _Memory(point.x, correction, jnp.where(due, 0, count)))
        )

"""Damped Anderson acceleration with restarts: x ← M(x) - (X + F) γ.

The rows of X and F are the last changes in x and in f = M(x) - x, and γ is a ridge regression of f on F.
The ridge shrinks |γ|² to the share 1 / (1 + 1.2^(25 - s)) of its least-squares value, where s counts the
leaps accepted. Henderson and Varadhan (2019). They let the likelihood fall by a little; this does not.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.precision import by_precision, same_to_rounding
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._settings import whole_number
from emjax.methods._accelerator import Accelerator, in_parameters
from emjax.methods._backtracking import Aim

_GROWTH, _HALFWAY = 1.2, 25


class _Memory(NamedTuple):
    x: Array
    residual: Array
    steps: Array
    changes: Array
    age: Array
    trust: Array  # s


@dataclass(frozen=True, eq=False)
class Anderson(Accelerator):
    """An iteration is one step of the base, combined with those before it.

    Args:
        base: The method to speed up.
        order: The steps kept before a restart. At most half as many as there are free parameters are used.
        line_search: If the likelihood falls, take the base's step.
    """

    _: KW_ONLY
    order: int = 10
    _shares = (1.0,)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=whole_number("order", self.order, 1))

    def _own_memory(self, x: Array) -> Any:
        rows, count = jnp.zeros((min(self.order, -(-len(x) // 2)), len(x))), jnp.zeros((), int)
        return _Memory(x, jnp.zeros_like(x), rows, rows, count - 1, count)

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        state, last = memory
        mapped, state = self.base.step(objective, point.x, state)
        residual, row = mapped - point.x, last.age % len(last.steps)

        def with_row(rows: Array, new: Array) -> Array:
            return jnp.where(row > 0, rows, 0).at[row].set(jnp.where(last.age < 0, 0, new))

        steps, changes = (
            with_row(last.steps, point.x - last.x),
            with_row(last.changes, residual - last.residual),
        )
        # The last leap was counted when it was made, and was then refused.
        trust = last.trust - (refusals > 0)
        measured = in_parameters(objective, point.x, jnp.concatenate([changes, residual[None]]))
        gamma = _shrunk(measured[:-1], measured[-1], 1 / (1 + _GROWTH ** (_HALFWAY - 1.0 * trust)))
        aim = self._uphill(objective, point, mapped - gamma @ (steps + changes), mapped, ())
        leapt = ~same_to_rounding(aim.target, mapped)
        own = _Memory(point.x, residual, steps, changes, last.age + 1, trust + leapt)
        return aim._replace(memory=(state, own))


def _shrunk(rows: Array, right: Array, share: Array) -> Array:
    """The ridge regression of `right` on `rows` whose squared length is this share of least squares'."""
    left, sizes, across = jnp.linalg.svd(jnp.nan_to_num(lax.stop_gradient(rows)), full_matrices=False)
    top = jnp.where(sizes[0] > 0, sizes[0], 1)
    sizes, parts = sizes / top, across @ right / top
    ridges = np.geomspace(by_precision(1e-20, 1e-9), 1e3, 200)
    lengths = jnp.sum((sizes * parts / (sizes**2 + ridges[:, None])) ** 2, axis=1)
    ridge = jnp.asarray(ridges)[jnp.argmin(jnp.abs(lengths - share * lengths[0]))]
    return left @ (sizes * parts / (sizes**2 + ridge))

"""Aitken's acceleration: Newton's method on f(x) = M(x) - x, so x ← x + H f(x) with H ≈ (1 - dM)⁻¹.

Meilijson (1989), JRSS B 51, 127-138, appendix. H starts as the identity, and Broyden's updates improve it.
They are weighted by the change in the score, which makes them free of units. With one parameter, the second
iterate is Aitken's Δ².
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax.methods._accelerator import Accelerator
from emjax.methods._backtracking import Aim


class _Memory(NamedTuple):
    x: Array
    residual: Array
    score: Array
    inverse: Array


@dataclass(frozen=True, eq=False)
class Aitken(Accelerator):
    """An iteration is one step of the base, stretched. It forms a dense matrix.

    Args:
        base: The method to speed up.
        line_search: Retreat toward the base's step until the likelihood rises.
    """

    _shares = (1.0, 0.25, 0.06)

    def _own_memory(self, x: Array) -> Any:
        return _Memory(x, jnp.zeros_like(x), jnp.zeros_like(x), jnp.eye(len(x)))

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        state, last = memory
        mapped, state = self.base.step(objective, point.x, state)
        residual, step = mapped - point.x, point.x - last.x
        image, weight = last.inverse @ (last.residual - residual), last.score - point.score
        learn = (weight @ step > 0) & (weight @ image != 0)
        update = jnp.outer(step - image, weight @ last.inverse) / jnp.where(learn, weight @ image, 1)
        inverse = last.inverse + jnp.where(learn, update, 0)
        if self.line_search:
            sound = (point.score @ inverse @ residual > 0) & (refusals < len(self._shares))
            inverse = jnp.where(sound, inverse, jnp.eye(len(step)))
        own = _Memory(point.x, residual, point.score, inverse)
        return self._uphill(objective, point, point.x + inverse @ residual, mapped, (state, own))

"""Conjugate-gradient acceleration: the EM step g̃ serves as a generalised gradient.

d ← g̃ - β d, with β = g̃·Δscore / d·Δscore, and x moves to the maximum along d. It restarts every p steps, and
waits until EM gains little. Jamshidian and Jennrich (1993), JASA 88, 221-228, as given by Collins (1997), The EM
Algorithm, section 5.2.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._symbolic.jaxprs import without_gradient
from emjax.methods._accelerator import Accelerator
from emjax.methods._backtracking import Aim

_MAX_TRIALS = 10


class _Memory(NamedTuple):
    score: Array
    direction: Array
    age: Array  # line searches since the restart
    begun: Array


@dataclass(frozen=True, eq=False)
class ConjugateGradient(Accelerator):
    """An iteration is one step of the base and a search along a line. It forms no matrix of its own.

    Args:
        base: The method to speed up.
        line_search: If the likelihood falls at the end of the search, retreat toward the base's step.
    """

    def _own_memory(self, x: Array) -> Any:
        return _Memory(jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros((), int), jnp.array(False))

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        state, last = memory
        mapped, state = self.base.step(objective, point.x, state)
        gradient, change = mapped - point.x, point.score - last.score
        begun = last.begun | (point.score @ gradient < 1)
        conjugate = (last.age % len(change) > 0) & (refusals == 0) & (last.direction @ change < 0)
        direction = (
            gradient - gradient @ change / jnp.where(conjugate, last.direction @ change, 1) * last.direction
        )
        conjugate &= point.score @ direction > 0
        direction = jnp.where(conjugate, direction, gradient)
        length = without_gradient(lambda: _length(objective, point, direction, begun))
        own = _Memory(point.score, direction, jnp.where(conjugate, last.age, 0) + begun, begun)
        return self._uphill(objective, point, point.x + length * direction, mapped, (state, own))


def _length(objective: LogPosterior, point: Point, direction: Array, needed: Array) -> Array:
    """Where the slope along the line vanishes, by secants. One, unless `needed`."""
    first = point.score @ direction

    def trial(state: Any) -> Any:
        t, low, rise, high, fall, count, _ = state
        slope = objective.score(point.x + t * direction) @ direction
        short = slope > 0
        ahead = jnp.where(slope < rise, t + (t - low) * slope / (rise - slope), jnp.inf)
        low, rise = jnp.where(short, t, low), jnp.where(short, slope, rise)
        high, fall = jnp.where(short, high, t), jnp.where(short, fall, slope)
        share = jnp.nan_to_num(rise / (rise - fall))
        done = jnp.abs(slope) <= first / 4
        between = low + (high - low) * jnp.where(done, share, jnp.clip(share, 0.1, 0.9))
        t = jnp.where(jnp.isfinite(high), between, jnp.minimum(ahead, jnp.where(slope < first, 30, 4) * t))
        return t, low, rise, high, fall, count + 1, done

    zero, needed = jnp.zeros(()), needed & (first > 0)
    start = (jnp.where(needed, 2.0, zero + 1), zero, first, zero + jnp.inf, zero, 0, ~needed)
    return lax.while_loop(lambda state: ~state[-1] & (state[-2] < _MAX_TRIALS), trial, start)[0]

"""One Newton step on Q: x ← x - t · d20Q(x | x)⁻¹ d10Q(x | x).

Lange (1995), JRSS B 57, 425-437. Here it is taken in free coordinates, where -d20Q may need shifting to
be positive definite. A step with t near 2 or above need not raise Q, so the likelihood judges it.
"""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.precision import epsilon
from emjax._convergence.point import Point
from emjax._errors import InputError
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._solvers.newton import resolved_gain
from emjax._symbolic.jaxprs import without_gradient
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import Needs

_MAX_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class EMGradient(Backtracking):
    """Converges at EM's rate, with no M-step to solve.

    Args:
        step_size: The multiple t of the Newton step. `emjax.convergence` gives the best one.
        line_search: Halve the step until Q rises, so that the likelihood does too. The part of a step
            beyond t = 1 is kept only if the likelihood rises.
    """

    _: KW_ONLY
    step_size: Any = 1.0
    _arrays = ("step_size",)
    _shares = (1.0, 0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        traced = isinstance(self.step_size, jax.core.Tracer)
        if not traced:
            number = isinstance(self.step_size, numbers.Real) or getattr(self.step_size, "shape", None) == ()
            if not (number and 0 < self.step_size < math.inf):
                raise InputError(f"step_size must be a positive number; got {self.step_size!r}.")
            self._set(step_size=float(self.step_size))
        self._set(_inflated=traced or self.step_size > 1)

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        """The last move, and the slope along it where it began."""
        return (jnp.zeros_like(x), jnp.zeros(())) if self._guarded() else ()

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        q, x = QFunction(objective, point), point.x
        newton = q.newton_step(x)
        if not self.line_search:
            return Aim(x + self.step_size * newton, x)
        move = jnp.minimum(self.step_size, 1) * newton
        slope = point.score @ move
        t, after = _search(q, x, move, slope)
        if not self._guarded():
            return Aim(x + t * move, x + t * move)
        # A step that is already well past the top of Q is not made longer: it may be about to leave the domain.
        # Nor is one that would swing back, for at t = 2 a direction with no missing information swings for ever.
        inflate = (t == 1) & (after > -slope / 2) & (point.score @ memory[0] >= -0.8 * memory[1])
        return Aim(x + jnp.where(inflate, self.step_size * newton, t * move), x + t * move, (move, slope))

    def _guarded(self) -> bool:
        return self.line_search and vars(self)["_inflated"]

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(ascends=self.line_search, safeguarded=self._guarded())


def halve_until_ascent(q: QFunction, x: Array, move: Array, slope: Array | None = None) -> Array:
    """The first of 1, 1/2, 1/4, ... at which Q has not fallen; zero if there is none. `slope` is Q's, at x."""
    return _search(q, x, move, q.gradient(x) @ move if slope is None else slope)[0]


def _search(q: QFunction, x: Array, move: Array, slope: Array) -> tuple[Array, Array]:
    """That share of the move, and Q's slope there."""

    def attempt(state: Any) -> Any:
        t = state[0] / 2
        start, value, after = q.apply(lambda f: (f(x), *jax.jvp(f, (x + t * move,), (move,))))
        rounding = q.point.rounding + 16 * epsilon() * jnp.abs(start)
        gain = resolved_gain(value - start, t * (slope + after) / 2, rounding)
        return t, (gain >= 0) & jnp.isfinite(value) & jnp.isfinite(after), after

    def unfinished(state: Any) -> Array:
        return ~state[1] & (state[0] > 2.0**-_MAX_HALVINGS) & jnp.isfinite(slope)

    start = (jnp.full((), 2.0), False, jnp.zeros(()))
    t, found, after = without_gradient(lambda: lax.while_loop(unfinished, attempt, start))
    return jnp.where(found, t, 0), after

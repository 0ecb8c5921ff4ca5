"""One Newton step on Q: x ← x - t · d20Q(x | x)⁻¹ d10Q(x | x).

Lange (1995), JRSS B 57, 425-437. Here it is taken in free coordinates, where -d20Q may need shifting to
be positive definite.
"""

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._errors import InputError
from emjax._objective.maximize import resolved_gain
from emjax._objective.objective import Objective
from emjax._objective.surrogate import Surrogate
from emjax._tracing.control import epsilon
from emjax._tracing.jaxprs import without_gradient
from emjax.methods._base import Method, Needs

_MAX_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class EMGradient(Method):
    """Converges at EM's rate, with no M-step to solve.

    Args:
        step_size: The multiple t of the Newton step.
        line_search: Halve the step until Q rises, so that the likelihood does too.
    """

    _: KW_ONLY
    step_size: Any = 1.0
    line_search: bool = True
    _arrays = ("step_size",)

    def __post_init__(self) -> None:
        if not isinstance(self.step_size, jax.core.Tracer):
            number = isinstance(self.step_size, numbers.Real) or getattr(self.step_size, "shape", None) == ()
            if not (number and 0 < self.step_size < math.inf):
                raise InputError(f"step_size must be a positive number; got {self.step_size!r}.")
            self._set(step_size=float(self.step_size))

    def step(self, objective: Objective, x: Array, state: Any) -> tuple[Array, Any]:
        q = objective.e_step(x)
        move = self.step_size * q.newton_step(x)
        t = without_gradient(lambda: halve_until_ascent(q, x, move)) if self.line_search else 1.0
        return x + t * move, state

    def _needs(self, objective: Objective) -> Needs:
        return Needs(ascends=self.line_search)


def halve_until_ascent(q: Surrogate, x: Array, move: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... at which Q has not fallen; zero if there is none."""
    before = q.gradient(x) @ move

    def attempt(state: Any) -> Any:
        t = state[0] / 2
        start, value, after = q._apply(lambda f: (f(x), *jax.jvp(f, (x + t * move,), (move,))))
        rounding = q._point.rounding + 16 * epsilon() * jnp.abs(start)
        gain = resolved_gain(value - start, t * (before + after) / 2, rounding)
        return t, (gain >= 0) & jnp.isfinite(value) & jnp.isfinite(after)

    def unfinished(state: Any) -> Array:
        return ~state[1] & (state[0] > 2.0**-_MAX_HALVINGS) & jnp.isfinite(before)

    t, found = lax.while_loop(unfinished, attempt, (jnp.full((), 2.0), False))
    return jnp.where(found, t, 0)

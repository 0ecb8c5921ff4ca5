"""The safeguard of every method that can overshoot: a search along a line, back to a point that does not fall.

In a fit, the loop's own evaluation of a proposal judges it, so the safeguard costs nothing until it acts.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import once_if
from emjax._convergence.point import Point
from emjax._errors import InputError
from emjax._objective.objective import LogPosterior
from emjax._solvers.newton import shortened
from emjax._symbolic.jaxprs import without_gradient
from emjax.methods._base import MAX_REFUSALS, Method, Needs, Outcome, Proposal


class Aim(NamedTuple):
    """The paper's next point; a safer one, which may be the same; and what the rule remembers."""

    target: Array
    fallback: Array
    memory: Any = ()

    def retreat(self, x: Array, refusals: Array, shares: tuple[float, ...]) -> Array:
        """The point to try: these shares of the way from the fallback to the target, then halves back to x."""
        share = jnp.array([*shares, 0.0])[jnp.minimum(refusals, len(shares))]
        usable = jnp.isfinite(self.target).all()
        beyond = share * jnp.where(usable, self.target - self.fallback, 0)
        halvings = jnp.maximum(refusals - len(shares), 0)
        return jnp.where(halvings == 0, self.fallback + beyond, x + (self.fallback - x) * 0.5**halvings)


class _Search(NamedTuple):
    aim: Aim
    refusals: Array


@dataclass(frozen=True, eq=False)
class Backtracking(Method):
    """A subclass defines `_aim`, and `_memory` if it has one."""

    _: KW_ONLY
    line_search: bool = True
    _shares: ClassVar[tuple[float, ...]] = ()

    def __post_init__(self) -> None:
        check_switch("line_search", self.line_search)

    def init(self, objective: LogPosterior, x: Array) -> Any:
        memory = self._memory(objective, x)
        return _Search(Aim(x, x, memory), jnp.zeros((), int)) if self._guarded() else memory

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        point = objective.with_hessian(x) if self.loop_needs(objective).curvature else objective.at(x)
        if not self._guarded():
            return self._raw(objective.knowing(point), point, state)
        aim = self._aim(objective.knowing(point), point, state.aim.memory, state.refusals)
        x, refusals = backtrack(objective, point, aim, self._shares)
        return x, _Search(aim, refusals)

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        return ()

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        """`refusals` counts the points refused on the way back from the last aim."""
        raise NotImplementedError

    def _toward(self, objective: LogPosterior, point: Point, move: Array) -> Aim:
        """A long move in a logarithm may rise and yet land at a boundary, where the matrix is no guide."""
        if self.line_search:
            safe = jnp.where(move == 0, 1, move)
            move *= jnp.min(shortened(safe, objective.coordinates.logarithmic()) / safe)
        return Aim(point.x + move, point.x + move)

    def _raw(self, objective: LogPosterior, point: Point, memory: Any) -> tuple[Array, Any]:
        aim = self._aim(objective, point, memory, jnp.zeros((), int))
        return aim.target, aim.memory

    def _guarded(self) -> bool:
        return self.line_search

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(safeguarded=self._guarded())

    def next_proposal(self, objective: LogPosterior, point: Point, state: Any, outcome: Outcome) -> Proposal:
        objective = objective.knowing(point)
        if not self._guarded():
            return Proposal(*self._raw(objective, point, state))
        aim = once_if(
            outcome.accepted, lambda: self._aim(objective, point, state.aim.memory, state.refusals), state.aim
        )
        refusals = jnp.where(outcome.accepted, 0, state.refusals + 1)
        return Proposal(aim.retreat(point.x, refusals, self._shares), _Search(aim, refusals))


def backtrack(
    objective: LogPosterior, point: Point, aim: Aim, shares: tuple[float, ...] = ()
) -> tuple[Array, Array]:
    """The first point of the retreat at which the likelihood has not fallen, and the number refused."""

    def attempt(state: Any) -> Any:
        refusals = state[0] + 1
        trial = objective.at(aim.retreat(point.x, refusals, shares))
        finite = objective.is_finite(trial)
        gain = objective.gain_between(point, trial, finite)
        return refusals, finite & (gain.value >= -gain.slack)

    def search() -> Any:
        start = (jnp.full((), -1, int), False)
        return lax.while_loop(lambda state: ~state[1] & (state[0] < MAX_REFUSALS), attempt, start)

    # The point that succeeds is made again outside the loop, where it can be differentiated.
    refusals, found = without_gradient(search)
    return jnp.where(found, aim.retreat(point.x, refusals, shares), point.x), refusals


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False; got {value!r}.")

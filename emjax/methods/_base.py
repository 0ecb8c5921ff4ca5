"""What a method is, and how the fit's loop talks to one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._errors import InputError
from emjax._objective.objective import Gain, Objective
from emjax._objective.point import Point
from emjax._settings import Settings, Static
from emjax._tracing.control import cast_like, select
from emjax._tracing.jaxprs import without_gradient

#: Proposals refused in a row, after which a safeguarded method has stalled.
MAX_REFUSALS = 40


class Outcome(NamedTuple):
    """What became of the last proposal. Before the first, `tried` is false."""

    tried: Array
    accepted: Array
    gain: Gain


class Proposal(NamedTuple):
    x: Array
    state: Any
    curved: Any = False  # whether the method wants second derivatives there


class Needs(NamedTuple):
    """What a method asks of the loop."""

    ascends: bool = False  # a fall in the likelihood is a fault, and ends the fit
    safeguarded: bool = False  # a proposal that falls is refused, and the method proposes again
    curvature: bool | None = False  # at no point, at every point, or (None) where a proposal asks
    totals: bool = False  # of the model's own `statistics`
    escapes: bool = False  # it leaves a saddle by itself


class Method(Settings):
    """An update rule. Subclass it, or pass any object with the same two functions.

    Both are traced. The state is a pytree of arrays that keeps its structure and shapes.
    """

    def init(self, objective: Objective, x: Array) -> Any:
        """The state before the first step. By default there is none."""
        return ()

    def step(self, objective: Objective, x: Array, state: Any) -> tuple[Array, Any]:
        """The next point and state."""
        raise NotImplementedError(f"{type(self).__name__} must define step(objective, x, state).")

    def _needs(self, objective: Objective) -> Needs:
        return Needs()

    def _name(self) -> str:
        return type(self).__name__

    def _propose(self, objective: Objective, point: Point, state: Any, outcome: Outcome) -> Proposal:
        return Proposal(*self.step(objective._knowing(point), point.x, state))


class Safeguarded(Method):
    """A method whose proposals may fall, and are then refused. It defines `_propose`.

    In a fit, the loop's own evaluation of a proposal is the safeguard, so a step costs one pass. `step`
    does the same by itself, for those who call it directly.
    """

    def step(self, objective: Objective, x: Array, state: Any) -> tuple[Array, Any]:
        always = self._needs(objective).curvature is True and objective._problem.dense
        point = objective._curved(x) if always else objective._at(x)

        def propose(state: Any, outcome: Outcome) -> Proposal:
            proposal = self._propose(objective, point, state, outcome)
            return proposal._replace(state=cast_like(proposal.state, state))

        def attempt(carry: Any) -> Any:
            state, outcome, _, count = carry
            proposal = propose(state, outcome)
            trial = objective._at(proposal.x)
            finite = objective._finite(trial)
            gain = objective._gain(point, trial, finite)
            accepted = finite & (gain.value >= -gain.slack)
            refused = (proposal.state, Outcome(jnp.array(True), jnp.array(False), gain))
            return *select(accepted, (state, outcome), refused), accepted, count + 1

        def search() -> Any:
            start = (cast_like(state, state), no_outcome(), False, 0)
            return lax.while_loop(lambda carry: ~carry[2] & (carry[3] < MAX_REFUSALS), attempt, start)

        # The proposal that succeeds is made again outside the loop, where it can be differentiated.
        before, outcome, accepted, _ = without_gradient(search)
        proposal = propose(before, outcome)
        return jnp.where(accepted, proposal.x, x), proposal.state


def equip(objective: Objective, method: Method) -> Needs:
    """What the method needs, with the objective set to provide it."""
    needs = method._needs(objective)
    objective._totals = needs.totals and objective._model.m_step is not None
    return needs


def no_outcome() -> Outcome:
    return Outcome(jnp.array(False), jnp.array(True), Gain(jnp.zeros(()), jnp.zeros(())))


@dataclass(frozen=True, eq=False)
class _Foreign(Method):
    """A user's method that is no subclass. `settings` notices if its attributes have changed."""

    method: Any
    settings: Any

    def init(self, objective: Objective, x: Array) -> Any:
        return self.method.init(objective, x)

    def step(self, objective: Objective, x: Array, state: Any) -> tuple[Array, Any]:
        return self.method.step(objective, x, state)

    def _name(self) -> str:
        return type(self.method).__name__


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type):
        raise InputError(f"method must be an instance: write {method.__name__}().")
    if not (callable(getattr(method, "init", None)) and callable(getattr(method, "step", None))):
        raise InputError(
            f"method must be one of emjax.methods, or have init and step functions; got {method!r}."
        )
    return _Foreign(method, tuple(map(Static, jax.tree.leaves(getattr(method, "__dict__", {})))))

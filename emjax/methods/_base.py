"""What a method is, and how the fit's loop talks to one."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from emjax._arrays.control import cast_like, once_if
from emjax._arrays.host import Array
from emjax._convergence.draws import Average
from emjax._convergence.point import Point
from emjax._errors import InputError, ModelError
from emjax._limits import check_state
from emjax._model import Model
from emjax._objective.objective import Gain, LogPosterior
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled_for_host
from emjax._settings import Settings, Static
from emjax._solvers.polytope import Polytope

#: Proposals refused in a row, after which a safeguarded method has stalled.
MAX_REFUSALS = 40

NOISY_DIFFERENCES = "it learns from differences between steps, which Monte Carlo error swamps"


class Outcome(NamedTuple):
    """What became of the last proposal. Before the first, `tried` is false."""

    tried: Array
    accepted: Array
    gain: Gain


class Proposal(NamedTuple):
    x: Array
    state: Any
    second_order: Any = False  # whether the method wants second derivatives there


class Needs(NamedTuple):
    """What a method asks of the loop."""

    ascends: bool = False  # a fall in the likelihood is a fault, and ends the fit
    safeguarded: bool = False  # a proposal that falls is refused, and the method proposes again
    curvature: bool | None = False  # at no point, at every point, or (None) where a proposal asks
    totals: bool = False  # of the model's own `statistics`
    escapes: bool = False  # it leaves a saddle by itself
    statistics: bool = False  # their totals, even if the model has no `m_step`
    derives: bool = False  # it can take the M-step of `_objective/derived.py`
    many_passes: bool = (
        False  # it makes so many without the information that a leaner kind repays its compilation
    )
    reads_q: bool = True  # on the plain route its steps use more of the data than the point holds


class Method(Settings):
    """An update rule. Subclass it, or pass any object with the same two functions.

    Both are traced. The state is a pytree of arrays that keeps its structure and shapes.
    """

    #: Whether `next_proposal` is written against `xp`, so that a plain call runs it in NumPy and need not trace it.
    runs_on_host: ClassVar[bool] = False

    def init(self, objective: LogPosterior, x: Array) -> Any:
        """The state before the first step. By default there is none."""
        return ()

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        """The next point and state."""
        raise NotImplementedError(f"{type(self).__name__} must define step(objective, x, state).")

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> "Method":
        """The method, checked against a call and ready for it. Outside a transform, values can be read."""
        return self

    def for_fixed_iterations(self) -> "Method":
        """The method for a fit with `tol=0`, which need not end at a maximum."""
        return self

    def linear_constraints(self) -> Polytope | None:
        """The linear constraints that the method keeps to, and that its maximum is judged by."""
        return None

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs()

    def running_average(self, state: Any) -> Average | None:
        """For a method that averages over iterations, where the loop would otherwise take more draws."""
        return None

    def display_name(self) -> str:
        return type(self).__name__

    def next_proposal(self, objective: LogPosterior, point: Point, state: Any, outcome: Outcome) -> Proposal:
        return Proposal(*self.step(objective.knowing(point), point.x, state))


def first_state(objective: LogPosterior, method: Method, x: Array) -> Any:
    """In a loop that holds both forms of a route, a method whose steps differ between them keeps a state for each."""
    if _has_two_states(objective, method):
        return tuple(first_state(own, method, x) for own in objective.both_ways())
    state = method.init(objective, x)
    check_state(state, len(x), method.display_name())
    return state


def propose(objective: LogPosterior, method: Method, point: Point, state: Any, outcome: Outcome) -> Proposal:
    """The method's next candidate. Unless it is written for the host, it is one compiled program."""
    if not _has_two_states(objective, method):
        run = method.next_proposal if method.runs_on_host else functools.partial(_traced_proposal, method)
        return run(objective, point, state, outcome)

    def on(way: int) -> Proposal:
        own = objective.both_ways()[way]
        found = propose(own, method, own.seen(point), state[way], outcome)
        return found._replace(state=(state[0], found.state) if way else (found.state, state[1]))

    quick = once_if(~cast(Array, objective.fallen_back), lambda: on(0), Proposal(point.x, state))
    return once_if(objective.fallen_back, lambda: on(1), quick)


def _has_two_states(objective: LogPosterior, method: Method) -> bool:
    return objective.fallen_back is not None and method.loop_needs(objective).reads_q


@compiled_for_host
def _traced_proposal(
    method: Method, objective: LogPosterior, point: Point, state: Any, outcome: Outcome
) -> Proposal:
    new, old = method.next_proposal(objective, point, state, outcome), (point.x, state)
    found, expected = jax.tree.map(jnp.shape, new[:2]), jax.tree.map(jnp.shape, old)
    if len({jax.tree.structure(new[:2]), jax.tree.structure(old)}) > 1 or found != expected:
        raise ModelError(
            f"{method.display_name()}.step must return (x, state) with the shapes that it was given, "
            f"{expected}; got {found}."
        )
    return cast_like(new, Proposal(*old))


def no_outcome() -> Outcome:
    return Outcome(jnp.array(False), jnp.array(True), Gain(jnp.zeros(()), jnp.zeros(())))


def refuse_draws(objective: LogPosterior, method: Method, reason: str) -> None:
    if objective.problem.sampled:
        name = objective.model.posterior.display_name()
        raise ModelError(
            f"{method.display_name()} is not defined for {name}: {reason}. Use Auto(), MCEM() or EMGradient()."
        )


def check_optimizer(owner: str, optimizer: Any) -> None:
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise InputError(f"{owner} needs an optax optimiser, such as optax.adam(0.05); got {optimizer!r}.")


def bare(point: Point) -> Point:
    """The point without second derivatives, as an inner loop carries it."""
    return point._replace(second_order=jnp.array(False), local=None)


def renewed(objective: LogPosterior, condition: Array, x: Array, point: Point) -> Point:
    """An E-step at x if the condition holds, else `point`. The condition must not differ between starts."""
    return lax.cond(condition, lambda: cast_like(objective.at(x), point), lambda: point)


@dataclass(frozen=True, eq=False)
class _Foreign(Method):
    """A user's method that is no subclass. `settings` notices if its attributes have changed."""

    method: Any
    settings: Any = ()

    def init(self, objective: LogPosterior, x: Array) -> Any:
        return self.method.init(objective, x)

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        return self.method.step(objective, x, state)

    def display_name(self) -> str:
        return type(self.method).__name__


@dataclass(frozen=True, eq=False)
class _Overridden(_Foreign):
    """A subclass with a `step` of its own, of a method that the loop would otherwise drive through `next_proposal`."""

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        return _Overridden(self.method.prepared_for(model, problem, x))

    def loop_needs(self, objective: LogPosterior) -> Needs:
        # What the parent promises of its own steps says nothing of these. The parent's `step` has its own safeguard.
        needs = self.method.loop_needs(objective)
        return Needs(curvature=needs.curvature is True, totals=needs.totals, statistics=needs.statistics)

    def running_average(self, state: Any) -> Average | None:
        return self.method.running_average(state)

    def display_name(self) -> str:
        return self.method.display_name()


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        owner: Any = next(cls for cls in type(method).__mro__ if "next_proposal" in vars(cls))
        return method if owner is Method or type(method).step is owner.step else _Overridden(method)
    if isinstance(method, type):
        raise InputError(f"method must be an instance: write {method.__name__}().")
    if not (callable(getattr(method, "init", None)) and callable(getattr(method, "step", None))):
        raise InputError(
            f"method must be one of emjax.methods, or have init and step functions; got {method!r}."
        )
    return _Foreign(method, tuple(map(Static, jax.tree.leaves(getattr(method, "__dict__", {})))))

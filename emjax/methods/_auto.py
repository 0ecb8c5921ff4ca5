"""The default method: EM first, then the steps that converge soonest for their cost.

A pass that also gives the observed information costs about as much as one plain pass for every few
parameters. So the method takes first-order steps until they have cost that much, and damped Newton
steps from then on. With too many parameters for a matrix, it keeps to accelerated EM.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from emjax._arrays.control import once_if, select
from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._limits import FEW_PARAMETERS
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax.methods import _accelerated_em as accelerated
from emjax.methods import _chord as chord
from emjax.methods import _derived_em as derived
from emjax.methods import _trust_region as trust
from emjax.methods._base import Method, Needs, Outcome, Proposal
from emjax.methods._em import EM
from emjax.methods._em_gradient import EMGradient

#: The EM steps that come first, if there are few parameters.
_FIRST_STEPS = 3
#: On long sequences they go on until they have cost as much as this many of Newton's.
_LONG_STEPS = 4
#: Derived steps seldom crawl, so they go on until they have cost as much as this many of Newton's.
_NEWTON_STEPS = 8
#: The second of these is a plain M-step, and the others are ever shorter. If all are refused, the form does not hold.
_DERIVED_REFUSALS = 4
#: In standard errors. Farther from a saddle than this, the score itself leads past it.
_AT_SADDLE = 0.1


class _State(NamedTuple):
    memory: Any  # of the first-order steps, if there are any
    region: trust.Region


@dataclass(frozen=True, eq=False)
class Auto(Method):
    """The fastest safe route for the model. It never lowers the likelihood, and it leaves a saddle."""

    runs_on_host = True

    def init(self, objective: LogPosterior, x: Array) -> Any:
        if objective.route.derived:
            return _State(derived.begin(objective, x), trust.Region.unset(len(x)))
        if objective.problem.costly_information:
            return _State(chord.Chord.unset(len(x)), trust.Region.unset(len(x)))
        memory = (
            None
            if objective.route.information
            else accelerated.begin(objective, x, _first_steps(objective.problem) > _FIRST_STEPS)
        )
        return _State(memory, trust.Region.unset(len(x)))

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        """Outside a fit there is no history to learn from, so this is the route's first step."""
        method = EM() if objective.model.m_step is not None or objective.problem.features else EMGradient()
        return method.step(objective, x, method.init(objective, x))[0], state

    def loop_needs(self, objective: LogPosterior) -> Needs:
        problem = objective.problem
        always, closed = _newton_alone(problem, problem.fast), objective.model.m_step is not None
        return Needs(
            safeguarded=True,
            curvature=always or None,
            totals=not always,
            escapes=True,
            derives=True,
            reads_q=objective.route.derived or not (closed or _newton_alone(problem, fast=False)),
        )

    def next_proposal(
        self, objective: LogPosterior, point: Point, state: _State, outcome: Outcome
    ) -> Proposal:
        memory, local = state.memory, point.local
        if memory is None:
            x, region = trust.propose(objective, point, state.region, outcome)
            return Proposal(x, _State(None, region), True)

        if isinstance(memory, chord.Chord):
            x, memory, region, second_order = chord.propose(objective, point, memory, state.region, outcome)
            return Proposal(x, _State(memory, region), second_order)
        assert local is not None
        near_saddle = point.second_order & local.proximity.saddle & (local.proximity.distance < _AT_SADDLE)
        if local.escape is None:
            newton = point.second_order
            if objective.route.derived:
                # Newton's steps in logarithms cannot bring an entry back from zero, and these can.
                assert local.spectrum is not None
                newton = (
                    newton
                    & (near_saddle | _slow(objective, memory))
                    & ~local.spectrum.boundary.retreating.any()
                )
                newton = newton | (point.second_order & (memory.memory.refusals > _DERIVED_REFUSALS))
            x, region = once_if(
                newton,
                lambda: trust.propose(objective, point, state.region, outcome),
                (point.x, state.region),
            )
        else:
            newton, caution = near_saddle, xp.where(outcome.accepted, 1, state.region.caution / 4)
            x, region = point.x + caution * local.escape, state.region._replace(caution=caution)
        region = select(newton, region, trust.Region.unset(len(x)))
        steps: Any = derived if objective.route.derived else accelerated
        x, memory = once_if(~newton, lambda: steps.propose(objective, point, memory, outcome), (x, memory))
        return Proposal(
            x, _State(memory, region), (newton | _slow(objective, memory)) & objective.problem.dense
        )


def _slow(objective: LogPosterior, memory: Any) -> Array:
    """Whether the first-order steps have had their turn."""
    size = objective.coordinates.size
    if objective.route.derived:
        return (memory.memory.steps >= _NEWTON_STEPS * size) | (memory.memory.refusals > _DERIVED_REFUSALS)
    return (memory.steps >= _first_steps(objective.problem)) | (memory.refusals > 2)


def _first_steps(problem: Problem) -> int:
    """How many come before Newton's. The information of a long sequence takes a pass for each parameter."""
    size = problem.coordinates.size
    if size > FEW_PARAMETERS:
        return size
    return _LONG_STEPS * size if problem.sequential and not problem.small else _FIRST_STEPS


def _newton_alone(problem: Problem, fast: bool) -> bool:
    """With few parameters, EM's steps come first only where they are nearly free. They choose a mode well."""
    few, free = problem.coordinates.size <= FEW_PARAMETERS, fast or problem.model.m_step is not None
    return problem.sampled or (few and not (free or problem.costly_information))

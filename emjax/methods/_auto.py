"""The default method: EM first, then the steps that converge soonest for their cost.

A pass that also gives the observed information costs about as much as one plain pass for every few
parameters. So the method takes first-order steps until they have cost that much, and damped Newton
steps from then on. With too many parameters for a matrix, it keeps to accelerated EM.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from emjax._jax.control import once_if, select
from emjax._jax.host import xp
from emjax._objective.objective import LogPosterior
from emjax._objective.point import Point
from emjax.methods import _accelerated_em as accelerated
from emjax.methods import _trust_region as trust
from emjax.methods._base import Method, Needs, Outcome, Proposal
from emjax.methods._em import EM
from emjax.methods._em_gradient import EMGradient

#: Up to this many parameters, Newton steps are cheap enough to follow the first EM steps at once.
_FEW = 24
_FIRST_STEPS = 3


class _State(NamedTuple):
    memory: accelerated.Memory | None
    region: trust.Region


@dataclass(frozen=True, eq=False)
class Auto(Method):
    """The fastest safe route for the model. It never lowers the likelihood, and it leaves a saddle."""

    _on_host = True

    def init(self, objective: LogPosterior, x: Array) -> Any:
        memory = None if _newton_alone(objective) else accelerated.begin(objective, x, len(x) > _FEW)
        return _State(memory, trust.Region.unset(len(x)))

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        """Outside a fit there is no history to learn from, so this is the route's first step."""
        method = EM() if objective.model.m_step is not None or objective.problem.features else EMGradient()
        return method.step(objective, x, method.init(objective, x))[0], state

    def _needs(self, objective: LogPosterior) -> Needs:
        always = _newton_alone(objective)
        return Needs(safeguarded=True, curvature=always or None, totals=not always, escapes=True)

    def _propose(self, objective: LogPosterior, point: Point, state: _State, outcome: Outcome) -> Proposal:
        memory, local = state.memory, point.local
        if memory is None:
            x, region = trust.propose(objective, point, state.region, outcome)
            return Proposal(x, _State(None, region), True)

        assert local is not None
        if local.escape is None:
            second_order = point.second_order
            x, region = once_if(
                second_order,
                lambda: trust.propose(objective, point, state.region, outcome),
                (point.x, state.region),
            )
        else:
            second_order = point.second_order & local.proximity.saddle & (local.proximity.distance < 0.1)
            caution = xp.where(outcome.accepted, 1, state.region.caution / 4)
            x, region = point.x + caution * local.escape, state.region._replace(caution=caution)
        region = select(second_order, region, trust.Region.unset(len(x)))
        x, memory = once_if(
            ~second_order,
            lambda: accelerated.propose(objective, point, memory, outcome),
            (x, memory),
        )

        price = _FIRST_STEPS if len(x) <= _FEW else len(x)
        wanted = second_order | (memory.steps >= price) | (memory.refusals > 2)
        return Proposal(x, _State(memory, region), wanted & objective.problem.dense)


def _newton_alone(objective: LogPosterior) -> bool:
    few = objective.coordinates.size <= _FEW
    return objective.problem.sampled or (few and not accelerated.has_cheap_m_step(objective))

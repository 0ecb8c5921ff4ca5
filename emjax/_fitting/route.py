"""The one place where a fit's route is chosen. It follows from the model, the method and the shapes of the data."""

import dataclasses

from emjax._arrays.platform import for_accelerator
from emjax._data.spread import Spread
from emjax._fitting.loop import Plan
from emjax._limits import FEW_PARAMETERS
from emjax._objective.objective import LogPosterior
from emjax._passes.by_classes import ByClasses
from emjax._passes.by_moments import ByMoments
from emjax._passes.problem import Problem
from emjax._passes.route import Passes, Route
from emjax._runtime.cost import OPTIMISED
from emjax._runtime.tiers import pinned
from emjax.methods._base import Method
from emjax.methods._derived_em import can_derive

#: The host hands an accelerator one start's pass at a time. With more starts than this, it is quicker to compile the
#: whole loop, which runs them all at once.
_MOST_IN_TURN = 256


def routed(problem: Problem, method: Method, *, information: bool = True, hosted: bool = False) -> Problem:
    """The problem with its route. Without `information`, none is taken unless the method itself needs it."""
    objective = LogPosterior(problem)
    needs = method.loop_needs(objective)
    derived = needs.derives and can_derive(objective)
    if problem.fast:
        passes = Passes.STATISTICS
    elif derived and problem.lookups is not None:
        passes = Passes.LOOKUPS
    elif (derived or needs.many_passes) and ByClasses.suits(problem):
        passes = Passes.CLASSES
    elif ByMoments.suits(problem):
        passes = Passes.MOMENTS
    else:
        passes = Passes.BELIEFS
    always, never = needs.curvature or problem.sampled, needs.curvature is False and not information
    # The host has time to spare between passes. A compiled loop has none, unless Newton's steps will soon begin anyway.
    soon = needs.curvature is not False and problem.coordinates.size <= FEW_PARAMETERS
    route = Route(
        passes=passes,
        derived=derived,
        totals=needs.statistics or (needs.totals and problem.model.m_step is not None),
        information=True if always else False if never else None,
        small=problem.small and not (derived or never) and (hosted or soon),
        hosted=hosted,
    )
    return dataclasses.replace(problem, route=route)


def routed_for(problem: Problem, plan: Plan, starts: int | None) -> Problem:
    """For a fit from so many starts; or, with None, under a transform. Several devices would wait for the host."""
    alone = plan.place is None and not isinstance(problem.units.data, Spread)
    may_host = starts is not None and (starts <= _MOST_IN_TURN or not for_accelerator())
    hosted = may_host and alone and pinned() != OPTIMISED
    return routed(problem, plan.method, information=plan.inferring or not plan.fixed, hosted=hosted)

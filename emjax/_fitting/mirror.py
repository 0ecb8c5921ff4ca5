"""A way round a ridge that leads to infinity, for a fit with one start and a real z.

Hold one loading of a factor at 1, and start the others with the wrong sign. They grow for ever while the factor's
variance shrinks, and no step crosses to the maximum, which lies where they are negative. So a slow fit in which some
estimates keep growing tries its start with those signs reversed. If that run is not soon higher, the first is repeated.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.control import cast_like, only_where
from emjax._arrays.host import xp
from emjax._convergence.status import Status
from emjax._fitting import loop
from emjax._fitting.loop import Plan, Run
from emjax._passes.problem import Problem
from emjax.constraints._coordinates import Coordinates
from emjax.methods._auto import Auto

#: The first look comes after twice this many evaluations, and each later one after twice as many again. A trial takes
#: at most as many as the run has had.
_FIRST_MARK = 32
#: An estimate is running away if it is this many times the largest start in its leaf, and has grown by this factor
#: since the last look.
_GROWN, _GROWING = 10, 1.2
#: And if the log-likelihood meanwhile rose by less than this share of its whole rise.
_LEVEL = 0.01
#: A trial must be higher by more than a difference that people ignore.
_BETTER = 1.0


class Watch(NamedTuple):
    due: Array  # the evaluation of the next look
    x: Array  # at the last look; but in a trial, the start of the run that was set aside
    value: Array  # at the last look
    first: Array  # the value at the start
    in_trial: Array


def watched(problem: Problem, plan: Plan, run: Run) -> Run:
    """Only the default method is free to choose its steps, and only a known likelihood can judge between two runs."""
    known = problem.model.has_likelihood and not problem.sampled
    if problem.classes or plan.fixed or not (known and isinstance(plan.method, Auto)):
        return run
    unknown = xp.full((), np.nan, run.start.dtype)
    return run._replace(
        watch=Watch(run.iterations * 0 + _FIRST_MARK, run.start, unknown, unknown, xp.array(False))
    )


def reviewed(problem: Problem, plan: Plan, run: Run) -> Run:
    """After an evaluation: the run as it is, or begun again."""
    if run.watch is None:
        return run
    point, watch = run.point, run.watch._replace(first=xp.fmin(run.watch.first, run.point.value))
    run, due = run._replace(watch=watch), run.evaluations >= watch.due

    def looked() -> Run:
        sound = (run.ending != Status.DEGENERATE) & (run.ending != Status.NON_FINITE)
        failed = watch.in_trial & ~(sound & (point.value > watch.value + _BETTER))
        mirrored = _mirrored(problem.coordinates, run.start, watch.x, point.x)
        level = point.value - watch.value < _LEVEL * (point.value - watch.first)
        trying = ~watch.in_trial & level & xp.any(mirrored != run.start)
        marks = xp.where(trying, run.start, point.x), xp.where(failed, watch.value, point.value)
        following = Watch(xp.where(trying, 1, 2) * watch.due, *marks, watch.first, trying)

        def begun() -> Run:
            start, key = xp.where(failed, watch.x, mirrored), np.zeros(2, np.uint32)
            new = loop.begin(problem, plan.for_programs(), start, run.drawn, key, run.fallen_back)
            return new._replace(point=point, passes=run.passes, watch=watch)

        return only_where(failed | trying, begun, run)._replace(watch=cast_like(following, watch))

    return only_where(xp.where(run.done, watch.in_trial, due), looked, run)


def _mirrored(coordinates: Coordinates, start: Array, before: Array, x: Array) -> Array:
    """The start, with the other sign wherever the estimate is running away."""
    signed, ends = ~coordinates.logarithmic(), np.cumsum(coordinates.sizes)[:-1]
    by_leaf = xp.split(xp.abs(start) * signed, ends)
    usual = xp.concatenate([0 * own + xp.max(own, initial=0) for own in by_leaf])
    away = signed & (start != 0) & (xp.abs(x) > xp.maximum(_GROWN * usual, _GROWING * xp.abs(before)))
    return xp.where(away, -xp.sign(x) * xp.abs(start), start)

"""A batch of starts, advanced together: as one compiled loop, or on the host."""

import numpy as np

from emjax._arrays.control import select, take, vmap
from emjax._arrays.host import Array, host, xp
from emjax._arrays.platform import for_accelerator, working_bytes
from emjax._arrays.precision import float_type
from emjax._convergence.status import RUNNING, Status
from emjax._fitting import loop, mirror
from emjax._fitting.loop import Plan, Run
from emjax._fitting.records import DROPPED, Iterates, Starts
from emjax._passes.problem import Problem, most_lanes
from emjax._runtime.pool import put, sweep

State = tuple[Run, Iterates | None]
#: The numbers that the starts of one batch may hold on a CPU.
_BATCH_NUMBERS = 2**26
#: A start may be dropped once it has taken this many iterations, and this many times those of any that converged.
#: Until then it may only be crossing a plateau.
_PATIENCE, _PATIENCE_RATIO = 200, 3
#: It must lie this much log-likelihood below the best mode, which is more than a difference that people ignore.
_FAR_BELOW = 1.0
#: And it must not close that gap at its present pace in this many times the iterations that it has had.
_HORIZON = 10


def batches(problem: Problem, plan: Plan, count: int) -> np.ndarray:
    """Rows of starts that fit memory, the last padded with repeats so that every batch has one shape."""
    size = problem.coordinates.size
    numbers = 2**17 + size * (32 * min(size, 640) + plan.history)
    budget = working_bytes() // 8 if for_accelerator() else _BATCH_NUMBERS
    rows = -(-count // min(most_lanes(), max(1, budget // numbers)))
    return np.minimum(np.arange(rows * -(-count // rows)), count - 1).reshape(rows, -1)


def begin(problem: Problem, plan: Plan, starts: Starts) -> State:
    bare = plan.for_programs()

    def one(start: Starts) -> Run:
        run = loop.begin(problem, bare, start.x, start.drawn, start.key, start.fallen_back)
        run = run._replace(**(start.earlier or {}))  # type: ignore[arg-type]
        return mirror.watched(problem, plan, run) if plan.one_start else run

    lanes, size = starts.x.shape
    blank = Iterates(
        *(xp.full((lanes, plan.history, *shape), np.nan, float_type()) for shape in [(size,), ()])
    )
    return vmap(one, starts), blank if plan.history else None


def advance(problem: Problem, plan: Plan, state: State) -> State:
    """One evaluation for every start that goes on. On the host, the state is changed in place."""
    runs, history = state
    count = len(runs.done)

    def one(run: Run) -> Run:
        return mirror.reviewed(problem, plan, loop.advance(problem, plan, run))

    def visit(jobs: Array, runs: Run) -> Run:
        return put(runs, jobs, vmap(one, take(runs, jobs)))

    if count == 1:
        runs = vmap(one, runs)
    elif host() is not None:
        runs = visit(np.flatnonzero(~runs.done), runs)
    elif count > problem.lanes:
        runs = sweep(~runs.done, problem.lanes, visit, runs)
    else:
        runs = vmap(lambda run: select(run.done, run, one(run)), runs)
    if history is not None:
        # This is outside the `vmap`, so that the history is written in place, not selected lane by lane.
        found = Iterates(runs.point.x, runs.point.log_likelihood)
        history = put(history, (xp.arange(count), runs.iterations), found)
    droppable = count > 1 and problem.model.has_likelihood and not problem.sampled and not plan.fixed
    return _without_stragglers(runs, plan) if droppable else runs, history


def _without_stragglers(runs: Run, plan: Plan) -> Run:
    """End each start that crawls along far below a mode that another has reached."""
    point, converged = runs.point, runs.done & (runs.ending == Status.CONVERGED)
    patience = xp.maximum(_PATIENCE, _PATIENCE_RATIO * xp.max(runs.iterations * converged))
    gap = xp.max(xp.where(converged, point.value, -np.inf)) - point.value
    pace = xp.abs(xp.sum(point.score * (runs.proposal.x - point.x), axis=1))
    ahead = xp.minimum(_HORIZON * runs.iterations, plan.max_iter - runs.iterations)
    slow = (runs.ending == RUNNING) & (runs.iterations >= patience) & (runs.refusals == 0)
    dropped = slow & (gap > _FAR_BELOW) & (pace * ahead < gap)
    return runs._replace(
        ending=xp.where(dropped, DROPPED, runs.ending).astype(runs.ending.dtype), done=runs.done | dropped
    )

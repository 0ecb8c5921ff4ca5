"""Run many starts at once, vmapped, in batches that fit memory."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._evaluators.problem import Problem
from emjax._fitting import loop
from emjax._fitting.checkpoint import Checkpoint
from emjax._fitting.devices import elapsed, over_devices
from emjax._fitting.loop import Plan, Run
from emjax._fitting.status import Status
from emjax._jax.compiled import compiled
from emjax._jax.control import select, take
from emjax._jax.pool import pooled_while, put, sweep
from emjax._objective.point import Point

_MOST_LANES = 128
_BATCH_NUMBERS = 2**26
_BLOCK_SECONDS = 0.3
_FIRST_BLOCK = 10**6  # units × parameters × trips
_GENERATOR = "threefry2x32"  # whose keys are two numbers, whatever JAX's default is

#: Called between blocks with the runs of one batch.
Progress = Callable[[Run], None]


class Starts(NamedTuple):
    """Stacked on the first axis."""

    x: Array
    drawn: Array
    key: Array  # raw key data, so that NumPy can index it
    earlier: dict[str, Array] | None = None  # the fields of `Run` that go on from an earlier run


class Trace(NamedTuple):
    x: Array
    log_likelihood: Array


State = tuple[Run, Trace | None]


class Ended(NamedTuple):
    """How each start ended, stacked on the first axis."""

    point: Point
    status: Array
    iterations: Array
    passes: Array
    suspects: Array
    blocks: Array | None
    fast: Array  # whether the fast path gave this result
    history: Trace | None
    drawn: Array

    def doubtful(self) -> Any:
        """The starts that the fast path could not finish. Its rounding may be why."""
        failed = (self.status == Status.STALLED) | (self.status >= Status.DEGENERATE)
        return self.fast & failed

    def resumed(self, starts: Starts, plan: Plan, wanted: Any) -> Starts:
        """Starts that go on from where these runs ended. If every iterate matters, they begin afresh."""
        if plan.fixed or plan.history:
            return starts
        where = (np if isinstance(starts.x, np.ndarray) else jnp).where
        go_on = wanted & (self.iterations > 0) & (starts.x == starts.x).all(1)
        earlier = {"start": starts.x, "iterations": self.iterations * go_on, "passes": self.passes * go_on}
        return starts._replace(x=where(go_on[:, None], self.point.x, starts.x), earlier=earlier)


def run_traced(problem: Problem, plan: Plan, starts: Starts) -> Ended:
    """Inside a transform: one program, to the end."""
    count = len(starts.x)
    rows, problem = _batches(problem, plan, count)

    batch = functools.partial(over_devices(_finish), problem, plan)
    if len(rows) == 1:
        return batch(starts)
    return jax.tree.map(
        lambda x: x.reshape(rows.size, *x.shape[2:])[:count], lax.map(batch, take(starts, rows))
    )


def run_plain(
    problem: Problem, plan: Plan, starts: Starts, progress: Progress | None, checkpoint: Checkpoint | None
) -> Ended:
    """Outside any transform: in short blocks, between which Python can report, or be interrupted."""
    count, results = len(starts.x), []
    rows, problem = _batches(problem, plan, count)
    for batch in rows:
        begin = functools.partial(_compiled_begin, problem, plan)
        state = (
            begin(take(starts, batch))
            if checkpoint is None
            else checkpoint.resume(begin, take(starts, batch))
        )
        trips = max(
            1, _FIRST_BLOCK // (problem.units.length * problem.steps * len(batch) * problem.coordinates.size)
        )
        while not np.asarray(state[0].done).all():
            trips = 1 if problem.sampled else trips  # its draws may grow sixfold with each
            began = time.perf_counter()
            state = jax.block_until_ready(_compiled_advance(problem, plan, state, trips))
            trips = min(16 * trips, max(1, int(trips * _BLOCK_SECONDS / elapsed(began, state))), 10**6)
            if progress is not None:
                progress(state[0])
            if checkpoint is not None:
                checkpoint.keep(state)
        results.append(
            jax.device_get(_ended(problem, state[0]._replace(done=np.asarray(state[0].done)), state[1]))
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _batches(problem: Problem, plan: Plan, count: int) -> tuple[np.ndarray, Problem]:
    """Rows of starts, the last padded with repeats so that every batch compiles alike."""
    size = problem.coordinates.size
    numbers = 2**17 + size * (32 * min(size, 640) + plan.history)
    batches = -(-count // min(_MOST_LANES, max(1, _BATCH_NUMBERS // numbers)))
    lanes = -(-count // batches)
    rows = np.minimum(np.arange(batches * lanes), count - 1).reshape(batches, lanes)
    return rows, dataclasses.replace(problem, lanes=problem.lanes_for(lanes))


def _over_lanes(fn: Callable[..., Any], *args: Any) -> Any:
    """`vmap`; but one start alone runs unbatched, which is faster to compile and to run."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.vmap(fn)(*args)
    return jax.tree.map(lambda leaf: leaf[None], fn(*take(args, 0)))


def _begin(problem: Problem, plan: Plan, starts: Starts) -> State:
    def begin(start: Starts) -> Run:
        run = loop.begin(
            problem, plan, start.x, start.drawn, jax.random.wrap_key_data(start.key, impl=_GENERATOR)
        )
        return run._replace(**(start.earlier or {}))  # type: ignore[arg-type]

    lanes, size = starts.x.shape
    blank = Trace(*(jnp.full((lanes, plan.history, *shape), jnp.nan, float) for shape in [(size,), ()]))
    return _over_lanes(begin, starts), blank if plan.history else None


def _finish(problem: Problem, plan: Plan, starts: Starts) -> Ended:
    lanes = max(1, problem.lanes_for(_MOST_LANES) // problem.lanes)  # of a caller's own `vmap`
    step, state = functools.partial(_sweep, problem, plan), _begin(problem, plan, starts)
    return _ended(problem, *pooled_while(lambda state: ~state[0].done.all(), step, state, lanes))


def _advance(problem: Problem, plan: Plan, state: State, trips: Any) -> State:
    def going(carry: Any) -> Array:
        return ~carry[0][0].done.all() & (carry[1] < trips)

    return lax.while_loop(going, lambda carry: (_sweep(problem, plan, carry[0]), carry[1] + 1), (state, 0))[0]


def _sweep(problem: Problem, plan: Plan, state: State) -> State:
    """One trip for every start that goes on."""
    (runs, history), trip = state, functools.partial(loop.trip, problem, plan)
    count = len(runs.done)
    if count > problem.lanes:

        def visit(jobs: Array, runs: Run) -> Run:
            return put(runs, jobs, _over_lanes(trip, take(runs, jobs)))

        runs = sweep(~runs.done, problem.lanes, visit, runs)
    else:
        runs = _over_lanes(lambda run: trip(run) if count == 1 else select(run.done, run, trip(run)), runs)
    if history is None:
        return runs, None
    # This is outside the `vmap`, so that the history is written in place, not selected lane by lane.
    row = (jnp.arange(count), runs.iterations)
    return runs, Trace(
        history.x.at[row].set(runs.point.x), history.log_likelihood.at[row].set(runs.point.log_likelihood)
    )


def _ended(problem: Problem, runs: Run, history: Trace | None) -> Ended:
    point = runs.point._replace(statistics=None, totals=None, imprecise=None)
    blocks, fast = runs.sample and runs.sample.blocks, runs.done & problem.fast
    return Ended(
        point, runs.ending, runs.iterations, runs.passes, runs.suspects, blocks, fast, history, runs.drawn
    )


_compiled_begin, _compiled_advance = compiled(_begin), compiled(over_devices(_advance))

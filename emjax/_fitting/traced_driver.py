"""The loop as a traced program: to the end under a transform, or a block at a time in a plain call."""

import functools
from typing import Any

import jax
from jax import Array, lax

from emjax._arrays.control import take
from emjax._fitting import batch
from emjax._fitting.devices import over_devices
from emjax._fitting.loop import Plan
from emjax._fitting.records import Ended, Starts
from emjax._passes.problem import Problem, most_lanes
from emjax._runtime.compiled import MANY_RUNS, compiled
from emjax._runtime.pool import pooled_while


def run_traced(problem: Problem, plan: Plan, starts: Starts) -> Ended:
    count = len(starts.x)
    rows = batch.batches(problem, plan, count)
    finish = functools.partial(over_devices(_finish), problem.with_lanes(rows.shape[1]), plan)
    if len(rows) == 1:
        return finish(starts)
    return jax.tree.map(
        lambda x: x.reshape(rows.size, *x.shape[2:])[:count], lax.map(finish, take(starts, rows))
    )


def _check_shapes(problem: Problem, state: batch.State) -> None:
    """The shapes of the state, which a compiled loop keeps through every iteration."""
    import chex  # a plain call need not wait for it

    runs, history = state
    lanes, size = len(runs.done), problem.coordinates.size
    chex.assert_tree_shape_prefix(runs, (lanes,))
    chex.assert_shape([runs.start, runs.point.x, runs.point.score, runs.proposal.x], (lanes, size))
    chex.assert_shape([runs.point.value, runs.point.rounding, runs.ending, runs.passes], (lanes,))
    if (local := runs.point.local) is not None and local.observed is not None:
        chex.assert_shape([local.observed, local.complete], (lanes, size, size))
    if history is not None:
        chex.assert_shape(history.x, (lanes, None, size))


def _finish(problem: Problem, plan: Plan, starts: Starts) -> Ended:
    lanes = max(1, problem.lanes_for(most_lanes()) // problem.lanes)  # of a caller's own `vmap`
    step, state = functools.partial(batch.advance, problem, plan), batch.begin(problem, plan, starts)
    _check_shapes(problem, state)
    return Ended.of(problem, *pooled_while(lambda state: ~state[0].done.all(), step, state, lanes))


@functools.partial(compiled, runs=MANY_RUNS)
@over_devices
def run_block(problem: Problem, plan: Plan, state: batch.State, length: Any) -> batch.State:
    """At most `length` evaluations of each start."""
    _check_shapes(problem, state)

    def going(carry: Any) -> Array:
        return ~carry[0][0].done.all() & (carry[1] < length)

    return lax.while_loop(
        going, lambda carry: (batch.advance(problem, plan, carry[0]), carry[1] + 1), (state, 0)
    )[0]

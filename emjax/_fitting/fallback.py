"""The one fall-back: a start that fails on a shortcut of its route goes on without it.

Sufficient statistics lose digits where clusters lie very far apart, and a derived M-step may have misread the form of
Q. A plain call then runs the loop again on the plain route. Under a transform that would compile a second loop, so the
one loop is run twice, and a flag in its state picks the pass.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.control import cast_like, in_any_lane, in_own_lane, select, take, vmap, zeros_for
from emjax._arrays.host import host
from emjax._checking.audit import Audit
from emjax._fitting.loop import Plan
from emjax._fitting.records import Ended, Starts
from emjax._passes.problem import Problem
from emjax._runtime.pool import put

Driver = Callable[[Problem, Plan, Starts], Ended]


def with_fall_back(
    problem: Problem, plan: Plan, starts: Starts, run: Driver, audit: Callable[[Ended], Audit]
) -> tuple[Ended, Audit]:
    """How every start ended; and the audit of the answer, which says whether the fast path was accurate there."""
    if host() is None and problem.route.has_shortcut:
        return _in_one_loop(problem, plan, starts, run, audit)
    found = audit(ended := run(problem, plan, starts))
    if problem.route.has_shortcut:
        again, starts = _again(plan, starts, ended, found)
        if len(lanes := np.flatnonzero(again)):
            ended = put(ended, lanes, run(problem.fallen_back(), plan, take(starts, lanes)))
    return ended, found


def _again(plan: Plan, starts: Starts, ended: Ended, found: Audit) -> tuple[Array, Starts]:
    """Which starts fall back, and from where. If the fast path was wrong, they all begin afresh."""
    accurate = found.mismatch <= 1
    again = ended.doubtful() | (ended.by_shortcut & ~accurate)
    return again, ended.resumed(starts, plan, again & accurate)


def _in_one_loop(
    problem: Problem, plan: Plan, starts: Starts, run: Driver, audit: Callable[[Ended], Audit]
) -> tuple[Ended, Audit]:
    @jax.jit
    def attempt(own: Starts) -> tuple[Ended, Audit]:
        return (ended := run(problem, plan, own)), audit(ended)

    def next_round(state: Any) -> Any:
        wanted, own, before = state
        ended, found = attempt(own)
        ended = vmap(select, in_own_lane(wanted) if len(wanted) == 1 else wanted, ended, before[0])
        found = select(in_own_lane(wanted.any()), found, before[1])
        again, following = _again(plan, starts, ended, found)
        again, own = again & found.sound() & ~own.fallen_back.any(), following  # there is only one fall-back
        # The starts that are not wanted begin from NaN, and so end at once.
        x = jnp.where(again[:, None], own.x, jnp.nan)
        return cast_like((again, own._replace(x=x, fallen_back=again), (ended, found)), state)

    count = jnp.zeros(len(starts.x), int)
    earlier = (
        None if plan.fixed or plan.history else {"start": starts.x, "iterations": count, "passes": count}
    )
    first = starts._replace(earlier=earlier, fallen_back=count > 0)
    first = cast_like(first, first)
    state = count == 0, first, zeros_for(jax.eval_shape(attempt, first))
    return lax.while_loop(lambda state: in_any_lane(state[0].any()), next_round, state)[2]

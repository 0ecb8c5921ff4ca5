"""The fall-back to the generic path: from sufficient statistics, and in a plain call from a derived M-step."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax._evaluators.problem import Problem
from emjax._fitting.loop import Plan, Run
from emjax._fitting.records import Ended, Starts
from emjax._fitting.status import RUNNING, Status
from emjax._jax.control import once_if, take
from emjax._jax.host import Array, host
from emjax._jax.pool import put

#: Derived steps that take more iterations than this for each parameter have misread the form of Q.
_DERIVED_ITERATIONS = 8


def patience(problem: Problem, plan: Plan) -> float:
    """The iterations after which a plain call gives up a derived M-step. With a dense matrix, the method does."""
    derived = not (plan.fixed or problem.dense) and plan.derives(problem)
    return _DERIVED_ITERATIONS * problem.coordinates.size if derived else math.inf


def given_up(runs: Run, patience: float) -> Run:
    """With the starts that have had so many iterations marked as stalled."""
    spent = (runs.ending == RUNNING) & (runs.iterations >= patience)
    ending = np.where(spent, Status.STALLED, runs.ending).astype(runs.ending.dtype)
    return runs._replace(ending=ending, done=runs.done | spent)


def finished_generically(
    problem: Problem, plan: Plan, starts: Starts, ended: Ended, accurate: Array, run: Callable[..., Ended]
) -> Ended:
    """Starts that the fast path could not finish go on from where they ended.

    If it was not `accurate`, all begin again. `run(problem, plan, starts)` is the driver.
    """
    again, generic = ended.doubtful() | (ended.fast & ~accurate), problem.generic()
    stalled = ended.status == Status.STALLED
    if host() is not None and stalled.any() and plan.derives(problem):
        again, generic = again | stalled, dataclasses.replace(generic, derivable=False)
    starts = ended.resumed(starts, plan, again & (accurate | ~ended.fast))
    if host() is not None:
        lanes = np.flatnonzero(again)
        return put(ended, lanes, run(generic, plan, take(starts, lanes))) if len(lanes) else ended

    def lane(items: Any) -> Ended:
        start, result, needed = items
        # Under a caller's `vmap`, a lane that is not needed ends at once on a start of NaN.
        start = jax.tree.map(lambda leaf: leaf[None], start._replace(x=jnp.where(needed, start.x, jnp.nan)))
        return once_if(needed, lambda: take(run(generic, plan, start), 0), result)

    return lax.map(lane, (starts, ended, again))

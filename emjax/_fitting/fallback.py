"""The fall-back from sufficient statistics to the generic path, for a plain call and a traced one alike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax._evaluators.problem import Problem
from emjax._fitting.loop import Plan
from emjax._fitting.records import Ended, Starts
from emjax._jax.control import once_if, take
from emjax._jax.host import Array, host
from emjax._jax.pool import put


def finished_generically(
    problem: Problem, plan: Plan, starts: Starts, ended: Ended, accurate: Array, run: Callable[..., Ended]
) -> Ended:
    """Starts that the fast path could not finish go on from where they ended.

    If it was not `accurate`, all begin again. `run(problem, plan, starts)` is the driver.
    """
    again = ended.doubtful() | (ended.fast & ~accurate)
    generic, starts = problem.generic(), ended.resumed(starts, plan, again & accurate)
    if host() is not None:
        lanes = np.flatnonzero(again)
        return put(ended, lanes, run(generic, plan, take(starts, lanes))) if len(lanes) else ended

    def lane(items: Any) -> Ended:
        start, result, needed = items
        # Under a caller's `vmap`, a lane that is not needed ends at once on a start of NaN.
        start = jax.tree.map(lambda leaf: leaf[None], start._replace(x=jnp.where(needed, start.x, jnp.nan)))
        return once_if(needed, lambda: take(run(generic, plan, start), 0), result)

    return lax.map(lane, (starts, ended, again))

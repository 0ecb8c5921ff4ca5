"""Choose the best start: one that converged, else one that is finite and regular, else any."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._fitting.lanes import Ended
from emjax._fitting.status import Status
from emjax._objective.line_integral import Accuracy, integrate
from emjax._objective.objective import Objective
from emjax._objective.problem import Problem
from emjax._objective.units import Sample
from emjax._tracing.control import take

#: Differences of log-likelihood below this do not distinguish two modes.
SAME_HEIGHT = 1e-2


class Ranking(NamedTuple):
    best: Array
    heights: Array  # each start's log posterior, up to a constant
    unresolved: Array  # whether another start could be the better one


def rank(problem: Problem, ended: Ended, tol: Any, key: Array) -> Ranking:
    point, status = ended.point, ended.status
    finite = jnp.isfinite(point.x).all(1) & jnp.isfinite(
        point.value if problem.model._has_likelihood else point.rounding
    )
    tier = jnp.where(
        finite, jnp.where(status == Status.CONVERGED, 3, jnp.where(status == Status.DEGENERATE, 1, 2)), 0
    )
    rival = tier == tier.max()
    if problem.model._has_likelihood or len(status) == 1:
        heights, errors = point.value, jnp.zeros(len(status))
    else:
        heights, errors = _integrated(problem, ended, rival, key)

    # Among equals the earliest wins, so the labels follow the user's own start.
    level = jnp.where(rival & ~jnp.isnan(heights), heights, -jnp.inf)
    tie = jnp.minimum(2 * point.rounding + tol**2 + errors + errors[jnp.argmax(level)], SAME_HEIGHT)
    best = jnp.argmax(rival & ~(level < level.max() - tie))
    doubt = errors + errors[best]
    unresolved = rival & ~(doubt <= 10 * SAME_HEIGHT) & ~(heights[best] - heights > doubt)
    return Ranking(best, heights, jnp.any(unresolved & (jnp.arange(len(status)) != best)))


def _integrated(problem: Problem, ended: Ended, rival: Array, key: Array) -> tuple[Array, Array]:
    """Heights above the first rival, and their errors, by integrating the score."""
    first = jnp.argmax(rival)
    origin = take(ended.point, first)
    objective = Objective(problem, None if ended.blocks is None else Sample(key, ended.blocks[first]))

    def height(lane: Any) -> tuple[Array, Array]:
        x, score, wanted = lane
        step = x - origin.x
        noise = jnp.zeros(())
        if origin.local is not None and origin.local.noise is not None:
            noise = jnp.sqrt(jnp.abs(step @ origin.local.noise @ step))
        accuracy = Accuracy(0.0, jnp.maximum(SAME_HEIGHT / 10, noise), 4, 256)
        ends, apart = (origin.score @ step, score @ step), wanted & jnp.any(step != 0)
        value, error = integrate(lambda t: objective.score(origin.x + t * step) @ step, ends, accuracy, apart)
        return jnp.where(wanted, value, jnp.nan), jnp.where(wanted, error + 2 * noise, 0)

    return lax.map(height, (ended.point.x, ended.point.score, rival))

"""Choose the best start: one that converged, else one that is finite and regular, else any."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.control import once_if, take
from emjax._arrays.host import xp
from emjax._convergence.status import Status
from emjax._fitting.records import Ended
from emjax._objective.objective import LogPosterior
from emjax._passes.parts import Sample
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._solvers.line_integral import Accuracy, integrate

#: Differences of log-likelihood below this do not distinguish two modes.
SAME_HEIGHT = 1e-2


class Ranking(NamedTuple):
    best: Array
    heights: Array  # each start's log posterior, up to a constant
    unresolved: Array  # whether another start could be the better one
    modes: Array  # each start's, from 0 for the highest; -1 if it did not converge


def rank(problem: Problem, ended: Ended, tol: Any, key: Array, noise: Array | None = None) -> Ranking:
    """`noise` is the standard error of each log-likelihood, where those are estimates."""
    point, status = ended.point, ended.status
    finite = xp.isfinite(point.x).all(1) & xp.isfinite(
        point.value if problem.model.has_likelihood else point.rounding
    )
    tier = xp.where(
        finite, xp.where(status == Status.CONVERGED, 3, xp.where(status == Status.DEGENERATE, 1, 2)), 0
    )
    rival = tier == tier.max()
    if problem.model.has_likelihood or len(status) == 1:
        heights, errors = point.value, xp.zeros(len(status))
    elif noise is not None:
        known = xp.all(xp.isfinite(point.value) | ~rival)
        estimated = _levelled(xp.where(rival, point.value, np.nan), noise), xp.zeros(len(status))
        heights, errors = once_if(~known, lambda: _integrated(problem, ended, rival, key), estimated)
    else:
        heights, errors = _integrated(problem, ended, rival, key)

    # Among equals the earliest wins, so the labels follow the user's own start.
    level = xp.where(rival & ~xp.isnan(heights), heights, -np.inf)
    tie = xp.minimum(2 * point.rounding + tol**2 + errors + errors[xp.argmax(level)], SAME_HEIGHT)
    best = xp.argmax(rival & ~(level < level.max() - tie))
    doubt = errors + errors[best]
    unresolved = rival & ~(doubt <= 10 * SAME_HEIGHT) & ~(heights[best] - heights > doubt)
    exact = problem.model.has_likelihood and problem.model.posterior.exact and not problem.sampled
    same = 4 * point.rounding[best] + 4 * tol**2 + 1e-6 + (0 if exact else SAME_HEIGHT)
    modes = _modes(xp.where(status == Status.CONVERGED, heights, np.nan), same)
    return Ranking(best, heights, xp.any(unresolved & (xp.arange(len(status)) != best)), modes)


def _modes(heights: Array, same: Array) -> Array:
    """Relabelling leaves the height as it is, and two other modes all but never share one to this accuracy."""
    if len(heights) == 1:
        return xp.where(xp.isnan(heights), -1, 0)
    falling = -xp.sort(-heights)
    number = xp.cumsum(-xp.diff(falling, prepend=falling[:1]) > same)
    return xp.where(xp.isnan(heights), -1, number[xp.searchsorted(-falling, -heights)])


def _levelled(heights: Array, noise: Array) -> Array:
    """Each estimate raised to the highest that it cannot be told from."""
    alike = heights - heights[:, None] <= 3 * xp.hypot(noise, noise[:, None])
    return xp.where(alike.any(1), xp.max(xp.where(alike, heights, -np.inf), axis=1), np.nan)


@compiled
def _integrated(problem: Problem, ended: Ended, rival: Array, key: Array) -> tuple[Array, Array]:
    """Heights above the first rival, and their errors, by integrating the score."""
    first = jnp.argmax(rival)
    origin = take(ended.point, first)
    objective = LogPosterior(
        problem, None if ended.blocks is None else Sample(key, ended.blocks[first], origin.chains)
    )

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

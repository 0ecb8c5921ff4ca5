"""Stochastic approximation EM: s ← s + γ (S - s), then x ← m_step(s), on few draws an iteration.

Delyon, Lavielle and Moulines (1999). With no closed form, the step is γ times the Newton step on Q, whose
curvature is averaged in the same way. γ is one until the score is lost in its noise, and then k^-0.6.

The iterates forget their start only as fast as EM does. So the estimate is their mean, moved by one
Newton step on their mean score and information. `fit` checks it on as many draws as went into it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import select
from emjax._arrays.precision import same_to_rounding
from emjax._convergence.draws import Average
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._solvers.blocks import solve_positive
from emjax._solvers.newton import shortened
from emjax._symbolic.graph import Graph
from emjax._symbolic.jaxprs import without_gradient
from emjax.methods._base import Method, Needs, Outcome, Proposal, no_outcome
from emjax.methods._em_gradient import halve_until_ascent
from emjax.methods._mcem import check_sampled

_DECAY = 0.6
_QUIET = 3  # iterations with the score lost in noise, after which γ falls


class Pool(NamedTuple):
    """Means over the iterations since γ began to fall."""

    x: Array
    score: Array
    observed: Array
    complete: Array
    noise: Array


class Averages(NamedTuple):
    quiet: Array
    pooled: Array  # iterations in the pool
    totals: Any  # s
    pool: Pool
    proposed: Array
    estimate: Array
    error: Array  # of the estimate, in standard errors; infinite while there is none


@dataclass(frozen=True, eq=False)
class SAEM(Method):
    """For a `Sampler` or `MCMC`. It averages over iterations, where `MCEM` takes more draws in each."""

    def init(self, objective: LogPosterior, x: Array) -> Any:
        check_sampled(objective, "SAEM")
        count, matrix = jnp.zeros((), int), jnp.zeros((len(x), len(x)))
        pool = Pool(x, jnp.zeros_like(x), matrix, matrix, matrix)
        return Averages(count, count, objective.blank(False).totals, pool, x, x, jnp.full((), jnp.inf))

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        return self.next_proposal(objective, objective.with_hessian(x), state, no_outcome())[:2]

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(curvature=True, totals=True)

    def running_average(self, state: Averages) -> Average:
        return Average(state.estimate, state.error, state.pooled)

    def next_proposal(
        self, objective: LogPosterior, point: Point, state: Averages, outcome: Outcome
    ) -> Proposal:
        local: Any = point.local
        lost = local.proximity.distance**2 <= 4 * local.proximity.mc_distance**2
        quiet = state.quiet + lost
        # A point that this method did not propose, such as the fit's check, starts the averages again.
        count = jnp.where((quiet >= _QUIET) & same_to_rounding(point.x, state.proposed), state.pooled + 1, 1)
        gain = count**-_DECAY
        new = Pool(point.x, point.score, local.observed, local.complete, local.noise)
        pool = _towards(state.pool, new, 1 / count)

        totals = state.totals
        if totals is None:
            move = shortened(
                gain * solve_positive(pool.complete, point.score), objective.coordinates.logarithmic()
            )
            q = QFunction(objective, point)
            x = point.x + move * without_gradient(lambda: halve_until_ascent(q, point.x, move))
        elif _reads_parameters(objective):  # totals about different centres cannot be averaged
            x = point.x + gain * (QFunction(objective, point).maximize() - point.x)
        else:
            totals = _towards(totals, point.totals, gain)
            x = QFunction(objective, point._replace(totals=totals)).maximize()

        estimate, error, far = without_gradient(lambda: _pooled(objective, point, pool, count))
        # Once the pool is precise enough to show that the mode is still far, the search goes on at γ = 1.
        quiet = jnp.where(far & (error < 0.1), 0, quiet)
        error = jnp.where(far | (quiet < _QUIET), jnp.inf, error)
        return Proposal(x, Averages(quiet, count, totals, pool, lax.stop_gradient(x), estimate, error))


def _reads_parameters(objective: LogPosterior) -> bool:
    statistics, (params, z, _, obs) = objective.model.statistics, objective.problem.shapes
    assert statistics is not None
    return Graph(
        lambda params, own: ravel_pytree(statistics(params, *own))[0], params, (z, obs)
    ).output.on_params


def _towards(old: Any, new: Any, share: Array) -> Any:
    return select(share == 1, new, jax.tree.map(lambda a, b: a + share * (b - a), old, new))


def _pooled(objective: LogPosterior, point: Point, pool: Pool, count: Array) -> tuple[Array, Array, Array]:
    """The mode of the pool's quadratic, its Monte Carlo error, and whether it is too far off to trust."""
    mean = point._replace(x=pool.x, score=pool.score)
    local: Any = objective.with_information(mean, pool.observed, pool.complete, pool.noise / count).local
    spectrum, proximity = local.spectrum, local.proximity
    step = spectrum.root() @ (pool.score @ spectrum.root()) + spectrum.boundary.move
    return pool.x + step, proximity.mc_error, proximity.saddle | ~(proximity.distance <= 0.5)

"""Measurements that test a model's own functions against each other, at one point."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from emjax._arrays.control import take
from emjax._arrays.host import Array
from emjax._objective.objective import LogPosterior
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._runtime.compiled import compiled
from emjax.posteriors._points import weighted_sum
from emjax.posteriors._sequences.markov import Markov
from emjax.posteriors._sequences.sequential import Steps, by_step


def _objective(problem: Problem, key: Array) -> LogPosterior:
    return LogPosterior(problem, problem.sample(key, fitting=True))


def without_prior(problem: Problem) -> Problem:
    return dataclasses.replace(problem, model=dataclasses.replace(problem.model, log_prior=None))


def on_typical_units(problem: Problem, count: int) -> Problem:
    """The problem on `count` units drawn by weight, which may repeat."""
    units = Units.of(problem.units.resample(count), None)
    return dataclasses.replace(problem, units=units, n_obs=problem.n_obs * count / problem.units.total())


@compiled
def derivatives_of_q(problem: Problem, x: Array, key: Array) -> tuple[Array, Array, Array, Array]:
    """The score, -d20Q, d11Q as it comes, and the score's Monte Carlo variance."""
    objective = _objective(problem, key)
    sums, (complete, missing, noise) = objective.pointwise.curvature(x, False, problem.identity)
    return sums.score, complete, missing, jnp.zeros_like(x) if noise is None else jnp.diagonal(noise)


@compiled
def score_of(problem: Problem, x: Array, key: Array) -> Array:
    return _objective(problem, key).score(x)


@compiled
def unit_moments(problem: Problem, x: Array, key: Array) -> tuple[Array, Array, Array]:
    """The count of the units' scores, their sum, and that of their outer products."""
    return _objective(problem, key).pointwise.score_moments(x)


@compiled
def slopes_of_marginal(problem: Problem, x: Array, steps: Array) -> tuple[Array, Array]:
    """The slope of `log_marginal` along each coordinate, by differences of two widths."""

    def slope(move: Array) -> Array:
        def part(chunk: Chunk) -> Array:
            def each(x: Array) -> Array:
                return jax.vmap(problem.model.marginal, (None, 0))(
                    problem.coordinates.from_free(x), chunk.obs
                )

            return weighted_sum(chunk.weight, jnp.subtract(*lax.map(each, jnp.stack([x + move, x - move]))))

        return problem.units.sum(part, problem.generic_chunk()) / (2 * move.sum())

    narrow, wide = lax.map(slope, jnp.concatenate([jnp.diag(steps), jnp.diag(2 * steps)])).reshape(2, -1)
    return narrow, wide


@compiled
def both_m_steps(problem: Problem, x: Array, key: Array) -> tuple[Array, Array, Array]:
    """The result of `m_step`, that of Newton's method, and Q at x and at those two."""
    closed = _objective(problem, key).e_step(x).maximize()
    derived = dataclasses.replace(problem, model=dataclasses.replace(problem.model, m_step=None))
    q = _objective(derived, key).e_step(x)
    best = q.maximize()
    return closed, best, lax.map(q.value, jnp.stack([x, closed, best]))


@compiled
def chain_totals(problem: Problem, x: Array) -> tuple[Array, Array]:
    """For a Markov chain: the log of the initial probabilities' sum, and of a row's, each at its worst."""
    posterior, params = cast(Markov, problem.model.posterior), problem.coordinates.from_free(x)

    def worst(name: str, row: Any) -> Array:
        return jnp.max(jnp.abs(jax.nn.logsumexp(posterior.term(name, params, row), axis=-1)))

    def one(obs: Any) -> tuple[Array, Array]:
        steps = Steps.of(obs)
        moves = by_step(lambda row: worst("transition", row), steps.moving)
        return worst("initial", take(steps.moving, 0)), jnp.where(steps.active, moves, 0).at[0].set(0).max()

    first, later = lax.map(one, problem.units.resample(min(problem.units.length, 16)))
    return jnp.nanmax(first), jnp.nanmax(later)

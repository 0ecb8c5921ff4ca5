"""Passes over the units when the draws come from Markov chains.

A chunk's chains are warmed up at the parameters, and then moved once for each block of draws. No draw is
kept: the same key and the same chains give the same draws again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._passes.parts import Chunk, Part, Sample
from emjax._passes.problem import Problem
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors import MCMC
from emjax.posteriors._sampled.hamiltonian import centred, flattened
from emjax.posteriors._sampled.mcmc import Ensemble

T = TypeVar("T")

#: A `memory` above this means that the chains have hardly mixed.
UNMIXED = 0.5


class Chains(NamedTuple):
    """Every unit's chains after a pass, and how well they mixed in it.

    `memory` is the variance of the chains' means over that of their draws: the autocorrelation time as a
    share of `length`. It is averaged over units, for the worst entry of z, and is one if they did not move.
    """

    ensembles: Ensemble
    memory: Array
    length: Array
    by_unit: Array  # each unit's own memory

    @classmethod
    def blank(cls, problem: Problem) -> "Chains":
        params, _, _, obs = problem.shapes
        one, count = jax.eval_shape(_posterior(problem).fresh, params, obs), problem.units.length
        ensembles = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)
        return cls(ensembles, jnp.zeros(()), jnp.zeros((), int), jnp.zeros(count))


class Walk(NamedTuple):
    """A chunk's part of a pass."""

    mean: Any  # over the blocks
    ensembles: Ensemble
    memory: Array  # (units, entries of z); NaN where the chains are all alike


def walk(problem: Problem, sample: Sample, params: Any, chunk: Chunk, fn: Callable[[Chunk], Any]) -> Walk:
    """The mean of `fn` over the blocks of one chunk's draws. Its chains go on from `chunk.chains`."""
    posterior, joint, blocks = _posterior(problem), problem.model.joint, sample.blocks

    def keys(stage: Any) -> Array:
        key = jax.random.fold_in(sample.key, stage)
        return jax.vmap(jax.random.fold_in, (None, 0))(key, chunk.row)

    def warm(obs: Any, key: Array, chains: Ensemble | None) -> Ensemble:
        return posterior.warmed(joint, params, obs, key, chains, blocks)

    def move(obs: Any, key: Array, chains: Ensemble) -> Ensemble:
        return posterior.moved(joint, params, obs, key, chains)

    @jax.jit
    def term(z: Any) -> Any:
        spread = jax.vmap(lambda z: centred(flattened(z)))(z)
        return fn(chunk._replace(draws=z)), spread, jnp.mean(spread**2, axis=1)

    def block(index: Array, carry: Any) -> Any:
        chains = without_gradient(jax.vmap(move), chunk.obs, keys(index + 1), carry[0])
        return chains, jax.tree.map(jnp.add, carry[1], jax.checkpoint(term, prevent_cse=False)(chains.z))

    chains = without_gradient(jax.vmap(warm), chunk.obs, keys(0), chunk.chains)
    zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(term, chains.z))
    chains, (total, drift, variance) = lax.fori_loop(0, blocks, block, (chains, zero))
    memory = jnp.mean(drift**2, axis=1) / (blocks * variance)
    return Walk(jax.tree.map(lambda leaf: leaf / blocks, total), chains, memory)


def sum_over_chains(
    problem: Problem,
    sample: Sample,
    params: Any,
    fn: Callable[[Chunk], Any],
    limit: int,
    finish: Callable[[Any, Chunk], Any] = lambda mean, chunk: mean,
) -> tuple[Any, Chains]:
    """The sum over chunks of `finish` of the mean of `fn` over blocks; and where the chains end."""

    def over(rows: Part) -> Any:
        chunks, size = rows.layout(limit)

        @jax.jit
        def part(index: Array) -> Any:
            chunk = rows.chunk(index, size, None)
            mean, ensembles, memory = walk(problem, sample, params, chunk, fn)
            used = (chunk.weight != 0)[:, None]
            varies = used & ~jnp.isnan(memory)
            tally = jnp.where(varies, memory, 0).sum(0), varies.sum(0), used.sum()
            still = 0 if _posterior(problem).kernel is not None else 1
            return (finish(mean, chunk), tally), (ensembles, jnp.nan_to_num(memory, nan=still).max(1))

        def add(index: Array, carry: Any) -> Any:
            total, own = jax.checkpoint(part, prevent_cse=False)(first + index)
            start = rows.start(index, size)
            placed = jax.tree.map(
                lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), carry[1], own
            )
            return jax.tree.map(jnp.add, carry[0], total), placed

        first = jnp.zeros((), int)
        if chunks == 1:
            return part(first)
        total, own = jax.eval_shape(part, first)
        zero = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), total)
        blank = jax.tree.map(lambda leaf: jnp.zeros((rows.length, *leaf.shape[1:]), leaf.dtype), own)
        return lax.fori_loop(0, chunks, add, (zero, blank))

    units = problem.units
    units.count_pass()
    (total, tally), (ensembles, worst) = units.over_parts(over, sample.ensembles)
    worst = worst if units.weights is None else jnp.where(units.weights != 0, worst, 0)
    return total, Chains(ensembles, _memory(problem, *tally), jnp.zeros((), int) + sample.blocks, worst)


def map_over_draws(
    problem: Problem, sample: Sample | None, params: Any, fn: Callable[[Chunk], T], limit: int
) -> T:
    """`Units.map`, with the chains of an MCMC run on from block to block."""
    if sample is None or not problem.chained:
        return problem.units.map(fn, limit, sample)
    return problem.units.map(
        lambda chunk: walk(problem, sample, params, chunk, fn).mean, limit, None, sample.ensembles
    )


def _memory(problem: Problem, total: Array, varying: Array, count: Array) -> Array:
    memory = jnp.max(total / jnp.maximum(varying, 1))
    if _posterior(problem).kernel is None:
        return jnp.where(jnp.all(varying == count), memory, 1)
    # A user's kernel may rightly hold what a unit has observed, but not a whole leaf of z in every unit.
    sizes = [leaf.size for leaf in jax.tree.leaves(problem.shapes[1]) if leaf.size]
    moves = jnp.array([leaf.any() for leaf in jnp.split(varying, np.cumsum(sizes)[:-1])])
    return jnp.where(moves.all(), memory, 1)


def _posterior(problem: Problem) -> MCMC:
    return cast(MCMC, problem.model.posterior)

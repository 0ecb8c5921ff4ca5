"""Two tests of whether draws come from the posterior that `log_joint` implies.

*Tilt*: as the parameters move, the mean of the complete-data score over the draws must change by its
variance. This needs none of the terms of `log_joint` that are free of the parameters.

*Balance*: for any shift δ, a draw z is as likely to be accepted as z + δ as the reverse, under Metropolis's
rule. Only moves inside the range of other draws count, since `log_joint` need not know the support.

Each returns independent replicates of a statistic whose mean is zero if the draws are right.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import take
from emjax._arrays.host import Array
from emjax._objective.objective import LogPosterior
from emjax._passes.chains import map_over_draws
from emjax._passes.e_step import e_step
from emjax._passes.parts import Chunk, Sample
from emjax._passes.problem import Problem
from emjax._runtime.compiled import MANY_RUNS, compiled
from emjax.posteriors._degree import bends

REPLICATES = 16
_BLOCKS = 2


@functools.partial(compiled, runs=MANY_RUNS)
def tilt(problem: Problem, x: Array, move: Array, key: Array) -> Array:
    """On axes (replicates, free): the change in the score over a move, less what its variance predicts."""

    def replicate(key: Array) -> Array:
        path = LogPosterior(problem, Sample(key, _BLOCKS)).pointwise

        def at(sign: Array) -> tuple[Array, Array]:
            def part(chunk: Chunk) -> tuple[Array, Array]:
                return jax.jvp(lambda at: path._gradient(x, chunk, at), (x + sign * move,), (move,))

            return path.sweep(part, 2, x + sign * move)

        scores, changes = lax.map(at, jnp.array([-1.0, 1.0]))
        return (scores[1] - scores[0]) / 2 - changes.mean(0)

    return lax.map(replicate, jax.random.split(key, REPLICATES))


@functools.partial(compiled, runs=MANY_RUNS)
def balance(problem: Problem, x: Array, key: Array) -> tuple[Array, Array]:
    """The net flow, on axes (replicates, units, tests); and whether `log_joint` bends in z.

    If it is linear, it has left out z's own density, and the flow says nothing.
    """
    model, params = problem.model, problem.coordinates.from_free(x)

    def unit(z: Any, obs: Any) -> tuple[Array, Array]:
        like = take(z, 0)
        points = jax.vmap(lambda z: ravel_pytree(jax.tree.map(lambda leaf: leaf * 1.0, z))[0])(z)
        restore = ravel_pytree(jax.tree.map(lambda leaf: leaf * 1.0, like))[1]

        def density(point: Array) -> Array:
            z = jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), restore(point), like)
            return model.joint(params, z, obs)

        pilot, draws = jnp.split(points, [max(2, len(points) // 4)])
        low, high, centre = pilot.min(0), pilot.max(0), pilot.mean(0)

        def flow(point: Array, shift: Array) -> Array:
            def one_way(sign: float) -> Array:
                other = point + sign * shift
                inside = jnp.all((jnp.minimum(point, other) >= low) & (jnp.maximum(point, other) <= high))
                chance = jnp.nan_to_num(jnp.exp(jnp.minimum(density(other) - density(point), 0)))
                outward = jnp.sign(((point + other) / 2 - centre) * shift)
                return jnp.where(inside, chance, 0) * jnp.append(jnp.sign(shift), outward)

            return one_way(1.0) - one_way(-1.0)

        pairs = jnp.arange(len(draws))
        shifts = pilot[pairs % len(pilot)] - pilot[(pairs + 1 + pairs // len(pilot)) % len(pilot)]
        real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(z))
        curved = bends(lambda point: density(point)[None], points, 1, 1) if real else jnp.array(True)
        return jax.vmap(flow)(draws, shifts).mean(0), curved * 1.0

    def part(chunk: Chunk) -> tuple[Array, Array]:
        z = e_step(model, params, chunk).each(lambda params, z, obs: z, params)
        return jax.vmap(unit, (1, 0))(z, chunk.obs)

    def replicate(key: Array) -> tuple[Array, Array]:
        return map_over_draws(problem, Sample(key, _BLOCKS), params, part, problem.generic_chunk(4))

    flows, curved = lax.map(replicate, jax.random.split(key, REPLICATES))
    return flows, curved.any()

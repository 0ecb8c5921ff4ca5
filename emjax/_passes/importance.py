"""The log-likelihood of a model that is sampled by Markov chains, by importance sampling.

A unit's likelihood is the mean of exp(log_joint) / q over independent draws from q, a multivariate t
with the mean and covariance of its chains. So the chains affect the error, but not what is estimated.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import take
from emjax._arrays.precision import by_precision
from emjax._passes.chains import walk
from emjax._passes.parts import Chunk, Sample, series
from emjax._passes.problem import Problem
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors import MCMC
from emjax.posteriors._points import weighted_sum
from emjax.posteriors._sampled.hamiltonian import centred, flattened

_BLOCK = 64
_DRAWS = 8192
_MOST_DIMENSIONS = 128
#: With fewer effective draws than this, neither an estimate nor its error can be trusted.
_LEAST_EFFECTIVE = 30


class Estimate(NamedTuple):
    value: Array
    error: Array


def estimable(problem: Problem) -> bool:
    """Whether the log-likelihood is to come from here."""
    if not problem.chained or problem.model.has_likelihood:
        return False
    leaves = jax.tree.leaves(problem.shapes[1])
    real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
    return real and sum(leaf.size for leaf in leaves) <= _MOST_DIMENSIONS


def estimate(problem: Problem, sample: Sample, params: Any) -> Estimate:
    """The weighted total, and its Monte Carlo standard error."""

    def part(chunk: Chunk) -> tuple[Array, Array]:
        value, error = estimate_each(problem, sample, params, chunk)
        return weighted_sum(chunk.weight, value), weighted_sum(chunk.weight**2, error**2)

    total, variance = problem.units.sum(part, problem.generic_chunk(2), None, sample.ensembles)
    return Estimate(total, jnp.sqrt(variance))


def estimate_each(problem: Problem, sample: Sample, params: Any, chunk: Chunk) -> Estimate:
    """Each unit's own. NaN where the weights are too uneven, or z does not fill its dimensions."""
    model, size = problem.model, sum(leaf.size for leaf in jax.tree.leaves(problem.shapes[1]))
    blocks = -(-max(cast(MCMC, model.posterior).draws or 0, _DRAWS) // _BLOCK)

    def moments(chunk: Chunk) -> Any:
        x = jax.vmap(flattened)(chunk.draws)
        spread = jax.vmap(centred)(x)
        return x.mean(1), spread.mT @ spread / (x.shape[1] - 1)

    def unit(obs: Any, row: Array, chains: Any, mean: Array, covariance: Array) -> Estimate:
        unravel, key = ravel_pytree(take(chains, 0))[1], jax.random.fold_in(own, row)
        density = jax.vmap(lambda x: model.joint(params, unravel(x), obs))
        root, inside = jnp.linalg.cholesky(covariance), flattened(chains)
        log_volume = jnp.log(jnp.diagonal(root)).sum()
        # The answer for a normal posterior, which keeps the weights near one.
        guess = (
            without_gradient(density, inside).mean() + log_volume + size / 2 * math.log(2 * math.pi * math.e)
        )

        def block(index: Array) -> tuple[Array, Array]:
            standard, log_q = _student(jax.random.fold_in(key, index), size)
            x = mean + standard @ root.T
            possible = without_gradient(density, x) > -jnp.inf  # outside its support, a density is often NaN
            logs = density(jnp.where(possible[:, None], x, inside[0])) - guess + log_volume - log_q
            weight = jnp.exp(jnp.where(possible, logs, -jnp.inf))
            return weight.sum(), jnp.sum(weight**2)

        total, squares = series(block, blocks)
        effective, count = lax.stop_gradient(total**2 / squares), blocks * _BLOCK
        variance = jnp.maximum(1 / effective - 1 / count, 0)
        solid = jnp.all(jnp.diagonal(root) ** 2 > by_precision(1e-12, 1e-5) * jnp.diagonal(covariance))
        blank = jnp.where(solid & (effective >= _LEAST_EFFECTIVE), 0, jnp.nan)
        # The logarithm of an unbiased estimate is low by half its variance.
        return Estimate(guess + jnp.log(total / count) + variance / 2 + blank, jnp.sqrt(variance) + blank)

    other, own = jax.random.split(sample.key)
    pilot = sample._replace(key=other, blocks=min(16 + size**2 // 4, 512))
    (mean, covariance), chains, _ = without_gradient(lambda: walk(problem, pilot, params, chunk, moments))
    return jax.vmap(unit)(chunk.obs, chunk.row, chains.z, mean, covariance)


def _student(key: Array, size: int) -> tuple[Array, Array]:
    """A block of standard t draws and their log densities. In more dimensions, lighter tails waste fewer."""
    df, (first, second) = 4 + 2 * (size // 2), jax.random.split(key)
    chi_square = 2 * jax.random.exponential(first, (_BLOCK, df // 2)).sum(1, keepdims=True)
    x = jax.random.normal(second, (_BLOCK, size)) * jnp.sqrt(df / chi_square)
    constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    return x, constant - (df + size) / 2 * jnp.log1p(jnp.sum(x**2, axis=1) / df)

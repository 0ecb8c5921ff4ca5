"""The default kernel: BlackJAX's Hamiltonian Monte Carlo, tuned on one unit's chains together.

The metric is the geometric mean of the covariance of z and the inverse covariance of the gradient. For a
normal posterior that is its covariance, wherever the chains are, so no scale need be guessed. Tuning
takes place only in the warm-up, and the kernel is fixed while draws are taken.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from emjax._arrays.control import take
from emjax._arrays.precision import by_precision, epsilon

_DENSE = 16  # dimensions up to which the metric holds correlations
_WINDOW = 4  # moves on one metric


class Tuning(NamedTuple):
    covariance: Array  # the inverse mass: a matrix, or its diagonal
    step: Array
    acceptance: Array  # of the last move, over the chains
    height: Array  # each chain's log density
    slope: Array  # ... and its gradient

    @classmethod
    def unset(cls, z: Any, chains: int) -> "Tuning":
        size, zero = len(ravel_pytree(z)[0]), jnp.zeros(())
        covariance = jnp.zeros((size, size) if 1 < size <= _DENSE else size)
        return cls(covariance, zero, zero, jnp.zeros(chains), jnp.zeros((chains, size)))


def flattened(z: Any) -> Array:
    """Stacked points as a real matrix, one row each."""
    return jnp.concatenate([leaf.reshape(len(leaf), -1).astype(float) for leaf in jax.tree.leaves(z)], axis=1)


def centred(rows: Array) -> Array:
    """Less their mean; and exactly zero where they are all alike."""
    rows = rows - rows[0]
    return rows - rows.mean(0)


class Hamiltonian:
    """For one unit's log density, and chains stacked like `z`."""

    def __init__(self, density: Callable[[Any], Array], z: Any) -> None:
        first, unravel = ravel_pytree(take(z, 0))
        self.density, self.shaped = lambda flat: density(unravel(flat)), jax.vmap(unravel)
        self.size = len(first)
        self.leaps = 3 if self.size <= _DENSE else 8
        # A quarter turn of a normal posterior leaves both z and its square uncorrelated with the last.
        self.longest = math.pi / 2 / self.leaps

    def resumed(self, z: Any, tuning: Tuning, begun: Array) -> Tuning:
        """With the density taken anew. New chains get a scale that errs on the short side."""
        x = flattened(z)
        height, slope = jax.vmap(jax.value_and_grad(self.density))(x)
        size = jnp.abs(x[0])
        scale = jnp.clip(jnp.nan_to_num(1 / jnp.abs(slope[0])), 30 * epsilon() * size, jnp.maximum(size, 1))
        first = scale**2 if tuning.covariance.ndim == 1 else jnp.diag(scale**2)
        return Tuning(
            jnp.where(begun, tuning.covariance, first),
            jnp.where(begun, tuning.step, self.longest),
            tuning.acceptance,
            height,
            slope,
        )

    def move(self, key: Array, z: Any, tuning: Tuning) -> tuple[Any, Tuning]:
        from blackjax.mcmc import hmc  # a second to import, which most programs need not pay

        kernel = hmc.build_kernel()

        def one(key: Array, step: Array, state: Any) -> Any:
            state, info = kernel(key, state, self.density, step, tuning.covariance, self.leaps)
            return state, info.acceptance_rate

        # Steps vary, and now and then one is far shorter, which frees a chain from a steep tail.
        count = len(tuning.height)
        keys = jax.random.split(key, count + 1)
        chance = jax.random.uniform(keys[-1], (count,))
        steps = tuning.step * jnp.where(chance < 0.05, 100 ** (-20 * chance), 0.6 + 0.8 * chance)
        state, rates = jax.vmap(one)(
            keys[:-1], steps, hmc.HMCState(flattened(z), tuning.height, tuning.slope)
        )
        return self.shaped(state.position), tuning._replace(
            acceptance=rates.mean(), height=state.logdensity, slope=state.logdensity_grad
        )

    def adapt(self, key: Array, z: Any, tuning: Tuning) -> tuple[Any, Tuning, Array]:
        """One window of warm-up, and whether the kernel now seems tuned."""
        covariance = _metric(flattened(z), tuning)
        change = jnp.abs(jnp.log(_variances(covariance) / _variances(tuning.covariance))).max()
        renewed = change > math.log(16)

        # A chain far below the rest is caught in a minor mode, left from earlier parameters. It joins the best.
        count, order = len(tuning.height), jnp.argsort(-tuning.height)
        lost = tuning.height < tuning.height[order[count // 4]] - 10 - 4 * math.sqrt(self.size)
        source = jnp.where(lost, order[jnp.arange(count) % (count // 4)], jnp.arange(count))
        step = jnp.where(renewed, self.longest, tuning.step)
        tuning = Tuning(covariance, step, tuning.acceptance, tuning.height[source], tuning.slope[source])

        def tune(index: Array, state: Any) -> Any:
            z, tuning = self.move(jax.random.fold_in(key, index), *state)
            rate = tuning.acceptance
            factor = jnp.where(rate < 0.15, 0.25, jnp.where(rate > 0.97, 2, jnp.exp(rate - 0.75)))
            return z, tuning._replace(step=jnp.minimum(tuning.step * factor, self.longest))

        z, tuning = lax.fori_loop(0, _WINDOW, tune, (take(z, source), tuning))
        return z, tuning, ~renewed & ~lost.any() & (tuning.acceptance > 0.3)


def _variances(covariance: Array) -> Array:
    return covariance if covariance.ndim == 1 else jnp.diagonal(covariance)


def _metric(x: Array, tuning: Tuning) -> Array:
    """Σ with Σ cov(slope) Σ = cov(x); or its diagonal form, until the chains have spread."""
    x, slope = centred(x), centred(tuning.slope)
    spread, pull = x.std(0), slope.std(0)
    moved, curved = spread > 0, pull > 100 * epsilon() * jnp.abs(tuning.slope).max(0)
    pull = jnp.where(curved, pull, 0.25 / spread)
    # An entry that stays put while moves are accepted has steps finer than the dtype.
    old = _variances(tuning.covariance)
    variance = jnp.where(
        moved, spread / pull, old * jnp.where(moved.any() | (tuning.acceptance > 0.5), 1e4, 1)
    )
    variance = jnp.where(jnp.isfinite(variance) & (variance > 0), variance, old)
    if tuning.covariance.ndim == 1:
        return variance

    scale, ridge = jnp.sqrt(variance), by_precision(1e-7, 1e-4)
    dense = jnp.all(moved & curved & (spread * pull > 0.01) & jnp.isfinite(spread * pull))

    def covariance(rows: Array) -> Array:
        matrix = rows.T @ rows / len(rows)
        return jnp.where(dense, matrix + ridge * jnp.diag(jnp.diagonal(matrix)), jnp.eye(len(scale)))

    factor = jnp.linalg.cholesky(covariance(slope * scale))
    sizes, axes = jnp.linalg.eigh(factor.T @ covariance(x / scale) @ factor)
    root = scale[:, None] * solve_triangular(factor.T, axes) * sizes**0.25
    matrix = root @ root.T
    return jnp.where(
        jnp.isfinite(matrix).all(), matrix + ridge * jnp.diag(jnp.diagonal(matrix)), jnp.diag(variance)
    )

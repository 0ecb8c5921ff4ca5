"""Markov chains for a posterior whose modes lie too far apart for any kernel to cross between them.

After each move a chain is offered a draw from the mixture of the modes' normal approximations, which it takes by
Metropolis and Hastings's rule. So the chains share themselves out by the modes' true masses.
"""

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.precision import epsilon
from emjax.posteriors._rules.peaks import LogDensity, Peaks


def offered(key: Array, peaks: Peaks, x: Array) -> Array:
    """A draw from the mixture for each row of x."""
    first, second = jax.random.split(key)
    mode = jax.random.categorical(first, peaks.log_mass, shape=(len(x),))
    return peaks.mode[mode] + jnp.einsum("ci,cij->cj", jax.random.normal(second, x.shape), peaks.root[mode])


def jumped(key: Array, density: LogDensity, peaks: Peaks, x: Array) -> Array:
    """The chains, one a row, after one offer. Where no mode was found, they stay."""

    def log_weight(x: Array) -> Array:
        return jax.vmap(density)(x) - jax.nn.logsumexp(peaks.log_normals(x), 0)

    first, second = jax.random.split(key)
    new = offered(first, peaks, x)
    taken = jax.random.exponential(second, (len(x),)) > log_weight(x) - log_weight(new)
    return jnp.where((taken & (peaks.height[0] > -jnp.inf))[:, None], new, x)


def fills_the_space(x: Array) -> Array:
    """Whether chains range over real values in every direction.

    A user's kernel may rightly hold some entries, keep their sum, or give them only a few values. An offer would not.
    """
    distinct = jnp.all(jnp.mean(jnp.diff(jnp.sort(x, 0), axis=0) != 0, 0) > 0.5)
    sizes = jnp.linalg.svd(jnp.nan_to_num((x - x.mean(0)) / x.std(0)), compute_uv=False)
    return distinct & (x.shape[1] < len(x)) & (sizes[-1] > epsilon() ** 0.5 * sizes[0])

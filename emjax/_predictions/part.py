"""Some rows to predict, which all learn of their z from one source; and the points at which z is then taken."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import take
from emjax._arrays.precision import epsilon
from emjax._predictions.known import Clouds, Normals, Source
from emjax._predictions.outcome import Asked
from emjax._settings import Settings
from emjax.posteriors._normal.grids import hermite
from emjax.posteriors._rules.quadrature import default_nodes

#: Along a link. They give the mean of a logistic to 0.001 where its standard deviation is 4.
_NODES_ALONG_A_LINK = 41
#: In more dimensions than this, a product of nodes is too large. So many quasi-random points stand in.
_MOST_IN_A_PRODUCT, _SCATTERED = 4, 2048


@dataclass(frozen=True, eq=False)
class Part(Settings):
    asked: Asked
    source: Source
    obs: Any  # units, on a first axis
    entry: Any  # each one's, in the source's table
    z: Any  # an example, for its form
    #: How a normal z is integrated: exactly, if the quantity is `"linear"` in it; along the `"link"`; on a `"grid"`.
    rule: str = "grid"
    #: Whether the points are classes, each with its own interval.
    classes: bool = False
    _arrays = ("obs", "entry", "z")

    def points(self, params: Any, table: Normals | Clouds, obs: Any, entry: Array) -> Clouds:
        """Of one unit."""
        own = take(table, entry)
        if isinstance(own, Clouds):
            return own
        unravel, root = ravel_pytree(self.z)[1], root_of(own.covariance)
        if self.rule == "link":
            slope = root @ jax.grad(lambda z: self._link(params, unravel(z), obs))(own.mean)
            root = (slope * jax.lax.rsqrt(slope @ slope + jnp.finfo(slope.dtype).tiny ** 0.5) @ root)[None]
        standard, weight = _standard(self.rule, len(root))
        return Clouds(jax.vmap(unravel)(own.mean + standard @ root), jnp.asarray(weight))

    def _link(self, params: Any, z: Any, obs: Any) -> Array:
        return self.asked.of_outcome(lambda own, _: own.link, params, z, obs).sum()


def root_of(covariance: Array) -> Array:
    """R with RᵀR = covariance. One that is singular, as on a boundary, is nudged inside."""
    if len(covariance) == 1:
        return jnp.sqrt(covariance)
    return jnp.linalg.cholesky(covariance * (1 + epsilon() ** 0.7 * jnp.eye(len(covariance)))).T


@functools.cache
def _standard(rule: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a standard normal."""
    if rule == "linear":
        return np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, 0.5 / size)
    if size > _MOST_IN_A_PRODUCT:
        from scipy.stats import qmc  # slow to import

        half = qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(_SCATTERED // 2)
        if size < len(half):  # then the variances can be made exact
            half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        return np.vstack([half, -half]), np.full(_SCATTERED, 1 / _SCATTERED)
    points, log_weight = hermite(_NODES_ALONG_A_LINK if size == 1 else default_nodes(size), size)
    weight = np.exp(log_weight - (points**2).sum(1) / 2)
    return points, weight / weight.sum()

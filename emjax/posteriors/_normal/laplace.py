"""Laplace's approximation: the posterior is the normal at the mode m of f = log_joint, with covariance Σ = (-∇²f)⁻¹.

The log-likelihood is f(m) + ½ log det 2πΣ. Its score is the slope of

    Q = f(m) + c · ∇f(m) + ½ Σ : ∇²f(m),  with  c = Σ ∇(½ Σ : ∇²f)(m),

at fixed m, Σ and c. The shift c, which is the next term in the posterior's mean, carries the change in the mode. So
Fisher's and Oakes's identities hold exactly, for this likelihood.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import vmap
from emjax._symbolic.degree import is_quadratic
from emjax._symbolic.indices import Report, index_matters
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import Posterior
from emjax.posteriors._belief import Belief, Function, Means
from emjax.posteriors._degree import exceeds
from emjax.posteriors._normal.gaussian import covariance_root, slope_and_precision
from emjax.posteriors._normal.grids import Grid, hermite
from emjax.posteriors._normal.mode import find_mode
from emjax.posteriors._points import LogJoint, Points

APPROXIMATE = "approximate, by Laplace's method"
#: The nodes of the rule by which the approximation is checked, along each axis.
CHECK_NODES = 9
#: In that check, a node whose log density is this far below the mode's is left out, since its derivatives may overflow.
_WEIGHTLESS = 50


class Expansion(NamedTuple):
    mode: Any
    shift: Any  # None if f is quadratic
    cov: Any


class Approximation(Belief):
    """A normal at the mode."""

    def mean(self, fn: Function | None) -> Means:
        return vmap(functools.partial(self.posterior.means, fn, self.density, self.params), self.obs)


class Expanded(Posterior):
    """Its one point is an `Expansion`."""

    derives_likelihood = real_z = True
    _belief, has_forms, known_as = Approximation, False, "normal"
    identities = ("oakes",)

    def by_default(self) -> bool:
        return False

    def _expansion(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Expansion, Array]:
        """With the log-likelihood."""
        raise NotImplementedError

    def latent(self, point: Expansion) -> Any:
        return point.mode

    def means(self, fn: Any, log_joint: LogJoint, params: Any, obs: Any) -> Means:
        """`Belief.mean` for one unit."""
        raise NotImplementedError

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        z, log_likelihood = self._expansion(log_joint, params, obs)
        return Points.single(z, log_likelihood)


@dataclass(frozen=True, eq=False)
class Laplace(Expanded):
    """What `Quadrature(nodes=1)` stands for."""

    shape: tuple[int, ...]

    def display_name(self) -> str:
        return "Quadrature(nodes=1)"

    def effort(self) -> int:
        return 20 * math.prod(self.shape)

    def density(self, log_joint: LogJoint, params: Any, obs: Any) -> Callable[[Array], Array]:
        return lambda z: log_joint(params, z.reshape(self.shape), obs)

    def _normal(self, density: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """The mode, a root of the covariance, and its log determinant."""
        mode = find_mode(density, jnp.zeros(math.prod(self.shape)))
        return mode, *covariance_root(slope_and_precision(density, mode)[1])

    def _expansion(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Expansion, Array]:
        mode, root, log_volume = self._normal(density := self.density(log_joint, params, obs))
        cov = root.T @ root
        shift = cov @ jax.grad(lambda z: -jnp.sum(cov * slope_and_precision(density, z)[1]) / 2)(mode)
        value = density(mode) + log_volume + len(mode) / 2 * math.log(2 * math.pi)
        return Expansion(mode.reshape(self.shape), shift, cov), value

    def joint(self, log_joint: LogJoint, params: Any, z: Expansion, obs: Any) -> Array:
        density = self.density(log_joint, params, obs)
        slope, precision = slope_and_precision(density, z.mode.ravel())
        return density(z.mode) + z.shift @ slope - jnp.sum(z.cov * precision) / 2

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        return self._normal(self.density(log_joint, params, obs))[0].reshape(self.shape)

    def normal(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        mode, root, _ = self._normal(self.density(log_joint, params, obs))
        return mode, root.T @ root

    def means(self, fn: Any, log_joint: LogJoint, params: Any, obs: Any) -> Means:
        mode, root, _ = self._normal(self.density(log_joint, params, obs))
        if fn is None:
            return Means(mode.reshape(self.shape), jnp.array(False), jnp.sum(root**2, 0).reshape(self.shape))
        points = (mode + math.sqrt(len(mode)) * jnp.concatenate([root, -root])).reshape(-1, *self.shape)
        mean = jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(fn, (None, 0, None))(params, points, obs))
        return Means(mean, exceeds(lambda z: ravel_pytree(fn(params, z, obs))[0], points, 3))

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        mode, root, _ = self._normal(self.density(log_joint, params, obs))
        return (mode + jax.random.normal(key, (count, len(mode))) @ root).reshape(count, *self.shape)

    def faults(self, log_joint: LogJoint, params: Any, obs: Any, key: Any, report: Report | None) -> Any:
        """Where z is zero."""

        def at_zero(params: Any, obs: Any) -> Array:
            return log_joint(params, jnp.zeros(self.shape), obs)

        return index_matters(at_zero, params, obs, report), ~jnp.isfinite(at_zero(params, obs)), None

    def correction(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        mode, root, _ = self._normal(density := self.density(log_joint, params, obs))
        return lacking(
            lambda t: jax.vmap(density)(mode + t[:, None] * root), len(mode), hermite(CHECK_NODES, 1)
        ).sum()

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> str | None:
        zero = jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))
        return (
            None
            if is_quadratic(lambda held, z: log_joint(held[0], z, held[1]), (params, obs), zero)
            else APPROXIMATE
        )


def lacking(heights: Callable[[Array], Array], axes: int, grid: Grid) -> Array:
    """For each axis, log ∫ exp(heights(t) - heights(0)) dt / √2π, which is zero for standard normals.

    `heights` takes a step along each axis, and gives the log density at the end of each.
    """
    heights, steps = jax.checkpoint(heights), jnp.broadcast_to(grid[0], (len(grid[0]), axes))
    top = heights(jnp.zeros(axes))
    usable = without_gradient(lambda: jax.lax.map(heights, steps) > top - _WEIGHTLESS)
    logs = jnp.where(usable, jax.lax.map(heights, steps * usable) - top, -jnp.inf).T + grid[1]
    return jax.nn.logsumexp(logs, -1) - math.log(2 * math.pi) / 2

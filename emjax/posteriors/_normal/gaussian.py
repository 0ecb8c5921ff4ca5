"""A normal posterior, read off a `log_joint` that is quadratic in z.

With precision P = -∂²log_joint/∂z² = L Lᵀ and mode m, the 2q points m ± √q L⁻ᵀeᵢ have the right first
three moments, so they give Q exactly. They lack the fourth, so the information comes by Oakes's identity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from emjax._errors import ModelError
from emjax._limits import MAX_DENSE
from emjax.posteriors._base import ON_THE_WHOLE_LINE, Posterior, read_shape
from emjax.posteriors._points import LogJoint, Points


@dataclass(frozen=True, eq=False)
class Gaussian(Posterior):
    """For a `log_joint` quadratic in a real z of this shape. Exact; any other `log_joint` is refused.

    Args:
        shape: A tuple; or `shape(params)`, which may read the shapes of the parameters but not their values.
    """

    shape: Any = ()
    derives_likelihood = real_z = True
    fast_form, hint = "normal", ON_THE_WHOLE_LINE
    identities = ("oakes",)
    degree, known_as = 3, "normal"

    def __post_init__(self) -> None:
        self._set(shape=read_shape(self.shape))
        if not callable(self.shape) and (size := math.prod(self.shape)) > MAX_DENSE:
            raise ModelError(
                f"Gaussian's z has {size:,} entries, above the limit of {MAX_DENSE:,} for its dense precision. "
                "Use MCMC; or, for a path in time, emjax.state_space_model."
            )

    def normal_size(self) -> int:
        return math.prod(self.shape)

    def at_normal_points(self, points: Array) -> Array:
        return points.reshape(-1, *self.shape)

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        size = math.prod(self.shape)

        def density(z: Array) -> Array:
            return log_joint(params, z.reshape(self.shape), obs)

        slope, precision = slope_and_precision(density, jnp.zeros(size))
        root, log_volume = covariance_root(precision)
        mean = root.T @ (root @ slope)
        z = mean + math.sqrt(size) * jnp.concatenate([root, -root])
        log_likelihood = density(mean) + log_volume + size / 2 * math.log(2 * math.pi)
        return Points(z.reshape(-1, *self.shape), jnp.full(2 * size, 0.5 / size), log_likelihood)

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        return jnp.mean(self.points(log_joint, params, obs, None).z, axis=0)

    def _slope_and_root(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        slope, precision = slope_and_precision(
            lambda z: log_joint(params, z.reshape(self.shape), obs), jnp.zeros(self.normal_size())
        )
        return slope, covariance_root(precision)[0]

    def normal(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        slope, root = self._slope_and_root(log_joint, params, obs)
        return root.T @ (root @ slope), root.T @ root

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        slope, root = self._slope_and_root(log_joint, params, obs)
        return ((root @ slope + jax.random.normal(key, (count, len(root)))) @ root).reshape(
            count, *self.shape
        )


def slope_and_precision(density: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """The gradient, and minus the Hessian."""
    hessian, slope = jax.jacfwd(lambda z: (jax.grad(density)(z),) * 2, has_aux=True)(z)
    return slope, -hessian


def covariance_root(precision: Array) -> tuple[Array, Array]:
    """R with RᵀR = precision⁻¹, and log det R. NaN unless the precision is positive definite."""
    if len(precision) == 1:
        return jax.lax.rsqrt(precision), -0.5 * jnp.log(precision[0, 0])
    factor = jnp.linalg.cholesky(precision)
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return root, -jnp.sum(jnp.log(jnp.diagonal(factor)))

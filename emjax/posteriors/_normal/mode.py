"""The mode of a real z, by Newton's method."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import select
from emjax._arrays.precision import epsilon
from emjax.posteriors._normal.gaussian import covariance_root, slope_and_precision

_MODE_TRIALS = 200


def find_mode(density: Callable[[Array], Array], start: Array) -> Array:
    """The mode that is uphill of `start`, with its implicit derivative."""

    def solve(linear: Callable[[Array], Array], y: Array) -> Array:
        root, _ = covariance_root(-jax.jacfwd(linear)(y))
        return -root.T @ (root @ y)

    return lax.custom_root(jax.grad(density), start, lambda _, z: climb(density, z), solve)


def climb(density: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method for a mode. A step that loses is shortened; where the density is not concave,
    the step follows the slope on the scale of the curvature.
    """

    def trial(state: Any) -> Any:
        z, value, move, gain, length, count = state
        candidate = z + length * move
        new_value = density(candidate)
        slope, precision = slope_and_precision(density, candidate)
        root, _ = covariance_root(precision)
        newton = root.T @ (root @ slope)
        concave = jnp.isfinite(root).all()
        curvature = jnp.abs(jnp.diagonal(precision))
        unit = lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
        uphill = jnp.where(slope < 0, -unit, unit) * jnp.maximum(jnp.abs(slope) * unit, 1e-2)
        new_move = jnp.where(concave, newton, uphill)
        new_gain = jnp.where(concave, slope @ newton, 1.0)
        # Near the mode, differences of value drown in rounding, but a smaller slope still shows progress.
        better = (new_value >= value) | (
            (new_gain < gain) & (gain < math.sqrt(epsilon()) * (1 + jnp.abs(value)))
        )
        better = (count == 0) | (better & jnp.isfinite(new_move).all())
        accepted = (candidate, new_value, new_move, new_gain, jnp.minimum(1.0, 4 * length))
        return *select(better, accepted, (z, value, move, gain, length / 8)), count + 1

    def unfinished(state: Any) -> Array:
        z, _, move, gain, length, count = state
        moves = jnp.any(z + length * move != z) & (gain * length > epsilon())
        return (count == 0) | (moves & (count < _MODE_TRIALS))

    zero = jnp.zeros(())
    z, _, move, gain, _, _ = lax.while_loop(unfinished, trial, (start, zero, start * 0, zero, zero + 1, 0))
    return jnp.where(gain < 1e-3, z + move, z)

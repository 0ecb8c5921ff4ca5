"""The mode of a real z, by Newton's method."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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


class _Climb(NamedTuple):
    z: Array
    value: Array
    move: Array  # the next step, at its full length
    gain: Array  # about twice what that step will gain
    length: Array
    trials: Array

    @classmethod
    def at(cls, start: Array) -> "_Climb":
        zero = jnp.zeros(())
        return cls(start, zero, start * 0, zero, zero + 1, jnp.zeros((), int))

    def candidate(self) -> Array:
        return self.z + self.length * self.move

    def after(self, value: Array, slope: Array, precision: Array) -> tuple["_Climb", Array]:
        """Given the density's expansion at the candidate; and whether that is taken."""
        root, _ = covariance_root(precision)
        newton = root.T @ (root @ slope)
        concave = jnp.isfinite(root).all()
        curvature = jnp.abs(jnp.diagonal(precision))
        unit = lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
        uphill = jnp.where(slope < 0, -unit, unit) * jnp.maximum(jnp.abs(slope) * unit, 1e-2)
        move, gain = jnp.where(concave, newton, uphill), jnp.where(concave, slope @ newton, 1.0)
        # Near the mode, differences of value drown in rounding, but a smaller slope still shows progress.
        near = self.gain < math.sqrt(epsilon()) * (1 + jnp.abs(self.value))
        better = (value >= self.value) | ((gain < self.gain) & near)
        better = (self.trials == 0) | (better & jnp.isfinite(move).all())
        taken = _Climb(self.candidate(), value, move, gain, jnp.minimum(1.0, 4 * self.length), self.trials)
        state = select(better, taken, self._replace(length=self.length / 8))
        return state._replace(trials=self.trials + 1), better

    def unfinished(self) -> Array:
        moves = jnp.any(self.candidate() != self.z) & (self.gain * self.length > epsilon())
        return (self.trials == 0) | (moves & (self.trials < _MODE_TRIALS))

    def end(self) -> Array:
        return jnp.where(self.gain < 1e-3, self.z + self.move, self.z)


def climb(density: Callable[[Array], Array], start: Array) -> Array:
    """Newton's method for a mode. A step that loses is shortened; where the density is not concave,
    the step follows the slope on the scale of the curvature.
    """

    def trial(state: _Climb) -> _Climb:
        candidate = state.candidate()
        return state.after(density(candidate), *slope_and_precision(density, candidate))[0]

    return lax.while_loop(_Climb.unfinished, trial, _Climb.at(start)).end()


def expand_each(density: Callable[[Array], Array], rows: Array) -> tuple[Array, Array, Array]:
    """The values, the slopes and the precisions of a density whose i-th value reads only the i-th row."""

    def slopes(rows: Array) -> tuple[Array, Array]:
        value, pull = jax.vjp(density, rows)
        return pull(jnp.ones_like(value))[0], value

    def along(axis: Array) -> Any:
        return jax.jvp(slopes, (rows,), (jnp.broadcast_to(axis, rows.shape),), has_aux=True)

    slope, hessian, value = jax.vmap(along, out_axes=(None, 1, None))(
        jnp.eye(rows.shape[1], dtype=rows.dtype)
    )
    return value, slope, -hessian


def climb_each(density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """`climb` for each row of such a density, all at once; and the precisions there."""

    def trial(carry: Any) -> Any:
        value, slope, precision = expand_each(density, jax.vmap(_Climb.candidate)(carry[0]))
        state, taken = jax.vmap(_Climb.after)(carry[0], value, slope, precision)
        going = jax.vmap(_Climb.unfinished)(carry[0])
        return jax.vmap(select)(going, state, carry[0]), jax.vmap(select)(going & taken, precision, carry[1])

    first = jax.vmap(_Climb.at)(start), jnp.zeros((*start.shape, start.shape[1]))
    state, precision = lax.while_loop(lambda carry: jax.vmap(_Climb.unfinished)(carry[0]).any(), trial, first)
    return jax.vmap(_Climb.end)(state), precision


def find_modes(density: Callable[[Array], Array], start: Array) -> Array:
    """`find_mode` for each row."""

    def solve(linear: Callable[[Array], Array], y: Array) -> Array:
        hessian = jax.vmap(lambda axis: linear(jnp.broadcast_to(axis, y.shape)), out_axes=1)(
            jnp.eye(y.shape[1])
        )
        root = jax.vmap(covariance_root)(-hessian)[0]
        return -jnp.sum(root * jnp.sum(root * y[:, None], 2)[..., None], 1)

    slopes = jax.grad(lambda rows: density(rows).sum())
    return lax.custom_root(slopes, start, lambda _, rows: climb_each(density, rows)[0], solve)

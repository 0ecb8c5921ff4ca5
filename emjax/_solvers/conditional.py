"""Conditional maxima: over some coordinates, or with a function of them held."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import once_if, select
from emjax._arrays.precision import by_precision, epsilon
from emjax._solvers.blocks import Blocks, solve_positive
from emjax._solvers.newton import Concave, Workspace, differentiable_maximum, maximize, shortened
from emjax._symbolic.jaxprs import without_gradient

_MAX_TRIALS = 200
_MAX_CORRECTIONS = 20


def maximize_over(f: Concave, indices: Array, x: Array, differentiable: bool) -> Array:
    """The maximum over the coordinates at `indices`. An index past the end is padding."""

    def part(vectors: Any) -> Array:
        return jnp.asarray(vectors).at[..., indices].get(mode="fill", fill_value=0)

    def whole(u: Array) -> Array:
        return x.at[indices].set(u, mode="drop")

    def value_and_gradient(u: Array) -> tuple[Array, Array]:
        value, gradient = f.value_and_gradient(whole(u))
        return value, part(gradient) - padding * u

    def curvature(u: Array, directions: Array) -> Array:
        spread = jnp.zeros((len(directions), len(x))).at[:, indices].set(directions, mode="drop")
        return part(f.curvature(whole(u), spread)) + padding * directions

    padding, blocks = indices >= len(x), Blocks(len(indices))
    own = f._replace(
        value_and_gradient=value_and_gradient, curvature=curvature, logarithmic=part(f.logarithmic)
    )
    solver = differentiable_maximum if differentiable else maximize
    return whole(solver(own, blocks, part(x), Workspace.blank(blocks))[0])


def tangent_projection(jacobian: Array) -> tuple[Array, Array]:
    """The projection onto the directions that change no entry of g, and the pseudo-inverse of its Jacobian."""
    sizes = jnp.linalg.norm(jacobian, axis=1)
    # An entry that is constant, such as the sum of a simplex, has a row of rounding error.
    sizes = jnp.where(sizes > 64 * epsilon() * jnp.maximum(sizes.max(initial=0), 1), sizes, jnp.inf)
    scaled = jnp.nan_to_num(jacobian / sizes[:, None])
    inverse = jnp.linalg.pinv(scaled, rtol=by_precision(1e-10, 3e-5)) / sizes
    return jnp.eye(jacobian.shape[1]) - inverse @ jacobian, inverse


def maximize_holding(f: Concave, g: Callable[[Array], Array], start: Array, differentiable: bool) -> Array:
    """The maximum on the surface g(x) = g(start), by Newton steps along it, each corrected back onto it."""
    if not differentiable:
        return _climb(f, g, start)
    x, size = without_gradient(lambda: _climb(f, g, start)), len(start)
    along, inverse = lax.stop_gradient(tangent_projection(jax.jacfwd(g)(x)))

    def conditions(unknowns: Array) -> Array:
        x, multipliers = unknowns[:size], unknowns[size:]
        offset, pull = jax.vjp(lambda x: inverse @ (g(x) - g(start)), x)
        return jnp.concatenate(
            [f.value_and_gradient(x)[1] - pull(multipliers)[0], offset + along @ multipliers]
        )

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    gradient = lax.stop_gradient(f.value_and_gradient(x)[1])
    unknowns = jnp.concatenate([x, gradient - along @ gradient])
    return lax.custom_root(conditions, unknowns, lambda _, unknowns: unknowns, solve)[:size]


class _Climb(NamedTuple):
    x: Array
    value: Array
    slope: Array  # the gradient, along the surface
    direction: Array
    scale: Array  # of each coordinate, from the curvature
    length: Array
    trials: Array
    done: Array


def _climb(f: Concave, g: Callable[[Array], Array], start: Array) -> Array:
    level, eye = g(start), jnp.eye(len(start))
    goal = jnp.maximum(by_precision(1e-19, 1e-12), (30 * epsilon()) ** 2) * f.n_obs

    def newton(x: Array, gradient: Array) -> tuple[Array, Array, Array]:
        curvature = f.curvature(x, eye)
        sizes = jnp.abs(jnp.diagonal(curvature))
        scale = lax.rsqrt(jnp.where(sizes > jnp.finfo(x.dtype).tiny ** 0.9, sizes, 1))
        along, inverse = tangent_projection(jax.jacfwd(g)(x) * scale)
        multipliers = (gradient * scale) @ inverse
        curvature = (curvature + jax.hessian(lambda x: multipliers @ g(x))(x)) * scale * scale[:, None]
        slope = along @ (gradient * scale)
        return (
            slope / scale,
            scale * (along @ solve_positive(along @ curvature @ along + eye - along, slope)),
            scale,
        )

    def trial(s: _Climb) -> _Climb:
        first = s.trials == 0
        move = s.length * s.direction
        # Shortening it as a whole keeps it along the surface.
        move *= jnp.min(jnp.where(move == 0, 1, shortened(move, f.logarithmic) / move))
        x, landed, along = _corrected(g, level, s.x + move, s.scale)
        value, gradient = f.value_and_gradient(x)
        before, after = s.slope @ (x - s.x), along @ (gradient * s.scale) @ ((x - s.x) / s.scale)
        rounding = f.rounding + 16 * epsilon() * jnp.abs(value)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        better = first | (landed & finite & (f.gain(value - s.value, (before + after) / 2, rounding) > 0))
        x, value = select(better, (x, value), (s.x, s.value))
        slope, direction, scale = once_if(
            better, lambda: newton(x, gradient), (s.slope, s.direction, s.scale)
        )
        length, decrement = jnp.where(better, jnp.minimum(1, 4 * s.length), s.length / 4), slope @ direction
        lost_in_rounding = ~better & (decrement <= rounding) & (length < 0.01)
        done = ~(decrement > goal) | lost_in_rounding | (length < 1e-12) | (s.trials >= _MAX_TRIALS)
        return _Climb(x, value, slope, direction, scale, length, s.trials + 1, done)

    zero, still = jnp.zeros(()), jnp.zeros_like(start)
    search = _Climb(start, zero, still, still, still + 1, zero + 1, jnp.zeros((), int), jnp.array(False))
    return lax.while_loop(lambda s: ~s.done, trial, search).x


def _corrected(
    g: Callable[[Array], Array], level: Array, x: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """x moved onto the surface by Gauss-Newton; whether that worked; and the scaled projection along it there."""

    def correct(state: Any) -> Any:
        x, _, _, count = state
        jacobian, value = jax.jacfwd(g)(x), g(x)
        along, inverse = tangent_projection(jacobian * scale)
        rounding = 64 * epsilon() * (jnp.abs(level) + jnp.abs(jacobian) @ (jnp.abs(x) + scale))
        landed = jnp.all(jnp.abs(value - level) <= rounding)
        return x - jnp.where(landed, 0, scale * (inverse @ (value - level))), landed, along, count + 1

    def unfinished(state: Any) -> Array:
        return ~state[1] & (state[3] < _MAX_CORRECTIONS) & jnp.isfinite(state[0]).all()

    return lax.while_loop(unfinished, correct, (x, jnp.array(False), jnp.eye(len(x)), 0))[:3]

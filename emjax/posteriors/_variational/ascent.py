"""Coordinate ascent to its end, with the derivative of where it ends."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import select
from emjax._arrays.precision import by_precision, epsilon

#: A round of updates: where it leads from a vector, and the bound at that vector.
Sweep = Callable[[Array], tuple[Array, Array]]
#: In float64 and float32: the ascent ends when a sweep moves nothing by more than this, or after so many sweeps.
_SETTLED, _MOST_SWEEPS = (1e-10, 1e-5), 2000
#: Until sweeps move less than this they are left as they are, so that the maximum that is reached does not depend on
#: the luck of an extrapolation.
_NEAR = 0.05


class _Ascent(NamedTuple):
    candidate: Array
    image: Array  # of the best point so far
    move: Array  # from that point to its image
    value: Array
    sweeps: Array


def ascended(sweep: Sweep, start: Array) -> Array:
    """A fixed point of the sweeps, which are extrapolated by secants. One that lowers the bound is taken back."""

    def advance(state: _Ascent) -> _Ascent:
        image, value = sweep(state.candidate)
        move = image - state.candidate
        change = move - state.move
        share = jnp.nan_to_num(change @ move / (change @ change), posinf=0, neginf=0)
        near = (state.sweeps > 0) & (jnp.abs(move).max() < _NEAR) & (share < 0)
        taken = _Ascent(
            image - jnp.where(near, share, 0) * (image - state.image), image, move, value, state.sweeps
        )
        plain = (state.sweeps == 0) | jnp.all(state.candidate == state.image)
        better = plain | (value >= state.value - 16 * epsilon() * jnp.abs(value))
        return select(better, taken, state._replace(candidate=state.image))._replace(sweeps=state.sweeps + 1)

    def unfinished(state: _Ascent) -> Array:
        moving = jnp.any(jnp.abs(state.move) > by_precision(*_SETTLED) * (1 + jnp.abs(state.image)))
        return (state.sweeps == 0) | (moving & (state.sweeps < _MOST_SWEEPS))

    def solve(_: object, x: Array) -> Array:
        return lax.while_loop(
            unfinished, advance, _Ascent(x, x, x * 0, jnp.zeros(()), jnp.zeros((), int))
        ).image

    def linear_solve(linear: Callable[[Array], Array], y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(y), y)

    return lax.custom_root(lambda x: sweep(x)[0] - x, lax.stop_gradient(start), solve, linear_solve)

"""Derivatives in many directions at once, within a bound on memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import map_in_batches

T = TypeVar("T")

#: Directions differentiated at once.
TANGENTS = 128


def derivatives(
    fn: Callable[[Array], T], x: Array, directions: Array | None = None, limit: int = TANGENTS
) -> tuple[T, T]:
    """`fn(x)`, and its derivative along each direction, on a new first axis. By default, along each axis.

    At most `limit` directions are taken at once.
    """
    directions = jnp.eye(len(x)) if directions is None else directions
    if len(directions) <= limit:
        return jax.vmap(lambda v: jax.jvp(fn, (x,), (v,)), out_axes=(None, 0))(directions)
    return fn(x), map_in_batches(lambda v: jax.jvp(fn, (x,), (v,))[1], directions, limit)


@jax.custom_jvp
def change_in(value: Array) -> Array:
    """Zero, with the derivatives of `value`. Subtracting a copy might not give zero: XLA may round the two apart."""
    # It reads the value, so that `vmap` batches it wherever it batches its derivative.
    return jnp.asarray(value > 0, jnp.result_type(value)) * 0


change_in.defjvp(lambda primals, tangents: (change_in(*primals), tangents[0]))

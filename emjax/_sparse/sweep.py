"""The one loop of an elimination: block after block, add to some places of an array what is read from others.

A number is read only once it is final. So the derivative is the same loop, on the final numbers, and needs no tape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import take

#: `step(array, held, along, places)` gives two lists: of what to add, and of the places to add it to.
Step = Callable[..., tuple[list[Array], list[Array]]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sweep(step: Step, reverse: bool, start: Array, held: Any, along: Any, places: Array) -> Array:
    """Every step sees `held` whole, and its own block of `along` and of `places`."""
    return _loop(
        lambda array, own: _add_each(array, *step(array, held, *own)), start, (along, places), reverse
    )


@sweep.defjvp
def _(step: Step, reverse: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    final, (_, held, along, places) = sweep(step, reverse, *primals), primals

    # Reading the final numbers again takes less time than to store what each step has read.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def moved(change: Array, own: Any) -> Array:
        inputs, changes = (final, held, own[0]), (change, tangents[1], own[1])
        return _add_each(
            change, *jax.jvp(lambda *inputs: step(*inputs, own[2]), inputs, changes, has_aux=True)[1:]
        )

    return final, _loop(moved, tangents[0], (along, tangents[2], places), reverse)


def _add_each(array: Array, values: list[Array], places: list[Array]) -> Array:
    for where, own in zip(places, values, strict=True):
        array = add(array, where, own)
    return array


def _loop(body: Callable[[Array, Any], Array], start: Array, blocks: Any, reverse: bool) -> Array:
    if (count := len(blocks[-1])) < 2:
        return body(start, take(blocks, 0)) if count else start
    return lax.scan(lambda array, own: (body(array, own), None), start, blocks, reverse=reverse)[0]


def at(array: Array, places: Array) -> Array:
    """Indexing without its checks."""
    if not places.size:
        return jnp.zeros(places.shape + array.shape[1:], array.dtype)
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)

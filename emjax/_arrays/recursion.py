"""A recursion over time: step by step on a CPU, and parallel in time on an accelerator.

The steps are cut into blocks. Each block's steps are composed into one map, all blocks at once; a shorter recursion
over those maps gives the state at the start of each block; and from there the ordinary steps run, again in all blocks
at once. So a million steps take a few hundred in sequence, for some times the arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax._arrays.control import select, take
from emjax._arrays.platform import for_accelerator

#: Shorter sequences usually come in numbers that fill a device, and composing their steps would only add work.
LONG = 1024
#: The steps in a block. Fewer would need more levels, and each level is compiled.
_BLOCK = 64
#: The numbers that composing may hold, over all the blocks. Larger maps get longer blocks.
_MOST_NUMBERS = 2**25
#: More steps in a trip gain little, and each is compiled.
_UNROLLED = 8


class Maps(NamedTuple):
    """A step's effect on the state, in a form that is closed under composition."""

    of: Callable[[Any], Any]  # from a step's inputs
    then: Callable[[Any, Any], Any]  # (the earlier map, the later one)
    apply: Callable[[Any, Any], Any]  # (state, map)
    numbers: int  # that `then` holds


def unrolled() -> int:
    """The steps in one trip of a loop whose steps are short. Each trip costs an accelerator several launches."""
    return _UNROLLED if for_accelerator() else 1


def is_parallel(steps: int) -> bool:
    return steps >= LONG and for_accelerator()


def recursion(
    step: Callable[[Any, Any], tuple[Any, Any, Any]],
    start: Any,
    inputs: Any,
    maps: Maps,
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`step(state, inputs)` gives the next state, an output and a term. Returns the outputs and the total term."""
    if not is_parallel(_length(inputs)):
        return _in_sequence(step, start, inputs, reverse)
    if not reverse:
        return _in_blocks(step, start, inputs, maps)
    outputs, total = _in_blocks(step, start, _reversed(inputs), maps)
    return _reversed(outputs), total


def _in_sequence(step: Any, start: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    step = jax.jit(step)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start, take(inputs, 0))[2])

    def add(carry: Any, own: Any) -> Any:
        state, output, term = step(carry[0], own)
        return (state, jax.tree.map(jnp.add, carry[1], term)), output

    (_, total), outputs = lax.scan(add, (start, zero), inputs, reverse=reverse)
    return outputs, total


def _in_blocks(step: Any, start: Any, inputs: Any, maps: Maps) -> tuple[Any, Any]:
    length = _length(inputs)
    size = max(_BLOCK, length * maps.numbers // _MOST_NUMBERS)
    if length <= 4 * size:
        return _in_sequence(step, start, inputs)
    count = -(-length // size)

    def cut(leaf: Any) -> Any:
        padding = [(0, count * size - length)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode="edge").reshape(count, size, *leaf.shape[1:])

    def composed(block: Any) -> Any:
        then = jax.checkpoint(lambda so_far, own: (maps.then(so_far, maps.of(own)), None), prevent_cse=False)
        return lax.scan(then, maps.of(take(block, 0)), take(block, slice(1, None)))[0]

    def unless_padding(state: Any, own: Any) -> Any:
        after, output, term = step(state, own[0])
        return select(own[1], after, state), output, select(own[1], term, jax.tree.map(jnp.zeros_like, term))

    blocks, real = jax.tree.map(cut, inputs), (jnp.arange(count * size) < length).reshape(count, size)
    # Nothing follows the last block, so the padding in its map does no harm.
    across = lambda state, own: (maps.apply(state, own), state, ())  # noqa: E731
    starts = _in_blocks(across, start, jax.vmap(composed)(blocks), maps._replace(of=lambda own: own))[0]
    outputs, totals = jax.vmap(lambda first, own: _in_sequence(unless_padding, first, own))(
        starts, (blocks, real)
    )
    return (
        jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:length], outputs),
        jax.tree.map(lambda leaf: leaf.sum(0), totals),
    )


def _length(inputs: Any) -> int:
    return len(jax.tree.leaves(inputs)[0])


def _reversed(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[::-1], tree)

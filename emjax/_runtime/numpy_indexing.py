"""XLA's slices, gathers and scatters in NumPy, with XLA's treatment of an index that is out of range."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from emjax._symbolic.jaxprs import JaxprEqn, shape_of


def window(operand: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A start is moved back until the whole window fits."""
    first = [
        min(max(int(start), 0), n - size) for start, n, size in zip(starts, operand.shape, sizes, strict=True)
    ]
    return tuple(slice(start, start + size) for start, size in zip(first, sizes, strict=True))


def update_slice(operand: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(operand)
    result[window(operand, starts, update.shape)] = update
    return result


def pad(eqn: JaxprEqn) -> Callable[..., Any]:
    """Padding may be negative, and may lie between the entries."""
    config, before, after = eqn.params["padding_config"], shape_of(eqn.invars[0]), shape_of(eqn.outvars[0])
    places = [low + (between + 1) * np.arange(n) for (low, _, between), n in zip(config, before, strict=True)]
    kept = [np.flatnonzero((place >= 0) & (place < n)) for place, n in zip(places, after, strict=True)]
    source, target = np.ix_(*kept), np.ix_(*map(np.take, places, kept))

    def run(operand: np.ndarray, value: Any) -> np.ndarray:
        result = np.full(after, value, operand.dtype)
        result[target] = operand[source]
        return result

    return run


def gather(eqn: JaxprEqn) -> Callable[..., Any]:
    numbers, shape = eqn.params["dimension_numbers"], shape_of(eqn.outvars[0])
    locate = _locator(eqn, shape, eqn.params["slice_sizes"], *numbers)
    fills = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def run(operand: np.ndarray, indices: np.ndarray) -> np.ndarray:
        position, inside = locate(indices)
        found = np.take(operand, position)
        return np.where(inside, found, np.array(eqn.params["fill_value"], operand.dtype)) if fills else found

    return run


def scatter(combine: Any, eqn: JaxprEqn) -> Callable[..., Any]:
    """`combine` is a ufunc, or None to overwrite."""
    numbers, shape = eqn.params["dimension_numbers"], shape_of(eqn.invars[2])
    spans, single = (
        iter(numbers.update_window_dims),
        (*numbers.inserted_window_dims, *numbers.operand_batching_dims),
    )
    sizes = [1 if axis in single else shape[next(spans)] for axis in range(len(shape_of(eqn.invars[0])))]
    locate, clips = _locator(eqn, shape, sizes, *numbers), eqn.params["mode"] == lax.GatherScatterMode.CLIP

    def run(operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (position, inside), result = locate(indices), operand.flatten()
        if not (clips or inside.all()):
            inside = np.broadcast_to(inside, shape)
            position, updates = position[inside], updates[inside]
        if combine is None:
            result[position] = updates
        else:
            combine.at(result, position.ravel(), updates.ravel())
        return result.reshape(operand.shape)

    return run


def _locator(
    eqn: JaxprEqn,
    shape: tuple[int, ...],
    sizes: Sequence[int],
    window_axes: Sequence[int],
    collapsed: Sequence[int],
    indexed: Sequence[int],
    batched: Sequence[int],
    batched_in_indices: Sequence[int],
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From indices to each entry's position in the flattened operand, and whether its window is in range."""
    operand = shape_of(eqn.invars[0])
    strides = np.array([math.prod(operand[axis + 1 :]) for axis in range(len(operand))], int)
    other_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    spanned = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batched)]
    pairs = zip(
        [*spanned, *batched], [*window_axes, *(other_axes[i] for i in batched_in_indices)], strict=True
    )
    grid = np.indices(shape, sparse=True)
    offset = sum((strides[own] * grid[axis] for own, axis in pairs), np.zeros((), int))
    last, steps = np.subtract(operand, sizes, dtype=int)[list(indexed)], strides[list(indexed)]
    spread = [1 if axis in window_axes else n for axis, n in enumerate(shape)]

    def locate(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole = np.minimum(indices, np.iinfo(int).max) if indices.dtype == np.uint64 else indices
        nearest = np.minimum(np.maximum(whole.astype(int), 0), last)
        return (nearest @ steps).reshape(spread) + offset, (nearest == indices).all(-1).reshape(spread)

    return locate

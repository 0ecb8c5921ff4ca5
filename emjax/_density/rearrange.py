"""Primitives that only move entries about, applied to NumPy arrays of positions."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax._density.polynomial import NotPolynomial
from emjax._symbolic.graph import Node, Values
from emjax._symbolic.primitives import beyond_range


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda x, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(
        new_sizes
    ),
}
_OTHERS = frozenset({"rev", "split", "unstack", "tile", "gather", "dynamic_slice"})


def rearranges(node: Node) -> bool:
    """Whether a node is its first input's entries, moved in a way that neither data nor parameters decide."""
    fixed = not any(index.on_data or index.on_params for index in node.inputs[1:])
    return fixed and (node.name in _IN_NUMPY or node.name in _OTHERS)


def has_fill(step: Any) -> bool:
    """Whether a look-up out of range gives a value that its author chose."""
    return step.name == "gather" and beyond_range(step.params) == "fill"


def rearranged(node: Node, positions: np.ndarray) -> np.ndarray:
    """Where each entry of the node comes from."""
    assert node.step is not None
    if node.name in _IN_NUMPY:
        return _IN_NUMPY[node.name](positions, **node.step.params)
    with jax.ensure_compile_time_eval():
        indices = [Values()(index) for index in node.inputs[1:]]
        moved, shifted = (
            node.step.apply(positions.astype(np.float32) + shift, *indices)[node.position] for shift in (0, 1)
        )
    # An entry that does not follow the shift is a gather's fill, and comes from nowhere.
    if isinstance(moved, jax.core.Tracer) or not np.all(np.asarray(shifted) == np.asarray(moved) + 1):
        raise NotPolynomial
    if np.abs(moved).max(initial=0) > positions.max(initial=0):  # a fill so large that the shift is lost
        raise NotPolynomial
    return np.asarray(moved).astype(int)

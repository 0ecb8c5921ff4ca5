"""The rule for a look-up, which is what joins rows to groups.

Row i of `effect[group]` is entry `group[i]` of `effect`. So the table is read at the positions that the data gives,
and they are carried on to the latent itself, where they say which group each row belongs to.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax._errors import InputError
from emjax._numpyro.rules import Place, Rule, shape_at
from emjax._symbolic.graph import Node
from emjax._symbolic.primitives import beyond_range


def look_up(node: Node, place: Place, value_of: Callable[[Node], np.ndarray], follow: bool) -> Rule | None:
    """With `follow`, indices that the data gives are carried into the table. Otherwise each row gets all of it."""
    assert node.step is not None
    params, (table, indices) = node.step.params, node.inputs
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    # An axis of the result comes from the table or from the indices. A batching axis is in both.
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = dict(zip(numbers.offset_dims, (a for a in range(len(sizes)) if a not in dropped), strict=True))
    others = [axis for axis in range(len(node.shape)) if axis not in kept]
    of_table = {kept[axis]: at for axis, at in place.items() if axis in kept}
    of_indices = {i: place[axis] for i, axis in enumerate(others) if axis in place}
    if any(sizes[axis] != table.shape[axis] for axis in of_table):
        return None
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    of_table |= {own: of_indices[other] for own, other in pairs if other in of_indices}

    followed = np.zeros(len(numbers.start_index_map), bool)
    if follow and of_indices and not numbers.operand_batching_dims:
        for i, axis in enumerate(numbers.start_index_map):
            at = _positions(indices, i, of_indices, value_of) if sizes[axis] == 1 else None
            if at is not None and (at := _in_range(at, table.shape[axis], params)) is not None:
                of_table[axis], followed[i] = at, True
    sizes, shape = shape_at(sizes, of_table), shape_at(indices.shape, of_indices)
    result = shape_at(node.shape, place)
    options = {"mode": params["mode"], "fill_value": params["fill_value"]}

    def apply(part: Any, starts: Any = None) -> Any:
        if followed.all() and part.shape == sizes and part.size == math.prod(result):
            return part.reshape(result)  # the row's part of the table is what it looks up
        if followed.any():
            starts = np.zeros(shape, int) if starts is None else jnp.where(followed, 0, starts)
        return lax.gather(part, starts, numbers, sizes, **options)

    return Rule([of_table, None if followed.all() else of_indices], apply)


def _positions(
    indices: Node, i: int, place: Place, value_of: Callable[[Node], np.ndarray]
) -> np.ndarray | None:
    """Index number i of each row, if the data gives it and a row has only one."""
    if indices.name == "concatenate" and all(part.shape[-1] == 1 for part in indices.inputs):
        indices, i = (indices.inputs[i], 0) if indices.shape[-1] > 1 else (indices, i)
    if indices.on_params or indices.on_data:
        return None
    found = by_row(value_of(indices)[..., i], place)
    found = found.reshape(len(found), -1)
    return found[:, 0] if np.all(found == found[:, :1]) else None


def _in_range(at: np.ndarray, size: int, params: dict[str, Any]) -> np.ndarray | None:
    if not (outside := (at < 0) | (at >= size)).any() or beyond_range(params) == "clip":
        return at.clip(0, size - 1)
    if beyond_range(params) == "fill":
        return None
    raise InputError(
        f"Row {outside.argmax()} has the index {at[outside.argmax()]}, into an array of length {size}. JAX would "
        "silently take another entry. Number the groups from 0, and give their plate as many entries as there are."
    )


def by_row(value: np.ndarray, place: Place) -> np.ndarray:
    """The part that each row reads, on axes (rows, *the axes that are read whole)."""
    first = np.moveaxis(value, tuple(place), range(len(place)))
    return first[tuple(place.values())]

"""For each operation: which entries of its inputs give some entries of its result, and how.

A row reads a value at one position on some of its axes, and whole on the others. A *place* maps each of the former to
the positions of all the rows. A rule sees the part that one row reads with those axes kept, at length one. So most
operations apply to it as they stand, and only those that hold a shape are written anew.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from emjax._symbolic.graph import Node, Step
from emjax._symbolic.jaxprs import inner_jaxprs
from emjax._symbolic.primitives import is_entrywise

Place = dict[int, np.ndarray]

#: Entrywise operations beyond those that the fast path knows.
_ENTRYWISE = frozenset(
    {"sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh"}
    | {
        "exp2",
        "cbrt",
        "floor",
        "ceil",
        "round",
        "rem",
        "nextafter",
        "xor",
        "add_any",
        "copy",
        "stop_gradient",
    }
    | {"digamma", "polygamma", "zeta", "erf_inv", "igamma", "igammac", "regularized_incomplete_beta"}
    | {"bessel_i0e", "bessel_i1e", "one_minus_square"}
)
_REDUCTIONS = frozenset(
    {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"}
)
#: These work along one axis, and treat the others alike.
_ALONG_AN_AXIS = frozenset({"concatenate", "split", "sort", "cumsum", "cumprod", "cummax", "cumlogsumexp"})
_ON_MATRICES = frozenset({"cholesky", "triangular_solve"})


class Rule(NamedTuple):
    """Where each input is read, or None if it is not; and the function of the parts that are read."""

    places: Sequence[Place | None]
    apply: Callable[..., Any]
    entrywise: bool = False  # if so, it also applies with the axes of length one left out


def operation(node: Node) -> str:
    """Its name, without the mark for parameters that the fast path does not cover."""
    return node.name.rpartition(" ")[2]


def shape_at(shape: Sequence[int], place: Place) -> tuple[int, ...]:
    """Of the part that one row reads."""
    return tuple(1 if axis in place else size for axis, size in enumerate(shape))


def rule_for(node: Node, place: Place) -> Rule | None:
    """None if the operation mixes the rows, or is not known."""
    step = node.step
    assert step is not None
    name, params, inputs = operation(node), step.params, step.inputs

    def as_it_stands(*places: Place) -> Rule:
        return Rule(places, lambda *parts: step.apply(*parts)[node.position])

    def moved(sources: Sequence[int | None]) -> Place:
        """`sources` gives the input's axis for each of the result's, or None."""
        return {
            source: place[axis] for axis, source in enumerate(sources) if axis in place and source is not None
        }

    def without(axes: Sequence[int]) -> list[int]:
        return [axis for axis in range(len(inputs[0].shape)) if axis not in axes]

    if name in ("xlogy", "xlog1py") and is_entrywise(name, params):  # the fast path knows these by name
        return Rule([_aligned(part, node, place) for part in inputs], getattr(jax.scipy.special, name), True)
    if name in _ENTRYWISE or (
        not inner_jaxprs(params) and name != "broadcast_in_dim" and is_entrywise(name, params)
    ):
        return as_it_stands(*(_aligned(part, node, place) for part in inputs))._replace(entrywise=True)
    if not place:
        return as_it_stands(*[{}] * len(inputs))
    if name == "broadcast_in_dim":
        axes, shape = params["broadcast_dimensions"], shape_at(node.shape, place)
        own = {i: place[axis] for i, axis in enumerate(axes) if axis in place}
        return Rule([own], lambda part: lax.broadcast_in_dim(part, shape, axes))
    if name in _REDUCTIONS:
        return as_it_stands(moved(without(params["axes"])))
    if name in _ALONG_AN_AXIS and params.get("dimension", params.get("axis")) not in place:
        return as_it_stands(*[place] * len(inputs))
    if name in _ON_MATRICES and max(place) < len(node.shape) - 2:
        return as_it_stands(*[place] * len(inputs))
    match name:
        case "squeeze":
            return as_it_stands(moved(without(params["dimensions"])))
        case "unstack":
            return as_it_stands(moved(without([params["axis"]])))
        case "stack" if params["axis"] not in place:
            return as_it_stands(
                *[{axis - (axis > params["axis"]): at for axis, at in place.items()}] * len(inputs)
            )
        case "transpose":
            return as_it_stands(moved(params["permutation"]))
        case "rev":
            flipped = params["dimensions"]
            return as_it_stands(
                {a: node.shape[a] - 1 - at if a in flipped else at for a, at in place.items()}
            )
        case "tile":
            repeats = [1 if axis in place else count for axis, count in enumerate(params["reps"])]
            own = {axis: at % inputs[0].shape[axis] for axis, at in place.items()}
            return Rule([own], lambda part: jax.numpy.tile(part, repeats))
        case "pad" if not any(any(params["padding_config"][axis]) for axis in place):
            return as_it_stands(place, {})
        case "triangular_solve" if _solves_each_row(node, place):
            return as_it_stands({axis: at for axis, at in place.items() if axis < len(node.shape) - 2}, place)
        case "dot_general":
            return as_it_stands(*map(moved, _product_axes(step)))
        case "reshape" if params["dimensions"] is None:
            return _reshape(node, place)
        case "slice":
            return _slice(step, place)
        case "dynamic_slice" if all(inputs[0].shape[axis] == node.shape[axis] for axis in place):
            sizes = shape_at(node.shape, place)
            return Rule([place, *[{}] * len(sizes)], lambda part, *at: lax.dynamic_slice(part, at, sizes))
        case "scatter" | "scatter-add" | "scatter-mul":
            places = _scatter(step, place)
            return None if places is None else as_it_stands(*places)
    return None


def _aligned(part: Node, result: Node, place: Place) -> Place:
    """For an input that is broadcast by its last axes."""
    lacking = len(result.shape) - len(part.shape)
    return {axis - lacking: at for axis, at in place.items() if axis >= lacking}


def _solves_each_row(node: Node, place: Place) -> bool:
    """Whether the rows are separate right-hand sides."""
    assert node.step is not None
    return len(node.shape) - (2 if node.step.params["left_side"] else 1) not in place


def _product_axes(step: Step) -> list[list[int | None]]:
    """The result has the batch axes, then the left's own, then the right's."""
    summed, batch = step.params["dimension_numbers"]
    left, right = (
        [axis for axis in range(len(part.shape)) if axis not in (*summed[side], *batch[side])]
        for side, part in enumerate(step.inputs)
    )
    return [[*batch[0], *left, *[None] * len(right)], [*batch[1], *[None] * len(left), *right]]


def _reshape(node: Node, place: Place) -> Rule | None:
    """The axes fall into runs that hold the same entries before and after. A row reads one entry of a run, or all."""
    before, after, own = node.inputs[0].shape, node.shape, Place()
    if not node.size:
        return None
    old, new = ([axis for axis, size in enumerate(shape) if size > 1] for shape in (before, after))
    while new:
        source, target = [old.pop(0)], [new.pop(0)]
        while gap := math.prod(before[a] for a in source) - math.prod(after[a] for a in target):
            (source if gap < 0 else target).append((old if gap < 0 else new).pop(0))
        if all(axis in place for axis in target):
            flat = np.ravel_multi_index([place[axis] for axis in target], [after[axis] for axis in target])
            own.update(zip(source, np.unravel_index(flat, [before[axis] for axis in source]), strict=True))
        elif any(axis in place for axis in target):
            return None
    shape = shape_at(after, place)
    return Rule([own], lambda part: part.reshape(shape))


def _slice(step: Step, place: Place) -> Rule:
    starts, limits = list(step.params["start_indices"]), list(step.params["limit_indices"])
    strides = step.params["strides"] or [1] * len(starts)
    own = {axis: starts[axis] + strides[axis] * at for axis, at in place.items()}
    for axis in place:
        starts[axis], limits[axis] = 0, 1
    return Rule([own], lambda part: lax.slice(part, starts, limits, strides))


def _scatter(step: Step, place: Place) -> list[Place] | None:
    """For an update such as `x.at[:, 0].set(v)`, which covers all the rows."""
    numbers, (table, _, updates) = step.params["dimension_numbers"], step.inputs
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window = dict(
        zip((a for a in range(len(table.shape)) if a not in dropped), numbers.update_window_dims, strict=True)
    )
    if not all(axis in window and updates.shape[window[axis]] == table.shape[axis] for axis in place):
        return None
    return [place, {}, {window[axis]: at for axis, at in place.items()}]

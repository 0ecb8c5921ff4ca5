"""The name of each entry of the parameters, as tables show it and as `test` and `profile` take it."""

import json
from typing import Any

import jax
import numpy as np

from emjax._data.trees import index_text, leaf_name
from emjax._errors import InputError

#: For each axis: None, its labels, or its labels for each place on the axis before it.
Axes = list[Any]


class _Padding(str):
    """The label of a place past the end of its own labels, as is the third level of an item that has two."""


def labelled_axes(params: Any, names: Any, kept: str | None = None) -> dict[str, Axes]:
    """By leaf, from `names` as `Fit.summary` takes them, and else from those that a fit has `kept`."""
    shapes = {leaf_name(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(params)}
    names = {} if names is None else names
    if not hasattr(names, "keys"):
        raise InputError(
            f'names must be a dict from a leaf\'s name to its labels, such as {{"coef": [...]}}; got {names!r}.'
        )
    for name in names:
        if name not in shapes:
            raise InputError(f"names has {name!r}, but the parameters are {list(shapes)}.")
    found = json.loads(kept or "{}")
    for name in names:
        given = _axes(name, shapes[name], names[name])
        found[name] = [new or old for new, old in zip(given, found.get(name, given), strict=True)]
    return found


def places(shape: tuple[int, ...], axes: Axes | None) -> list[tuple[Any, ...]]:
    """Each entry's label on each axis, which is its index if it has no other."""

    def label(index: tuple[int, ...], axis: int) -> Any:
        own = None if axes is None else axes[axis]
        own = own[index[axis - 1]] if own and isinstance(own[0], list) else own
        if own is None:
            return index[axis]
        return own[index[axis]] if index[axis] < len(own) else _Padding(f"padding {index[axis]}")

    return [tuple(label(index, axis) for axis in range(len(shape))) for index in np.ndindex(shape)]


def is_padding(shape: tuple[int, ...], axes: Axes | None) -> np.ndarray:
    """By entry: whether it only fills out a ragged axis. Tables leave it out."""
    if not any(own and isinstance(own[0], list) for own in axes or ()):
        return np.zeros(shape, bool).ravel()
    return np.array([any(isinstance(own, _Padding) for own in place) for place in places(shape, axes)])


def entry_names(params: Any, names: Any = None, kept: str | None = None) -> list[str]:
    """One name for each entry of the parameters, as in `mean[0,waiting]`."""
    axes = labelled_axes(params, names, kept)
    leaves = ((leaf_name(path), np.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(params))
    return [name + index_text(place) for name, shape in leaves for place in places(shape, axes.get(name))]


def entries_named(params: Any, wanted: Any, kept: str | None) -> list[int]:
    """The places in the flattened parameters of these entries, or of all the entries of these leaves."""
    known, found = entry_names(params, None, kept), []
    spellings = [[own.replace(" ", "") for own in each] for each in (known, entry_names(params))]
    for name in map(str, [wanted] if isinstance(wanted, str) else wanted):
        # Spaces count only if they must, since two labels may differ by no more.
        tries = (name, known), *((name.replace(" ", ""), each) for each in spellings)
        matches = (
            [i for i, own in enumerate(each) if own == text or own.partition("[")[0] == text]
            for text, each in tries
        )
        if (own := next(filter(None, matches), None)) is None:
            raise InputError(f"{name!r} is not one of {', '.join(known[:12])}{', ...' * (len(known) > 12)}.")
        found += own
    return found


def _axes(name: str, shape: tuple[int, ...], given: Any) -> Axes:
    """One list goes to the last axis of its length."""
    by_axis = isinstance(given, tuple) and len(given) == len(shape)
    if not (by_axis and all(own is None or (np.iterable(own) and not isinstance(own, str)) for own in given)):
        labels = list(given)
        last = max((axis for axis, size in enumerate(shape) if size == len(labels)), default=None)
        given = [labels if axis == last else None for axis in range(len(shape))]
    axes = [
        None if own is None else [list(map(str, a)) if isinstance(a, list) else str(a) for a in own]
        for own in given
    ]
    sizes = [shape[i - 1] if own and isinstance(own[0], list) else shape[i] for i, own in enumerate(axes)]
    if not any(axes) or any(
        own is not None and len(own) != size for own, size in zip(axes, sizes, strict=True)
    ):
        raise InputError(f"The names for {name!r} do not fit its shape, {shape}.")
    return axes

"""An iterator of chunks, read once, as windows of one shape."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._arrays.precision import float_type
from emjax._data.chunks import Form, Prepare, check_by_row, for_any_values, prepared, unlike
from emjax._data.reader import filled, in_windows
from emjax._errors import InputError


class Window(NamedTuple):
    """Its `size` units begin at row `first`. Others, of weight zero, fill it up."""

    data: Any
    weights: np.ndarray
    first: int
    size: int
    form: Form


def windows(
    chunks: Iterator[Any], weights: np.ndarray | None, prepare: Prepare, batch: int
) -> Iterator[Window]:
    """Each is a whole number of batches, and has a unit whose weight is not zero."""
    for form, run in itertools.groupby(_pieces(chunks, weights, prepare), lambda piece: piece[0]):
        size = batch * max(1, form.sample() // batch)
        for *leaves, row in in_windows((piece[1] for piece in run), size):
            own = np.ones(len(row), float_type()) if weights is None else weights[row]
            if own.any():
                data = jax.tree.unflatten(form.structure, filled(leaves, size))
                yield Window(data, np.pad(own, (0, size - len(row))), int(row[0]), len(row), form)


def _pieces(
    chunks: Iterator[Any], weights: np.ndarray | None, prepare: Prepare
) -> Iterator[tuple[Form, Any]]:
    """Each chunk's leaves and row numbers. The form can only widen, as when the first missing value comes."""
    form, first, widened = None, 0, prepare is None
    for chunk in chunks:
        data, count = prepared(chunk, weights, prepare, first)
        if data is not None and form is None:
            check_by_row(chunk, prepare)
            form = Form.of(data)
        elif data is not None and form is not None:
            if form.merged(Form.of(data)) is None and not widened:
                prepare, widened = for_any_values(prepare), True
                data, _ = prepared(chunk, weights, prepare, first)
                if Form.of(data).structure != form.structure:
                    form = Form.of(data)
            if (merged := form.merged(Form.of(data))) is None:
                raise unlike(form, Form.of(data), first)
            form = merged
        if form is not None:
            leaves = form.zeros(count) if data is None else jax.tree.leaves(data)
            leaves = [np.asarray(leaf, dtype) for leaf, (_, dtype) in zip(leaves, form.leaves, strict=True)]
            yield form, [*leaves, first + np.arange(count)]
        first += count
    if weights is not None and len(weights) != first:
        raise InputError(f"weights has {len(weights)} entries, but the data has {first} units.")
    if form is None:
        raise InputError("The data has no units: the iterator gave no chunk that has a row. Was it used up?")

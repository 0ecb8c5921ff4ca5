"""Check data, weights and parameters, and put them in the form that the rest of the library expects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._arrays.held import hidden
from emjax._data.rows import aligned, leaves_of, rows_of
from emjax._data.sources import Source, without_source
from emjax._data.trees import Annotated, as_arrays, is_frame, path_name
from emjax._errors import InputError


class Table(NamedTuple):
    """Checked data and weights. `replaced` marks zero-weight units that now hold another unit's values."""

    data: Any
    weights: Any
    replaced: np.ndarray | None


def read_data(data: Any, weights: Any, prepare: Callable[[Any], Any] | None) -> Table:
    """Apply the model's `prepare`, convert, and check that there is one weight a unit."""
    data, weights = aligned(data, weights, "weights")
    weights = None if weights is None else read_weights(weights)
    replaced = None
    if prepare is not None:
        data, replaced = _hide_unweighted(data, weights)
        data = prepare(data)
    data = as_arrays(dict(data) if isinstance(data, Annotated) else data, "data")
    count = count_units(data)
    if weights is not None and len(weights) != count:
        raise InputError(f"weights has {len(weights)} entries, but the data has {count} units.")
    return Table(data, weights, replaced)


def count_units(data: Any) -> int:
    """The length that every leaf shares."""
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        if leaf.ndim == 0:
            raise InputError(
                f"{path_name('data', path)} is a scalar, but every leaf needs a first axis that runs over units. "
                "Close over a constant in log_joint, or repeat it for each unit."
            )
        lengths[path_name("data", path)] = len(leaf)
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"The leaves of the data differ in length: {listing}. Each needs one row a unit.")
    if not any(lengths.values()):
        raise InputError("The data has no units: it is empty.")
    return next(iter(lengths.values()))


class HoldsParams:
    """A result that may be passed in place of its parameters."""

    params: Any
    details: Any


def source_in(fit: HoldsParams) -> Source:
    """The columns that it was fitted to."""
    return fit.details.source


def read_params(params: Any, root: str = "params") -> Any:
    """Parameters as a pytree of float arrays. A Series is one array."""
    params = without_source(params.params if isinstance(params, HoldsParams) else params)
    params = as_arrays(hidden(params), root, floats=True)
    if not jax.tree.leaves(params):
        raise InputError(f"{root} holds no numbers.")
    return params


def read_weights(weights: Any) -> Any:
    weights = as_arrays(
        list(weights) if isinstance(weights, tuple | range) else weights, "weights", floats=True
    )
    if getattr(weights, "ndim", None) != 1:
        found = f"shape {weights.shape}" if hasattr(weights, "shape") else f"a {type(weights).__name__}"
        raise InputError(f"weights must be one number a unit, in one axis; got {found}.")
    if is_traced(weights):
        return weights
    values = np.asarray(weights)
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        raise InputError(f"weights must be finite and not negative, but row {bad[0]} is {values[bad[0]]}.")
    if values.size and not values.any():
        raise InputError("The weights are all zero, which leaves no units.")
    return weights


def _hide_unweighted(data: Any, weights: Any) -> tuple[Any, np.ndarray | None]:
    """Overwrite rows of weight zero with a real row, so that `prepare` never checks them."""
    if weights is None or is_traced(weights) or np.all(np.asarray(weights) > 0):
        return data, None
    unused = np.asarray(weights) == 0
    rows = np.where(unused, np.argmax(np.asarray(weights)), np.arange(len(unused)))

    def has_rows(leaf: Any) -> bool:
        sized = isinstance(leaf, list) or is_frame(leaf) or np.ndim(leaf) > 0
        return sized and len(leaf) == len(rows)

    if not all(has_rows(leaf) for _, leaf in leaves_of(data)):
        return data, None
    return rows_of(data, rows), unused

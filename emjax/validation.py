"""For a model's `prepare`: read what the user passed, and refuse what the model cannot take."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._arrays.platform import is_on_accelerator
from emjax._data.sparse import is_sparse
from emjax._data.trees import Columns, as_arrays, columns, index_text, is_frame
from emjax._errors import InputError
from emjax._limits import check_numbers, check_padding
from emjax._settings import whole_number
from emjax._steps import steps_of
from emjax._symbolic.jaxprs import is_plain

__all__ = ["as_array", "as_columns", "holds_nowhere", "padded", "require", "steps_of", "whole_number"]


def as_array(value: Any, name: str = "data", *, on_device: bool = False) -> Any:
    """One float array: NumPy's if its values are known, and otherwise traced.

    A DataFrame is a matrix, and its gaps are NaN. So is a dict of columns whose keys are in sorted order,
    the only one that JAX keeps. A sparse matrix is made dense. With `on_device`, an array that lies on an
    accelerator stays there.
    """
    if is_sparse(value):
        check_numbers(
            math.prod(value.shape), f"{name}, made dense,", "Write a log_joint that reads sparse rows."
        )
        value = value.toarray()
    elif is_frame(value):
        series = [value.iloc[:, i] for i in range(value.shape[1])] if hasattr(value, "iloc") else list(value)
        if not series:
            raise InputError(f"{name} is a DataFrame with no columns.")
        value = np.column_stack([as_array(column, f"{name}[{column.name!r}]") for column in series])
    elif isinstance(value, Columns):
        value = as_arrays(value, name, floats=True).matrix()
    elif isinstance(value, Mapping):
        if not value or list(value) != sorted(value):
            raise InputError(
                f"{name} must be one array, but it is a dict with the keys {list(value)}, whose order JAX does "
                "not keep. Use np.column_stack, or a DataFrame."
            )
        parts = [as_array(part, f"{name}[{key!r}]") for key, part in value.items()]
        if len({len(part) for part in parts}) > 1:
            raise InputError(f"The columns of {name} differ in length: {[len(part) for part in parts]}.")
        value = (jnp if is_traced(parts) else np).column_stack(parts) if len(parts) > 1 else parts[0]
    array = as_arrays(list(value) if isinstance(value, tuple | range) else value, name, floats=True)
    if isinstance(array, list):  # of rows, each an array
        rows = [as_array(row, name) if row is not None else np.array(np.nan) for row in array]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{name} is ragged: its rows differ in length.")
        array = (jnp if is_traced(rows) else np).stack(rows)
    if not getattr(array, "ndim", 0) or not len(array):
        raise InputError(f"{name} must be an array with one row a unit, and at least one row; got {value!r}.")
    return array if is_traced(array) or (on_device and is_on_accelerator(array)) else np.asarray(array)


def as_columns(
    data: Any, required: tuple[str, ...], optional: tuple[str, ...] = (), *, on_device: bool = False
) -> dict[str, Any]:
    """These entries of a dict or a DataFrame, each through `as_array`. Any other is refused."""
    table = columns(data) if is_frame(data) else data
    if not isinstance(table, Mapping) or any(name not in table for name in required):
        found = f"the keys {list(table)}" if isinstance(table, Mapping) else f"a {type(data).__name__}"
        raise InputError(
            f"The data must be a dict or a DataFrame with the keys {list(required)}; got {found}."
        )
    if unread := [name for name in table if name not in (*required, *optional) and table[name] is not None]:
        raise InputError(
            f"The model does not read {unread} in the data; it reads only {[*required, *optional]}. Leave out "
            "what it should ignore, and pass weights as weights=."
        )
    names = (*required, *(name for name in optional if table.get(name) is not None))
    arrays = {name: as_array(table[name], f"data[{name!r}]", on_device=on_device) for name in names}
    if len({len(array) for array in arrays.values()}) > 1:
        listing = ", ".join(f"{name!r} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"The entries of the data differ in length: {listing}. Each needs one row a unit.")
    return arrays


def holds_nowhere(flags: Any) -> bool:
    """Whether every flag is known to be false, as for `isnan` of complete data. Under a transform none is known."""
    return not is_traced(flags) and not flags.any()


def padded(parts: Sequence[Any]) -> Any:
    """Float arrays that differ only in length, stacked, with NaN after the end of each."""
    xp, longest = jnp if is_traced(parts) or any(map(is_on_accelerator, parts)) else np, max(map(len, parts))
    check_padding(len(parts), longest, sum(map(len, parts)), math.prod(parts[0].shape[1:]))
    rest = [(0, 0)] * (parts[0].ndim - 1)
    return xp.stack(
        [xp.pad(part, [(0, longest - len(part)), *rest], constant_values=np.nan) for part in parts]
    )


def require(values: Any, ok: Any, name: str, reason: str) -> Any:
    """`values`, if the mask `ok` holds for all of them.

    Otherwise a plain call raises an `InputError` that gives the first bad row, its value and the reason.
    Under a transform, bad entries become infinite. The model must then give that unit no finite
    likelihood, so that the fit ends as `NON_FINITE` unless the unit has weight zero.
    """
    if is_traced((values, ok)):
        return jnp.where(ok, values, jnp.inf)
    if np.all(ok):
        return values
    if not is_plain():
        return np.where(ok, values, np.inf)
    index = tuple(np.argwhere(~np.broadcast_to(ok, values.shape))[0])
    raise InputError(f"{name}{index_text(index)}, in row {index[0]}, is {values[index]:.10g}: {reason}.")

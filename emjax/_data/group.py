"""Long rows to one padded unit a group."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.levels import check_not_rounded
from emjax._data.padded import Padded
from emjax._data.read import count_units
from emjax._data.rows import Origin, aligned, row_labels
from emjax._data.trees import Columns, as_wide_arrays, columns, is_frame
from emjax._errors import InputError
from emjax._limits import LITTLE_PADDING, check_padding

#: With over so many rows of padding for each real one, the padding is not written out.
_MOSTLY_PADDING = 3


def group(data: Any, by: Any) -> dict[Any, Any]:
    """Gather rows into groups, in order of first appearance.

    Args:
        data: A DataFrame, or a dict of arrays with one row an observation. A DataFrame inside the dict serves
            as a matrix, as in `obs["x"] @ coef`, and its columns can still be read by name.
        by: A column's name, which is then dropped, or one label a row. Labels may be text.

    Returns:
        A dict of `(groups, longest, ...)` arrays, and a boolean `"mask"` that is true on real rows.
        Padding repeats a group's first row, so it is harmless under `jnp.where(obs["mask"], ..., 0)`. The mask
        keeps the groups' labels, for `emjax.latents` and for weights that are a Series. Where the arrays would
        be large and mostly padding, each is written out only when you use it: a plain fit reads just the real rows.

    Examples:
        >>> import emjax as em
        >>> groups = em.group({"id": ["a", "b", "a"], "y": [1, 2, 3]}, "id")
        >>> groups["y"].tolist(), groups["mask"].tolist()
        ([[1, 3], [2, 2]], [[True, True], [True, False]])
    """
    if not (is_frame(data) or isinstance(data, Mapping)):
        raise InputError(f"group needs a DataFrame or a dict of columns; got a {type(data).__name__}.")
    named = not is_traced(by) and np.ndim(by) == 0
    data, labels = aligned(data, None if named else by, "by")
    table = columns(data) if is_frame(data) else dict(data)
    if named and by not in table:
        raise InputError(f"There is no column {by!r} to group by. The columns are {list(table)}.")
    name, by = (by, table.pop(by)) if named else (getattr(by, "name", None) or "group", labels)
    rows = row_labels(data)
    if "mask" in table:
        raise InputError('The data already has a column "mask", which group would overwrite. Rename it.')
    table = {key: Columns(columns(part)) if is_frame(part) else part for key, part in table.items()}
    table = as_wide_arrays(table, "data")
    codes, labels = _codes(by, count_units(table), name)

    sizes = np.bincount(codes)
    width = 1 + sum(leaf.size // len(codes) for leaf in jax.tree.leaves(table))
    order, padding = np.argsort(codes, kind="stable"), len(sizes) * int(sizes.max()) - len(codes)
    concrete = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(table))
    unwritten = concrete and padding > _MOSTLY_PADDING * len(codes) and padding * width > LITTLE_PADDING
    if not unwritten:
        check_padding(len(sizes), int(sizes.max()), len(codes), width)
    rows_padded = None if unwritten else Padded(order, sizes).whole()

    def padded(column: Any) -> Any:
        return Padded(column[order], sizes) if unwritten else column[rows_padded]

    mask = Padded(None, sizes, Origin(rows, np.ones(len(codes), bool), codes, labels, name))
    table = {key: jax.tree.map(padded, value) for key, value in table.items()}
    return {**table, "mask": mask if unwritten else mask.whole()}


def _codes(by: Any, count: int, name: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, numbered in order of first appearance; and each group's label."""
    if is_traced(by):
        raise InputError("group needs concrete labels, since they set the shape. Call it outside jit.")
    # A masked label lists as None.
    labels = np.asanyarray(by, object if isinstance(by, list | tuple) else None)
    if labels.shape != (count,):
        raise InputError(f"by must have one label for each of the {count} rows; got shape {labels.shape}.")
    check_not_rounded(labels, name)
    if type(labels) is np.ndarray and labels.dtype.kind in "iu":  # none can be missing
        _, firsts, codes = np.unique(labels, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts))[codes], labels[np.sort(firsts)]
    numbers: dict[Any, int] = {}
    listed = (None if label is np.ma.masked else label for label in labels.tolist())
    codes = np.array([numbers.setdefault(label, len(numbers)) for label in listed])
    for label, code in numbers.items():
        if label is None or type(label).__name__ == "NAType" or label != label:
            raise InputError(f"The group label in row {np.argmax(codes == code)} is missing.")
    return codes, np.asarray(labels)[np.unique(codes, return_index=True)[1]]

"""Read groups, series or sparse rows of very unequal length straight into buckets, with no padding to the longest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.chunks import Prepare
from emjax._data.padded import Padded
from emjax._data.ragged import Ragged, bucket_length, bucket_members
from emjax._data.read import Table, read_data
from emjax._data.rows import aligned, leaves_of, mapped, origin_of, rows_of
from emjax._data.sparse import SparseRows, is_sparse
from emjax._data.trees import is_frame, path_name
from emjax._errors import InputError
from emjax._limits import LITTLE_PADDING
from emjax._steps import may_set_steps


class Grouping:
    """A `prepare` that gathers rows into groups, as `group` does. Its result, not its input, is cut into buckets."""

    def __call__(self, data: Any) -> Any:
        raise NotImplementedError


def read_ragged(data: Any, weights: Any, prepare: Prepare, *, sequential: bool) -> Table | None:
    """The data in buckets, if padding would add much. `prepare` must treat each unit by itself.

    None leaves it to `read_data`, which also says what is wrong with bad input.
    """
    if isinstance(prepare, Grouping):
        data, weights = aligned(data, weights, "weights")
        data, prepare = prepare(data), None
    found = _series(data) if sequential and prepare else None
    found = found or _groups(data, in_time=sequential and prepare is not None)
    found = found or (None if prepare or sequential else _sparse(data))
    if found is None:
        return None
    lengths, width = found
    if (len(lengths) * int(lengths.max()) - int(lengths.sum())) * width <= LITTLE_PADDING:
        return None
    data, weights = aligned(data, weights, "weights")
    weights = read_data(np.broadcast_to(False, len(lengths)), weights, None).weights
    if is_traced(weights) or (prepare and weights is not None and not np.all(weights)):
        return None  # a unit of weight zero must be hidden from `prepare`
    if (members := bucket_members(lengths)) is None:
        return None
    try:
        buckets = [_bucket(data, prepare, lengths, members, i) for i in range(len(members))]
    except InputError:  # it would name a row of the bucket
        return None
    return None if (ragged := Ragged.of(buckets, members)) is None else Table(ragged, weights, None)


def _series(data: Any) -> tuple[np.ndarray, int] | None:
    """The units' lengths, and the numbers in a row, if this is a list of series with no index."""
    if not (isinstance(data, list) and data and all(type(own) is np.ndarray and own.ndim for own in data)):
        return None
    lengths = np.array(list(map(len, data)))
    return (lengths, data[0][0].size) if lengths.all() else None


def _groups(data: Any, *, in_time: bool) -> tuple[np.ndarray, int] | None:
    """Likewise, if it is groups with their padding still unwritten, beside anything that has one row a group."""
    if not isinstance(mask := _mask_of(data), Padded):
        return None
    if in_time and (origin := origin_of(data)) and (may_set_steps(origin.rows) or not origin.kept.all()):
        return None  # the steps are read from all the series together
    width = 0
    for _, leaf in leaves_of(data):
        if isinstance(leaf, Padded) and not leaf.is_written and np.array_equal(leaf.sizes, mask.sizes):
            width += leaf.size // mask.size
        elif not _has_rows(leaf, len(mask)) or np.shape(leaf)[1:2] == mask.shape[1:]:
            return None
    return mask.sizes, width


def _sparse(data: Any) -> tuple[np.ndarray, int] | None:
    """Likewise, if it holds sparse matrices."""
    leaves = [data] if is_sparse(data) else [leaf for _, leaf in leaves_of(data)]
    matrices = [leaf for leaf in leaves if is_sparse(leaf) and len(leaf.shape) == 2]
    if not matrices or not all(_has_rows(leaf, matrices[0].shape[0]) for leaf in leaves):
        return None
    if _mask_of(data) is not None:
        return None
    return (np.sum(list(map(_stored, matrices)), 0), 2) if matrices[0].shape[0] else None


def _mask_of(data: Any) -> Any:
    """One of SciPy's sparse formats is a dict too."""
    return data.get("mask") if isinstance(data, Mapping) and not is_sparse(data) else None


def _has_rows(leaf: Any, count: int) -> bool:
    concrete = isinstance(leaf, np.ndarray) or hasattr(leaf, "iloc") or is_frame(leaf) or is_sparse(leaf)
    return (
        (concrete or hasattr(leaf, "addressable_shards"))
        and not is_traced(leaf)
        and leaf.shape[:1] == (count,)
    )


def _stored(matrix: Any) -> np.ndarray:
    """The number of entries in each row."""
    return np.diff(matrix.tocsr().indptr)


def _bucket(data: Any, prepare: Prepare, lengths: np.ndarray, members: list[np.ndarray], bucket: int) -> Any:
    rows, length = members[bucket], bucket_length(lengths, members, bucket)
    if isinstance(data, list):
        # One more series, which is then dropped, makes `prepare` pad the others to this length.
        series = [*(data[row] for row in rows), data[lengths.argmax()][:length]]
        return rows_of(read_data(series, None, prepare).data, np.arange(len(rows)))

    def cut(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, Padded):
            return leaf.of_groups(rows, length)
        if is_sparse(leaf):
            own = bucket_length(_stored(leaf), members, bucket)
            return SparseRows.of(leaf.tocsr()[rows], path_name("data", path), own)
        return rows_of(leaf, rows)

    plain = dict(data) if isinstance(data, Mapping) and not is_sparse(data) else data
    return read_data(cut((), data) if is_sparse(data) else mapped(cut, plain), None, prepare).data

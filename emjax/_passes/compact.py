"""Rows that repeat are merged into weights, so that a pass costs what the data holds: for a plain call.

The data itself stays as it is, for whatever wants a unit by its row.
"""

import math
from typing import Any

import jax
import numpy as np

from emjax._arrays.keys import is_key
from emjax._arrays.precision import float_type
from emjax._data.lengths import usual_length
from emjax._passes.parts import Part

#: A pass over fewer rows takes less time than the host's own work on an iteration.
_FEWEST_ROWS = 2**12
#: Rows are merged if at most this share of a sample, of this size, is distinct.
_DISTINCT, _SAMPLE = 0.5, 2**11


def merged(data: Any, weights: Any) -> Part | None:
    """Each distinct row once, in order of first appearance. None unless most rows are repeats."""
    if not _repeats(data) or (codes := _codes(data, slice(None))) is None:
        return None
    if codes.max() > (count := len(codes)):
        codes = np.unique(codes, return_inverse=True)[1]
    totals = np.bincount(codes, None if weights is None else np.asarray(weights))
    used = np.arange(count) if weights is None else np.flatnonzero(np.asarray(weights))
    first = np.full(len(totals), count)
    np.minimum.at(first, codes if weights is None else codes[used], used)
    rows = np.sort(first[totals > 0])
    # It is filled up to a usual number of rows.
    extra, totals = usual_length(len(rows)) - len(rows), totals[codes[rows]].astype(float_type())
    rows = np.pad(rows, (0, extra), "edge")
    own = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], data)
    own, counts, places = jax.device_put((own, np.pad(totals, (0, extra)), rows))
    return Part(own, counts, rows=places)


def _repeats(data: Any) -> bool:
    leaves = jax.tree.leaves(data)
    if (count := len(leaves[0])) < _FEWEST_ROWS or any(map(is_key, leaves)):
        return False
    sample = _codes(data, np.random.default_rng(0).choice(count, _SAMPLE, replace=False))
    return sample is not None and len(np.unique(sample)) <= _DISTINCT * _SAMPLE


def _codes(data: Any, rows: Any) -> np.ndarray | None:
    """A number for each of these rows, which only equal rows share. None if 63 bits would not hold it."""
    tables = [np.asarray(leaf).reshape(len(leaf), -1)[rows] for leaf in jax.tree.leaves(data) if leaf.size]
    codes, levels = np.zeros(1, np.int64), 1
    for table in tables:
        if table.dtype.kind == "f":
            if len(np.unique(table[:_SAMPLE, :1])) > _DISTINCT * _SAMPLE:
                return None
            values = np.unique(table)  # NaN counts as one value
            if len(values) > _SAMPLE:
                return None
            table = np.searchsorted(values, table)
        low = int(table.min())
        base = int(table.max()) - low + 1
        if table.shape[1] * math.log2(base) + math.log2(levels) > 62:
            return None
        places = levels * base ** np.arange(table.shape[1], dtype=np.int64)
        # Any overflow wraps round, and cancels.
        codes = codes + (table @ places - (low * places).sum())
        levels *= base ** table.shape[1]
    return codes if tables else None

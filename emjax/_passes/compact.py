"""The same units in fewer numbers, so that a pass costs what the data holds: for a plain call.

Rows that repeat are merged into weights. Groups of very unequal size are sorted into a few buckets, each cut to its
own longest. The data itself stays as it is, for whatever wants a unit by its row.
"""

import math
from typing import Any

import jax
import numpy as np

from emjax._arrays.keys import is_key
from emjax._arrays.precision import float_type
from emjax._data.lengths import usual_length
from emjax._passes.parts import Part

#: A pass over fewer rows, or over fewer padded rows, takes less time than the host's own work on an iteration.
_FEWEST_ROWS, _FEWEST_PADDED = 2**12, 2**14
#: Rows are merged if at most this share of a sample, of this size, is distinct.
_DISTINCT, _SAMPLE = 0.5, 2**11
#: Each bucket is compiled, so it must shorten a pass to this share at most; and there are only so many.
_SAVING, _MOST_BUCKETS = 0.4, 3
#: And together they must shorten it to this share.
_WORTH_BUCKETS = 0.25


def merged(data: Any, weights: Any) -> tuple[Part] | None:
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
    return (_part(data, rows, totals[codes[rows]], None),)


def in_buckets(data: Any, weights: Any) -> tuple[Part, ...] | None:
    """For data with a `"mask"` of its real rows. None unless that saves much. The caller must see that it is sound."""
    if (mask := _mask(data)) is None:
        return None
    weights = np.ones(len(mask)) if weights is None else np.asarray(weights)
    lengths = np.where(mask.any(1), mask.shape[1] - np.argmax(mask[:, ::-1], 1), 1)
    ends = _bucket_ends(np.sort(lengths[weights > 0]))
    buckets = np.where(weights > 0, np.searchsorted(ends, lengths), -1)
    if np.array([*ends, 0])[buckets].sum() > _WORTH_BUCKETS * mask.size:
        return None
    rows = [np.flatnonzero(buckets == i) for i in range(len(ends))]
    return tuple(_part(data, own, weights[own], max(end, 2)) for own, end in zip(rows, ends, strict=True))


def _repeats(data: Any) -> bool:
    leaves = jax.tree.leaves(data)
    if (count := len(leaves[0])) < _FEWEST_ROWS or any(map(is_key, leaves)):
        return False
    sample = _codes(data, np.random.default_rng(0).choice(count, _SAMPLE, replace=False))
    return sample is not None and len(np.unique(sample)) <= _DISTINCT * _SAMPLE


def _mask(data: Any) -> np.ndarray | None:
    """If the data has one that is large, and that covers the second axis of every leaf."""
    mask: Any = data.get("mask") if isinstance(data, dict) else None
    if getattr(mask, "ndim", 0) != 2 or mask.size < _FEWEST_PADDED:
        return None
    covered = all(leaf.shape[1:2] in ((), mask.shape[1:]) for leaf in jax.tree.leaves(data))
    return np.asarray(mask, bool) if covered else None


def _bucket_ends(lengths: np.ndarray) -> list[int]:
    """For lengths in ascending order: the longest of each bucket."""

    def cost(ends: list[int]) -> int:
        return int(np.diff(np.searchsorted(lengths, [0, *ends], side="right")) @ ends)

    ends = [int(lengths[-1])]
    while len(ends) < _MOST_BUCKETS:
        best = min((sorted({int(end), *ends}) for end in np.unique(lengths)), key=cost)
        if cost(best) > _SAVING * cost(ends):
            break
        ends = best
    return ends


def _part(data: Any, rows: np.ndarray, weights: np.ndarray, length: int | None) -> Part:
    """These rows, filled up to a usual number of them."""
    extra = usual_length(len(rows)) - len(rows)
    rows, weights = np.pad(rows, (0, extra), "edge"), np.pad(weights, (0, extra)).astype(float_type())
    own = jax.tree.map(
        lambda leaf: np.asarray(leaf)[rows, :length] if leaf.ndim > 1 else np.asarray(leaf)[rows], data
    )
    own, counts, places = jax.device_put((own, weights, rows))
    return Part(own, counts, rows=places)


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

"""Units are taken at their bucket's length only for a model that is seen to ignore their padding."""

import dataclasses
from typing import Any

import jax
import numpy as np

from emjax._arrays.host import Array
from emjax._arrays.precision import by_precision
from emjax._data.ragged import Ragged, bucket_length, bucket_members
from emjax._data.trees import flat
from emjax._passes.by_lookups import ByLookups
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax.constraints._coordinates import start_margin

#: A pass over fewer padded rows takes less time than the host's own work on an iteration.
_FEWEST_PADDED = 2**14
#: Of each bucket, the units that are tried both ways; and how far from the given parameters.
_TRIED, _AWAY = 4, 0.1
#: The numbers that are compared at once, which stay in the cache.
_BLOCK = 2**16


def with_buckets(problem: Problem, near: Any) -> Problem:
    """The problem with its units in buckets, if that saves much and changes nothing `near` these parameters."""
    units = problem.units
    ragged = units.data if isinstance(units.data, Ragged) else _cut(problem)
    if ragged is None or (problem.sequential and problem.model.log_marginal is not None):
        return problem
    try:
        each = [problem.like(bucket) for bucket in ragged.buckets]
        multiples = tuple(max(1, problem.numbers_a_unit // own.numbers_a_unit) for own in each)
        if not problem.sequential:
            x = _trial_point(problem, ragged, near)
            if not all(_agrees(problem, ragged, i, x) for i in range(len(each) - 1)):
                return problem
            if not all(_same_tables(own, each[-1], x) for own in each[:-1]):
                problem = dataclasses.replace(problem, as_written=True)
    except (TypeError, ValueError, IndexError):  # the model holds an array with an entry for each padded row
        return problem
    units = units._replace(data=dataclasses.replace(ragged, multiples=multiples))
    return dataclasses.replace(problem, units=units)


def _cut(problem: Problem) -> Ragged | None:
    """Arrays in buckets, if they have a large mask that covers the second axis of each, and only padding is lost."""
    data = problem.units.data
    mask: Any = data.get("mask") if isinstance(data, dict) else None
    if getattr(mask, "ndim", 0) != 2 or mask.size < _FEWEST_PADDED or not problem.model.posterior.independent:
        return None
    if not all(leaf.shape[1:2] in ((), mask.shape[1:]) for leaf in jax.tree.leaves(data)):
        return None
    if not (problem.sequential or problem.as_written or problem.features is None):
        return None  # the fast path sums each unit's rows once
    data, mask = jax.device_get(data), np.asarray(mask, bool)
    lengths = np.where(mask.any(1), mask.shape[1] - np.argmax(mask[:, ::-1], 1), 1)
    if (members := bucket_members(lengths)) is None:
        return None
    ends = [*(bucket_length(lengths, members, i) for i in range(len(members) - 1)), mask.shape[1]]
    buckets = []
    for rows, end in zip(members, ends, strict=True):
        tables = [leaf for leaf in jax.tree.leaves(data) if leaf.ndim > 1 and end < mask.shape[1]]
        if not (problem.sequential or all(_repeats_from(leaf, rows, end - 1) for leaf in tables)):
            return None
        buckets.append(jax.tree.map(lambda leaf, own=(rows, slice(end)): leaf[own[: leaf.ndim]], data))
    return Ragged.of(buckets, members)


def _repeats_from(leaf: np.ndarray, units: np.ndarray, row: int) -> bool:
    """Whether these units hold only copies of this row after it."""

    def repeats(block: np.ndarray) -> bool:
        tail = leaf[block, row:]
        return bool(
            np.all(same := tail == tail[:, :1]) or np.all(same | ((tail != tail) & (tail != tail)[:, :1]))
        )

    return all(map(repeats, np.array_split(units, min(len(units), 1 + len(units) * leaf[0].size // _BLOCK))))


def _trial_point(problem: Problem, ragged: Ragged, near: Any) -> Array:
    """A little away from these parameters, so that no term vanishes; unless the density is not finite there."""
    x = np.asarray(problem.coordinates.checked_vector(near, margin=start_margin())[0])
    away = x + _AWAY * np.cos(np.arange(len(x), dtype=x.dtype)) * np.where(
        x == 0, 1, np.minimum(np.abs(x), 1)
    )
    tried = _tried(problem, ragged, 0)
    return away if tried is None or np.isfinite(_sums(problem.like(tried), away)).all() else x


def _tried(problem: Problem, ragged: Ragged, bucket: int) -> Any:
    """Some of a bucket's units; or None, if they all have weight zero."""
    used = np.arange(len(rows := np.asarray(ragged.members[bucket])))
    if problem.units.weights is not None:
        used = used[np.asarray(problem.units.weights)[rows] > 0]
    if not len(used):
        return None
    tried = used[np.linspace(0, len(used) - 1, _TRIED).astype(int)]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[tried], ragged.buckets[bucket])


def _agrees(problem: Problem, ragged: Ragged, bucket: int, x: Array) -> bool:
    """Whether some trial units of a bucket give the same sums at its length as at their full length."""
    if (short := _tried(problem, ragged, bucket)) is None:
        return True
    return _close(*(_sums(problem.like(own), x) for own in (short, ragged.at_full_length(short))))


def _same_tables(short: Problem, long: Problem, x: Array) -> bool:
    """Whether the rewrite of `lookups.py` reads the same tables at both lengths, or applies to neither."""
    if short.lookups is None or long.lookups is None:
        return short.lookups is long.lookups
    ours, theirs = ((own.shapes, own.shared) for own in map(ByLookups, (short, long)))
    return ours == theirs and _close(*(_tables(own.without_data(), x) for own in (short, long)))


def _close(here: Array, there: Array) -> bool:
    comparable = here.shape == there.shape and bool(np.isfinite(here).all())
    return comparable and np.allclose(here, there, by_precision(1e-8, 1e-3), by_precision(1e-10, 1e-5))


@compiled
def _sums(problem: Problem, x: Array) -> Array:
    model = problem.model
    sums = Pointwise(problem, None).sums(x, model.statistics is not None)
    value = sums.log_likelihood if model.has_likelihood else 0.0
    counts = () if model.count is None else jax.vmap(model.count)(problem.units.data)
    return flat((sums.score, value, sums.totals, counts))


@compiled
def _tables(problem: Problem, x: Array) -> Array:
    return flat(ByLookups(dataclasses.replace(problem, as_written=False)).tables(x))

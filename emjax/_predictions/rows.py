"""The rows to predict, laid out as a model's `outcome` takes them, and the way from there to a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import take
from emjax._data.ragged import Ragged
from emjax._data.rows import origin_of, row_labels
from emjax._reports.display import pandas


class Rows(NamedTuple):
    obs: Any  # units, on a first axis
    unit: np.ndarray  # for each of those: the unit of the data that it belongs to, or -1 if that is unseen
    places: tuple[np.ndarray, ...]  # of the real rows, in a result that has a first axis by `obs`
    index: Any  # their labels

    def table(self, columns: dict[str, np.ndarray], outcomes: Any, categories: Any = None) -> Any:
        """A row with several outcomes gets an inner level of the index, and so do categories, which come last."""
        columns, index = {name: own[self.places] for name, own in columns.items()}, self.index
        inner: dict[str, Any] = {} if categories is None else {"category": list(categories)}
        count = next(iter(columns.values())).size // len(index) // len(inner.get("category", [0]))
        if count > 1:
            inner = {
                "outcome": outcomes if outcomes is not None and len(outcomes) == count else range(count)
            } | inner
        if inner:
            places = np.indices([len(index), *map(len, inner.values())]).reshape(1 + len(inner), -1)
            levels = [index.get_level_values(level)[places[0]] for level in range(index.nlevels)]
            levels += [
                pandas().Index(own)[place] for own, place in zip(inner.values(), places[1:], strict=True)
            ]
            index = pandas().MultiIndex.from_arrays(levels, names=[*index.names, *inner])
        return pandas().DataFrame({name: own.ravel() for name, own in columns.items()}, index)


def flat_rows(given: Any, prepared: Any) -> Rows:
    """Where each row is a unit, or where a multilevel model has `prepared` these rows."""
    count, index = len(jax.tree.leaves(prepared)[0]), row_labels(given)
    if index is not None and len(index) > count and hasattr(given, "isna"):
        index = index[~given.isna().all(axis=1).to_numpy()]  # a multilevel model leaves out blank rows
    index = index if index is not None and len(index) == count else pandas().RangeIndex(count)
    return Rows(prepared, np.arange(count), (np.arange(count),), index)


def is_grouped(unit: Any) -> bool:
    return isinstance(unit, Mapping) and len(getattr(unit.get("mask"), "shape", ())) == 1


def whole_groups(given: Any, prepared: Any) -> Rows:
    """Each group or sequence as it is."""
    if isinstance(prepared, Ragged):
        prepared = jax.device_get(prepared.rows(jnp.arange(prepared.length)))
    if isinstance(prepared, Mapping) and "mask" in prepared:
        unit, within = np.nonzero(prepared["mask"])
    else:
        unit, within = np.nonzero(np.ones(jax.tree.leaves(prepared)[0].shape[:2]))
    count = len(jax.tree.leaves(prepared)[0])
    order, index = _in_the_frame(given, unit, within, count)
    return Rows(prepared, np.arange(count), (unit[order], within[order]), index)


def single_rows(given: Any, prepared: Any) -> Rows:
    """Each row of a group as a group by itself, so that no padding is predicted."""
    ragged = isinstance(prepared, Ragged)
    buckets = (
        zip(prepared.buckets, prepared.members, strict=True)
        if ragged
        else [(prepared, np.arange(len(prepared["mask"])))]
    )
    obs, unit, within = jax.tree.map(
        lambda *parts: np.concatenate(parts), *(_singly(*own) for own in jax.device_get(list(buckets)))
    )
    by_unit = np.lexsort((within, unit))
    obs, unit, within = take((obs, unit, within), by_unit)
    order, index = _in_the_frame(given, unit, within, prepared.length if ragged else len(prepared["mask"]))
    return Rows(obs, unit, (order, np.zeros_like(order)), index)


def _singly(groups: Any, members: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    group, within = np.nonzero(groups["mask"])

    def cut(leaf: np.ndarray) -> np.ndarray:
        return leaf[group, within][:, None] if leaf.shape[:2] == groups["mask"].shape else leaf[group]

    return jax.tree.map(cut, groups), members[group], within


def _in_the_frame(given: Any, unit: np.ndarray, within: np.ndarray, count: int) -> tuple[np.ndarray, Any]:
    """For rows that are sorted by unit: the order that they had in the frame, and their labels in that order."""
    origin, units = origin_of(given), row_labels(given)
    if origin is not None and (found := origin.rows_by_unit(np.bincount(unit, minlength=count))) is not None:
        return found
    if count == 1 and units is not None and len(units) == len(unit):  # one series, under its own dates
        return np.arange(len(unit)), units
    units = units if units is not None and len(units) == count else pandas().RangeIndex(count)
    index = pandas().MultiIndex.from_arrays([units[unit], within], names=[units.name or "unit", "row"])
    return np.arange(len(unit)), index

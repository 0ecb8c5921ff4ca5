"""Series as people have them, to `{"y": (sequences, time, ...), "mask": (sequences, time)}`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError
from emjax.models._checks import as_array, as_columns
from emjax.validation import padded, steps_of

_MOST_STEPS = 8192

Check = Callable[[Any, str], Any]


def read_series(data: Any, check: Check, *, vector: bool, derived: tuple[str, ...] = ()) -> dict[str, Any]:
    """`check(values, name)` sees each array as the user laid it out. NaN is missing, and so is a step that
    the dates of an index skip, or that a design left out.

    With `vector`, y has a last axis of columns; without, it has none. `derived` names the keys that the
    model's own `prepare` adds, which simulated data therefore has.
    """
    if isinstance(data, Mapping) or {"y", "mask"} <= set(getattr(data, "columns", ())):
        y = _in_time(_masked(as_columns(data, ("y",), ("mask", *derived)), check, data), _rows_of(data))
    elif isinstance(data, list | tuple) and data and np.ndim(data[0]):
        parts = [check(as_array(part, f"data[{i}]"), f"data[{i}]") for i, part in enumerate(data)]
        y = _padded(list(map(_spread, parts, steps_of(list(map(_index, data)), "the data"))))
    elif hasattr(data, "columns"):
        y = _in_time(check(as_array(data), "data")[None], _rows_of(data))
    else:
        y = _in_time(_unambiguous(check(as_array(data), "data"), "data"), _rows_of(data))
    y = y.reshape(*y.shape[:2], -1)
    if not vector and y.shape[2] != 1:
        raise InputError(f"This model takes one number a step, but the data has {y.shape[2]}.")
    return {"y": y if vector else y[..., 0], "mask": (y == y).any(2)}


def some_steps(data: dict[str, Array]) -> Array:
    """Evenly spaced values of y that are not missing, as `(steps, columns)`."""
    ends = jnp.cumsum(data["mask"].ravel())
    count = min(len(ends), _MOST_STEPS)
    rows = jnp.searchsorted(ends, (jnp.arange(count) + 0.5) / count * ends[-1])
    return data["y"].reshape(len(ends), -1)[rows]


def observed(data: dict[str, np.ndarray]) -> np.ndarray:
    """For `check_data`: every step that is not missing, as `(steps, columns)`."""
    if not data["mask"].any():
        raise InputError("Every step of the data is missing.")
    return data["y"][data["mask"]].reshape(data["mask"].sum(), -1)


def with_gaps(obs: dict[str, Array], y: Array) -> dict[str, Array]:
    """A sequence like `obs` that holds `y`, with the same values missing."""
    return {**obs, "y": jnp.where(jnp.isnan(obs["y"]), jnp.nan, y)}


def _index(table: Any) -> Any:
    return table.index if hasattr(table, "iloc") else None


def _rows_of(data: Any) -> list[tuple[Any, np.ndarray]]:
    """For each series whose rows had labels: their index, and which of them are in the data."""
    parts: Any = (data.get("mask"), data, data["y"]) if isinstance(data, Mapping) else (data,)
    for part in parts:
        if hasattr(part, "iloc"):
            return [(part.index, np.ones(len(part), bool))]
        if hasattr(getattr(part, "source", None), "series"):
            return part.source.series()
    if getattr(data, "skips_steps", False):
        raise InputError(
            "This design lacks the rows of some steps, and a JAX transform has dropped the index that says which. "
            "Close over the design, or pass model.prepare(design)."
        )
    return []


def _in_time(y: Any, rows: list[tuple[Any, np.ndarray]]) -> Any:
    """`(sequences, time, ...)`, with each row moved to its own step."""
    if len(rows) != len(y):
        return y
    found = steps_of([index for index, _ in rows], "the data")
    if all(steps is None and kept.all() for steps, (_, kept) in zip(found, rows, strict=True)):
        return y
    places = [
        np.flatnonzero(kept) if steps is None else steps[kept]
        for steps, (_, kept) in zip(found, rows, strict=True)
    ]
    return padded([_spread(series[: len(own)], own) for series, own in zip(y, places, strict=True)])


def _spread(series: Any, steps: np.ndarray | None) -> Any:
    """With NaN at each step that has no row."""
    if steps is None:
        return series
    xp, rows = _library(series), np.full(steps[-1] + 1, -1)
    rows[steps] = np.arange(len(steps))
    return xp.concatenate([series, xp.full_like(series[:1], np.nan)])[rows]


def _masked(table: dict[str, Any], check: Check, given: Any) -> Any:
    y, mask = table["y"], table.get("mask")
    if mask is None:
        y = check(y, "data['y']")
        # A design has a row a step.
        return y[None] if hasattr(given, "like") and y.ndim == 2 else _unambiguous(y, "data['y']")
    if mask.ndim > 2 or y.shape[: mask.ndim] != mask.shape or y.ndim > mask.ndim + 1:
        raise InputError(
            f"data['mask'] needs one flag a step of data['y'], as (sequences, time) or (time,); got the shapes "
            f"{mask.shape} and {y.shape}."
        )
    seen = (mask != 0).reshape(mask.shape + (1,) * (y.ndim - mask.ndim))
    y = check(_library(y, mask).where(seen, y, np.nan), "data['y']")
    return y if mask.ndim == 2 else y[None]


def _unambiguous(y: Any, name: str) -> Any:
    if y.ndim not in (1, 3):
        raise InputError(
            f"{name} has the shape {y.shape}, which could be read two ways: as one series with a row a step, or "
            "as a series a row. For one series pass [array]; for several, list(array)."
        )
    return y[None] if y.ndim == 1 else y


def _padded(parts: list[Any]) -> Any:
    for i, part in enumerate(parts):
        if part.ndim > 2 or part[0].size != parts[0][0].size:
            raise InputError(
                f"Each series needs the shape (time,) or (time, columns), with the same columns; data[0] has "
                f"{parts[0].shape}, and data[{i}] has {part.shape}."
            )
    return padded([part.reshape(len(part), -1) for part in parts])


def _library(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np

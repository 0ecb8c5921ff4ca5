"""Series as people have them, to `{"y": (sequences, time, ...), "mask": (sequences, time)}`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError
from emjax.models._checks import as_array, as_columns
from emjax.validation import padded

_MOST_STEPS = 8192

Check = Callable[[Any, str], Any]


def read_series(data: Any, check: Check, *, vector: bool, derived: tuple[str, ...] = ()) -> dict[str, Any]:
    """`check(values, name)` sees each array as the user laid it out. NaN is missing.

    With `vector`, y has a last axis of columns; without, it has none. `derived` names the keys that the
    model's own `prepare` adds, which simulated data therefore has.
    """
    if isinstance(data, Mapping) or {"y", "mask"} <= set(getattr(data, "columns", ())):
        y = _masked(as_columns(data, ("y",), ("mask", *derived)), check)
    elif isinstance(data, list | tuple) and data and np.ndim(data[0]):
        y = _padded([check(as_array(part, f"data[{i}]"), f"data[{i}]") for i, part in enumerate(data)])
    elif hasattr(data, "columns"):
        y = check(as_array(data), "data")[None]
    else:
        y = _unambiguous(check(as_array(data), "data"), "data")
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


def _masked(table: dict[str, Any], check: Check) -> Any:
    y, mask = table["y"], table.get("mask")
    if mask is None:
        return _unambiguous(check(y, "data['y']"), "data['y']")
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

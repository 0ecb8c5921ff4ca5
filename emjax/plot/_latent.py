"""The classes and states that a fit finds in the data."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._analysis.each_unit import log_likelihood
from emjax._api.inputs import check_model
from emjax._data import trees
from emjax._data.design import Design
from emjax._data.read import read_data
from emjax._data.rows import aligned
from emjax._errors import InputError, ModelError
from emjax._model import Model
from emjax._runtime.settings import with_usual_settings
from emjax.plot._canvas import AS_TEXT, axes, legend_above, legend_label, read_estimate

_MOST_POINTS = 20_000
_MOST_BARS = 40

#: From columns like the data's, the joint log density on axes (rows, classes).
Joint = Callable[[list[np.ndarray]], np.ndarray]


@with_usual_settings
def mixture(
    model: Model, data: Any, params: Any, *, columns: Any = None, weights: Any = None, ax: Any = None
) -> Any:
    """A mixture over its data, for any model whose posterior is `Discrete`.

    One variable gives a histogram beneath each class's density and their sum. More give a scatter plot,
    coloured by the likeliest class. A matrix of two columns also gets each class's contours, which for a
    normal lie at one and two standard deviations.

    Args:
        params: The parameters, or a `Fit`.
        columns: The two columns to scatter, by name or by position. By default, the first two.
    """
    check_model(model)
    if not model.posterior.enumerated:
        raise ModelError("This plot needs a model whose posterior is Discrete. For a chain, use plot.states.")
    count = model.posterior.class_count(None)
    model, data, params = read_estimate(model, data, params)
    data, weights = aligned(data, weights, "weights")
    log_likelihood(model, data, params, weights=weights)  # for its checks
    named = isinstance(data, Mapping) or trees.is_frame(data)
    table = _columns(data)
    pair = _pair(list(table), columns) if len(table) != 1 or columns is not None else None
    weights = np.ones(len(next(iter(table.values())))) if weights is None else np.asarray(weights, float)
    alone = isinstance(data, Design) and list(data) == ["y"]
    matrix = alone or not named or (trees.is_frame(data) and model.prepare is not None)

    def joint(values: list[np.ndarray]) -> np.ndarray:
        rows: Any = np.column_stack(values) if matrix else dict(zip(table, values, strict=True))
        rows = values[0] if matrix and np.ndim(data["y"] if alone else data) == 1 else rows
        rows = {"y": rows} if alone else rows
        return np.asarray(_joint(model, params, read_data(rows, None, model.prepare).data))

    if pair is None:
        if not matrix and len(data.columns if trees.is_frame(data) else data) > 1:
            raise InputError("This data has one plain column beside others, so there is nothing to scatter.")
        [(name, values)] = table.items()
        seen = (weights > 0) & np.isfinite(values)
        ax = axes(ax)
        _histogram(ax, values[seen], weights[seen], joint)
        ax.set_xlabel(name if named else getattr(data, "name", None) or "value", **AS_TEXT)
    else:
        ax = axes(ax)
        classes = np.argmax(_joint(model, params, read_data(data, weights, model.prepare).data), axis=1)
        shown = np.flatnonzero(weights > 0)
        shown = shown[:: math.ceil(len(shown) / _MOST_POINTS)]
        size = np.clip(4000 / len(shown), 2, 16) * weights / weights[shown].mean()
        for z in range(count):
            own = shown[classes[shown] == z]
            x, y = (table[name][own] for name in pair)
            ax.scatter(x, y, size[own], color=f"C{z}", alpha=0.7, linewidths=0, label=f"class {z}")
        if matrix and len(table) == 2 and pair[0] != pair[1]:
            _contours(ax, joint, swapped=pair != list(table))
        ax.set_xlabel(pair[0] if named else f"column {pair[0]}", **AS_TEXT)
        ax.set_ylabel(pair[1] if named else f"column {pair[1]}", **AS_TEXT)
    if count <= 10:
        legend_above(ax, count + 2)
    return ax


def states(
    probabilities: Any, *, series: Any = None, time: Any = None, labels: Any = None, ax: Any = None
) -> Any:
    """The probability of each state over time, stacked.

    Args:
        probabilities: `(time, K)`: one sequence of what `emjax.expect` gives for a Markov model.
        series: Values to draw over them, on a second axis.
        time: The steps' positions, such as dates. By default, 0, 1, 2 and so on.
        labels: The states' names.
    """
    chances = np.asarray(probabilities, float)
    chances = chances[0] if chances.ndim == 3 and len(chances) == 1 else chances
    if chances.ndim != 2:
        raise InputError(
            f"probabilities must be (time, K); got {chances.shape}. Take one sequence, as in [0]."
        )
    if np.any(chances < -1e-6) or np.any(np.abs(chances.sum(1) - 1) > 1e-3):
        raise InputError("Each row of probabilities must be positive and sum to one, as from emjax.expect.")
    steps, count = chances.shape
    time = np.arange(steps) if time is None else time
    labels = [f"state {k}" for k in range(count)] if labels is None else list(labels)
    for name, value, size in (("time", time, steps), ("series", series, steps), ("labels", labels, count)):
        if value is not None and len(value) != size:
            raise InputError(f"{name} must have {size} entries; got {len(value)}.")

    ax = axes(ax)
    ax.stackplot(time, chances.T, labels=list(map(legend_label, labels)), step="mid", alpha=0.4, linewidth=0)
    ax.margins(x=0)
    ax.set(ylim=(0, 1), ylabel="probability")
    ax.set_xlabel(getattr(time, "name", None) or "time", **AS_TEXT)
    for tick in ax.get_xticklabels() if isinstance(next(iter(time), None), str) else ():
        tick.set(**AS_TEXT)
    legend_above(ax, count)
    if series is not None:
        twin = ax.twinx()
        twin.plot(time, np.asarray(series), color="0.15", linewidth=0.9)
        twin.margins(x=0)
        twin.set_ylabel(getattr(series, "name", None) or "series", **AS_TEXT)
        twin.spines["top"].set_visible(ax.spines["top"].get_visible())
    return ax


@jax.jit
def _joint(model: Model, params: Any, data: Any) -> Array:
    each_class = jax.vmap(model.density, (None, 0, None))
    return jax.vmap(each_class, (None, None, 0))(params, model.posterior.stacked(), data)


def _columns(data: Any) -> dict[Any, np.ndarray]:
    """The parts of the data that hold one number a unit."""
    if isinstance(data, Design) and "mask" not in data:
        # Covariates come first, so that a regression's response is drawn upwards.
        leaves = sorted((leaf for leaf in data if leaf in data.names), key=lambda leaf: leaf == "y")
        columns = {
            name: column
            for leaf in leaves
            for name, column in zip(data.names[leaf], np.column_stack([data[leaf]]).T, strict=True)
        }
        return {name: column for name, column in columns.items() if name != "Intercept"}
    if isinstance(data, Mapping) or trees.is_frame(data):
        named = trees.columns(data) if trees.is_frame(data) else data
        return {name: np.asarray(leaf) for name, leaf in named.items() if np.ndim(leaf) == 1}
    values = trees.as_arrays(data, "data")
    if getattr(values, "ndim", None) not in (1, 2):
        raise InputError("This plot needs data that is a vector, a matrix, a DataFrame or a dict of columns.")
    return dict(enumerate(np.asarray(values).reshape(len(values), -1).T))


def _pair(names: list[Any], columns: Any) -> list[Any]:
    asked = names[:2] if columns is None else [columns] if np.ndim(columns) == 0 else list(columns)
    pair = [names[c] if c not in names and c in range(len(names)) else c for c in asked]
    if len(pair) != 2 or not all(name in names for name in pair):
        raise InputError(f"columns must be two of {names}; got {columns!r}.")
    return pair


def _histogram(ax: Any, values: np.ndarray, weights: np.ndarray, joint: Joint) -> None:
    low, high = float(values.min()), float(values.max())
    bars = int(np.clip(2.5 * weights.sum() ** 0.4, 8, 100))
    grid, edges, marker = np.linspace(low, high, 512), np.linspace(low, high + (low == high), bars + 1), None
    if np.all(values == np.round(values)):  # the density may exist only at whole numbers
        grid = np.unique(np.round(grid)).astype(values.dtype)
        width = 1 if high - low < _MOST_BARS else math.ceil((high - low + 1) / bars)
        edges, marker = np.arange(low - 0.5, high + width, width), "." if high - low < _MOST_BARS else None
    ax.hist(
        values.astype(float), edges, weights=weights, density=True, color="0.85", ec="w", lw=0.5, label="data"
    )
    densities = np.exp(joint([grid]))
    for z, density in enumerate(densities.T):
        ax.plot(grid, density, color=f"C{z}", marker=marker, label=f"class {z}")
    ax.plot(grid, densities.sum(1), color="k", linestyle="--", linewidth=1, marker=marker, label="mixture")
    ax.set_ylabel("density")


def _contours(ax: Any, joint: Joint, *, swapped: bool) -> None:
    x, y = np.meshgrid(*(np.linspace(low, high, 200) for low, high in (ax.get_xlim(), ax.get_ylim())))
    try:
        heights = joint([y.ravel(), x.ravel()] if swapped else [x.ravel(), y.ravel()])
    except (InputError, TypeError, IndexError):  # the model takes only codes or counts
        return
    for z, height in enumerate(heights.T):
        if np.isfinite(height).mean() > 0.1:
            height = np.ma.masked_invalid(height.reshape(x.shape))
            ax.contour(x, y, height - height.max(), [-2, -0.5], colors=f"C{z}", linewidths=1, linestyles="-")

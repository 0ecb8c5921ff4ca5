"""How well the data determine the parameters."""

from typing import Any

import numpy as np

from emjax._analysis.profile import Profile
from emjax._api.evaluate import infer
from emjax._data.trees import flat
from emjax._errors import InputError
from emjax._inference.intervals import quantile
from emjax._inference.names import entry_names
from emjax._model import Model
from emjax._reports.result import names_of
from emjax._runtime.settings import with_usual_settings
from emjax.plot._canvas import (
    AS_TEXT,
    GREY,
    axes,
    label_rows,
    legend_above,
    legend_label,
    read_estimate,
    read_fits,
)


def estimates(fits: Any, *, only: Any = None, names: Any = None, level: float = 0.95, ax: Any = None) -> Any:
    """Estimates with their intervals. One that has no interval, as on a boundary, is drawn hollow.

    Args:
        fits: A fit; or a list or a dict of them, whose entries are matched by name.
        only: The name of a leaf or of an entry, such as `"coef"` or `"coef[1]"`; or a list of them.
        names: Labels for a leaf's entries, as for `Fit.summary`.
        level: The intervals' coverage.
    """
    quantile(level)
    labelled = read_fits(fits)
    entries = [entry_names(fit.estimates, names, names_of(fit)) for _, fit in labelled]
    labels = _chosen(list(dict.fromkeys(name for own in entries for name in own)), only)
    count = len(labelled)

    ax = axes(ax, rows=round(len(labels) * max(1, count / 2)))
    for i, ((label, fit), own) in enumerate(zip(labelled, entries, strict=True)):
        value = flat(fit.estimates)
        low, high = (
            (value * np.nan,) * 2 if fit.inference is None else map(flat, fit.inference.conf_int(level))
        )
        shown = [j for j, name in enumerate(own) if name in labels]
        row = np.array([labels.index(own[j]) for j in shown]) + 0.7 * (i - (count - 1) / 2) / count
        value, low, high, colour = value[shown], low[shown], high[shown], f"C{i}"
        known = high > low
        ax.hlines(row[known], low[known], high[known], color=colour)
        ax.plot(value[known], row[known], "o", color=colour, markersize=5, label=legend_label(label))
        ax.plot(value[~known], row[~known], "o", color=colour, markersize=5, fillstyle="none")
    left, right = ax.dataLim.intervalx
    if left < 0 < right:
        ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    label_rows(ax, labels)
    ax.set_xlabel(f"estimate and {100 * level:g}% interval")
    if count > 1:
        legend_above(ax, count)
    return ax


@with_usual_settings
def missing_information(
    model: Model,
    data: Any,
    params: Any,
    *,
    only: Any = None,
    names: Any = None,
    weights: Any = None,
    key: Any = None,
    ax: Any = None,
) -> Any:
    """The share of each estimate's variance that is due to not seeing z, and EM's rate, which bounds them.

    Args:
        params: The maximum, or the `Fit` that found it.
        only: The leaves or entries to show, as for `estimates`.
        names: Labels for a leaf's entries, as for `Fit.summary`.
    """
    kept = names_of(params)
    model, data, params = read_estimate(model, data, params)
    entries = entry_names(params, names, kept)
    labels = _chosen(entries, only)
    observed, complete = (
        infer(model, data, params, kind=kind, weights=weights, key=key) for kind in ("observed", "complete")
    )
    error = flat(observed.stderr)
    if not np.any(error > 0):
        raise InputError("No parameter has a standard error here. This plot needs a maximum: fit first.")
    share = 1 - (flat(complete.stderr) / np.where(error > 0, error, np.nan)) ** 2
    share = np.maximum(share[[entries.index(label) for label in labels]], 0)

    ax = axes(ax, rows=len(labels) + 1)
    bars = ax.barh(range(len(labels)), np.nan_to_num(share), height=0.7, color="C0")
    ax.bar_label(
        bars, ["no standard error" if np.isnan(value) else "" for value in share], padding=3, color=GREY
    )
    ax.axvline(observed.rate, color="C1", linestyle="--", label=f"EM's rate, {observed.rate:.4f}")
    label_rows(ax, labels)
    ax.set(xlim=(0, 1.01), xlabel="fraction of missing information")
    legend_above(ax, 1)
    return ax


def profile(result: Profile, *, ax: Any = None) -> Any:
    """A profile log-likelihood, with its interval and the cut that gives it.

    Args:
        result: What `emjax.profile` returns.
    """
    if not isinstance(result, Profile):
        raise InputError(f"This plot takes what emjax.profile returns; got {type(result).__name__}.")
    from scipy.interpolate import PchipInterpolator

    values, first = np.unique(result.values, return_index=True)
    drop = result.log_likelihood[first] - np.interp(result.estimate, values, result.log_likelihood[first])
    if len(values) > 1:
        # The signed root of the drop is nearly straight, so a few points give the whole curve.
        fine = np.union1d(np.linspace(values[:-1], values[1:], 16), values)
        root = PchipInterpolator(values, np.sign(values - result.estimate) * np.sqrt(np.abs(drop)))(fine)
        smooth = -(root**2) if drop.max() < 0.01 else np.interp(fine, values, drop)
    else:
        fine, smooth = values, drop
    cut = -(quantile(result.level) ** 2) / 2

    ax = axes(ax)
    ax.plot(fine, smooth, color="C0")
    ax.plot(values, drop, ".", color="C0")
    ax.axhline(cut, color=GREY, linewidth=0.8, linestyle=":")
    inside = ~(fine < result.low) & ~(fine > result.high)
    label = f"{100 * result.level:g}% interval, {result.low:.4g} to {result.high:.4g}"
    ax.fill_between(
        fine, cut, smooth, where=inside & (smooth >= cut - 0.01), color="C0", alpha=0.15, lw=0, label=label
    )
    ax.vlines(result.estimate, cut, 0, color="C1", label=f"estimate, {result.estimate:.4g}")
    ax.set_xlabel(result.name, **AS_TEXT)
    ax.set_ylabel("profile log-likelihood, from its top")
    legend_above(ax, 2)
    return ax


def _chosen(labels: list[str], only: Any) -> list[str]:
    """The labels that are named, or whose leaf is."""
    if only is None:
        return labels
    chosen = []
    for name in [only] if isinstance(only, str) else only:
        own = [label for label in labels if label == name or label.startswith((f"{name}[", f"{name}."))]
        if not own:
            leaves = list(dict.fromkeys(label.partition("[")[0] for label in labels))
            raise InputError(f"only has {name!r}, but the parameters are {leaves}.")
        chosen += own
    return list(dict.fromkeys(chosen))

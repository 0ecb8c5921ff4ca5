"""How fits went: their approach to the maximum, and where their starts ended."""

from typing import Any

import jax
import numpy as np

from emjax._convergence.status import Status
from emjax._data.trees import flat
from emjax._errors import InputError
from emjax._reports.result import Fit
from emjax.plot._canvas import GREY, axes, label_rows, legend_above, legend_label, read_fit, read_fits

_MOST_MODES = 12
_MOST_MARKERS = 60


def convergence(fits: Any, *, ax: Any = None) -> Any:
    """How far each iteration is from the best final log-likelihood, on logarithmic axes.

    The legend counts each fit's iterations. Where the model has no log-likelihood, the curve is the fit's
    distance from its own final parameters.

    Args:
        fits: A fit made with `history=True`; or a list or a dict of them, of one model and one data set.
    """
    labelled = read_fits(fits)
    for label, fit in labelled:
        if fit.history is None:
            raise InputError(f"The fit {label!r} has no history. Fit with history=True.")
    ends = np.array([fit.log_likelihood for _, fit in labelled])
    best = ends[np.isfinite(ends)].max(initial=-np.inf)
    heights = [_run(fit).log_likelihood for _, fit in labelled]
    known = np.isfinite(best) and all(
        np.isfinite(height[:-1]).any() or len(height) == 1 for height in heights
    )

    ax = axes(ax)
    for (label, fit), height in zip(labelled, heights, strict=True):
        gap = np.abs(best - height) if known else _distance_left(fit)
        if known:  # what is left below this is rounding
            gap = np.maximum(gap, 16 * np.finfo(gap.dtype).eps * max(abs(best), 1))
        marker = "." if len(gap) <= _MOST_MARKERS else None
        ending = "" if fit.status == Status.CONVERGED else f", {Status(int(fit.status)).name}"
        ax.plot(
            np.where(gap > 0, gap, np.nan),
            marker=marker,
            label=legend_label(f"{label} ({fit.iterations}{ending})"),
        )
    if max(map(len, heights)) > _MOST_MARKERS:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    else:
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlim(left=0)
    ax.set(yscale="log", xlabel="iteration")
    ax.set_ylabel("gap to the best log-likelihood" if known else "distance from the final parameters")
    legend_above(ax, min(len(labelled), 3))
    return ax


def modes(fit: Fit, *, ax: Any = None) -> Any:
    """How many starts reached each mode, highest first, and how many failed in each way.

    Args:
        fit: A fit made with `restarts=`.
    """
    fit = read_fit(fit)
    mode, status, heights = fit.restarts.mode, fit.restarts.status, fit.details.heights
    counts = np.bincount(mode[mode >= 0])
    tops = [heights[mode == i].max() for i in range(len(counts))]
    rows = [
        (f"{tops[0] - tops[i]:.3g} lower" if i else "best mode", counts[i], "C0" if i == 0 else "C1")
        for i in range(min(len(counts), _MOST_MODES))
    ]
    if len(counts) > _MOST_MODES:
        rows.append(("lower still", counts[_MOST_MODES:].sum(), "C1"))
    rows += [(other.name, np.sum(status == other), GREY) for other in list(Status)[1:] if other in status]
    labels, sizes, colours = zip(*rows, strict=True)

    ax = axes(ax, rows=len(rows))
    ax.bar_label(ax.barh(range(len(rows)), sizes, height=0.7, color=colours), padding=3)
    label_rows(ax, labels)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.margins(x=0.08)
    ax.set_xlabel(f"starts, of {len(status)}")
    return ax


def _run(fit: Fit) -> Any:
    """The history, without the rows after the end."""
    return jax.tree.map(lambda leaf: leaf[: int(fit.iterations) + 1], fit.history)


def _distance_left(fit: Fit) -> np.ndarray:
    path = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(_run(fit).params)])
    return np.linalg.norm(path - flat(fit.estimates), axis=1)

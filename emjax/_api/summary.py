"""A fit as text."""

import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from emjax._api.notes import flagged, troubles
from emjax._data.trees import index_text, leaf_name
from emjax._errors import InputError
from emjax._fitting.ranking import SAME_HEIGHT
from emjax._fitting.status import Status
from emjax._objective.problem import DENSE_LIMIT

if TYPE_CHECKING:
    from emjax._api.result import Fit

_MOST_ROWS = 400
_MOST_MODES = 5
_WIDTH = 88


class Summary(str):
    """Text that shows itself without quotes, so it needs no `print` in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: "Fit", names: Any) -> Summary:
    if np.ndim(fit.status):
        raise InputError(
            f"This is a batch of fits, of shape {np.shape(fit.status)}. Take one: jax.tree.map(lambda a: a[0], fits)."
        )
    fit = jax.device_get(fit)
    head = [f"{label:<16}{text}" for label, text in _facts(fit)]
    notes = [textwrap.fill(note, _WIDTH) for note in (*troubles(fit), *_remarks(fit))]
    return Summary("\n\n".join(["\n".join(head), _table(fit, names or {}), *notes]))


def _facts(fit: "Fit") -> Iterator[tuple[str, str]]:
    details, status = fit._details, Status(int(fit.status))
    yield (
        "status",
        f"{status.name} after {fit.iterations} iterations of {details.method}, in {fit.passes} passes",
    )
    if np.isnan(fit.log_likelihood):
        yield "log-likelihood", "not available"
    else:
        criteria = "" if status == Status.DEGENERATE else f"   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"
        error = f" ± {fit.log_likelihood_error:.2g}" if fit.log_likelihood_error > 0 else ""
        yield "log-likelihood", f"{fit.log_likelihood:.4f}{error}{criteria}"
    yield "size", f"{fit.n_obs:.10g} observations, {fit.n_free} free parameters"
    why = " (the fast one was not accurate enough here)" if details.declined else ""
    yield "path", "fast, on sufficient statistics" if fit.fast_path else f"generic{why}"
    if details.draws:
        yield "draws", f"{details.draws} a unit"
    if len(fit.restarts.status) > 1:
        yield "restarts", _modes(fit)
    if fit.inference is not None:
        yield "errors", f"{details.kind}{'' if details.kind == 'sandwich' else ' information'}"
        if np.isfinite(fit.inference.rate):
            yield "EM rate", f"{fit.inference.rate:.4f}, the largest fraction of missing information"


def _modes(fit: "Fit") -> str:
    """Converged starts, grouped by the height that they reached."""
    status, heights = np.asarray(fit.restarts.status), np.asarray(fit._details.heights)
    modes: list[list[float]] = []
    for height in np.sort(-heights[(status == Status.CONVERGED) & np.isfinite(heights)]):
        if not modes or height - modes[-1][0] > max(SAME_HEIGHT, 16 * np.spacing(abs(height))):
            modes.append([])
        modes[-1].append(height)
    parts = [f"{len(mode)} at {mode[0] - modes[0][0]:.2f} lower" for mode in modes[1:_MOST_MODES]]
    parts = [f"{len(modes[0])} at the best", *parts] if modes else []
    parts += [f"{sum(map(len, modes[_MOST_MODES:]))} lower still"] * (len(modes) > _MOST_MODES)
    parts += [f"{np.sum(status == other)} {other.name}" for other in list(Status)[1:] if other in status]
    return f"{len(status)} starts, {len(modes)} mode{'s' * (len(modes) != 1)} found: {', '.join(parts)}"


def _table(fit: "Fit", names: Any) -> str:
    columns = {"estimate": fit.params}
    if fit.inference is not None:
        columns["std. error"] = fit.inference.stderr
        columns["2.5%"], columns["97.5%"] = fit.inference.conf_int()
    if fit._details.draws:
        columns["MC error"] = fit.mc_error
    labels = _labels(fit.params, names)
    cells = [["", *labels[:_MOST_ROWS]]]
    cells += [
        [title, *(f"{value:.6g}" for value in _flat(tree)[:_MOST_ROWS])] for title, tree in columns.items()
    ]
    marks = np.full(len(labels), "", object)
    if fit.inference is not None:
        marks[_flat(fit.inference.stderr) == 0] = "fixed"
        marks[_flat(fit.inference.at_boundary)] = "at boundary"
        marks[_flat(fit.inference.unidentified)] = "not identified"

    widths = [max(map(len, column)) for column in cells]
    lines = [
        "  ".join(
            [label.ljust(widths[0]), *map(str.rjust, row, (max(w, 10) for w in widths[1:])), mark]
        ).rstrip()
        for (label, *row), mark in zip(zip(*cells, strict=True), ["", *marks], strict=False)
    ]
    return "\n".join(
        lines + [f"... and {len(labels) - _MOST_ROWS} more entries"] * (len(labels) > _MOST_ROWS)
    )


def _remarks(fit: "Fit") -> Iterator[str]:
    if fit.inference is None:
        why = (
            f"With more than {DENSE_LIMIT} free parameters, standard errors"
            if fit.n_free > DENSE_LIMIT
            else "Standard errors"
        )
        yield f'{why} were not computed. Ask with fit(..., inference="observed"), or call emjax.infer.'
    elif entries := flagged(fit.inference.at_boundary):
        yield f"On the boundary: {entries}. The other standard errors are conditional on that."


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _labels(params: Any, names: Any) -> list[str]:
    leaves = {leaf_name(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(params)}
    if not hasattr(names, "keys"):
        raise InputError(
            f'names must be a dict from a leaf\'s name to its labels, such as {{"coef": [...]}}; got {names!r}.'
        )
    for name in names:
        if name not in leaves:
            raise InputError(f"names has {name!r}, but the parameters are {list(leaves)}.")
    labels = []
    for path, leaf in jax.tree.leaves_with_path(params):
        name, shape = leaf_name(path), np.shape(leaf)
        axes = _axes(name, shape, names[name]) if name in names else [range(size) for size in shape]
        labels += [
            name + index_text([axis[i] for axis, i in zip(axes, index, strict=True)])
            for index in np.ndindex(shape)
        ]
    return labels


def _axes(name: str, shape: tuple[int, ...], given: Any) -> list[Any]:
    """The labels of each axis. One list goes to the last axis of its length."""
    by_axis = (
        isinstance(given, tuple)
        and len(given) == len(shape)
        and all(g is None or np.ndim(g) == 1 for g in given)
    )
    if not by_axis:
        labels = list(given)
        last = max((axis for axis, size in enumerate(shape) if size == len(labels)), default=None)
        given = [labels if axis == last else None for axis in range(len(shape))]
    if all(g is None for g in given) or any(
        g is not None and len(g) != n for g, n in zip(given, shape, strict=True)
    ):
        raise InputError(f"The names for {name!r} do not fit its shape, {shape}.")
    return [
        range(size) if labels is None else list(labels) for labels, size in zip(given, shape, strict=True)
    ]

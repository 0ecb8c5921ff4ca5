"""What a summary says of a fit."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from emjax._data.trees import flat, index_text, leaf_name
from emjax._errors import InputError
from emjax._fitting.status import Status
from emjax._limits import DENSE_LIMIT, MANY_PARAMETERS
from emjax._reports.display import Parts, Summary
from emjax._reports.notes import flagged, troubles

if TYPE_CHECKING:
    from emjax._reports.result import Fit

_MOST_MODES = 5


def summarise(fit: "Fit", names: Any) -> Summary:
    if np.ndim(fit.status):
        raise InputError(
            f"This is a batch of fits, of shape {np.shape(fit.status)}. Take one: jax.tree.map(lambda a: a[0], fits)."
        )
    fit = jax.device_get(fit)
    labels, notes = entry_names(fit.params, {} if names is None else names), [*troubles(fit), *_remarks(fit)]
    return Summary(Parts(list(_facts(fit)), labels, _columns(fit), _marks(fit, len(labels)), notes))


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
    yield "size", f"{fit.n_obs:.10g} observations, {fit.n_free} free parameter{'s' * (int(fit.n_free) != 1)}"
    why = " (the fast one was not accurate enough here)" if details.declined else ""
    yield "path", "fast, on sufficient statistics" if fit.fast_path else f"generic{why}"
    if details.m_step:
        yield "M-step", details.m_step
    if fit.converged and fit.n_free > MANY_PARAMETERS:
        yield (
            "distance",
            f"{details.distance:.2g} standard errors from the mode, over all the parameters together",
        )
    if details.draws:
        yield "draws", f"{details.draws} a unit"
    if len(fit.restarts.status) > 1:
        yield "restarts", _modes(fit)
    if fit.inference is not None:
        yield "errors", f"{details.kind}{'' if details.kind == 'sandwich' else ' information'}"
        if np.isfinite(fit.inference.rate):
            yield "EM rate", f"{fit.inference.rate:.4f}, the largest fraction of missing information"


def _modes(fit: "Fit") -> str:
    status, mode, heights = fit.restarts.status, fit.restarts.mode, fit._details.heights
    counts = np.bincount(mode[mode >= 0])
    tops = [heights[mode == i].max() for i in range(len(counts))]
    parts = [f"{n} at {tops[0] - top:.3g} lower" for n, top in zip(counts, tops, strict=True)][1:_MOST_MODES]
    parts = [f"{counts[0]} at the best", *parts] if tops else []
    parts += [f"{counts[_MOST_MODES:].sum()} lower still"] * (len(tops) > _MOST_MODES)
    dropped, late = fit._details.dropped, fit._details.out_of_time
    endings = {other.name: (status == other) & ~dropped & ~late for other in list(Status)[1:]}
    endings |= {"dropped for crawling far below": dropped, "out of time": late}
    parts += [f"{which.sum()} {name}" for name, which in endings.items() if which.any()]
    return f"{len(status)} starts, {len(tops)} mode{'s' * (len(tops) != 1)} found: {', '.join(parts)}"


def _columns(fit: "Fit") -> dict[str, np.ndarray]:
    columns = {"estimate": flat(fit.params)}
    if fit.inference is not None:
        stderr = columns["std. error"] = flat(fit.inference.stderr)
        # A test of zero holds only for an entry that is free to be on either side of it.
        limits = fit.inference._limits
        signed = flat([(low < 0) & (high > 0) & (table is None) for low, high, table in limits])
        z = columns["z"] = columns["estimate"] / np.where(signed & (stderr > 0), stderr, np.nan)
        columns["P>|z|"] = np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
        columns["2.5%"], columns["97.5%"] = map(flat, fit.inference.conf_int())
        if not signed.any():
            del columns["z"], columns["P>|z|"]
    if fit._details.draws:
        columns["MC error"] = flat(fit.mc_error)
    return columns


def _marks(fit: "Fit", count: int) -> list[str]:
    marks = np.full(count, "", object)
    if fit.inference is not None:
        marks[flat(fit.inference.stderr) == 0] = "fixed"
        marks[flat(fit.inference.at_boundary)] = "at boundary"
        marks[flat(fit.inference.unidentified)] = "not identified"
        marks[flat(fit.inference.at_boundary) & flat(fit.inference.unidentified)] = "infinite"
    return marks.tolist()


def _remarks(fit: "Fit") -> Iterator[str]:
    if fit.inference is None:
        why = (
            f"With more than {DENSE_LIMIT} free parameters, standard errors"
            if fit.n_free > DENSE_LIMIT
            else "Standard errors"
        )
        yield f'{why} were not computed. Ask with fit(..., inference="observed"), or call emjax.infer.'
        if fit.n_free > DENSE_LIMIT:
            yield "For a few leaves or functions of them, emjax.standard_errors needs no dense matrix."
    elif entries := flagged(jax.tree.map(np.greater, fit.inference.at_boundary, fit.inference.unidentified)):
        yield f"On the boundary: {entries}. The other standard errors are conditional on that."


def entry_names(params: Any, names: Any) -> list[str]:
    """One name for each entry of the parameters, as in `mean[0,waiting]`."""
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

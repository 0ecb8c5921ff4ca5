"""What a summary says of a fit."""

import collections
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._convergence.status import Status
from emjax._data.trees import leaf_name
from emjax._errors import InputError
from emjax._inference.names import entry_names, labelled_axes
from emjax._limits import DENSE_LIMIT, MANY_PARAMETERS
from emjax._reports.display import Leaf, Parts, Summary
from emjax._reports.notes import flagged, troubles

if TYPE_CHECKING:
    from emjax._reports.result import Fit

_MOST_MODES = 5
#: In float64 and float32: how nearly a matrix must equal its transpose to be listed once.
_SYMMETRIC = {8: 1e-12, 4: 1e-5}


def summarise(fit: "Fit", names: Any) -> Summary:
    if is_traced(fit):
        raise InputError("A summary needs values. Return the fit from the transform, and summarise it there.")
    fit, batch = jax.device_get(fit), np.shape(fit.status)
    every = jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), fit)
    one, kept = jax.tree.map(lambda leaf: leaf[0], every.estimates), fit.details.names
    labels, axes = entry_names(one, names, kept), labelled_axes(one, names, kept)
    leaves = {
        leaf_name(path): Leaf(leaf.shape, axes.get(leaf_name(path)))
        for path, leaf in jax.tree.leaves_with_path(one)
    }
    columns, marks = _columns(every), _marks(every)
    listed = ~_mirrored(leaves, columns)
    if batch:
        status = np.array([Status(int(own)).name for own in every.status])
        facts = [
            (
                "fits",
                ", ".join(f"{n} {name}" for name, n in collections.Counter(status.tolist()).most_common()),
            )
        ]
        marks = np.where((status == Status.CONVERGED.name)[:, None], marks, status[:, None])
        return Summary(Parts(facts, labels, columns, marks, [], leaves, listed, batch))
    notes = [*troubles(fit), *_remarks(fit)]
    return Summary(Parts(list(_facts(fit)), labels, columns, marks, notes, leaves, listed, ()))


def _mirrored(leaves: dict[str, Leaf], columns: dict[str, np.ndarray]) -> np.ndarray:
    """The entries below the diagonal of each leaf that is symmetric, in its estimates and in their errors."""
    flags, start = [], 0
    for shape, _ in leaves.values():
        own, start = slice(start, start + math.prod(shape)), start + math.prod(shape)
        tables = (
            columns[name][:, own].reshape(-1, *shape)
            for name in ("estimate", "std. error")
            if name in columns
        )
        symmetric = len(shape) > 1 and shape[-1] == shape[-2] > 0
        symmetric = symmetric and all(
            np.allclose(a, a.mT, _SYMMETRIC[a.itemsize], 0, equal_nan=True) for a in tables
        )
        flags.append(np.broadcast_to(symmetric and np.tri(shape[-1], k=-1, dtype=bool), shape).ravel())
    return np.concatenate(flags)


def _facts(fit: "Fit") -> Iterator[tuple[str, str]]:
    details, status = fit.details, Status(int(fit.status))
    yield (
        "status",
        f"{status.name} after {fit.iterations} iterations of {details.method}, in {fit.passes} passes",
    )
    if fit.lower_bound is not None:
        yield "lower bound", f"{fit.lower_bound:.4f}, variational: no log-likelihood, AIC or BIC"
    elif np.isnan(fit.log_likelihood):
        yield "log-likelihood", "not available"
    else:
        criteria = "" if status == Status.DEGENERATE else f"   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}"
        error = f" ± {fit.log_likelihood_error:.2g}" if fit.log_likelihood_error > 0 else ""
        yield "log-likelihood", f"{fit.log_likelihood:.4f}{error}{criteria}"
    if details.likelihood:
        yield "likelihood", details.likelihood
    yield "size", f"{fit.n_obs:.10g} observations, {fit.n_free} free parameter{'s' * (int(fit.n_free) != 1)}"
    if details.route:
        yield "route", details.route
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
    status, mode, heights = fit.restarts.status, fit.restarts.mode, fit.details.heights
    counts = np.bincount(mode[mode >= 0])
    tops = [heights[mode == i].max() for i in range(len(counts))]
    parts = [f"{n} at {tops[0] - top:.3g} lower" for n, top in zip(counts, tops, strict=True)][1:_MOST_MODES]
    parts = [f"{counts[0]} at the best", *parts] if tops else []
    parts += [f"{counts[_MOST_MODES:].sum()} lower still"] * (len(tops) > _MOST_MODES)
    dropped, late = fit.details.dropped, fit.details.out_of_time
    endings = {other.name: (status == other) & ~dropped & ~late for other in list(Status)[1:]}
    endings |= {"dropped for crawling far below": dropped, "out of time": late}
    parts += [f"{which.sum()} {name}" for name, which in endings.items() if which.any()]
    return f"{len(status)} starts, {len(tops)} mode{'s' * (len(tops) != 1)} found: {', '.join(parts)}"


def _columns(fits: "Fit") -> dict[str, np.ndarray]:
    """On axes (fits, entries)."""
    columns = {"estimate": _by_fit(fits.estimates)}
    if fits.inference is not None:
        stderr = columns["std. error"] = _by_fit(fits.inference.stderr)
        # A test of zero holds only for an entry that is free to be on either side of it.
        signed = _by_fit(
            [(low < 0) & (high > 0) & (table is None) for low, high, table in fits.inference._limits]
        )
        z = columns["z"] = columns["estimate"] / np.where(signed & (stderr > 0), stderr, np.nan)
        columns["P>|z|"] = np.vectorize(math.erfc)(np.abs(z) / math.sqrt(2))
        columns["2.5%"], columns["97.5%"] = map(_by_fit, fits.inference.conf_int())
        if not signed.any():
            del columns["z"], columns["P>|z|"]
    if fits.details.draws.any():
        columns["MC error"] = _by_fit(fits.mc_error)
    return columns


def _marks(fits: "Fit") -> np.ndarray:
    marks = np.full(_by_fit(fits.estimates).shape, "", object)
    if (inference := fits.inference) is not None:
        edge, loose = _by_fit(inference.at_boundary), _by_fit(inference.unidentified)
        marks[_by_fit(inference.stderr) == 0] = "fixed"
        marks[edge], marks[loose], marks[edge & loose] = "at boundary", "not identified", "infinite"
    return marks


def _by_fit(tree: Any) -> np.ndarray:
    return np.concatenate(
        [np.reshape(leaf, (len(leaf), -1)) for leaf in map(np.asarray, jax.tree.leaves(tree))], 1
    )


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

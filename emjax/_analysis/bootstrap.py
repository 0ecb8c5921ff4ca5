"""The nonparametric and the parametric bootstrap, with the refits vmapped."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._analysis.alignment import aligner
from emjax._analysis.each_unit import log_likelihood
from emjax._analysis.simulate import FAILED_SHARE, Source, each_replicate, replicated, warn_if_many_failed
from emjax._api.fit import fit
from emjax._api.inputs import adapted, check_model, read_key, read_table, with_functions_wrapped
from emjax._api.refinement import accurate_model
from emjax._api.standardized import Standardized
from emjax._arrays.control import take
from emjax._convergence.status import Status
from emjax._data.columns import ColumnOrder
from emjax._data.read import Table, count_units, read_params
from emjax._data.trees import flat
from emjax._errors import InputError
from emjax._inference.intervals import quantile
from emjax._limits import DENSE_LIMIT, check_numbers
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._reports.notes import flagged
from emjax._reports.result import Fit
from emjax._runtime.compiled import MANY_RUNS, compiled
from emjax._runtime.settings import with_usual_settings
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import is_plain
from emjax._warnings import collected, warn
from emjax.constraints._coordinates import Coordinates

_FEW_UNITS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `bootstrap` returns.

    Attributes:
        params: The replicates' estimates, stacked, with the labels of the original. An entry is infinite where its
            estimate is. It is NaN where the fit failed or did not determine it; and throughout, if the original
            estimate is infinite or not identified.
        status: How each replicate's fit ended.
    """

    params: Any
    status: np.ndarray

    @property
    def failed(self) -> int:
        """The number of replicates that did not converge. One with an infinite estimate is not among them."""
        return int(np.sum(self.status != Status.CONVERGED))

    @property
    def stderr(self) -> Any:
        """Like the parameters: the standard deviation over replicates. NaN if over a tenth of an entry's are."""
        return self._over_replicates(
            lambda values: values.std(ddof=1) if np.isfinite(values).all() else np.inf
        )

    def conf_int(self, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, each like the parameters: the percentiles of the replicates, or NaN as for `stderr`."""
        quantile(level)
        low, high = (
            self._over_replicates(functools.partial(_percentile, share=(1 + sign * level) / 2))
            for sign in (-1, 1)
        )
        return low, high

    def _over_replicates(self, summary: Callable[[np.ndarray], float]) -> Any:
        def entry(values: np.ndarray) -> float:
            known = values[~np.isnan(values)]
            return summary(known) if len(values) - len(known) <= FAILED_SHARE * len(values) else np.nan

        return jax.tree.map(
            lambda leaf: np.vectorize(entry, [leaf.dtype], signature="(n)->()")(np.moveaxis(leaf, 0, -1))[()],
            self.params,
        )

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.status)} replicates, {self.failed} failed, stderr={self.stderr!r})"


def _percentile(values: np.ndarray, share: float) -> float:
    """Interpolated between two replicates; but NumPy would give NaN beside one that is infinite."""
    ends = [np.quantile(values, share, method=method) for method in ("lower", "higher")]
    return np.quantile(values, share) if np.isfinite(ends).all() else max(ends, key=abs)


@with_usual_settings
def bootstrap(
    model: Model,
    data: Any,
    params: Any,
    *,
    kind: str = "nonparametric",
    replicates: int = 200,
    weights: Any = None,
    key: Any = None,
) -> Bootstrap:
    """Refit the model to many new data sets, each time from the estimate.

    Args:
        params: The estimate, or the `Fit` that found it.
        kind: `"nonparametric"` draws units with replacement, in proportion to their weights. `"parametric"`
            draws them with the model's `simulate`, and so also serves for a single sequence.
        key: None is a fixed seed.
    """
    check_kind(kind, ("nonparametric", "parametric"))
    replicates, key = whole_number("replicates", replicates, 2), read_key(key)
    if not is_plain():
        raise InputError("bootstrap is already compiled and vmapped. Call it outside any transform.")
    check_model(model)
    data = ColumnOrder.of(params).applied(data, model.prepare)
    model = adapted(model, data, params)
    table = read_table(model, data, weights)
    original, params = params, read_params(params)
    entries = sum(leaf.size for leaf in jax.tree.leaves(params))
    check_numbers(replicates * entries, "The replicates", "Ask for fewer.")
    log_likelihood(model, data, params, weights=weights)  # inside the batch, bad input would be only a status
    standard = Standardized.of(model, table)
    model, table, params = standard.model, standard.table, standard.there(params)
    prepared = with_functions_wrapped(dataclasses.replace(accurate_model(model, table, params), prepare=None))
    if kind == "parametric":
        source = Source.of(model, table, params)
        batch, like = functools.partial(_simulated, prepared, source, key), source.template
    else:
        model.posterior.need_units("Resampling", 'Use kind="parametric".')
        counts = np.ones(count_units(table.data)) if table.weights is None else np.asarray(table.weights)
        _check_enough(counts)
        batch, like = functools.partial(_resampled, prepared, table.data, counts, params, key), table.data
    lost = _without_estimate(prepared, table, params, key, original)

    estimates, status, unidentified, infinite = replicated(batch, like, replicates)
    # A replicate that runs to infinity has found its limit, and its other entries hold.
    status = np.where(infinite.any(1) & (status == Status.STALLED), Status.CONVERGED, status)
    align, blank = aligner(model, table, params), jax.tree.map(lambda leaf: np.asarray(leaf) * np.nan, params)

    def finished(i: int) -> Any:
        found = take(estimates, i)
        limit = np.where(infinite[i], np.copysign(np.inf, flat(found) - flat(params)), np.nan)
        entries = np.where(unidentified[i], limit, flat(found))
        return standard.own(align(found, _shaped(entries, found)))

    rows = [finished(i) if s == Status.CONVERGED else blank for i, s in enumerate(status)]
    stacked = jax.tree.map(lambda gone, *leaves: np.where(gone, np.nan, np.stack(leaves)), lost, *rows)
    result = Bootstrap(stacked, status)
    if names := flagged(lost):
        warn(f"These estimates are infinite or not identified, so their replicates are NaN: {names}.")
    if names := flagged(jax.tree.map(lambda leaf: np.isinf(leaf).any(0), stacked)):
        warn(
            f"Some replicates of {names} are infinite, and so are their errors. Add a prior, or use emjax.profile."
        )
    warn_if_many_failed(result.failed, replicates, "A floor or a prior can bound the likelihood.")
    return result


def _shaped(entries: np.ndarray, like: Any) -> Any:
    """The inverse of `flat`."""
    leaves, layout = jax.tree.flatten(like)
    parts = np.split(entries, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        layout, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    )


def _without_estimate(model: Model, table: Table, params: Any, key: Array, original: Any) -> Any:
    """Like the parameters: the entries that the data do not determine. Their replicates would only echo the start."""
    inference = original.inference if isinstance(original, Fit) else None
    if inference is None and Coordinates(model.constraints, params).size <= DENSE_LIMIT:
        with collected():
            unchecked = dataclasses.replace(model, check_data=None)
            inference = fit(unchecked, table.data, params, weights=table.weights, key=key).inference
    none = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), params)
    return none if inference is None else jax.device_get(inference.unidentified)


def _check_enough(counts: np.ndarray) -> None:
    if np.count_nonzero(counts) < 2 or counts.sum() < 2:
        raise InputError('Resampling needs two units or more, by weight too. For one, use kind="parametric".')
    if counts.sum() < _FEW_UNITS:
        message = f'Resampling only {counts.sum():g} units understates the errors. Try kind="parametric".'
        warn(message)


def _refit(
    model: Model, data: Any, weights: Array | None, params: Any, key: Array
) -> tuple[Any, Array, Array, Array]:
    """The estimate, the status, and which of the flattened entries are not determined, and which infinite."""
    result = fit(model, data, params, weights=weights, key=key, inference=None)
    loose, on_edge = (ravel_pytree(own)[0] for own in result.flags)
    return result.estimates, result.status, loose, loose & on_edge


@functools.partial(compiled, runs=MANY_RUNS)
def _simulated(model: Model, source: Source, key: Array, indices: Array) -> Any:
    def one(for_data: Array, for_fit: Array) -> Any:
        return _refit(model, source.draw(for_data), None, source.params, for_fit)

    return each_replicate(one, key, indices)


@functools.partial(compiled, runs=MANY_RUNS)
def _resampled(model: Model, data: Any, counts: Any, params: Any, key: Array, indices: Array) -> Any:
    total, draws = counts.sum(), jnp.round(counts.sum())

    def one(for_data: Array, for_fit: Array) -> Any:
        weights = jax.random.multinomial(for_data, draws, counts / total)
        return _refit(model, data, jnp.where(counts > 0, weights * total / draws, 0), params, for_fit)

    return each_replicate(one, key, indices)

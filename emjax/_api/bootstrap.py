"""The nonparametric and the parametric bootstrap, with the refits vmapped."""

import dataclasses
import functools
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.alignment import aligner
from emjax._api.fit import fit
from emjax._api.inputs import read_key, read_table
from emjax._api.predict import log_likelihood
from emjax._api.simulate import Source, replicated, warn_if_many_failed
from emjax._data.read import count_units, read_params
from emjax._errors import FitWarning, InputError
from emjax._fitting.intervals import quantile
from emjax._fitting.status import Status
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._settings import whole_number
from emjax._tracing.compiled import compiled
from emjax._tracing.control import is_plain, take

_FEW_UNITS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What `bootstrap` returns.

    Attributes:
        params: The replicates' estimates, stacked, with the labels of the original. NaN where one failed.
        status: How each replicate's fit ended.
    """

    params: Any
    status: np.ndarray

    @property
    def failed(self) -> int:
        """The number of replicates that did not converge. `stderr` and `conf_int` leave them out."""
        return int(np.sum(self.status != Status.CONVERGED))

    @property
    def stderr(self) -> Any:
        """Like the parameters: the standard deviation over replicates."""
        return self._over_replicates(lambda leaf: leaf.std(0, ddof=1))

    def conf_int(self, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, each like the parameters: the percentiles of the replicates."""
        quantile(level)
        low, high = ((1 + sign * level) / 2 for sign in (-1, 1))
        return (
            self._over_replicates(lambda leaf: np.quantile(leaf, low, axis=0)),
            self._over_replicates(lambda leaf: np.quantile(leaf, high, axis=0)),
        )

    def _over_replicates(self, fn: Any) -> Any:
        good = self.status == Status.CONVERGED
        return jax.tree.map(lambda leaf: fn(leaf[good]) if good.sum() > 1 else leaf[0] * np.nan, self.params)

    def __repr__(self) -> str:
        return f"Bootstrap({len(self.status)} replicates, {self.failed} failed, stderr={self.stderr!r})"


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
    table = read_table(model, data, weights)
    params = read_params(params)
    log_likelihood(model, data, params, weights=weights)  # inside the batch, bad input would be only a status
    prepared = dataclasses.replace(model, prepare=None)
    if kind == "parametric":
        found = _simulated(prepared, Source.of(model, table, params), key, count=replicates)
    else:
        counts = np.ones(count_units(table.data)) if table.weights is None else np.asarray(table.weights)
        _check_enough(counts)
        found = _resampled(prepared, table.data, counts, params, key, count=replicates)

    estimates, status = jax.device_get(found)
    align, blank = aligner(model, table, params), jax.tree.map(lambda leaf: np.asarray(leaf) * np.nan, params)
    rows = [align(take(estimates, i)) if s == Status.CONVERGED else blank for i, s in enumerate(status)]
    result = Bootstrap(jax.tree.map(lambda *leaves: np.stack(leaves), *rows), status)
    warn_if_many_failed(result.failed, replicates, "A floor or a prior can bound the likelihood.")
    return result


def _check_enough(counts: np.ndarray) -> None:
    if np.count_nonzero(counts) < 2 or counts.sum() < 2:
        raise InputError('Resampling needs two units or more, by weight too. For one, use kind="parametric".')
    if counts.sum() < _FEW_UNITS:
        message = f'Resampling only {counts.sum():g} units understates the errors. Try kind="parametric".'
        warnings.warn(message, FitWarning, stacklevel=3)


def _refit(model: Model, data: Any, weights: Array | None, params: Any, key: Array) -> tuple[Any, Array]:
    result = fit(model, data, params, weights=weights, key=key, inference=None)
    return result.params, result.status


@functools.partial(compiled, heavy=True)
def _simulated(model: Model, source: Source, key: Array, *, count: int) -> tuple[Any, Array]:
    return source.replicate(lambda key, data: _refit(model, data, None, source.params, key), key, count)


@functools.partial(compiled, heavy=True)
def _resampled(model: Model, data: Any, counts: Array, params: Any, key: Array, *, count: int) -> Any:
    total, draws = counts.sum(), jnp.round(counts.sum())

    def one(for_data: Array, for_fit: Array) -> tuple[Any, Array]:
        weights = jax.random.multinomial(for_data, draws, counts / total)
        return _refit(model, data, jnp.where(counts > 0, weights * total / draws, 0), params, for_fit)

    return replicated(one, data, key, count)

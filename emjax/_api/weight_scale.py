"""A fit with tiny or huge weights is made with them at a usual scale, and its results are scaled back.

Scaling every weight moves no maximum. But a fit measures its distances in standard errors, and tiny weights make those
so large that any point would seem near enough; huge ones, so small that none would. The factor is a power of four, so
that it and its root round nothing.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._arrays.control import is_traced, soonest
from emjax._arrays.host import on_host, xp
from emjax._arrays.precision import by_precision, float_type
from emjax._data.read import Table
from emjax._inference.rescaled import with_less_information
from emjax._model import Model
from emjax._reports.result import Fit
from emjax._settings import Settings
from emjax.constraints._coordinates import Coordinates

#: With more weight in all, the default tolerance would ask for more digits than float64's sums keep.
_MOST_WEIGHT = 2.0**24


@dataclass(frozen=True, eq=False)
class _Prior(Settings):
    fn: Any
    factor: Any
    _arrays = ("factor",)

    def __call__(self, params: Any) -> Array:
        return self.factor * self.fn(params)


@dataclass(frozen=True, eq=False)
class _MStep(Settings):
    """It sees the totals of the user's own weights, which it may add to a prior's."""

    fn: Any
    factor: Any
    _arrays = ("factor",)

    def __call__(self, params: Any, totals: Any) -> Any:
        return self.fn(params, jax.tree.map(lambda total: total / self.factor, totals))


@dataclass(frozen=True)
class WeightScale:
    """`factor` is None where the weights are known to need none."""

    factor: Any

    @classmethod
    def of(cls, weights: Any) -> "WeightScale":
        """The factor that brings the mean of the positive weights above a quarter; or a huge total down."""
        if weights is None:
            return cls(None)
        traced = is_traced(weights) or not getattr(weights, "is_fully_addressable", True)
        with on_host(not traced):
            values = jax.lax.stop_gradient(weights) if traced else xp.asarray(weights)
            total = xp.sum(values)
            wanted = xp.maximum(xp.minimum(total, by_precision(_MOST_WEIGHT, np.inf)), xp.sum(values > 0))
            power = xp.nan_to_num(xp.log2(wanted / total) / 2, posinf=0)
            factor = xp.ldexp(xp.ones((), float_type()), 2 * power.astype(int))
        return cls(factor if is_traced(factor) or factor != 1 else None)

    def weights(self, weights: Any) -> Any:
        return weights if self.factor is None else weights * self.factor

    def table(self, table: Table) -> Table:
        return table._replace(weights=self.weights(table.weights))

    def prior(self, log_prior: Any) -> Any:
        return log_prior if self.factor is None or log_prior is None else _Prior(log_prior, self.factor)

    def model(self, model: Model) -> Model:
        if self.factor is None:
            return model
        m_step = model.m_step and _MStep(model.m_step, self.factor)
        return dataclasses.replace(model, log_prior=self.prior(model.log_prior), m_step=m_step)

    def undone(self, fit: Fit, coordinates: Coordinates) -> Fit:
        """The fit for the user's own weights."""
        return (
            fit if self.factor is None else soonest(functools.partial(_undone, coordinates), fit, self.factor)
        )


def _undone(coordinates: Coordinates, fit: Fit, factor: Array) -> Fit:
    def shrunk(record: Any, *fields: str) -> Any:
        return record and dataclasses.replace(
            record, **{name: getattr(record, name) / factor for name in fields}
        )

    return dataclasses.replace(
        shrunk(fit, "log_likelihood", "log_likelihood_error", "n_obs"),
        restarts=shrunk(fit.restarts, "log_likelihood"),
        history=shrunk(fit.history, "log_likelihood"),
        inference=fit.inference and with_less_information(fit.inference, coordinates, factor),
        _details=shrunk(fit.details, "heights"),
    )

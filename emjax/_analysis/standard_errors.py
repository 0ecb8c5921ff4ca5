"""Standard errors for a few functions of a large model, each by one linear solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from emjax._api.anywhere import anywhere
from emjax._api.inputs import free_coordinates, pose, read_key, read_table, with_functions_wrapped
from emjax._api.refinement import accurate
from emjax._api.weight_scale import WeightScale
from emjax._arrays.host import on_host
from emjax._arrays.precision import by_precision, smallest_normal
from emjax._checking import refusals
from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax._model import Model
from emjax._objective.matrix_free import InformationInChart
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._passes.route import Passes, Route
from emjax._solvers.conjugate_gradients import conjugate_gradients
from emjax._symbolic.jaxprs import is_plain
from emjax._warnings import warn

#: Each takes some tens of passes. With more, a dense matrix or a bootstrap is the better way.
_MOST_ENTRIES = 1000
_MOST_PRODUCTS = 1000
#: The squared residual, as a share of the first, at which a solve has succeeded.
_RESIDUAL = 1e-8
#: A variance this many times that of the complete data is not determined, to within the error of the products.
_UNDETERMINED = 1e6
#: In standard errors: from farther than this from the mode, the information says nothing of the estimate.
_FARTHEST = 1.0


@anywhere
def standard_errors(
    model: Model, data: Any, params: Any, of: str | Callable[[Any], Any], *, weights: Any = None
) -> tuple[Any, Any]:
    """`(value, stderr)` of one leaf or of a function of the parameters, with no dense matrix.

    They come from the observed information, as those of `Inference.delta` do. Each entry takes one linear solve,
    of some tens of passes in float64. Entries on the boundary are held. An error is NaN, with a warning, if the
    function is not determined, or depends only on such entries. It needs a plain call, and a posterior that takes
    no draws.

    Args:
        params: A maximum, or a fit.
        of: A key of the parameters; or `fn(params)`, which returns at most 1,000 numbers.

    Examples:
        >>> import emjax as em
        >>> deaths, days = em.datasets.deaths().values()
        >>> model = em.models.PoissonMixture(2)
        >>> fit = em.fit(model, deaths, weights=days, inference=None)
        >>> print(em.standard_errors(model, deaths, fit, "rate", weights=days)[1].round(2))
        [0.35 0.25]
    """
    if not is_plain():
        raise InputError("standard_errors needs a plain call. Under a transform, use emjax.infer.")
    if by_precision(True, False):
        return _value_and_errors(model, data, params, of, weights)
    with jax.enable_x64(True):  # differences of scores need it, on an accelerator too
        return jax.device_get(_value_and_errors(model, data, params, of, weights))


def _value_and_errors(model: Model, data: Any, params: Any, of: Any, weights: Any) -> tuple[Any, Any]:
    table, params, key = read_table(model, data, weights), read_params(params), read_key(None)
    if model.posterior.sampled:
        raise ModelError(
            f"standard_errors is not defined for {model.posterior.display_name()}. Use emjax.infer."
        )
    model.posterior.need_likelihood("standard_errors")
    if not callable(of) and not (isinstance(params, dict) and of in params):
        names = f" They are {list(params)}." if isinstance(params, dict) else ""
        raise InputError(f"of must be a function, or a key of the parameters; got {of!r}.{names}")
    fn = of if callable(of) else lambda params: params[of]
    entries, unravel = ravel_pytree(params)
    value, restore = ravel_pytree(read_params(fn(params), "standard_errors's function"))
    if len(value) > _MOST_ENTRIES:
        raise InputError(
            f"of gives {len(value):,} numbers, above the limit of {_MOST_ENTRIES:,}: each takes a linear solve. "
            "Pass a function that picks some."
        )
    pull = jax.vjp(lambda entries: ravel_pytree(read_params(fn(unravel(entries))))[0], entries)[1]

    scale = WeightScale.of(table.weights)
    model, table = scale.model(with_functions_wrapped(model)), scale.table(table)
    coordinates = free_coordinates(model, params)
    x: Any = np.asarray(coordinates.placed(params, smallest_normal() ** 0.25, "params"))
    problem = pose(model, coordinates, table, fast=True, pad=True, near=params)
    with on_host():
        found, own = refusals.audited_at(problem, x, key)
        refusals.raise_if_unsound(problem, found, own, key)
        refusals.raise_if_impossible(problem, found, own, "at these parameters")
        problem = accurate(problem, own)
        objective = _in_chart(problem if found.mismatch <= 1 else problem.generic())
        if (point := objective.at(x)).imprecise:
            point = (objective := _in_chart(problem.generic())).at(x)
        information = InformationInChart(objective, point)
        place = information.measured(np.asarray(_FARTHEST)).proximity
        if place.saddle or not place.distance <= _FARTHEST:
            warn("These parameters are not a maximum, so they have no standard errors.")
            return restore(value), restore(value * np.nan)
        slopes = (
            information.pulled(np.asarray(pull(row)[0])) for row in np.eye(len(value), dtype=value.dtype)
        )
        variances = [_variance(information, slope) for slope in slopes]
    if lacking := np.flatnonzero(np.isnan(variances)).tolist():
        warn(
            f"{len(lacking)} of the {len(value)} errors are NaN, the first at entry {lacking[0]}: the data do not "
            "determine those entries, or they lie on the boundary."
        )
    return restore(value), restore(np.sqrt(np.array(variances, value.dtype) * (scale.factor or 1)))


def _in_chart(problem: Problem) -> LogPosterior:
    """With passes that give the slope in the parameters' own entries, as a derived M-step has it."""
    passes = problem.route.passes if problem.lookups is None else Passes.LOOKUPS
    return LogPosterior(dataclasses.replace(problem, route=Route(passes, derived=True)))


def _variance(information: InformationInChart, slope: Any) -> float:
    if not slope.any():  # it is fixed
        return 0.0
    complete, residuals = slope @ information.precondition(slope), [np.inf]
    if not complete > _RESIDUAL * np.sum((slope * information.scale) ** 2):  # on the boundary
        return np.nan

    def enough(gain: Any, residual: Any) -> Any:
        residuals.append(residual)
        return residual <= _RESIDUAL * complete

    gain = conjugate_gradients(
        information.precise_product, information.precondition, slope, _MOST_PRODUCTS, enough
    ).gain
    return float(gain) if enough(gain, residuals[-1]) and gain < _UNDETERMINED * complete else np.nan

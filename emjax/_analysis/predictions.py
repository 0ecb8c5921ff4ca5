"""`predict` and `residuals`: read their arguments, and make their tables."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._analysis.predict import Call, checked_call, drawn_z, mixed
from emjax._api.anywhere import opened
from emjax._api.inputs import adapted, check_model, read_table
from emjax._data.columns import ColumnOrder
from emjax._data.trees import flat, is_frame
from emjax._errors import InputError, ModelError
from emjax._inference.covariance import error_directions
from emjax._inference.intervals import quantile
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._passes.units import Units
from emjax._predictions.by_level import ByLevel
from emjax._predictions.by_unit import ByUnit
from emjax._predictions.known import Certain
from emjax._predictions.moments import interval, moments_of
from emjax._predictions.new import columns_of
from emjax._predictions.outcome import Asked
from emjax._predictions.part import Part
from emjax._predictions.quantiles import quantile_residuals
from emjax._predictions.rows import Rows
from emjax._predictions.setting import Setting
from emjax._predictions.simulated import simulated_interval
from emjax._reports.display import pandas
from emjax._reports.result import Fit
from emjax._runtime.settings import with_usual_settings
from emjax._runtime.user_functions import wrapped_anew
from emjax._symbolic.jaxprs import is_plain
from emjax._warnings import warn

_COLUMNS = ("estimate", "std. error", "low", "high")


@with_usual_settings
def predict(
    model: Model,
    data: Any,
    fit: Any,
    new: Any = None,
    *,
    kind: str = "mean",
    effects: str = "own",
    fn: Callable[[Any, Any, Any], Any] | None = None,
    level: float = 0.95,
    key: Any = None,
) -> Any:
    """A DataFrame under the rows' index, with the columns `estimate`, `std. error`, `low` and `high`.

    The latents are conditioned on `data`. The errors allow for them, for the parameters, and for their covariance.

    Args:
        fit: A `Fit`; or parameters, which then count as known.
        new: A frame of rows to predict, which needs no outcome. By default, the data's own rows.
        kind: The outcome's `"mean"`; its `"link"`, the linear predictor; a new `"outcome"`, for a prediction interval;
            or, if it has categories, the `"probability"` of each category.
        effects: Each row's `"own"`, where an unseen level gets a fresh one; `"zero"`; or the `"average"` over their
            distribution.
        fn: `fn(params, z, obs)`, an array to predict in place of the mean. The model then needs no `outcome`.
        level: The intervals' coverage.
        key: For whatever is found by draws, as most intervals for an outcome are. None is a fixed seed.

    Examples:
        >>> import emjax as em
        >>> data = em.design(em.datasets.sleepstudy(), by="subject", y="reaction", x="days", z="days")
        >>> fit = em.fit(model := em.models.LinearMixed(), data)
        >>> print(em.predict(model, data, fit, {"subject": [308, 999], "days": [5, 5]}).round(1))
           estimate  std. error    low   high
        0     351.8         7.9  336.2  367.3
        1     303.7        39.8  225.7  381.8
    """
    check_kind(kind, ("mean", "link", "outcome", "probability"), "kind")
    check_kind(effects, ("own", "zero", "average"), "effects")
    if fn is not None and (not callable(fn) or kind != "mean"):
        raise InputError(
            f'fn must be a function fn(params, z, obs), with kind="mean"; got {fn!r}, with {kind!r}.'
        )
    multiple = quantile(level)
    if new is not None:
        columns_of(new)
    setting, call = _setting("predict", model, data, fit, kind, fn, key)
    rows, (directions, loose) = setting.rows(new, effects), _directions(fit, setting)

    def predicted(part: Part, key: Array) -> tuple[np.ndarray, ...]:
        found = moments_of(
            part, call.params, directions, loose, averaged=effects == "average" and kind != "outcome"
        )
        if kind != "outcome":
            return found.estimate, np.sqrt(found.variance), *interval(found, multiple)
        found = found._replace(
            variance=found.variance + np.sum(found.share * found.noise, 1), width=found.width + found.noise
        )
        if setting.of_distribution("is_normal") and (
            part.classes or part.rule == "linear" or isinstance(part.source, Certain)
        ):
            return found.estimate, np.sqrt(found.variance), *interval(found, multiple)
        moving = np.vstack(
            [directions * _by_entry(setting.read_by_value(), call.params), np.zeros(loose.shape[1])]
        )
        ends = simulated_interval(
            part, call.params, call.problem.coordinates, moving, found.estimate.shape, level, key
        )
        return found.estimate, np.sqrt(found.variance), *(end + 0 * found.variance for end in ends)

    columns = _by_parts(setting, rows, effects, call.key, predicted)
    categories = _categories(setting) if kind == "probability" else None
    return rows.table(dict(zip(_COLUMNS, columns, strict=True)), _outcomes(setting.data), categories)


@with_usual_settings
def residuals(model: Model, data: Any, fit: Any, *, kind: str = "quantile", key: Any = None) -> Any:
    """A Series under the frame's index.

    Args:
        fit: A `Fit`, or parameters.
        kind: `"quantile"`, which are independent standard normals under the true model, whatever its family;
            `"response"`, the outcome less its prediction; or `"pearson"`, that over the outcome's standard deviation.
        key: Quantile residuals take one draw of the latents, and spread each count over its step. None is a fixed seed.
    """
    check_kind(kind, ("quantile", "response", "pearson"), "kind")
    setting, call = _setting("residuals", model, data, fit, "outcome", None, key)
    rows = setting.rows(None, "own")
    if (y := setting.asked.observed(rows.obs)) is None:
        raise ModelError('residuals cannot tell which leaf of the data is the outcome. Name it "y".')
    if kind == "quantile":
        values = quantile_residuals(
            setting, rows, call.key, lambda key: drawn_z(call._replace(key=key), count=1)
        )
    else:
        none = np.zeros((0, len(flat(call.params))))

        def fitted(part: Part, _: Array) -> tuple[np.ndarray, np.ndarray]:
            found = moments_of(part, call.params, none, none, averaged=True)
            return found.estimate, found.noise[:, 0]

        mean, noise = _by_parts(setting, rows, "own", call.key, fitted)
        with np.errstate(invalid="ignore"):  # a binomial with no trials has no residual
            values = (y - mean) / (np.sqrt(noise) if kind == "pearson" else 1)
    return rows.table({kind: values}, _outcomes(setting.data))[kind]


def _setting(
    name: str, model: Model, data: Any, fit: Any, kind: str, fn: Any, key: Any
) -> tuple[Setting, Call]:
    pandas()
    check_model(model)
    if not is_plain():
        raise InputError(f"{name} makes a table. Under a transform, use emjax.expect.")
    if isinstance(fit, Fit) and np.ndim(fit.status):
        raise InputError("This is a batch of fits. Take one: jax.tree.map(lambda a: a[0], fits).")
    order = ColumnOrder.of(fit)
    data = order.applied(data, model.prepare)
    own = adapted(model, data, fit)
    if model.posterior.independent and not own.posterior.independent and "mask" in data:
        own = dataclasses.replace(model, adapt=None)  # REML ties the groups together only to estimate
    if fn is None and own.outcome is None:
        raise ModelError(
            f"{name} needs the model's outcome(params, z, obs), the distribution of its outcomes given z."
        )
    with opened(own, data, None, None, order) as found:
        table = read_table(own, found, None)
        if Units(table.data, None, None).elsewhere and not (
            (isinstance(data, Mapping) and "mask" in data) or own.posterior.sequential
        ):
            raise InputError(f"{name} needs the data in memory, on one device. Pass a part of it at a time.")
        call = mixed(checked_call(own, table, fit, None, key, possible=True))
    asked = wrapped_anew(Asked(own.outcome, kind, fn, own.posterior.sequential))
    return (ByUnit if own.posterior.independent else ByLevel)(
        own, data, call.problem, call.params, asked
    ), call


def _by_parts(
    setting: Setting, rows: Rows, effects: str, key: Array, fn: Callable[[Part, Array], Any]
) -> Any:
    """`fn`'s columns, for all the units in their order."""
    chosen, parts = zip(*setting.parts(rows, effects, key), strict=True)
    found = [fn(part, jax.random.fold_in(key, 1 + i)) for i, part in enumerate(parts)]
    order = np.argsort(np.concatenate(chosen))
    return [np.concatenate(column)[order] for column in zip(*found, strict=True)]


def _directions(fit: Any, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """As `error_directions` gives them, but with any variances held that Henderson's equations hold."""
    none = np.zeros((0, len(flat(setting.params))))
    if not isinstance(fit, Fit):
        return none, none
    if fit.inference is None:
        warn(
            'The fit has no standard errors, so neither have its predictions. Fit with inference="observed".',
            UserWarning,
        )
        return np.full((1, none.shape[1]), np.nan), none
    free = ~_by_entry(setting.only_shrinking(), setting.params)
    directions, loose = error_directions(fit.inference)
    return directions * free, loose * free


def _by_entry(flags: Any, params: Any) -> np.ndarray:
    """From one flag a leaf."""
    return np.repeat(jax.tree.leaves(flags), [leaf.size for leaf in jax.tree.leaves(params)])


def _outcomes(data: Any) -> Any:
    """The names of the columns of a matrix of outcomes."""
    y = data.get("y") if isinstance(data, Mapping) else data
    return (
        getattr(data, "names", {}).get("y")
        if isinstance(data, Mapping) and not is_frame(y)
        else getattr(y, "columns", None)
    )


def _categories(setting: Setting) -> Any:
    """Their names, if the outcomes all have the same; and otherwise their values."""
    values, names = setting.of_distribution("categories"), set(getattr(setting.data, "levels", ()))
    shared = names.pop() if len(names) == 1 else None
    return shared if shared and len(shared) == len(values) else values.astype(int)

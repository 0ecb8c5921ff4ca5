"""`predict` and `residuals`: read their arguments, and make their tables."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from emjax._analysis.each_unit import Call, checked_call, drawn_z, mixed
from emjax._api.anywhere import opened
from emjax._api.inputs import adapted, check_model, read_table
from emjax._data.columns import ColumnOrder
from emjax._data.design import Design
from emjax._data.spread import Spread
from emjax._data.stored import Stored
from emjax._errors import InputError, ModelError
from emjax._inference.intervals import quantile
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._predictions.by_level import ByLevel
from emjax._predictions.by_unit import ByUnit
from emjax._predictions.columns import fitted, predicted
from emjax._predictions.new import columns_of
from emjax._predictions.outcome import Asked
from emjax._predictions.quantiles import quantile_residuals
from emjax._predictions.setting import Setting
from emjax._reports.display import pandas
from emjax._reports.result import Fit
from emjax._runtime.settings import with_usual_settings
from emjax._runtime.user_functions import wrapped_anew
from emjax._symbolic.jaxprs import is_plain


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
        0     351.9         8.0  336.2  367.6
        1     303.7        39.7  225.8  381.6
    """
    check_kind(kind, ("mean", "link", "outcome", "probability"), "kind")
    check_kind(effects, ("own", "zero", "average"), "effects")
    if fn is not None and (not callable(fn) or kind != "mean"):
        raise InputError(
            f'fn must be a function fn(params, z, obs), with kind="mean"; got {fn!r}, with {kind!r}.'
        )
    quantile(level)
    if new is not None:
        columns_of(new)
    setting, call = _setting("predict", model, data, fit, kind, fn, key)
    rows = setting.rows(new, effects)
    columns = predicted(setting, rows, fit, effects, level, call.key)
    return rows.table(
        columns, _outcomes(setting.data), _categories(setting) if kind == "probability" else None
    )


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
        mean, noise = fitted(setting, rows, call.key)
        with np.errstate(invalid="ignore"):  # a binomial with no trials has no residual
            values = (np.asarray(y) - mean) / (np.sqrt(noise) if kind == "pearson" else 1)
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
        if isinstance(table.data, Stored | Spread):
            raise InputError(f"{name} needs the data in memory, on one device. Pass a part of it at a time.")
        call = mixed(checked_call(own, table, fit, None, key, possible=True, judged=isinstance(fit, Fit)))
    asked = wrapped_anew(Asked(own.outcome, kind, fn, own.posterior.sequential))
    arranged = ByUnit if own.posterior.independent else ByLevel
    return arranged(own, data, call.problem, call.params, asked), call


def _outcomes(data: Any) -> Any:
    """The names of the columns of a matrix of outcomes."""
    if isinstance(data, Design):
        return data.names.get("y")
    return getattr(data.get("y") if isinstance(data, Mapping) else data, "columns", None)


def _categories(setting: Setting) -> Any:
    """Their names, or else their values, if the outcomes all have the same; and otherwise their numbers from 0."""
    values = np.unique(np.atleast_2d(setting.of_distribution("categories")), axis=0)
    names = set(getattr(setting.data, "levels", ()))
    if len(names) == 1 and len(shared := names.pop() or ()) == values.shape[1]:
        return shared
    return values[0].astype(int) if len(values) == 1 else range(values.shape[1])

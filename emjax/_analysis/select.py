"""Fit several models to one data set, and choose among them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from emjax._analysis.compare import Comparison, compare
from emjax._analysis.each_unit import expect
from emjax._api.fit import fit
from emjax._data.rows import aligned
from emjax._errors import InputError, ModelError
from emjax._files.archive import read_path
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._reports.result import Fit
from emjax._runtime.settings import with_usual_settings
from emjax._symbolic.jaxprs import is_plain
from emjax._warnings import collected, warn


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Comparison):
    """What `select` returns: a `Comparison`, with more arrays. Those about classes are NaN for other models.

    Attributes:
        fits: Each model's fit, by name.
        icl: BIC, plus twice the entropy of the units' class probabilities.
        entropy: How well the classes are told apart: one, less that entropy as a share of its greatest.
        smallest: The share of the units in the smallest class.
        at_best: How many starts reached the best mode.
    """

    fits: dict[Any, Fit]
    criterion: str
    icl: np.ndarray
    entropy: np.ndarray
    smallest: np.ndarray
    at_best: np.ndarray

    def _criterion(self) -> str:
        return self.criterion

    def _columns(self) -> dict[str, tuple[np.ndarray, str]]:
        classes = {
            "ICL": (self.icl, ".2f"),
            "entropy": (self.entropy, ".3f"),
            "smallest": (self.smallest, ".3f"),
        }
        known = {} if np.isnan(self.smallest).all() else classes
        return super()._columns() | known | {"starts at best": (self.at_best, "d")}


@with_usual_settings
def select(
    models: Mapping[Any, Model | tuple[Model, Any]], data: Any, *, criterion: str = "bic", **fit_options: Any
) -> Selection:
    """Fit each model, and compare them. `best` names the one with the least criterion.

    Args:
        models: A dict of models by name, such as their number of classes. A pair `(model, start)` gives that model
            its own `init`.
        criterion: `"bic"`, `"aic"`, or for models with classes `"icl"`.
        **fit_options: Those of `fit`, such as `restarts`. A `checkpoint` is the first model's path, and the others
            add `.1`, `.2` and so on to it.
    """
    check_kind(criterion, ("bic", "aic", "icl"), "criterion")
    named, starts = _models_and_starts(models, fit_options.pop("init", None))
    if not is_plain():
        raise InputError("select reads values. Call it outside any transform.")
    if criterion == "icl" and (others := [name for name, model in named.items() if not _has_classes(model)]):
        raise InputError(
            f'criterion="icl" needs classes, as Discrete(k) gives, and the model {others[0]!r} has none.'
        )
    fits = {
        name: _fitted(name, named[name], data, starts[name], _for_model(i, fit_options))
        for i, name in enumerate(named)
    }
    table = compare(fits)
    measures = [_of_classes(named[name], data, own, fit_options.get("weights")) for name, own in fits.items()]
    uncertainty, entropy, smallest = np.array(measures).T
    at_best = np.array([np.sum(np.asarray(own.restarts.mode) == 0) for own in fits.values()])
    return Selection(
        **vars(table),
        fits=fits,
        criterion=criterion,
        icl=table.bic + 2 * uncertainty,
        entropy=entropy,
        smallest=smallest,
        at_best=at_best,
    )


def _models_and_starts(models: Any, init: Any) -> tuple[dict[Any, Model], dict[Any, Any]]:
    """By name, and all checked before any is fitted. `init` is the start of those that have none beside them."""
    entries = dict(enumerate(models)) if isinstance(models, list | tuple) else models
    if not isinstance(entries, Mapping) or not entries:
        raise InputError(
            "select needs a dict of models by name, such as {k: LatentClass(k) for k in (1, 2, 3)}."
        )
    named, starts = {}, {}
    for name, entry in entries.items():
        parts = entry if isinstance(entry, list | tuple) else (entry, None)
        if len(parts) != 2 or not isinstance(parts[0], Model) or isinstance(parts[1], Model):
            kinds = ", ".join(type(part).__name__ for part in parts)
            raise InputError(
                f"select needs a dict of models by name, each a Model or a pair (model, start); but {name!r} is "
                f"{f'({kinds})' if parts is entry else f'a {type(entry).__name__}'}."
            )
        named[name], starts[name] = parts[0], init if parts[1] is None else parts[1]
        if starts[name] is None and named[name].init is None:
            raise InputError(f"The model {name!r} has no start. Give it as {{{name!r}: (model, start)}}.")
    return named, starts


def _for_model(position: int, options: dict[str, Any]) -> dict[str, Any]:
    """Each model has its own checkpoint."""
    if options.get("checkpoint") is None or not position:
        return options
    path = read_path(options["checkpoint"], "checkpoint")
    return options | {"checkpoint": path.with_name(f"{path.name}.{position}")}


def _fitted(name: Any, model: Model, data: Any, start: Any, options: dict[str, Any]) -> Fit:
    """A fit's warnings and errors say which model they are about."""
    try:
        with collected() as caught:
            result = fit(model, data, start, **options)
    except (InputError, ModelError) as error:
        error.args = (f"Model {name!r}: {error}",)
        raise
    for message in caught:
        warn(f"Model {name!r}: {message}")
    return result


def _has_classes(model: Model) -> bool:
    return model.posterior.enumerated and bool(model.posterior.class_entries())


def _of_classes(model: Model, data: Any, result: Fit, weights: Any) -> tuple[float, float, float]:
    """The entropy of the units' class probabilities, the same on a scale from one down to zero, and the least share."""
    from scipy.special import entr  # slow to import

    if not (_has_classes(model) and result.converged):
        return np.nan, np.nan, np.nan
    chances = np.nan_to_num(np.asarray(expect(model, data, result, weights=weights), float))
    counts = (
        np.ones(len(chances)) if weights is None else np.asarray(aligned(data, weights, "weights")[1], float)
    )
    sizes, total, blank = counts @ chances, counts @ entr(chances).sum(1), counts.sum() - float(result.n_obs)
    if model.count is None and blank > 0.5:  # a blank unit has the classes' own shares, and is no observation
        total, sizes = total - blank * entr(sizes / sizes.sum()).sum(), sizes * (1 - blank / sizes.sum())
    clarity = 1 - total / (sizes.sum() * np.log(len(sizes))) if len(sizes) > 1 else np.nan
    return total, clarity, sizes.min() / sizes.sum()

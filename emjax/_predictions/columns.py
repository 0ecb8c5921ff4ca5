"""A prediction's four columns, from what is known of the latents and of the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from emjax._data.trees import flat
from emjax._errors import ModelError
from emjax._inference.covariance import error_directions
from emjax._inference.intervals import quantile
from emjax._predictions.known import Certain
from emjax._predictions.moments import interval, moments_of
from emjax._predictions.part import Part
from emjax._predictions.rows import Rows
from emjax._predictions.setting import Setting
from emjax._predictions.simulated import simulated_interval
from emjax._reports.result import Fit
from emjax._warnings import warn

_NAMES = ("estimate", "std. error", "low", "high")


class _Doubt(NamedTuple):
    """Of the estimates, as rows over the flattened parameters."""

    directions: np.ndarray  # whose outer products add up to the covariance
    loose: np.ndarray  # the flat directions
    finite: Any = True  # the entries that may be drawn. One that runs to infinity stays at its limit

    @classmethod
    def of(cls, fit: Any, setting: Setting) -> "_Doubt":
        none = np.zeros((0, len(flat(setting.params))))
        if not isinstance(fit, Fit):
            return cls(none, none)
        if fit.inference is None:
            warn(
                'The fit has no standard errors, so its predictions have none. Fit with inference="observed".',
                UserWarning,
            )
            return cls(np.full((1, none.shape[1]), np.nan), none)
        free = ~_by_entry(setting.only_shrinking(), setting.params)
        directions, loose = error_directions(fit.inference)
        return cls(
            directions * free,
            loose * free,
            ~(flat(fit.inference.unidentified) & flat(fit.inference.at_boundary)),
        )


def predicted(
    setting: Setting, rows: Rows, fit: Any, effects: str, level: float, key: Array
) -> dict[str, np.ndarray]:
    doubt, multiple, of_outcome = _Doubt.of(fit, setting), quantile(level), setting.asked.kind == "outcome"

    def of_mean(part: Part, _: Array) -> Any:
        found = moments_of(part, setting.params, doubt.directions, doubt.loose, averaged=effects == "average")
        return found.estimate, np.sqrt(found.variance), *interval(found, multiple)

    def of_new_outcome(part: Part, key: Array) -> Any:
        found = moments_of(part, setting.params, doubt.directions, doubt.loose, averaged=False)
        variance = found.variance + np.sum(found.share * found.noise, 1)
        if setting.of_distribution("is_normal") and (
            part.classes or part.rule == "linear" or isinstance(part.source, Certain)
        ):
            ends = interval(found._replace(variance=variance, width=found.width + found.noise), multiple)
        else:
            # A dispersion is taken as known. Where it is hardly determined, normal draws of it would be absurd.
            drawn = doubt.directions * (doubt.finite & _by_entry(setting.read_by_value(), setting.params))
            ends = simulated_interval(
                part, setting.params, setting.problem.coordinates, drawn, variance.shape, level, key
            )
        return found.estimate, np.sqrt(variance), *(np.where(np.isnan(variance), np.nan, end) for end in ends)

    return dict(
        zip(
            _NAMES,
            _by_parts(setting, rows, effects, key, of_new_outcome if of_outcome else of_mean),
            strict=True,
        )
    )


def fitted(setting: Setting, rows: Rows, key: Array) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means of each outcome's own mean and variance."""
    doubt = _Doubt.of(None, setting)

    def of_part(part: Part, _: Array) -> Any:
        found = moments_of(part, setting.params, doubt.directions, doubt.loose, averaged=True)
        return found.estimate, found.noise[:, 0]

    return _by_parts(setting, rows, "own", key, of_part)


def _by_parts(
    setting: Setting, rows: Rows, effects: str, key: Array, fn: Callable[[Part, Array], Any]
) -> Any:
    """`fn`'s columns, for all the units in their order."""
    chosen, parts = zip(*setting.parts(rows, effects, key), strict=True)
    found = [fn(part, jax.random.fold_in(key, 1 + i)) for i, part in enumerate(parts)]
    order = np.argsort(np.concatenate(chosen))
    columns = [np.concatenate(column)[order] for column in zip(*found, strict=True)]
    if np.isnan(columns[0]).all():
        raise ModelError(
            "Every prediction is NaN. Some distributions have no mean, as NumPyro's Cauchy and OrderedLogistic do not: "
            "give predict an fn, and take quantile residuals."
        )
    return columns


def _by_entry(flags: Any, params: Any) -> np.ndarray:
    """From one flag a leaf."""
    return np.repeat(jax.tree.leaves(flags), [leaf.size for leaf in jax.tree.leaves(params)])

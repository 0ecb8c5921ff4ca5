"""A fit is made to the model's standardised data, if it offers any, and its results are mapped back.

A random slope on a calendar year makes the covariance of the effects singular to within a part in a million, and its
likelihood a thin, curved ridge. On the centred year it is an ordinary problem, and one linear map relates the two.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from emjax._arrays.control import is_traced
from emjax._data.ragged import Ragged
from emjax._data.read import Table
from emjax._data.stored import Stored
from emjax._inference.covariance import Inference
from emjax._inference.rescaled import mapped_linearly
from emjax._model import Model
from emjax._reports.result import Fit
from emjax._runtime.tiers import is_spread
from emjax._settings import Settings
from emjax._symbolic.jaxprs import is_plain
from emjax.constraints._coordinates import Coordinates


@dataclass(frozen=True, eq=False)
class _Prior(Settings):
    """It sees the user's own parameters."""

    fn: Any
    back: Any

    def __call__(self, params: Any) -> Array:
        return self.fn(self.back(params))


@dataclass(frozen=True)
class Standardized:
    """The model and the data to use. `there` maps the user's parameters to theirs, and `back` is its inverse."""

    model: Model
    table: Table
    there: Callable[[Any], Any] = lambda params: params
    back: Callable[[Any], Any] | None = None

    @classmethod
    def of(cls, model: Model, table: Table) -> "Standardized":
        """As they are, unless the data's values can be read."""
        if model.standardize is None or not is_plain() or isinstance(table.data, Stored):
            return cls(model, table)
        if is_traced(table.data) or any(map(is_spread, jax.tree.leaves(table.data))):
            return cls(model, table)
        ragged = isinstance(table.data, Ragged)  # then it is emjax's own, which treats each row by itself
        found = model.standardize(model, table.data.as_rows() if ragged else jax.device_get(table.data))
        if found is None:
            return cls(model, table)
        data, there, back = found
        if ragged:
            data = table.data.from_rows(data)
        else:
            data = jax.tree.map(
                lambda old, new: jax.device_put(new) if isinstance(old, Array) else new, table.data, data
            )
        prior = model.log_prior and _Prior(model.log_prior, back)
        return cls(dataclasses.replace(model, log_prior=prior), table._replace(data=data), there, back)

    def undone(self, fit: Fit, coordinates: Coordinates) -> Fit:
        """The fit to the user's own data."""
        if (back := self.back) is None:
            return fit

        def each(record: Any) -> Any:
            return record and dataclasses.replace(record, params=jax.vmap(back)(record.params))

        return dataclasses.replace(
            fit,
            params=back(fit.params),
            restarts=each(fit.restarts),
            history=each(fit.history),
            inference=fit.inference and self.inference(fit.inference, coordinates),
        )

    def own(self, params: Any) -> Any:
        """The user's own, from those of the standardised data."""
        return params if self.back is None else self.back(params)

    def inference(self, found: Inference, coordinates: Coordinates) -> Inference:
        return found if self.back is None else mapped_linearly(found, coordinates, self.back)

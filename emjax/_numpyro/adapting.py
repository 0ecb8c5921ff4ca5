"""The model that a program gives for one data set."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from emjax._data.cutting import Grouping
from emjax._errors import InputError, ModelError
from emjax._fitting.starts import FixedStart
from emjax._model import Model
from emjax._numpyro.arguments import keywords
from emjax._numpyro.program import Program
from emjax._numpyro.reading import Reading, UsersCode
from emjax._numpyro.supports import constraint_for


@dataclass(frozen=True, eq=False)
class Source:
    """What `from_numpyro` was given."""

    program: Callable[..., Any]
    by: str | None
    estimate: tuple[str, ...]

    def read(self, arguments: dict[str, Any]) -> Reading:
        return Reading(Program(self.program, arguments, self.estimate), self.by)


def adapted(source: Source, model: Model, posterior: Any, data: Any, params: Any) -> Model:
    """What the user has set by `model.replace` stays: constraints are merged, and a prior is added to the program's."""
    arguments = keywords(source.program, data)
    with jax.core.eval_context():  # the data is concrete, even where the call is under a transform
        reading = source.read(arguments)
        reading.check(reading)
    program, units, latents = reading.program, reading.units, reading.latents
    _check_params(program.start, params)
    priors = [prior for prior in (units.log_prior, model.log_prior) if prior is not None]
    found = dataclasses.replace(
        model,
        log_joint=UsersCode(latents.log_joint(units.log_joint)),
        posterior=latents.posterior(units, program.start)
        if posterior is None
        else latents.completed(posterior),
        constraints={
            name: constraint_for(name, program.support(program.sites[name])) for name in program.start
        },
        log_prior=UsersCode(lambda params: sum(prior(params) for prior in priors)) if priors else None,
        init=model.init or FixedStart(program.start),
        prepare=_Prepare(source, arguments, reading),
    )
    return found if model.constraints is None else found.replace(constraints=model.constraints)


def _check_params(start: dict[str, Any], params: Any) -> None:
    if not start:
        raise ModelError(
            "The program has no parameters. Add a param site, or name some sample sites in estimate."
        )
    if params is None:
        return
    if not isinstance(params, dict) or set(params) != set(start):
        given = list(params) if isinstance(params, dict) else type(params).__name__
        raise InputError(f"The program's parameters are a dict with the keys {list(start)}; got {given}.")
    for name, own in start.items():
        if isinstance(own, np.ndarray) and np.shape(params[name]) != own.shape:
            raise InputError(
                f"On this data, site {name!r} has the shape {own.shape}, but the parameter has {np.shape(params[name])}."
            )


class _Prepare(Grouping):
    """From the program's arguments to the units."""

    def __init__(self, source: Source, arguments: dict[str, Any], reading: Reading) -> None:
        self._source, self._arguments, self._reading = source, arguments, reading

    def __call__(self, data: Any) -> Any:
        arguments = keywords(self._source.program, data)
        if arguments.keys() == self._arguments.keys() and all(
            _is_same(value, self._arguments[name]) for name, value in arguments.items()
        ):
            return dict(self._reading.units.data)
        # Other data, as when a plot makes a grid. The model's functions may hold constants of the first.
        with jax.core.eval_context():
            other = self._source.read(arguments)
            if other.units.data.keys() != self._reading.units.data.keys():
                raise InputError(
                    "The program reads this data differently from the data that the call was given."
                )
            other.check(self._reading)
        return other.units.data


def _is_same(one: Any, other: Any) -> bool:
    """A frame gives a new Series each time that a column is read."""
    return one is other or (hasattr(one, "equals") and type(one) is type(other) and bool(one.equals(other)))

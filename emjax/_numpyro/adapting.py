"""The model that a program gives for one data set."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from emjax._data.cutting import Grouping
from emjax._data.rows import row_labels
from emjax._errors import InputError, ModelError
from emjax._fitting.starts import FixedStart
from emjax._model import Model
from emjax._numpyro.arguments import keywords
from emjax._numpyro.check import check_density
from emjax._numpyro.crossed import Crossed, NotMultilevel
from emjax._numpyro.cuts import Cutter
from emjax._numpyro.independent import Independent, traced_once
from emjax._numpyro.inputs import RowDensity, UsersCode
from emjax._numpyro.layout import Coupled, axes_to_try
from emjax._numpyro.program import Program
from emjax._numpyro.supports import constraint_for

Reading = Independent | Crossed


@dataclass(frozen=True, eq=False)
class Source:
    """What `from_numpyro` was given."""

    program: Callable[..., Any]
    by: str | None
    estimate: tuple[str, ...]

    def read(self, arguments: dict[str, Any], density: Any = None) -> tuple[Reading, RowDensity | None]:
        """The program's form on this data, and its log prior. Raises unless they give NumPyro's density.

        A `density` from another reading is checked in place of its own.
        """
        with jax.core.eval_context():  # the data is concrete, even where the call is under a transform
            program = Program(self.program, arguments, self.estimate)
            cutter = Cutter(program.graph)
            reading = self._form(program, cutter, row_labels(arguments))
            cuts = [cutter.cut(term.node, {}, {}) for term in program.terms if term.kind == "prior"]
            prior = RowDensity(program, cuts, {}) if cuts else None
            terms = functools.partial(reading.terms, traced_once(density or reading.density))
            check_density(program, terms, prior)
        return reading, prior

    def _form(self, program: Program, cutter: Cutter, labels: Any) -> Reading:
        try:
            return Independent(program, cutter, self.by, labels)
        except Coupled as coupled:
            reason = str(coupled)
        if self.by is None and len(program.latents) > 1:
            for axes in axes_to_try(program):
                with contextlib.suppress(NotMultilevel):
                    return Crossed(program, cutter, axes)
        raise ModelError(reason)


def adapted(source: Source, model: Model, posterior: Any, data: Any, params: Any) -> Model:
    """What the user has set by `model.replace` stays: constraints are merged, and a prior is added to the program's."""
    arguments = keywords(source.program, data)
    reading, prior = source.read(arguments)
    program, priors = reading.program, [own for own in (prior, model.log_prior) if own is not None]
    _check_params(program.start, params)
    own = reading.model(posterior, _Prepare(source, arguments, reading))
    found = dataclasses.replace(
        model,
        log_joint=own.log_joint,
        posterior=own.posterior,
        prepare=own.prepare,
        count=model.count or own.count,
        constraints={
            name: constraint_for(name, program.support(program.sites[name])) for name in program.start
        },
        log_prior=UsersCode(lambda params: sum(own(params) for own in priors)) if priors else None,
        init=model.init or FixedStart(program.start),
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
        if isinstance(own, np.ndarray) and (shape := np.shape(params[name])) != own.shape:
            raise InputError(
                f"On this data, site {name!r} has the shape {own.shape}, but the parameter has {shape}."
            )


class _Prepare(Grouping):
    """From the program's arguments to the columns that its density reads."""

    def __init__(self, source: Source, arguments: dict[str, Any], reading: Reading) -> None:
        self._source, self._arguments, self._reading = source, arguments, reading

    def __call__(self, data: Any) -> Any:
        arguments = keywords(self._source.program, data)
        if arguments.keys() == self._arguments.keys() and all(
            _is_same(value, self._arguments[name]) for name, value in arguments.items()
        ):
            return dict(self._reading.data)
        # Other data, as when a plot makes a grid. The density may hold constants of the first, so it is checked anew.
        groups, labels = _groups(self._reading), row_labels(arguments)
        if not groups or labels is None or labels.equals(row_labels(self._arguments)):
            other = self._source.read(arguments, self._reading.density)[0]
            if not groups or groups == _groups(other):
                return other.data
        raise InputError(
            "A NumPyro program numbers its own groups, so emjax cannot match other rows to the groups of the data. "
            "For new rows, use numpyro.infer.Predictive with params=fit.params."
        )


def _groups(reading: Reading) -> list[bytes]:
    """The unit of every row, for each plate of rows."""
    return [own.units.tobytes() for own in reading.layout.blocks] if isinstance(reading, Independent) else []


def _is_same(one: Any, other: Any) -> bool:
    """A frame gives a new Series each time that a column is read."""
    return one is other or (hasattr(one, "equals") and type(one) is type(other) and bool(one.equals(other)))

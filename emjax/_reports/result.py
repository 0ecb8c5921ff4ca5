"""What `fit` returns."""

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from emjax._arrays.control import soonest
from emjax._arrays.held import hidden, holds_any, revealed
from emjax._arrays.host import xp
from emjax._convergence.status import Status
from emjax._data.read import HoldsParams
from emjax._data.sources import Names, Source, with_source, without_source
from emjax._inference.covariance import Inference
from emjax._reports.display import Summary
from emjax._reports.summary import summarise
from emjax._runtime.settings import in_own_precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Restarts:
    """How every start ended, stacked on the first axis."""

    params: Any
    log_likelihood: Array
    status: Array
    iterations: Array
    passes: Array
    mode: Array
    lower_bound: Array | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class History:
    """The best start by iteration. Row 0 is the start, and rows after the end are NaN."""

    params: Any
    log_likelihood: Array
    lower_bound: Array | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Details:
    """What the summary needs beyond the public fields."""

    heights: Array  # each start's log posterior, up to a constant
    unresolved: Array  # the ranking of the starts is in doubt
    distance: Array  # to the mode, in standard errors; NaN if it was not read
    collapsed: Any  # like the parameters
    draws: Array  # a unit, at the end of a sampled fit
    unmixed: Array  # the moves in which Markov chains failed to mix, else zero
    declined: Array  # sufficient statistics were found, but were not accurate enough
    dropped: Array  # each start: it crawled far below a mode already found, and was ended
    out_of_time: Array  # each start: `max_seconds` ended it
    method: str = field(metadata={"static": True})
    kind: str | None = field(metadata={"static": True})
    # Which step each leaf got, if one was derived.
    m_step: str | None = field(default=None, metadata={"static": True})
    # As JSON: the labels of each leaf's axes, if the data came from `design`.
    names: str | None = field(default=None, metadata={"static": True})
    # How the log-likelihood differs from the exact one, if it does.
    likelihood: str | None = field(default=None, metadata={"static": True})
    fixed_effects: Array | None = (
        None  # of a restricted likelihood: numbers that tell one set of them from another
    )
    route: str | None = field(default=None, metadata={"static": True})
    # As in `Inference`, for a fit that has none.
    unidentified: Any = None
    at_boundary: Any = None
    # The columns that it was fitted to.
    source: Source = field(default=Source(), metadata={"static": True})


class Result(HoldsParams):
    """What the rest of emjax asks of a `Fit`, beside its public fields."""

    @property
    def details(self) -> Details:
        return vars(self)["_details"]

    @property
    def estimates(self) -> Any:
        """`params`, with no leaf but the arrays that were estimated."""
        return vars(self)["params"]

    @property
    def flags(self) -> tuple[Any, Any]:
        """`unidentified` and `at_boundary`. They are None only if neither inference nor convergence was asked for."""
        holder = vars(self)["inference"] or self.details
        return holder.unidentified, holder.at_boundary

    @property
    def runs_away(self) -> Any:
        """Whether some estimate is infinite, which is flagged as both on the boundary and not identified."""
        flags = map(jax.tree.leaves, self.flags)
        return sum((loose & edge).sum() for loose, edge in zip(*flags, strict=True)) > 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A pytree of arrays, without the model or the data.

    It describes the best start that converged, or the best finite one if none did. Wherever a function takes
    parameters, it takes a fit too.

    Attributes:
        params: The estimate, with the structure of the start.
        log_likelihood: Without the prior. NaN if the model has no way to it.
        log_likelihood_error: Its Monte Carlo standard error where `MCMC` estimates it; or a bound on its
            rounding error, where float32 loses much of it; else zero.
        n_obs: The sum of the weights, times the model's `count`.
        n_free: The number of free parameters.
        status: An integer array that equals one of `Status`.
        iterations: The updates made.
        passes: Sweeps over the data of any kind, those for checks and inference aside.
        fast_path: Whether the fit ran on sufficient statistics.
        restarts: Every start's `params`, `log_likelihood`, `status`, `iterations` and `passes`; and its
            `mode`, numbered from 0 for the highest, or -1 if it did not converge. Relabellings are one mode.
        history: If asked for, `params` and `log_likelihood` by iteration.
        mc_error: Like `params`: the Monte Carlo error of a sampled fit, else zero.
        inference: An `Inference`, or None if it was skipped.
        lower_bound: Of a variational fit, whose `log_likelihood` is NaN: the evidence lower bound, without the prior.
            Its `restarts` and `history` have it too. Otherwise None.
    """

    params: Any
    log_likelihood: Array
    log_likelihood_error: Array
    n_obs: Array
    n_free: Array
    status: Array
    iterations: Array
    passes: Array
    fast_path: Array
    restarts: Restarts
    history: History | None
    mc_error: Any
    inference: Inference | None
    _details: Details
    lower_bound: Array | None = None

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        converged = lambda status: status == Status.CONVERGED  # noqa: E731
        return (
            soonest(converged, self.status) if isinstance(self.status, jax.Array) else converged(self.status)
        )

    @property
    def aic(self) -> Array:
        """Akaike's criterion. NaN if the likelihood is unbounded."""
        return self._criterion(lambda _: 2.0)

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion. NaN if the likelihood is unbounded."""
        return self._criterion(lambda n_obs: xp.log(n_obs))

    @property
    def stderr(self) -> Any:
        """`inference.stderr`, or None if inference was skipped."""
        return None if self.inference is None else self.inference.stderr

    @in_own_precision
    def summary(self, names: Any = None) -> Summary:
        """Estimates, standard errors, intervals, the modes found and how the fit ended.

        It is a string, which a notebook shows as a table. Its `to_frame()` gives a pandas DataFrame, and
        `to_latex()` a table for a paper. A batch of fits gives one table, with a level for the fit.

        Args:
            names: Labels for a leaf's entries, by the leaf's name: `{"coef": frame.columns}`. They go to
                the last axis of their length; a tuple gives one list, or None, for each axis.
        """
        return summarise(self, names)

    @in_own_precision
    def _criterion(self, price: Callable[[Array], Any]) -> Array:
        def criterion(status: Array, log_likelihood: Array, n_free: Array, n_obs: Array) -> Array:
            return xp.where(status == Status.DEGENERATE, np.nan, price(n_obs) * n_free - 2 * log_likelihood)

        return soonest(criterion, self.status, self.log_likelihood, self.n_free, self.n_obs)

    def __repr__(self) -> str:
        status: Any = self.status
        if getattr(status, "shape", None) == () and not isinstance(status, jax.core.Tracer):
            status = Status(int(status)).name
        height = "log_likelihood" if self.lower_bound is None else "lower_bound"
        return f"Fit(status={status}, {height}={getattr(self, height)}, params={self.params!r})"


def _sourced_params(fit: Fit) -> Any:
    """A dict's keys keep its source by themselves. Arrays lose it whenever JAX makes them anew, or unpickles them."""
    params, details = vars(fit)["params"], fit.details
    if type(params) is dict or not isinstance(details, Details):
        return params
    return with_source(params, details.source)


# A field of a dataclass cannot be declared as a property.
Fit.params = property(_sourced_params, lambda fit, value: vars(fit).update(params=value))


@jax.tree_util.register_pytree_with_keys_class
class _FitOfModules(Fit):
    """For parameters with leaves that pass through. To JAX it is still a pytree of arrays alone."""

    @property
    def params(self) -> Any:
        return revealed(_sourced_params(self))

    @params.setter
    def params(self, value: Any) -> None:
        vars(self)["params"] = hidden(value)

    def tree_flatten_with_keys(self) -> Any:
        return [
            (jax.tree_util.GetAttrKey(own.name), vars(self)[own.name]) for own in dataclasses.fields(Fit)
        ], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Fit:
        self = object.__new__(cls)
        vars(self).update(zip((own.name for own in dataclasses.fields(Fit)), parts, strict=True))
        return self


def shown(fit: Fit) -> Fit:
    """As users get it: with the leaves that pass through back in its `params`."""
    if not holds_any(fit.estimates):
        return fit
    return _FitOfModules.tree_unflatten(None, [vars(fit)[own.name] for own in dataclasses.fields(Fit)])


def with_columns(fit: Fit, names: Names, *, confirmed: bool = True) -> Fit:
    """A new fit, with a note on it and on its parameters of the columns that it saw."""
    source, fields = Source(names, fit.params if confirmed else None), vars(fit := copy.copy(fit))
    fields["_details"] = dataclasses.replace(fit.details, source=source)
    fields["params"] = with_source(without_source(fit.estimates), source)
    for name in ("restarts", "history"):
        if fields[name] is not None:
            fields[name] = dataclasses.replace(fields[name], params=with_source(fields[name].params, source))
    return fit


def as_bound(fit: Fit) -> Fit:
    """For a fit that has climbed a lower bound in the likelihood's place."""

    def moved(record: Any) -> Any:
        return record and dataclasses.replace(
            record,
            lower_bound=record.log_likelihood,
            log_likelihood=np.nan * lax.stop_gradient(record.log_likelihood),
        )

    return dataclasses.replace(moved(fit), restarts=moved(fit.restarts), history=moved(fit.history))


def stalled_if(condition: Any, fit: Fit) -> Fit:
    """For a fit that converged on a likelihood which then proved too inexact. So did its other starts."""
    status = xp.where(
        condition & (fit.restarts.status == Status.CONVERGED), Status.STALLED, fit.restarts.status
    )
    restarts = dataclasses.replace(
        fit.restarts, status=status, mode=xp.where(condition, -1, fit.restarts.mode)
    )
    return dataclasses.replace(fit, status=xp.where(condition, Status.STALLED, fit.status), restarts=restarts)


def names_of(params: Any) -> str | None:
    """The names that a fit keeps. Bare parameters have none."""
    return params.details.names if isinstance(params, Fit) else None

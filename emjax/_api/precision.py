"""What is done when float32 is not enough: a plain call is made again in float64, and any other says so."""

import contextvars
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from emjax._checking.audit import Audit
from emjax._data.columns import ColumnOrder, remember
from emjax._evaluators.problem import Problem
from emjax._inference.covariance import Inference
from emjax._jax.control import is_plain
from emjax._jax.host import on_host, xp
from emjax._jax.platform import platform
from emjax._jax.precision import by_precision
from emjax._objective.spectrum import FLOAT32_FRACTION
from emjax._reports.result import Fit, stalled_if

F = TypeVar("F", bound=Callable[..., Any])

#: A bound on a log-likelihood's rounding error above this could show in a comparison of models.
_NOTABLE = 0.2
#: With a bound above one in all and this much a unit, the E-step's own weights are off too.
_RUINOUS = 5e-3

_CAN_REPEAT = contextvars.ContextVar("can_repeat", default=False)
_BEGAN = contextvars.ContextVar("began", default=0.0)


class _TooCoarse(Exception):
    """Ends a call in float32, so that `in_enough_precision` makes it again."""


def in_enough_precision(fn: F) -> F:
    """For a public function that calls `ask_for_float64`. Its result is in the caller's precision either way."""

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        began = time.monotonic()

        def attempt(can_repeat: bool, *args: Any, **options: Any) -> Any:
            token, _ = _CAN_REPEAT.set(can_repeat), _BEGAN.set(began)
            try:
                return fn(*args, **options)
            finally:
                _CAN_REPEAT.reset(token)

        can_repeat = by_precision(False, True) and is_plain() and platform() != "tpu"
        try:
            return attempt(can_repeat, *args, **options)
        except _TooCoarse:
            if _CAN_REPEAT.get():  # within another such call, such as a bootstrap, which needs it throughout
                raise
        try:
            with jax.enable_x64(True):  # a checkpoint holds the run in float32
                result = attempt(False, *args, **{k: v for k, v in options.items() if k != "checkpoint"})
                narrow = jax.tree.map(_narrowed, result)
        except TypeError:  # the model mixes in float32 values of its own, where `lax` allows only one type
            return attempt(False, *args, **options)
        if isinstance(result, Fit):
            remember(narrow, ColumnOrder.of(result).names)
        return narrow

    return cast(F, call)


def time_of_call() -> float:
    """When the user made this call, on the clock of `time.monotonic`. A repeat in float64 began then too."""
    return _BEGAN.get()


def ask_for_float64(problem: Problem, found: Audit | None, inference: Inference | None = None) -> None:
    """Has the call made again in float64, if that is needed and can be done.

    It is needed if terms cancel; or if nearly all the information on something is missing, so that float32 cannot
    find what is left. Draws have a larger error of their own, and would take long to repeat.
    """
    if problem.sampled or not _CAN_REPEAT.get():
        return
    if (found is not None and cancels(problem, found)) or (
        inference and np.asarray(inference.rate) > 1 - 2 * FLOAT32_FRACTION
    ):
        repeat_in_float64()


def repeat_in_float64() -> None:
    """Ends a call in float32 and has it made again in float64, if that can be done."""
    if _CAN_REPEAT.get():
        raise _TooCoarse


def without_repeats() -> None:
    """For a call whose data can be read only once."""
    _CAN_REPEAT.set(False)


def cancels(problem: Problem, found: Audit) -> Any:
    """Whether float32 loses a notable part of the log-likelihood."""
    with on_host(is_plain()):
        return xp.asarray(found.lost) * problem.units.total() > _NOTABLE


def with_its_rounding(problem: Problem, found: Audit, fit: Fit) -> Fit:
    """For a fit that must stay in float32: with the error of its log-likelihood, and `STALLED` if that is large."""
    error = xp.where(cancels(problem, found), found.lost * problem.units.total(), 0)
    ruined = fit.converged & (error > 1) & (found.lost > _RUINOUS)
    return dataclasses.replace(
        stalled_if(ruined, fit),
        log_likelihood_error=xp.hypot(fit.log_likelihood_error, error),
        inference=fit.inference and fit.inference._withheld(ruined),
    )


def _narrowed(leaf: Any) -> Any:
    if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):  # a result that is no pytree
        return dataclasses.replace(leaf, **jax.tree.map(_narrowed, vars(leaf)))
    if not hasattr(leaf, "dtype"):
        return leaf
    narrower = {"float64": "float32", "int64": "int32"}.get(leaf.dtype.name)
    return leaf if narrower is None else leaf.astype(narrower)

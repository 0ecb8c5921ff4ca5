"""Whether a call had digits enough for its result. It may not in float32, as under a transform."""

import dataclasses
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import unless_host_can_skip
from emjax._arrays.host import on_host, xp
from emjax._arrays.precision import by_precision
from emjax._checking.audit import Audit
from emjax._checking.capacity import far_from_zero, strain
from emjax._data.trees import flat, path_name
from emjax._errors import InputError
from emjax._passes.problem import Problem
from emjax._reports.result import Fit, stalled_if
from emjax._symbolic.jaxprs import is_plain

#: A bound on a log-likelihood's rounding error above this could show in a comparison of models.
_NOTABLE = 0.2
#: With a bound above one in all and this much a unit, the E-step's own weights are off too.
_MOST_LOST = 5e-3
_REMEDY = 'or call jax.config.update("jax_enable_x64", True).'


def rounding_error(problem: Problem, found: Audit) -> Any:
    """A bound on what the log-likelihood loses as its terms cancel; or zero, if that is too little to matter."""
    with on_host(is_plain()):
        error = xp.asarray(found.lost) * problem.units.total()
        return xp.where(error > _NOTABLE, error, 0)


def lacks_digits(problem: Problem, found: Audit) -> Any:
    """Whether rounding or overflow spoils the E-step, and so all that follows from it."""
    cancelled = (rounding_error(problem, found) > 1) & (found.lost > _MOST_LOST)
    return cancelled if is_plain() else cancelled | strain(problem).any()


def raise_if_types_too_narrow(problem: Problem) -> None:
    """For a plain call: refuses data that its types cannot hold."""
    blurred, _, overflow = jax.device_get(strain(problem))
    if overflow:
        raise InputError(
            f"Arithmetic on the data's whole numbers overflows {by_precision('int64', 'int32')} inside the model. "
            "Pass those columns as floats."
        )
    if blurred.any():
        raise InputError(
            f"float32 rounds {_first_leaf(problem, blurred)} to a few distinct values. "
            f"Subtract an origin from it, {_REMEDY}"
        )


def raise_if_digits_lack(problem: Problem, found: Audit) -> None:
    """For a plain call that has no status to give."""
    raise_if_types_too_narrow(problem)
    if lacks_digits(problem, found):
        raise InputError(
            f"In float32, large terms of log_joint cancel. Write it so that they do not, {_REMEDY}"
        )


def swamping_origin(problem: Problem, fit: Fit) -> str | None:
    """For a plain call: why the fit cannot stand, if a column's origin may have swamped its spread."""
    if not (far := np.asarray(_swamped(problem, fit))).any():
        return None
    return (
        f"{_first_leaf(problem, far)} has a column so far from zero that rounding hides its effect from that of a "
        "constant. Subtract an origin from it."
    )


def _swamped(problem: Problem, fit: Fit) -> Any:
    """The leaves of the data that are far from zero, if a direction seems flat. The fit may be far from its end."""
    if fit.flags[0] is None:
        return np.False_
    loose = fit.converged & xp.any(flat(fit.flags[0]))
    return unless_host_can_skip(loose, lambda: loose & far_from_zero(problem), np.False_)


def _first_leaf(problem: Problem, flags: Any) -> str:
    return path_name("data", jax.tree.leaves_with_path(problem.units.unit)[np.argmax(flags)][0])


def with_its_rounding(problem: Problem, found: Audit, fit: Fit) -> Fit:
    """With the error of its log-likelihood, and `STALLED` if that is too large."""
    too_rough = lacks_digits(problem, found)
    doubtful = too_rough if is_plain() else too_rough | _swamped(problem, fit).any()
    return dataclasses.replace(
        stalled_if(fit.converged & doubtful, fit),
        log_likelihood_error=xp.hypot(fit.log_likelihood_error, rounding_error(problem, found)),
        inference=fit.inference and fit.inference._withheld(too_rough),
    )

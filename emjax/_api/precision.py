"""Where a call must compute in float32, as under a transform: whether that is enough for its result."""

import dataclasses
from typing import Any

from emjax._checking.audit import Audit
from emjax._errors import InputError
from emjax._evaluators.problem import Problem
from emjax._jax.control import is_plain
from emjax._jax.host import on_host, xp
from emjax._jax.precision import by_precision
from emjax._reports.result import Fit, stalled_if

#: A bound on a log-likelihood's rounding error above this could show in a comparison of models.
_NOTABLE = 0.2
#: With a bound above one in all and this much a unit, the E-step's own weights are off too.
_RUINOUS = 5e-3


def rounding_error(problem: Problem, found: Audit) -> Any:
    """A bound on what the log-likelihood loses as its terms cancel; or zero, if that is too little to matter."""
    with on_host(is_plain()):
        error = xp.asarray(found.lost) * problem.units.total()
        return xp.where(error > _NOTABLE, error, 0)


def is_ruined(problem: Problem, found: Audit) -> Any:
    """Whether rounding spoils the E-step too, and so all that follows from it."""
    return (rounding_error(problem, found) > 1) & (found.lost > _RUINOUS)


def raise_if_ruined(problem: Problem, found: Audit) -> None:
    if is_ruined(problem, found):
        raise InputError(
            "float32 has too few digits for this model and data. Subtract an origin from large values, "
            'or call jax.config.update("jax_enable_x64", True).'
        )


def with_its_rounding(problem: Problem, found: Audit, fit: Fit) -> Fit:
    """With the error of its log-likelihood, and `STALLED` if that is large."""
    if by_precision(True, False):
        return fit
    ruined = fit.converged & is_ruined(problem, found)
    return dataclasses.replace(
        stalled_if(ruined, fit),
        log_likelihood_error=xp.hypot(fit.log_likelihood_error, rounding_error(problem, found)),
        inference=fit.inference and fit.inference._withheld(ruined),
    )

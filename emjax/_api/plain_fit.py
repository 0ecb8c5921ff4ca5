"""A fit outside any transform: values can be read, so bad input raises, and only what runs is compiled."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from emjax._api.evaluate import check_louis
from emjax._api.precision import ask_for_float64, cancels, with_its_rounding
from emjax._api.quadrature_error import against_finer_rule
from emjax._checking import refusals
from emjax._checking.audit import Audit
from emjax._errors import FitWarning
from emjax._evaluators.problem import Problem
from emjax._fitting.checkpoint import Checkpoint, Record
from emjax._fitting.driver import Ended, Starts, run_plain
from emjax._fitting.loop import Plan
from emjax._fitting.status import Status
from emjax._jax.compiled import compiled
from emjax._jax.control import take
from emjax._reports.assemble import gathered, reviewed
from emjax._reports.notes import troubles
from emjax._reports.progress import reporting
from emjax._reports.result import Fit

_gathered, _reviewed = compiled(gathered), compiled(reviewed)


def fit_plain(
    problem: Problem,
    plan: Plan,
    starts: Starts,
    key: Array,
    kind: str | None,
    progress: bool | None,
    record: Record | None,
) -> Fit:
    starts, tried_fast = jax.device_get(starts), problem.fast
    first, params = jax.device_get(refusals.audited_at(problem, starts.x[0], key))
    refusals.raise_if_unsound(problem, first, params, key)
    if len(starts.x) == 1 or not starts.drawn[0]:
        refusals.raise_if_impossible(problem, first, params, "at the start")
        refusals.raise_if_prior_impossible(first)

    tried_fast &= bool(np.isfinite(first.mismatch))
    checkpoint = None if record is None else Checkpoint(record, problem, plan, starts, key)
    starts = starts if checkpoint is None else checkpoint.starts
    with reporting(progress) as report:

        def run(problem: Problem, starts: Starts) -> Ended:
            return run_plain(problem, plan, starts, report, checkpoint)

        # A mismatch that is not finite comes from the data, as when a unit is outside one class's support.
        ended = run(problem if tried_fast else problem.generic(), starts)
        if np.all((ended.status == Status.NON_FINITE) & (ended.iterations == 0)):
            refusals.raise_if_impossible(problem, first, params, "at any start")
        ended, last = _verified(problem, ended.resumed(starts, plan, ended.doubtful()), ended, key, run)

    posed = problem if np.any(ended.fast) else problem.generic()
    fit, point, doubtful = _gathered(posed, plan, ended, key, kind=kind, tried_fast=tried_fast)
    if np.any(doubtful):
        fit = _reviewed(posed, fit, point, doubtful)
    found = first if last is None else last
    ask_for_float64(problem, found, fit.inference)
    if found.lost and cancels(problem, found):
        fit = with_its_rounding(problem, found, fit)
    if fit.inference is not None:
        check_louis(problem, kind, fit.inference.free_information)
    notes = troubles(jax.device_get(fit))
    if plan.fixed and ended.status.max() == Status.MAX_ITER and not fit._details.unmixed:
        notes = notes[int(fit.status == Status.MAX_ITER) :]  # it did as it was asked
    fit, coarse = against_finer_rule(problem, point, fit)
    for note in notes + coarse:
        warnings.warn(note, FitWarning, stacklevel=6)
    return fit


def _verified(
    problem: Problem, starts: Starts, ended: Ended, key: Array, run: Callable[[Problem, Starts], Ended]
) -> tuple[Ended, Audit | None]:
    """Audit the answer, if there is one, and finish on the generic path whatever the fast one did not settle."""
    again, found = ended.doubtful(), None
    settled = ~again & (ended.status <= Status.SADDLE)
    if settled.any():
        best = np.argmax(np.where(settled, np.nan_to_num(ended.point.value), -np.inf))
        found, params = jax.device_get(refusals.audited_at(problem, ended.point.x[best], key))
        if ended.status[best] == Status.CONVERGED:
            refusals.raise_if_unsound(problem, found, params, key)
        again = again if found.mismatch <= 1 else ended.fast
    if again.all():
        return run(problem.generic(), starts), found
    for lane in np.flatnonzero(again):
        redone = run(problem.generic(), take(starts, [lane]))
        for column, row in zip(jax.tree.leaves(ended), jax.tree.leaves(redone), strict=True):
            column[lane] = row[0]
    return ended, found

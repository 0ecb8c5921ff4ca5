"""When a plain fit audits its model: once, at the answer, if the fit soon converges.

The audit at the answer would find any fault that shows at the start. So the start is audited only to explain a fit
that failed, or so that a long fit does not keep its user waiting for an error.
"""

import numpy as np
from jax import Array

from emjax._arrays.host import xp
from emjax._checking import refusals, screen
from emjax._checking.audit import Audit
from emjax._convergence.status import Status
from emjax._fitting.loop import Run
from emjax._fitting.records import Ended, Starts
from emjax._passes.problem import Problem
from emjax._runtime.compiled import begin_compiling

#: After so many evaluations, a second audit adds little to a fit's time.
_LONG = 64


class Auditor:
    """Each method raises for a fault of the model or of the data."""

    def __init__(self, problem: Problem, starts: Starts, key: Array) -> None:
        self._problem, self._starts, self._key = problem, starts, key
        self._first: tuple[Audit, Array] | None = None
        can_spare = screen.can_spare_audit(problem)
        self._spared = can_spare and refusals.plainly_sound_at(problem, starts.x[0])
        if self._spared:
            return
        # With draws one evaluation is long; and if the screen could have spared the audit, an index is suspect.
        if problem.sampled or can_spare:
            self._at_start()
        else:
            begin_compiling(refusals.audited_at, 1, problem, starts.x[0], key, np.True_)

    def during(self, runs: Run) -> None:
        if not self._spared and runs.evaluations.max() >= _LONG:
            self._at_start(finite=np.isfinite(runs.point.value).all())

    def after(self, ended: Ended) -> Audit:
        """The audit of the best start that has settled."""
        problem, (best, settled) = self._problem, ended.best_settled()
        never_moved = (ended.status == Status.NON_FINITE) & (ended.iterations == 0)
        converged, first = settled and ended.status[best] == Status.CONVERGED, Audit.clean()
        if never_moved[0] or not (converged or self._spared):
            first = self._at_start()[0]
        if never_moved.all():
            refusals.raise_if_impossible(problem, *self._at_start(), "at any start")
        if self._spared or not settled:
            # A mismatch that is not finite comes from the data, as when a unit is outside one class's support.
            return first._replace(mismatch=xp.where(np.isfinite(first.mismatch), 0.0, np.inf))
        found, params = refusals.audited_at(problem, ended.point.x[best], self._key, np.True_)
        if converged:
            refusals.raise_if_unsound(problem, found, params, self._key)
        if converged and found.rows.value >= 0:
            self._at_start()
        return found

    def _at_start(self, *, finite: bool = False) -> tuple[Audit, Array]:
        """A start that is impossible is refused too, unless it is one of several that were drawn."""
        problem, starts = self._problem, self._starts
        if self._first is None:
            found, params = self._first = refusals.audited_at(
                problem, starts.x[0], self._key, np.bool_(finite)
            )
            refusals.raise_if_unsound(problem, found, params, self._key)
            if len(starts.x) == 1 or not starts.drawn[0]:
                refusals.raise_if_impossible(problem, found, params, "at the start")
                refusals.raise_if_prior_impossible(found)
        return self._first

"""Where a fit's starts begin, and how they ended, stacked on a first axis."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows
from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._convergence.status import Status
from emjax._fitting.loop import Plan, Run
from emjax._passes.problem import Problem

#: In place of a status, for a start that was ended from outside its own loop. Both are reported as `MAX_ITER`.
DROPPED, OUT_OF_TIME = -2, -3


class Starts(NamedTuple):
    x: Array
    drawn: Array
    key: Array  # raw key data, so that NumPy can index it
    earlier: dict[str, Array] | None = None  # the fields of `Run` that go on from an earlier run
    fallen_back: Array | None = None  # as in `LogPosterior`


class Iterates(NamedTuple):
    x: Array
    log_likelihood: Array


class Ended(NamedTuple):
    point: Point
    status: Array
    iterations: Array
    passes: Array
    suspects: Array
    blocks: Array | None
    by_shortcut: Array  # whether a shortcut of the route gave this result
    history: Iterates | None
    drawn: Array
    dropped: Array
    out_of_time: Array

    @classmethod
    def of(cls, problem: Problem, runs: Run, history: Iterates | None) -> "Ended":
        point = runs.point._replace(statistics=None, totals=None, imprecise=None, gradient=None, mode=None)
        dropped, late = runs.ending == DROPPED, runs.ending == OUT_OF_TIME
        status = xp.where(dropped | late, Status.MAX_ITER, runs.ending).astype(runs.ending.dtype)
        quick = runs.done & problem.route.has_shortcut if runs.fallen_back is None else ~runs.fallen_back
        counts, blocks = (runs.iterations, runs.passes), runs.sample and runs.sample.blocks
        if history is not None and runs.watch is not None:  # a longer run may have been set aside
            later = np.arange(history.x.shape[1]) > runs.iterations[:, None]
            history = jax.tree.map(lambda leaf: xp.where(along_rows(later, leaf), np.nan, leaf), history)
        return cls(point, status, *counts, runs.suspects, blocks, quick, history, runs.drawn, dropped, late)

    def doubtful(self) -> Any:
        """The starts that failed on a shortcut, which may be why."""
        failed = (self.status == Status.STALLED) | (self.status >= Status.DEGENERATE)
        return self.by_shortcut & failed

    def best_settled(self) -> tuple[Any, Any]:
        """The highest start that came to a regular end, which is the one to audit; and whether there is any."""
        regular = (self.status <= Status.SADDLE) & (self.passes > 0) & xp.isfinite(self.point.x).all(1)
        settled = regular & ~self.doubtful()
        return xp.argmax(xp.where(settled, xp.nan_to_num(self.point.value), -np.inf)), settled.any()

    def voided(self, condition: Array) -> "Ended":
        """With no estimates and no likelihood, if the condition holds."""
        blank = {
            name: xp.where(condition, np.nan, getattr(self.point, name))
            for name in ("x", "value", "log_likelihood")
        }
        return self._replace(
            point=self.point._replace(**blank), status=xp.where(condition, Status.NON_FINITE, self.status)
        )

    def resumed(self, starts: Starts, plan: Plan, wanted: Any) -> Starts:
        """Starts that go on from where these runs ended. If every iterate matters, they begin afresh."""
        if plan.fixed or plan.history:
            return starts
        go_on = wanted & (self.iterations > 0) & (starts.x == starts.x).all(1)
        earlier = {"start": starts.x, "iterations": self.iterations * go_on, "passes": self.passes * go_on}
        return starts._replace(x=xp.where(go_on[:, None], self.point.x, starts.x), earlier=earlier)

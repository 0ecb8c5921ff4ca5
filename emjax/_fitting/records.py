"""Where a fit's starts begin, and how they ended, stacked on a first axis."""

from typing import Any, NamedTuple

from jax import Array

from emjax._evaluators.problem import Problem
from emjax._fitting.loop import Plan, Run
from emjax._fitting.status import Status
from emjax._jax.host import xp
from emjax._objective.point import Point

#: In place of a status, for a start that was ended from outside its own loop. Both are reported as `MAX_ITER`.
DROPPED, OUT_OF_TIME = -2, -3


class Starts(NamedTuple):
    x: Array
    drawn: Array
    key: Array  # raw key data, so that NumPy can index it
    earlier: dict[str, Array] | None = None  # the fields of `Run` that go on from an earlier run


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
    fast: Array  # whether the fast path gave this result
    history: Iterates | None
    drawn: Array
    dropped: Array
    out_of_time: Array

    @classmethod
    def of(cls, problem: Problem, runs: Run, history: Iterates | None) -> "Ended":
        point = runs.point._replace(statistics=None, totals=None, imprecise=None, gradient=None)
        dropped, late = runs.ending == DROPPED, runs.ending == OUT_OF_TIME
        status = xp.where(dropped | late, Status.MAX_ITER, runs.ending).astype(runs.ending.dtype)
        blocks, fast = runs.sample and runs.sample.blocks, runs.done & problem.fast
        counts = runs.iterations, runs.passes
        return cls(point, status, *counts, runs.suspects, blocks, fast, history, runs.drawn, dropped, late)

    def doubtful(self) -> Any:
        """The starts that the fast path could not finish. Its rounding may be why."""
        failed = (self.status == Status.STALLED) | (self.status >= Status.DEGENERATE)
        return self.fast & failed

    def resumed(self, starts: Starts, plan: Plan, wanted: Any) -> Starts:
        """Starts that go on from where these runs ended. If every iterate matters, they begin afresh."""
        if plan.fixed or plan.history:
            return starts
        go_on = wanted & (self.iterations > 0) & (starts.x == starts.x).all(1)
        earlier = {"start": starts.x, "iterations": self.iterations * go_on, "passes": self.passes * go_on}
        return starts._replace(x=xp.where(go_on[:, None], self.point.x, starts.x), earlier=earlier)

"""The loop in a plain call: on the host at first, and compiled once that pays.

Between evaluations Python can draw progress, write a checkpoint, look at the clock, or be interrupted.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from emjax._arrays.control import take
from emjax._arrays.host import host
from emjax._arrays.keys import is_key
from emjax._convergence.status import RUNNING, Status
from emjax._fitting import batch
from emjax._fitting.checkpoint import Checkpoint
from emjax._fitting.devices import elapsed
from emjax._fitting.loop import Plan, Run
from emjax._fitting.records import OUT_OF_TIME, Ended, Starts
from emjax._fitting.traced_driver import run_block
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._runtime.compiled import NotForNumPy, compiled
from emjax._runtime.threads import alone_on_a_core
from emjax._runtime.tiers import pinned

#: An evaluation takes about two milliseconds on the host, and the loop about eight seconds to compile. So it is
#: compiled after this many.
_HOST_EVALUATIONS = 4_000
#: After each so many, the tiers of the fit's programs are chosen again.
_REVIEW = 32
#: Of a compiled block: short enough for progress and for Ctrl-C.
_BLOCK_SECONDS = 0.3
#: Called between evaluations with the runs of one batch.
Progress = Callable[[Run], None]


class Supervision(NamedTuple):
    """What only a plain call has."""

    watchers: tuple[Progress, ...]
    checkpoint: Checkpoint | None
    deadline: float  # on the clock of `time.monotonic`


def run_plain(problem: Problem, plan: Plan, starts: Starts, supervision: Supervision) -> Ended:
    count, results = len(starts.x), list[Ended]()
    for rows in batch.batches(problem, plan, count):
        late = results and time.monotonic() > supervision.deadline
        own = take(starts, rows)
        with alone_on_a_core(problem.coordinates.size, problem.model.posterior.core(problem.units.unit)):
            results.append(
                _not_begun(results[0], own) if late else _run_batch(problem, plan, own, supervision)
            )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def begin_compiling_passes(problem: Problem, plan: Plan, starts: Starts) -> None:
    """Hands the passes to XLA, so that the audit can be traced meanwhile."""
    if problem.route.hosted and not problem.sampled:
        objective, route = LogPosterior(problem, None, plan.method.linear_constraints()), problem.route
        objective.begin_compiling(len(starts.x), starts.x[0], route.information is True)
        if plan.inferring and (route.derived or problem.costly_information):
            objective.begin_compiling(len(starts.x), starts.x[0], True)


def _run_batch(problem: Problem, plan: Plan, starts: Starts, supervision: Supervision) -> Ended:
    watchers, checkpoint, deadline = supervision
    begin = functools.partial(_begin, problem, plan)
    state = begin(starts) if checkpoint is None else checkpoint.resume(begin, starts)
    step = _Stepper(problem, plan, state)
    while not state[0].done.all():
        state = step(state)
        late = time.monotonic() > deadline
        for watcher in watchers:
            watcher(state[0])
        if checkpoint is not None:
            checkpoint.keep(state, now=late)
        if late:
            state = _out_of_time(state, step)
    return Ended.of(problem, *state)


def _begin(problem: Problem, plan: Plan, starts: Starts) -> batch.State:
    """On the host, unless the method keeps something that NumPy cannot hold, such as a key."""
    try:
        return batch.begin(problem, plan, starts)
    except NotForNumPy:
        return _begin_traced(problem, plan, starts)


_begin_traced = compiled(batch.begin)


class _Stepper:
    """Advances a batch: by one evaluation on the host, or by a compiled block of them."""

    def __init__(self, problem: Problem, plan: Plan, state: batch.State) -> None:
        self._problem, self._plan, self._block = problem, plan, 1
        route = dataclasses.replace(problem.route, small=False) if problem.route.hosted else problem.route
        self._compiled = dataclasses.replace(problem, route=route).with_lanes(len(state[0].done))
        hosted = problem.route.hosted and not any(map(is_key, jax.tree.leaves(state)))
        self._limit = 0 if not hosted else _HOST_EVALUATIONS if pinned() is None else math.inf

    def __call__(self, state: batch.State) -> batch.State:
        evaluations = state[0].evaluations.max()
        if evaluations < self._limit:
            # The tiers follow from the state alone, so a fit that resumes from a checkpoint has the same.
            host().stage = len(state[0].done), int(evaluations - evaluations % _REVIEW)
            state, host().stage = batch.advance(self._problem, self._plan, state), None
            return state
        began, self._limit = time.perf_counter(), 0
        state = run_block(self._compiled, self._plan, state, self._block)
        # The clock sets only where Python looks in. Draws may grow sixfold with each evaluation, so they get no blocks.
        if not self._problem.sampled:
            wanted = int(self._block * _BLOCK_SECONDS / elapsed(began, state))
            self._block = min(16 * self._block, max(1, wanted))
        return state


def _out_of_time(state: batch.State, step: _Stepper) -> batch.State:
    """End every start where it stands. The highest gets its closing evaluation, and so its standard errors."""
    runs, history = state
    if runs.watch is not None:  # no trial is to begin or end now
        runs = runs._replace(watch=runs.watch._replace(due=runs.evaluations + 3, in_trial=np.zeros(1, bool)))
    cut = runs.ending == RUNNING
    closing = cut & (
        np.arange(len(cut)) == np.argmax(np.where(cut, np.nan_to_num(runs.point.value), -np.inf))
    )
    x = np.where(closing[:, None], runs.point.x, runs.proposal.x)
    ending = np.where(cut, Status.MAX_ITER, runs.ending).astype(runs.ending.dtype)
    proposal = runs.proposal._replace(x=x, second_order=runs.proposal.second_order | closing)
    runs = runs._replace(proposal=proposal, ending=ending, done=runs.done | (cut & ~closing))
    while not runs.done.all():
        runs, history = step((runs, history))
    late = cut & (runs.ending == Status.MAX_ITER)
    return runs._replace(ending=np.where(late, OUT_OF_TIME, runs.ending).astype(ending.dtype)), history


def _not_begun(like: Ended, starts: Starts) -> Ended:
    blank = jax.tree.map(lambda leaf: np.full_like(leaf, np.nan if leaf.dtype.kind == "f" else 0), like)
    point, status = blank.point._replace(x=starts.x), blank.status + Status.MAX_ITER.value
    return blank._replace(point=point, status=status, drawn=starts.drawn, out_of_time=~blank.out_of_time)

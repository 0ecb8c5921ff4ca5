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
from jax import Array

from emjax._data.spread import Spread
from emjax._evaluators.problem import Problem
from emjax._evaluators.sparse_design import SparseDesign
from emjax._fitting import batch, fallback
from emjax._fitting.checkpoint import Checkpoint
from emjax._fitting.devices import elapsed, in_many_processes
from emjax._fitting.loop import Plan, Run
from emjax._fitting.mirror import Mirror
from emjax._fitting.records import OUT_OF_TIME, Ended, Starts
from emjax._fitting.status import RUNNING, Status
from emjax._fitting.traced_driver import run_block
from emjax._jax.cache import by_structure
from emjax._jax.compiled import NotForNumPy, compiled
from emjax._jax.control import take
from emjax._jax.cost import OPTIMISED
from emjax._jax.host import host
from emjax._jax.keys import is_key
from emjax._jax.platform import for_accelerator
from emjax._jax.threads import alone_on_a_core
from emjax._jax.tiers import is_at_full_speed, is_steady, pinned
from emjax._objective.objective import LogPosterior
from emjax.methods._auto import Auto
from emjax.methods._base import equipped

#: An evaluation takes about two milliseconds on the host, and the loop about eight seconds to compile. So it is
#: compiled after this many, in one call or in its repeats.
_HOST_EVALUATIONS = 4_000
#: From this many numbers in a pass, its threads save more than the host's loop costs.
_HEAVY_PASS = 2**22
#: After each so many, the tiers of the fit's programs are chosen again.
_REVIEW = 32
#: Of a compiled block: short enough for progress and for Ctrl-C.
_BLOCK_SECONDS = 0.3
#: Called between evaluations with the runs of one batch.
Progress = Callable[[Run], None]


class Supervision(NamedTuple):
    """What only a plain call has."""

    progress: Progress | None
    checkpoint: Checkpoint | None
    deadline: float  # on the clock of `time.monotonic`


def run_plain(problem: Problem, plan: Plan, starts: Starts, supervision: Supervision) -> Ended:
    count, results = len(starts.x), list[Ended]()
    for rows in batch.batches(problem, plan, count):
        late = results and time.monotonic() > supervision.deadline
        own = take(starts, rows)
        with alone_on_a_core(problem.coordinates.size):
            results.append(
                _not_begun(results[0], own) if late else _run_batch(problem, plan, own, supervision)
            )
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def begin_compiling_passes(problem: Problem, plan: Plan, starts: Starts) -> None:
    """Hands the passes to XLA, so that the audit can be traced meanwhile."""
    if _suits_the_host(problem, plan) and not problem.sampled:
        objective, needs = equipped(LogPosterior(_for_the_host(problem, plan)), plan.method)
        objective.begin_compiling(len(starts.x), starts.x[0], plan.curvature(problem, needs) is True)
        if plan.inferring and (needs.derived or problem.costly_information):
            objective.begin_compiling(len(starts.x), starts.x[0], True)


def _run_batch(problem: Problem, plan: Plan, starts: Starts, supervision: Supervision) -> Ended:
    (progress, checkpoint, deadline), hosted = supervision, _for_the_host(problem, plan)
    begin = functools.partial(_begin, hosted, plan)
    state = begin(starts) if checkpoint is None else checkpoint.resume(begin, starts)
    step = _Stepper(hosted, plan, state)
    alone = len(starts.x) == 1 and checkpoint is None and _may_begin_again(problem, plan)
    mirror = Mirror(lambda x: begin(starts._replace(x=x[None], earlier=None)), step, problem.coordinates)
    patience = fallback.patience(problem, plan)
    while not state[0].done.all():
        state = step(state)
        if state[0].iterations.max() >= patience:
            state = fallback.given_up(state[0], patience), state[1]
        state = mirror.better(state, lambda: time.monotonic() > deadline) if alone else state
        late = time.monotonic() > deadline
        if progress is not None:
            progress(state[0])
        if checkpoint is not None:
            checkpoint.keep(state, now=late)
        if late:
            state = _out_of_time(state, step)
    return Ended.of(problem, *state)


def _may_begin_again(problem: Problem, plan: Plan) -> bool:
    """Only the default method is free to choose its route, and only a known likelihood can judge between two."""
    known = problem.model._has_likelihood and not problem.sampled
    return (
        known
        and isinstance(plan.method, Auto)
        and not plan.fixed
        and not in_many_processes((problem, plan.place))
    )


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
        self._problem, self._plan = problem, plan
        self._compiled = dataclasses.replace(problem, brief=False).with_lanes(len(state[0].done))
        self._pace = _pace(problem, dataclasses.replace(plan, history=0), state[0].start)
        earned = self._pace.on_host >= _HOST_EVALUATIONS and not is_steady()
        hosted = _suits_the_host(problem, plan) and not any(map(is_key, jax.tree.leaves(state)))
        self._limit = (
            0 if not hosted else math.inf if pinned() is not None else _HOST_EVALUATIONS * (not earned)
        )

    def __call__(self, state: batch.State) -> batch.State:
        if (evaluations := state[0].evaluations.max()) < self._limit:
            self._pace.on_host += 1
            # The tiers follow from the state alone, so a fit that resumes from a checkpoint has the same.
            host().stage = len(state[0].done), int(evaluations - evaluations % _REVIEW)
            state, host().stage = batch.advance(self._problem, self._plan, state), None
            return state
        began, length = time.perf_counter(), self._pace.block
        state = run_block(self._compiled, self._plan, state, length)
        if not self._problem.sampled:  # whose draws may grow sixfold with each evaluation
            made = max(1, int(state[0].evaluations.max() - evaluations))
            self._pace.block = min(16 * length, max(1, int(made * _BLOCK_SECONDS / elapsed(began, state))))
        return state


@dataclasses.dataclass
class _Pace:
    """What fits of one structure learn from each other."""

    on_host: int = 0  # evaluations so far
    block: int = 1  # evaluations that a compiled block may make


@by_structure
def _pace(problem: Problem, plan: Plan, starts: Array) -> _Pace:
    return _Pace()


def _suits_the_host(problem: Problem, plan: Plan) -> bool:
    """Several devices, and an accelerator, would wait for it."""
    alone = plan.place is None and not isinstance(problem.units.data, Spread)
    heavy = problem.numbers >= _HEAVY_PASS and problem.shares() > 1
    heavy = heavy or (plan.derives(problem) and SparseDesign.suits(problem))
    wants_the_loop = pinned() == OPTIMISED or (is_at_full_speed() and not heavy)
    return alone and not for_accelerator() and not wants_the_loop


def _for_the_host(problem: Problem, plan: Plan) -> Problem:
    needs = plan.method._needs(LogPosterior(problem))
    curves = plan.curvature(problem, needs) is not False
    return dataclasses.replace(problem, brief=curves and problem.small and not needs.derived)


def _out_of_time(state: batch.State, step: _Stepper) -> batch.State:
    """End every start where it stands. The highest gets its closing evaluation, and so its standard errors."""
    runs, history = state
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

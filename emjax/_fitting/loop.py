"""The one loop. Methods propose; it evaluates, accepts, and decides when and how the fit has ended.

It is written for one start, and runs on the host or under a trace: see `_arrays/host.py`. Each `advance` evaluates one
candidate. A fit whose last point lacks second derivatives, or is to be relabelled, ends with one closing evaluation.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import cast_like, once_if, only_where, select
from emjax._arrays.host import Array, xp
from emjax._arrays.keys import GENERATOR
from emjax._arrays.precision import epsilon, rounded
from emjax._convergence import draws, stopping
from emjax._convergence.collapse import collapsing
from emjax._convergence.draws import Average
from emjax._convergence.point import Point
from emjax._convergence.status import RUNNING, Status
from emjax._fitting.relabel import relabelled
from emjax._objective.objective import Gain, LogPosterior
from emjax._passes.parts import Sample
from emjax._passes.problem import Problem
from emjax._runtime.compiled import FEW_RUNS, compiled_for_host
from emjax._settings import Constant
from emjax._symbolic.counter import counted
from emjax.methods._base import MAX_REFUSALS, Method, Needs, Outcome, Proposal, first_state, propose

_STATIC = {"static": True}
#: Derived steps that take more iterations than this for each parameter have misread the form of Q.
_DERIVED_ITERATIONS = 8
#: So have those that are refused so often in a row, by when they are a millionth of their first length.
_DERIVED_REFUSALS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan(Constant):
    method: Method
    tol: Any
    max_iter: Any
    fixed: bool = field(metadata=_STATIC)  # run exactly `max_iter` iterations
    inferring: bool = field(metadata=_STATIC)  # the last point's information is wanted
    history: int = field(metadata=_STATIC)  # rows to keep; zero for none
    flagging: bool = field(metadata=_STATIC)  # infinite and unidentified estimates must show at the end
    one_start: bool = field(default=False, metadata=_STATIC)
    place: Any = field(default=None, metadata=_STATIC)  # the devices that share the starts, if any do

    @property
    def goal(self) -> Any:
        """The distance to the mode at which to stop."""
        return xp.minimum(self.tol, stopping.LOOSEST) if self.flagging else self.tol

    def for_programs(self) -> "Plan":
        """Without what a single run never reads, so that `history=True` or more starts trace nothing again."""
        return replace(self, history=0, one_start=False)


class Run(NamedTuple):
    """One start's progress. Checkpoints hold its arrays in this order."""

    point: Point
    proposal: Proposal
    start: Array
    drawn: Array  # whether the library drew the start
    ending: Array  # RUNNING, or the status, which the closing evaluation may still refine
    done: Array
    evaluations: Array
    iterations: Array
    passes: Array
    refusals: Array
    highest: Array
    schedule: stopping.Schedule
    suspects: Array  # the coordinates that collapsed
    sample: Sample | None
    fallen_back: Array | None = None  # as in `LogPosterior`
    watch: Any = None  # of `mirror.py`


@functools.partial(compiled_for_host, runs=FEW_RUNS)
def begin(
    problem: Problem, plan: Plan, start: Array, drawn: Array, key: Array, fallen_back: Array | None
) -> Run:
    """`key` is raw key data."""
    count, no, never = jnp.zeros((), int), np.array(False), np.zeros(len(start), bool)
    sample = problem.sample(key, fitting=True)
    sample = sample and sample._replace(blocks=count + sample.blocks)
    objective = LogPosterior(problem, sample, plan.method.linear_constraints(), fallen_back=fallen_back)
    state, passes = counted(lambda: first_state(objective, plan.method, start))
    point = objective.blank(problem.route.information is not False)._replace(x=start)
    curvature = plan.method.loop_needs(objective).curvature
    informed = np.array(bool(curvature) or (curvature is None and problem.costly_information))
    if fallen_back is not None and plan.method.loop_needs(objective.both_ways()[1]).curvature:
        informed = informed | fallen_back
    schedule, lowest = stopping.Schedule.begin(plan.goal, len(start)), jnp.full((), -jnp.inf)
    counts = count, count, count + passes, count
    run = Run(
        point,
        Proposal(start, state, informed),
        start,
        drawn,
        count + RUNNING,
        no,
        *counts,
        lowest,
        schedule,
        never,
        sample,
        fallen_back,
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), run)  # no weak types


def advance(problem: Problem, plan: Plan, run: Run) -> Run:
    new, passes = counted(lambda: _advance(problem, plan, run))
    passes = run.passes + passes * (run.ending == RUNNING)
    return cast_like(new._replace(passes=passes, evaluations=run.evaluations + 1), run)


def _advance(problem: Problem, plan: Plan, run: Run) -> Run:
    sample = run.sample and Sample(
        _fresh_key(run.sample.key, run.evaluations), run.sample.blocks, run.point.chains
    )
    objective = LogPosterior(
        problem, sample, plan.method.linear_constraints(), fallen_back=run.fallen_back, start=run.point.mode
    )
    needs, curvature, attempt = plan.method.loop_needs(objective), problem.route.information, run.proposal.x
    opening, closing = run.evaluations == 0, run.ending != RUNNING
    second_order = run.proposal.second_order & ~run.done if curvature is None else curvature
    trial = objective.evaluate(attempt, second_order, plan.goal, run.point)
    outcome, finite = _judge(objective, needs, run, trial, ~opening & ~closing & ~run.done)
    if trial.imprecise is not None:
        # The fast path ends at its last accurate point, and the generic one goes on from there.
        lost = outcome.accepted & trial.imprecise & outcome.tried
        outcome = outcome._replace(accepted=outcome.accepted & ~lost)
        run = run._replace(ending=xp.where(lost, Status.STALLED, run.ending))
    point = select(outcome.accepted | opening, trial, run.point)
    run = run._replace(
        point=point,
        iterations=run.iterations + (outcome.accepted & outcome.tried),
        refusals=xp.where(outcome.accepted, 0, run.refusals + 1),
        highest=xp.maximum(run.highest, point.value),
    )
    run = _propose(objective, plan, needs, _decide(objective, plan, needs, run, outcome, finite), outcome)
    if sample is not None and (average := plan.method.running_average(run.proposal.state)) is not None:
        run = _try_average(problem, plan, run, average, sample.blocks)
    return _close(objective, plan, run, attempt, closing, curvature is not False)


@functools.partial(compiled_for_host, runs=FEW_RUNS)
def _fresh_key(key: Array, number: Array) -> Array:
    return jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(key, impl=GENERATOR), number))


def _judge(
    objective: LogPosterior, needs: Needs, run: Run, trial: Point, tried: Array
) -> tuple[Outcome, Array]:
    """Whether the trial is accepted; and whether it is finite."""
    finite = objective.is_finite(trial)
    if needs.curvature is not False and trial.local is not None:
        finite = finite & (
            ~(trial.second_order & (run.ending == RUNNING)) | xp.isfinite(trial.proximity.distance)
        )
    gain, fair = Gain(xp.zeros(()), xp.zeros(())), xp.array(True)
    if needs.safeguarded:
        gain = objective.gain_between(run.point, trial, tried & finite)
        fair = ~tried | (gain.value >= -gain.slack)
    if objective.exact:
        # The closing evaluation must not fall either: a prior can make the components unequal.
        watched = (run.ending != RUNNING) | needs.safeguarded | needs.ascends
        reference = xp.where(tried, run.highest, xp.where(run.evaluations == 0, -np.inf, run.point.value))
        fair = fair & (~watched | (trial.value >= reference - run.point.rounding - trial.rounding))
    return Outcome(tried, finite & fair, gain), finite


def _decide(
    objective: LogPosterior, plan: Plan, needs: Needs, run: Run, outcome: Outcome, finite: Array
) -> Run:
    """Whether this evaluation ends the fit."""
    point, schedule, sample = run.point, run.schedule, run.sample
    ending = xp.where(run.iterations >= plan.max_iter, Status.MAX_ITER, RUNNING)
    if sample is not None:
        blocks, capped = draws.more_draws(sample.blocks, objective.problem.block_size, point, plan.goal)
        ending = xp.where(capped & (not plan.fixed), Status.MAX_ITER, ending)
        ending = xp.where(draws.stuck(point), Status.STALLED, ending)
        going = outcome.accepted & (run.ending == RUNNING) & (ending == RUNNING)
        sample = sample._replace(blocks=xp.where(going, blocks, sample.blocks))
    # With a matrix, the method itself turns from derived steps to Newton's.
    if objective.route.derived and not (objective.problem.dense or plan.fixed):
        spent = (run.iterations >= _DERIVED_ITERATIONS * len(point.x)) | (run.refusals > _DERIVED_REFUSALS)
        ending = xp.where(_is_derived(objective) & spent & (ending == RUNNING), Status.STALLED, ending)
    if not plan.fixed:
        status, schedule = only_where(
            outcome.accepted & point.second_order,
            lambda: stopping.observe(run.schedule, point, plan.goal, needs.escapes),
            (xp.full((), RUNNING), schedule),
        )
        ending = xp.where(status != RUNNING, status, ending)
    fatal = ~outcome.accepted & (~outcome.tried | (not needs.safeguarded))
    # Even the point itself, as when its curvature is not finite.
    fatal = fatal | (run.refusals > MAX_REFUSALS + 2)
    ending = xp.where(fatal, xp.where(finite, Status.STALLED, Status.NON_FINITE), ending)
    if point.imprecise is not None:
        ending = xp.where(point.imprecise, Status.STALLED, ending)
    ending = xp.where(run.ending == RUNNING, ending, run.ending)
    return run._replace(ending=ending, schedule=schedule, sample=sample)


def _propose(objective: LogPosterior, plan: Plan, needs: Needs, run: Run, outcome: Outcome) -> Run:
    """The method's next candidate, and whether to take second derivatives there."""
    point, running = run.point, (run.ending == RUNNING) & ~run.done
    proposal = once_if(
        running, lambda: propose(objective, plan.method, point, run.proposal.state, outcome), run.proposal
    )
    x = xp.where(run.refusals >= MAX_REFUSALS, point.x, rounded(proposal.x))
    run = run._replace(proposal=proposal._replace(x=x))
    if plan.fixed:
        return run
    rise, still = xp.abs(point.score @ (x - point.x)), xp.all(x == point.x)
    # The start's information was no check: it says nothing of how short the last steps will be.
    schedule = only_where(
        outcome.accepted & outcome.tried & point.second_order,
        lambda: stopping.postponed(run.schedule, point, rise, plan.goal, run.iterations),
        run.schedule,
    )
    # Derived steps say themselves when they are slow enough for the information to be worth its cost.
    overdue = (run.iterations >= schedule.due) & (
        (schedule.idle > 0) | ~(_is_derived(objective) & objective.problem.dense)
    )
    second_order = proposal.second_order | (rise <= schedule.rise) | overdue | still
    # The start may be an earlier fit's result.
    second_order = second_order | ((run.iterations == 0) & (rise <= plan.goal**2))
    if point.local is not None and needs.ascends:
        # Rounding can keep EM twitching at a fixed point of its own that is far from any maximum.
        distance = point.proximity.distance
        still = still | ((distance > 1) & (rise <= 100 * epsilon() * distance**2))
    ending = xp.where(running & still & point.second_order & (run.sample is None), Status.STALLED, run.ending)
    return run._replace(
        proposal=run.proposal._replace(second_order=second_order), schedule=schedule, ending=ending
    )


def _is_derived(objective: LogPosterior) -> Array:
    """Whether this start takes derived M-steps."""
    derived = xp.array(objective.route.derived)
    return derived if objective.fallen_back is None else derived & ~objective.fallen_back


def _try_average(problem: Problem, plan: Plan, run: Run, average: Average, before: Array) -> Run:
    """Once a method's average over iterations is precise, that is the next candidate."""
    sample = cast(Sample, run.sample)
    average = average._replace(
        error=xp.where((run.ending == RUNNING) & (not plan.fixed), average.error, np.inf)
    )
    ready, blocks = draws.draws_for_average(
        average, before, sample.blocks, problem.block_size, run.point, plan.goal
    )
    return run._replace(
        proposal=run.proposal._replace(x=xp.where(ready, average.estimate, run.proposal.x)),
        sample=sample._replace(blocks=blocks),
        schedule=run.schedule._replace(precise=run.schedule.precise | ready),
    )


def _close(
    objective: LogPosterior, plan: Plan, run: Run, attempt: Array, closing: Array, curves: bool
) -> Run:
    """Settle the status of a fit that has ended, or send it to its closing evaluation."""
    point, problem, finite = run.point, objective.problem, objective.is_finite(run.point)
    stopped = (run.ending == Status.STALLED) | (run.ending == Status.NON_FINITE)
    logs = problem.coordinates.logarithmic()
    suspects = collapsing(point, run.start, attempt, run.proposal.x, stopped, logs, objective.n_obs)
    suspects = xp.where(run.suspects.any(), run.suspects, suspects & finite)
    run = run._replace(suspects=suspects, ending=xp.where(suspects.any(), Status.DEGENERATE, run.ending))
    ended = run.ending != RUNNING

    def settled() -> tuple[Array, Array, Array, Array]:
        usable, x = finite if point.imprecise is None else finite & ~point.imprecise, point.x
        if problem.model.relabel is not None and objective.polytope is None:
            wanted = ended & ~closing & run.drawn & usable & ~suspects.any()
            x = once_if(wanted, lambda: relabelled(problem, point.x), x)
        lacking = ~point.second_order & (curves and (plan.inferring or not plan.fixed))
        done = closing | ~usable | ~(lacking | xp.any(x != point.x))
        final = run.ending if plan.fixed else stopping.final_status(run.ending, point, plan.goal)
        return x, xp.array(True), xp.where(done & usable, final, run.ending), done

    x, second_order, ending, done = only_where(
        ended, settled, (run.proposal.x, run.proposal.second_order, run.ending, ended)
    )
    return run._replace(
        proposal=run.proposal._replace(x=x, second_order=second_order), ending=ending, done=done
    )

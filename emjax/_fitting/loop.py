"""The one loop. Methods propose; it evaluates, accepts, and decides when and how the fit has ended.

A trip evaluates one candidate, so the pass over the data is compiled once. A fit whose last point lacks
second derivatives, or is to be relabelled, takes one closing trip more.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._errors import ModelError
from emjax._evaluators.parts import Sample
from emjax._evaluators.problem import Problem
from emjax._fitting import stopping
from emjax._fitting.collapse import collapsing
from emjax._fitting.relabel import relabelled
from emjax._fitting.status import RUNNING, Status
from emjax._jax.control import cast_like, epsilon, once_if, select
from emjax._jax.counter import counted
from emjax._limits import check_state
from emjax._objective.objective import Gain, Objective
from emjax._objective.point import Point
from emjax.methods._base import MAX_REFUSALS, Method, Needs, Outcome, Proposal, equip
from emjax.methods._saem import Averages
from emjax.posteriors._sampler import MonteCarlo

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    method: Method
    tol: Any
    max_iter: Any
    fixed: bool = field(metadata=_STATIC)  # run exactly `max_iter` iterations
    inferring: bool = field(metadata=_STATIC)  # the last point's information is wanted
    history: int = field(metadata=_STATIC)  # rows to keep; zero for none
    flagging: bool = field(
        metadata=_STATIC
    )  # infinite and unidentified estimates must show at the last point
    place: Any = field(default=None, metadata=_STATIC)  # the devices that share the starts, if any do

    @property
    def goal(self) -> Any:
        """The distance to the mode at which to stop."""
        return jnp.minimum(self.tol, stopping.LOOSEST) if self.flagging else self.tol


class Run(NamedTuple):
    """One start's progress."""

    point: Point
    proposal: Proposal
    start: Array
    drawn: Array  # whether the library drew the start
    ending: Array  # RUNNING, or the status, which a closing trip may still refine
    done: Array
    trips: Array
    iterations: Array
    passes: Array
    refusals: Array
    highest: Array
    watch: stopping.Watch
    suspects: Array  # the coordinates that collapsed
    sample: Sample | None


def begin(problem: Problem, plan: Plan, start: Array, drawn: Array, key: Array) -> Run:
    count, no = jnp.zeros((), int), jnp.array(False)
    sample = problem.sample(key, fitting=True)
    sample = sample and sample._replace(blocks=count + sample.blocks)
    objective = Objective(problem, sample)
    needs = equip(objective, plan.method)
    state, passes = counted(lambda: plan.method.init(objective, start))
    check_state(state, len(start), plan.method._name())
    point = objective._blank(_curvature(problem, plan, needs) is not False)._replace(x=start)
    watch = stopping.Watch.begin(plan.goal, len(start))
    proposal, suspects = Proposal(start, cast_like(state, state), no), jnp.zeros(len(start), bool)
    lowest = jnp.full((), -jnp.inf)
    run = Run(
        point,
        proposal,
        start,
        drawn,
        count + RUNNING,
        no,
        count,
        count,
        count + passes,
        count,
        lowest,
        watch,
        suspects,
        sample,
    )
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), run)


def trip(problem: Problem, plan: Plan, run: Run) -> Run:
    new, passes = counted(lambda: _trip(problem, plan, run))
    return cast_like(
        new._replace(passes=run.passes + passes * (run.ending == RUNNING), trips=run.trips + 1), run
    )


def _curvature(problem: Problem, plan: Plan, needs: Needs) -> bool | None:
    """Whether second derivatives are taken at every point or at none; None if at some."""
    if needs.curvature or problem.sampled:
        return True
    return False if plan.fixed and not plan.inferring and needs.curvature is False else None


def _trip(problem: Problem, plan: Plan, run: Run) -> Run:
    sample = run.sample and run.sample._replace(key=jax.random.fold_in(run.sample.key, run.trips))
    objective = Objective(problem, sample and sample._replace(chains=run.point.chains))
    needs = equip(objective, plan.method)
    curvature = _curvature(problem, plan, needs)
    opening, closing = run.trips == 0, run.ending != RUNNING

    curved = run.proposal.curved & ~run.done if curvature is None else curvature
    trial = objective._evaluate(run.proposal.x, curved, plan.goal, run.point)
    outcome, finite = _judge(objective, needs, run, trial, ~opening & ~closing & ~run.done)
    if (
        trial.imprecise is not None
    ):  # the fast path ends at its last accurate point, and the generic one goes on
        lost = outcome.accepted & trial.imprecise & outcome.tried
        outcome = outcome._replace(accepted=outcome.accepted & ~lost)
        run = run._replace(ending=jnp.where(lost, Status.STALLED, run.ending))
    point = select(outcome.accepted | opening, trial, run.point)
    run = run._replace(
        point=point,
        iterations=run.iterations + (outcome.accepted & outcome.tried),
        refusals=jnp.where(outcome.accepted, 0, run.refusals + 1),
        highest=jnp.maximum(run.highest, point.value),
    )
    run = _decide(objective, plan, needs, run, outcome, finite)
    attempt = run.proposal.x
    run = _propose(objective, plan, run, outcome)
    if sample is not None and isinstance(run.proposal.state, Averages):
        run = _check_averages(problem, plan, run, sample.blocks)
    return _close(objective, plan, run, attempt, closing, curvature is not False)


def _judge(objective: Objective, needs: Needs, run: Run, trial: Point, tried: Array) -> tuple[Outcome, Array]:
    finite = objective._finite(trial)
    if needs.curvature is not False and trial.local is not None:
        finite &= ~(trial.curved & (run.ending == RUNNING)) | jnp.isfinite(trial.local.reading.distance)
    gain, fair = Gain(jnp.zeros(()), jnp.zeros(())), jnp.array(True)
    if needs.safeguarded:
        gain = objective._gain(run.point, trial, tried & finite)
        fair = ~tried | (gain.value >= -gain.slack)
    if objective._exact:
        # A closing trip must not fall either: a prior can make the components unequal.
        watched = (run.ending != RUNNING) | needs.safeguarded | needs.ascends
        reference = jnp.where(tried, run.highest, jnp.where(run.trips == 0, -jnp.inf, run.point.value))
        fair &= ~watched | (trial.value >= reference - run.point.rounding - trial.rounding)
    return Outcome(tried, finite & fair, gain), finite


def _decide(objective: Objective, plan: Plan, needs: Needs, run: Run, outcome: Outcome, finite: Array) -> Run:
    """Whether this trip's evaluation ends the fit."""
    point, watch, sample = run.point, run.watch, run.sample
    ending = jnp.where(run.iterations >= plan.max_iter, Status.MAX_ITER, RUNNING)
    posterior = objective._model.posterior
    if sample is not None and isinstance(posterior, MonteCarlo):
        blocks, capped = stopping.more_draws(sample.blocks, posterior._block_size(), point, plan.goal)
        ending = jnp.where(capped & (not plan.fixed), Status.MAX_ITER, ending)
        ending = jnp.where(stopping.stuck(point), Status.STALLED, ending)
        sample = sample._replace(
            blocks=jnp.where(
                outcome.accepted & (run.ending == RUNNING) & (ending == RUNNING), blocks, sample.blocks
            )
        )
    if not plan.fixed:
        status, seen = stopping.observe(watch, point, plan.goal, needs.escapes)
        fresh = outcome.accepted & point.curved
        ending, watch = jnp.where(fresh & (status != RUNNING), status, ending), select(fresh, seen, watch)
    fatal = ~outcome.accepted & (~outcome.tried | (not needs.safeguarded))
    fatal |= run.refusals > MAX_REFUSALS + 2  # even the point itself, as when its curvature is not finite
    ending = jnp.where(fatal, jnp.where(finite, Status.STALLED, Status.NON_FINITE), ending)
    if point.imprecise is not None:
        ending = jnp.where(point.imprecise, Status.STALLED, ending)
    return run._replace(
        ending=jnp.where(run.ending == RUNNING, ending, run.ending), watch=watch, sample=sample
    )


def _propose(objective: Objective, plan: Plan, run: Run, outcome: Outcome) -> Run:
    point, running = run.point, (run.ending == RUNNING) & ~run.done

    def propose() -> Proposal:
        proposal = plan.method._propose(objective, point, run.proposal.state, outcome)
        _check_step(plan.method, proposal, run.proposal)
        return proposal

    proposal = once_if(running, propose, run.proposal)
    x = jnp.where(run.refusals >= MAX_REFUSALS, point.x, proposal.x)
    run = run._replace(proposal=proposal._replace(x=x))
    if plan.fixed:
        return run

    stride, still = jnp.abs(point.score @ (x - point.x)), jnp.all(x == point.x)
    later = stopping.schedule(run.watch, point, stride, plan.goal, run.iterations)
    watch = select(outcome.accepted & point.curved, later, run.watch)
    curved = proposal.curved | (stride <= watch.stride) | (run.iterations >= watch.due) | still
    if point.local is not None and plan.method._needs(objective).ascends:
        # Rounding can keep EM twitching at a fixed point of its own that is far from any maximum.
        distance = point.local.reading.distance
        still |= (distance > 1) & (stride <= 100 * epsilon() * distance**2)
    stalled = running & still & point.curved & (run.sample is None)
    ending = jnp.where(stalled, Status.STALLED, run.ending)
    return run._replace(proposal=run.proposal._replace(curved=curved), watch=watch, ending=ending)


def _check_averages(problem: Problem, plan: Plan, run: Run, blocks: Array) -> Run:
    """Hold the draws of a method that averages. Once its estimate is precise, try that on as many as it took."""
    state, sample, posterior = run.proposal.state, run.sample, problem.model.posterior
    assert sample is not None and isinstance(posterior, MonteCarlo)
    running = run.ending == RUNNING
    ready = running & (not plan.fixed) & (1.15 * state.error <= jnp.maximum(stopping.MC_TOLERANCE, plan.goal))
    pooled = jnp.minimum(blocks * state.pooled, stopping.MAX_DRAWS // posterior._block_size())
    held = jnp.where(stopping.unmixed(run.point), sample.blocks, blocks)
    return run._replace(
        proposal=run.proposal._replace(x=jnp.where(ready, state.estimate, run.proposal.x)),
        sample=sample._replace(blocks=jnp.where(ready, jnp.maximum(pooled, sample.blocks), held)),
        watch=run.watch._replace(precise=run.watch.precise | ready),
    )


def _close(objective: Objective, plan: Plan, run: Run, attempt: Array, closing: Array, curves: bool) -> Run:
    """Settle the status of a fit that has ended, or send it on its closing trip."""
    point, problem = run.point, objective._problem
    stopped = (run.ending == Status.STALLED) | (run.ending == Status.NON_FINITE)
    logs = problem.coordinates._logarithmic()
    suspects = collapsing(point, run.start, attempt, run.proposal.x, stopped, logs, problem.n_obs)
    suspects = jnp.where(run.suspects.any(), run.suspects, suspects & objective._finite(point))
    ending = jnp.where(suspects.any(), Status.DEGENERATE, run.ending)

    ended, x = ending != RUNNING, point.x
    usable = objective._finite(point) & (True if point.imprecise is None else ~point.imprecise)
    if problem.model.relabel is not None and objective._polytope is None:
        wanted = ended & ~closing & run.drawn & usable & ~suspects.any()
        x = once_if(wanted, lambda: relabelled(problem, point.x), x)
    lacking = ~point.curved & (curves and (plan.inferring or not plan.fixed))
    done = ended & (closing | ~usable | ~(lacking | jnp.any(x != point.x)))
    if not plan.fixed:
        ending = jnp.where(done & usable, stopping.final_status(ending, point, plan.goal), ending)
    proposal = select(ended, run.proposal._replace(x=x, curved=jnp.array(True)), run.proposal)
    return run._replace(proposal=proposal, ending=ending, done=done, suspects=suspects)


def _check_step(method: Method, new: Proposal, old: Proposal) -> None:
    found, expected = (jax.tree.map(jnp.shape, proposal[:2]) for proposal in (new, old))
    if len({jax.tree.structure(new[:2]), jax.tree.structure(old[:2])}) > 1 or found != expected:
        raise ModelError(
            f"{method._name()}.step must return (x, state) with the shapes that it was given, {expected}; got {found}."
        )

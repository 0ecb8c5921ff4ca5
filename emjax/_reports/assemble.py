"""From how every start ended to a `Fit`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._evaluators.importance import estimable, estimate
from emjax._evaluators.parts import Sample
from emjax._evaluators.problem import Problem
from emjax._fitting.driver import Ended
from emjax._fitting.loop import Plan
from emjax._fitting.ranking import rank
from emjax._fitting.relabel import relabelled
from emjax._fitting.status import Status
from emjax._fitting.stopping import unmixed
from emjax._inference import covariance, infinite
from emjax._jax.control import map_in_batches, once_if, same_to_rounding, take
from emjax._objective.objective import Objective
from emjax._objective.point import Point
from emjax._reports.result import Details, Fit, History, Restarts
from emjax.posteriors._sampler import MonteCarlo


def assemble(
    problem: Problem, plan: Plan, ended: Ended, key: Array, *, kind: str | None, tried_fast: bool
) -> tuple[Fit, Point]:
    """The fit, and the best start's last point."""
    fit, point, doubtful = gathered(problem, plan, ended, key, kind=kind, tried_fast=tried_fast)
    return reviewed(problem, fit, point, doubtful), point


def gathered(
    problem: Problem, plan: Plan, ended: Ended, key: Array, *, kind: str | None, tried_fast: bool
) -> tuple[Fit, Point, Array]:
    """All that takes no further pass; and the coordinates that `reviewed` should try, which are seldom any."""
    coordinates, posterior = problem.coordinates, problem.model.posterior
    ended, noise = _with_estimates(problem, ended, key) if estimable(problem) else (ended, None)
    best, heights, unresolved, modes = rank(problem, ended, plan.goal, key, noise)
    chosen = take(ended, best)
    point, status = chosen.point, chosen.status

    result, doubtful = None, jnp.zeros(coordinates.size, bool)
    if kind is not None:
        measured = (point, None) if plan.inferring else _measured(problem, plan, chosen, key, kind)
        usable = (status <= Status.MAX_ITER) & measured[0].curved
        result = covariance.conclude(coordinates, *measured, kind, usable)
        point = (
            point if problem.dense and point.local is not None else point._replace(local=measured[0].local)
        )
        doubtful = infinite.suspects(problem, measured[0], result)

    def stacked(xs: Array) -> Any:
        params = jax.vmap(coordinates.from_free)(xs)
        blank = jnp.isnan(xs).all(axis=1)  # fixed entries too
        return jax.tree.map(
            lambda leaf: jnp.where(blank.reshape(-1, *[1] * (leaf.ndim - 1)), jnp.nan, leaf), params
        )

    entries = sum(leaf.size for leaf in jax.tree.leaves(coordinates.from_free(point.x)))
    details = Details(
        heights=heights,
        unresolved=unresolved,
        distance=jnp.where(
            point.curved, jnp.nan if point.local is None else point.local.reading.distance, jnp.nan
        ),
        collapsed=coordinates._unravel(
            jnp.zeros(entries, bool).at[coordinates._entries()].set(_at_fault(point, status, chosen.suspects))
        ),
        draws=jnp.asarray(
            chosen.blocks * posterior._block_size()
            if chosen.blocks is not None and isinstance(posterior, MonteCarlo)
            else 0
        ),
        unmixed=jnp.where(unmixed(point), point.chains.length if point.chains else 0, 0),
        declined=tried_fast & ~chosen.fast,
        method=plan.method._name(),
        kind=kind,
    )
    every, polytope = stacked(ended.point.x), plan.method._polytope()
    fit = Fit(
        params=take(every, best),
        log_likelihood=point.log_likelihood,
        log_likelihood_error=jnp.where(jnp.isnan(point.log_likelihood), jnp.nan, 0.0)
        if noise is None
        else noise[best],
        n_obs=problem.n_obs,
        n_free=jnp.asarray(coordinates.size) - (0 if polytope is None else polytope.rank),
        status=status,
        iterations=chosen.iterations,
        passes=chosen.passes,
        fast_path=chosen.fast,
        restarts=Restarts(
            every, ended.point.log_likelihood, ended.status, ended.iterations, ended.passes, modes
        ),
        history=chosen.history
        and History(stacked(_course(problem, plan, chosen)), chosen.history.log_likelihood),
        mc_error=covariance.monte_carlo_error(coordinates, point),
        inference=result,
        _details=details,
    )
    return _unless_infinite(fit), point, doubtful


def reviewed(problem: Problem, fit: Fit, point: Point, doubtful: Array) -> Fit:
    """The fit, without the standard errors that prove misleading."""
    if fit.inference is None:
        return fit
    probed = infinite.probed(problem.generic(), point, fit.inference, doubtful)
    return _unless_infinite(dataclasses.replace(fit, inference=probed))


def _unless_infinite(fit: Fit) -> Fit:
    """A fit whose estimate runs to infinity has not converged, and nor have the other starts at its height."""
    stalled = fit.converged & fit._runs_away
    same = stalled & (fit.restarts.mode == 0)
    mode = jnp.where(stalled, jnp.maximum(fit.restarts.mode - 1, -1), fit.restarts.mode)
    restarts = dataclasses.replace(
        fit.restarts, status=jnp.where(same, Status.STALLED, fit.restarts.status), mode=mode
    )
    return dataclasses.replace(fit, status=jnp.where(stalled, Status.STALLED, fit.status), restarts=restarts)


def _course(problem: Problem, plan: Plan, chosen: Ended) -> Array:
    """The iterates. Where the last has been put in the model's order, so are the others."""
    assert chosen.history is not None
    xs = chosen.history.x
    if problem.model.relabel is None or plan.method._polytope() is not None:
        return xs
    ordered = map_in_batches(lambda x: relabelled(problem, x), xs, 256)
    # The last iterate is in order exactly if ordering it changes nothing, and then `relabelled` hands it back.
    in_order = same_to_rounding(ordered[chosen.iterations], chosen.point.x)
    return jnp.where(chosen.drawn & in_order, ordered, xs)


def _at_fault(point: Point, status: Array, collapsed: Array) -> Array:
    """The coordinates to name when a fit has not converged."""
    broken, shares = ~jnp.isfinite(point.score), jnp.zeros_like(point.x)
    if point.local is not None and (spectrum := point.local.spectrum) is not None:
        step = spectrum.basis @ (spectrum.slope / spectrum.curvature())
        step = jnp.where(status == Status.SADDLE, spectrum.basis[:, 0], step)
        shares = jnp.where(point.curved, jnp.abs(step) * jnp.sqrt(jnp.abs(point.local.reading.sharpness)), 0)
    return jnp.select(
        [status == Status.CONVERGED, status == Status.DEGENERATE, status == Status.NON_FINITE],
        [False, collapsed, broken & ~broken.all()],
        shares > shares.max() / 2,
    )


def _with_estimates(problem: Problem, ended: Ended, key: Array) -> tuple[Ended, Array]:
    """With each start's importance-sampled log-likelihood; and their errors."""

    def lane(point: Point) -> tuple[Array, Array, Array]:
        params = problem.coordinates.from_free(point.x)
        value, error = estimate(problem, Sample(key, 1, point.chains), params)
        return value, value + problem.model._prior(params), error

    log_likelihood, value, errors = jax.lax.map(lane, ended.point)
    return ended._replace(point=ended.point._replace(log_likelihood=log_likelihood, value=value)), errors


def _measured(
    problem: Problem, plan: Plan, chosen: Ended, key: Array, kind: str
) -> tuple[Point, Array | None]:
    """The information of a kind or size that the loop does not compute, on the path that gave the fit."""
    sample = None if chosen.blocks is None else Sample(key, chosen.blocks, chosen.point.chains)

    def on(problem: Problem) -> Any:
        def measure() -> Any:
            objective = Objective(problem, sample)
            objective._polytope = plan.method._polytope()
            return covariance.measure(objective, chosen.point.x, kind)

        return jax.jit(measure)

    generic = on(problem.generic())
    if not problem.fast:
        return generic()
    fast = on(problem)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(fast))
    return once_if(chosen.fast, fast, once_if(~chosen.fast, generic, blank))

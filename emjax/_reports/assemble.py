"""From how every start ended to a `Fit`."""

import dataclasses
import functools
import math
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from emjax._arrays.control import (
    assigned,
    either,
    map_in_batches,
    only_where,
    take,
    unless_host_can_skip,
    vmap,
)
from emjax._arrays.host import host, xp
from emjax._arrays.precision import float_type, same_to_rounding
from emjax._convergence.draws import unmixed
from emjax._convergence.point import Point
from emjax._convergence.status import Status
from emjax._fitting.loop import Plan
from emjax._fitting.ranking import rank
from emjax._fitting.records import Ended
from emjax._fitting.relabel import relabelled
from emjax._inference import covariance, infinite, many_parameters
from emjax._inference.covariance import Inference
from emjax._objective.objective import LogPosterior
from emjax._passes.importance import estimable, estimate
from emjax._passes.parts import Sample
from emjax._passes.problem import Problem
from emjax._reports.result import Details, Fit, History, Restarts
from emjax._runtime.compiled import FEW_RUNS, compiled, compiled_for_host
from emjax.constraints._coordinates import Coordinates
from emjax.posteriors._normal.multilevel import Multilevel


def assemble(
    problem: Problem, plan: Plan, ended: Ended, key: Array, *, kind: str | None
) -> tuple[Fit, Point]:
    """The fit, and the best start's last point."""
    given, coordinates, route = problem, problem.coordinates, problem.route
    problem = problem.with_scaling(problem.scaling)
    ended, noise = _with_estimates(problem, ended, key) if estimable(problem) else (ended, None)
    best, heights, unresolved, modes = rank(problem, ended, plan.goal, key, noise)
    chosen = take(ended, best)
    point, status = chosen.point, chosen.status

    result, flags, loose = None, None, xp.zeros((), int)
    if kind is not None or (problem.dense and not plan.fixed):
        result, point, loose = _with_matrices(problem, plan, chosen, key, kind)
        flags = result.unidentified, result.at_boundary
    elif not plan.fixed:
        # The host has the passes of its own route at hand. A trace would have to hold both forms of it again.
        own = given if host() is not None and chosen.by_shortcut else given.fallen_back()
        converged = status == Status.CONVERGED
        endless = many_parameters.infinite_coordinates(LogPosterior(own), point, converged)
        empty = many_parameters.empty_coordinates(
            problem.generic(), coordinates.from_free(point.x), point.x, converged
        )
        flags, loose = (_by_entry(coordinates, endless | empty), _by_entry(coordinates, endless)), empty.sum()

    details = Details(
        heights=heights,
        unresolved=unresolved,
        distance=xp.where(
            point.second_order, np.nan if point.local is None else point.local.proximity.distance, np.nan
        ),
        collapsed=_by_entry(coordinates, _at_fault(point, status, chosen.suspects)),
        draws=xp.asarray(0 if chosen.blocks is None else chosen.blocks * problem.block_size),
        unmixed=xp.where(unmixed(point), point.chains.length if point.chains else 0, 0),
        declined=problem.fast & ~chosen.by_shortcut,
        dropped=ended.dropped,
        out_of_time=ended.out_of_time,
        method=plan.method.display_name(),
        kind=kind,
        route=route.describe(),
        unidentified=flags[0] if kind is None and flags else None,
        at_boundary=flags[1] if kind is None and flags else None,
        m_step=LogPosterior(problem).derivation.describe()
        if route.derived and problem.model.m_step is None
        else None,
        likelihood=problem.approximation,
        fixed_effects=_fixed_effects(problem)
        if getattr(problem.model.posterior, "restricted", None)
        else None,
    )
    every, polytope = _stacked(coordinates, ended.point.x), plan.method.linear_constraints()
    fit = Fit(
        params=take(every, best),
        log_likelihood=point.log_likelihood,
        log_likelihood_error=xp.where(xp.isnan(point.log_likelihood), np.nan, 0.0)
        if noise is None
        else noise[best],
        n_obs=xp.asarray(problem.n_obs),
        n_free=coordinates.size
        - _flat(point, status)
        - loose
        - (0 if polytope is None else xp.asarray(polytope.rank)),
        status=status,
        iterations=chosen.iterations,
        passes=chosen.passes,
        fast_path=problem.fast & chosen.by_shortcut,
        restarts=Restarts(
            every, ended.point.log_likelihood, ended.status, ended.iterations, ended.passes, modes
        ),
        history=chosen.history
        and History(_stacked(coordinates, _iterates(problem, plan, chosen)), chosen.history.log_likelihood),
        mc_error=covariance.monte_carlo_error(coordinates, point),
        inference=None if kind is None else result,
        _details=details,
    )
    return _unless_infinite(fit), point


def _with_matrices(
    problem: Problem, plan: Plan, chosen: Ended, key: Array, kind: str | None
) -> tuple[Inference, Point, Array]:
    """The inference, without what proves infinite or flat; the point; and how many coordinates proved flat."""
    point, status = chosen.point, chosen.status
    measured = (
        (point, None) if plan.inferring or kind is None else _measured(problem, plan, chosen, key, kind)
    )
    usable = (status <= Status.MAX_ITER) & measured[0].second_order
    before = covariance.conclude(problem.coordinates, *measured, kind or "observed", usable)
    point = point if problem.dense and point.local is not None else point._replace(local=measured[0].local)
    doubtful = infinite.suspects(problem, measured[0], before)
    probed = functools.partial(infinite.probed, problem.generic(), point, before, doubtful, key)
    result = unless_host_can_skip(doubtful.any(), probed, before)
    loose = infinite.found_flat(before, result)
    result, empty = infinite.with_empty_classes(problem, problem.coordinates.from_free(point.x), result)
    return result, point, xp.where(status == Status.CONVERGED, loose + empty, 0)


def _by_entry(coordinates: Coordinates, flags: Array) -> Any:
    """Flags of the free coordinates, as a tree like the parameters."""
    none = xp.zeros(sum(map(math.prod, coordinates.shapes)), bool)
    return coordinates.unravel(assigned(none, coordinates.entries(), flags))


def _flat(point: Point, status: Array) -> Array:
    """The directions in which a maximum is flat. As in a regression of less than full rank, they do not count."""
    if point.local is None or point.local.spectrum is None:
        return xp.zeros((), int)
    return xp.sum(point.local.spectrum.flat() & point.second_order & (status == Status.CONVERGED))


@compiled
def _fixed_effects(problem: Problem) -> Array:
    params = problem.coordinates.from_free(xp.zeros(problem.coordinates.size))
    return cast(Multilevel, problem.model.posterior).fixed_effects(params, take(problem.units.data, 0))


def _unless_infinite(fit: Fit) -> Fit:
    """A fit whose estimate runs to infinity has not converged, and nor have the other starts at its height."""
    stalled = fit.converged & fit.runs_away
    same = stalled & (fit.restarts.mode == 0)
    mode = xp.where(stalled, xp.maximum(fit.restarts.mode - 1, -1), fit.restarts.mode)
    restarts = dataclasses.replace(
        fit.restarts, status=xp.where(same, Status.STALLED, fit.restarts.status), mode=mode
    )
    return dataclasses.replace(fit, status=xp.where(stalled, Status.STALLED, fit.status), restarts=restarts)


def _stacked(coordinates: Coordinates, xs: Array) -> Any:
    """The parameters of each row. A row of NaN gives NaN, in fixed entries too."""
    blank = coordinates.tree(np.full(shape, np.nan, float_type()) for shape in coordinates.shapes)
    return vmap(lambda x: only_where(~xp.isnan(x).all(), lambda: coordinates.from_free(x), blank), xs)


def _iterates(problem: Problem, plan: Plan, chosen: Ended) -> Array:
    """The iterates. Where the last has been put in the model's order, so are the others."""
    assert chosen.history is not None
    xs = chosen.history.x
    if problem.model.relabel is None or plan.method.linear_constraints() is not None:
        return xs
    ordered = map_in_batches(
        lambda x: unless_host_can_skip(~xp.isnan(x).all(), lambda: relabelled(problem, x), x), xs, 256
    )
    # The last iterate is in order exactly if ordering it changes nothing, and then `relabelled` hands it back.
    in_order = same_to_rounding(ordered[chosen.iterations], chosen.point.x)
    return xp.where(chosen.drawn & in_order, ordered, xs)


def _at_fault(point: Point, status: Array, collapsed: Array) -> Array:
    """The coordinates to name when a fit has not converged."""
    broken, shares = ~xp.isfinite(point.score), xp.zeros_like(point.x)
    if point.local is not None and (spectrum := point.local.spectrum) is not None:
        step = spectrum.basis @ (spectrum.slope / spectrum.curvature())
        step = xp.where(status == Status.SADDLE, spectrum.basis[:, 0], step)
        shares = xp.where(
            point.second_order, xp.abs(step) * xp.sqrt(xp.abs(point.local.proximity.sharpness)), 0
        )
    return xp.select(
        [status == Status.CONVERGED, status == Status.DEGENERATE, status == Status.NON_FINITE],
        [False, collapsed, broken & ~broken.all()],
        shares > shares.max() / 2,
    )


@compiled
def _with_estimates(problem: Problem, ended: Ended, key: Array) -> tuple[Ended, Array]:
    """With each start's importance-sampled log-likelihood; and their errors."""

    def lane(point: Point) -> tuple[Array, Array, Array]:
        params = problem.coordinates.from_free(point.x)
        value, error = estimate(problem, Sample(key, 1, point.chains), params)
        return value, value + problem.model.prior(params), error

    log_likelihood, value, errors = jax.lax.map(lane, ended.point)
    return ended._replace(point=ended.point._replace(log_likelihood=log_likelihood, value=value)), errors


def _measured(
    problem: Problem, plan: Plan, chosen: Ended, key: Array, kind: str
) -> tuple[Point, Array | None]:
    """The information of a kind or size that the loop does not compute, on the path that gave the fit."""
    sample = None if chosen.blocks is None else Sample(key, chosen.blocks, chosen.point.chains)

    def on(problem: Problem) -> Any:
        return lambda: _measure(
            LogPosterior(problem, sample, plan.method.linear_constraints()), chosen.point.x, kind=kind
        )

    return either(chosen.by_shortcut, on(problem), on(problem.generic())) if problem.fast else on(problem)()


_measure = compiled_for_host(covariance.measure, runs=FEW_RUNS)

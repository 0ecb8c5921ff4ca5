"""Whether the posterior was accurate enough for the fit that it gave; and if not, a better one, or a status."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from emjax._api.refinement import (
    NOTABLE_CHANGE,
    SMOOTHER,
    TOLERATED,
    finer_rules,
    is_gross,
    laplace_error,
    misses_a_mode,
    most_in_a_unit,
    poor_laplace,
    settle,
    too_many_modes,
    with_every_mode,
)
from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._convergence.status import Status
from emjax._fitting.implicit import with_sharpness
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._reports.result import Fit, stalled_if
from emjax._runtime.compiled import begin_compiling, compiled
from emjax.posteriors._rules.peaks import has_valley

#: A finer rule that moves the estimates by more standard errors than this changes digits that people report.
_NOTABLE_SHIFT = 0.01
#: An approximation that the user chose may have some bias. With this many standard errors, a 95% interval covers
#: about 92%.
_POOR_SHIFT = 0.5
#: The user is told if their nodes change the log-likelihood by this much.
_REPORTED_CHANGE = 0.05

_with_sharpness = compiled(lambda problem, point: with_sharpness(LogPosterior(problem), point))


class Verdict(NamedTuple):
    better: Problem | None = None  # to go on with
    fault: str | None = None  # why the fit cannot stand as it is
    note: str | None = None  # a lesser error, which the user chose

    def applied(self, fit: Fit) -> tuple[Fit, list[str]]:
        """The fit, `STALLED` if it is at fault; and the warnings."""
        if self.fault is None or not fit.converged:
            return fit, [text for text in (self.fault, self.note) if text]
        unknown: Any = np.array(np.nan)
        fit = dataclasses.replace(fit, _details=dataclasses.replace(fit.details, distance=unknown))
        return stalled_if(np.True_, fit), [f"The fit did not converge (STALLED). {self.fault}"]


class _Height(NamedTuple):
    log_likelihood: Any
    score: Any


def begin_judging(problem: Problem, x: Array) -> None:
    """On the host: traces what `judge` will run first, while XLA compiles the fit's pass."""
    posterior = problem.model.posterior
    if posterior.may_miss_modes:
        params = problem.coordinates.from_free(x)
        begin_compiling(most_in_a_unit, 1, problem, params, search=has_valley, depth=posterior.crosses)
    if not posterior.exact:
        begin_compiling(_height, 1, _compared(problem), x)


def judge(problem: Problem, point: Point, fit: Fit) -> Verdict:
    """Of the best start's last point."""
    # A poor rule can also be why a fit stalls, or takes a maximum for a saddle.
    if int(fit.status) not in (Status.CONVERGED, Status.STALLED, Status.SADDLE) or point.local is None:
        return Verdict()
    posterior = problem.model.posterior
    covered = (
        with_every_mode(problem, problem.coordinates.from_free(point.x))
        if posterior.may_miss_modes
        else problem
    )
    if covered is None:
        return Verdict(fault=too_many_modes(problem))
    if covered is not problem:
        return Verdict(
            covered, "The posterior of z has modes that the fit has missed. Start again from this result."
        )
    if posterior.exact and not problem.by_laplace:
        return Verdict()
    if point.second_order and not np.any(point.proximity.sharpness):
        point = _with_sharpness(problem, point)
    of_rule = _of_own_rule if posterior.by_default() else _of_chosen_rule
    verdict = Verdict() if posterior.exact else of_rule(problem, point)
    if problem.by_laplace and fit.converged and verdict.better is None and verdict.fault is None:
        return verdict._replace(fault=_of_laplace(problem, point))
    return verdict


def with_its_approximation(problem: Problem, point: Point, fit: Fit) -> Fit:
    """Under a transform, where no better posterior can follow: `STALLED` wherever `judge` would insist on one."""
    posterior, poor = problem.model.posterior, xp.array(False)
    if point.local is None:
        return fit
    if posterior.may_miss_modes:
        poor = misses_a_mode(problem, problem.coordinates.from_free(point.x))
    if problem.by_laplace:
        poor = poor | _by_laplace(problem, point)[0]
    if not posterior.exact:
        own, other = _Height(point.log_likelihood, point.score), _height(_compared(problem), point.x)
        limited = _gap(problem, point, own, other) > TOLERATED
        poor = poor | (limited if posterior.by_default() else _moved(point, own, other)[0] > _POOR_SHIFT / 2)
    return stalled_if(fit.converged & poor, fit)


def _compared(problem: Problem) -> Problem:
    """With the next finer rule, if there is one."""
    other = problem.model.posterior.finer() or problem.model.posterior.coarser()
    assert other is not None
    return problem.with_posterior(other)


def _gap(problem: Problem, point: Point, first: _Height, second: _Height) -> Array:
    """Between two rules, as a multiple of what is allowed."""
    # Weights that are all small make every error small, but the estimates are to be the same.
    lightness = xp.maximum(1.0, xp.asarray(problem.units.real) / problem.units.total() / TOLERATED)
    shift, change = _moved(point, first, second)
    return xp.maximum(
        shift * xp.sqrt(lightness) / _NOTABLE_SHIFT, xp.abs(change) * lightness / NOTABLE_CHANGE
    )


def _of_own_rule(problem: Problem, point: Point) -> Verdict:
    gap = functools.partial(_gap, problem, point)
    found = _Height(point.log_likelihood, point.score)
    better, _, error = settle(
        problem, found, finer_rules(problem), lambda other: _height(other, point.x), gap
    )
    if better is problem and error <= TOLERATED:
        return Verdict()
    fault = f"{problem.model.posterior.resolution()} are too few, and more cannot be afforded. {SMOOTHER}"
    return Verdict(None if better is problem else better, fault)


def _of_chosen_rule(problem: Problem, point: Point) -> Verdict:
    posterior, other = problem.model.posterior, (compared := _compared(problem)).model.posterior
    found = _height(compared, point.x)
    shift, change = _moved(point, _Height(point.log_likelihood, point.score), found)
    if shift <= _NOTABLE_SHIFT and abs(change) <= _REPORTED_CHANGE:
        return Verdict()
    text = (
        f"{posterior.resolution()} are too few: with {other.resolution()}, the estimates move by about {shift:.2g} "
        f"standard errors and the log-likelihood by {change:.2g}. Raise nodes, or leave them to emjax."
    )
    # The finer rule has an error too, most likely in the same direction.
    return Verdict(note=text) if shift <= _POOR_SHIFT / 2 else Verdict(fault=text)


@compiled
def _height(problem: Problem, x: Array) -> _Height:
    point = LogPosterior(problem, None).at(x)
    return _Height(point.log_likelihood, point.score)


def _moved(point: Point, first: _Height, second: _Height) -> tuple[Array, Array]:
    """Between two rules: by how many standard errors the estimates move, and how the log-likelihood changes."""
    assert point.local is not None
    push, spectrum = second.score - first.score, point.local.spectrum
    shift = push / xp.sqrt(point.proximity.sharpness) if spectrum is None else push @ spectrum.root()
    return xp.where(
        point.second_order, xp.linalg.norm(shift), 0
    ), second.log_likelihood - first.log_likelihood


def _by_laplace(problem: Problem, point: Point) -> tuple[Array, Array, Array]:
    """Whether it is poor; how many standard errors each estimate would move without it; and the likelihood's change."""
    assert point.local is not None
    (change, push), spectrum = _correction(problem, point.x), point.local.spectrum
    if spectrum is None:
        shifts = push / xp.sqrt(point.proximity.sharpness)
    else:
        shifts = spectrum.root() @ (push @ spectrum.root()) / xp.linalg.norm(spectrum.root(), axis=1)
    sizes = xp.where(point.second_order, xp.nan_to_num(xp.abs(shifts)), 0)
    gross = not problem.model.posterior.accepts_laplace() and is_gross(problem, change)
    return (sizes.max() > _POOR_SHIFT) | gross, sizes, change


def _of_laplace(problem: Problem, point: Point) -> str | None:
    """Why it is poor, if it is."""
    poor, sizes, change = _by_laplace(problem, point)
    moved = f"move {problem.coordinates.names[sizes.argmax()]} by roughly {sizes.max():.2g} standard errors"
    return poor_laplace(problem, f"{moved}, and differ by about {change:.2g}") if poor else None


@compiled
def _correction(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Laplace's error, with its gradient."""
    error = jax.value_and_grad(
        lambda x, chunk: laplace_error(problem, problem.coordinates.from_free(x), chunk)
    )
    return problem.units.sum(functools.partial(error, x), problem.generic_chunk(16))

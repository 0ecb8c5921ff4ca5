"""Whether the posterior was accurate enough for the fit that it gave; and if not, a better one, or a status."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from emjax._api.refinement import (
    NOTABLE_CHANGE,
    SMOOTHER,
    TOLERATED,
    by_laplace,
    finer_rules,
    is_gross,
    laplace_error,
    poor_laplace,
    settle,
    too_many_modes,
    with_every_mode,
    with_posterior,
    without_laplace,
)
from emjax._evaluators.problem import Problem
from emjax._fitting.implicit import with_sharpness
from emjax._fitting.status import Status
from emjax._jax.compiled import compiled
from emjax._objective.objective import LogPosterior
from emjax._objective.point import Point
from emjax._reports.result import Fit, stalled_if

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
        fit = dataclasses.replace(fit, _details=dataclasses.replace(fit._details, distance=unknown))
        return stalled_if(np.True_, fit), [f"The fit did not converge (STALLED). {self.fault}"]


class _Height(NamedTuple):
    log_likelihood: Any
    score: Any


def judge(problem: Problem, point: Point, fit: Fit) -> Verdict:
    """Of the best start's last point."""
    # A poor rule can also be why a fit stalls, or takes a maximum for a saddle.
    if int(fit.status) not in (Status.CONVERGED, Status.STALLED, Status.SADDLE) or point.local is None:
        return Verdict()
    if (integrated := without_laplace(problem)) is not problem:
        return Verdict(integrated)
    posterior = problem.model.posterior
    covered = (
        with_every_mode(problem, problem.coordinates.from_free(point.x))
        if posterior._may_miss_modes
        else problem
    )
    if covered is None:
        return Verdict(fault=too_many_modes(problem))
    if covered is not problem:
        return Verdict(
            covered, "The posterior of z has modes that the fit has missed. Start again from this result."
        )
    if posterior._exact and not by_laplace(problem):
        return Verdict()
    if point.second_order and not np.any(point.proximity.sharpness):
        point = _with_sharpness(problem, point)
    if by_laplace(problem):
        return _of_laplace(problem, point) if fit.converged else Verdict()
    return (_of_own_rule if posterior._by_default() else _of_chosen_rule)(problem, point)


def _of_own_rule(problem: Problem, point: Point) -> Verdict:
    # Weights that are all small make every error small, but the estimates are to be the same.
    lightness = max(1.0, float(problem.units.real / problem.units.total()) / TOLERATED)

    def gap(first: _Height, second: _Height) -> float:
        shift, change = _moved(point, first, second)
        return np.maximum(
            shift * math.sqrt(lightness) / _NOTABLE_SHIFT, abs(change) * lightness / NOTABLE_CHANGE
        )

    found = _Height(point.log_likelihood, point.score)
    better, _, error = settle(
        problem, found, finer_rules(problem), lambda other: _height(other, point.x), gap
    )
    if better is problem and error <= TOLERATED:
        return Verdict()
    fault = f"{problem.model.posterior._resolution()} are too few, and more cannot be afforded. {SMOOTHER}"
    return Verdict(None if better is problem else better, fault)


def _of_chosen_rule(problem: Problem, point: Point) -> Verdict:
    posterior = problem.model.posterior
    other = posterior._finer() or posterior._coarser()
    assert other is not None
    found = _height(with_posterior(problem, other), point.x)
    shift, change = _moved(point, _Height(point.log_likelihood, point.score), found)
    if shift <= _NOTABLE_SHIFT and abs(change) <= _REPORTED_CHANGE:
        return Verdict()
    text = (
        f"{posterior._resolution()} are too few: with {other._resolution()}, the estimates move by about {shift:.2g} "
        f"standard errors and the log-likelihood by {change:.2g}. Raise nodes, or leave them to emjax."
    )
    # The finer rule has an error too, most likely in the same direction.
    return Verdict(note=text) if shift <= _POOR_SHIFT / 2 else Verdict(fault=text)


@compiled
def _height(problem: Problem, x: Array) -> _Height:
    point = LogPosterior(problem, None).at(x)
    return _Height(point.log_likelihood, point.score)


def _moved(point: Point, first: _Height, second: _Height) -> tuple[float, float]:
    """Between two rules: by how many standard errors the estimates move, and how the log-likelihood changes."""
    assert point.local is not None
    push, spectrum = second.score - first.score, point.local.spectrum
    change = float(second.log_likelihood - first.log_likelihood)
    if not point.second_order:
        return 0.0, change
    shift = push / np.sqrt(point.proximity.sharpness) if spectrum is None else push @ spectrum.root()
    return float(np.linalg.norm(shift)), change


def _of_laplace(problem: Problem, point: Point) -> Verdict:
    assert point.local is not None
    (change, push), spectrum = _correction(problem, point.x), point.local.spectrum
    if not point.second_order:
        shifts = 0 * push
    elif spectrum is None:
        shifts = push / np.sqrt(point.proximity.sharpness)
    else:
        shifts = spectrum.root() @ (push @ spectrum.root()) / np.linalg.norm(spectrum.root(), axis=1)
    sizes = np.nan_to_num(np.abs(shifts))
    if sizes.max() <= _POOR_SHIFT and not (
        problem.model.posterior._by_default() and is_gross(problem, change)
    ):
        return Verdict()
    moved = f"move {problem.coordinates.names[sizes.argmax()]} by roughly {sizes.max():.2g} standard errors"
    return Verdict(fault=poor_laplace(problem, f"{moved}, and differ by about {change:.2g}"))


@compiled
def _correction(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Laplace's error, with its gradient."""
    error = jax.value_and_grad(
        lambda x, chunk: laplace_error(problem, problem.coordinates.from_free(x), chunk)
    )
    return problem.units.sum(functools.partial(error, x), problem.generic_chunk(16))

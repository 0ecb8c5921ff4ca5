"""The distance to the mode when there are too many parameters to form the information."""

import functools
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import once_if, select, while_loop
from emjax._arrays.host import Array, xp
from emjax._arrays.precision import by_precision, epsilon
from emjax._convergence.point import Local, Point, Proximity
from emjax._objective.derived import Chart, Metric
from emjax._objective.surrogate import QFunction
from emjax._runtime.compiled import FEW_RUNS, SOME_RUNS, compiled_for_host
from emjax._solvers.conjugate_gradients import Operator, Solution, conjugate_gradients

if TYPE_CHECKING:
    from emjax._objective.objective import LogPosterior

#: The part of the score that a solve leaves may all lie along a direction with this share of the complete curvature.
_FLATTEST = 1e-3
#: The products that a solve may take, and that the search for a saddle may. Where two classes coincide, each
#: multiplies the share of the direction that parts them by three or more, so these find it among a million others.
_MOST_PRODUCTS, _SEARCH = 200, 8
#: In float64 and float32: the standard errors that a difference of scores moves any one coordinate.
_DIFFERENCE = (1e-5, 2e-2)
#: The same for a central difference, in float64.
_CENTRAL = 2e-4


def without_matrices(objective: "LogPosterior", point: Point, tol: Array) -> Local:
    return (_in_chart if objective.route.derived else _in_free_coordinates)(objective, point, tol)


@compiled_for_host
def _in_free_coordinates(objective: "LogPosterior", point: Point, tol: Array) -> Local:
    factor = objective.blocks.factor(QFunction(objective, point).curvature, point.x)

    def product(v: Array) -> Array:
        try:
            return -jax.jvp(objective.score_through, (point.x,), (v,))[1]
        except (NotImplementedError, ValueError):  # an E-step with no derivative
            step = jnp.sqrt(epsilon() * objective.n_obs / jnp.sum((v / factor.scale) ** 2))
            return (point.score - objective.score_through(point.x + step * v)) / step

    precondition = functools.partial(objective.blocks.solve, factor)
    return _measured(product, precondition, point.score, factor.scale, tol, jnp.zeros(()))


def _in_chart(objective: "LogPosterior", point: Point, tol: Array) -> Local:
    return InformationInChart(objective, point).measured(tol)


class InformationInChart:
    """The observed information where a boundary is an ordinary point, or is judged by the sign of its slope.

    Each product is a difference of scores, so it needs no program but the fit's own pass.
    """

    def __init__(self, objective: "LogPosterior", point: Point) -> None:
        self._objective, self._zero = objective, xp.zeros_like(point.x)
        self._place = objective, point._replace(local=None), QFunction(objective, point).metric()
        self._here, self._score, self.scale, self._gap = _survey(*self._place)

    def product(self, vector: Array) -> Array:
        step = by_precision(*_DIFFERENCE) / xp.max(xp.abs(vector) / self.scale)
        return (self._score - self._score_after(step * vector)) / step

    def precise_product(self, vector: Array) -> Array:
        """By a central difference, which takes two passes."""
        step = _CENTRAL / xp.max(xp.abs(vector) / self.scale)
        return (self._score_after(-step * vector) - self._score_after(step * vector)) / (2 * step)

    def _score_after(self, move: Array) -> Array:
        there = self._here + move
        return _score_at(*self._place, there, self._objective.at(_free(*self._place, there)).gradient)

    def precondition(self, vector: Array) -> Array:
        return _preconditioned(*self._place, vector)

    def pulled(self, slope: Array) -> Array:
        """A slope in the parameters' own entries, as one in the chart."""
        return _score_at(*self._place, self._here, slope)

    def measured(self, tol: Array) -> Local:
        """The distance to the mode, and the way out of a saddle, in free coordinates."""
        found = _measured(self.product, self.precondition, self._score, self.scale, tol, self._gap)

        def away() -> Array:
            return _free(*self._place, self._here + cast(Array, found.escape)) - _free(
                *self._place, self._here
            )

        escape = once_if(found.proximity.saddle | (found.proximity.distance <= tol), away, self._zero)
        return Local(found.proximity._replace(sharpness=self._zero), escape=escape)


@functools.partial(compiled_for_host, runs=FEW_RUNS)
def _survey(objective: "LogPosterior", point: Point, metric: Metric) -> tuple[Array, ...]:
    chart = Chart(objective.derivation, point, metric)
    return chart.here, chart.pulled(chart.here, point.gradient), chart.scale(), chart.gap()


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _free(objective: "LogPosterior", point: Point, metric: Metric, y: Array) -> Array:
    return Chart(objective.derivation, point, metric).free(y)


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _score_at(objective: "LogPosterior", point: Point, metric: Metric, y: Array, gradient: Array) -> Array:
    return Chart(objective.derivation, point, metric).pulled(y, gradient)


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _preconditioned(objective: "LogPosterior", point: Point, metric: Metric, vector: Array) -> Array:
    return Chart(objective.derivation, point, metric).precondition(vector)


def _measured(
    product: Operator, precondition: Operator, score: Array, scale: Array, tol: Array, gap: Array
) -> Local:
    """The distance to the mode, from products with the observed information. `gap` adds to its square.

    If it is within `tol`, a second solve from a random vector looks for a direction that curves upward,
    which at a symmetric saddle the score cannot reveal.
    """
    noise = np.random.default_rng(0).standard_normal(len(score)).astype(score.dtype) / scale

    def solve(state: Any) -> Any:
        solves, first, _ = state
        searching = solves > 0

        def enough(gain: Array, residual: Array) -> Array:
            settled = (gap + gain + residual / _FLATTEST <= tol**2) | (gap + gain > tol**2)
            return (residual <= _FLATTEST**2 * gain) | (~searching & settled)

        limit = xp.where(searching, _SEARCH, _MOST_PRODUCTS)
        solution = conjugate_gradients(
            product, precondition, xp.where(searching, noise, score), limit, enough
        )
        return solves + 1, select(searching, first, solution), solution.upward

    def going(state: Any) -> Array:
        solves, first, upward = state
        return (solves == 0) | ((solves == 1) & (gap + first.gain <= tol**2) & xp.all(upward == 0))

    zero, no, still = xp.zeros(()), xp.array(False), xp.zeros_like(score)
    _, first, escape = while_loop(going, solve, (xp.zeros((), int), Solution(still, zero, still), still))
    escape, along_score = xp.where(escape @ score < 0, -escape, escape), xp.any(first.upward != 0)
    proximity = Proximity(
        xp.sqrt(gap + first.gain), xp.any(escape != 0), ~along_score, no, scale**-2, zero, zero
    )
    return Local(proximity, escape=xp.where(proximity.saddle, escape, first.step))

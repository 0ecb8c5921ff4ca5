"""Q(· | x): the function that an E-step hands to an M-step."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.derivatives import TANGENTS, derivatives
from emjax._arrays.host import host
from emjax._arrays.precision import smallest_normal
from emjax._convergence.point import Point
from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax._objective.derived import Chart, Metric
from emjax._objective.interface import Surrogate
from emjax._passes.sums import Linear
from emjax._runtime.compiled import SOME_RUNS, compiled_for_host
from emjax._solvers.blocks import solve_positive
from emjax._solvers.conjugate_gradients import solve_by_products
from emjax._solvers.newton import Concave, Workspace, differentiable_maximum, maximize
from emjax._symbolic.jaxprs import without_gradient

if TYPE_CHECKING:
    from emjax._objective.objective import LogPosterior

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class QFunction(Surrogate):
    objective: "LogPosterior"
    point: Point  # where the E-step was taken
    prior: Callable[[Array], Array] | None = None  # in place of the model's
    _last: dict[str, Any] = field(default_factory=dict)

    def value(self, x: Array) -> Array:
        return self.apply(lambda q: q(x))

    def gradient(self, x: Array) -> Array:
        return self.point.score if x is self.point.x else self.apply(lambda q: jax.grad(q)(x))

    def hessian(self, x: Array) -> Array:
        return -self.curvature(x, jnp.eye(len(x)))

    def newton_step(self, x: Array) -> Array:
        return self.solve(x, self.gradient(x))

    def maximize(self) -> Array:
        return self.m_step(self.objective.workspace())[0]

    def apply(self, linear: Linear[T], tangents: int = 1) -> T:
        """Any linear function of Q, in one pass at most."""
        objective, point = self.objective, self.point
        result = objective.evaluator.over_q(point.x, point.statistics, linear, tangents)
        prior = self.prior or (objective.model.log_prior and objective.prior)
        return result if prior is None else jax.tree.map(jnp.add, result, linear(prior))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if host() is None:
            return self.apply(lambda q: jax.value_and_grad(q)(x))
        return (
            self._up_to_second(x)[:2]
            if self.objective.problem.route.small
            else _value_and_gradient(*self._parts(), x)
        )

    def curvature(self, x: Array, directions: Array) -> Array:
        """The products with -d20Q, one a row."""
        problem = self.objective.problem
        if host() is None:
            limit = TANGENTS if problem.fast else problem.tangents
            return -self.apply(lambda q: derivatives(jax.grad(q), x, directions, limit)[1], len(directions))
        if problem.route.small:
            return -directions @ self._up_to_second(x)[2]
        return _curvature(*self._parts(), x, directions)

    def solve(self, x: Array, vector: Array) -> Array:
        """`(-d20Q)⁻¹ vector`."""
        if self.objective.problem.dense:
            return solve_positive(-self.hessian(x), vector)
        blocks = self.objective.blocks
        precondition = functools.partial(
            blocks.solve, without_gradient(lambda: blocks.factor(self.curvature, x))
        )
        return solve_by_products(lambda v: self.curvature(x, v[None])[0], vector, precondition, uphill=True)

    def m_step(self, workspace: Workspace | None) -> tuple[Array, Workspace | None]:
        """The maximum, and the workspace for the next M-step."""
        if workspace is None:
            return _closed_m_step(*self._parts()), None
        solver = differentiable_maximum if self.objective.differentiable else maximize
        return solver(self.concave(), self.objective.blocks, self._first_guess(), workspace)

    def _first_guess(self) -> Array:
        """Of the maximum. Where Q is free of the data and every leaf has a derived step, that is usually exact.

        With few parameters, Newton's steps take less time than compiling it would.
        """
        objective, x = self.objective, self.point.x
        if objective.problem.dense or objective.differentiable or not objective.problem.fast:
            return x
        return x if objective.derivation.blocks is not None else _derived_maximum(*self._parts())

    def metric(self) -> Metric:
        """What a derived M-step needs besides the slope."""
        derivation, x = self.objective.derivation, self.point.x
        counts = _counts(*self._parts()) if derivation.needs_counts else derivation.blank().counts
        if derivation.blocks is None:
            return Metric(counts, None)

        def curvature(_: Array, directions: Array) -> Array:
            return _curvature_of_rest(*self._parts(), directions)

        return Metric(counts, derivation.blocks.factor(curvature, x[derivation.rest]))

    def concave(self) -> Concave:
        count, logarithmic = self.objective.n_obs, self.objective.coordinates.logarithmic()
        return Concave(self.value_and_gradient, self.curvature, self.point.rounding, count, logarithmic)

    def totals(self) -> Any:
        """Of the model's own `statistics`."""
        point = self.point
        return self.objective.evaluator.sums(point.x, True).totals if point.totals is None else point.totals

    def closed_form(self, update: Callable[[Any, Any], Any], start: Array, totals: Any, name: str) -> Array:
        """Where a function with `m_step`'s signature leads from `start`."""
        coordinates = self.objective.coordinates
        try:
            new = coordinates.read(
                read_params(update(coordinates.from_free(start), totals)), f"{name}'s result"
            )
        except InputError as error:
            raise ModelError(str(error)) from None
        # Rounding may leave a closed form just outside its bounds, or exactly on them.
        pairs = zip(coordinates.leaves(), jax.tree.leaves(new), strict=True)
        new = coordinates.tree(_clipped(leaf, *c.bounds(shape)) for (c, shape), leaf in pairs)
        x = coordinates.free_vector(new, smallest_normal() ** 0.25)
        # A class with no units gives 0 / 0. It keeps its parameters.
        return jnp.where(jnp.isnan(x) & (self.point.score == 0), start, x)

    def _up_to_second(self, x: Array) -> Any:
        """Newton's method asks for the value and then the Hessian at one x, and one run gives both."""
        if self._last.get("x") is not x:
            self._last.update(x=x, found=_derivatives(*self._parts(), x))
        return self._last["found"]

    def _parts(self) -> tuple["LogPosterior", Point]:
        """What a program needs to make this function again."""
        return self.objective, self.point._replace(local=None)


@compiled_for_host
def _value_and_gradient(objective: "LogPosterior", point: Point, x: Array) -> tuple[Array, Array]:
    return QFunction(objective, point).value_and_gradient(x)


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _curvature(objective: "LogPosterior", point: Point, x: Array, directions: Array) -> Array:
    return QFunction(objective, point).curvature(x, directions)


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _derivatives(objective: "LogPosterior", point: Point, x: Array) -> tuple[Array, Array, Array]:
    """Q, d10Q and d20Q: on a small problem, one program serves for both of the above."""

    def up_to_second(q: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        first, second = derivatives(jax.value_and_grad(q), x)
        return *first, second[1]

    return QFunction(objective, point).apply(up_to_second, len(x))


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _counts(objective: "LogPosterior", point: Point) -> list[Any]:
    q = QFunction(objective.on_own_scale(), point._replace(x=objective.entries(point.x)))
    return objective.derivation.counted(
        point, lambda rows: q.apply(lambda q: jax.vmap(jax.grad(q))(rows), len(rows))
    )


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _derived_maximum(objective: "LogPosterior", point: Point) -> Array:
    """Where the derived M-step leads; or the point itself, if Q is no higher there."""
    entries = objective.entries(point.x)
    q = QFunction(objective.on_own_scale(), point._replace(x=entries))
    value, slope = q.value_and_gradient(entries)
    point = point._replace(gradient=slope)
    chart = Chart(objective.derivation, point, Metric(_counts(objective, point), None))
    x = chart.free(chart.m_step())
    return jnp.where(q.value(objective.entries(x)) > value, x, point.x)


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _curvature_of_rest(objective: "LogPosterior", point: Point, directions: Array) -> Array:
    """The products with -d20Q in the coordinates that have no derived step. The others are held, and cost nothing."""
    problem, rest = objective.problem, objective.derivation.rest
    moved = np.isin(np.cumsum([0, *problem.coordinates.sizes[:-1]]), rest)
    plain, held = objective.on_own_scale(), jax.tree.leaves(problem.coordinates.from_free(point.x))

    def entries(own: Array) -> Array:
        leaves = jax.tree.leaves(problem.coordinates.from_free(point.x.at[rest].set(own)))
        return jnp.concatenate(
            [(new if flag else old).ravel() for flag, new, old in zip(moved, leaves, held, strict=True)]
        )

    def products(q: Callable[[Array], Array]) -> Array:
        limit = TANGENTS if problem.fast else problem.tangents
        return -derivatives(jax.grad(lambda own: q(entries(own))), point.x[rest], directions, limit)[1]

    return QFunction(plain, point._replace(x=objective.entries(point.x))).apply(products, len(directions))


@functools.partial(compiled_for_host, runs=SOME_RUNS)
def _closed_m_step(objective: "LogPosterior", point: Point) -> Array:
    q = QFunction(objective, point)
    return q.closed_form(cast(Any, objective.model.m_step), point.x, q.totals(), "m_step")


def _clipped(value: Array, low: Any, high: Any) -> Array:
    return jnp.where(value < low, low, jnp.where(value > high, high, value))

"""Q(· | x): the function that an E-step hands to an M-step."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax._evaluators.sums import Linear
from emjax._jax.control import by_precision
from emjax._jax.derivatives import TANGENTS, derivatives
from emjax._jax.jaxprs import without_gradient
from emjax._objective.point import Point
from emjax._solvers.blocks import solve_positive
from emjax._solvers.conjugate_gradients import conjugate_gradients
from emjax._solvers.newton import Concave, Workspace, differentiable_maximum, maximize

if TYPE_CHECKING:
    from emjax._objective.objective import Objective

T = TypeVar("T")


class Surrogate:
    """Q(· | x) in free coordinates, prior included, with the E-step's points held fixed.

    On the generic path each call is a pass over the data. With sufficient statistics, none is.
    """

    def __init__(
        self, objective: "Objective", point: Point, prior: Callable[[Array], Array] | None = None
    ) -> None:
        self._objective, self._point = objective, point
        self._prior = prior or (None if objective._model.log_prior is None else objective._prior)

    def value(self, x: Array) -> Array:
        """Q at x."""
        return self._apply(lambda q: q(x))

    def gradient(self, x: Array) -> Array:
        """d10Q at x. Where the E-step was taken, it is the score."""
        return self._point.score if x is self._point.x else self._apply(lambda q: jax.grad(q)(x))

    def hessian(self, x: Array) -> Array:
        """d20Q at x, as a dense matrix."""
        return -self._curvature(x, jnp.eye(len(x)))

    def newton_step(self, x: Array) -> Array:
        """-d20Q⁻¹ d10Q at x, with -d20Q shifted if it is not positive definite, so that it leads uphill."""
        return self._solve(x, self.gradient(x))

    def maximize(self) -> Array:
        """The M-step: the model's `m_step` if it has one, and otherwise Newton's method to convergence."""
        return self._maximize(self._objective._workspace())[0]

    def _apply(self, linear: Linear[T], tangents: int = 1) -> T:
        objective, point = self._objective, self._point
        result = objective._path.over_q(point.x, point.statistics, linear, tangents)
        return result if self._prior is None else jax.tree.map(jnp.add, result, linear(self._prior))

    def _value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._apply(lambda q: jax.value_and_grad(q)(x))

    def _curvature(self, x: Array, directions: Array) -> Array:
        problem = self._objective._problem
        limit = TANGENTS if problem.fast else problem.tangents
        return -self._apply(lambda q: derivatives(jax.grad(q), x, directions, limit)[1], len(directions))

    def _solve(self, x: Array, vector: Array) -> Array:
        objective = self._objective
        if objective._problem.dense:
            return solve_positive(-self.hessian(x), vector)
        factor = without_gradient(lambda: objective._blocks.factor(self._curvature, x))

        def solve(product: Callable[[Array], Array], right: Array) -> Array:
            def precondition(v: Array) -> Array:
                return objective._blocks.solve(factor, v)

            def enough(gain: Array, residual: Array) -> Array:
                return residual <= by_precision(1e-16, 1e-8) * gain

            step = conjugate_gradients(product, precondition, right, 200, enough).step
            return jnp.where(jnp.any(step != 0), step, precondition(right))

        return lax.custom_linear_solve(
            lambda v: self._curvature(x, v[None])[0], vector, solve, symmetric=True
        )

    def _maximize(self, workspace: Workspace | None) -> tuple[Array, Workspace | None]:
        objective, point = self._objective, self._point
        if workspace is None:
            assert objective._model.m_step is not None
            return self._closed_form(objective._model.m_step, point.x, self._totals(), "m_step"), None
        solver = differentiable_maximum if objective._differentiable else maximize
        return solver(self._concave(), objective._blocks, point.x, workspace)

    def _concave(self) -> Concave:
        objective, logarithmic = self._objective, self._objective.coordinates._logarithmic()
        rounding = self._point.rounding
        return Concave(self._value_and_gradient, self._curvature, rounding, objective.n_obs, logarithmic)

    def _totals(self) -> Any:
        point = self._point
        return self._objective._path.sums(point.x, True).totals if point.totals is None else point.totals

    def _closed_form(self, update: Callable[[Any, Any], Any], start: Array, totals: Any, name: str) -> Array:
        """Where a function with `m_step`'s signature leads from `start`."""
        point, coordinates = self._point, self._objective.coordinates
        try:
            new = coordinates._read(
                read_params(update(coordinates.from_free(start), totals)), f"{name}'s result"
            )
        except InputError as error:
            raise ModelError(str(error)) from None
        # Rounding may leave a closed form just outside its bounds, or exactly on them.
        pairs = zip(coordinates._leaves(), jax.tree.leaves(new), strict=True)
        new = coordinates._tree(_clipped(leaf, *c._bounds(shape)) for (c, shape), leaf in pairs)
        x = coordinates._free(new, float(jnp.finfo(point.x.dtype).tiny) ** 0.25)
        # A class with no units gives 0 / 0. It keeps its parameters.
        return jnp.where(jnp.isnan(x) & (point.score == 0), start, x)


def _clipped(value: Array, low: Any, high: Any) -> Array:
    return jnp.where(value < low, low, jnp.where(value > high, high, value))

"""Passes for a state-space model with constant matrices. The E-step's sums of squares are kept, so Q needs no pass."""

from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.derivatives import derivatives
from emjax._arrays.platform import for_accelerator
from emjax._passes.problem import Problem
from emjax._passes.sums import Linear, Matrices, Sums
from emjax._runtime.cache import by_structure
from emjax.posteriors._sequences.kalman import WholeSteps
from emjax.posteriors._sequences.pooled import System, expected_log_density

T = TypeVar("T")

#: The directions that are differentiated at once hold about so many numbers, which then stay near the cache.
_NUMBERS = 2**20


class ByMoments:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._posterior = problem, cast(WholeSteps, problem.model.posterior)
        self._row = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), problem.row)

    @staticmethod
    def suits(problem: Problem) -> bool:
        """An accelerator needs the recursions of `recursion.py`, which are parallel in time."""
        model = problem.model
        if (
            not problem.sequential
            or problem.as_written
            or model.log_marginal is not None
            or for_accelerator()
        ):
            return False
        return _pools(model.posterior, problem.shapes[0], problem.row)

    @property
    def shapes(self) -> System:
        """Of the statistics."""
        system = jax.eval_shape(self._posterior.system, self.problem.shapes[0], self._row)
        return System(*((1 + sum(own.matrix.shape),) * 2 for own in system))

    def sums(self, x: Array, totals: bool) -> Sums:
        system = self._system(x)
        products, value = self.problem.units.sum(
            lambda chunk: self._posterior.pooled(system, chunk.obs, chunk.weight), self._limit()
        )
        score = jax.grad(lambda x: expected_log_density(self._system(x), system, products))(x)
        return Sums(value, jnp.abs(value) + products.emission[0, 0], score, products, None)

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        """The observed information is the derivative of the score, through the smoother."""
        tangents = max(1, _NUMBERS // (self._numbers() * min(self._limit(), self.problem.units.length)))
        sums, change = derivatives(lambda x: self.sums(x, totals), x, None, tangents)
        complete = -self.over_q(x, sums.statistics, lambda q: derivatives(jax.grad(q), x)[1], len(x))
        return sums, Matrices(complete, complete + change.score, None)

    def over_q(self, at: Array, statistics: Any, linear: Linear[T], tangents: int) -> T:
        products, before = statistics or self.sums(at, False).statistics, self._system(at)
        return linear(lambda x: expected_log_density(self._system(x), before, products))

    def score(self, x: Array) -> Array:
        return self.sums(x, False).score

    def _system(self, x: Array) -> System:
        return self._posterior.system(self.problem.coordinates.from_free(x), self._row)

    def _numbers(self) -> int:
        """About what one sequence holds."""
        return self.problem.steps * sum(shape[0] for shape in self.shapes)

    def _limit(self) -> int:
        return self.problem.chunk(self._numbers())


@by_structure
def _pools(posterior: Any, params: Any, row: Any) -> bool:
    return bool(posterior.pools(params, row))

"""The fast path for a normal posterior, whose log-joint is `W(params, z) · features(obs)` and quadratic in z.

A quadratic is known from its values at a few fixed points, which here play the part of classes. A unit's values
there give its posterior, and the posterior's moments give signed weights on the same points, which are exact for Q.
Where z holds a class too, each class has its own such points.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import epsilon
from emjax._passes.by_statistics import ByOakes
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._passes.sums import Sums, weighted_features
from emjax._symbolic.tiny import inverse_by_sweeps
from emjax.posteriors._points import weighted_sum


class GaussianByStatistics(ByOakes):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._size = size = problem.model.posterior.normal_size()
        rows, columns = np.triu_indices(size, 1)
        axes = np.eye(size)
        self._points = np.concatenate([np.zeros((1, size)), axes, -axes, axes[rows] + axes[columns]])
        self.shape = (len(jax.tree.leaves(jax.eval_shape(self.support))[0]), self.shape[1])
        # From values at the points to the constant, the slope and the Hessian, stacked.
        squares = self._points[:, :, None] * self._points[:, None] / 2
        design = np.column_stack([np.ones(len(squares)), self._points, squares.reshape(len(squares), -1)])
        self._to_terms = np.round(np.linalg.pinv(design), 9)

    def support(self) -> Any:
        return self.model.posterior.at_normal_points(jnp.asarray(self._points))

    def _limit(self, tangents: int) -> int:
        classes = self.shape[0] // len(self._points)
        return self.problem.chunk((self.shape[1] + 4 * classes * len(self._to_terms)) * tangents)

    def _sweep(self, x: Array, coefficients: Array, totals: bool, form: Any) -> tuple[Sums, Any]:
        return self._over_features(
            functools.partial(self._sums, coefficients), self._limit(1), alone=True
        ), None

    def _part(self, x: Array, coefficients: Array, totals: bool, chunk: Chunk) -> Sums:
        return self._sums(coefficients, self.features(chunk.obs), chunk)

    def _sums(self, coefficients: Array, features: Array, chunk: Chunk) -> Sums:
        size, (count, units) = self._size, features.shape
        terms = jnp.einsum("tp,kpf->tkf", self._to_terms, coefficients.reshape(-1, len(self._points), count))
        # From here on the last axis runs over classes and units together.
        found = (terms.reshape(-1, count) @ features).reshape(len(terms), -1)
        constant, slope, hessian = jnp.split(found, [1, 1 + size])
        cov, log_determinant = inverse_by_sweeps(-hessian.reshape(size, size, -1))
        mean = jnp.sum(cov * slope, 1)
        logits = constant[0] + (jnp.sum(mean * slope, 0) - log_determinant + size * math.log(2 * math.pi)) / 2
        each, chances = logits, chunk.weight
        if terms.shape[1] > 1:
            each = jax.nn.logsumexp(logits := logits.reshape(-1, units), 0)
            chances = (jnp.exp(logits - each) * chunk.weight).ravel()
        squares = (cov + mean[:, None] * mean).reshape(size * size, -1) / 2
        moments = jnp.concatenate([jnp.ones_like(constant), mean, squares]) * chances
        totals = weighted_features(moments.reshape(-1, units), features).reshape(terms.shape)
        statistics, zero = (
            jnp.einsum("tp,tkf->kpf", self._to_terms, totals).reshape(self.shape),
            jnp.zeros(()),
        )
        return Sums(weighted_sum(chunk.weight, each), zero, zero, statistics, None)

    def _imprecise(self, terms: Array, statistics: Array) -> Array:
        """The points' terms cancel if z lies very far from them, or is spread far more widely than they are."""
        error = epsilon() * (jnp.abs(terms).sum() - 30 * jnp.abs(terms.sum()))
        return error > self._allowed(statistics[:, 0].sum())

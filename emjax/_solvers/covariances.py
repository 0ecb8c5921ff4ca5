"""The curvature of Q in a large covariance matrix, from one Hessian product and not hundreds.

Let a step in the Cholesky factor be dL = L T, with T lower triangular. For a normal density near its maximum,
the curvature is n (‖T‖² + ‖diag T‖²) whatever L is, so only the count n has to be measured. For any other
density this is a rougher guess, and a solver takes more steps to the same answer.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.host import xp
from emjax._arrays.linalg import solve_triangular
from emjax._arrays.precision import smallest_normal


class Metric(NamedTuple):
    lower: Array  # L, on axes (matrices, d, d)
    n: Array


class Covariances(NamedTuple):
    """One leaf's matrices, whose free coordinates are `span`."""

    span: slice
    side: int

    def probe(self, x: Array) -> Array:
        """The direction T = 1, which scales each matrix."""
        return xp.where(self._on_diagonal(), 1, self._rows(x)).reshape(-1)

    def metric(self, x: Array, product: Array) -> tuple[Metric, Array]:
        """From -d20Q times the probe: the metric, and its diagonal in free coordinates."""
        free, logs = self._rows(x), self._on_diagonal()
        lower = self._matrices(xp.where(logs, xp.exp(xp.where(logs, free, 0)), free))
        n = xp.abs(xp.sum(self._rows(product) * xp.where(logs, 1, free), axis=1)) / (2 * self.side)
        n = xp.where(n > smallest_normal() ** 0.5, n, 1)
        inverse = solve_triangular(lower, xp.eye(self.side) + xp.zeros_like(lower), lower=True)
        plain = xp.sum(inverse**2, axis=1)[:, np.tril_indices(self.side)[0]]
        return Metric(lower, n), (n[:, None] * (plain * self._stretch(lower) ** 2 + logs)).reshape(-1)

    def blank(self) -> Metric:
        count = (self.span.stop - self.span.start) // math.comb(self.side + 1, 2)
        return Metric(xp.zeros((count, self.side, self.side)), xp.ones(count))

    def solve(self, metric: Metric, vector: Array) -> Array:
        lower, stretch = metric.lower, self._stretch(metric.lower)
        share = np.tri(self.side) - np.eye(self.side) / 2
        step = lower @ (lower.mT @ self._matrices(self._rows(vector) / stretch) * share)
        return (step[:, *np.tril_indices(self.side)] / stretch / metric.n[:, None]).reshape(-1)

    def _rows(self, vector: Array) -> Array:
        return vector[self.span].reshape(-1, math.comb(self.side + 1, 2))

    def _on_diagonal(self) -> np.ndarray:
        return np.equal(*np.tril_indices(self.side))

    def _stretch(self, lower: Array) -> Array:
        """The derivative of each entry of L by its free coordinate."""
        return xp.where(self._on_diagonal(), lower[:, *np.tril_indices(self.side)], 1)

    def _matrices(self, rows: Array) -> Array:
        below = np.tri(self.side, dtype=bool)
        return xp.where(below, rows[:, np.cumsum(below).reshape(below.shape) - 1], 0)

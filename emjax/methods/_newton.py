"""Newton's method on the observed information: x ← x + I(x)⁻¹ score(x).

The information comes from Louis's or Oakes's identity, in the same pass as the score. Where it is not
positive definite, the safeguard replaces its eigenvalues by their sizes, so the step always leads uphill.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from emjax._convergence.point import Local, Point
from emjax._objective.objective import LogPosterior
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import Needs


@dataclass(frozen=True, eq=False)
class Newton(Backtracking):
    """Converges quadratically. It forms a dense matrix.

    Args:
        line_search: Turn the step uphill, and halve it until the likelihood rises.
    """

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(safeguarded=self.line_search, curvature=objective.problem.dense)

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        x = point.x + self._solve(self._local(objective, point), point.score)
        return Aim(x, x)

    def _local(self, objective: LogPosterior, point: Point) -> Local:
        local = point.local if objective.problem.dense else objective.with_hessian(point.x).local
        assert local is not None
        return local

    def _solve(self, local: Local, right: Array) -> Array:
        """I⁻¹ right; but along an edge, where I vanishes, the step that the boundary calls for."""
        assert local.spectrum is not None and local.observed is not None
        spectrum, observed = lax.stop_gradient(local.spectrum), local.observed
        curvature = spectrum.curvature()
        if not self.line_search:
            curvature *= jnp.where(spectrum.fraction < 0, -1, 1)

        def solve(_: Any, right: Array) -> Array:
            return spectrum.basis @ (right @ spectrum.basis / curvature)

        step = lax.custom_linear_solve(lambda v: observed @ v, right, solve, symmetric=True)
        return step + spectrum.boundary.move

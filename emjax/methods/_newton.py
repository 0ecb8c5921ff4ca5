"""Newton's method on the observed information: x ← x + t · I(x)⁻¹ score(x).

The information comes from Louis's or Oakes's identity, in the same pass as the score. Where it is not
positive definite, its eigenvalues are replaced by their sizes, so the step always leads uphill.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._objective.objective import Objective
from emjax._objective.point import Point
from emjax.methods._base import Needs, Outcome, Proposal, Safeguarded


@dataclass(frozen=True, eq=False)
class Newton(Safeguarded):
    """Converges quadratically. A step that would lower the likelihood is halved. It forms a dense matrix."""

    def init(self, objective: Objective, x: Array) -> Any:
        return jnp.ones(())

    def _needs(self, objective: Objective) -> Needs:
        return Needs(safeguarded=True, curvature=objective._problem.dense)

    def _propose(self, objective: Objective, point: Point, state: Any, outcome: Outcome) -> Proposal:
        t = jnp.where(outcome.accepted, 1, state / 2)
        if point.local is None or point.local.spectrum is None:
            point = objective._curved(point.x)
        assert point.local is not None and point.local.spectrum is not None
        spectrum, observed = lax.stop_gradient(point.local.spectrum), point.local.observed

        def solve(_: Any, right: Array) -> Array:
            return spectrum.basis @ (right @ spectrum.basis / spectrum.curvature())

        step = jax.lax.custom_linear_solve(lambda v: observed @ v, point.score, solve, symmetric=True)
        return Proposal(point.x + t * (step + spectrum.boundary.move), t)

"""The empirical information method: x ← x + Ĥ(x)⁻¹ score(x), with Ĥ the centred squares of the units' scores.

Meilijson (1989), JRSS B 51, 127-138, equations 3 and 21.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from emjax._convergence.point import Point
from emjax._errors import ModelError
from emjax._model import Model
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._solvers.blocks import solve_positive
from emjax._symbolic.jaxprs import is_plain
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import Method


@dataclass(frozen=True, eq=False)
class EmpiricalInformation(Backtracking):
    """Needs first derivatives alone. Fast when the model fits and the units are many.

    Args:
        line_search: Halve the step until the likelihood rises.
    """

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        weights = problem.units.weights
        units = np.count_nonzero(weights) if weights is not None and is_plain() else problem.units.length
        if problem.sequential:  # each step has a score of its own
            units = int(problem.n_obs) if is_plain() else units * problem.steps
        if units <= len(x):
            raise ModelError(
                f"EmpiricalInformation needs more independent units than the {len(x)} free parameters, or its "
                f"matrix is singular; the data has {units}. Use Newton() or Auto()."
            )
        return self

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        move = solve_positive(objective.information(point.x, "empirical"), point.score)
        return self._toward(objective, point, move)

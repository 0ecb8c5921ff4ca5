"""Titterington's algorithm: the EM-gradient step, with the complete data's Fisher information for -d20Q.

Lange (1995), JRSS B 57, 425-437, sections 1 and 2.2. The two agree in a linear exponential family.
"""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import once_if
from emjax._convergence.point import Point
from emjax._errors import ModelError
from emjax._model import Model
from emjax._objective.expected import given_information, simulated_information
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._solvers.blocks import solve_positive
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import Method
from emjax.posteriors._base import check_function

_PERIOD = 16


@dataclass(frozen=True, eq=False)
class Titterington(Backtracking):
    """Always leads uphill, but may be far slower than EM.

    Args:
        information: `information(params, obs)`, one unit's expected complete-data information, laid out as
            for `Scoring`. By default it is estimated from units that the model's `simulate` draws.
        line_search: Halve the step until the likelihood rises.
    """

    information: Callable[[Any, Any], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.information is not None:
            check_function("Titterington", self.information, "information(params, obs)")

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        method = copy.copy(self)
        method._set(_simulate=model.simulate if self.information is None else None)
        return method

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        if self.information is None and vars(self).get("_simulate") is None:
            raise ModelError(
                "Titterington needs the complete data's Fisher information: pass information(params, obs), "
                "or give the model a simulate to estimate it from."
            )
        return jnp.zeros((len(x), len(x))), jnp.zeros((), int)

    def _aim(self, objective: LogPosterior, point: Point, memory: Any, refusals: Array) -> Aim:
        information, count = memory
        if self.information is not None:
            information = given_information(objective, self.information, point.x)
        else:
            # Simulating costs many steps, and the information soon stops changing.
            due = objective.differentiable or (count < _PERIOD) | (count % _PERIOD == 0) | (refusals > 0)
            estimate = functools.partial(simulated_information, objective, vars(self)["_simulate"], point.x)
            information = once_if(due, estimate, information)
        x = point.x + solve_positive(information, point.score)
        return Aim(x, x, (information, count + 1))

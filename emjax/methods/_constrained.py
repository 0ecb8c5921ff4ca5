"""The EM-gradient step under bounds and linear constraints: the maximum of Q's quadratic model within them.

Lange (1995), JRSS B 57, 425-437, section 5. Unlike the logs and logits of `emjax.constraints`, this lets an
estimate sit exactly on a bound.
"""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._errors import ModelError
from emjax._limits import DENSE_LIMIT
from emjax._model import Model
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._passes.problem import Problem
from emjax._solvers.blocks import solve_positive
from emjax._solvers.polytope import Polytope
from emjax.methods._backtracking import check_switch
from emjax.methods._base import Method
from emjax.methods._em_gradient import halve_until_ascent
from emjax.methods._entries import Entries
from emjax.methods._linear import read_polytope
from emjax.posteriors._base import check_function


@dataclass(frozen=True, eq=False)
class ConstrainedEMGradient(Method):
    """EM gradient by quadratic programming. A start outside the constraints first steps onto them.

    They apply to entries that have no constraint in the model, and must be concrete. Entries in an active
    inequality are `at_boundary`, and the other standard errors are conditional on it.

    Args:
        lower: Bounds, as a prefix tree of the parameters. A key left out has none.
        upper: Likewise.
        zero: `zero(params)`, linear: every entry of its result is kept at zero.
        nonnegative: `nonnegative(params)`, linear: no entry of its result may be negative.
        line_search: Halve the step until Q rises.
    """

    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    zero: Callable[[Any], Any] | None = None
    nonnegative: Callable[[Any], Any] | None = None
    line_search: bool = True

    def __post_init__(self) -> None:
        check_switch("line_search", self.line_search)
        for name in ("zero", "nonnegative"):
            if vars(self)[name] is not None:
                check_function(f"{self.display_name()}'s {name}", vars(self)[name], "of the parameters")
        for name in ("lower", "upper"):
            if not isinstance(vars(self)[name], Entries):
                self._set(**{name: Entries(vars(self)[name], name)})

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        if not problem.dense:
            raise ModelError(
                f"{self.display_name()} takes up to {DENSE_LIMIT} free parameters; the model has {len(x)}."
            )
        polytope = read_polytope(problem.coordinates, self.lower, self.upper, self.zero, self.nonnegative)
        return _Prepared(polytope, self.line_search, self._subclassed())

    def _subclassed(self) -> "ConstrainedEMGradient | None":
        """Itself, if it has functions of its own. Otherwise new bounds need no new compilation."""
        return None if type(self) is ConstrainedEMGradient else self

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        if objective.polytope is None:
            raise ModelError(
                f"Pass {self.display_name()} to fit or step itself, which must know of its constraints."
            )
        point, polytope = objective.at(x), objective.polytope
        inverse = functools.partial(solve_positive, -QFunction(objective, point).hessian(x))
        outside = polytope.violated(x)
        y, push = polytope.climb(x, jnp.where(outside, 0, point.score), inverse)
        if not self.line_search:
            return y, state
        # Across the face that x is on, the step is rounding error and the slope is steep. Level it.
        tilt = jnp.where(polytope.slack(x) == 0, push, 0) @ polytope.rows
        q = QFunction(objective, point, lambda z: objective.prior(z) + tilt @ (z - x))
        t = halve_until_ascent(q, x, y - x, jnp.where(outside, jnp.nan, (point.score + tilt) @ (y - x)))
        return jnp.where(outside | (t == 1), y, x + t * (y - x)), state


@dataclass(frozen=True, eq=False)
class _Prepared(Method):
    """With the constraints as rows in free coordinates, which the fit hands on to the objective."""

    polytope: Polytope
    line_search: bool
    subclassed: ConstrainedEMGradient | None = None
    _arrays = ("polytope",)

    def init(self, objective: LogPosterior, x: Array) -> Any:
        return self._rule().init(objective, x)

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        return self._rule().step(objective, x, state)

    def _rule(self) -> ConstrainedEMGradient:
        return self.subclassed or ConstrainedEMGradient(line_search=self.line_search)

    def linear_constraints(self) -> Polytope:
        return self.polytope

    def display_name(self) -> str:
        return self._rule().display_name()

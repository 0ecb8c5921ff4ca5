"""What the methods that speed up another method share. They see only its map, x ↦ M(x)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import cast_like, select
from emjax._convergence.point import Point
from emjax._errors import InputError
from emjax._model import Model
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._solvers.newton import shortened
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import NOISY_DIFFERENCES, Method, Needs, as_method, bare, refuse_draws, renewed
from emjax.methods._em_gradient import EMGradient

_EM_GRADIENT = EMGradient()


@dataclass(frozen=True, eq=False)
class Accelerator(Backtracking):
    """The memory is a pair: the base's state, and the subclass's own."""

    base: Any = _EM_GRADIENT
    _shares: ClassVar[tuple[float, ...]] = (1.0, 0.25)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(base=as_method(self.base))

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        base = self.base.prepared_for(model, problem, x)
        if base.linear_constraints() is not None:
            raise InputError(
                f"{self.display_name()} cannot wrap {base.display_name()}: it would step outside the constraints."
            )
        return dataclasses.replace(self, base=base)

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        refuse_draws(objective, self, NOISY_DIFFERENCES)
        return self.base.init(objective, x), self._own_memory(x)

    def _own_memory(self, x: Array) -> Any:
        return ()

    def loop_needs(self, objective: LogPosterior) -> Needs:
        base = self.base.loop_needs(objective)
        return Needs(safeguarded=self.line_search, totals=base.totals, statistics=base.statistics)

    def _shortened(self, objective: LogPosterior, target: Array, fallback: Array) -> Array:
        """A long leap in a logarithm would land so near the boundary that the base could hardly return."""
        if not self.line_search:
            return target
        return fallback + shortened(target - fallback, objective.coordinates.logarithmic())

    def _uphill(
        self, objective: LogPosterior, point: Point, target: Array, fallback: Array, memory: Any
    ) -> Aim:
        """An extrapolation to a fixed point behind, as near a saddle, is not worth a pass to refuse."""
        target = self._shortened(objective, target, fallback)
        usable = jnp.isfinite(target).all()
        if self.line_search:
            usable &= point.score @ (target - point.x) > 0
        return Aim(jnp.where(usable, target, fallback), fallback, memory)

    def _iterates(
        self,
        objective: LogPosterior,
        point: Point,
        state: Any,
        count: int,
        leap: Callable[[Array], Array] | None = None,
    ) -> tuple[Array, Any]:
        """x and `count` steps of the base, one a row; and its state. The base is compiled once.

        The last step starts from `leap(rows so far)`, if that is given, and leaves no mark on the state.
        """
        first, rows = bare(point), jnp.tile(point.x, (count + 1, 1))

        def step(carry: Any, index: Array) -> Any:
            rows, state = carry
            leaping = (index == count - 1) & (leap is not None)
            x = rows[index] if leap is None else jnp.where(leaping, leap(rows), rows[index])
            here = renewed(objective, index > 0, x, first)
            x, new = self.base.step(objective.knowing(here), here.x, state)
            return (rows.at[index + 1].set(x), select(leaping, state, cast_like(new, state))), None

        return lax.scan(step, (rows, cast_like(state, state)), jnp.arange(count))[0]


def in_parameters(objective: LogPosterior, x: Array, steps: Array) -> Array:
    """Steps from x, one a row, as changes in the user's parameters, where the papers measure lengths.

    In free coordinates, an entry on its way to a boundary would never slow down, and would outweigh the rest.
    """

    def entries(x: Array) -> Array:
        return ravel_pytree(objective.coordinates.from_free(x))[0]

    return jax.vmap(lambda step: jax.jvp(entries, (x,), (step,))[1])(steps)

"""Generalised EM: raise Q by a few steps of an optimiser, and do not maximise it.

Dempster, Laird and Rubin (1977), JRSS B 39, 1-38; Collins (1997), The EM Algorithm, section 3.4.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import cast_like
from emjax._objective.objective import LogPosterior
from emjax._settings import whole_number
from emjax.methods._backtracking import check_switch
from emjax.methods._base import Method, Needs, check_optimizer
from emjax.methods._em_gradient import halve_until_ascent


@dataclass(frozen=True, eq=False)
class GEM(Method):
    """An optax optimiser minimises -Q in free coordinates. Its state lasts from one M-step to the next.

    Args:
        optimizer: An optax optimiser of one plain vector. It is given `value`, `grad` and `value_fn`, so
            `lbfgs` works; `lookahead` and `sophia` need more, and do not. Q is a sum over units, so its
            gradient grows with the data.
        steps: Its updates in each M-step.
        line_search: Turn each update uphill, and halve it until Q rises.
    """

    optimizer: Any
    _: KW_ONLY
    steps: int
    line_search: bool = True

    def __post_init__(self) -> None:
        check_optimizer("GEM", self.optimizer)
        check_switch("line_search", self.line_search)
        self._set(steps=whole_number("steps", self.steps, 1))

    def init(self, objective: LogPosterior, x: Array) -> Any:
        return self.optimizer.init(x), jnp.ones(())

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        import optax  # slow to import, and whoever made the optimiser has paid for it

        q, optimizer = objective.e_step(x), optax.with_extra_args_support(self.optimizer)

        def update(carry: Any, _: Any) -> Any:
            x, (inner, share) = carry
            value, gradient = q.value_and_gradient(x)
            move, inner = optimizer.update(
                -gradient, inner, x, value=-value, grad=-gradient, value_fn=lambda x: -q.value(x)
            )
            if self.line_search:
                share = jnp.where(share > 0, jnp.minimum(2 * share, 1), 1)  # start near the last that worked
                move *= jnp.where(gradient @ move < 0, -share, share)
                t = halve_until_ascent(q, x, move, gradient @ move)
                move, share = t * move, t * share
            return cast_like((x + move, (inner, share)), carry), None

        return lax.scan(update, (x, cast_like(state, state)), length=self.steps)[0]

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(ascends=self.line_search)

"""Lange's (1995) quasi-Newton acceleration: x ← x + (-d20Q - B)⁻¹ score(x).

B learns the missing information by symmetric rank-one updates. Over a step s from x to y, its secant
condition is B s = d10Q(x | y) - d10Q(x | x). B starts at zero, so the first step is EM gradient's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.derivatives import derivatives
from emjax._arrays.precision import by_precision
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._solvers.blocks import positive_root, solve_positive
from emjax._solvers.newton import shortened
from emjax._symbolic.jaxprs import without_gradient
from emjax.methods._backtracking import Aim, Backtracking
from emjax.methods._base import NOISY_DIFFERENCES, refuse_draws


class _Memory(NamedTuple):
    x: Array
    score: Array
    missing: Array
    sizes: Array  # the diagonal of -d20Q


@dataclass(frozen=True, eq=False)
class QuasiNewton(Backtracking):
    """Converges faster than linearly, with no derivative of the E-step. It forms a dense matrix.

    Args:
        line_search: Halve the step until the likelihood rises.
    """

    def _memory(self, objective: LogPosterior, x: Array) -> Any:
        refuse_draws(objective, self, NOISY_DIFFERENCES)
        return _Memory(x, jnp.zeros_like(x), jnp.zeros((len(x), len(x))), jnp.ones_like(x))

    def _aim(self, objective: LogPosterior, point: Point, memory: _Memory, refusals: Array) -> Aim:
        behind, hessian = QFunction(objective, point).apply(
            lambda q: (jax.grad(q)(memory.x), derivatives(jax.grad(q), point.x)[1]), len(point.x)
        )
        root, sizes = without_gradient(positive_root, -hessian)
        whitening, step = root * lax.rsqrt(sizes), point.x - memory.x
        logarithmic = objective.coordinates.logarithmic()
        # Near a boundary, all information on a logarithm dies away, and so must what B has learnt.
        fading = jnp.where(logarithmic, jnp.sqrt(jnp.minimum(sizes / memory.sizes, 1)), 1)
        missing = memory.missing * fading * fading[:, None]
        miss = behind - memory.score - missing @ step
        lengths = jnp.sum((whitening @ miss) ** 2) * jnp.abs(step @ hessian @ step)
        learn = (miss @ step) ** 2 > by_precision(1e-12, 1e-6) * lengths
        update = jnp.outer(miss, miss) / jnp.where(learn, miss @ step, 1)
        missing += jnp.where(learn, update, 0)

        # B is halved until what it leaves of -d20Q is positive definite.
        largest = jnp.linalg.eigvalsh(jnp.nan_to_num(lax.stop_gradient(whitening @ missing @ whitening.T)))[
            -1
        ]
        share = 0.5 ** jnp.maximum(jnp.floor(jnp.log2(jnp.maximum(largest, 0.5))) + 1, 0)
        move = solve_positive(-hessian - share * missing, point.score)
        x = point.x + (shortened(move, logarithmic) if self.line_search else move)
        return Aim(x, x, _Memory(point.x, point.score, missing, sizes))

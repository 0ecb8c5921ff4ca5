"""Conjugate gradients, for when there are too many parameters to form a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import while_loop
from emjax._arrays.host import xp
from emjax._arrays.precision import by_precision

Operator = Callable[[Array], Array]


#: In float64 and float32: the squared residual, as a share of the squared solution, at which a solve stops; and that
#: above which it has failed. Rounding lies between them.
_RESIDUAL, _ACCEPTED = (1e-18, 1e-9), (1e-10, 1e-5)
#: For a step of a search, and for a derivative.
_MOST_STEPS = (200, 2000)
#: In float64 and float32: the share of the preconditioner's curvature by which a direction must curve upward to count.
#: On a ridge, less than that comes of not being quite on it.
_UPWARD = (1e-2, 5e-2)


class Solution(NamedTuple):
    step: Array
    gain: Array  # right side · step, which only grows with the iterations
    upward: Array  # a unit direction of negative curvature, if one was met; else zero


def conjugate_gradients(
    product: Operator,
    precondition: Operator,
    right: Array,
    limit: Any,
    enough: Callable[[Array, Array], Array],
) -> Solution:
    """Solve `product(step) = right`, until `enough(gain, squared residual)` or a direction that is not concave."""

    def iterate(state: Any) -> Any:
        (step, gain, _), residual, direction, norm, size, count, _ = state
        image = product(direction)
        curvature = direction @ image
        concave = curvature > by_precision(1e-7, 3e-5) * norm
        length = xp.where(concave, size / curvature, 0)
        residual = residual - length * image
        guess = precondition(residual)
        new_size = residual @ guess
        upward = xp.where(curvature < -by_precision(*_UPWARD) * norm, direction / xp.sqrt(norm), 0)
        gain = gain + xp.where(concave, length, 1) * size
        ratio = new_size / size
        done = ~concave | enough(gain, new_size) | ~(new_size > 0)
        solution = Solution(step + length * direction, gain, upward)
        return (
            solution,
            residual,
            guess + ratio * direction,
            new_size + ratio**2 * norm,
            new_size,
            count + 1,
            done,
        )

    guess, zero = precondition(right), xp.zeros_like(right)
    size = right @ guess
    start = (Solution(zero, 0 * size, zero), right, guess, size, size, xp.zeros((), int), ~(size > 0))
    return while_loop(lambda state: ~state[-1] & (state[-2] < limit), iterate, start)[0]


def solve_by_products(
    product: Operator, right: Array, precondition: Operator, *, uphill: bool = False
) -> Array:
    """The library's one linear solve without a matrix, for a symmetric positive definite `product`.

    It can be differentiated. If the residual does not become small, the result is NaN; or, with `uphill`, the best
    step that was found, which is all that a search needs.
    """

    def enough(gain: Array, residual: Array) -> Array:
        return residual <= by_precision(*_RESIDUAL) * gain

    def solve(product: Operator, right: Array) -> Array:
        step = conjugate_gradients(product, precondition, right, _MOST_STEPS[not uphill], enough).step
        if uphill:
            return jnp.where(jnp.any(step != 0), step, precondition(right))
        residual = right - product(step)
        return jnp.where(
            residual @ precondition(residual) <= by_precision(*_ACCEPTED) * (right @ step), step, jnp.nan
        )

    return lax.custom_linear_solve(product, right, solve, symmetric=True)

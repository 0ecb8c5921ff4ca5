"""Conjugate gradients, for when there are too many parameters to form a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._objective.point import Local, Reading
from emjax._tracing.control import by_precision

Operator = Callable[[Array], Array]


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
        length = jnp.where(concave, size / curvature, 0)
        residual -= length * image
        guess = precondition(residual)
        new_size = residual @ guess
        upward = jnp.where(curvature < -1e-3 * norm, direction / jnp.sqrt(norm), 0)
        gain += jnp.where(concave, length, 1) * size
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

    guess, zero = precondition(right), jnp.zeros_like(right)
    size = right @ guess
    start = (Solution(zero, 0 * size, zero), right, guess, size, size, 0, ~(size > 0))
    return lax.while_loop(lambda state: ~state[-1] & (state[-2] < limit), iterate, start)[0]


def read_without_matrices(
    product: Operator, precondition: Operator, score: Array, scale: Array, tol: Array
) -> Local:
    """The distance to the mode, from products with the observed information.

    If it is within `tol`, a second solve from a random vector looks for a direction that curves upward,
    which at a symmetric saddle the score cannot reveal.
    """
    noise = np.random.default_rng(0).standard_normal(len(score)) / scale

    def solve(near: Array, task: Any) -> tuple[Array, Solution]:
        right, searching = task
        floor = jnp.where(searching, 0, 0.1 * tol**2)

        def enough(gain: Array, residual: Array) -> Array:
            # What is left may all lie along a direction with a ten-thousandth of the curvature.
            return (residual <= 1e-4 * jnp.maximum(gain, floor)) | (~searching & (gain > 16 * tol**2))

        limit = jnp.where(searching, 30 * near, 200)
        solution = conjugate_gradients(product, precondition, right, limit, enough)
        return solution.gain <= tol**2, solution

    tasks = (jnp.stack([score, noise]), jnp.array([False, True]))
    solutions: Solution = lax.scan(solve, jnp.array(False), tasks)[1]
    _, gains, upward = solutions
    along_score = jnp.any(upward[0] != 0)
    escape = jnp.where(along_score, upward[0], upward[1])
    escape = jnp.where(escape @ score < 0, -escape, escape)
    zero, no = jnp.zeros(()), jnp.array(False)
    reading = Reading(jnp.sqrt(gains[0]), jnp.any(escape != 0), ~along_score, no, scale**-2, zero, zero)
    return Local(reading, escape=escape)

"""The distance to the mode when there are too many parameters to form the information."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._objective.point import Local, Proximity
from emjax._solvers.conjugate_gradients import Operator, Solution, conjugate_gradients


def proximity_without_matrices(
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
    proximity = Proximity(jnp.sqrt(gains[0]), jnp.any(escape != 0), ~along_score, no, scale**-2, zero, zero)
    return Local(proximity, escape=escape)

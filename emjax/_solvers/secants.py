"""Limited-memory BFGS for a maximum, over any first guess H₀ of the inverse curvature.

H₀ is never applied here. The caller gives H₀g at each point, so it may be a whole M-step.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.control import only_where
from emjax._arrays.host import xp
from emjax._arrays.linalg import solve_triangular


class Secants(NamedTuple):
    """Rows run from old to new: steps, the falls in gradient over them, and the falls in H₀g."""

    steps: Array
    falls: Array
    guessed: Array

    @classmethod
    def empty(cls, size: int, memory: int) -> "Secants":
        return cls(*[xp.zeros((memory, size))] * 3)

    def add(self, condition: Array, step: Array, fall: Array, guessed: Array) -> "Secants":
        """Remember a step, if the condition holds and the function curved downward along it."""
        rows = zip(self, (step, fall, guessed), strict=True)

        def longer() -> Secants:
            return Secants(*(xp.concatenate([old[1:], new[None]]) for old, new in rows))

        return only_where(condition & (step @ fall > 0) & xp.isfinite(guessed).all(), longer, self)

    def forget(self, condition: Array) -> "Secants":
        return only_where(condition, lambda: Secants(*map(xp.zeros_like, self)), self)

    def direction(self, gradient: Array, guess: Array) -> Array:
        """The quasi-Newton step. The two loops of the usual recursion are two triangular solves."""
        products = self.steps @ self.falls.T
        diagonal = xp.diagonal(products)
        upper = xp.where(np.tri(len(diagonal), dtype=bool).T, products, 0) + np.eye(
            len(diagonal), dtype=bool
        ) * ~(diagonal > 0)
        back = solve_triangular(upper, self.steps @ gradient)
        guess = guess - back @ self.guessed
        return (
            guess + solve_triangular(upper.T, diagonal * back - self.falls @ guess, lower=True) @ self.steps
        )

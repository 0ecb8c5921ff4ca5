"""Limited-memory BFGS for a maximum, over any first guess H₀ of the inverse curvature.

H₀ is never applied here. The caller gives H₀g at each point, so it may be a whole M-step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from emjax._jax.control import select


class Secants(NamedTuple):
    """Rows run from old to new: steps, the falls in gradient over them, and the falls in H₀g."""

    steps: Array
    falls: Array
    guessed: Array

    @classmethod
    def empty(cls, size: int, memory: int) -> "Secants":
        return cls(*[jnp.zeros((memory, size))] * 3)

    def add(self, condition: Array, step: Array, fall: Array, guessed: Array) -> "Secants":
        """Remember a step, if the condition holds and the function curved downward along it."""
        rows = zip(self, (step, fall, guessed), strict=True)
        longer = Secants(*(jnp.concatenate([old[1:], new[None]]) for old, new in rows))
        return select(condition & (step @ fall > 0) & jnp.isfinite(guessed).all(), longer, self)

    def forget(self, condition: Array) -> "Secants":
        return Secants(*(jnp.where(condition, 0, rows) for rows in self))

    def direction(self, gradient: Array, guess: Array) -> Array:
        """The quasi-Newton step. The two loops of the usual recursion are two triangular solves."""
        products = self.steps @ self.falls.T
        diagonal = jnp.diagonal(products)
        upper = jnp.triu(products) + jnp.diag(jnp.where(diagonal > 0, 0, 1.0))
        back = solve_triangular(upper, self.steps @ gradient)
        guess = guess - back @ self.guessed
        return guess + solve_triangular(upper, diagonal * back - self.falls @ guess, trans=1) @ self.steps

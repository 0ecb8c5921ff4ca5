"""Limited-memory BFGS for a maximum, over any first guess H₀ of the inverse curvature.

H₀ is never applied here. The caller gives H₀g at each point, so it may be a whole M-step.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.control import only_where, overwritten
from emjax._arrays.host import xp
from emjax._arrays.linalg import solve_triangular


class Secants(NamedTuple):
    """Steps, the falls in gradient over them, and the falls in H₀g. Each new row takes the place of the oldest."""

    steps: Array
    falls: Array
    guessed: Array
    products: Array  # of each step with its own fall and later ones, from old to new; zero once forgotten
    oldest: Array  # the row that is replaced next

    @classmethod
    def empty(cls, size: int, memory: int) -> "Secants":
        steps, falls, guessed = (xp.zeros((memory, size)) for _ in range(3))
        return cls(steps, falls, guessed, xp.zeros((memory, memory)), xp.zeros((), int))

    @property
    def is_empty(self) -> Array:
        return self.products[-1, -1] == 0

    def add(self, condition: Array, step: Array, fall: Array, guessed: Array) -> "Secants":
        """Remember a step, if the condition holds and the function curved downward along it. `self` is used up."""

        def longer() -> Secants:
            new = self._replace(
                steps=overwritten(self.steps, self.oldest, step),
                falls=overwritten(self.falls, self.oldest, fall),
                guessed=overwritten(self.guessed, self.oldest, guessed),
                oldest=(self.oldest + 1) % len(self.steps),
            )
            kept = self.products[1:, 1:]
            column = (new.steps @ fall)[new.by_age()]
            above = xp.concatenate([kept, xp.where(xp.diagonal(kept) > 0, column[:-1], 0)[:, None]], 1)
            below = xp.where(np.arange(len(column)) == len(kept), column, 0)
            return new._replace(products=xp.concatenate([above, below[None]]))

        curvature = step @ fall
        return only_where(condition & (curvature > 0) & xp.isfinite(curvature + guessed.sum()), longer, self)

    def forget(self, condition: Array) -> "Secants":
        return self._replace(products=xp.where(condition, 0, self.products))

    def by_age(self) -> Array:
        """The rows, from old to new."""
        return (self.oldest + np.arange(len(self.steps))) % len(self.steps)

    def direction(self, gradient: Array, guess: Array) -> Array:
        """The quasi-Newton step. The two loops of the usual recursion are two triangular solves."""
        diagonal, rows = xp.diagonal(self.products), self.by_age()
        known, ages = diagonal > 0, (rows - 2 * self.oldest) % len(rows)
        upper = self.products + np.eye(len(rows), dtype=bool) * ~known
        back = solve_triangular(upper, xp.where(known, (self.steps @ gradient)[rows], 0))
        guess = guess - back[ages] @ self.guessed
        right = xp.where(known, diagonal * back - (self.falls @ guess)[rows], 0)
        return guess + solve_triangular(upper.T, right, lower=True)[ages] @ self.steps

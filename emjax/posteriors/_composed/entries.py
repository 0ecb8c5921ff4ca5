"""Several entries of z as one: finite ones as a number for each combination, and real ones as a vector."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import take
from emjax.posteriors._composed.parts import Path
from emjax.posteriors._composed.sites import Known
from emjax.posteriors._exact.discrete import Discrete


@dataclass(frozen=True, eq=False)
class Combinations:
    """Each entry has its posterior, and the shape of any `Each` that is enumerated with it."""

    entries: dict[Path, tuple[Discrete, tuple[int, ...]]]

    @property
    def count(self) -> int:
        return math.prod(part.class_count(None) ** math.prod(shape) for part, shape in self.entries.values())

    def at(self, index: Array) -> Known:
        """The combinations with these numbers."""
        found, only = {}, len(self.entries) == 1
        for path, (part, shape) in self.entries.items():
            count, digits = part.class_count(None), index
            if shape or not only:
                places = count ** jnp.arange(math.prod(shape)).reshape(shape)
                digits, index = (
                    index[(..., *[None] * len(shape))] // places % count,
                    index // count**places.size,
                )
            found[path] = digits if part.class_entries() else take(part.stacked(), digits)
        return found


@dataclass(frozen=True, eq=False)
class Vectors:
    """The vectors are the rows of a matrix, one for each element."""

    shapes: dict[Path, tuple[int, ...]]
    elements: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def zeros(self) -> Array:
        return jnp.zeros((math.prod(self.elements), self.size))

    def at(self, rows: Array) -> Known:
        found, start = {}, 0
        for path, shape in self.shapes.items():
            found[path] = rows[:, start : start + math.prod(shape)].reshape(self.elements + shape)
            start += math.prod(shape)
        return found

    def joined(self, known: Known) -> Array:
        """The inverse of `at`."""
        return jnp.concatenate([known[path].reshape(math.prod(self.elements), -1) for path in self.shapes], 1)

    def stacked(self, matrices: Array) -> Any:
        return jax.vmap(self.at)(matrices)

"""Constraints on each entry alone: none, a lower bound, or two bounds."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import is_traced
from emjax._arrays.precision import epsilon
from emjax._errors import ModelError
from emjax.constraints._base import (
    VISIBLE,
    Constraint,
    Edges,
    Shape,
    below,
    check_broadcast,
    gap_or_margin,
    read_numbers,
)


@dataclass(frozen=True, eq=False)
class Real(Constraint):
    """No constraint. The free coordinates are the entries themselves."""


@dataclass(frozen=True, eq=False)
class Positive(Constraint):
    """Every entry is above `floor`. The free coordinate is log(entry - floor)."""

    _: KW_ONLY
    floor: Any = 0
    _arrays = ("floor",)

    def __post_init__(self) -> None:
        self._set(floor=read_floor(self.floor))

    def validate(self, shape: Shape) -> None:
        check_broadcast(self.floor, shape, "floor")

    def requirement(self) -> str:
        return f"finite and at least {self.floor}" if np.any(self.floor) else "positive and finite"

    def logarithmic(self, shape: Shape) -> np.ndarray:
        return np.ones(math.prod(shape), bool)

    def from_free(self, free: Array, shape: Shape) -> Array:
        return self.floor + jnp.exp(free).reshape(shape)

    def to_free(self, value: Array, margin: float) -> Array:
        scale = jnp.where(self.floor > 0, self.floor, jnp.max(value, initial=0))
        return jnp.log(gap_or_margin(value - self.floor, scale, margin)).ravel()

    def outside(self, value: Array) -> Array:
        return ~jnp.isfinite(value) | below(value, self.floor)

    def bounds(self, shape: Shape) -> tuple[Any, Any]:
        return self.floor, jnp.inf

    def edges(self, free: Array, shape: Shape) -> Edges:
        direction, touching, _, inside = super().edges(free, shape)
        touching |= (jnp.exp(free).reshape(shape) < epsilon() * self.floor).ravel()
        return Edges(direction, touching, free > math.log(100), inside)


@dataclass(frozen=True, eq=False)
class Interval(Constraint):
    """Every entry lies between `low` and `high`. The free coordinate is the logit of its position."""

    low: Any
    high: Any
    _arrays = ("low", "high")

    def __post_init__(self) -> None:
        low, high = read_numbers(self.low, "Interval's low"), read_numbers(self.high, "Interval's high")
        if not is_traced((low, high)):
            width = np.asarray(high) - np.asarray(low)
            if not np.all(np.isfinite(width) & (width > 0)):
                raise ModelError(
                    f"Interval needs finite bounds with low < high; got {low} and {high}. "
                    "For one bound, use Positive(floor=...) or a Bijection."
                )
        self._set(low=low, high=high)

    def validate(self, shape: Shape) -> None:
        check_broadcast(self.low, shape, "low")
        check_broadcast(self.high, shape, "high")

    def requirement(self) -> str:
        return f"between {self.low} and {self.high}"

    def logarithmic(self, shape: Shape) -> np.ndarray:
        return np.ones(math.prod(shape), bool)

    def from_free(self, free: Array, shape: Shape) -> Array:
        # Measuring from the nearer bound keeps the value inside, and its derivative accurate.
        free, width = free.reshape(shape), self.high - self.low
        gap = width * jax.nn.sigmoid(jnp.where(free > 0, -free, free))
        return jnp.where(free > 0, self.high - gap, self.low + gap)

    def to_free(self, value: Array, margin: float) -> Array:
        width = self.high - self.low
        above = gap_or_margin(value - self.low, width, margin)
        below = gap_or_margin(self.high - value, width, max(margin, 2 * epsilon()))
        return (jnp.log(above) - jnp.log(below)).ravel()

    def outside(self, value: Array) -> Array:
        return below(value, self.low) | below(-value, -self.high)

    def bounds(self, shape: Shape) -> tuple[Any, Any]:
        return self.low, self.high

    def edges(self, free: Array, shape: Shape) -> Edges:
        touching, inside = jnp.abs(free) > -math.log(epsilon()), jnp.abs(free) < -math.log(VISIBLE)
        return Edges(jnp.diag(jnp.where(free > 0, 1.0, -1.0)), touching, jnp.zeros(len(free), bool), inside)


def read_floor(floor: Any) -> Any:
    """A lower bound, checked."""
    floor = read_numbers(floor, "floor")
    if not is_traced(floor) and not np.all(np.isfinite(floor) & (np.asarray(floor) >= 0)):
        raise ModelError(f"floor must be finite and not negative; got {floor}.")
    return floor

"""Entries that increase."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._errors import ModelError
from emjax.constraints._base import Constraint, Shape, gap_or_margin


@dataclass(frozen=True, eq=False)
class Ordered(Constraint):
    """The last axis increases. The free coordinates are its first entry and the logs of the gaps."""

    def validate(self, shape: Shape) -> None:
        if not shape or not shape[-1]:
            raise ModelError("Ordered needs an axis to order")

    def requirement(self) -> str:
        return "finite, and no less than the entry before it"

    def logarithmic(self, shape: Shape) -> np.ndarray:
        return self.entries(shape) % shape[-1] > 0

    def joined_axes(self, shape: Shape) -> int:
        return 1

    def from_free(self, free: Array, shape: Shape) -> Array:
        free = free.reshape(shape)
        return jnp.cumsum(jnp.concatenate([free[..., :1], jnp.exp(free[..., 1:])], -1), -1)

    def to_free(self, value: Array, margin: float) -> Array:
        gaps = gap_or_margin(jnp.diff(value), jnp.max(jnp.abs(value), -1, keepdims=True), margin)
        return jnp.concatenate([value[..., :1], jnp.log(gaps)], -1).ravel()

    def outside(self, value: Array) -> Array:
        return ~jnp.isfinite(value) | (jnp.diff(value, prepend=value[..., :1]) < 0)

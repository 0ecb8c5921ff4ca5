"""Covariance matrices."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import is_traced
from emjax._arrays.precision import FLOAT32_EPSILON, epsilon
from emjax._errors import ModelError
from emjax.constraints._base import Constraint, Shape, check_broadcast, place
from emjax.constraints._bounds import read_floor

#: A variable whose correlation with a degenerate one is below this has no part in the singularity.
_CORRELATED = 0.01


@dataclass(frozen=True, eq=False)
class PositiveDefinite(Constraint):
    """The last two axes hold a matrix `L Lᵀ + floor · I`, so no eigenvalue is below `floor`.

    The free coordinates are the lower triangle of `L`, row by row, with logs on its diagonal.
    """

    _: KW_ONLY
    floor: Any = 0
    floored: ClassVar[bool]
    _arrays = ("floor",)

    def __post_init__(self) -> None:
        floor = read_floor(self.floor)
        self._set(floor=floor, floored=is_traced(floor) or bool(np.any(floor)))

    def validate(self, shape: Shape) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ModelError("PositiveDefinite needs square matrices; for a variance, use Positive()")
        check_broadcast(self.floor, shape[:-1], "floor")

    def requirement(self) -> str:
        floor = f", with no eigenvalue below {self.floor}" if np.any(self.floor) else ""
        return f"part of a symmetric, positive definite matrix{floor}"

    def entries(self, shape: Shape) -> np.ndarray:
        return np.flatnonzero(np.broadcast_to(np.tri(shape[-1], dtype=bool), shape))

    def logarithmic(self, shape: Shape) -> np.ndarray:
        return np.broadcast_to(np.eye(shape[-1], dtype=bool), shape).ravel()[self.entries(shape)]

    def joined_axes(self, shape: Shape) -> int:
        return 2

    def _ridge(self, shape: Shape) -> Array:
        return jnp.broadcast_to(self.floor, shape[:-1])[..., None] * jnp.eye(shape[-1])

    def from_free(self, free: Array, shape: Shape) -> Array:
        logs = self.logarithmic(shape)
        factor = place(jnp.where(logs, jnp.exp(jnp.where(logs, free, 0)), free), self.entries(shape), shape)
        return factor @ factor.mT + self._ridge(shape)

    def _units(self, value: Array) -> Array:
        """A positive scale for each variance."""
        variance = jnp.diagonal(value, axis1=-2, axis2=-1)
        largest = jnp.max(variance, -1, keepdims=True)
        return jnp.where(variance > 0, variance, jnp.where(largest > 0, largest, 1))

    def _factor(self, value: Array, margin: Any) -> Array:
        shift = margin * self._units(value)[..., None] * jnp.eye(value.shape[-1])
        return jnp.linalg.cholesky(value - self._ridge(value.shape) + shift)

    def to_free(self, value: Array, margin: float) -> Array:
        pivots = jnp.diagonal(self._factor(value, 0), axis1=-2, axis2=-1)
        inside = jnp.all(pivots**2 > 2 * epsilon() * self._units(value), -1)[..., None, None]
        least, most = (max(margin, _rounding(value, size)) for size in (epsilon(), FLOAT32_EPSILON))
        enough = jnp.isfinite(self._factor(value, least)).all((-2, -1), keepdims=True)
        factor = self._factor(value, jnp.where(inside, 0, jnp.where(enough, least, most)))
        lower, logs = factor.ravel()[self.entries(value.shape)], self.logarithmic(value.shape)
        return jnp.where(logs, jnp.log(jnp.where(logs, lower, 1)), lower)

    def outside(self, value: Array) -> Array:
        scale = jnp.sqrt(self._units(value))
        lopsided = ~(
            jnp.abs(value - value.mT) <= math.sqrt(FLOAT32_EPSILON) * scale[..., None] * scale[..., None, :]
        )
        indefinite = ~jnp.isfinite(self._factor(value, _rounding(value, FLOAT32_EPSILON))).all(
            (-2, -1), keepdims=True
        )
        return jnp.where(lopsided.any(), lopsided, indefinite)

    def bounds(self, shape: Shape) -> tuple[Any, Any]:
        return jnp.where(np.eye(shape[-1], dtype=bool), self._ridge(shape), -jnp.inf), jnp.inf

    def at_edges(self, active: Array, shape: Shape) -> Array:
        # A vanishing pivot makes its variable a linear function of the earlier ones.
        singular = active.reshape(shape[:-1])
        lower = singular[..., None] & np.tri(shape[-1], dtype=bool)
        first = (np.arange(shape[-1]) == 0) & singular[..., :1]
        lower |= first[..., None, :]
        return lower | lower.mT

    def drawn_in(self, flagged: Array, value: Array) -> Array:
        # A correlation of one involves both variables alike. Which of them has the vanishing pivot is an accident.
        scale = jnp.sqrt(self._units(value))
        linked = jnp.abs(value) > _CORRELATED * scale[..., None] * scale[..., None, :]
        # A variable that is linked to no sound one has a variance of zero, and does not move.
        sound = ~jnp.diagonal(flagged, axis1=-2, axis2=-1)
        involved = jnp.any(flagged & linked, axis=-1) & jnp.any(linked & sound[..., None, :], axis=-1)
        return involved[..., None] & involved[..., None, :]


def _rounding(value: Array, spacing: float) -> float:
    """How far rounding can take a singular matrix below zero. It may come from float32, whatever the precision now."""
    return 16 * value.shape[-1] * spacing

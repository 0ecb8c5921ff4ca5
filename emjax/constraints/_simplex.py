"""Probabilities that sum to one."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import epsilon
from emjax._errors import ModelError
from emjax.constraints._base import (
    VISIBLE,
    Constraint,
    Edges,
    Shape,
    check_broadcast,
    gap_or_margin,
    place,
    read_mask,
)

#: A start such as (0.333, 0.333, 0.333) is taken as meant.
_SUM_TOLERANCE = 2e-3


@dataclass(frozen=True, eq=False)
class Simplex(Constraint):
    """The last axis holds probabilities. The free coordinates are log-ratios to its last allowed entry.

    Args:
        allowed: A concrete mask. The other entries are exactly zero, and are not parameters.
    """

    allowed: Any = None

    def __post_init__(self) -> None:
        if self.allowed is not None:
            self._set(allowed=read_mask(self.allowed, "Simplex's allowed"))

    def _mask(self, shape: Shape) -> np.ndarray:
        """The allowed entries, one row a distribution."""
        return np.broadcast_to(True if self.allowed is None else self.allowed, shape).reshape(-1, shape[-1])

    def _references(self, shape: Shape) -> np.ndarray:
        """The flat index of each row's last allowed entry."""
        mask = self._mask(shape)
        return (np.arange(len(mask)) + 1) * shape[-1] - 1 - np.argmax(mask[:, ::-1], axis=1)

    def validate(self, shape: Shape) -> None:
        if not shape or not shape[-1]:
            raise ModelError("Simplex needs an axis of probabilities; for a single one, use Interval(0, 1)")
        check_broadcast(self.allowed, shape, "allowed")
        if (empty := np.flatnonzero(~self._mask(shape).any(axis=1))).size:
            raise ModelError(f"row {empty[0]} of allowed allows nothing")

    def requirement(self) -> str:
        zeros = "" if self.allowed is None else ", and zero where not allowed"
        return f"a probability, with the last axis summing to one{zeros}"

    def entries(self, shape: Shape) -> np.ndarray:
        free = self._mask(shape).flatten()
        free[self._references(shape)] = False
        return np.flatnonzero(free)

    def logarithmic(self, shape: Shape) -> np.ndarray:
        return np.ones(len(self.entries(shape)), bool)

    def joined_axes(self, shape: Shape) -> int:
        return 1

    def from_free(self, free: Array, shape: Shape) -> Array:
        mask = self._mask(shape)
        if mask.all():
            ratios = free.reshape(len(mask), shape[-1] - 1)
            return jax.nn.softmax(jnp.pad(ratios, ((0, 0), (0, 1)))).reshape(shape)
        logits = place(free, self.entries(shape), mask.shape)
        allowed = np.flatnonzero(mask)
        return place(jax.nn.softmax(jnp.where(mask, logits, -jnp.inf)).ravel()[allowed], allowed, shape)

    def to_free(self, value: Array, margin: float) -> Array:
        logs = jnp.log(gap_or_margin(value, 1, margin))
        if self.allowed is None:
            return (logs[..., :-1] - logs[..., -1:]).ravel()
        entries, logs = self.entries(value.shape), logs.ravel()
        return logs[entries] - logs[self._references(value.shape)[entries // value.shape[-1]]]

    def outside(self, value: Array) -> Array:
        entry = ~(value >= 0) | (~self._mask(value.shape).reshape(value.shape) & (value != 0))
        total = ~(jnp.abs(value.sum(-1, keepdims=True) - 1) <= _SUM_TOLERANCE)
        return jnp.where(entry.any(), entry, total)

    def bounds(self, shape: Shape) -> tuple[Any, Any]:
        return 0.0, 1.0

    def edges(self, free: Array, shape: Shape) -> Edges:
        # An entry vanishes as its own ratio falls; the reference, as all the ratios of its row rise.
        entries, references = self.entries(shape), self._references(shape)
        same_row = entries // shape[-1] == np.arange(len(references))[:, None]
        direction = jnp.concatenate([-jnp.eye(len(entries)), jnp.asarray(same_row, free.dtype)])
        probability = self.from_free(free, shape).ravel()[np.concatenate([entries, references])]
        never = jnp.zeros(len(probability), bool)
        return Edges(
            direction * (probability < 0.5)[:, None], probability < epsilon(), never, probability > VISIBLE
        )

    def at_edges(self, active: Array, shape: Shape) -> Array:
        mask = self._mask(shape)
        zero = place(active, np.concatenate([self.entries(shape), self._references(shape)]), mask.shape)
        left = mask & ~zero
        one = left & (left.sum(-1, keepdims=True) == 1) & zero.any(-1, keepdims=True)
        return (zero | one).reshape(shape)

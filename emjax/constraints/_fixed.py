"""Entries that are not estimated."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._errors import ModelError
from emjax.constraints._base import (
    Constraint,
    Edges,
    Shape,
    check_broadcast,
    place,
    read_mask,
    read_numbers,
)
from emjax.constraints._bounds import Real
from emjax.constraints._positive_definite import PositiveDefinite
from emjax.constraints._simplex import Simplex


@dataclass(frozen=True, eq=False)
class Fixed(Constraint):
    """Holds entries at `value`, whatever the start says. They have no free coordinate.

    Args:
        value: Broadcast to the leaf.
        where: A concrete mask of the entries to hold; by default, all.
        otherwise: The constraint on the rest. With `Simplex`, the rest of a row share what the fixed
            entries leave. With `Ordered` or `PositiveDefinite`, fix whole rows or whole matrices.
    """

    value: Any
    _: KW_ONLY
    where: Any = True
    otherwise: Constraint = field(default_factory=Real)
    _arrays = ("value",)

    def __post_init__(self) -> None:
        if not isinstance(self.otherwise, Constraint):
            raise ModelError(
                f"Fixed's otherwise must be a constraint, such as Positive(); got {self.otherwise!r}."
            )
        self._set(
            value=read_numbers(self.value, "Fixed's value"), where=read_mask(self.where, "Fixed's where")
        )

    def _held(self, shape: Shape) -> np.ndarray:
        return np.broadcast_to(self.where, shape)

    def _shares(self, shape: Shape) -> bool:
        """Whether some row of a simplex is fixed only in part."""
        held = self._held(shape)
        return isinstance(self.otherwise, Simplex) and bool((held.any(-1) & ~held.all(-1)).any())

    def free_part(self, shape: Shape) -> Constraint:
        if self._held(shape).all():
            return Real()
        if isinstance(self.otherwise, Simplex) and self._shares(shape):
            rest = self.otherwise._mask(shape).reshape(shape) & ~self._held(shape)
            return Simplex(rest | ~rest.any(-1, keepdims=True) & (np.arange(shape[-1]) == 0))
        return self.otherwise

    def _kept(self, shape: Shape) -> np.ndarray:
        """The inner constraint's coordinates that stay free."""
        return np.flatnonzero(~self._held(shape).ravel()[self.free_part(shape).entries(shape)])

    def _overwrite(self, value: Array) -> Array:
        """`value` with the fixed entries put in, and the rest of a simplex scaled to fit."""
        held = self._held(value.shape)
        if self._shares(value.shape):
            rest = jnp.where(held, 0, value).sum(-1, keepdims=True)
            room = 1 - jnp.where(held, self.value, 0).sum(-1, keepdims=True)
            value = value * room / jnp.where(rest == 0, 1, rest)
        return jnp.where(held, self.value, value)

    def validate(self, shape: Shape) -> None:
        check_broadcast(self.value, shape, "value")
        check_broadcast(self.where, shape, "where")
        held = self._held(shape)
        if held.all():
            return
        self.otherwise.validate(shape)
        joined = tuple(range(len(shape) - self.otherwise.joined_axes(shape), len(shape)))
        if (held.any(joined) & ~held.all(joined)).any() and not self._shares(shape):
            kind = "matrix" if isinstance(self.otherwise, PositiveDefinite) else "row"
            raise ModelError(
                f"Fixed cannot hold part of a {kind} under {type(self.otherwise).__name__}, whose entries depend "
                "on each other; build it in log_joint from smaller leaves"
            )

    def requirement(self) -> str:
        return self.otherwise.requirement()

    def entries(self, shape: Shape) -> np.ndarray:
        return self.free_part(shape).entries(shape)[self._kept(shape)]

    def logarithmic(self, shape: Shape) -> np.ndarray:
        return self.free_part(shape).logarithmic(shape)[self._kept(shape)]

    def joined_axes(self, shape: Shape) -> int:
        return self.free_part(shape).joined_axes(shape)

    def _all_free(self, free: Array, shape: Shape) -> Array:
        return place(free, self._kept(shape), self.free_part(shape).entries(shape).shape)

    def from_free(self, free: Array, shape: Shape) -> Array:
        return self._overwrite(self.free_part(shape).from_free(self._all_free(free, shape), shape))

    def to_free(self, value: Array, margin: float) -> Array:
        inner, shape = self.free_part(value.shape), value.shape
        harmless = jax.lax.stop_gradient(inner.from_free(jnp.zeros(len(inner.entries(shape))), shape))
        return inner.to_free(jnp.where(self._held(shape), harmless, value), margin)[self._kept(shape)]

    def outside(self, value: Array) -> Array:
        held, value = self._held(value.shape), self._overwrite(value)
        if held.all():
            return jnp.zeros(value.shape, bool)
        return self.otherwise.outside(value) & (~held | self._shares(value.shape))

    def bounds(self, shape: Shape) -> tuple[Any, Any]:
        return self.free_part(shape).bounds(shape)

    def edges(self, free: Array, shape: Shape) -> Edges:
        edges = self.free_part(shape).edges(self._all_free(free, shape), shape)
        return edges._replace(direction=edges.direction[:, self._kept(shape)])

    def at_edges(self, active: Array, shape: Shape) -> Array:
        return self.free_part(shape).at_edges(active, shape) & ~self._held(shape)

    def drawn_in(self, flagged: Array, value: Array) -> Array:
        return self.free_part(value.shape).drawn_in(flagged, value) & ~self._held(value.shape)

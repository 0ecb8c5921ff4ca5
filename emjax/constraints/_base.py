"""What every constraint provides. The defaults describe an unconstrained leaf."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import is_traced
from emjax._arrays.precision import FLOAT32_EPSILON, float_type, smallest_normal
from emjax._data.trees import as_wide_arrays
from emjax._errors import ModelError
from emjax._settings import Settings

Shape = tuple[int, ...]

#: A probability above this, or an entry this share of the way along its interval, would not print as its bound.
VISIBLE = 1e-3


class Edges(NamedTuple):
    """The ways in which a leaf can reach its boundary, which lies at infinity in free coordinates."""

    direction: Array  # (edges, free): leads to that edge alone; zero if the edge is the far one
    touching: Array  # (edges,): nearer than the dtype can tell
    far: Array  # (edges,): so far from it that the entry may be bound for infinity instead
    inside: Array  # (edges,): visibly short of it, where both ends of the range give a scale to judge by


class Constraint(Settings):
    """A leaf of a given shape to a flat vector of free coordinates, and back."""

    def validate(self, shape: Shape) -> None:
        """Raise `ModelError` if a leaf of this shape cannot have the constraint."""

    def requirement(self) -> str:
        """Completes "it must be ..."."""
        return "finite"

    def entries(self, shape: Shape) -> np.ndarray:
        """For each free coordinate, the flat index of the entry that it stands for."""
        return np.arange(math.prod(shape))

    def logarithmic(self, shape: Shape) -> np.ndarray:
        """Which free coordinates are logs or logits, and so have no units."""
        return np.zeros(len(self.entries(shape)), bool)

    def joined_axes(self, shape: Shape) -> int:
        """How many of the last axes hold entries that depend on each other."""
        return 0

    def from_free(self, free: Array, shape: Shape) -> Array:
        return free.reshape(shape)

    def to_free(self, value: Array, margin: float) -> Array:
        """Entries on the boundary are first moved inside, by the fraction `margin`."""
        return value.ravel()

    def outside(self, value: Array) -> Array:
        """Which entries break the constraint. The boundary does not."""
        return ~jnp.isfinite(value)

    def bounds(self, shape: Shape) -> tuple[Any, Any]:
        """Limits on each entry, for intervals."""
        return -jnp.inf, jnp.inf

    def edges(self, free: Array, shape: Shape) -> Edges:
        """By default, one edge where each logarithmic coordinate reaches minus infinity."""
        logs = np.flatnonzero(self.logarithmic(shape))
        touching = free[logs] < 0.4 * smallest_log()
        never = jnp.zeros(len(logs), bool)
        return Edges(-jax.nn.one_hot(logs, len(free)), touching, never, never)

    def at_edges(self, active: Array, shape: Shape) -> Array:
        """The entries that are on the boundary when these edges are reached."""
        entries = self.entries(shape)[self.logarithmic(shape)]
        return place(active, entries, shape)

    def drawn_in(self, flagged: Array, value: Array) -> Array:
        """The entries, flagged or not, that share a boundary with flagged ones and still move along it."""
        return jnp.zeros_like(flagged)


def smallest_log() -> float:
    """The log of the smallest normal number."""
    return math.log(jnp.finfo(float_type()).tiny)


def place(values: Array, entries: np.ndarray, shape: Shape) -> Array:
    """An array of zeros with `values` at these flat indices.

    No derivative passes through the other entries, so a NaN there, as from log(0), goes nowhere.
    """
    size = math.prod(shape)
    if np.array_equal(entries, np.arange(size)):
        return values.reshape(shape)
    return jnp.zeros(size, values.dtype).at[entries].set(values, unique_indices=True).reshape(shape)


def below(value: Array, bound: Any) -> Array:
    """Whether a value is below a bound by more than float32 rounds it, as in the result of a jitted fit."""
    return ~(value >= bound - FLOAT32_EPSILON * jnp.abs(bound))


def gap_or_margin(gap: Array, scale: Any, margin: float) -> Array:
    """A distance from the boundary; where there is none, the fraction `margin` of `scale`, or of one."""
    # EM can square a gap in each step. The second derivative of its logarithm would overflow below this.
    least = smallest_normal() ** 0.45
    return jnp.where(gap <= 0, margin * jnp.where(scale > 0, scale, 1), jnp.maximum(gap, least))


def read_numbers(value: Any, name: str) -> Any:
    """A constraint's numeric setting as one float array."""
    array = as_wide_arrays(list(value) if isinstance(value, tuple) else value, name, floats=True)
    if not hasattr(array, "shape"):
        raise ModelError(f"{name} must be a number or an array; got {value!r}.")
    if not is_traced(array) and np.isnan(array).any():
        raise ModelError(f"{name} holds NaN.")
    return array.copy() if isinstance(array, np.ndarray) else array


def read_mask(mask: Any, name: str) -> Any:
    """A concrete boolean mask as nested tuples, which compare by value."""
    if is_traced(mask):
        raise ModelError(
            f"{name} must be concrete, since it sets the number of parameters. Use a NumPy array."
        )
    array = np.asarray(mask)
    if not np.isin(array, (0, 1)).all():
        raise ModelError(f"{name} must be a mask of True and False; got {mask!r}.")

    def nested(item: Any) -> Any:
        return tuple(map(nested, item)) if isinstance(item, list) else item

    return nested(array.astype(bool).tolist())


def check_broadcast(setting: Any, shape: Shape, name: str) -> None:
    """Raise unless a setting broadcasts to the leaf's shape."""
    own = np.shape(setting)
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ModelError(f"{name} has shape {own}, which does not broadcast to {shape}")

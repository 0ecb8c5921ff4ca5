"""Wald intervals that stay inside the constraints: taken on the log or logit scale of each bounded entry.

A `Bijection` has no known bounds, and a result holds no function. So for its entries, the interval is
mapped through it at many levels in advance.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import map_in_batches
from emjax._arrays.host import xp
from emjax._errors import InputError
from emjax._runtime.compiled import compiled
from emjax.constraints import Bijection, Fixed
from emjax.constraints._base import Constraint, Shape
from emjax.constraints._coordinates import Coordinates

_USUAL_LEVELS = (0.5, 0.68, 0.8, 0.9, 0.95, 0.975, 0.98, 0.99, 0.995, 0.999)


def quantile(level: float) -> float:
    """The multiple of a standard error that a two-sided interval spans."""
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    return -NormalDist().inv_cdf((1 - level) / 2)


_QUANTILES = np.union1d(np.arange(0, 8.5, 0.125), [quantile(level) for level in _USUAL_LEVELS])


class Limits(NamedTuple):
    """For one leaf: the bounds of its entries; or a table of ends, on axes (*shape, 2, quantiles)."""

    low: Array
    high: Array
    table: Array | None

    def interval(self, value: Array, stderr: Array, z: float) -> tuple[Array, Array]:
        if self.table is not None:
            weights = [np.interp(z, _QUANTILES, row) for row in np.eye(len(_QUANTILES))]
            ends = (
                xp.sum(xp.where(np.array(weights) > 0, self.table * np.array(weights), 0), -1)
                + 0 * stderr[..., None]
            )
            return ends.min(-1), ends.max(-1)
        above, below = value - self.low, self.high - value

        def end(shift: Array) -> Array:
            odds = xp.log(above / below) + shift * (1 / above + 1 / below)
            between = self.low + (self.high - self.low) * (1 + xp.exp(-odds)) ** -1
            beyond = self.low + above * xp.exp(shift / above)
            bounded = xp.where(xp.isfinite(self.high), between, beyond)
            return xp.where(xp.isfinite(self.low) & (shift != 0), bounded, value + shift)

        return end(-z * stderr), end(z * stderr)


@compiled
def limits(coordinates: Coordinates, x: Array, root: Array) -> list[Limits]:
    """`root` times its transpose is the covariance of x."""
    rows = np.split(np.arange(len(x)), np.cumsum(coordinates.sizes[:-1], dtype=int))
    return [
        _limits(c, shape, x[own], root[own])
        for (c, shape), own in zip(coordinates.leaves(), rows, strict=True)
    ]


def _limits(constraint: Constraint, shape: Shape, free: Array, root: Array) -> Limits:
    low, high = (
        jnp.broadcast_to(jnp.asarray(bound, free.dtype), shape) for bound in constraint.bounds(shape)
    )
    if not isinstance(
        constraint.free_part(shape) if isinstance(constraint, Fixed) else constraint, Bijection
    ):
        return Limits(low, high, None)

    def entry(free: Array, index: Array) -> Array:
        return constraint.from_free(free, shape).ravel()[index]

    def ends(index: Any) -> Array:
        # The line along which this entry moves most for its cost in likelihood.
        slope = jax.grad(entry)(free, index) @ root
        line = root @ slope / jnp.maximum(jnp.linalg.norm(slope), jnp.finfo(free.dtype).tiny)
        along = jax.vmap(jax.vmap(lambda z: entry(free + z * line, index)))
        return along(jnp.stack([-_QUANTILES, _QUANTILES]))

    return Limits(low, high, map_in_batches(ends, jnp.arange(math.prod(shape)), 64).reshape(*shape, 2, -1))

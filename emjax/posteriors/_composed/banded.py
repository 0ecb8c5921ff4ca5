"""A normal distribution over the steps of chains, whose precision joins only neighbours.

Arrays are on the axes (steps, chains, ...). Eliminating the steps in their order leaves each one as a regression on
the next, from which the means, the covariances and draws all follow by one pass backwards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax.posteriors._normal.gaussian import covariance_root


class Bands(NamedTuple):
    """A log density's slope, and the blocks of minus its Hessian."""

    slope: Array
    own: Array
    ahead: Array  # between a step, by row, and the next

    @classmethod
    def of(cls, density: Callable[[Array], Array], z: Array) -> "Bands":
        """Steps that are three apart share no neighbour, so three products for each entry give every block."""
        steps, _, size = z.shape
        turn = np.arange(steps) % 3
        moved = (turn == np.arange(3)[:, None])[:, None, :, None, None] * np.eye(size)[:, None, None]
        slope, product = jax.linearize(jax.grad(lambda z: density(z).sum()), z)
        columns = -jax.vmap(jax.vmap(lambda own: product(jnp.broadcast_to(own, z.shape))))(
            jnp.asarray(moved, z.dtype)
        )
        own, ahead = (
            jnp.moveaxis(columns[(turn + shift) % 3, :, np.arange(steps)], 1, -1) for shift in (0, 1)
        )
        return cls(slope, own, ahead)


class Backwards(NamedTuple):
    """Given the next step, this one is `offset + gain @ next + noise @ root`."""

    offset: Array
    gain: Array
    root: Array
    log_volume: Array

    @classmethod
    def of(cls, bands: Bands) -> "Backwards":
        """NaN unless the precision is positive definite."""

        def eliminate(taken: Any, step: Bands) -> Any:
            root, log_volume = jax.vmap(covariance_root)(step.own - taken[0])
            cov = _product(root.mT, root)
            offset, gain = _applied(cov, step.slope - taken[1]), -_product(cov, step.ahead)
            after = -_product(step.ahead.mT, gain), _applied(step.ahead.mT, offset)
            return after, cls(offset, gain, root, log_volume)

        return lax.scan(eliminate, (jnp.zeros_like(bands.own[0]), jnp.zeros_like(bands.slope[0])), bands)[1]

    def path(self, noise: Array | None = None) -> Array:
        """The means; or, from standard normal noise, a draw."""
        offset = self.offset if noise is None else self.offset + _applied(self.root.mT, noise)

        def back(later: Array, own: Any) -> Any:
            return (own[0] + _applied(own[1], later),) * 2

        return lax.scan(back, jnp.zeros_like(offset[0]), (offset, self.gain), reverse=True)[1]

    def covariances(self) -> Array:
        def back(later: Array, own: Any) -> Any:
            return (_product(own[0].mT, own[0]) + _product(_product(own[1], later), own[1].mT),) * 2

        return lax.scan(back, jnp.zeros_like(self.root[0]), (self.root, self.gain), reverse=True)[1]


def _product(left: Array, right: Array) -> Array:
    """Written out, since calling a library for each tiny product would take most of a step's time."""
    return jnp.sum(left[..., None] * right[..., None, :, :], -2)


def _applied(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[..., None, :], -1)

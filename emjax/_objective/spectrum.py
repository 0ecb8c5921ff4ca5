"""The observed information, measured against the complete information.

In a basis V with Vᵀ(complete)V = 1 and Vᵀ(observed)V = diag(μ), each μ is the fraction of information
that is observed along its direction. That is free of units and of the scaling of covariates, so one
threshold tells a maximum (all μ > 0) from a ridge (some μ = 0) and a saddle (some μ < 0).

A boundary lies at infinity in free coordinates, where slope and curvature both vanish. Such edges are
recognised first, and left out of the basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._tracing.control import by_precision, epsilon
from emjax.constraints._base import Edges


class Boundary(NamedTuple):
    held: Array  # (edges,): the likelihood rises all the way to this edge, and hardly any of it is left
    retreating: Array  # (edges,): as near, but the likelihood rises away from the edge
    gain: Array  # left to collect at the held edges
    move: Array  # towards the held edges, and away from the others


class Spectrum(NamedTuple):
    basis: Array  # one direction a column; an edge leaves a column of zeros, with μ = 2
    fraction: Array  # μ, increasing
    slope: Array  # the score, in the basis
    floor: Array  # the size of μ that rounding could explain
    drift: Array  # how much μ could still change on the way to the stationary point
    boundary: Boundary

    def curvature(self) -> Array:
        """|μ|, kept from zero."""
        return jnp.maximum(jnp.abs(self.fraction), self.floor)

    def negative(self) -> Array:
        """The directions that curve upward, beyond doubt."""
        return self.fraction < -jnp.maximum(self.floor, self.drift)

    def flat(self) -> Array:
        """The directions that the data do not determine."""
        return jnp.abs(self.fraction) <= jnp.maximum(self.floor, jnp.minimum(self.drift, 1e-4))

    def determined(self) -> Array:
        """The directions that are neither flat nor an edge."""
        return ~self.flat() & (jnp.abs(self.fraction - 2) > 1e-3)

    def root(self) -> Array:
        """B, with B Bᵀ the covariance along the determined directions, and zero along the rest."""
        return jnp.where(self.determined(), self.basis / jnp.sqrt(self.curvature()), 0)


def decompose(score: Array, observed: Array, complete: Array, edges: Edges, count: Array) -> Spectrum:
    """`count` is the number of observations."""
    boundary = _boundary(score, observed, complete, edges, count)
    size = jnp.maximum(jnp.abs(jnp.diagonal(complete)), jnp.abs(jnp.diagonal(observed)))
    used = size > jnp.finfo(size.dtype).tiny ** 0.9
    scale = jnp.where(used, size, 1) ** -0.5
    across = _across(edges.direction * (boundary.held | boundary.retreating)[:, None], scale)
    keep = jnp.eye(len(score)) - across

    def reduced(matrix: Array, filler: float) -> Array:
        matrix = keep @ (matrix * scale * scale[:, None]) @ keep + filler * across
        return jnp.where(jnp.isfinite(matrix).all(), matrix, 0)  # LAPACK can be slow to give up on NaN

    rounding = 16 * epsilon()
    values, vectors = jnp.linalg.eigh(reduced(complete, 1))
    whitening = vectors * jnp.maximum(jnp.abs(values), jnp.maximum(rounding, -values[0] / 4)) ** -0.5
    fraction, rotation = jnp.linalg.eigh(whitening.T @ reduced(observed, 2) @ whitening)
    directions = keep @ whitening @ rotation
    basis = scale[:, None] * directions
    slope = jnp.where(jnp.isfinite(observed).all(), score @ basis, jnp.nan)
    floor = by_precision(1e-7, 3e-5) + rounding / 4 * jnp.sum(directions**2, axis=0)
    return Spectrum(basis, fraction, slope, floor, 10 * jnp.sqrt(slope @ slope / count), boundary)


def _boundary(score: Array, observed: Array, complete: Array, edges: Edges, count: Array) -> Boundary:
    direction, touching = edges
    outward = direction @ score
    curvature = jnp.sum(direction @ observed * direction, axis=1)
    size = jnp.sum(jnp.abs(direction) @ jnp.abs(complete) * jnp.abs(direction), axis=1)
    # Near a probability of one, the slope is a difference between counts, and has their rounding error.
    noise = 30 * epsilon() * (size + count * jnp.any(direction > 0, axis=1))
    level = jnp.abs(outward) + jnp.abs(curvature) < jnp.maximum(0.02 * jnp.minimum(1, count / 10), 2 * noise)
    level &= jnp.any(direction != 0, axis=1)
    # At an edge, slope and curvature decay together. At a maximum inside, only the slope vanishes.
    decaying = (curvature < 10 * jnp.maximum(outward, noise)) & (size > 0)
    held = level & (outward >= -noise) & (decaying | touching)
    retreating = level & (outward < -noise) & (curvature < -outward)

    worthwhile = held & (outward > jnp.maximum(noise, epsilon() ** 0.75))
    share = outward / jnp.where(worthwhile, jnp.maximum(curvature, 1.05 * outward), 1)
    length = jnp.where(worthwhile, -jnp.log1p(-share), jnp.where(retreating, -2.0, 0))
    return Boundary(held, retreating, jnp.sum(jnp.where(worthwhile, outward, 0)), length @ direction)


def _across(directions: Array, scale: Array) -> Array:
    """The projection onto these directions, in scaled coordinates."""
    single = (jnp.sum(directions != 0, axis=1) == 1)[:, None]
    covered = jnp.any(single & (directions != 0), axis=0)
    rows = jnp.where(single | ~covered, directions, 0) / scale  # now no two share a coordinate
    largest = jnp.max(jnp.abs(rows), axis=1, keepdims=True, initial=0)
    rows /= jnp.where(largest > 0, largest, 1)
    return (rows / jnp.maximum(jnp.sum(rows**2, axis=1, keepdims=True), 1)).T @ rows

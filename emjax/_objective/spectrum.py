"""The observed information, measured against the complete information.

In a basis V with Vᵀ(complete)V = 1 and Vᵀ(observed)V = diag(μ), each μ is the fraction of information
that is observed along its direction. That is free of units and of the scaling of covariates, so one
threshold tells a maximum (all μ > 0) from a ridge (some μ = 0) and a saddle (some μ < 0).

A boundary lies at infinity in free coordinates, where slope and curvature both vanish. Such edges are
recognised first, and left out of the basis.

As a variance of z vanishes, z comes to reveal its own mean, on which the complete information grows
without bound. There μ is tiny although the data determine the mean well. Such a μ keeps pace with that of
the edge itself, by which it is recognised, and its direction is stretched until μ is one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._jax.control import by_precision, epsilon
from emjax.constraints._base import Edges

#: μ is a difference of two sums, each of which float32 can get wrong by a part in 10,000. Below this it is rough.
FLOAT32_FRACTION = 1e-3


class Boundary(NamedTuple):
    held: Array  # (edges,): the likelihood rises all the way to this edge, and hardly any of it is left
    retreating: Array  # (edges,): as near, but the likelihood rises away from the edge
    infinite: Array  # (edges,): held, at the opposite end: the entry grows without bound
    fading: Array  # (edges,): the complete information vanishes there too, as it does for a probability
    fraction: Array  # (edges,): μ along a held edge where it does not; else zero
    gain: Array  # left to collect at the held edges
    move: Array  # towards the held edges, and away from the others


class Spectrum(NamedTuple):
    basis: Array  # one direction a column; an edge leaves a column of zeros, with μ = 2
    fraction: Array  # μ, increasing but for those that were stretched
    slope: Array  # the score, in the basis
    floor: Array  # the size of μ that rounding could explain
    drift: Array  # how much μ could still change on the way to the stationary point
    stretch: Array  # the factor by which μ, and the square of its direction, were enlarged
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

    def rough(self) -> Array:
        """The directions that are flat, or whose variance rounding could change by several per cent."""
        blur = jnp.maximum(4 * (self.floor - _least_fraction()), by_precision(0, FLOAT32_FRACTION))
        return self.flat() | (jnp.abs(self.fraction) <= blur)

    def determined(self) -> Array:
        """The directions that are neither flat nor an edge."""
        return ~self.flat() & (jnp.abs(self.fraction - 2) > 1e-3)

    def root(self) -> Array:
        """B, with B Bᵀ the covariance along the determined directions, and zero along the rest."""
        return jnp.where(self.determined(), self.basis / jnp.sqrt(self.curvature()), 0)


def decompose(
    x: Array, score: Array, observed: Array, complete: Array, edges: Edges, count: Array
) -> Spectrum:
    """`count` is the number of observations."""
    boundary = _boundary(x, score, observed, complete, edges, count)
    size = jnp.maximum(jnp.abs(jnp.diagonal(complete)), jnp.abs(jnp.diagonal(observed)))
    used = size > jnp.finfo(size.dtype).tiny ** 0.9
    scale = jnp.where(used, size, 1) ** -0.5
    across = _across(edges.direction * (boundary.held | boundary.retreating)[:, None], scale)
    keep = jnp.eye(len(score)) - across
    # A coordinate on an edge may have a huge scale, which would magnify its rounding error.
    keep *= (jnp.diagonal(keep) > 4 * epsilon())[:, None]
    keep *= jnp.diagonal(keep) > 0

    def reduced(matrix: Array, filler: float) -> Array:
        matrix = keep @ (matrix * scale * scale[:, None]) @ keep + filler * across
        return jnp.where(jnp.isfinite(matrix).all(), matrix, 0)  # LAPACK can be slow to give up on NaN

    rounding = 16 * epsilon()
    values, vectors = jnp.linalg.eigh(reduced(complete, 1))
    whitening = vectors * jnp.maximum(jnp.abs(values), jnp.maximum(rounding, -values[0] / 4)) ** -0.5
    fraction, rotation = jnp.linalg.eigh(whitening.T @ reduced(observed, 2) @ whitening)
    directions = keep @ whitening @ rotation
    blur = rounding * jnp.sum(directions**2, axis=0)
    pace = boundary.fraction[:, None]
    swollen = jnp.any((fraction > pace / 30) & (fraction < 1e4 * pace), axis=0)
    stretch = jnp.where(swollen & (fraction > blur) & (fraction < 1e-2), 1 / fraction, 1)
    basis = scale[:, None] * directions * jnp.sqrt(stretch)
    slope = jnp.where(jnp.isfinite(observed).all(), score @ basis, jnp.nan)
    floor = _least_fraction() + jnp.where(stretch > 1, 0, blur)
    drift = 10 * jnp.sqrt(slope @ slope / count)
    return Spectrum(basis, fraction * stretch, slope, floor, drift, stretch, boundary)


def _least_fraction() -> float:
    return by_precision(1e-7, 3e-5)


def _boundary(
    x: Array, score: Array, observed: Array, complete: Array, edges: Edges, count: Array
) -> Boundary:
    direction, touching, far, inside = edges
    outward = direction @ score
    curvature = jnp.sum(direction @ observed * direction, axis=1)
    far &= (curvature > -outward / 2) & (curvature < -2.5 * outward)
    sign = jnp.where(far, -1, 1)
    outward *= sign
    size = jnp.sum(jnp.abs(direction) @ jnp.abs(complete) * jnp.abs(direction), axis=1)
    # Near a probability of one, the slope is a difference between counts, and has their rounding error.
    noise = 30 * epsilon() * (size + count * jnp.any(direction > 0, axis=1))
    level = jnp.abs(outward) + jnp.abs(curvature) < jnp.maximum(0.02 * jnp.minimum(1, count / 10), 2 * noise)
    fading = jnp.abs(jnp.sum(direction @ complete * direction, axis=1)) < 0.05 * jnp.minimum(1, count / 10)
    # The likelihood is level along a ridge too, as for the weights of two components that coincide.
    level &= jnp.any(direction != 0, axis=1) & (fading | ~inside)
    # At an edge, slope and curvature decay together. At a maximum inside, only the slope vanishes.
    decaying = (curvature < 10 * jnp.maximum(outward, noise)) & (size > 0)
    held = level & (outward >= -noise) & (decaying | touching)
    retreating = level & (outward < -noise) & (curvature < -outward)

    # Nearer to some edges, the score would be a difference of huge terms. The other estimates have settled.
    fraction = jnp.where(held & ~fading & ~far, jnp.maximum(outward, noise) / size, 0)
    resolution = jnp.sum(jnp.abs(jnp.diagonal(complete)) * (epsilon() * x) ** 2)
    bearable = jnp.where(outward < 1e-3, by_precision(1e-8, 1e-6), outward / by_precision(1e4, 1e2))
    enough = (fraction < epsilon() ** 0.5) | (resolution > bearable * fraction)
    enough = jnp.where(far, outward < by_precision(1e-4, 1e-2), ~fading & enough)
    worthwhile = held & ~enough & (outward > jnp.maximum(noise, epsilon() ** 0.75))
    share = outward / jnp.where(worthwhile, jnp.maximum(curvature, 1.05 * outward), 1)
    length = jnp.where(worthwhile, -jnp.log1p(-share), jnp.where(retreating, -2.0, 0))
    length = jnp.where(fading | (resolution < 1e-11 * fraction), length, jnp.minimum(length, 1))
    gain = jnp.sum(jnp.where(worthwhile, outward, 0))
    return Boundary(held, retreating, held & far, fading, fraction, gain, sign * length @ direction)


def _across(directions: Array, scale: Array) -> Array:
    """The projection onto these directions, in scaled coordinates."""
    single = (jnp.sum(directions != 0, axis=1) == 1)[:, None]
    covered = jnp.any(single & (directions != 0), axis=0)
    rows = jnp.where(single | ~covered, directions, 0) / scale  # now no two share a coordinate
    largest = jnp.max(jnp.abs(rows), axis=1, keepdims=True, initial=0)
    rows /= jnp.where(largest > 0, largest, 1)
    return (rows / jnp.maximum(jnp.sum(rows**2, axis=1, keepdims=True), 1)).T @ rows

"""The observed information, measured against the complete information.

In a basis V with Vᵀ(complete)V = 1 and Vᵀ(observed)V = diag(μ), each μ is the fraction of information
that is observed along its direction. That is free of units and of the scaling of covariates, so one
threshold tells a maximum (all μ > 0) from a ridge (some μ = 0) and a saddle (some μ < 0). Directions that lead to
the boundary are recognised first, and left out of the basis.

As a variance of z vanishes, z comes to reveal its own mean, on which the complete information grows
without bound. There μ is tiny although the data determine the mean well. Such a μ keeps pace with that of
the edge itself, by which it is recognised, and its direction is stretched until μ is one.

The same befalls a mixed model's coefficients when its noise is far smaller than its effects. The likelihood is exactly
quadratic in them, so their μ cannot be the bend of a ridge. If it is clear of rounding, it is stretched too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.control import unless_host_can_skip
from emjax._arrays.host import xp
from emjax._arrays.linalg import eigh
from emjax._arrays.precision import by_precision, epsilon, usable_sizes
from emjax._convergence.boundary import Boundary, find_boundary, projection_across
from emjax.constraints._base import Edges

#: μ is a difference of two sums, each of which float32 can get wrong by a part in 10,000. Below this it is rough.
FLOAT32_FRACTION = 1e-3
#: In float64 and float32, the least μ that can be told from zero, however well the matrices are scaled.
_LEAST_FRACTION = (1e-7, 3e-5)
#: Far from the mode μ may still change much. Even so, one above this is never called flat.
_MOST_FLAT = 1e-4
#: μ changes by up to this many times the distance to the mode, in standard deviations of one observation.
_DRIFT = 10
#: A μ of less than this many times its rounding gives a variance that is wrong by several per cent.
_ROUGH = 4
#: What an edge gets for μ: no real direction has more than one. And how near to it rounding leaves it.
_EDGE, _NEAR_EDGE = 2, 1e-3
#: A μ between these multiples of an edge's own, and below `_MOST_STRETCHED`, keeps pace with it.
_PACE, _MOST_STRETCHED = (1 / 30, 1e4), 1e-2
#: A μ of this many times its rounding is real, if no more than this share of its direction's square lies outside the
#: coordinates in which the likelihood is quadratic.
_CLEAR, _MOST_OUTSIDE = 100, 1e-4
#: In standard errors: within this distance of the mode, the likelihood is as its second derivatives say.
_NEAR_MODE = 0.1


class Spectrum(NamedTuple):
    basis: Array  # one direction a column; an edge leaves a column of zeros, with μ = 2
    fraction: Array  # μ, increasing but for those that were stretched
    slope: Array  # the score, in the basis
    floor: Array  # the size of μ that rounding could explain
    drift: Array  # how much μ could still change on the way to the stationary point
    stretch: Array  # the factor by which μ, and the square of its direction, were enlarged
    boundary: Boundary

    @classmethod
    def blank(cls, size: int, edges: int) -> "Spectrum":
        vector = xp.zeros(size)
        return cls(
            xp.zeros((size, size)), vector, vector, vector, xp.zeros(()), vector, Boundary.none(size, edges)
        )

    def curvature(self) -> Array:
        """|μ|, kept from zero."""
        return xp.maximum(xp.abs(self.fraction), self.floor)

    def negative(self) -> Array:
        """The directions that curve upward, beyond doubt."""
        return self.fraction < -xp.maximum(self.floor, self.drift)

    def flat(self) -> Array:
        """The directions that the data do not determine."""
        return xp.abs(self.fraction) <= xp.maximum(self.floor, xp.minimum(self.drift, _MOST_FLAT))

    def rough(self) -> Array:
        """The directions that are flat, or whose variance rounding could change by several per cent."""
        blur = xp.maximum(
            _ROUGH * (self.floor - by_precision(*_LEAST_FRACTION)), by_precision(0, FLOAT32_FRACTION)
        )
        return self.flat() | (xp.abs(self.fraction) <= blur)

    def determined(self) -> Array:
        """The directions that are neither flat nor an edge."""
        return ~self.flat() & (xp.abs(self.fraction - _EDGE) > _NEAR_EDGE)

    def root(self) -> Array:
        """B, with B Bᵀ the covariance along the determined directions, and zero along the rest."""
        return xp.where(self.determined(), self.basis / xp.sqrt(self.curvature()), 0)


def decompose(
    x: Array,
    score: Array,
    observed: Array,
    complete: Array,
    edges: Edges,
    count: Array,
    quadratic: Callable[[], np.ndarray],
) -> Spectrum:
    """`count` is the number of observations. `quadratic()` marks the coordinates in which the likelihood is so."""
    boundary, eye = (
        find_boundary(x, score, observed, complete, edges, count),
        xp.eye(len(score), dtype=score.dtype),
    )
    size = xp.maximum(xp.abs(xp.diagonal(complete)), xp.abs(xp.diagonal(observed)))
    scale = usable_sizes(size) ** -0.5
    reached = boundary.held | boundary.retreating
    across = unless_host_can_skip(
        reached.any(), lambda: projection_across(edges.direction * reached[:, None], scale), 0 * eye
    )
    keep = eye - across
    # A coordinate on an edge may have a huge scale, which would magnify its rounding error.
    kept = xp.diagonal(keep) > 4 * epsilon()
    keep = keep * (kept & kept[:, None])

    def reduced(matrix: Array, filler: float) -> Array:
        matrix = keep @ (matrix * scale * scale[:, None]) @ keep + filler * across
        return xp.where(xp.isfinite(matrix).all(), matrix, 0)  # LAPACK can be slow to give up on NaN

    rounding = 16 * epsilon()
    values, vectors = eigh(reduced(complete, 1))
    whitening = vectors * xp.maximum(xp.abs(values), xp.maximum(rounding, -values[0] / 4)) ** -0.5
    fraction, rotation = eigh(whitening.T @ reduced(observed, _EDGE) @ whitening)
    directions = keep @ whitening @ rotation
    blur = rounding * xp.sum(directions**2, axis=0)
    pace = boundary.fraction[:, None]
    keeps_pace = xp.any((fraction > _PACE[0] * pace) & (fraction < _PACE[1] * pace), axis=0)
    real = keeps_pace & (fraction > blur) & (fraction < _MOST_STRETCHED)
    if _CLEAR * rounding < _MOST_FLAT:  # in float32, no μ that might be called flat is clear of rounding
        clear = fraction > _CLEAR * blur
        # Far from the mode, a stretched direction would draw the steps out along a ridge.
        near = xp.sum(xp.where(clear, (score * scale @ directions) ** 2 / fraction, 0)) < _NEAR_MODE**2
        faint = clear & (fraction < _MOST_FLAT) & near & (fraction[0] > -_MOST_FLAT)
        real = real | unless_host_can_skip(
            faint.any(),
            lambda: faint & (~quadratic() @ directions**2 < _MOST_OUTSIDE * xp.sum(directions**2, axis=0)),
            faint,
        )
    stretch = xp.where(real, 1 / fraction, 1)
    basis = scale[:, None] * directions * xp.sqrt(stretch)
    slope = xp.where(xp.isfinite(observed).all(), score @ basis, np.nan)
    floor = by_precision(*_LEAST_FRACTION) + xp.where(stretch > 1, 0, blur)
    drift = _DRIFT * xp.sqrt(slope @ slope / count)
    return Spectrum(basis, fraction * stretch, slope, floor, drift, stretch, boundary)

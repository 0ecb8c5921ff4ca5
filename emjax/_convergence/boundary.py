"""Recognise an estimate on the boundary of its constraint.

A boundary lies at infinity in free coordinates, where slope and curvature both vanish. On the way to it they decay
together, while at a maximum inside only the slope vanishes. Each way to the boundary is called an edge.
"""

import functools
from typing import NamedTuple

import numpy as np

from emjax._arrays.control import unless_host_can_skip
from emjax._arrays.host import Array, xp
from emjax._arrays.precision import by_precision, epsilon, float_type
from emjax.constraints._base import Edges

#: With less log-likelihood than this in slope and curvature together, no test could tell the point from the edge.
_LEVEL = 0.02
#: Complete information below this, a twentieth of one observation's, has vanished as it does for a probability.
_FADED = 0.05
#: Both are for this many observations or more, and shrink in proportion for fewer, as with tiny weights.
_FEW_OBSERVATIONS = 10
#: On the way to infinity the curvature is about minus the slope. These multiples of it bound what passes for that.
_ESCAPING = (0.5, 2.5)
#: On the way to an edge it is one or two times the slope. Above this multiple, the maximum is inside.
_DECAYING = 10
#: The rounding of a slope, in units of the last place of the counts that it is a difference of.
_SLOPE_ROUNDING = 30
#: In float64 and float32, the blur in the log-likelihood that a step nearer may cause: when the slope left is below
#: `_SETTLED`; and before that, as a share of the slope.
_SETTLED, _BEARABLE, _BEARABLE_SHARE = 1e-3, (1e-8, 1e-6), (1e-4, 1e-2)
#: In float64 and float32, the slope at which an estimate that runs to infinity has gone far enough to show it.
_FAR_ENOUGH = (1e-4, 1e-2)
#: Curvature is taken to exceed the slope by this factor, which keeps a step towards an edge under three.
_LEAST_CURVATURE = 1.05
#: The step away from an edge that the likelihood falls towards, in its logarithm.
_RETREAT = 2.0
#: Unless the blur is below this share of μ, a step where the complete information grows is at most one.
_SHARP = 1e-11


class Boundary(NamedTuple):
    held: Array  # (edges,): the likelihood rises all the way to this edge, and hardly any of it is left
    retreating: Array  # (edges,): as near, but the likelihood rises away from the edge
    infinite: Array  # (edges,): held, at the opposite end: the entry grows without bound
    fading: Array  # (edges,): the complete information vanishes there too, as it does for a probability
    fraction: Array  # (edges,): μ, the observed share of the information, along a held edge where it does not; else 0
    gain: Array  # left to collect at the held edges
    move: Array  # towards the held edges, and away from the others

    @classmethod
    def none(cls, size: int, edges: int) -> "Boundary":
        never, zeros = np.zeros(edges, bool), functools.partial(np.zeros, dtype=float_type())
        return cls(never, never, never, never, zeros(edges), zeros(()), zeros(size))


def find_boundary(
    x: Array, score: Array, observed: Array, complete: Array, edges: Edges, count: Array
) -> Boundary:
    """`count` is the number of observations."""
    direction, touching, far, inside = edges
    outward = direction @ score
    curvature = xp.sum(direction @ observed * direction, axis=1)
    far = far & (curvature > -_ESCAPING[0] * outward) & (curvature < -_ESCAPING[1] * outward)
    outward = xp.where(far, -outward, outward)
    size = xp.sum(xp.abs(direction) @ xp.abs(complete) * xp.abs(direction), axis=1)
    # Near a probability of one, the slope is a difference between counts, and has their rounding error.
    noise = _SLOPE_ROUNDING * epsilon() * (size + count * xp.any(direction > 0, axis=1))
    weight = xp.minimum(1, count / _FEW_OBSERVATIONS)
    level = xp.abs(outward) + xp.abs(curvature) < xp.maximum(_LEVEL * weight, 2 * noise)
    fading = xp.abs(xp.sum(direction @ complete * direction, axis=1)) < _FADED * weight
    # The likelihood is level along a ridge too, as for the weights of two components that coincide.
    level = level & xp.any(direction != 0, axis=1) & (fading | ~inside)

    def near_an_edge() -> Boundary:
        decaying = (curvature < _DECAYING * xp.maximum(outward, noise)) & (size > 0)
        held = level & (outward >= -noise) & (decaying | touching)
        retreating = level & (outward < -noise) & (curvature < -outward)
        # Nearer to some edges, the score would be a difference of huge terms. The other estimates have settled.
        fraction = xp.where(held & ~fading & ~far, xp.maximum(outward, noise) / size, 0)
        blur = xp.sum(xp.abs(xp.diagonal(complete)) * (epsilon() * x) ** 2)
        bearable = xp.where(
            outward < _SETTLED, by_precision(*_BEARABLE), outward * by_precision(*_BEARABLE_SHARE)
        )
        enough = (fraction < epsilon() ** 0.5) | (blur > bearable * fraction)
        enough = xp.where(far, outward < by_precision(*_FAR_ENOUGH), ~fading & enough)
        worthwhile = held & ~enough & (outward > xp.maximum(noise, epsilon() ** 0.75))
        share = outward / xp.where(worthwhile, xp.maximum(curvature, _LEAST_CURVATURE * outward), 1)
        length = xp.where(worthwhile, -xp.log1p(-share), xp.where(retreating, -_RETREAT, 0))
        length = xp.where(fading | (blur < _SHARP * fraction), length, xp.minimum(length, 1))
        gain, move = xp.sum(xp.where(worthwhile, outward, 0)), xp.where(far, -length, length) @ direction
        return Boundary(held, retreating, held & far, fading, fraction, gain, move)

    return unless_host_can_skip(
        level.any(), near_an_edge, Boundary.none(len(x), len(level))._replace(fading=fading)
    )


def projection_across(directions: Array, scale: Array) -> Array:
    """The projection onto the directions of these edges, in scaled coordinates."""
    single = (xp.sum(directions != 0, axis=1) == 1)[:, None]
    covered = xp.any(single & (directions != 0), axis=0)
    rows = xp.where(single | ~covered, directions, 0) / scale  # now no two share a coordinate
    largest = xp.max(xp.abs(rows), axis=1, keepdims=True, initial=0)
    rows = rows / xp.where(largest > 0, largest, 1)
    return (rows / xp.maximum(xp.sum(rows**2, axis=1, keepdims=True), 1)).T @ rows

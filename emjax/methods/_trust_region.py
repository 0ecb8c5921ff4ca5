"""Many EM steps at once: along a direction whose observed fraction is μ, τ steps move (1 - (1 - μ)^τ) / μ.

One step is EM gradient's, and infinitely many are Newton's. A long step may raise the likelihood and yet land
near a mode that EM would never reach. So τ is the largest that keeps the step inside a radius, measured by the
complete information, and also keeps its error small, judged by how well the last step foretold the score. At
a saddle, the step follows the direction that curves upward.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.host import xp
from emjax._arrays.precision import smallest_normal
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._solvers.newton import shortened
from emjax.methods._base import Outcome

_HORIZONS = np.concatenate([np.geomspace(1, 1e4, 50), np.geomspace(1.5e4, 1e9, 14)])

#: The error allowed in a step, as a share of its length.
_ERROR = 0.5

#: The first radius, in standard deviations of one observation's complete data.
_REACH = 0.1


class Region(NamedTuple):
    """A radius of zero means that no step has been tried."""

    radius: Array
    length: Array  # of the last step
    predicted: Array  # its gain, by the quadratic model
    foretold: Array  # the score at its end, by the same model
    caution: Array  # the share of a step along the boundary that is taken

    @classmethod
    def unset(cls, size: int) -> "Region":
        return cls(xp.zeros(()), xp.zeros(()), xp.zeros(()), xp.zeros(size), xp.ones(()))


def propose(objective: LogPosterior, point: Point, region: Region, outcome: Outcome) -> tuple[Array, Region]:
    assert point.local is not None and point.local.spectrum is not None and point.local.observed is not None
    spectrum, proximity = point.local.spectrum, point.local.proximity
    em_length, reach = xp.linalg.norm(spectrum.slope), xp.maximum(_REACH * xp.sqrt(objective.n_obs), 1)
    radius = _resized(region, outcome, xp.maximum(em_length, reach))
    caution = xp.where(outcome.accepted, 1, region.caution / 4)

    # On a ridge, the small curvature that is left is an artefact of not being quite on it.
    least = xp.maximum(spectrum.floor, xp.minimum(spectrum.drift / 100, 1e-2))
    upward = (spectrum.fraction < -least) & (point.local.noise is None)
    stretch = _stretches(xp.where(upward, spectrum.fraction, xp.maximum(xp.abs(spectrum.fraction), least)))
    squares = stretch**2
    lengths = xp.sqrt(squares @ spectrum.slope**2)
    fits = lengths <= radius
    if point.local.noise is None:
        # The model's error in the score grows as the square of the length.
        miss = xp.sqrt(squares @ ((point.score - region.foretold) @ spectrum.basis) ** 2)
        known = outcome.accepted & (region.radius > 0)
        fits = fits & (~known | (miss * lengths <= _ERROR * region.length**2) | (lengths <= reach))
    step = spectrum.slope * stretch[xp.argmin(xp.concatenate([fits[1:], np.array([False])]))]
    leave = spectrum.negative()[0] & (proximity.distance < 0.1) & (proximity.mc_error < 0.1)
    step = xp.where(
        leave & (np.arange(len(step)) == 0), xp.where(spectrum.slope[0] < 0, -radius, radius), step
    )
    step = step * xp.minimum(1, radius / xp.maximum(xp.linalg.norm(step), smallest_normal()))

    move = shortened(spectrum.basis @ step, objective.coordinates.logarithmic())
    fall = point.local.observed @ move
    region = Region(
        radius, xp.linalg.norm(step), (point.score - fall / 2) @ move, point.score - fall, caution
    )
    return point.x + move + caution * spectrum.boundary.move, region


def _stretches(fraction: Array) -> Array:
    """What τ steps of EM make of a unit slope: one row a horizon, one column a direction."""
    decay = xp.log1p(-xp.minimum(fraction, 1))
    return -xp.expm1(xp.minimum(_HORIZONS[:, None] * decay, 12)) / fraction


def _resized(region: Region, outcome: Outcome, first: Array) -> Array:
    gain, slack = outcome.gain
    poor, good = gain + slack < region.predicted / 4, gain + slack > 0.7 * region.predicted
    radius = xp.where(good, xp.maximum(region.radius, 4 * region.length), region.radius)
    radius = xp.where(outcome.accepted, xp.where(poor, region.length / 2, radius), region.length / 4)
    return xp.where((region.radius > 0) & (radius > 0), radius, first)

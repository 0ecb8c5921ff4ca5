"""Many EM steps at once: along a direction whose observed fraction is μ, τ steps move (1 - (1 - μ)^τ) / μ.

One step is EM gradient's, and infinitely many are Newton's. A long step may raise the likelihood and yet land
near a mode that EM would never reach. So τ is the largest that keeps the step inside a radius, measured by the
complete information, and also keeps its error small, judged by how well the last step foretold the score. At
a saddle, the step follows the direction that curves upward.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._objective.objective import Objective
from emjax._objective.point import Point
from emjax._solvers.newton import tamed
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
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.zeros(size), jnp.ones(()))


def propose(objective: Objective, point: Point, region: Region, outcome: Outcome) -> tuple[Array, Region]:
    assert point.local is not None and point.local.spectrum is not None and point.local.observed is not None
    spectrum, reading = point.local.spectrum, point.local.reading
    em_length, reach = jnp.linalg.norm(spectrum.slope), jnp.maximum(_REACH * jnp.sqrt(objective.n_obs), 1)
    radius = _resized(region, outcome, jnp.maximum(em_length, reach))
    caution = jnp.where(outcome.accepted, 1, region.caution / 4)

    # On a ridge, the small curvature that is left is an artefact of not being quite on it.
    least = jnp.maximum(spectrum.floor, jnp.minimum(spectrum.drift / 100, 1e-2))
    upward = (spectrum.fraction < -least) & (point.local.noise is None)
    stretch = _stretches(jnp.where(upward, spectrum.fraction, jnp.maximum(jnp.abs(spectrum.fraction), least)))
    steps = spectrum.slope * stretch
    lengths = jnp.linalg.norm(steps, axis=1)
    fits = lengths <= radius
    if point.local.noise is None:
        # The model's error in the score grows as the square of the length.
        miss = jnp.linalg.norm((point.score - region.foretold) @ spectrum.basis * stretch, axis=1)
        known = outcome.accepted & (region.radius > 0)
        fits &= ~known | (miss * lengths <= _ERROR * region.length**2) | (lengths <= reach)
    step = steps[jnp.argmin(jnp.append(fits[1:], False))]
    leave = spectrum.negative()[0] & (reading.distance < 0.1) & (reading.mc_error < 0.1)
    step = step.at[0].set(jnp.where(leave, jnp.where(spectrum.slope[0] < 0, -radius, radius), step[0]))
    step *= jnp.minimum(1, radius / jnp.maximum(jnp.linalg.norm(step), jnp.finfo(step.dtype).tiny))

    move = tamed(spectrum.basis @ step, objective.coordinates._logarithmic())
    fall = point.local.observed @ move
    region = Region(
        radius, jnp.linalg.norm(step), (point.score - fall / 2) @ move, point.score - fall, caution
    )
    return point.x + move + caution * spectrum.boundary.move, region


def _stretches(fraction: Array) -> Array:
    """What τ steps of EM make of a unit slope: one row a horizon, one column a direction."""
    decay = jnp.log1p(-jnp.minimum(fraction, 1))
    return -jnp.expm1(jnp.minimum(_HORIZONS[:, None] * decay, 12)) / fraction


def _resized(region: Region, outcome: Outcome, first: Array) -> Array:
    gain, slack = outcome.gain
    poor, good = gain + slack < region.predicted / 4, gain + slack > 0.7 * region.predicted
    radius = jnp.where(good, jnp.maximum(region.radius, 4 * region.length), region.radius)
    radius = jnp.where(outcome.accepted, jnp.where(poor, region.length / 2, radius), region.length / 4)
    return jnp.where((region.radius > 0) & (radius > 0), radius, first)

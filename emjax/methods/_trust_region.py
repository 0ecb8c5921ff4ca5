"""Newton's step, damped toward the EM-gradient step: ((1 - λ) observed + λ · complete)⁻¹ score.

EM follows the score's flow, in the metric of the complete information. A long step may raise the
likelihood and yet land where that flow never goes, near another mode. So λ is the least that keeps the
step inside a radius and also keeps its error small, judged by how well the last step foretold the score.
At a saddle, the step follows the direction that curves upward.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._objective.maximize import tamed
from emjax._objective.objective import Objective
from emjax._objective.point import Point
from emjax.methods._base import Outcome

_DAMPINGS = np.concatenate([[0], np.geomspace(1e-7, 1, 80)])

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
    curvature = jnp.maximum(spectrum.curvature(), jnp.minimum(spectrum.drift / 100, 1e-2))
    damped = curvature + _DAMPINGS[:, None] * jnp.maximum(1 - curvature, 0)
    steps = spectrum.slope / damped
    lengths = jnp.linalg.norm(steps, axis=1)
    fits = lengths <= radius
    if point.local.noise is None:
        # The model's error in the score grows as the square of the length.
        miss = jnp.linalg.norm((point.score - region.foretold) @ spectrum.basis / damped, axis=1)
        known = outcome.accepted & (region.radius > 0)
        fits &= ~known | (miss * lengths <= _ERROR * region.length**2) | (lengths <= reach)
    step = steps[jnp.argmax(fits.at[-1].set(True))]
    leave = spectrum.negative()[0] & (reading.distance < 0.1) & (reading.mc_error < 0.1)
    step = step.at[0].set(jnp.where(leave, jnp.where(spectrum.slope[0] < 0, -radius, radius), step[0]))
    step *= jnp.minimum(1, radius / jnp.maximum(jnp.linalg.norm(step), jnp.finfo(step.dtype).tiny))

    move = tamed(spectrum.basis @ step, objective.coordinates._logarithmic())
    fall = point.local.observed @ move
    region = Region(
        radius, jnp.linalg.norm(step), (point.score - fall / 2) @ move, point.score - fall, caution
    )
    return point.x + move + caution * spectrum.boundary.move, region


def _resized(region: Region, outcome: Outcome, first: Array) -> Array:
    gain, slack = outcome.gain
    poor, good = gain + slack < region.predicted / 4, gain + slack > 0.7 * region.predicted
    radius = jnp.where(good, jnp.maximum(region.radius, 4 * region.length), region.radius)
    radius = jnp.where(outcome.accepted, jnp.where(poor, region.length / 2, radius), region.length / 4)
    return jnp.where((region.radius > 0) & (radius > 0), radius, first)

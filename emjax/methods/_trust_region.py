"""Newton's step, damped toward the EM-gradient step: (I + λ · complete)⁻¹ score.

λ is the least that keeps the step inside a radius, measured by the complete information, so the rule is
free of units. At a saddle, the step follows the direction that curves upward.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._objective.maximize import tamed
from emjax._objective.point import Point
from emjax.methods._base import Outcome

_DAMPINGS = np.concatenate([[0], np.geomspace(1e-7, 1e3, 100)])


class Region(NamedTuple):
    """A radius of zero means that no step has been tried."""

    radius: Array
    length: Array  # of the last step
    predicted: Array  # its gain, by the quadratic model
    caution: Array  # the share of a step along the boundary that is taken

    @classmethod
    def unset(cls) -> "Region":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.ones(()))


def propose(point: Point, region: Region, outcome: Outcome, logarithmic: np.ndarray) -> tuple[Array, Region]:
    assert point.local is not None and point.local.spectrum is not None and point.local.observed is not None
    spectrum, reading = point.local.spectrum, point.local.reading
    radius = _resized(region, outcome, jnp.maximum(jnp.linalg.norm(spectrum.slope), 1))
    caution = jnp.where(outcome.accepted, 1, region.caution / 4)

    # On a ridge, the small curvature that is left is an artefact of not being quite on it.
    curvature = jnp.maximum(spectrum.curvature(), jnp.minimum(spectrum.drift / 100, 1e-2))
    steps = spectrum.slope / (curvature + _DAMPINGS[:, None])
    step = steps[jnp.minimum(jnp.sum(jnp.sum(steps**2, axis=1) > radius**2), len(steps) - 1)]
    leave = spectrum.negative()[0] & (reading.distance < 0.1) & (reading.mc_error < 0.1)
    step = step.at[0].set(jnp.where(leave, jnp.where(spectrum.slope[0] < 0, -radius, radius), step[0]))
    step *= jnp.minimum(1, radius / jnp.maximum(jnp.linalg.norm(step), jnp.finfo(step.dtype).tiny))

    move = tamed(spectrum.basis @ step, logarithmic)
    predicted = point.score @ move - move @ point.local.observed @ move / 2
    return point.x + move + caution * spectrum.boundary.move, Region(
        radius, jnp.linalg.norm(step), predicted, caution
    )


def _resized(region: Region, outcome: Outcome, first: Array) -> Array:
    gain, slack = outcome.gain
    poor, good = gain + slack < region.predicted / 4, gain + slack > 0.7 * region.predicted
    radius = jnp.where(good, jnp.maximum(region.radius, 4 * region.length), region.radius)
    radius = jnp.where(outcome.accepted, jnp.where(poor, region.length / 2, radius), region.length / 4)
    return jnp.where((region.radius > 0) & (radius > 0), radius, first)

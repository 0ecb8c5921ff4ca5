"""All that is known of the objective at one point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._jax.control import epsilon
from emjax._objective.spectrum import Spectrum
from emjax._solvers.polytope import Face


class Reading(NamedTuple):
    """How far the mode is, from the score and the information. Distances are in standard errors."""

    distance: Array
    saddle: Array  # some direction curves upward, or the likelihood rises away from a boundary
    balanced: Array  # ... and no slope leads along it, so a method that follows the score stays put
    unsettled: Array  # too far out yet to tell a flat direction from a curved one
    sharpness: Array  # the diagonal of the complete information
    mc_error: Array  # the Monte Carlo error of the mode, in the worst direction
    mc_distance: Array  # the distance that Monte Carlo error alone would show


class Local(NamedTuple):
    """Second derivatives. With many parameters there are no matrices, only a way out of a saddle."""

    reading: Reading
    observed: Array | None = None
    complete: Array | None = None
    noise: Array | None = None
    spectrum: Spectrum | None = None
    escape: Array | None = None
    face: Face | None = None  # under linear constraints, to which the spectrum is then confined


class Point(NamedTuple):
    x: Array
    value: Array  # the log posterior; NaN if the model has no likelihood
    log_likelihood: Array
    rounding: Array  # the error that `value` may have
    score: Array
    statistics: Array | None
    totals: Any
    imprecise: Array | None
    curved: Array  # whether `local` was computed here
    local: Local | None
    chains: Any = None  # of an MCMC, after the pass


def read(x: Array, observed: Array, complete: Array, noise: Array | None, spectrum: Spectrum) -> Reading:
    """The distance is √(2 × the gain of a Newton step), less the part that is finer than the dtype."""
    basis, fraction, slope, floor, drift, stretch, boundary = spectrum
    # Along a stretched direction, the last bit of z shows in the score.
    blur = (epsilon() * jnp.abs(x * jnp.diagonal(complete))) @ jnp.abs(basis)
    slope = jnp.where((stretch > 1) & (jnp.abs(slope) < jnp.minimum(blur, 0.01)), 0, slope)
    curvature = spectrum.curvature()
    step = basis @ (slope / curvature)
    reachable = slope - (observed @ jnp.where(jnp.abs(step) <= 0.6 * epsilon() * jnp.abs(x), step, 0)) @ basis
    squared = jnp.minimum(jnp.sum(slope**2 / curvature), jnp.sum(reachable**2 / curvature))

    negative, retreating = spectrum.negative(), boundary.retreating.any()
    rounding = 100 * epsilon() * jnp.sqrt(jnp.sum(jnp.abs(jnp.diagonal(complete)) * (1 + x**2)))
    balanced = ~retreating & jnp.all(~negative | (jnp.abs(slope) <= rounding))
    unsettled = jnp.any((jnp.abs(fraction) > floor) & (jnp.abs(fraction) <= drift))

    mc_error = mc_distance = jnp.zeros(())
    if noise is not None:
        whitening = basis / jnp.sqrt(curvature)
        shares = jnp.linalg.eigvalsh(whitening.T @ noise @ whitening)
        mc_error, mc_distance = jnp.sqrt(jnp.abs(shares[-1])), jnp.sqrt(jnp.abs(shares).sum())
    distance = jnp.sqrt(squared + 2 * boundary.gain)
    return Reading(
        distance,
        negative.any() | retreating,
        balanced,
        unsettled,
        jnp.diagonal(complete),
        mc_error,
        mc_distance,
    )

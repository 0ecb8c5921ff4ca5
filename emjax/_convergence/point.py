"""All that is known of the objective at one point."""

from typing import Any, NamedTuple, cast

from emjax._arrays.host import Array, xp
from emjax._arrays.linalg import eigh
from emjax._arrays.precision import epsilon
from emjax._convergence.spectrum import Spectrum
from emjax._solvers.polytope import Face


class Proximity(NamedTuple):
    """How far the mode is, from the score and the information. Distances are in standard errors."""

    distance: Array
    saddle: Array  # some direction curves upward, or the likelihood rises away from a boundary
    balanced: Array  # ... and no slope leads along it, so a method that follows the score stays put
    unsettled: Array  # too far out yet to tell a flat direction from a curved one
    sharpness: Array  # the diagonal of the complete information
    mc_error: Array  # the Monte Carlo error of the mode, in the worst direction
    mc_distance: Array  # the distance that Monte Carlo error alone would show


class Local(NamedTuple):
    """Second derivatives. With many parameters there are no matrices, only a direction."""

    proximity: Proximity
    observed: Array | None = None
    complete: Array | None = None
    noise: Array | None = None
    spectrum: Spectrum | None = None
    escape: Array | None = None  # the way out of a saddle; elsewhere, Newton's step
    face: Face | None = None  # under linear constraints, to which the spectrum is then confined


class Point(NamedTuple):
    x: Array
    value: Array  # the log posterior; NaN if the model has no likelihood
    log_likelihood: Array
    rounding: Array  # the error that `value` may have
    score: Array
    statistics: Any
    totals: Any
    imprecise: Array | None
    second_order: Array  # whether `local` was computed here
    local: Local | None
    chains: Any = None  # of an MCMC, after the pass
    gradient: Any = None  # the score in the parameters' own entries, if a derived M-step needs it
    mode: Any = None  # of z, if the next pass is to search from there

    @property
    def proximity(self) -> Proximity:
        return cast(Local, self.local).proximity


def proximity_of(
    x: Array, observed: Array, complete: Array, noise: Array | None, spectrum: Spectrum
) -> Proximity:
    """The distance is √(2 × the gain of a Newton step), less the part that is finer than the dtype."""
    basis, fraction, slope, floor, drift, stretch, boundary = spectrum
    # Along a stretched direction, the last bit of z shows in the score.
    blur = (epsilon() * xp.abs(x * xp.diagonal(complete))) @ xp.abs(basis)
    slope = xp.where((stretch > 1) & (xp.abs(slope) < xp.minimum(blur, 0.01)), 0, slope)
    curvature = spectrum.curvature()
    step = basis @ (slope / curvature)
    reachable = slope - (observed @ xp.where(xp.abs(step) <= 0.6 * epsilon() * xp.abs(x), step, 0)) @ basis
    squared = xp.minimum(xp.sum(slope**2 / curvature), xp.sum(reachable**2 / curvature))

    negative, retreating = spectrum.negative(), boundary.retreating.any()
    rounding = 100 * epsilon() * xp.sqrt(xp.sum(xp.abs(xp.diagonal(complete)) * (1 + x**2)))
    balanced = ~retreating & xp.all(~negative | (xp.abs(slope) <= rounding))
    unsettled = xp.any((xp.abs(fraction) > floor) & (xp.abs(fraction) <= drift))

    mc_error = mc_distance = xp.zeros(())
    if noise is not None:
        whitening = basis / xp.sqrt(curvature)
        shares = eigh(whitening.T @ noise @ whitening)[0]
        mc_error, mc_distance = xp.sqrt(xp.abs(shares[-1])), xp.sqrt(xp.abs(shares).sum())
    distance = xp.sqrt(squared + 2 * boundary.gain)
    return Proximity(
        distance,
        negative.any() | retreating,
        balanced,
        unsettled,
        xp.diagonal(complete),
        mc_error,
        mc_distance,
    )

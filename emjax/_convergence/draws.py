"""How many draws a Monte Carlo E-step takes in the next iteration, and when no number would be enough."""

from typing import NamedTuple

from jax import Array

from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._passes.chains import UNMIXED

#: The Monte Carlo error that a sampled fit accepts, in standard errors.
MC_TOLERANCE = 0.03
MAX_DRAWS = 2**20
#: Markov chains must be twenty autocorrelation times long, and are given up if this many moves are not two.
_MEMORY = 0.05
_MOVES_TO_MIX = 1024


class Average(NamedTuple):
    """An estimate that is pooled over the iterations of a sampled fit."""

    estimate: Array
    error: Array  # its Monte Carlo error, in standard errors
    iterations: Array


def more_draws(blocks: Array, block_size: int, point: Point, tol: Array) -> tuple[Array, Array]:
    """The next number of blocks, and whether the limit is in the way.

    Draws grow only once the score is lost in its own noise, since until then few draws lead as well as many.
    """
    proximity, most = point.proximity, xp.maximum(MAX_DRAWS // block_size, blocks)
    short = shortfall(point, tol)
    grow = (short > 1) & (proximity.distance**2 <= tol**2 + 8 * proximity.mc_distance**2) | unmixed(point)
    wanted = xp.ceil(blocks * xp.clip(1.3 * short**2, 1.3, 6))
    capped = (blocks == most) & (grow | ((short > 1) & (proximity.distance < 1)))
    return xp.where(grow, xp.minimum(xp.nan_to_num(wanted), most).astype(blocks.dtype), blocks), capped


def draws_for_average(
    average: Average, before: Array, wanted: Array, block_size: int, point: Point, tol: Array
) -> tuple[Array, Array]:
    """For a method that averages over iterations: whether its estimate is ready to be tried, and the blocks.

    It keeps to the blocks that it had `before`, and its estimate is tried on as many as went into it.
    """
    ready = 1.15 * average.error <= xp.maximum(MC_TOLERANCE, tol)  # with some room, so that the trial passes
    pooled = xp.minimum(before * average.iterations, MAX_DRAWS // block_size)
    return ready, xp.where(ready, xp.maximum(pooled, wanted), xp.where(unmixed(point), wanted, before))


def unmixed(point: Point) -> Array:
    """Whether Markov chains were so short that even the noise of the score is unknown."""
    return xp.array(False) if point.chains is None else point.chains.memory > UNMIXED


def stuck(point: Point) -> Array:
    """Whether they would not mix in the draws that are allowed."""
    return (
        xp.array(False) if point.chains is None else unmixed(point) & (point.chains.length >= _MOVES_TO_MIX)
    )


def shortfall(point: Point, tol: Array) -> Array:
    """The square root of the factor by which the draws are too few."""
    short = point.proximity.mc_error / xp.maximum(MC_TOLERANCE, tol)
    return short if point.chains is None else xp.maximum(short, xp.sqrt(point.chains.memory / _MEMORY))

"""When to stop: once the mode is within `tol` standard errors.

That distance needs the observed information, which costs more than an EM step. So it is read only when
the steps have become so short that it may pass. A reading that fails shows how much shorter they must get.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._evaluators.chains import UNMIXED
from emjax._fitting.status import RUNNING, Status
from emjax._jax.control import by_precision
from emjax._objective.point import Point, Reading

#: The Monte Carlo error that a sampled fit accepts, in standard errors.
MC_TOLERANCE = 0.03
MAX_DRAWS = 2**20
#: Markov chains must be twenty autocorrelation times long, and are given up if this many moves are not two.
_MEMORY = 0.05
_MOVES_TO_MIX = 1024

#: From farther than this many standard errors, a maximum cannot be told from a likelihood that rises for ever.
LOOSEST = 0.01

_IDLE_READINGS = 5


class Watch(NamedTuple):
    stride: Array  # read when score · step falls below this
    due: Array  # ... or at this iteration
    nearest: Array  # the least distance read
    idle: Array  # readings in a row that came no nearer, with only rounding in the way
    precise: Array  # whether the last step was taken on enough draws

    @classmethod
    def begin(cls, tol: Array, size: int) -> "Watch":
        count = jnp.zeros((), int)
        return cls(tol**2 / 10, count + max(64, size), jnp.full((), jnp.inf), count, jnp.array(False))


def observe(watch: Watch, point: Point, tol: Array, escapes: bool) -> tuple[Array, Watch]:
    """The status that a fresh reading gives, or `RUNNING`."""
    reading = _reading(point)
    sampled = point.local is not None and point.local.noise is not None
    precise = _shortfall(point, tol) <= 1
    near = reading.distance**2 <= tol**2 + 3 * reading.mc_distance**2
    near &= precise & watch.precise if sampled else ~reading.unsettled | reading.saddle
    idle = jnp.where(_within_rounding(point) & (reading.distance >= watch.nearest), watch.idle + 1, 0)

    status = jnp.where((near | (idle >= _IDLE_READINGS)) & ~reading.saddle, Status.CONVERGED, RUNNING)
    if not escapes:
        status = jnp.where(near & reading.saddle & reading.balanced, Status.SADDLE, status)
    nearest = jnp.where(reading.saddle, jnp.inf, jnp.minimum(watch.nearest, reading.distance))
    return status, watch._replace(nearest=nearest, idle=idle * (not sampled), precise=precise)


def schedule(watch: Watch, point: Point, stride: Array, tol: Array, iterations: Array) -> Watch:
    """After a reading that did not end the fit: when to read again."""
    shorter = jnp.clip(jnp.nan_to_num(0.7 * (tol / _reading(point).distance) ** 2), 1e-8, 0.5)
    due = jnp.where(watch.idle > 0, iterations + 8, jnp.maximum(watch.due, 2 * iterations))
    return watch._replace(stride=stride * shorter, due=due)


def final_status(ending: Array, point: Point, tol: Array) -> Array:
    """A fit that can go no further may be as near to a stationary point as the dtype allows."""
    reading = _reading(point)
    near = (reading.distance <= tol) | ((ending == Status.STALLED) & _within_rounding(point))
    near &= point.curved & (ending != Status.DEGENERATE) & (reading.mc_error == 0) & (point.chains is None)
    status = jnp.where(reading.saddle, Status.SADDLE, Status.CONVERGED)
    leaving = reading.saddle & (~reading.balanced | (ending == Status.MAX_ITER))
    return jnp.where(near & ~leaving & (ending != Status.CONVERGED), status, ending)


def more_draws(blocks: Array, block_size: int, point: Point, tol: Array) -> tuple[Array, Array]:
    """The next number of blocks, and whether the limit is in the way.

    Draws grow only once the score is lost in its own noise, since until then few draws lead as well as many.
    """
    reading, most = _reading(point), jnp.maximum(MAX_DRAWS // block_size, blocks)
    shortfall = _shortfall(point, tol)
    grow = (shortfall > 1) & (reading.distance**2 <= tol**2 + 8 * reading.mc_distance**2)
    grow |= unmixed(point)
    wanted = jnp.ceil(blocks * jnp.clip(1.3 * shortfall**2, 1.3, 6)).astype(blocks.dtype)
    capped = (blocks == most) & (grow | ((shortfall > 1) & (reading.distance < 1)))
    return jnp.where(grow, jnp.minimum(wanted, most), blocks), capped


def unmixed(point: Point) -> Array:
    """Whether Markov chains were so short that even the noise of the score is unknown."""
    return jnp.array(False) if point.chains is None else point.chains.memory > UNMIXED


def stuck(point: Point) -> Array:
    """Whether they would not mix in the draws that are allowed."""
    return (
        jnp.array(False) if point.chains is None else unmixed(point) & (point.chains.length >= _MOVES_TO_MIX)
    )


def _shortfall(point: Point, tol: Array) -> Array:
    """The square root of the factor by which the draws are too few."""
    shortfall = _reading(point).mc_error / jnp.maximum(MC_TOLERANCE, tol)
    return (
        shortfall if point.chains is None else jnp.maximum(shortfall, jnp.sqrt(point.chains.memory / _MEMORY))
    )


def _within_rounding(point: Point) -> Array:
    return _reading(point).distance <= jnp.minimum(by_precision(3e-3, 0.1), jnp.sqrt(2 * point.rounding))


def _reading(point: Point) -> Reading:
    assert point.local is not None
    return point.local.reading

"""When to stop: once the mode is within `tol` standard errors.

That distance needs the observed information, which costs more than an EM step. So it is read only when
the steps have become so short that it may pass. A reading that fails shows how much shorter they must get.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._fitting.draws import shortfall
from emjax._fitting.status import RUNNING, Status
from emjax._jax.host import xp
from emjax._jax.precision import by_precision
from emjax._objective.point import Point

#: From farther than this many standard errors, a maximum cannot be told from a likelihood that rises for ever.
LOOSEST = 0.01

_IDLE_READINGS = 5


class Schedule(NamedTuple):
    rise: Array  # read when score · step falls below this
    due: Array  # ... or at this iteration
    nearest: Array  # the least distance read
    idle: Array  # readings in a row that came no nearer, with only rounding in the way
    precise: Array  # whether the last step was taken on enough draws

    @classmethod
    def begin(cls, tol: Array, size: int) -> "Schedule":
        count = xp.zeros((), int)
        return cls(tol**2 / 10, count + max(64, size), xp.full((), np.inf), count, xp.array(False))


def observe(schedule: Schedule, point: Point, tol: Array, escapes: bool) -> tuple[Array, Schedule]:
    """The status that a fresh reading gives, or `RUNNING`."""
    reading = point.reading
    sampled = point.local is not None and point.local.noise is not None
    precise = shortfall(point, tol) <= 1
    near = reading.distance**2 <= tol**2 + 3 * reading.mc_distance**2
    near = near & (precise & schedule.precise if sampled else ~reading.unsettled | reading.saddle)
    idle = xp.where(_within_rounding(point) & (reading.distance >= schedule.nearest), schedule.idle + 1, 0)

    status = xp.where((near | (idle >= _IDLE_READINGS)) & ~reading.saddle, Status.CONVERGED, RUNNING)
    if not escapes:
        status = xp.where(near & reading.saddle & reading.balanced, Status.SADDLE, status)
    nearest = xp.where(reading.saddle, np.inf, xp.minimum(schedule.nearest, reading.distance))
    return status, schedule._replace(nearest=nearest, idle=idle * (not sampled), precise=precise)


def postponed(schedule: Schedule, point: Point, rise: Array, tol: Array, iterations: Array) -> Schedule:
    """After a reading that did not end the fit: when to read again."""
    shorter = xp.clip(xp.nan_to_num(0.7 * (tol / point.reading.distance) ** 2), 1e-8, 0.5)
    due = xp.where(schedule.idle > 0, iterations + 8, xp.maximum(schedule.due, 2 * iterations))
    return schedule._replace(rise=rise * shorter, due=due)


def final_status(ending: Array, point: Point, tol: Array) -> Array:
    """A fit that can go no further may be as near to a stationary point as the dtype allows."""
    reading = point.reading
    near = (reading.distance <= tol) | ((ending == Status.STALLED) & _within_rounding(point))
    near = near & (
        point.curved & (ending != Status.DEGENERATE) & (reading.mc_error == 0) & (point.chains is None)
    )
    status = xp.where(reading.saddle, Status.SADDLE, Status.CONVERGED)
    leaving = reading.saddle & (~reading.balanced | (ending == Status.MAX_ITER))
    return xp.where(near & ~leaving & (ending != Status.CONVERGED), status, ending)


def _within_rounding(point: Point) -> Array:
    return point.reading.distance <= xp.minimum(by_precision(3e-3, 0.1), xp.sqrt(2 * point.rounding))

"""When to stop: once the mode is within `tol` standard errors.

That distance needs the observed information, which costs more than an EM step. So it is checked only when
the steps have become so short that it may pass. A check that fails shows how much shorter they must get.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from emjax._arrays.host import xp
from emjax._arrays.precision import by_precision
from emjax._convergence.draws import shortfall
from emjax._convergence.point import Point
from emjax._convergence.status import RUNNING, Status

#: From farther than this many standard errors, a maximum cannot be told from a likelihood that rises for ever.
LOOSEST = 0.01
#: The default tolerances: too near for any printed digit to show it; and as near as float32 can tell.
FLOAT64_TOL, FLOAT32_TOL = 1e-4, 1e-2

_IDLE_CHECKS = 5


class Schedule(NamedTuple):
    rise: Array  # check when score · step falls below this
    due: Array  # ... or at this iteration
    nearest: Array  # the least distance seen
    idle: Array  # checks in a row that came no nearer, with only rounding in the way
    precise: Array  # whether the last step was taken on enough draws

    @classmethod
    def begin(cls, tol: Array, size: int) -> "Schedule":
        count = xp.zeros((), int)
        return cls(tol**2 / 10, count + max(64, size), xp.full((), np.inf), count, xp.array(False))


def observe(schedule: Schedule, point: Point, tol: Array, escapes: bool) -> tuple[Array, Schedule]:
    """The status that a check of the distance gives, or `RUNNING`."""
    proximity = point.proximity
    sampled = point.local is not None and point.local.noise is not None
    precise = shortfall(point, tol) <= 1
    near = proximity.distance**2 <= tol**2 + 3 * proximity.mc_distance**2
    near = near & (precise & schedule.precise if sampled else ~proximity.unsettled | proximity.saddle)
    idle = xp.where(_within_rounding(point) & (proximity.distance >= schedule.nearest), schedule.idle + 1, 0)

    status = xp.where((near | (idle >= _IDLE_CHECKS)) & ~proximity.saddle, Status.CONVERGED, RUNNING)
    if not escapes:
        status = xp.where(near & proximity.saddle & proximity.balanced, Status.SADDLE, status)
    nearest = xp.where(proximity.saddle, np.inf, xp.minimum(schedule.nearest, proximity.distance))
    return status, schedule._replace(nearest=nearest, idle=idle * (not sampled), precise=precise)


def postponed(schedule: Schedule, point: Point, rise: Array, tol: Array, iterations: Array) -> Schedule:
    """After a check that did not end the fit: when to check again."""
    shorter = xp.clip(xp.nan_to_num(0.7 * (tol / point.proximity.distance) ** 2), 1e-8, 0.5)
    due = xp.where(schedule.idle > 0, iterations + 8, xp.maximum(schedule.due, 2 * iterations))
    return schedule._replace(rise=rise * shorter, due=due)


def final_status(ending: Array, point: Point, tol: Array) -> Array:
    """A fit that can go no further may be as near to a stationary point as the dtype allows."""
    proximity = point.proximity
    near = (proximity.distance <= tol) | ((ending == Status.STALLED) & _within_rounding(point))
    near = near & (
        point.second_order
        & (ending != Status.DEGENERATE)
        & (proximity.mc_error == 0)
        & (point.chains is None)
    )
    status = xp.where(proximity.saddle, Status.SADDLE, Status.CONVERGED)
    leaving = proximity.saddle & (~proximity.balanced | (ending == Status.MAX_ITER))
    return xp.where(near & ~leaving & (ending != Status.CONVERGED), status, ending)


def _within_rounding(point: Point) -> Array:
    return point.proximity.distance <= xp.minimum(by_precision(3e-3, 0.1), xp.sqrt(2 * point.rounding))

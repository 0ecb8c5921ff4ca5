"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """How a fit ended. `Fit.status` is an integer array that compares equal to one of these."""

    CONVERGED = 0
    """At a finite maximum, which may be on the boundary."""
    MAX_ITER = 1
    """The limit on iterations, or on Monte Carlo draws, came first."""
    STALLED = 2
    """The method could not go on, it lowered a likelihood that it should raise, or an estimate is infinite."""
    SADDLE = 3
    """At a stationary point that is not a maximum."""
    DEGENERATE = 4
    """The likelihood is unbounded, as when a component collapses onto a point."""
    NON_FINITE = 5
    """The likelihood or its derivatives were not finite; or, under a transform, the input was bad."""


#: In place of a status, while a fit goes on.
RUNNING = -1

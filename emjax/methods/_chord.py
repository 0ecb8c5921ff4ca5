"""Newton's method that keeps its information for as long as that serves, corrected after each step by BFGS.

It is for a large multilevel model, whose information costs about a whole pass for each parameter.
"""

from typing import NamedTuple

from emjax._arrays.control import once_if, select
from emjax._arrays.host import Array, xp
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax.methods import _trust_region as trust
from emjax.methods._base import Outcome

#: The information is kept if Newton's step was damped by no more than this share; and then for as long as each step
#: leaves no more than this share of the gain.
_DAMPED, _LEFT = 0.2, 0.5
#: After a step that gains less than this, the fit has most likely arrived, and the information is wanted anyway.
_LAST_GAIN = 1e-7


class Chord(NamedTuple):
    """A `rise` of zero means that there is no information to keep."""

    inverse: Array
    x: Array
    score: Array
    rise: Array  # score · step

    @classmethod
    def unset(cls, size: int) -> "Chord":
        return cls(xp.zeros((size, size)), xp.zeros(size), xp.zeros(size), xp.zeros(()))


def propose(
    objective: LogPosterior, point: Point, chord: Chord, region: trust.Region, outcome: Outcome
) -> tuple[Array, Chord, trust.Region, Array]:
    """With whether the next point needs the information."""

    def by_newton() -> tuple[Array, Chord, trust.Region, Array]:
        assert point.local is not None and point.local.spectrum is not None
        (x, new), spectrum = trust.propose(objective, point, region, outcome), point.local.spectrum
        root = spectrum.root()
        rise, whole = point.score @ (x - point.x), xp.sum((point.score @ root) ** 2)
        plain = spectrum.determined().all() & (spectrum.fraction > 0).all() & outcome.accepted
        kept = plain & (xp.abs(rise - whole) <= _DAMPED * whole) & (rise > _LAST_GAIN)
        return x, Chord(root @ root.T, point.x, point.score, xp.where(kept, rise, 0)), new, ~kept

    moved, fall = point.x - chord.x, chord.score - point.score
    turn = xp.eye(len(moved)) - moved[:, None] * fall / (moved @ fall)
    inverse = turn @ chord.inverse @ turn.T + moved[:, None] * moved / (moved @ fall)
    rise = point.score @ (step := inverse @ point.score)
    serves = outcome.accepted & (moved @ fall > 0) & (rise < _LEFT * chord.rise)
    following = Chord(inverse, point.x, point.score, rise)
    x, following = select(serves, (point.x + step, following), (point.x, Chord.unset(len(step))))
    unset = trust.Region.unset(len(step))
    return once_if(point.second_order, by_newton, (x, following, unset, ~serves | (rise <= _LAST_GAIN)))

"""Newton's method that keeps its information for as long as that serves, corrected after each step by BFGS.

It is for a large multilevel model or a long series, whose information costs about a whole pass for each parameter.
"""

from typing import NamedTuple, cast

from emjax._arrays.control import once_if
from emjax._arrays.host import Array, xp
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax.methods import _trust_region as trust
from emjax.methods._base import Outcome

#: A step is slow if it leaves more than this share of the gain that Newton's step foretells. The information is taken
#: anew once the slow steps have cost as much: one for each parameter, and so many more.
_LEFT, _SLOW_STEPS = 0.5, 2
#: After a step that gains less than this, the fit has most likely arrived, and the information is wanted anyway.
#: With information that was taken at this very point, a step does far better.
_LAST_GAIN, _LAST_GAIN_IF_FRESH = 1e-7, 1e-4


class Chord(NamedTuple):
    """A `rise` of zero means that there is no information to keep."""

    information: Array
    x: Array
    score: Array
    rise: Array  # score · Newton's whole step
    slow: Array

    @classmethod
    def unset(cls, size: int) -> "Chord":
        return cls(xp.eye(size), xp.zeros(size), xp.zeros(size), xp.zeros(()), xp.zeros((), int))


def propose(
    objective: LogPosterior, point: Point, chord: Chord, region: trust.Region, outcome: Outcome
) -> tuple[Array, Chord, trust.Region, Array]:
    """With whether the next point needs the information."""
    assert point.local is not None
    complete = cast(Array, point.local.complete)  # as it was where the information was last taken
    moved, fall = point.x - chord.x, chord.score - point.score
    push = chord.information @ moved
    secant = chord.information - push[:, None] * push / (moved @ push) + fall[:, None] * fall / (moved @ fall)
    concave = outcome.accepted & (chord.rise > 0) & (moved @ fall > 0)
    kept = xp.where(concave, secant, chord.information)
    seen = once_if(
        ~point.second_order,
        lambda: objective.with_information(point, kept, complete, None),
        point,
    )
    assert seen.local is not None and seen.local.spectrum is not None
    (x, new), spectrum = trust.propose(objective, seen, region, outcome), seen.local.spectrum
    rise = xp.sum(spectrum.slope**2 / spectrum.curvature())
    slow = xp.where(point.second_order, 0, chord.slow + (rise > _LEFT * chord.rise))
    serves = point.second_order | (concave & (slow < len(x) + _SLOW_STEPS))
    plain = (
        spectrum.determined().all()
        & outcome.accepted
        & (rise > xp.where(point.second_order, _LAST_GAIN_IF_FRESH, _LAST_GAIN))
    )
    # The information, with each direction that curves upward turned down.
    dual = complete @ spectrum.basis
    following = Chord(
        (dual * spectrum.curvature()) @ dual.T, point.x, point.score, xp.where(plain, rise, 0), slow
    )
    return x, following, new, ~(serves & plain)

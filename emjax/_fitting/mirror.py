"""A way round a ridge that leads to infinity, for a plain call with one start.

Hold one loading of a factor at 1, and start the others with the wrong sign. They grow for ever while the factor's
variance shrinks, and no step crosses to the maximum, which lies where they are negative. So a slow fit in which some
estimates keep growing tries its start again with those signs reversed, and goes on with whichever run is higher.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from emjax._fitting.batch import State
from emjax._fitting.status import Status
from emjax.constraints._coordinates import Coordinates

#: The first look comes after twice this many evaluations, and each later one after twice as many again. A trial takes
#: at most as many as the fit has had, so all the trials together no more than treble its time.
_FIRST_MARK = 32
#: An estimate is running away if it is this many times the largest start in its leaf, and has grown by this factor
#: since the last look.
_GROWN, _GROWING = 10, 1.2
#: And if the log-likelihood meanwhile rose by less than this share of its whole rise.
_LEVEL = 0.01
#: A trial must be higher by more than a difference that people ignore.
_BETTER = 1.0


class Mirror:
    """`begin(x)` gives the state of a new run, and `step` advances one."""

    def __init__(
        self, begin: Callable[[Any], State], step: Callable[[State], State], coordinates: Coordinates
    ) -> None:
        self._begin, self._step, self._coordinates = begin, step, coordinates
        self._due, self._first = _FIRST_MARK, np.nan
        self._mark: tuple[np.ndarray, float] | None = None

    def better(self, state: State, late: Callable[[], bool]) -> State:
        """This run, or one from its mirrored start."""
        run = state[0]
        value, count = np.array(run.point.value[0]), int(run.evaluations[0])
        self._first = np.fmin(self._first, value)
        if count < self._due or run.done[0]:
            return state
        x, start = np.array(run.point.x[0]), np.array(run.start[0])
        before, self._mark, self._due = self._mark, (x, float(value)), 2 * count
        if before is None or not value - before[1] < _LEVEL * (value - self._first):
            return state
        sizes, signed = self._coordinates._sizes, ~self._coordinates._logarithmic()
        usual = np.repeat(
            [abs(own).max(initial=0) for own in np.split(start * signed, np.cumsum(sizes)[:-1])], sizes
        )
        away = signed & (start != 0) & (abs(x) > np.maximum(_GROWN * usual, _GROWING * abs(before[0])))
        mirrored = np.where(away, -np.sign(x) * abs(start), start)
        if np.array_equal(mirrored, start):
            return state
        trial = self._begin(mirrored)
        while not trial[0].done[0] and trial[0].evaluations[0] < count and not late():
            trial = self._step(trial)
        passes = run.passes + trial[0].passes
        sound = trial[0].ending[0] not in (Status.DEGENERATE, Status.NON_FINITE)
        if sound and trial[0].point.value[0] > value + _BETTER:
            state, self._mark = trial, (np.array(trial[0].point.x[0]), float(trial[0].point.value[0]))
        return state[0]._replace(passes=passes), state[1]

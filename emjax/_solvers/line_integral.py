"""A difference of log-likelihood, as the integral of the score along a line.

No fixed rule will do: between two modes the score swings by far more than its integral. This is
Simpson's rule, always splitting the panel with the largest error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from emjax._arrays.control import while_loop
from emjax._arrays.host import xp


class Integral(NamedTuple):
    value: Array
    error: Array


class Accuracy(NamedTuple):
    """Stop at this error, with no fewer and no more panels than these."""

    relative: Any
    absolute: Any
    fewest: int
    most: int


def integrate(
    slope: Callable[[Array], Array], ends: tuple[Array, Array], accuracy: Accuracy, needed: Any
) -> Integral:
    """∫₀¹ slope(t) dt, given its values at 0 and 1. Nothing is evaluated unless `needed`."""
    panel, zeros = xp.arange(accuracy.most), xp.zeros(accuracy.most)

    def evaluate(s: _Panels) -> _Panels:
        # One evaluation at a time: the middle first, then the two quarter points of each panel that is split.
        count = 1 + xp.maximum(s.evaluations - 1, 0) // 2
        worst = xp.argmax(xp.where(count < accuracy.fewest, s.width, s.error))
        opening, second = s.evaluations == 0, (s.evaluations > 0) & (s.evaluations % 2 == 0)
        left, width, a, middle, b = (xp.sum(xp.where(panel == worst, column, 0)) for column in s[:5])
        new, half = slope(left + width * xp.where(opening, 0.5, xp.where(second, 0.75, 0.25))), width / 2
        change = xp.abs(
            _simpson(half, a, s.pending, middle)
            + _simpson(half, middle, new, b)
            - _simpson(width, a, middle, b)
        )
        columns = s[:6]
        for rows, values in (
            (second & (panel == worst), (left, half, a, s.pending, middle, change / 2)),
            (second & (panel == count), (left + half, half, middle, new, b, change / 2)),
            (opening & (panel == 0), (left, width, a, new, b, xp.abs(2 * new - a - b) / 3)),
        ):
            columns = tuple(xp.where(rows, value, old) for value, old in zip(values, columns, strict=True))
        return _Panels._make((*columns, new, s.evaluations + 1))

    def total(s: _Panels) -> Integral:
        return Integral(_simpson(s.width, s.first, s.middle, s.last).sum(), s.error.sum())

    def unfinished(s: _Panels) -> Array:
        (value, error), count = total(s), (s.evaluations + 1) // 2
        rough = (error > xp.maximum(accuracy.relative * xp.abs(value), accuracy.absolute)) | (
            count < accuracy.fewest
        )
        return needed & ((s.evaluations % 2 == 0) | (rough & (count < accuracy.most) & xp.isfinite(value)))

    whole = (
        zeros + xp.where(panel == 0, value, 0)
        for value in (0, 1, ends[0], (ends[0] + ends[1]) / 2, ends[1], 0)
    )
    return total(while_loop(unfinished, evaluate, _Panels._make((*whole, xp.zeros(()), xp.zeros((), int)))))


class _Panels(NamedTuple):
    """One entry a panel, but for the last two. One that is not yet in use has no width."""

    left: Array
    width: Array
    first: Array
    middle: Array
    last: Array
    error: Array
    pending: Array  # the first quarter point of the panel that is being split
    evaluations: Array


def _simpson(width: Array, first: Array, middle: Array, last: Array) -> Array:
    return width * (first + 4 * middle + last) / 6

"""An exact M-step for any Q: Newton's method on a block factor of -d20Q.

A small factor is renewed at every step. A large one is kept, from one M-step to the next too, and
corrected by secants; it is renewed once the steps spent on it have cost as much as a new one would.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from emjax._arrays.control import once_if, select, unless_host_can_skip, while_loop
from emjax._arrays.host import xp
from emjax._arrays.precision import by_precision, epsilon, rounded
from emjax._limits import DENSE_LIMIT
from emjax._solvers.blocks import Blocks, Factor, solve_positive
from emjax._solvers.conjugate_gradients import solve_by_products
from emjax._solvers.secants import Secants
from emjax._symbolic.jaxprs import without_gradient

_MAX_TRIALS = 300
_MEMORY = 8
_CHEAP = 24  # Hessian products up to which a factor is renewed at every step
_M_STEPS_A_FACTOR = 32


class Workspace(NamedTuple):
    """What one M-step leaves to the next. A new factor is due when `uses` is zero."""

    factor: Factor
    uses: Array

    @classmethod
    def blank(cls, blocks: Blocks) -> "Workspace":
        return cls(blocks.blank(), xp.zeros((), int))


class Concave(NamedTuple):
    """A function to maximise."""

    value_and_gradient: Callable[[Array], tuple[Array, Array]]
    curvature: Callable[[Array, Array], Array]  # (x, directions) -> products with minus the Hessian
    rounding: Array
    n_obs: Array
    logarithmic: Any
    valued: bool = True  # whether the values can judge a step; if not, the slopes alone do

    def gain(self, difference: Array, trapezoid: Array, rounding: Array) -> Array:
        return resolved_gain(difference, trapezoid, rounding) if self.valued else trapezoid


class _Search(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    guess: Array  # the factor's own step from x
    direction: Array
    length: Array
    goal: Array  # for the squared Newton decrement
    factor: Factor
    age: Array  # trials since the factor was made
    secants: Secants | None
    trials: Array
    done: Array


def resolved_gain(difference: Array, trapezoid: Array, rounding: Array) -> Array:
    """A difference of values; or, where rounding could explain the gap, the sharper trapezoid of slopes."""
    return xp.where(xp.abs(difference - trapezoid) <= rounding, trapezoid, difference)


def shortened(step: Array, logarithmic: Any) -> Array:
    """Shorten long steps in logarithms: where Newton's method asks for a step s, about log s is right."""
    size = xp.abs(step)
    long = logarithmic & (size > 2)
    return unless_host_can_skip(
        long.any(), lambda: xp.where(long, xp.sign(step) * (2 + xp.log(xp.maximum(size, 2) / 2)), step), step
    )


def maximize(q: Concave, blocks: Blocks, start: Array, workspace: Workspace) -> tuple[Array, Workspace]:
    """The maximum near `start`. No step lowers the function."""
    cheap, patience = blocks.cost <= _CHEAP and blocks.whole, max(2, blocks.cost // 2)
    # Each coordinate adds its own rounding to the decrement, and a goal below their sum is never met.
    finest = (
        (by_precision(30, 3) * epsilon()) ** 2 * q.n_obs * (1 if cheap else by_precision(10 * blocks.size, 1))
    )

    def trial(s: _Search) -> _Search:
        first = s.trials == 0
        x = rounded(s.x + shortened(s.length * s.direction, q.logarithmic))
        value, gradient = q.value_and_gradient(x)
        before, after = s.gradient @ (x - s.x), gradient @ (x - s.x)
        rounding = q.rounding + 16 * epsilon() * xp.abs(value)
        finite = xp.isfinite(value) & xp.isfinite(gradient).all()
        better = first | (finite & (q.gain(value - s.value, (before + after) / 2, rounding) > 0))
        x, value, gradient = select(better, (x, value, gradient), (s.x, s.value, s.gradient))

        misled = ~better | (xp.abs(after) > before / 2)
        renew = xp.where(first, workspace.uses == 0, (misled & (s.age >= patience)) | (s.age >= 2 * patience))
        if cheap:
            renew = better
        factor = once_if(renew, lambda: blocks.factor(q.curvature, x), s.factor)
        direction = guess = blocks.solve(factor, gradient)
        secants = s.secants
        if secants is not None:
            secants = secants.add(better & ~first, x - s.x, s.gradient - gradient, s.guess - guess).forget(
                renew
            )
            direction = secants.direction(gradient, guess)

        decrement = gradient @ direction
        rough = xp.minimum(1e-10 * decrement, by_precision(1e-19, 1e-12) * q.n_obs)
        goal = xp.where(first, xp.maximum(rough, finest), s.goal)
        longer = xp.where(after > 0.3 * before, 8.0, 1.0)
        length = xp.where(better, xp.minimum(xp.where(first, 1, 2 * s.length), longer), s.length / 4)
        length = xp.where(better & (s.length < 1), xp.minimum(1, 4 * s.length), length)
        lost_in_rounding = ~better & finite & (before <= rounding) & (s.length < 0.1)
        stuck = xp.all(rounded(x + length * direction) == x) | ~xp.isfinite(decrement) | ~xp.isfinite(value)
        done = (
            (~first & better & (decrement <= goal))
            | lost_in_rounding
            | stuck
            | (s.trials >= _MAX_TRIALS + 4 * patience)
        )
        age = xp.where(renew, 0, s.age + 1)
        return _Search(
            x, value, gradient, guess, direction, length, goal, factor, age, secants, s.trials + 1, done
        )

    zero, count, still = xp.zeros(()), xp.zeros((), int), xp.zeros_like(start)
    secants = None if cheap else Secants.empty(len(start), _MEMORY)
    search: Any = _Search(
        start, zero, still, still, still, zero + 1, zero, workspace.factor, count, secants, count, count > 0
    )
    search = while_loop(lambda s: ~s.done, trial, search)
    # A coordinate that has neared its boundary is invisible to an old factor, so none is kept for ever.
    uses = xp.where(search.age < search.trials, 1, (workspace.uses + 1) % _M_STEPS_A_FACTOR)
    return search.x, Workspace(search.factor, uses)


def differentiable_maximum(
    q: Concave, blocks: Blocks, start: Array, workspace: Workspace
) -> tuple[Array, Workspace]:
    """`maximize`, with the derivatives of the equation that it solves."""
    x, workspace = without_gradient(functools.partial(maximize, q, blocks), start, workspace)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        if len(x) <= DENSE_LIMIT:
            return -solve_positive(-jax.jacfwd(linear)(right), right)
        return -solve_by_products(
            lambda v: -linear(v), right, functools.partial(blocks.solve, workspace.factor)
        )

    return lax.custom_root(lambda x: q.value_and_gradient(x)[1], x, lambda _, x: x, solve), workspace

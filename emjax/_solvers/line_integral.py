"""A difference of log-likelihood, as the integral of the score along a line.

No fixed rule will do: between two modes the score swings by far more than its integral. This is
Simpson's rule, always splitting the panel with the largest error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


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

    def simpson(width: Array, values: Array) -> Array:
        return width * (values[..., 0] + 4 * values[..., 1] + values[..., 2]) / 6

    def evaluate(state: Any) -> Any:
        # One evaluation a trip: the middle first, then the two quarter points of each panel that is split.
        left, width, values, error, pending, count = state
        panels = 1 + jnp.maximum(count - 1, 0) // 2
        worst = jnp.argmax(jnp.where(panels < accuracy.fewest, width, error))
        second = (count > 0) & (count % 2 == 0)
        new = slope(left[worst] + width[worst] * jnp.where(count == 0, 0.5, jnp.where(second, 0.75, 0.25)))

        a, middle, b = values[worst]
        halves = jnp.array([[a, pending, middle], [middle, new, b]])
        half = width[worst] / 2
        change = jnp.abs(simpson(half, halves).sum() - simpson(width[worst], values[worst]))
        rows = jnp.where(second, jnp.array([worst, panels]), accuracy.most)
        left = left.at[rows].set(left[worst] + jnp.array([0, 1]) * half, mode="drop")
        width = width.at[rows].set(half, mode="drop")
        values = values.at[rows].set(halves, mode="drop")
        error = error.at[rows].set(change / 2, mode="drop")

        opening = jnp.where(count == 0, 0, accuracy.most)
        values = values.at[opening, 1].set(new, mode="drop")
        error = error.at[opening].set(jnp.abs(2 * new - a - b) / 3, mode="drop")
        return left, width, values, error, new, count + 1

    def total(state: Any) -> Integral:
        return Integral(simpson(state[1], state[2]).sum(), state[3].sum())

    def unfinished(state: Any) -> Array:
        (value, error), count = total(state), state[-1]
        panels = (count + 1) // 2
        rough = (error > jnp.maximum(accuracy.relative * jnp.abs(value), accuracy.absolute)) | (
            panels < accuracy.fewest
        )
        return needed & ((count % 2 == 0) | (rough & (panels < accuracy.most) & jnp.isfinite(value)))

    zeros = jnp.zeros(accuracy.most)
    values = jnp.zeros((accuracy.most, 3)).at[0].set(jnp.array([ends[0], (ends[0] + ends[1]) / 2, ends[1]]))
    return total(
        lax.while_loop(unfinished, evaluate, (zeros, zeros.at[0].set(1), values, zeros, zeros[0], 0))
    )

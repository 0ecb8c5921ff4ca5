"""d11Q through an E-step that the user wrote, which may have no usable derivative.

Autodiff may raise, as at a callback; give NaN, as under a careless `where`; or silently give zero, as at
`stop_gradient`. One central difference tests it, and if it fails, differences take its place.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.derivatives import derivatives
from emjax._arrays.precision import by_precision, epsilon


def cross_derivative(
    gradient: Callable[[Array], Array], at: Array, hessian: Array, count: Array, logarithmic: np.ndarray
) -> Array:
    """The derivative of `gradient(at)`, one row for each coordinate of `at`.

    `hessian`, the curvature of Q over `count` units, sets the size of a difference.
    """
    size = len(at)
    try:
        automatic = derivatives(gradient, at)[1]
    except (NotImplementedError, ValueError):
        automatic = jnp.full((size, size), jnp.nan)

    curvature = jnp.abs(jnp.diagonal(hessian))
    step = difference_steps(at, curvature, count, logarithmic)
    probe = step * np.random.default_rng(0).choice([-1, 1], size)
    allowed = by_precision(1e-4, 2e-2) * jnp.sum(curvature * step**2)

    def difference(state: Any) -> Any:
        row, _, rows = state  # row -1 is the test
        move = jnp.where(row < 0, probe, step * (jnp.arange(size) == row))
        behind, ahead = lax.map(lambda sign: gradient(at + sign * move), jnp.array([-1.0, 1.0]))
        change = (ahead - behind) / 2
        agrees = jnp.sum(jnp.abs(change - probe @ automatic) * step) <= allowed
        untestable = ~jnp.isfinite(change).all() & jnp.isfinite(automatic).all()
        rows = jnp.where((jnp.arange(size) == row)[:, None], change / step[row], rows)
        return row + 1, (row >= 0) | ~(agrees | untestable), rows

    start = (-1, True, jnp.zeros((size, size)))
    _, failed, rows = lax.stop_gradient(lax.while_loop(lambda s: s[1] & (s[0] < size), difference, start))
    return jnp.where(failed, rows, automatic)


def difference_steps(x: Array, curvature: Array, count: Array, logarithmic: np.ndarray) -> Array:
    """Steps for central differences, on the scale of one unit's information, and exact in the dtype."""
    scale = jnp.where(curvature > 0, jnp.sqrt(count / jnp.where(curvature > 0, curvature, 1)), 1 + jnp.abs(x))
    # A location far from zero rounds every residual, and so blurs the differences along all coordinates.
    offset = jnp.max(jnp.where(logarithmic, 0, jnp.abs(x) / scale), initial=1)
    step = jnp.minimum(epsilon() * offset, 1e-4) ** (1 / 3) * jnp.where(
        logarithmic, jnp.minimum(scale, 1), scale
    )
    return lax.stop_gradient((x + jnp.maximum(step, 4 * epsilon() * jnp.abs(x))) - x)

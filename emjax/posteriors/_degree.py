"""Test whether a function is a polynomial of low degree in z.

Along any line, a polynomial's differences of one order more than its degree vanish. A test by value
accepts every way of writing one, which reading the program would not.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._jax.control import all_finite
from emjax._jax.precision import by_precision
from emjax.posteriors._base import Posterior
from emjax.posteriors._mixed import Mixed

#: Spacings of the test points, in units of the spread of z, or of its size if it has no spread.
_SPACINGS = np.array([0.3, -2.0, 9.0])


def exceeds_degree(
    posterior: Posterior, fn: Callable[[Any], Array], points: Any, degree: int, least_size: float = 0
) -> Array:
    """Whether the vector `fn(z)` is visibly not of this degree, on lines through one unit's points.

    Differences are judged against the size of the values, or `least_size` if that is more. In a dict of
    posteriors, only the Gaussian entries move.
    """
    if not isinstance(posterior, Mixed):
        return exceeds(fn, points, degree, least_size)

    def given(outer: Any, inner: Any) -> Array:
        return exceeds(lambda z: fn(outer | z), inner, degree, least_size)

    return jax.vmap(given)(*posterior._slices(points)).any()


def exceeds(fn: Callable[[Any], Array], points: Any, degree: int, least_size: float = 0) -> Array:
    stencil = np.array([(-1.0) ** i * math.comb(degree + 1, i) for i in range(degree + 2)])
    random = np.random.default_rng(0)

    def lines(z: Array) -> Array:
        # Where no posterior was found, the test may still name the cause.
        z = jnp.where(jnp.isfinite(z), z, 0)
        centre = z.mean(0)
        spread = jnp.abs(z - centre).max(0)
        scale = jnp.where(spread > 0, spread, jnp.where(centre != 0, jnp.abs(centre), 1))
        # Or rounding would bend the line.
        scale = jnp.maximum(scale, by_precision(1e-6, 1e-2) * jnp.abs(centre))
        shape = (len(_SPACINGS), *centre.shape)
        turns = random.uniform(0.5, 1, shape) * random.choice([-1, 1], centre.shape)
        return centre + scale * np.einsum("s,l,l...->ls...", np.arange(degree + 2) - 1.0, _SPACINGS, turns)

    values = jax.vmap(jax.vmap(fn))(jax.tree.map(lines, points))
    defined = jnp.isfinite(values)
    size = jnp.where(defined, jnp.abs(values), 0).max(axis=(1, 2))[:, None] + least_size
    bent = jnp.abs(jnp.einsum("lsv,s->lv", values, stencil)) > by_precision(1e-7, 3e-3) * size
    return bent.any() | (jnp.any(defined.any((0, 1)) & ~defined.all((0, 1))) & all_finite(points))

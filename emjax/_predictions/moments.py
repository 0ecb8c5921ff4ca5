"""A prediction's mean and variance. With g the quantity, and m(θ) its mean given the data:

    variance = Var(g | data, θ) + ∇m' V ∇m,

where V is the covariance of the estimates. In ∇m the effects move with θ, so an error in an intercept is mostly
undone by the effects of a level that has many rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import along_rows, map_in_batches, take
from emjax._passes.problem import chunk_numbers
from emjax._predictions.known import UnitDraws, table_of
from emjax._predictions.outcome import from_scale, to_scale
from emjax._predictions.part import Part
from emjax._runtime.compiled import compiled

#: Directions are differentiated so many at once, or fewer if the source's table would then pass so many numbers.
_AT_ONCE, _MOST_NUMBERS = 16, 2**24
#: A prediction is not identified if a step along the flat directions moves it by this share of its error; or, where
#: draws blur its slope, by the second.
_FLAT, _BY_DRAWS = 1e-3, 0.2
#: Halvings that place an end of an interval among classes, to a part in 10¹².
_HALVINGS = 40


class Moments(NamedTuple):
    """For each outcome. The last three have a second axis by class, of length one if z has none."""

    estimate: Any
    variance: Any
    noise: Any  # the mean of the outcome's own variance, by class
    bounds: Any
    centre: Any  # on the interval's scale
    width: Any  # the variance there
    share: Any


def moments_of(
    part: Part, params: Any, directions: np.ndarray, loose: np.ndarray, *, averaged: bool
) -> Moments:
    """The outer products of `directions` add up to V. A prediction that moves along a `loose` one has no variance.

    If it is `averaged`, the quantity is the mean over z, and so z's own spread is no part of its error.
    """
    table = int(_table_size(part, params))
    every = np.vstack([directions, loose, np.zeros((1, directions.shape[1]))])
    count = max(1, len(every) - 1)
    blocks = -(-count // int(np.clip(_MOST_NUMBERS // table, 1, _AT_ONCE)))
    size, added = -(-count // blocks), (0.0, 0.0, 0.0)
    for block in range(blocks):
        chosen = np.minimum(block * size + np.arange(size), len(every) - 1)
        counted = 1.0 * (chosen < len(directions))
        found, own = jax.device_get(_with_errors(part, params, every[chosen], counted, averaged=averaged))
        added = jax.tree.map(np.add, added, own)
    variance, width, drift = found.variance + added[0], found.width + added[1], added[2]
    unknown = np.where(
        drift > (_BY_DRAWS if isinstance(part.source, UnitDraws) else _FLAT) ** 2 * variance, np.nan, 0
    )
    return found._replace(variance=variance + unknown, width=width + unknown[:, None])


def interval(found: Moments, multiple: float) -> tuple[np.ndarray, np.ndarray]:
    """On its scale, the quantity is normal within each class. `multiple` is the quantile of a standard normal."""
    from scipy.special import ndtr  # slow to import

    sd, ends = np.sqrt(found.width), []
    for sign in (-1, 1):
        each = found.centre + sign * multiple * sd
        low, high = each.min(1), each.max(1)
        for _ in range(_HALVINGS if each.shape[1] > 1 else 0):
            middle = (low + high) / 2
            below = np.sum(found.share * ndtr((middle[:, None] - found.centre) / np.maximum(sd, 1e-300)), 1)
            short = below < ndtr(sign * multiple)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        ends.append(np.where(found.variance == 0, found.estimate, from_scale(high, *found.bounds)))
    return ends[0], ends[1]


@compiled
def _table_size(part: Part, params: Any) -> Array:
    return jnp.asarray(
        sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(table_of, part.source, params)))
    )


def _of_unit(part: Part, params: Any, table: Any, obs: Any, entry: Array, averaged: bool) -> Moments:
    z, weight = part.points(params, table, obs, entry)
    value, scaled, noise, bounds = jax.vmap(part.asked, (None, 0, None))(params, z, obs)
    share, bounds = along_rows(weight, value), take(bounds, 0)

    def mean(values: Array) -> Array:
        return jnp.sum(share * values, 0, keepdims=True)

    estimate, whole = mean(value), jnp.ones_like(value[:1])
    if averaged:
        return Moments(
            estimate[0], 0 * whole[0], mean(noise), bounds, to_scale(estimate, *bounds), 0 * whole, whole
        )
    variance = mean((value - estimate) ** 2)[0]
    if part.classes:
        return Moments(estimate[0], variance, noise, bounds, scaled, jnp.zeros_like(value), share * whole)
    return Moments(
        estimate[0], variance, mean(noise), bounds, mean(scaled), mean((scaled - mean(scaled)) ** 2), whole
    )


@compiled
def _with_errors(part: Part, params: Any, directions: Any, counted: Any, *, averaged: bool) -> Any:
    """The moments at known parameters; and sums of squared slopes.

    Those are of the estimate and the centre along the `counted` directions, and of the estimate along the rest.
    """
    moves = jax.vmap(ravel_pytree(params)[1])(directions)

    def source(move: Any) -> Any:
        return jax.jvp(lambda params: table_of(part.source, params), (params,), (move,))

    table, changes = jax.vmap(source, out_axes=(None, 0))(moves)

    def unit(own: Any) -> Any:
        def wanted(params: Any, table: Any) -> Any:
            found = _of_unit(part, params, table, own[0], own[1], averaged)
            return (found.estimate, found.centre), found

        _, slopes, found = jax.vmap(
            lambda *tangents: jax.jvp(wanted, (params, table), tangents, has_aux=True),
            out_axes=(None, 0, None),
        )(moves, changes)
        estimate, centre = (own**2 for own in slopes)
        return found, tuple(
            jnp.tensordot(*own, 1)
            for own in ((counted, estimate), (counted, centre), (1 - counted, estimate))
        )

    units = part.obs, part.entry
    z, weight = jax.eval_shape(lambda: part.points(params, table, *take(units, 0)))
    values = jax.eval_shape(lambda z: part.asked(params, take(z, 0), take(part.obs, 0)), z)
    numbers = weight.size * (values.value.size + 1) * (1 + len(directions))
    return map_in_batches(unit, units, max(1, chunk_numbers() // numbers))

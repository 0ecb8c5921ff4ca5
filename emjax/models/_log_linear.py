"""A hierarchical log-linear model for a contingency table whose units may be only partly classified.

z is the cell. The log of its probability is the sum of the coefficients that apply to it, less a normaliser.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import InputError, Model
from emjax.models._checks import check_observed, check_shapes, codes, matrix
from emjax.models._parts import bind, nan_if_marked, unchanged
from emjax.posteriors import Discrete
from emjax.validation import whole_number

Axes = tuple[int, ...]


def LogLinear(shape: Sequence[int], margins: Sequence[Sequence[int]]) -> Model:
    """The data is `(n, axes)` codes, and NaN is unclassified. For a table of counts, pass them as weights.

    The parameter is `coef`. It has no intercept, and level 0 of each axis is the baseline. The terms are
    ordered by their number of axes, then by the axes; within a term, the last axis's level runs fastest.

    Args:
        shape: The number of levels on each axis.
        margins: The highest interactions, each a list of axes: `[[0, 1], [2]]`. Lower ones are implied.
    """
    try:
        shape = tuple(whole_number("Each entry of shape", size, 2) for size in shape)
        sets = [sorted({whole_number("Each axis in margins", axis, 0) for axis in m}) for m in margins]
    except TypeError:
        raise InputError(
            f"shape must be a list of sizes, and margins a list of lists of axes; got {shape!r} and {margins!r}."
        ) from None
    if not any(sets) or max(map(max, filter(None, sets))) >= len(shape):
        raise InputError(f"margins must name some of the axes 0 to {len(shape) - 1}; got {margins!r}.")
    cells = Discrete(math.prod(shape))  # first, since its limit also bounds the terms
    terms = {
        term for axes in sets for size in range(len(axes)) for term in itertools.combinations(axes, size + 1)
    }
    table = shape, tuple(sorted(terms, key=lambda term: (len(term), term)))
    return Model(
        bind(_log_joint, *table),
        cells,
        init=bind(_start, *table),
        simulate=bind(_simulate, *table),
        prepare=bind(_prepare, shape),
        relabel=unchanged,
        check_data=check_observed,
    )


@functools.cache
def _homes(shape: Axes, terms: tuple[Axes, ...]) -> np.ndarray:
    """For each coefficient, the cell that has its levels, and the baseline on every other axis."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    offsets = [range(stride, size * stride, stride) for size, stride in zip(shape, strides, strict=True)]
    return np.array([sum(cell) for term in terms for cell in itertools.product(*(offsets[a] for a in term))])


def _log_prob(shape: Axes, terms: tuple[Axes, ...], params: Any) -> Array:
    """With no design matrix, which for a saturated model has as many columns as the table has cells."""
    homes = _homes(shape, terms)
    check_shapes(params, coef=homes.shape)
    table = jnp.zeros(math.prod(shape)).at[homes].set(params["coef"], unique_indices=True)
    for axis, size in enumerate(shape):  # what applies at an axis's baseline applies at its other levels too
        table = table.reshape(math.prod(shape[:axis]), size, -1)
        table += jnp.where(np.arange(size)[:, None] > 0, table[:, :1], 0)
    return jax.nn.log_softmax(table.ravel())


def _log_joint(shape: Axes, terms: tuple[Axes, ...], params: Any, z: Array, y: Array) -> Array:
    levels = jnp.arange(max(shape))
    own = jnp.stack(jnp.unravel_index(z, shape))[:, None] == levels
    excluded = jnp.where(y[:, None] == levels, jnp.where(own, 0.0, -jnp.inf), 0).sum()
    return _log_prob(shape, terms, params)[z] + excluded + nan_if_marked(y)


def _start(shape: Axes, terms: tuple[Axes, ...], key: Array, y: Array) -> Any:
    return {"coef": 0.2 * jax.random.normal(key, _homes(shape, terms).shape)}


def _simulate(shape: Axes, terms: tuple[Axes, ...], key: Array, params: Any, y: Array) -> Array:
    cell = jax.random.categorical(key, _log_prob(shape, terms, params))
    return jnp.where(jnp.isnan(y), y, jnp.stack(jnp.unravel_index(cell, shape)))


def _prepare(shape: Axes, data: Any) -> Any:
    y = matrix(data)
    if y.shape[1] != len(shape):
        raise InputError(
            f"The data must have one column of codes for each of the {len(shape)} axes; got {y.shape}."
        )
    return codes(y, list(shape), kind="level", missing=True)

"""The inference that an estimate would have on another scale: of the weights, or of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.host import on_host, xp
from emjax._arrays.precision import smallest_normal
from emjax._data.trees import flat
from emjax._inference.covariance import Inference, entry_jacobian, lengths
from emjax._inference.intervals import Limits, limits
from emjax._runtime.compiled import compiled
from emjax.constraints._coordinates import Coordinates, start_margin


def with_less_information(inference: Inference, coordinates: Coordinates, factor: Array) -> Inference:
    """Were every weight divided by the factor. The flags and the rate stay as they are."""
    stderr, root = jax.tree.map(lambda leaf: leaf * xp.sqrt(factor), (inference.stderr, inference._root))
    wider = dataclasses.replace(
        inference,
        stderr=stderr,
        free_information=inference.free_information / factor,
        free_covariance=inference.free_covariance * factor,
        _root=root,
    )
    if all(own.table is None for own in inference._limits):
        return wider
    return dataclasses.replace(wider, _limits=_tabulated(coordinates, wider))


def mapped_linearly(
    inference: Inference, coordinates: Coordinates, change: Callable[[Any], Any]
) -> Inference:
    """For a plain call: that of `change(params)`. An entry takes the flags of those that it is made of."""
    params, (entries, unravel) = change(inference._params), ravel_pytree(inference._params)
    matrix = np.asarray(jax.jacfwd(lambda entries: ravel_pytree(change(unravel(entries)))[0])(entries))
    with on_host():
        old = jax.device_get(inference)
        on_edge, loose = ((matrix != 0) @ flat(flags) for flags in (old.at_boundary, old.unidentified))
        moving = (matrix != 0) @ (old._sliding | ~flat(old.at_boundary))
        root, free = matrix @ old._root, coordinates.entries()
        # How the entries that stand for the free coordinates move with those: the new ones, and the old.
        new_slope, old_slope = (
            entry_jacobian(coordinates, coordinates.placed(own, smallest_normal() ** 0.25, "params"))
            for own in (params, old._params)
        )
        to_old = np.linalg.solve((matrix @ old_slope)[free], new_slope[free])
        free_root = np.where(
            (on_edge | loose)[free, None], np.nan, np.linalg.solve(new_slope[free], root[free])
        )
        new = dataclasses.replace(
            old,
            stderr=coordinates.unravel(xp.where(on_edge | loose, np.nan, lengths(root))),
            free_information=to_old.T @ old.free_information @ to_old,
            free_covariance=free_root @ free_root.T,
            at_boundary=coordinates.unravel(on_edge),
            unidentified=coordinates.unravel(loose),
            _params=params,
            _sliding=(on_edge & moving) | (matrix != 0) @ old._sliding,
            _root=root,
            _basis=matrix @ old._basis,
        )
    return jax.device_put(new)


@compiled
def _tabulated(coordinates: Coordinates, inference: Inference) -> list[Limits]:
    """A `Bijection`'s intervals are tabulated in advance, from a root of the covariance."""
    covariance = jnp.nan_to_num(inference.free_covariance)
    errors = jnp.sqrt(jnp.diagonal(covariance))
    units = jnp.where(errors > 0, errors, 1)
    sizes, axes = jnp.linalg.eigh(covariance / units / units[:, None])
    root = errors[:, None] * axes * jnp.sqrt(jnp.maximum(sizes, 0))
    return limits(coordinates, coordinates.free_vector(inference._params, start_margin()), root)

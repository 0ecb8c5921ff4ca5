"""The inference that the same estimate would have, were every weight divided by one factor."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from emjax._inference.covariance import Inference
from emjax._inference.intervals import Limits, limits
from emjax._jax.compiled import compiled
from emjax._jax.host import xp
from emjax.constraints._coordinates import Coordinates, start_margin


def with_less_information(inference: Inference, coordinates: Coordinates, factor: Array) -> Inference:
    """The flags and the rate stay as they are."""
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


@compiled
def _tabulated(coordinates: Coordinates, inference: Inference) -> list[Limits]:
    """A `Bijection`'s intervals are tabulated in advance, from a root of the covariance."""
    covariance = jnp.nan_to_num(inference.free_covariance)
    errors = jnp.sqrt(jnp.diagonal(covariance))
    units = jnp.where(errors > 0, errors, 1)
    sizes, axes = jnp.linalg.eigh(covariance / units / units[:, None])
    root = errors[:, None] * axes * jnp.sqrt(jnp.maximum(sizes, 0))
    return limits(coordinates, coordinates._free(inference._params, start_margin()), root)

"""Units that hold nothing but NaN, such as a spreadsheet's blank rows. They are no observations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._jax.control import is_plain, take


def can_be_blank(data: Any) -> bool:
    """From the types alone: an integer or a flag is always a value."""
    leaves = [leaf for leaf in jax.tree.leaves(data) if leaf.size]
    return bool(leaves) and all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)


def is_blank(unit: Any) -> Any:
    return jnp.array([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(unit)]).all()


def without_blank_units(data: Any, weights: Any) -> tuple[Any, Any]:
    """For drawing a start, which they would pull to the centre. Under a transform they cannot be left out."""
    if not (is_plain() and can_be_blank(data)):
        return data, weights
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(data)]
    kept = np.flatnonzero(
        ~np.all([np.isnan(leaf).all(tuple(range(1, leaf.ndim))) for leaf in leaves], axis=0)
    )
    if not 0 < len(kept) < len(leaves[0]):
        return data, weights
    return take(jax.device_get((data, weights)), kept)

"""Units that hold nothing but NaN, such as a spreadsheet's blank rows. They are no observations."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import take
from emjax._arrays.platform import is_on_accelerator
from emjax._symbolic.jaxprs import is_plain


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
    leaves = [leaf if is_on_accelerator(leaf) else np.asarray(leaf) for leaf in jax.tree.leaves(data)]
    blank = functools.reduce(
        operator.and_, [(leaf != leaf).all(tuple(range(1, leaf.ndim))) for leaf in leaves]
    )
    if blank.all() or not blank.any():
        return data, weights
    rows = jax.tree.unflatten(jax.tree.structure(data), leaves), jax.device_get(weights)
    return take(rows, np.flatnonzero(~blank))

"""Data filled up to one of a few lengths, so that one compiled pass serves many lengths.

The rows that are added repeat the last, and have weight zero. Nothing of them reaches a result.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._arrays.keys import is_key
from emjax._arrays.platform import is_on_accelerator
from emjax._data.lengths import usual_length
from emjax._data.read import count_units
from emjax._model import Model
from emjax._passes.units import Units
from emjax.posteriors._sequences.sequential import count_seen

#: Padding copies the data. Above this many numbers, compiling again takes little time beside the fit itself.
_MOST_NUMBERS = 2**24
#: In bytes: where XLA wants an array to begin.
_ALIGNMENT = 64


def lies_on_host(data: Any) -> bool:
    """Whether NumPy can read the data in place. Data on an accelerator is left as it is."""
    return not Units(data, None, None).elsewhere and not any(map(is_on_accelerator, jax.tree.leaves(data)))


def can_pad(data: Any) -> bool:
    return lies_on_host(data) and Units(data, None, None).size <= _MOST_NUMBERS


def with_usual_units(data: Any, weights: Any) -> tuple[Any, Any, Any]:
    """For a plain call: the data, the weights, and the number of real units."""
    length = count_units(data)
    extra = usual_length(length) - length
    weights = None if weights is None else np.pad(weights, (0, extra))
    return jax.tree.map(lambda leaf: _extended(leaf, 0, extra), data), weights, np.int32(length)


def with_usual_steps(model: Model, data: Any) -> Any:
    """Sequences that have a mask, with more steps that emit nothing. Any other data, as it is."""
    masked = model.posterior.sequential and isinstance(data, dict) and "mask" in data
    if not masked or model.count is not count_seen or model.log_marginal is not None:
        return data  # the user's own functions would see the whole sequence
    steps = {np.shape(leaf)[1:2] for leaf in jax.tree.leaves(data)}
    if len(steps) > 1 or np.ndim(data["mask"]) != 2 or (0,) in steps:
        return data  # it is refused later
    extra = usual_length(data["mask"].shape[1]) - data["mask"].shape[1]
    mask = (jnp if is_traced(data["mask"]) else np).pad(data["mask"], ((0, 0), (0, extra)))
    return jax.tree.map(lambda leaf: _extended(leaf, 1, extra), data) | {"mask": mask}


def _extended(leaf: Any, axis: int, extra: int) -> Any:
    if not extra:
        return leaf
    last = (slice(None),) * axis + (slice(-1, None),)
    if is_traced(leaf) or is_key(leaf):
        return jnp.concatenate([leaf, jnp.repeat(jnp.asarray(leaf)[last], extra, axis)], axis)
    leaf = np.asarray(leaf)
    shape = (*leaf.shape[:axis], leaf.shape[axis] + extra, *leaf.shape[axis + 1 :])
    return np.concatenate([leaf, np.repeat(leaf[last], extra, axis)], axis, out=_aligned(shape, leaf.dtype))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that XLA can use where it lies, with no second copy."""
    size = math.prod(shape) * dtype.itemsize
    space = np.empty(size + _ALIGNMENT, np.uint8)
    return space[-space.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)

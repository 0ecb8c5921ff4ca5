"""Random keys, typed and raw."""

from typing import Any

import jax
import numpy as np

#: The generator whose keys are two numbers, whatever JAX's default is.
GENERATOR = "threefry2x32"


def is_key(value: Any) -> bool:
    """For an array, or for its type."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def raw(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)

"""The precision that JAX is set to, and the constants that go with it."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from emjax._arrays.host import xp

T = TypeVar("T")
_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
FLOAT32_EPSILON = 2.0**-23


def float_type() -> Any:
    """The floating dtype that JAX's setting asks for."""
    return by_precision(_DOUBLE, _SINGLE)


def epsilon() -> float:
    """The spacing of `float_type()` at one."""
    return by_precision(2.0**-52, FLOAT32_EPSILON)


def by_precision(double: T, single: T) -> T:
    """The one of two constants that suits `float_type()`."""
    return double if jax.config.jax_enable_x64 else single  # type: ignore[attr-defined]


def impossible() -> float:
    """Stands for the log of zero: its exponential is zero too, but zero times it is zero."""
    return by_precision(-1e100, -1e15)


def same_to_rounding(first: Array, second: Array) -> Array:
    """Whether two computations of one vector agree. They need not be equal, even within one compiled program."""
    return xp.all(xp.abs(first - second) <= 16 * epsilon() * xp.maximum(xp.abs(first), xp.abs(second)))


def smallest_normal() -> float:
    return by_precision(2.0**-1022, 2.0**-126)


def rounded(value: Any) -> Any:
    """In `float_type()`. On the host, NumPy's arithmetic may have widened it."""
    return value.astype(float_type())


def narrowed(tree: Any) -> Any:
    """With every array, or type of one, in the 32 bits that it would have with x64 off."""

    def narrow(leaf: Any) -> Any:
        dtype = {"float64": np.float32, "int64": np.int32}.get(str(getattr(leaf, "dtype", None)))
        if dtype is None:
            return leaf
        return leaf.update(dtype=dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf.astype(dtype)

    return jax.tree.map(narrow, tree)


def usable_sizes(sizes: Any) -> Any:
    """Diagonal entries to scale by, with one for any that is zero or about to underflow."""
    return xp.where(sizes > smallest_normal() ** 0.9, sizes, 1)

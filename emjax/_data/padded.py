"""A column of very unequal groups, whose padding is not written out until someone asks for the array.

A plain call reads such columns a bucket at a time, and never asks: see `cutting.py`.
"""

from typing import Any

import jax
import numpy as np

from emjax._data.sources import sourced
from emjax._limits import check_padding


@jax.tree_util.register_pytree_node_class
class Padded(np.lib.mixins.NDArrayOperatorsMixin):
    """It stands for an array of shape `(groups, longest, ...)`, and acts as that array.

    `values` holds the groups' rows, one group after another. Padding repeats a group's first row. With no values it
    is the mask, which may have a `source`.
    """

    def __init__(self, values: np.ndarray | None, sizes: np.ndarray, source: Any = None) -> None:
        self.sizes, self.source, self._values = sizes, source, values
        self.shape = (len(sizes), int(sizes.max()), *(() if values is None else values.shape[1:]))
        self.dtype, self.ndim = np.dtype(bool) if values is None else values.dtype, len(self.shape)
        self.size = int(np.prod(self.shape))
        self._whole: np.ndarray | None = None

    @property
    def is_written(self) -> bool:
        """Whether the array exists, and so may have been changed."""
        return self._whole is not None

    def of_groups(self, groups: np.ndarray, length: int) -> np.ndarray:
        """These groups, padded to this length."""
        real = np.arange(length) < self.sizes[groups, None]
        if self._values is None:
            return real
        firsts = (np.cumsum(self.sizes) - self.sizes)[groups, None]
        return self._values[np.where(real, firsts + np.arange(length), firsts)]

    def whole(self) -> np.ndarray:
        if self._whole is None:
            count, longest = self.shape[:2]
            check_padding(count, longest, int(self.sizes.sum()), self.size // (count * longest))
            array = self.of_groups(np.arange(count), longest)
            self._whole = array if self.source is None else sourced(array, self.source)
        return self._whole

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.whole(), dtype, copy=copy)

    def __jax_array__(self) -> jax.Array:
        return jax.numpy.asarray(self.whole())

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        def arrays(operands: Any) -> tuple[Any, ...]:
            return tuple(own.whole() if isinstance(own, Padded) else own for own in operands)

        if "out" in options:
            options["out"] = arrays(options["out"])
        return getattr(ufunc, method)(*arrays(inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"An array has no attribute {name!r}.")
        return getattr(self.whole(), name)

    def __getitem__(self, index: Any) -> Any:
        return self.whole()[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.whole()[index] = value

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return bool(self.whole())

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape}, with {self.sizes.sum():,} real rows>"

    def tree_flatten(self) -> Any:
        """JAX sees the array itself."""
        return (self.whole(),), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Any:
        return leaves[0]

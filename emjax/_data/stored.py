"""Data that stays on the host, and that compiled code reads a window at a time.

This is the library's one callback. The reader is found by a number that is a leaf of the pytree, so other
data of the same shape compiles nothing.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from emjax._arrays.precision import float_type
from emjax._data.chunks import Form, Windowed
from emjax._data.reader import Reader

_STATIC = {"static": True}
_READERS: dict[int, Reader] = {}
_HANDLES = itertools.count()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stored(Windowed):
    handle: Any
    form: Form = field(metadata=_STATIC)
    length: int = field(metadata=_STATIC)
    # Slower, but safe from a callback's thread that has less precision.
    as_bytes: bool = field(metadata=_STATIC)

    @property
    def reader(self) -> Reader:
        return _READERS[int(self.handle)]

    def window(self, index: Array) -> Any:
        size = self.window_size
        return self._fetch(lambda reader, index: reader.window(int(index) * size, size), index, size)

    def rows(self, index: Array) -> Any:
        """A few units."""
        return self._fetch(Reader.rows, index, len(index))

    def _fetch(self, read: Callable[[Reader, np.ndarray], list[np.ndarray]], index: Array, count: int) -> Any:
        as_bytes = self.as_bytes

        def callback(handle: Any, index: Any) -> list[np.ndarray]:
            reader = _READERS[int(np.asarray(handle))]
            with reader.serving():
                return [
                    a[..., None].view(np.uint8) if raw(a.dtype) else a
                    for a in read(reader, np.asarray(index))
                ]

        def raw(dtype: np.dtype) -> bool:
            return as_bytes and dtype.itemsize == 8

        shapes = [
            jax.ShapeDtypeStruct((count, *shape, 8), np.uint8)
            if raw(dtype)
            else jax.ShapeDtypeStruct((count, *shape), dtype)
            for shape, dtype in self.form.leaves
        ]
        found = jax.pure_callback(callback, shapes, self.handle, index, vmap_method="sequential")
        leaves = [
            lax.bitcast_convert_type(leaf, dtype) if raw(dtype) else leaf
            for leaf, (_, dtype) in zip(found, self.form.leaves, strict=True)
        ]
        return jax.tree.unflatten(self.form.structure, leaves)


@contextlib.contextmanager
def stored(reader: Reader) -> Iterator[Stored]:
    """The data, for as long as the block lasts. What the reader raised inside compiled code is raised here."""
    with ThreadPoolExecutor(1) as other:  # `with jax.enable_x64()` holds for one thread alone
        as_bytes = other.submit(float_type).result() != float_type()
    handle = next(_HANDLES)
    _READERS[handle] = reader
    try:
        yield Stored(np.int32(handle), reader.form, reader.length, as_bytes)
    except Exception:
        if reader.error is None:
            raise
    finally:
        _READERS.pop(handle).close()
    if reader.error is not None:
        raise reader.error

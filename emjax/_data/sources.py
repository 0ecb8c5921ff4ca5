"""Where data and estimates came from, kept on the objects themselves, so that it survives copies and pickles.

Estimates must stay plain pytrees: a dict of them has to match any other dict with the same keys. So their source rides
where JAX does not compare it, on a dict's keys or on an array. The price is that `jit` may hand one call's keys to the
result of another, and that `jax.tree.map` hands them to whatever it computes. A source therefore holds a checksum of
the estimates that it describes. Only if that still agrees are its names used to rearrange data; otherwise they serve
only to refuse data that disagrees with them.
"""

import zlib
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._arrays.held import hidden

#: The names of each table's columns, by its place in the data, such as `data['x']`.
Names = dict[str, tuple[str, ...]]


class Source:
    """The columns that some estimates were fitted to.

    Two are equal, so that their fits can be stacked and can share a trace, unless they have the same columns in
    different orders.
    """

    def __init__(self, names: Names | None = None, params: Any = None) -> None:
        self.names = dict(names or {})
        self._checksum = _checksum(params) if names else None

    def describes(self, params: Any) -> bool:
        """Whether these are the very estimates, and not others that have inherited their source."""
        return self._checksum is not None and self._checksum == _checksum(params)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Source):
            return False
        pairs = ((names, other.names.get(place, names)) for place, names in self.names.items())
        return not any(ours != theirs and sorted(ours) == sorted(theirs) for ours, theirs in pairs)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return f"Source({self.names})"


class _Key(str):
    source: Source


class Sourced(np.ndarray):
    """An array with a `source`. Its copies keep that; its slices, and whatever is computed from it, do not."""

    source: Any = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return sourced, (np.asarray(self), self.source)

    def __copy__(self) -> Any:
        return sourced(np.array(self), self.source)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def sourced(array: np.ndarray, source: Any) -> Sourced:
    result = array.view(Sourced)
    result.source = source
    return result


def with_source(params: Any, source: Source) -> Any:
    """The parameters, carrying a source unless they have one."""

    def key(name: Any) -> Any:
        if type(name) is str:
            name = _Key(name)
            name.source = source
        return name

    def array(leaf: Any) -> Any:
        if type(leaf) is np.ndarray:
            return sourced(leaf, source)
        if isinstance(leaf, jax.Array) and not is_traced(leaf):
            vars(leaf).setdefault("source", source)
        return leaf

    if not source.names:
        return params
    if type(params) is dict and any(isinstance(name, str) for name in params):
        return {key(name): part for name, part in params.items()}
    return jax.tree.map(array, params)


def source_of(params: Any) -> Source:
    """One with no names, if they carry none."""
    carriers = [*(params if isinstance(params, dict) else ()), *jax.tree.leaves(params)]
    found = (getattr(own, "source", None) for own in carriers)
    return next((own for own in found if isinstance(own, Source)), Source())


def without_source(params: Any) -> Any:
    """With plain keys, which the cache of programs may keep."""
    if type(params) is not dict:
        return params
    return {str(name) if isinstance(name, _Key) else name: part for name, part in params.items()}


def _checksum(params: Any) -> int | None:
    """Of the values in single precision, so that a change of precision alone leaves it as it is."""
    if params is None or is_traced(params):
        return None
    total = 0
    for leaf in jax.tree.leaves(hidden(params)):
        with np.errstate(over="ignore"):
            total = zlib.crc32(np.asarray(leaf, np.float32).tobytes(), total)
    return total

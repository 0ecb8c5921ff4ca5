"""The base of models, posteriors, constraints and methods: immutable pytrees that compare by value.

Arrays, nested settings and `jax.tree_util.Partial`s are children, so their values change without a new
compilation. Everything else is static: functions by identity, the rest by value.
"""

import numbers
from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import numpy as np

from emjax._errors import InputError


class Static:
    """Any object as a cache key: by value if it has a hash, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Any = (type(value), value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


class Constant:
    """A pytree that stays the same throughout a fit, so that the host need flatten it only once."""


class Settings(Constant):
    """Subclasses are frozen dataclasses with `eq=False`; `_arrays` names the fields that hold arrays."""

    _arrays: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Hashable]:
        children, static = {}, {}
        for name, value in sorted(vars(self).items()):
            if name in self._arrays or isinstance(value, Settings | jax.tree_util.Partial):
                children[name] = value
            else:
                static[name] = Static(value)
        return list(children.values()), (tuple(children), tuple(static.items()))

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Any:
        names, static = structure
        self = object.__new__(cls)
        vars(self).update(zip(names, children, strict=True))
        vars(self).update((name, item.value) for name, item in static)
        return self

    def _set(self, **fields: Any) -> None:
        """Store checked or derived fields while the object is being built."""
        vars(self).update(fields)

    def _identity(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self)
        return structure, tuple(_by_value(leaf) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._identity() == other._identity()


def _by_value(leaf: Any) -> Hashable:
    if isinstance(leaf, jax.core.Tracer):
        return id(leaf)
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    return array.shape, array.dtype.str, array.tobytes()


def whole_number(name: str, value: Any, least: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        value = value.item() if value.ndim == 0 else value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(value)

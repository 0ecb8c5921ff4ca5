"""The one cache of traced programs, and of whatever else follows from the structure of a model.

A key holds the structure and the shapes of the arguments. In it a user's function stands for its traced program, not
for its identity: see `user_functions.py`. What has gone longest unused is dropped first; but a program that holds a
user's arrays is dropped with its function, as soon as another is traced.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax

from emjax._arrays.platform import for_accelerator, platform
from emjax._runtime.user_functions import UserFunction, comparing_programs, wrappers_in
from emjax._symbolic.jaxprs import trace, tracing

T = TypeVar("T")
#: Compiled code takes about 10 kB and a fifth of a memory map for each operation, and Linux allows 65,530 maps.
_MOST_OPERATIONS = 100_000
#: Whatever else is kept counts as so many operations.
_LEAST_WEIGHT = 100

_ENTRIES: dict[Hashable, list["_Entry"]] = {}
_CLOCK, _LOCK = itertools.count(), threading.Lock()


@dataclass(eq=False)
class _Entry:
    structure: Any
    value: Any
    weight: int
    used: int
    wrappers: frozenset[UserFunction]


def cached(
    name: Hashable,
    structure: Any,
    leaves: Sequence[Any],
    make: Callable[[], T],
    weigh: Callable[[T], int | None],
) -> T:
    """`make()`, or what it gave before for such arguments. A value whose weight is None is not kept."""
    key = name, _settings(), tuple(map(_kind, leaves))
    # Comparing two structures may trace a user's function, which must not be done under the lock.
    for entry in _ENTRIES.get(key, [])[::-1]:
        with comparing_programs():
            same = entry.structure == structure
        if same:
            entry.used = next(_CLOCK)
            return entry.value
    value = make()
    if (weight := weigh(value)) is not None:
        entry = _Entry(
            structure, value, max(weight, _LEAST_WEIGHT), next(_CLOCK), frozenset(wrappers_in(structure))
        )
        with _LOCK:
            if entry.wrappers:
                _drop_spent()
            _ENTRIES.setdefault(key, []).append(entry)
            _trim()
    return value


def by_structure(fn: Callable[..., T]) -> Callable[..., T]:
    """For a function that needs only the shapes of its arguments, and whose result holds none of their values."""

    @functools.wraps(fn)
    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)

        def make() -> tuple[T, bool]:
            found = []
            with tracing():
                traced = trace(
                    lambda *leaves: found.append(fn(*jax.tree.unflatten(structure, leaves))), *leaves
                )
            return found[0], traced.is_closed()

        return cached(fn, structure, leaves, make, lambda made: 0 if made[1] else None)[0]

    return call


def clear() -> None:
    with _LOCK:
        _ENTRIES.clear()


def _drop_spent() -> None:
    wrappers = {wrapper for entry, _ in _entries() for wrapper in entry.wrappers}
    spent = {wrapper for wrapper in wrappers if wrapper.is_spent()}
    for entry, key in _entries() if spent else ():
        if entry.wrappers & spent:
            _drop(entry, key)


def _trim() -> None:
    excess = sum(entry.weight for entry, _ in _entries()) - _MOST_OPERATIONS
    for entry, key in sorted(_entries(), key=lambda pair: pair[0].used)[:-1] if excess > 0 else ():
        _drop(entry, key)
        if (excess := excess - entry.weight) <= 0:
            break


def _entries() -> list[tuple[_Entry, Hashable]]:
    return [(entry, key) for key, bucket in _ENTRIES.items() for entry in bucket]


def _drop(entry: _Entry, key: Hashable) -> None:
    _ENTRIES[key] = [other for other in _ENTRIES[key] if other is not entry]
    if not _ENTRIES[key]:
        del _ENTRIES[key]


def _kind(leaf: Any) -> Hashable:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    placed = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
    return (jax.typeof(leaf), leaf.sharding) if placed else jax.typeof(leaf)


def _settings() -> Hashable:
    """Those of JAX that change what is traced, or where it runs."""
    names = "enable_x64", "default_prng_impl", "threefry_partitionable", "default_device", "custom_jvp3"
    place = jax.sharding.get_abstract_mesh(), platform(), for_accelerator()
    return *(getattr(jax.config, f"jax_{name}", None) for name in names), *place

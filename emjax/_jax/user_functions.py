"""A user's function as a part of a cache key: known by what it computes, and not by its identity.

A notebook's cell that runs again makes new functions which compute the same, and need no new compilation. An old
function whose global has changed computes something else, and does. So each public call wraps the user's functions
anew. A wrapper traces its function once for each kind of argument, and every program replays that trace. Two wrappers
are equal if their traces agree on every kind of argument that either has been called with.
"""

import contextlib
import contextvars
import copy
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from emjax._jax.fingerprint import UNREADABLE, fingerprint, of_array
from emjax._jax.held import revealed
from emjax._jax.jaxprs import Traced, outside_any_mesh, trace, tracing
from emjax._jax.precision import by_precision, float_type
from emjax._jax.widening import trace_in_64_bits
from emjax._settings import Settings, Static, with_fields

T = TypeVar("T")
_COMPARING = contextvars.ContextVar("comparing", default=False)


@contextlib.contextmanager
def comparing_programs(wanted: bool = True) -> Iterator[None]:
    """Only within this block are two wrappers ever equal. JAX's own caches compare them too, and must not trace."""
    token = _COMPARING.set(wanted)
    try:
        yield
    finally:
        _COMPARING.reset(token)


class _Recording(NamedTuple):
    traced: Traced
    result: Any  # the structure of the result
    untraced: list[Any]  # for each of its leaves: the leaf itself, or None if it is an output of the trace
    fingerprint: tuple[Any, ...]


class UserFunction:
    def __init__(self, fn: Callable[..., Any]) -> None:
        self.__wrapped__ = fn
        self._recordings: dict[Any, _Recording] = {}
        self._used: dict[Any, None] = {}  # the kinds of argument whose traces a program may hold
        self._readable = True  # if not, the function's identity counts too

    def __call__(self, *args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, options))
        if not all(isinstance(leaf, jax.Array | np.ndarray | np.generic | numbers.Number) for leaf in leaves):
            self._readable = False  # as for a sampler's kernel, which is given a function
            return self.__wrapped__(*args, **options)
        kinds = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, leaves))
        traced, result, untraced, _ = self._recording(signature := (structure, kinds, float_type()))
        self._used[signature] = None
        outputs = iter(traced.run(traced.consts, *leaves))
        return result.unflatten([next(outputs) if leaf is None else leaf for leaf in untraced])

    __hash__ = object.__hash__  # emjax's cache never asks for it

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, UserFunction) or not _COMPARING.get():
            return self is other
        try:
            signatures = self._used | other._used
            with comparing_programs(False):
                same = all(
                    self._recording(s).fingerprint == other._recording(s).fingerprint for s in signatures
                )
        except Exception:  # if that is a fault, it is raised again where the function is really called
            return False
        readable = self._readable and other._readable
        if not same or not (readable or Static(self.__wrapped__) == Static(other.__wrapped__)):
            return False
        # A program that was traced for one may now become a part of a program for the other.
        self._used, other._used, self._readable, other._readable = (
            signatures,
            dict(signatures),
            readable,
            readable,
        )
        return True

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def _recording(self, signature: Any) -> _Recording:
        if signature not in self._recordings:
            structure, kinds, dtype = signature
            with tracing(), jax.enable_x64(dtype == np.float64), outside_any_mesh():
                self._recordings[signature] = self._record(structure, kinds)
        return self._recordings[signature]

    def _record(self, structure: Any, kinds: Any) -> _Recording:
        seen: list[Any] = []

        def flat(*leaves: Any) -> list[Any]:
            args, options = revealed(structure.unflatten(leaves))
            outputs, result = jax.tree.flatten(self.__wrapped__(*args, **options))
            # Numbers stay numbers, and a mistake such as a string reaches the check that names it.
            seen[:] = result, [None if isinstance(leaf, jax.Array) else copy.copy(leaf) for leaf in outputs]
            return [leaf for leaf in outputs if isinstance(leaf, jax.Array)]

        traced = by_precision(trace_in_64_bits, trace)(
            flat, *(jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds)
        )
        # The user may later change a NumPy array in place.
        traced = traced._replace(
            consts=[c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        )
        result, untraced = seen
        others = [
            of_array(leaf) if np.asarray(leaf).dtype.kind in "biuf" else Static(leaf) for leaf in untraced
        ]
        found = (*fingerprint(traced.jaxpr), *map(of_array, traced.consts), result, *others)
        self._readable &= not any(part is UNREADABLE for part in found)
        return _Recording(traced, result, untraced, found)


def wrapped_anew(value: T) -> T:
    """With a new `UserFunction` around each of the user's functions, at any depth of emjax's own settings."""

    def wrap(item: Any) -> Any:
        if isinstance(item, Partial):
            return Partial(wrap(item.func), *item.args, **item.keywords)
        if isinstance(item, Settings):
            return with_fields(item, wrap) if is_own(type(item)) else item
        if type(item) in (tuple, list):
            return type(item)(map(wrap, item))
        if type(item) is dict:
            return {key: wrap(part) for key, part in item.items()}
        if not callable(item) or isinstance(item, UserFunction | type) or is_own(item):
            return item
        return wrappers.setdefault(id(item), UserFunction(item))

    wrappers: dict[int, UserFunction] = {}
    return wrap(value)


def is_own(fn: Any) -> bool:
    """Whether emjax itself defines this. Its functions read no global that changes."""
    module = getattr(getattr(fn, "func", fn), "__module__", None) or ""
    return module.startswith("emjax.") and not isinstance(fn, UserFunction)

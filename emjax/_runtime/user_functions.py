"""A user's function as a part of a cache key: known by what it computes, and not by its identity.

A notebook's cell that runs again makes new functions which compute the same, and need no new compilation. An old
function whose global has changed computes something else, and does. So each public call wraps the user's functions
anew. A wrapper traces its function once for each kind of argument, and every program replays that trace. Two wrappers
are equal if their traces agree on every kind of argument that either has been called with.

The cache outlives the call, so a wrapper then refers to its function only weakly: the function may close over much.
"""

import contextlib
import contextvars
import copy
import functools
import math
import numbers
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from emjax._arrays.held import revealed
from emjax._arrays.precision import by_precision, float_type
from emjax._errors import ModelError
from emjax._settings import Settings, Static
from emjax._symbolic.counter import uncounted
from emjax._symbolic.fingerprint import UNREADABLE, Digest, fingerprint, of_array
from emjax._symbolic.jaxprs import Traced, is_tracing, outside_any_mesh, trace, tracing
from emjax._symbolic.reads import readable_from
from emjax._symbolic.widening import trace_in_64_bits

T = TypeVar("T")
_COMPARING = contextvars.ContextVar("comparing", default=False)
_CALL: contextvars.ContextVar["_Call | None"] = contextvars.ContextVar("call", default=None)
#: A constant with more entries than this is data, which the cache must not keep for long; and no table of a formula.
_FEW_ENTRIES = 256
#: The attribute under which settings that hold code which cannot be traced alone carry `readable_from` of it.
_READS = "_reads"
_NUMBERS = jax.Array | np.ndarray | np.generic | numbers.Number


@dataclass
class _Call:
    lasting: bool  # whether its wrappers keep their functions afterwards
    wrappers: list["UserFunction"] = field(default_factory=list)
    functions: list[Any] = field(default_factory=list)


@contextlib.contextmanager
def during_a_call() -> Iterator[None]:
    """The wrappers that are made in this block let go of their functions when it ends."""
    token = _CALL.set(call := _Call(lasting=is_tracing()))
    try:
        yield
    finally:
        _CALL.reset(token)
        for wrapper in call.wrappers:
            wrapper.retire(keeping=call.lasting)


def functions_of_call() -> list[Any]:
    """A caller's trace must hold these, since it may be differentiated or lowered after the call."""
    return call.functions if (call := _CALL.get()) else []


def keep_functions_of_call() -> None:
    """For a caller's trace that has nowhere to hold them."""
    if call := _CALL.get():
        call.lasting = True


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
    result: Any  # the structure of the result; None if that is an object which JAX cannot rebuild
    untraced: list[Any]  # for each of its leaves: the leaf itself, or None if it is an output of the trace
    fingerprint: tuple[Any, ...]


class UserFunction:
    def __init__(self, fn: Callable[..., Any]) -> None:
        #: Each gives a function, or None once that is freed: this one, and then later ones that were equal to it.
        self._sources: list[Callable[[], Any]] = [lambda: fn]
        self._recordings: dict[Any, _Recording] = {}
        self._used: dict[Any, None] = {}  # the kinds of argument whose traces a program may hold
        #: If no trace shows all that it does: what it can read. Its identity then counts too.
        self._reads: Any = None
        self._retired = self._changed = False
        if call := _CALL.get():
            call.wrappers.append(self)
            call.functions.append(fn)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        if (fn := self._function()) is None:
            raise ModelError(
                "The model's functions are needed again, but have been freed. Keep the model in a variable."
            )
        return fn

    def retire(self, *, keeping: bool) -> None:
        """Its call has ended."""
        self._retired = True
        if not keeping:
            self._sources[0] = _weakly(self._sources[0]())

    def is_spent(self) -> bool:
        """Whether the programs that were traced with it should leave the cache."""
        recordings = list(self._recordings.values()) if self._retired else []
        if not all(recording.traced.is_closed() for recording in recordings):
            return True  # it holds the tracers of a transform that has ended
        parts = (part for recording in recordings for part in recording.fingerprint)
        return (self._changed or self._function() is None) and (
            self._reads is not None
            or any(type(part) is Digest and math.prod(part.shape) > _FEW_ENTRIES for part in parts)
        )

    def __call__(self, *args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, options))
        found = None
        if all(isinstance(leaf, _NUMBERS) for leaf in leaves):
            kinds = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, leaves))
            found = self._recording(signature := (structure, kinds, float_type()))
        if found is None or found.result is None:
            self._note_reads()
            return self.__wrapped__(*args, **options)
        traced, result, untraced, _ = found
        self._used[signature] = None
        outputs = iter(traced.run(traced.consts, *leaves))
        return result.unflatten([next(outputs) if leaf is None else leaf for leaf in untraced])

    __hash__ = object.__hash__  # emjax's cache never asks for it

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, UserFunction) or not _COMPARING.get():
            return self is other
        if not self._agrees_with(other):
            if self._function() is other._function():
                self._changed, other._changed = self._retired, other._retired
            return False
        self._learn_from(other)
        other._learn_from(self)
        return True

    def __repr__(self) -> str:
        return repr(self._function())

    def _function(self) -> Any:
        return next((fn for source in self._sources if (fn := source()) is not None), None)

    def _note_reads(self) -> None:
        if self._reads is None:
            self._reads = readable_from(self.__wrapped__)

    def _agrees_with(self, other: "UserFunction") -> bool:
        # A later call traces no function of an earlier one, whose globals may have changed since.
        signatures = [s for s in self._used | other._used if self._can_record(s) and other._can_record(s)]
        try:
            with comparing_programs(False):
                if any(self._recording(s).fingerprint != other._recording(s).fingerprint for s in signatures):
                    return False
        except Exception:  # if that is a fault, it is raised again where the function is really called
            return False
        if self._reads is None and other._reads is None:
            return True
        if self._function() is None or Static(self._function()) != Static(other._function()):
            return False
        self._note_reads()
        other._note_reads()
        return bool(self._reads == other._reads)

    def _can_record(self, signature: Any) -> bool:
        return not self._retired or signature in self._recordings

    def _learn_from(self, other: "UserFunction") -> None:
        """A program that was traced for one may now become a part of a program for the other."""
        self._used = self._used | {s: None for s in list(other._used) if s in self._recordings}
        if self._retired and not other._retired:
            self._changed, fn = False, other.__wrapped__
            if not any(source() is fn for source in self._sources):
                self._sources = [*(own for own in self._sources if own() is not None), _weakly(fn)]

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
            if not all(isinstance(leaf, _NUMBERS | str) for leaf in outputs):  # as a user's own distribution
                outputs, result = [], None
            # Numbers stay numbers, and a mistake such as a string reaches the check that names it.
            seen[:] = result, [None if isinstance(leaf, jax.Array) else copy.copy(leaf) for leaf in outputs]
            return [leaf for leaf in outputs if isinstance(leaf, jax.Array)]

        traced = by_precision(trace_in_64_bits, trace)(
            flat, *(jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds)
        )
        # The user may later change a NumPy array in place.
        consts = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        traced = traced._replace(jaxpr=uncounted(traced.jaxpr), consts=consts)
        result, untraced = seen
        others = [
            of_array(leaf) if np.asarray(leaf).dtype.kind in "biuf" else Static(leaf) for leaf in untraced
        ]
        found = (*fingerprint(traced.jaxpr), *map(of_array, traced.consts), result, *others)
        if any(part is UNREADABLE for part in found):
            self._note_reads()
        return _Recording(traced, result, untraced, found)


def wrapped_anew(value: T) -> T:
    """With a new `UserFunction` around each of the user's functions, at any depth of settings."""

    def wrap(item: Any) -> Any:
        if isinstance(item, Partial):
            return Partial(wrap(item.func), *item.args, **item.keywords)
        if isinstance(item, Settings):
            return wrap_settings(item)
        if type(item) in (tuple, list):
            return type(item)(map(wrap, item))
        if type(item) is dict:
            return {key: wrap(part) for key, part in item.items()}
        if not callable(item) or isinstance(item, UserFunction | type) or is_own(item):
            return item
        if id(item) not in wrappers:
            wrappers[id(item)] = UserFunction(item)
        return wrappers[id(item)]

    def wrap_settings(settings: Settings) -> Settings:
        """What a user's subclass adds is used by the user's code alone, and so stays as it is."""
        kind, fields = type(settings), given_fields(settings)
        declared = getattr(next(filter(is_own, kind.__mro__)), "__dataclass_fields__", {})
        added = {
            k: v for k, v in fields.items() if not (is_own(kind) or k in declared or isinstance(v, Settings))
        }
        fields = {name: part if name in added else wrap(part) for name, part in fields.items()}
        foreign = [part for name, part in fields.items() if name in added or _has_code(part)]
        if foreign or not is_own(kind):
            fields[_READS] = readable_from((kind, foreign))
        other = copy.copy(settings)
        vars(other).update(fields)
        return other

    wrappers: dict[int, UserFunction] = {}
    return wrap(value)


def given_fields(settings: Any) -> dict[str, Any]:
    """Its attributes, without the one that `wrapped_anew` adds."""
    return {name: value for name, value in getattr(settings, "__dict__", {}).items() if name != _READS}


def wrappers_in(value: Any) -> Iterator[UserFunction]:
    """Of a pytree's structure."""
    if isinstance(value, UserFunction):
        yield value
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from wrappers_in((value.node_data(), value.children()))
    elif isinstance(value, Static | Settings | Partial):
        yield from wrappers_in(value.func if isinstance(value, Partial) else vars(value))
    elif isinstance(value, tuple | list | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from wrappers_in(part)


def is_own(fn: Any) -> bool:
    """Whether emjax itself defines this. Its functions read no global that changes."""
    fn = fn.func if isinstance(fn, functools.partial) else fn
    # `functools.wraps` copies the module's name, but not the globals.
    module = (
        fn.__globals__.get("__name__") if isinstance(fn, FunctionType) else getattr(fn, "__module__", None)
    )
    return (module or "").startswith("emjax.") and not isinstance(fn, UserFunction)


def _has_code(value: Any) -> bool:
    """For a setting that is no function: a user's method, or an optimiser."""
    return not is_own(type(value)) and callable(getattr(value, "init", None))


def _weakly(fn: Any) -> Callable[[], Any]:
    try:
        return weakref.ref(fn)
    except TypeError:
        return lambda: fn

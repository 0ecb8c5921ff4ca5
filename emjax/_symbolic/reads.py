"""What Python code can read: its attributes, closures and globals, and theirs in turn.

Most of a user's functions are known by their traces, as `user_functions.py` describes. A method, an optimiser or a
callback cannot be traced alone. It is known by its identity together with all that it can read, so that a program is
traced again once any of that has changed.
"""

import dis
import gc
import sys
from collections.abc import Hashable, Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from emjax._symbolic.fingerprint import of_array

#: Their globals hold caches, and nothing that a user sets.
_LIBRARIES = {
    *sys.stdlib_module_names,
    *["emjax", "jax", "jaxlib", "numpy", "scipy", "optax", "chex", "blackjax"],
}
#: So many objects take about as long to visit as a program takes to trace. Code that reaches more is always traced.
_MOST_OBJECTS = 200_000


def readable_from(root: Any) -> Hashable:
    """Differs from an earlier result if anything has changed that `root` can read. It keeps no array alive."""
    walk = _Walk()
    pending = [root]
    while pending or (pending := walk.attributes_of_modules()):
        if len(walk.found) > _MOST_OBJECTS:
            return object()
        pending.extend(walk.visit(pending.pop()))
    return tuple(walk.found)


class _Walk:
    def __init__(self) -> None:
        self.found: list[Hashable] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # the objects are kept, so that no other gets their ids
        self._names: dict[str, None] = {}  # that the user's code mentions
        self._modules: list[dict[str, Any]] = []  # for each of the user's, the attributes not yet visited

    def visit(self, item: Any) -> Iterable[Any]:
        """Notes the item itself, and returns what it refers to."""
        if item is None or type(item) in (bool, int, float, complex, str, bytes):
            self.found.append(repr(item))
            return ()
        if id(item) in self._seen:
            self.found.append(self._seen[id(item)][0])
            return ()
        self._seen[id(item)] = len(self._seen), item
        own, parts = self._opened(item)
        self.found.append((own, len(parts)))
        return parts

    def attributes_of_modules(self) -> list[Any]:
        return [own.pop(name) for own in self._modules for name in self._names if name in own]

    def _opened(self, item: Any) -> tuple[Hashable, list[Any]]:
        if isinstance(item, jax.Array):
            return (of_array(item) if _is_here(item) else object()), []
        if isinstance(item, np.ndarray | np.generic):
            return (item.shape, [item.tolist()]) if item.dtype.hasobject else (of_array(item), [])
        if isinstance(item, ModuleType):
            self._modules += [] if _is_library(item.__name__) else [dict(vars(item))]
            return item.__name__, []
        if isinstance(item, type):
            if _is_library(item.__module__):
                return item, []
            members = {k: v for k, v in vars(item).items() if callable(v) or not k.startswith(("__", "_abc"))}
            return item.__qualname__, [members, *item.__bases__]
        if isinstance(item, FunctionType):
            cells = [gc.get_referents(cell) for cell in item.__closure__ or ()]
            return item.__code__, [
                cells,
                item.__defaults__,
                item.__kwdefaults__,
                vars(item),
                self._globals(item),
            ]
        if isinstance(item, MethodType):
            return None, [item.__func__, item.__self__]
        if type(item) is dict:
            return None, [part for pair in item.items() for part in pair]
        if type(item) in (list, tuple):
            return None, list(item)
        if type(item).__module__.startswith(("pandas", "polars")) and hasattr(item, "to_numpy"):
            return None, [np.asarray(item), [list(getattr(item, name, ())) for name in ("columns", "index")]]
        attributes = getattr(item, "__dict__", None)
        # Such as a jitted function, whose caches are no part of what it computes.
        if _is_library(type(item).__module__, {"jax", "jaxlib"}):
            return type(item).__qualname__, [attributes]
        parts = [*gc.get_referents(item), *([dict(item)] if isinstance(item, dict) else ())]
        return (None if attributes or any(part is not type(item) for part in parts) else repr(item)), parts

    def _globals(self, fn: FunctionType) -> list[Any]:
        if _is_library(fn.__globals__.get("__name__")):
            return []
        spaces, found = {"LOAD_GLOBAL": fn.__globals__, "IMPORT_NAME": sys.modules}, []
        for code in _nested(fn.__code__):
            self._names.update(dict.fromkeys(code.co_names))
            found += [
                spaces[i.opname].get(i.argval) for i in dis.get_instructions(code) if i.opname in spaces
            ]
        return found


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _nested(constant) if isinstance(constant, CodeType) else ()


def _is_library(module: str | None, libraries: set[str] = _LIBRARIES) -> bool:
    return (module or "").partition(".")[0] in libraries


def _is_here(array: jax.Array) -> bool:
    return isinstance(array, jax.core.Tracer) or (array.is_fully_addressable and not array.is_deleted())

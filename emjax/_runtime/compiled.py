"""The one way in which the library makes a program of a function.

| called | the function |
|---|---|
| in a plain call | is traced once for each structure, and runs at the tier that suits it |
| on the host | likewise, once for each start that is active, and returns NumPy arrays |
| under a trace | becomes a part of the program that is being traced, as `deferred.py` describes |
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._arrays.explain import traceable
from emjax._arrays.host import host
from emjax._arrays.keys import is_key
from emjax._arrays.lanes import Lanes, as_lanes, by_lane
from emjax._runtime.cache import cached
from emjax._runtime.cost import INTERPRETED, MODERATE, QUICK
from emjax._runtime.deferred import deferred
from emjax._runtime.interpreter import Unsuited
from emjax._runtime.tiers import Program
from emjax._runtime.user_functions import functions_of_call
from emjax._settings import Constant
from emjax._symbolic.counter import counted
from emjax._symbolic.jaxprs import is_plain, is_tracing, tracing

F = TypeVar("F", bound=Callable[..., Any])
#: The runs that a program is expected to make for each start: if it is not in the loop; if it is there for Newton's
#: steps, or for the first steps; and if it is there in every iteration of a method that takes many.
FEW_RUNS, SOME_RUNS, MANY_RUNS = 1, 10, 100


class NotForNumPy(Exception):
    """A program that ran for several starts returned a key, which NumPy cannot stack."""


@dataclass(frozen=True)
class Shares:
    """As an argument on the host: the program runs for each index up to `count`, and its results are added in order."""

    count: int


def compiled(fn: F, *, runs: float = FEW_RUNS) -> F:
    """Positional arguments are pytrees of arrays, and keyword arguments are static. Products have full precision."""

    @functools.wraps(fn)
    def call(*args: Any, **static: Any) -> Any:
        if host() is not None:
            return _on_host(fn, args, static).run(runs, args)
        leaves, structure = jax.tree.flatten(args)
        program = _program(fn, structure, leaves, static)
        if not is_plain() or is_traced(leaves) or not program.traced.is_closed():
            if is_tracing():
                return program.traced.run(program.traced.consts, *leaves)
            again = functools.partial(_anew, fn, structure, static, _held=functions_of_call())
            return deferred(program.rewritten, again, leaves)
        try:
            (outputs,) = program.run(program.tier(runs, leaves), [leaves], to_host=False)
        except Unsuited:
            (outputs,) = program.run(QUICK, [leaves], to_host=False)
        placed = outputs if all(isinstance(leaf, jax.Array) for leaf in outputs) else jax.device_put(outputs)
        return program.traced.result.unflatten(placed)

    def prepare(starts: int, *args: Any, **static: Any) -> None:
        _on_host(fn, args, static).prepare(runs, (starts, 0))

    call.prepare = prepare  # type: ignore[attr-defined]
    return cast(F, call)


def compiled_for_host(fn: F, *, runs: float = MANY_RUNS) -> F:
    """For what the host calls in every iteration, and cannot do itself. Anywhere else it is the function itself."""
    program = compiled(fn, runs=runs)
    return cast(
        F, functools.wraps(program)(lambda *args, **static: (program if host() else fn)(*args, **static))
    )


def compiled_within(fn: F) -> F:
    """For what several of emjax's programs trace, so that it is traced once. Outside them it is the function itself."""
    program = compiled(fn)
    return cast(
        F,
        functools.wraps(fn)(
            lambda *args, **static: (program if host() or is_tracing() else fn)(*args, **static)
        ),
    )


def begin_compiling(fn: Any, starts: int, *args: Any, **static: Any) -> None:
    """On the host: trace a `compiled` function now, and leave its compilation to another thread."""
    fn.prepare(starts, *args, **static)


def _program(
    fn: Any, structure: Any, leaves: Sequence[Any], static: dict[str, Any], count: bool = False
) -> Program:
    def flat(*leaves: Any) -> Any:
        run = functools.partial(compiled(fn) if count else fn, **static)
        return counted(run, *structure.unflatten(leaves)) if count else run(*structure.unflatten(leaves))

    def make() -> Program:
        with tracing(), traceable():
            return Program(flat, leaves)

    flat.__name__ = fn.__name__
    name = fn, tuple(static.items()), count
    return cached(
        name, structure, leaves, make, lambda made: made.cost.size if made.traced.is_closed() else None
    )


def _anew(fn: Any, structure: Any, static: dict[str, Any], *leaves: Any, _held: Any) -> list[Any]:
    traced = _program(fn, structure, leaves, static).rewritten
    return jax.tree.leaves(traced.run(traced.consts, *leaves))


def _on_host(fn: Any, args: Any, static: dict[str, Any]) -> "_Bound":
    parts, structure = jax.tree.flatten(args, _is_whole)
    kinds = tuple(id(part) if isinstance(part, Constant) else getattr(part, "shape", ()) for part in parts)
    known, key = host().known, (fn, structure, kinds, *static.items())
    if key not in known:
        known[key] = _Bound(fn, args, static)
    return known[key]


class _Bound:
    """A program with its constant arguments flattened once, since the host calls it in every iteration."""

    def __init__(self, fn: Any, args: Any, static: dict[str, Any]) -> None:
        self._parts, outer = jax.tree.flatten(args, _is_whole)  # kept, so that no other object gets their ids
        self._varying = [i for i, part in enumerate(self._parts) if not isinstance(part, Constant)]
        examples = [part if isinstance(part, Constant) else _example(part) for part in self._parts]
        ends = list(itertools.accumulate(len(jax.tree.leaves(example)) for example in examples))
        self._places = [ends[i] - 1 for i in self._varying]
        self._leaves, structure = jax.tree.flatten(jax.tree.unflatten(outer, examples))
        self._program = _program(fn, structure, self._leaves, static)
        self._passes = self._program.passes
        if self._passes is None:
            self._program = _program(fn, structure, self._leaves, static, count=True)
        self._shares = max((part.count for part in self._parts if type(part) is Shares), default=1)
        self._tier, self._least, self._stage = INTERPRETED, INTERPRETED, (0, 0)

    def prepare(self, runs: float, stage: tuple[int, int]) -> None:
        if stage != self._stage:
            (starts, evaluations), self._stage = stage, stage
            runs *= starts * self._shares
            so_far = runs * evaluations / MANY_RUNS
            tier, eager = (self._program.tier(runs * n, self._leaves, so_far) for n in (1, host().eagerness))
            # The last tier takes longest to compile and gains least, so only the present call's runs can earn it.
            self._tier = max(tier, min(eager, MODERATE), self._least)
            self._program.prepare(self._tier, self._leaves)

    def run(self, runs: float, args: Any) -> Any:
        parts, here = jax.tree.leaves(args, _is_whole), host()
        values = [parts[i] for i in self._varying]
        many = any(type(value) is Lanes for value in values)
        starts = by_lane(values) if many else [values]
        shares = self._shares
        self.prepare(runs, here.stage or (len(starts), 0))
        rows = [self._row(start, share) for start in starts for share in range(shares)]
        try:
            outputs = self._program.run(self._tier, rows, to_host=True)
        except Unsuited:
            self._tier = self._least = QUICK
            outputs = self._program.run(QUICK, rows, to_host=True)
        if shares > 1:
            groups = (zip(*outputs[i : i + shares], strict=True) for i in range(0, len(rows), shares))
            outputs = [[functools.reduce(np.add, column) for column in group] for group in groups]
        if many and any(map(is_key, outputs[0])):
            raise NotForNumPy
        leaves = [as_lanes(np.array(column)) for column in zip(*outputs, strict=True)] if many else outputs[0]
        result = self._program.traced.result.unflatten(leaves)
        if self._passes is not None:
            here.add_passes(self._passes)
            return result
        here.add_passes(-(-(result[1].array if many else result[1]) // shares))
        return result[0]

    def _row(self, values: list[Any], share: int) -> list[Any]:
        row = list(self._leaves)
        for place, value in zip(self._places, values, strict=True):
            value = share if type(value) is Shares else value
            row[place] = value if isinstance(value, jax.Array) else np.asarray(value, row[place].dtype)
        return row


def _is_whole(node: Any) -> bool:
    return isinstance(node, Constant | Shares)


def _example(value: Any) -> Any:
    """One start's value, in JAX's precision."""
    if isinstance(value, jax.Array):
        return value
    array = np.asarray(value.stacked()[0] if type(value) is Lanes else 0 if type(value) is Shares else value)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

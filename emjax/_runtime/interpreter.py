"""Run a traced program in NumPy, an operation at a time.

Most programs of a fit run once or twice on little data: a start, an audit, a Jacobian. XLA takes some tenths of a
second to compile each, and NumPy some milliseconds to run it.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import along_rows
from emjax._arrays.keys import GENERATOR, is_key, raw
from emjax._runtime import numpy_random as random
from emjax._runtime.cost import INTERPRETED, cost_of
from emjax._runtime.numpy_rules import RULES, numpy_dtype, own_branch
from emjax._symbolic.jaxprs import JaxprEqn, Literal, opened, shape_of
from emjax._symbolic.primitives import HIGH_LEVEL, called, name_of, scan_counts, spelt_out

#: They only pass their inputs on.
_COPIES = frozenset({"stop_gradient", "copy", "optimization_barrier", "random_clone", "name"})


class Unsuited(Exception):
    """The program has an operation with no rule, or a loop that has run too long. XLA should take it."""


class Meter:
    """Counts the seconds that loops of unknown length are reckoned to have taken."""

    def __init__(self, allowed: float) -> None:
        self.allowed, self.spent = allowed, 0.0

    def add(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > self.allowed:
            raise Unsuited


class Interpreter:
    """A closed jaxpr as a flat list of NumPy calls, without those whose results are unused."""

    def __init__(self, closed: Any, meter: Meter) -> None:
        self._meter, self._numbers = meter, itertools.count()
        self._constants: dict[int, Any] = {}
        self._equations: list[tuple[JaxprEqn, list[int], list[int]]] = []
        self._inputs = [next(self._numbers) for _ in opened(closed)[0].invars]
        self._outputs = self._inline(closed, self._inputs)
        needed, steps = set(self._outputs), []
        for eqn, inputs, outputs in reversed(self._equations):
            if needed.intersection(outputs):
                last_read = [number for number in inputs if number not in needed]
                target = outputs if eqn.primitive.multiple_results else outputs[0]
                steps.append((self._function(eqn), inputs, target, last_read))
                needed.update(inputs)
        self._steps, self._equations = steps[::-1], []
        self._blank = [self._constants.get(number) for number in range(next(self._numbers))]

    def __call__(self, *args: Any) -> list[Any]:
        values: list[Any] = [*args, *self._blank[len(args) :]]
        read = values.__getitem__
        for fn, inputs, target, last_read in self._steps:
            result = fn(*map(read, inputs))
            if type(target) is int:
                values[target] = result
            else:
                for number, value in zip(target, result, strict=True):  # type: ignore[arg-type]
                    values[number] = value
            for number in last_read:
                values[number] = None
        return list(map(read, self._outputs))

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr, consts = opened(closed)
        if jaxpr.effects:
            raise Unsuited
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        numbers.update((v, self._constant(c, v.aval)) for v, c in zip(jaxpr.constvars, consts, strict=True))

        def read(v: Any) -> int:
            return self._constant(v.val, v.aval) if isinstance(v, Literal) else numbers[v]

        for eqn in jaxpr.eqns:
            arguments, (inner, positions) = [read(v) for v in eqn.invars], called(eqn)
            if inner is not None:
                outputs = self._inline(inner, [arguments[i] for i in positions])
            elif name_of(eqn) in _COPIES:
                outputs = arguments
            else:
                outputs = [next(self._numbers) for _ in eqn.outvars]
                self._equations.append((eqn, arguments, outputs))
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [read(v) for v in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> int:
        # The derivative of a whole number holds nothing. Nested derivatives leave such constants behind, unread.
        empty = getattr(aval, "dtype", None) == jax.dtypes.float0
        self._constants[number := next(self._numbers)] = value if empty else to_numpy(value, aval)
        return number

    def _function(self, eqn: JaxprEqn) -> Callable[..., Any]:
        control = {"cond": self._cond, "while": self._while, "scan": self._scan, HIGH_LEVEL: self._high_level}
        rule = control.get(name := name_of(eqn)) or RULES.get(name)
        try:
            fn = (
                rule(eqn) if rule and all(_is_ordinary(v.aval) for v in (*eqn.invars, *eqn.outvars)) else None
            )
        except KeyError:  # this release of JAX has dropped a parameter
            fn = None
        if fn is None:
            raise Unsuited(name)
        return fn

    def _high_level(self, eqn: JaxprEqn) -> Callable[..., Any]:
        return Interpreter(spelt_out(eqn), self._meter)

    def _cond(self, eqn: JaxprEqn) -> Callable[..., Any]:
        if platforms := eqn.params.get("branches_platforms"):  # the others may have operations with no rule
            own = Interpreter(eqn.params["branches"][own_branch(platforms)], self._meter)
            return lambda _, *args: own(*args)
        branches = [Interpreter(branch, self._meter) for branch in eqn.params["branches"]]
        return lambda index, *args: branches[min(max(int(index), 0), len(branches) - 1)](*args)

    def _while(self, eqn: JaxprEqn) -> Callable[..., Any]:
        test, body = (Interpreter(eqn.params[name], self._meter) for name in ("cond_jaxpr", "body_jaxpr"))
        first, second = itertools.accumulate((eqn.params["cond_nconsts"], eqn.params["body_nconsts"]))
        seconds, meter = cost_of(eqn.params["body_jaxpr"]).of_run(INTERPRETED), self._meter

        def run(*args: Any) -> Any:
            state = args[second:]
            while (
                going := test(*args[:first], *state)[0]
            ).any():  # under `vmap`, there is a flag for each lane
                meter.add(seconds)
                new = body(*args[first:second], *state)
                pairs = zip(new, state, strict=True)
                state = tuple(
                    new if going.all() else (np.where(along_rows(going, a), a, b) for a, b in pairs)
                )
            return state

        return run

    def _scan(self, eqn: JaxprEqn) -> Callable[..., Any]:
        body, (fixed, carried) = Interpreter(eqn.params["jaxpr"], self._meter), scan_counts(eqn)
        order = range(eqn.params["length"])[:: -1 if eqn.params["reverse"] else 1]

        def run(*args: Any) -> Any:
            state = list(args[fixed : fixed + carried])
            stacks = [np.empty(shape_of(v), numpy_dtype(v.aval)) for v in eqn.outvars[carried:]]
            for i in order:
                outputs = body(*args[:fixed], *state, *(rows[i] for rows in args[fixed + carried :]))
                state = outputs[:carried]
                for stack, row in zip(stacks, outputs[carried:], strict=True):
                    stack[i] = row
            return state + stacks

        return run


def to_numpy(value: Any, aval: Any) -> np.ndarray:
    if not _is_ordinary(aval):
        raise Unsuited
    return random.packed(raw(value)) if is_key(aval) else np.asarray(value, aval.dtype)


def from_numpy(value: Any, aval: Any) -> Any:
    return jax.random.wrap_key_data(random.unpacked(value), impl=GENERATOR) if is_key(aval) else value


def _is_ordinary(aval: Any) -> bool:
    """Whether NumPy computes in this type as XLA does."""
    if is_key(aval):
        return str(aval.dtype) == "key<fry>" and jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return hasattr(aval, "dtype") and (aval.dtype.kind in "biu" or aval.dtype.char in "fd")

"""A traced program, and the three ways to run it.

| tier | ready in | suits |
|---|---|---|
| interpreted | no time | a program that runs a few times on little data |
| quick | some tenths of a second | most passes over small data |
| optimised | about three times that | large data, and long use |

A program begins at the tier that its expected runs call for. It moves up once its runs have cost as much as the next
tier would. The tiers agree to within rounding.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from emjax._errors import InputError
from emjax._jax.cost import cost_of
from emjax._jax.counter import fixed_count
from emjax._jax.guards import guard
from emjax._jax.interpreter import Interpreter, Meter, Unsuited, from_numpy, to_numpy
from emjax._jax.jaxprs import Traced, substitute, trace, tracing
from emjax._jax.keys import is_key
from emjax._jax.threads import in_background, map_in_threads
from emjax._jax.tiny import by_inverse, written_out

INTERPRETED, QUICK, OPTIMISED = range(3)
_PINS = {"interpreted": INTERPRETED, "quick": QUICK, "optimised": OPTIMISED}
#: Optimised code takes this many times as long to compile as quick code.
_OPTIMISING = 3
_STEADY = contextvars.ContextVar("steady", default=False)


@contextlib.contextmanager
def steady(wanted: bool = True) -> Iterator[None]:
    """Within the block no tier depends on earlier calls, so another process repeats it bit for bit."""
    token = _STEADY.set(wanted or _STEADY.get())
    try:
        yield
    finally:
        _STEADY.reset(token)


def is_steady() -> bool:
    return _STEADY.get()


def pinned() -> int | None:
    """The tier that the environment variable `EMJAX_TIER` asks for."""
    name = os.environ.get("EMJAX_TIER")
    if name and name not in _PINS:
        raise InputError(f"EMJAX_TIER must be one of {', '.join(map(repr, _PINS))}; got {name!r}.")
    return _PINS[name] if name else None


class Program:
    """A function of flat lists of arrays, traced at arguments like these."""

    def __init__(self, fn: Callable[..., Any], leaves: Sequence[Any]) -> None:
        # One call of `jit` holds it all, so that JAX's caches serve every later transform of it.
        self.traced = trace(jax.jit(fn), *leaves)
        self.cost, self._name = cost_of(self.traced.jaxpr), fn.__name__
        self._code: dict[int, Any] = {}
        self._spent = [0.0, 0.0]  # seconds, as reckoned, at the first two tiers
        self._meter, self._interpretable = Meter(self.cost.compilation), True

    @functools.cached_property
    def rewritten(self) -> Traced:
        """For XLA: with tiny factorisations written out, and with the guards of `guards.py`."""
        with tracing():
            simpler = substitute(self.traced.jaxpr, lambda eqn: written_out(eqn) or by_inverse(eqn))
            return self.traced._replace(jaxpr=substitute(simpler, guard))

    @functools.cached_property
    def passes(self) -> int | None:
        """Over the data, if every run makes the same number."""
        return fixed_count(self.traced.jaxpr)

    def tier(self, runs: float, leaves: Sequence[Any]) -> int:
        """For so many expected runs."""
        cost, spent = self.cost, [0.0, 0.0] if is_steady() else self._spent
        if jax.default_backend() != "cpu":
            return OPTIMISED
        if (tier := pinned()) is None:
            small = max(runs * cost.interpreted, spent[INTERPRETED]) <= cost.compilation
            light = max(runs * cost.quick, spent[QUICK]) <= _OPTIMISING * cost.compilation
            compiled = max(self._code, default=INTERPRETED) * (not is_steady())
            tier = max(compiled, INTERPRETED if small else QUICK if light else OPTIMISED)
        return tier if tier or (self._interpretable and all(map(_is_local, leaves))) else QUICK

    def prepare(self, tier: int, leaves: Sequence[Any]) -> None:
        """Has XLA begin, on another thread, so that this one can go on tracing."""
        if tier != INTERPRETED and tier not in self._code:
            consts, run = self.rewritten.consts, self.rewritten.run

            def flat(*leaves: Any) -> Any:
                return jax.tree.leaves(run(consts, *leaves))

            flat.__name__ = self._name
            with tracing():
                lowered = jax.jit(flat).lower(*leaves)
            self._code[tier] = in_background(
                lambda: lowered.compile(_quick_options() if tier == QUICK else None)
            )

    def run(self, tier: int, rows: Sequence[Sequence[Any]], *, to_host: bool) -> list[list[Any]]:
        """The outputs for each row of arguments."""
        if tier == INTERPRETED:
            try:
                return [self._interpret(row) for row in rows]
            except Unsuited:
                self._interpretable, tier = False, QUICK
        self.prepare(tier, rows[0])
        code = self._code[tier].result()
        self._spent[QUICK] += len(rows) * self.cost.quick
        if not to_host:
            return [code(*row) for row in rows]
        # A callback reads its data in order, so its runs must not overlap.
        apart = not self.traced.jaxpr.effects and not any(map(is_spread, rows[0]))
        return map_in_threads(lambda row: list(map(as_numpy, code(*row))), rows, self.cost.quick * apart)

    def _interpret(self, leaves: Sequence[Any]) -> list[Any]:
        jaxpr, self._meter.spent = self.traced.jaxpr, 0.0
        with np.errstate(all="ignore"):
            if INTERPRETED not in self._code:
                self._code[INTERPRETED] = Interpreter(ClosedJaxpr(jaxpr, self.traced.consts), self._meter)
            outputs = self._code[INTERPRETED](
                *(to_numpy(a, v.aval) for a, v in zip(leaves, jaxpr.invars, strict=True))
            )
        self._spent[INTERPRETED] += max(self.cost.interpreted, self._meter.spent)
        return [from_numpy(value, v.aval) for value, v in zip(outputs, jaxpr.outvars, strict=True)]


def as_numpy(array: Any) -> Any:
    """A key, or an array that is split over devices, stays as it is."""
    return array if is_key(array) or not array.is_fully_replicated else np.asarray(array)


def is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


def _is_local(leaf: Any) -> bool:
    """Whether the caller has left it to JAX where this lies."""
    return not (isinstance(leaf, jax.Array) and leaf.committed)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """The first set that this XLA accepts, since its options come and go."""
    lowest = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    for options in ({**lowest, "xla_cpu_use_fusion_emitters": False}, lowest):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile(options)
            return options
    return {}

"""A traced program, and the four ways to run it.

| tier | ready in | suits |
|---|---|---|
| interpreted | no time | a program that runs a few times on little data |
| quick | some tenths of a second | most passes over small data |
| moderate | twice that | passes that take milliseconds |
| optimised | three times that | large data, and long use |

A program begins at the tier that its expected runs call for, and moves up as a fit goes on for long. The tiers agree
only to within rounding. So the choice rests on the present call's own counted work, never on the clock or on earlier
calls, and equal calls give equal bits. An accelerator has only the first tier and the last.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from emjax._arrays.keys import is_key
from emjax._arrays.platform import is_on_accelerator, platform
from emjax._errors import InputError
from emjax._limits import check_result
from emjax._runtime.cost import INTERPRETED, MODERATE, OPTIMISED, QUICK, cost_of
from emjax._runtime.guards import guard
from emjax._runtime.interpreter import Interpreter, Meter, Unsuited, from_numpy, to_numpy
from emjax._runtime.threads import in_background, in_threads
from emjax._symbolic.counter import fixed_count
from emjax._symbolic.jaxprs import ClosedJaxpr, Traced, substitute, trace, tracing
from emjax._symbolic.tiny import by_inverse, written_out
from emjax._symbolic.vectorised import vectorised

_PINS = {"interpreted": INTERPRETED, "quick": QUICK, "moderate": MODERATE, "optimised": OPTIMISED}
#: For each tier, the calls like this one that are expected. The interpreter is for what even many would hardly notice.
_EXPECTED_CALLS = (10, 2, 2)
#: A call waits at most so many seconds for a first compilation that only later calls would repay.
_MOST_WAGERED = 5
#: So many numbers come back from an accelerator in under a millisecond.
_SOON_COPIED = 2**18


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
        check_result([variable.aval for variable in self.traced.jaxpr.outvars], leaves)
        self.cost, self._name = cost_of(self.traced.jaxpr), fn.__name__
        self._returns_keys = any(is_key(variable.aval) for variable in self.traced.jaxpr.outvars)
        self._code: dict[int, Any] = {}
        self._meter = Meter(self.cost.of_compiling(QUICK))

    @functools.cached_property
    def rewritten(self) -> Traced:
        """For XLA: with tiny factorisations written out, and with the guards of `guards.py`."""
        with tracing():
            simpler = substitute(
                self.traced.jaxpr, lambda eqn: written_out(eqn) or by_inverse(eqn), by_kind=True
            )
            return self.traced._replace(jaxpr=substitute(simpler, guard, by_kind=True))

    @functools.cached_property
    def passes(self) -> int | None:
        """Over the data, if every run makes the same number."""
        return fixed_count(self.traced.jaxpr)

    @functools.cached_property
    def _interpreter(self) -> Interpreter | None:
        """None if some operation has no rule in NumPy."""
        with contextlib.suppress(Unsuited), np.errstate(all="ignore"):
            return Interpreter(ClosedJaxpr(self.traced.jaxpr, self.traced.consts), self._meter)
        return None

    def tier(self, runs: float, leaves: Sequence[Any], so_far: float = 0) -> int:
        """For so many runs expected in this call, and so many made in it."""

        def repays(tier: int) -> bool:
            """Whether the next tier is worth its compilation, for the runs to come or for those so far."""
            cost = self.cost
            saved = _EXPECTED_CALLS[tier] * (cost.of_run(tier) - cost.of_run(tier + 1))
            price = cost.of_compiling(tier + 1)
            if (
                tier == INTERPRETED
                and price - max(runs, so_far) * saved / _EXPECTED_CALLS[tier] > _MOST_WAGERED
            ):
                return False
            return runs * saved > price - cost.of_compiling(tier) or so_far * saved > price

        if (tier := pinned()) is None:
            tier = INTERPRETED
            while tier < OPTIMISED and repays(tier):
                tier += 1
        if tier == INTERPRETED and all(map(_is_local, leaves)) and self._interpreter:
            return tier
        return max(tier, QUICK) if platform() == "cpu" else OPTIMISED

    def prepare(self, tier: int, leaves: Sequence[Any]) -> None:
        """Has XLA begin, on another thread, so that this one can go on tracing."""
        if tier != INTERPRETED and tier not in self._code:
            traced = self.rewritten
            if tier > QUICK and platform() == "cpu":
                with tracing():
                    traced = traced._replace(jaxpr=substitute(traced.jaxpr, vectorised, by_kind=True))

            def flat(*leaves: Any) -> Any:
                return jax.tree.leaves(traced.run(traced.consts, *leaves))

            flat.__name__ = self._name
            with tracing():
                lowered = jax.jit(flat).lower(*leaves)
            self._code[tier] = in_background(lambda: lowered.compile(options_for(tier)))

    def run(self, tier: int, rows: Sequence[Sequence[Any]], *, to_host: bool) -> list[list[Any]]:
        """The outputs for each row of arguments. The interpreter raises `Unsuited` if a loop runs too long."""
        if tier == INTERPRETED:
            return [self._interpret(row) for row in rows]
        self.prepare(tier, rows[0])
        code = self._code[tier].result()
        if not to_host:
            return [code(*row) for row in rows]
        # A callback reads its data in order, so its runs must not overlap.
        if self.traced.jaxpr.effects or self._returns_keys or any(map(is_spread, rows[0])):
            return [list(map(as_numpy, code(*row))) for row in rows]

        def run_all(rows: Sequence[Any]) -> list[Any]:
            begun = [code(*row) for row in rows]  # XLA runs one while Python hands it the next
            return [list(map(np.asarray, outputs)) for outputs in begun]

        return in_threads(run_all, rows, self.cost.of_run(tier))

    def _interpret(self, leaves: Sequence[Any]) -> list[Any]:
        jaxpr, self._meter.spent = self.traced.jaxpr, 0.0
        assert self._interpreter is not None
        with np.errstate(all="ignore"):
            outputs = self._interpreter(
                *(to_numpy(a, v.aval) for a, v in zip(leaves, jaxpr.invars, strict=True))
            )
        return [from_numpy(value, v.aval) for value, v in zip(outputs, jaxpr.outvars, strict=True)]


def as_numpy(array: Any) -> Any:
    """A key, or an array that is split over devices, stays as it is."""
    return array if is_key(array) or not array.is_fully_replicated else np.asarray(array)


def is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


def _is_local(leaf: Any) -> bool:
    """Whether the caller has left it to JAX where this lies, and NumPy can soon read it."""
    if not isinstance(leaf, jax.Array):
        return True
    return not leaf.committed and (leaf.size <= _SOON_COPIED or not is_on_accelerator(leaf))


@functools.cache
def options_for(tier: int) -> dict[str, Any]:
    """The first set that this XLA accepts, since its options come and go."""
    less: dict[str, Any] = {
        "xla_backend_optimization_level": tier - QUICK,
        "xla_llvm_disable_expensive_passes": True,
    }
    # More parts than these cost more than they save.
    less["xla_cpu_parallel_codegen_split_count"] = 1 if tier == QUICK else 2
    for options in () if tier == OPTIMISED else ({**less, "xla_cpu_use_fusion_emitters": False}, less):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: ()).lower().compile(options)
            return options
    return {}

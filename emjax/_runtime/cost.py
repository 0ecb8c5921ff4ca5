"""What a traced program costs to compile and to run, reckoned from its operations and their sizes.

No clock is read, so the same calls always make the same choices. The rates are those of one core of an ordinary
server. Only their ratios matter, and only roughly.
"""

import math
import weakref
from typing import Any, NamedTuple

import numpy as np

from emjax._symbolic.jaxprs import JaxprEqn, inner_jaxprs, opened, shape_of
from emjax._symbolic.primitives import called

INTERPRETED, QUICK, MODERATE, OPTIMISED = range(4)


class _Rate(NamedTuple):
    """In seconds."""

    compiling: float  # an operation
    step: float
    entry: float


_RATES = {
    INTERPRETED: _Rate(0, 1.5e-6, 2e-9),
    QUICK: _Rate(8e-4, 3e-8, 8e-10),
    MODERATE: _Rate(1.5e-3, 1e-8, 2.6e-10),
    OPTIMISED: _Rate(2.6e-3, 1e-8, 1.6e-10),
}
#: Compiling even nothing takes as long as so many operations.
_LEAST_SIZE = 50
#: What one entry of these counts as. They are slow at any tier, and in NumPy most of all.
_SLOW = dict(lgamma=20, polygamma=80, erf=20, erfc=20, erf_inv=40, random_bits=10, gather=2) | {
    "scatter-add": 10
}
#: A loop of unknown length, such as a search for a mode, is taken to run so many times.
_USUAL_ITERATIONS = 8
#: These read no entry, or only stand for another layout.
_FREE = frozenset({"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "stop_gradient", "iota"})
#: So many multiplications of a matrix product take as long as one entry of any other operation.
_PRODUCTS_AN_ENTRY = 8
#: And so many of the entries that a scatter leaves as they are, which are at most copied.
_UNTOUCHED_AN_ENTRY = 128


class Cost(NamedTuple):
    size: int  # the operations that are written down
    steps: float  # those that are carried out, with loops unrolled
    entries: float  # that they compute

    def of_run(self, tier: int) -> float:
        """In seconds."""
        return _RATES[tier].step * self.steps + _RATES[tier].entry * self.entries

    def of_compiling(self, tier: int) -> float:
        return _RATES[tier].compiling * (_LEAST_SIZE + self.size)


_KNOWN: weakref.WeakKeyDictionary[Any, Cost] = weakref.WeakKeyDictionary()


def cost_of(closed: Any) -> Cost:
    jaxpr = opened(closed)[0]
    if jaxpr not in _KNOWN:
        _KNOWN[jaxpr] = Cost(*map(sum, zip(Cost(0, 0, 0), *map(_of_equation, jaxpr.eqns), strict=True)))
    return _KNOWN[jaxpr]


def _of_equation(eqn: JaxprEqn) -> Cost:
    name, only = eqn.primitive.name, called(eqn)[0]
    if only is not None:
        return cost_of(only)
    if inner := [cost_of(jaxpr) for jaxpr in inner_jaxprs(eqn.params) if not name.startswith("scatter")]:
        sizes, steps, each = zip(*inner, strict=True)
        count = _USUAL_ITERATIONS if name == "while" else eqn.params.get("length", 1)
        return Cost(1 + sum(sizes), count * (2 + max(steps)), count * max(each))
    read = eqn.invars if name.startswith(("reduce", "arg", "scatter")) else []
    entries = 0 if name in _FREE else max((math.prod(shape_of(v)) for v in (*eqn.outvars, *read)), default=0)
    if name.startswith("scatter"):
        entries = max(entries // _UNTOUCHED_AN_ENTRY, math.prod(shape_of(eqn.invars[2])))
    if name == "dot_general":
        summed = math.prod(shape_of(eqn.invars[0])[axis] for axis in eqn.params["dimension_numbers"][0][0])
        entries += entries * summed // _PRODUCTS_AN_ENTRY
    return Cost(1, 1, entries * _SLOW.get(name, 1))


def peak_bytes(closed: Any) -> int:
    """The most that a program's own values hold at once. XLA fuses many of them away, so this errs high."""
    jaxpr = opened(closed)[0]
    last = {id(v): i for i, eqn in enumerate(jaxpr.eqns) for v in eqn.invars}
    last |= {id(v): len(jaxpr.eqns) for v in jaxpr.outvars}
    freed, live, peak = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for i, eqn in enumerate(jaxpr.eqns):
        peak = max(peak, live + max(map(peak_bytes, inner_jaxprs(eqn.params)), default=0))
        for variable in () if eqn.primitive.name in _FREE else eqn.outvars:
            size = math.prod(shape_of(variable)) * getattr(variable.aval, "dtype", np.dtype(bool)).itemsize
            live += size
            freed[last.get(id(variable), i)] += size
        peak, live = max(peak, live), live - freed[i]
    return peak

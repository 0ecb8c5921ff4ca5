"""Find indices that are out of range, which JAX would clamp without a word.

The function is run again with every such look-up poisoned. If its result changes, the index mattered;
one that a `where` discards is harmless. An index from the data that is negative or NaN counts as out of
range: it is nearly always a code for "missing", and would read the last entry or the first.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from emjax._symbolic.jaxprs import Replacement, bind, inner_jaxprs, opened, substitute, trace
from emjax._symbolic.primitives import CALLS, CUSTOM_DERIVATIVE, beyond_range, is_take

Report = Callable[[Any, Any, Any], None]

#: Stands for a NaN that was cast to an index; and, plus the code, for a negative one given to `jnp.take`. JAX reads
#: a real entry at both, so a mask that multiplies by zero discards them, and their poison must be finite.
MISSING = 2**28
_MOST_NEGATIVE_CODE = 2**20


def index_matters(
    fn: Callable[[Any, Any], Any], other: Any, data: Any, report: Report | None = None
) -> Array:
    """Whether `fn(other, data)` depends on a look-up that is out of range.

    `report(bad, index, size)` is called back with the values at each look-up.
    """
    traced = trace(fn, other, data)
    n_data = len(jax.tree.leaves(data))
    codes: dict[int, Replacement] = {}
    _mark_codes(traced.jaxpr, [False] * (len(traced.jaxpr.invars) - n_data) + [True] * n_data, codes)

    def poison(eqn: JaxprEqn) -> Replacement | None:
        return codes.get(id(eqn)) or (functools.partial(_poisoned, eqn, report) if _looks_up(eqn) else None)

    def clamp(eqn: JaxprEqn) -> Replacement | None:
        return functools.partial(_clamped, eqn) if eqn.primitive.name == "gather" and _looks_up(eqn) else None

    if not codes and not has_look_ups(traced.jaxpr):
        return jnp.array(False)

    def run(rule: Callable[[JaxprEqn], Replacement | None]) -> list[Any]:
        edited = traced._replace(jaxpr=substitute(traced.jaxpr, rule))
        return jax.tree.leaves(edited.run(traced.consts, other, data))

    changed = jnp.array(False)
    for strict, lenient in zip(run(poison), run(clamp), strict=True):
        if jnp.issubdtype(strict.dtype, jnp.floating):
            changed |= jnp.any(~jnp.isclose(strict, lenient, rtol=1e-2, atol=1e-2) & ~jnp.isnan(lenient))
        else:
            changed |= jnp.any(strict != lenient)
    return changed


def can_misread(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether `fn` looks anything up."""
    return has_look_ups(trace(fn, *args).jaxpr)


def as_given(index: int) -> float:
    """An index that `report` saw, as the data had it."""
    return index if not _is_missing(index) else index - MISSING if index < MISSING else math.nan


def _is_missing(index: Any) -> Any:
    return abs(index - MISSING) <= _MOST_NEGATIVE_CODE


def _looks_up(eqn: JaxprEqn) -> bool:
    """A look-up whose author has not said what an index out of range means."""
    if eqn.primitive.name == "gather":
        return beyond_range(eqn.params) is None
    return eqn.primitive.name == "dynamic_slice" and len(eqn.invars) > 1


def has_look_ups(jaxpr: Any) -> bool:
    return any(
        _looks_up(eqn) or any(map(has_look_ups, inner_jaxprs(eqn.params))) for eqn in opened(jaxpr)[0].eqns
    )


def _clamped(eqn: JaxprEqn, *inputs: Array) -> list[Array]:
    if eqn.primitive.name == "gather":
        eqn = eqn.replace(params={**eqn.params, "mode": lax.GatherScatterMode.CLIP})
    return bind(eqn, *inputs)


def _poisoned(eqn: JaxprEqn, report: Report | None, table: Array, *indices: Array) -> list[Array]:
    (result,) = _clamped(eqn, table, *indices)
    sliced = eqn.primitive.name == "dynamic_slice"
    axes = range(table.ndim) if sliced else eqn.params["dimension_numbers"].start_index_map
    index = jnp.stack(indices) if sliced else indices[0]
    sizes = jnp.array([table.shape[axis] for axis in axes], int)
    last = sizes - jnp.array([eqn.params["slice_sizes"][axis] for axis in axes], int)
    outside = (index < 0) | (index > last)
    if report is not None:
        jax.debug.callback(report, outside, index, jnp.broadcast_to(sizes, index.shape))

    def by_entry(flags: Array) -> Array:
        flags = jnp.any(flags, axis=-1)
        return flags if sliced else jnp.expand_dims(flags, eqn.params["dimension_numbers"].offset_dims)

    bad = by_entry(outside)
    if jnp.issubdtype(result.dtype, jnp.floating):
        # Another value of like size, which is still a probability if the entry was one.
        other = jnp.where(jnp.abs(result) < 0.3, result + 0.5, result / 4)
        return [jnp.where(bad, jnp.where(by_entry(_is_missing(index.astype(int))), other, jnp.nan), result)]
    if jnp.issubdtype(result.dtype, jnp.integer):
        return [jnp.where(bad, jnp.iinfo(result.dtype).max // 4, result)]
    return [result ^ bad if result.dtype == bool else result]


def _unwrapped(negative: Array, index: Array, wrapped: Array) -> list[Array]:
    return [index]


def _marked_if_negative(negative: Array, index: Array, wrapped: Array) -> list[Array]:
    return [jnp.where(negative, jnp.maximum(index, -_MOST_NEGATIVE_CODE) + MISSING, index)]


def _marked_if_nan(eqn: JaxprEqn, value: Array) -> list[Array]:
    return [jnp.where(jnp.isnan(value), MISSING, bind(eqn, value)[0])]


def _mark_codes(
    jaxpr: Any, from_data: list[bool], codes: dict[int, Replacement], in_take: bool = False
) -> list[bool]:
    """Collect, each with its replacement, the equations that would turn a missing-value code into a valid index.

    Those are `where(i < 0, i + size, i)` and casts of floats, on values from the data. Returns which of the
    jaxpr's results come from the data.
    """
    tainted = {v for v, flag in zip(jaxpr.invars, from_data, strict=True) if flag}
    source = {v: eqn for eqn in jaxpr.eqns for v in eqn.outvars}

    def is_tainted(v: Any) -> bool:
        return not isinstance(v, Literal) and v in tainted

    def made_by(v: Any, name: str, index: Any) -> bool:
        eqn = None if isinstance(v, Literal) else source.get(v)
        return eqn is not None and eqn.primitive.name == name and eqn.invars[0] is index

    def wraps(negative: Any, index: Any, wrapped: Any) -> bool:
        whole = is_tainted(index) and jnp.issubdtype(index.aval.dtype, jnp.integer)
        if not (whole and made_by(negative, "lt", index) and made_by(wrapped, "add", index)):
            return False
        bound = source[negative].invars[1]
        return not isinstance(bound, Literal) or bound.val == 0

    for eqn in jaxpr.eqns:
        name, flags = eqn.primitive.name, [is_tainted(v) for v in eqn.invars]
        outputs, inner = [any(flags)] * len(eqn.outvars), [opened(j)[0] for j in inner_jaxprs(eqn.params)]
        if name == "select_n" and len(flags) == 3 and wraps(*eqn.invars):
            codes[id(eqn)] = _marked_if_negative if in_take else _unwrapped
        elif in_take and name in CALLS and len(flags) == 3 and wraps(*(eqn.invars[i] for i in (0, 2, 1))):
            codes[id(eqn)] = lambda negative, wrapped, index: _marked_if_negative(negative, index, wrapped)
        elif name == "convert_element_type" and flags[0]:
            before, after = eqn.invars[0].aval.dtype, eqn.outvars[0].aval.dtype
            if jnp.issubdtype(before, jnp.floating) and after in (jnp.int32, jnp.int64):
                codes[id(eqn)] = functools.partial(_marked_if_nan, eqn)
        elif name in CALLS or name == CUSTOM_DERIVATIVE:
            outputs = _mark_codes(inner[0], flags, codes, is_take(eqn))
        elif name in ("scan", "cond"):
            for branch in inner:
                _mark_codes(branch, flags[len(flags) - len(branch.invars) :], codes)
        elif name == "while":
            _mark_codes(opened(eqn.params["body_jaxpr"])[0], flags[eqn.params["cond_nconsts"] :], codes)
        tainted.update(v for v, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return [is_tainted(v) for v in jaxpr.outvars]

"""Find indices that are out of range, which JAX would clamp without a word.

The function is run again with every such look-up poisoned. If its result changes, the index mattered;
one that a `where` discards is harmless. A negative index that comes from the data counts as out of
range: it is nearly always a code for "missing", and would wrap to the last entry.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from emjax._tracing.jaxprs import CALLS, Replacement, bind, inner_jaxprs, opened, substitute, trace

Report = Callable[[Any, Any, Any], None]


def index_matters(
    fn: Callable[[Any, Any], Any], other: Any, data: Any, report: Report | None = None
) -> Array:
    """Whether `fn(other, data)` depends on a look-up that is out of range.

    `report(bad, index, size)` is called back with the values at each look-up.
    """
    traced = trace(fn, other, data)
    n_data = len(jax.tree.leaves(data))
    wraps: set[int] = set()
    _mark_wraps(traced.jaxpr, [False] * (len(traced.jaxpr.invars) - n_data) + [True] * n_data, wraps)

    def run(rule: Callable[[JaxprEqn], Replacement | None]) -> list[Any]:
        edited = traced._replace(jaxpr=substitute(traced.jaxpr, rule))
        return jax.tree.leaves(edited.run(traced.consts, other, data))

    def poison(eqn: JaxprEqn) -> Replacement | None:
        if id(eqn) in wraps:
            return lambda negative, index, wrapped: [index]
        return functools.partial(_poisoned, eqn, report) if _looks_up(eqn) else None

    def clamp(eqn: JaxprEqn) -> Replacement | None:
        fills = eqn.primitive.name == "gather" and _looks_up(eqn)
        clipped = eqn.replace(params={**eqn.params, "mode": lax.GatherScatterMode.CLIP}) if fills else None
        return functools.partial(bind, clipped) if clipped else None

    changed = jnp.array(False)
    for strict, lenient in zip(run(poison), run(clamp), strict=True):
        if jnp.issubdtype(strict.dtype, jnp.floating):
            changed |= jnp.any(~jnp.isclose(strict, lenient, rtol=1e-2, atol=1e-2) & ~jnp.isnan(lenient))
        else:
            changed |= jnp.any(strict != lenient)
    return changed


def _looks_up(eqn: JaxprEqn) -> bool:
    """A look-up whose author has not said what an index out of range means."""
    if eqn.primitive.name == "gather":
        mode, fill = eqn.params["mode"], eqn.params["fill_value"]
        chosen = mode == lax.GatherScatterMode.FILL_OR_DROP and fill is not None and abs(fill) < 2**31 - 1
        if mode == lax.GatherScatterMode.CLIP or chosen:
            return False
    return eqn.primitive.name in ("gather", "dynamic_slice") and len(eqn.invars) > 1


def _poisoned(eqn: JaxprEqn, report: Report | None, table: Array, *indices: Array) -> list[Array]:
    (result,) = bind(eqn, table, *indices)
    sliced = eqn.primitive.name == "dynamic_slice"
    axes = range(table.ndim) if sliced else eqn.params["dimension_numbers"].start_index_map
    index = jnp.stack(indices) if sliced else indices[0]
    sizes = jnp.array([table.shape[axis] for axis in axes], int)
    last = sizes - jnp.array([eqn.params["slice_sizes"][axis] for axis in axes], int)
    outside = (index < 0) | (index > last)
    if report is not None:
        jax.debug.callback(report, outside, index, jnp.broadcast_to(sizes, index.shape))
    bad = jnp.any(outside, axis=-1)
    if not sliced:
        bad = jnp.expand_dims(bad, eqn.params["dimension_numbers"].offset_dims)
    if jnp.issubdtype(result.dtype, jnp.floating):
        return [jnp.where(bad, jnp.nan, result)]
    if jnp.issubdtype(result.dtype, jnp.integer):
        return [jnp.where(bad, jnp.iinfo(result.dtype).max // 4, result)]
    return [result ^ bad if result.dtype == bool else result]


def _mark_wraps(jaxpr: Any, from_data: list[bool], wraps: set[int]) -> list[bool]:
    """Collect the equations `where(i < 0, i + size, i)` that wrap an index from the data."""
    tainted = {v for v, flag in zip(jaxpr.invars, from_data, strict=True) if flag}
    source = {v: eqn for eqn in jaxpr.eqns for v in eqn.outvars}

    def made_by(v: Any, name: str, index: Any) -> bool:
        eqn = None if isinstance(v, Literal) else source.get(v)
        return eqn is not None and eqn.primitive.name == name and eqn.invars[0] is index

    def is_tainted(v: Any) -> bool:
        return not isinstance(v, Literal) and v in tainted

    for eqn in jaxpr.eqns:
        flags = [is_tainted(v) for v in eqn.invars]
        outputs = [any(flags)] * len(eqn.outvars)
        if eqn.primitive.name in CALLS:
            outputs = _mark_wraps(opened(inner_jaxprs(eqn.params)[0])[0], flags, wraps)
        elif eqn.primitive.name == "scan":
            _mark_wraps(opened(eqn.params["jaxpr"])[0], flags, wraps)
        elif eqn.primitive.name == "cond":
            for branch in eqn.params["branches"]:
                _mark_wraps(opened(branch)[0], flags[1:], wraps)
        elif eqn.primitive.name == "select_n" and len(flags) == 3 and flags[1]:
            negative, index, wrapped = eqn.invars
            whole = jnp.issubdtype(index.aval.dtype, jnp.integer)
            if whole and made_by(negative, "lt", index) and made_by(wrapped, "add", index):
                wraps.add(id(eqn))
        tainted.update(v for v, flag in zip(eqn.outvars, outputs, strict=True) if flag)
    return [is_tainted(v) for v in jaxpr.outvars]

"""Computes in float64 what a user's function wrote in float32.

With x64 off, a global made by `jnp` is float32, and a cast to float32 does nothing. In a call that computes in 64 bits,
either would round the parameters, or would not even trace. So such a trace is run again with wider types.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from emjax._arrays.keys import is_key
from emjax._arrays.precision import narrowed
from emjax._symbolic.jaxprs import Traced, bind, inner_jaxprs, opened, trace

#: These read a number's bits, or call code that expects its own types.
_OF_FIXED_TYPE = ("bitcast_convert_type", "pure_callback", "io_callback", "ffi_call")


def trace_in_64_bits(fn: Callable[..., list[Any]], *kinds: Any) -> Traced:
    """As `trace`, but no step rounds to float32."""
    try:
        traced = trace(fn, *kinds)
    except (TypeError, FutureWarning) as mixed:  # as for a float32 carry of a scan, or the target of a `.set`
        try:
            with jax.enable_x64(False):
                traced = trace(fn, *narrowed(kinds))
        except Exception:
            raise mixed from mixed.__cause__
    else:
        if not _rounds(traced.jaxpr):
            return traced

    def wide(*args: Any) -> list[Any]:
        outputs = _run(traced.jaxpr, traced.consts, *args)
        return [own.astype(int) if own.dtype == np.int32 else own for own in outputs]

    return trace(wide, *kinds)


def _rounds(jaxpr: Jaxpr) -> bool:
    return any(
        any(getattr(v.aval, "dtype", None) == np.float32 for v in eqn.outvars)
        or any(_rounds(opened(inner)[0]) for inner in inner_jaxprs(eqn.params))
        for eqn in jaxpr.eqns
        if not _draws(eqn)
    )


def _draws(eqn: JaxprEqn) -> bool:
    """JAX's own samplers choose their types, and a draw's rounding is lost in its noise."""
    return any(is_key(v.aval) for v in eqn.invars)


def _wide(dtype: Any) -> Any:
    return np.dtype(np.float64) if dtype == np.float32 else dtype


def _as(value: Any, dtype: Any) -> Any:
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype else value.astype(dtype)
    return np.asarray(value, dtype)[()]


def _run(jaxpr: Any, consts: list[Any], *args: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(v: Any) -> Any:
        return _as(v.val if isinstance(v, Literal) else values[v], _wide(v.aval.dtype))

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: Any, *args: Any) -> list[Any]:
    if eqn.primitive.name in _OF_FIXED_TYPE or _draws(eqn):
        return bind(eqn, *(_as(arg, v.aval.dtype) for arg, v in zip(args, eqn.invars, strict=True)))
    if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return _with_its_own_derivative(eqn)(*args)
    return bind(eqn.replace(params={name: _wider(value) for name, value in eqn.params.items()}), *args)


def _wider(value: Any) -> Any:
    """A parameter of a primitive."""
    if isinstance(value, np.dtype):
        return _wide(value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr, consts = opened(value)
        avals: list[Any] = [v.aval for v in jaxpr.invars]
        kinds = (aval.update(dtype=_wide(aval.dtype)) for aval in avals)
        closed = jax.make_jaxpr(functools.partial(_run, jaxpr, consts))(*kinds)
        return closed if isinstance(value, type(closed)) else closed.jaxpr
    if isinstance(value, tuple) and inner_jaxprs(value):
        return getattr(value, "_make", tuple)(map(_wider, value))
    return value


def _with_its_own_derivative(eqn: Any) -> Any:
    """A custom rule is traced only when it is asked for, and must be widened then."""
    inputs, outputs = ([v.aval for v in variables] for variables in (eqn.invars, eqn.outvars))
    real = [i for i, aval in enumerate(inputs) if jax.dtypes.issubdtype(aval.dtype, np.floating)]
    value = functools.partial(_run, *opened(eqn.params["call_jaxpr"]))

    def of_real(args: Any) -> Callable[..., list[Any]]:
        return lambda *own: bind(eqn, *(own[real.index(i)] if i in real else a for i, a in enumerate(args)))

    def widened(fn: Callable[..., Any], kinds: Any, *args: Any) -> Any:
        traced = trace(fn, *kinds)
        return traced.result.unflatten(_run(traced.jaxpr, traced.consts, *jax.tree.leaves(args)))

    def forward(args: Any, tangents: Any) -> Any:
        return jax.jvp(of_real(args), [args[i] for i in real], tangents)

    def backward(args: Any, changes: Any) -> Any:
        return jax.vjp(of_real(args), *(args[i] for i in real))[1](changes)

    def pushed(args: Any, tangents: Any) -> Any:
        return widened(forward, (inputs, [inputs[i] for i in real]), args, [tangents[i] for i in real])

    def pulled(args: Any, changes: Any) -> Any:
        found = iter(widened(backward, (inputs, outputs), args, changes))
        return tuple(next(found) if i in real else None for i in range(len(args)))

    if eqn.primitive.name.startswith("custom_jvp"):
        (with_jvp := jax.custom_jvp(lambda *args: value(*args))).defjvp(pushed)
        return with_jvp
    (with_vjp := jax.custom_vjp(lambda *args: value(*args))).defvjp(
        lambda *args: (value(*args), args), pulled
    )
    return with_vjp

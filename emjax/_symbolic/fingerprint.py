"""A value that two jaxprs share only if they compute the same, derivatives included.

A printed jaxpr would not do: it leaves out the values of constants, and the rules of custom derivatives.
"""

import hashlib
import itertools
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from emjax._arrays.keys import raw
from emjax._settings import Static
from emjax._symbolic.jaxprs import bind, opened
from emjax._symbolic.primitives import CUSTOM_DERIVATIVE, name_of

#: A rule may call functions with rules of their own. No result of emjax takes more derivatives than this.
_ORDERS = 4
#: Stands for a part that cannot be read, such as a callback.
UNREADABLE = "unreadable"

_KNOWN: weakref.WeakKeyDictionary[Any, tuple[Any, ...]] = weakref.WeakKeyDictionary()


class Digest(NamedTuple):
    """Of an array."""

    shape: tuple[int, ...]
    dtype: str
    sha256: bytes


def fingerprint(closed: Any, orders: int = _ORDERS) -> tuple[Any, ...]:
    """A flat tuple, in which `UNREADABLE` may stand."""
    jaxpr, consts = opened(closed)
    body = _KNOWN.get(jaxpr) or tuple(_of_jaxpr(jaxpr, orders))
    if orders == _ORDERS:
        _KNOWN[jaxpr] = body
    return *body, *map(of_array, consts)


def of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()  # equal to no other
    array = np.ascontiguousarray(raw(value))
    return Digest(array.shape, array.dtype.name, hashlib.sha256(array.ravel().view(np.uint8).data).digest())


def _of_jaxpr(jaxpr: Jaxpr, orders: int) -> Iterator[Any]:
    numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(variables: Any) -> tuple[Any, ...]:
        return tuple((v.aval, of_array(v.val)) if isinstance(v, Literal) else numbers[v] for v in variables)

    yield tuple(v.aval for v in numbers)
    for eqn in jaxpr.eqns:
        yield eqn.primitive, name_of(eqn), read(eqn.invars)
        if eqn.primitive.name == CUSTOM_DERIVATIVE:
            yield from fingerprint(eqn.params["call_jaxpr"], orders)
            yield from _of_rule(eqn, orders - 1) if orders and name_of(eqn) == CUSTOM_DERIVATIVE else ()
        else:
            yield from _of_value(tuple(sorted(eqn.params.items())), orders)
        numbers.update(zip(eqn.outvars, itertools.count(len(numbers))))
    yield read(jaxpr.outvars)


def _of_value(value: Any, orders: int) -> Iterator[Any]:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield from fingerprint(value, orders)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _of_value(item, orders)
    elif isinstance(value, np.ndarray | np.generic | float):
        yield of_array(value)
    else:
        function = callable(value) and not isinstance(value, type | jax.sharding.Mesh)
        yield UNREADABLE if function or hasattr(value, "call_wrapped") else Static(value)


def _of_rule(eqn: JaxprEqn, orders: int) -> tuple[Any, ...]:
    avals: list[Any] = [v.aval for v in eqn.invars]
    fixed = eqn.params.get("num_consts", 0)
    moving = [i for i, aval in enumerate(avals) if i >= fixed and jnp.issubdtype(aval.dtype, jnp.inexact)]

    def slope(args: list[Any], tangents: list[Any]) -> Any:
        def call(*changed: Any) -> Any:
            return bind(eqn, *(dict(enumerate(args)) | dict(zip(moving, changed, strict=True))).values())

        return jax.jvp(call, [args[i] for i in moving], tangents)

    try:
        return fingerprint(jax.make_jaxpr(slope)(avals, [avals[i] for i in moving]), orders)
    except Exception:  # a derivative that does not exist need never be asked for
        return (UNREADABLE,)

"""Logarithms with other derivatives or other costs than JAX's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from emjax._arrays.platform import for_accelerator
from emjax._symbolic.jaxprs import Replacement, bind, substitute, trace
from emjax._symbolic.primitives import name_of


def with_flat_log_of_zero(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, with the same value, but a logarithm's derivative at zero is zero.

    An entry of `-inf` has weight zero, but zero times its infinite slope would be NaN in the whole gradient.
    """
    return _edited(_log_rule, fn, args)


def with_flat_xlogy(fn: Callable[..., Any], *args: Any) -> Any:
    """The same for `xlogy` alone. JAX's has a NaN slope at (0, 0), as for a count of 0 at the rate `z * rate`."""
    return _edited(_xlogy_rule, fn, args)


def _edited(rule: Callable[[JaxprEqn], Replacement | None], fn: Callable[..., Any], args: Any) -> Any:
    traced = trace(fn, *args)
    return traced._replace(jaxpr=substitute(traced.jaxpr, rule)).run(traced.consts, *args)


def _log_rule(eqn: JaxprEqn) -> Replacement | None:
    fn = {"log": flat_log, "log1p": flat_log1p}.get(name_of(eqn))
    return _xlogy_rule(eqn) if fn is None else lambda x: [fn(x)]


def _xlogy_rule(eqn: JaxprEqn) -> Replacement | None:
    name = name_of(eqn)
    pole = {"xlogy": 0, "xlog1py": -1}.get(name)
    if pole is None or len(eqn.invars) != 2:
        return None

    # The equation itself is kept, since after a `vmap` its arguments no longer simply broadcast.
    def call(x: Array, y: Array) -> Array:
        return bind(eqn, x, y)[0]

    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        away = jax.jvp(lambda x, y: call(x, jnp.where(y == pole, pole + 1, y)), primals, tangents)
        return flat(*primals), away[1]

    call.__name__ = call.__qualname__ = name  # by which the fast path knows it
    flat = jax.custom_jvp(call)
    flat.defjvp(slope)
    return lambda x, y: [flat(x, y)]


@jax.custom_jvp
def flat_log(x: Array) -> Array:
    return lax.log(x)


@jax.custom_jvp
def flat_log1p(x: Array) -> Array:
    return lax.log1p(x)


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """For positive numbers that float32 can hold.

    A CPU takes float64's logarithm one number at a time. Correcting float32's takes a quarter as long.
    """
    if x.dtype == jnp.float32 or for_accelerator():
        return lax.log(x)
    rough = lax.log(x.astype(jnp.float32)).astype(x.dtype)
    rest = x * jnp.exp(-rough) - 1
    return rough + rest * (1 - rest / 2)


def _slope(tangent: Array, x: Array) -> Array:
    return jnp.where(x == 0, 0, tangent / jnp.where(x == 0, 1, x))


quick_log.defjvps(lambda tangent, _, x: tangent / x)
flat_log.defjvps(lambda tangent, _, x: _slope(tangent, x))
flat_log1p.defjvps(lambda tangent, _, x: _slope(tangent, 1 + x))

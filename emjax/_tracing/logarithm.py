"""Logarithms whose derivative at zero is zero, for a function that returns many log probabilities at once.

An entry of `-inf` has weight zero, but zero times its infinite slope would be NaN in the whole gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from emjax._tracing.jaxprs import Replacement, substitute, trace


def with_flat_log_of_zero(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, with the same value."""
    traced = trace(fn, *args)
    return traced._replace(jaxpr=substitute(traced.jaxpr, _rule)).run(traced.consts, *args)


def _rule(eqn: JaxprEqn) -> Replacement | None:
    fn = {"log": flat_log, "log1p": flat_log1p}.get(eqn.primitive.name)
    return None if fn is None else lambda x: [fn(x)]


@jax.custom_jvp
def flat_log(x: Array) -> Array:
    return lax.log(x)


@jax.custom_jvp
def flat_log1p(x: Array) -> Array:
    return lax.log1p(x)


def _slope(tangent: Array, x: Array) -> Array:
    return jnp.where(x == 0, 0, tangent / jnp.where(x == 0, 1, x))


flat_log.defjvps(lambda tangent, _, x: _slope(tangent, x))
flat_log1p.defjvps(lambda tangent, _, x: _slope(tangent, 1 + x))

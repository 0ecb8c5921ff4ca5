"""Logarithms and log-gamma in float64 as plain arithmetic, for long arrays on a CPU.

XLA calls the C library for each number's logarithm or sine, which also keeps the loop around the call from being
vectorised. These forms are as accurate, and several times faster. They have no derivatives, so they go in last.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from emjax._symbolic.jaxprs import Replacement, bind, shape_of

#: On a shorter array, the longer program takes more time to compile than it saves.
_LONG = 2**12
#: The bits of √½, at which a number is cut into a power of two and a factor near one.
_ROOT_HALF = np.sqrt(0.5).view(np.int64)
_FRACTION_BITS = 52
#: The terms of the series for artanh that reach the last bit between √½ and √2.
_TERMS = 10
#: From this argument on, Stirling's series with these coefficients, B₂ₖ / (2k (2k - 1)), reaches the last bit.
_STIRLING_FROM = 10
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def vectorised(eqn: JaxprEqn) -> Replacement | None:
    """A rule for `substitute`."""
    name = eqn.primitive.name
    if name not in ("log", "log1p", "lgamma") or math.prod(shape_of(eqn.outvars[0])) < _LONG:
        return None
    if eqn.outvars[0].aval.dtype != np.float64:  # type: ignore[attr-defined]
        return None
    if name == "lgamma":  # only an argument that is not positive needs the sine
        return lambda x: lax.cond(jnp.any(x < 0), lambda: bind(eqn, x), lambda: [_log_gamma(x)])
    return lambda x: [_log(x) if name == "log" else _log(1 + x, x)]


def _log(x: Array, less_one: Array | None = None) -> Array:
    """With x = 2ᵉ (1 + f), it is e log 2 + 2 artanh(f / (2 + f)). `less_one` is x - 1, if that has more digits."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF) >> _FRACTION_BITS
    f = lax.bitcast_convert_type(bits - (power << _FRACTION_BITS), x.dtype) - 1
    f = f if less_one is None else jnp.where(power == 0, less_one, f)
    s, series = f / (2 + f), jnp.zeros(())
    for k in reversed(range(_TERMS)):
        series = series * (s * s) + 2 / (2 * k + 1)
    result = power.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series
    return jnp.where(x > 0, jnp.where(x < jnp.inf, result, x), jnp.where(x == 0, -jnp.inf, jnp.nan))


def _log_gamma(x: Array) -> Array:
    """For x ≥ 0. A small argument is first raised by Γ(x + 1) = x Γ(x)."""
    small = x < _STIRLING_FROM
    product = math.prod((x + step for step in range(1, _STIRLING_FROM)), start=x)
    y, series = jnp.where(small, x + _STIRLING_FROM, x), jnp.zeros(())
    inverse = 1 / y
    for coefficient in reversed(_STIRLING):
        series = series * (inverse * inverse) + coefficient
    result = (y - 0.5) * (_log(y) - 1) + (math.log(2 * math.pi) - 1) / 2 + series * inverse
    return jnp.where((x == 1) | (x == 2), 0, result - _log(jnp.where(small, product, 1)))

"""Logarithms, log-gamma and its derivatives in float64 as plain arithmetic, for long arrays on a CPU.

XLA calls the C library for each number's logarithm or sine, which also keeps the loop around the call from being
vectorised. These forms are as accurate, and several times faster. They have no derivatives, so they go in last.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from emjax._symbolic.jaxprs import Replacement, bind, shape_of
from emjax._symbolic.primitives import VECTORISED

#: On a shorter array, the longer program takes more time to compile than it saves.
_LONG = 2**12
#: The bits of √½, at which a number is cut into a power of two and a factor near one.
_ROOT_HALF = np.sqrt(0.5).view(np.int64)
_FRACTION_BITS = 52
#: The terms of the series for artanh that reach the last bit between √½ and √2.
_TERMS = 10
#: From this argument on, Stirling's series with these Bernoulli numbers, B₂ to B₁₆, reaches the last bit.
_STIRLING_FROM = 10
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def vectorised(eqn: JaxprEqn) -> Replacement | None:
    """A rule for `substitute`."""
    name = eqn.primitive.name
    if name not in VECTORISED or math.prod(shape_of(eqn.outvars[0])) < _LONG:
        return None
    if eqn.outvars[0].aval.dtype != np.float64:  # type: ignore[attr-defined]
        return None
    if name in ("log", "log1p"):
        return lambda x: [_log(x) if name == "log" else _log(1 + x, x)]
    series = {"lgamma": _log_gamma, "digamma": _digamma, "polygamma": _trigamma}[name]

    def replaced(*operands: Array) -> list[Array]:
        *order, x = operands
        # Only a negative argument needs the sine, and only a derivative has no sign at zero.
        usual = jnp.array(
            [~jnp.any(x < 0 if name == "lgamma" else x <= 0), *(jnp.all(own == 1) for own in order)]
        ).all()
        whole = jnp.broadcast_to(x, shape_of(eqn.outvars[0]))
        return lax.cond(usual, lambda: [series(whole)], lambda: list(bind(eqn, *operands)))

    return replaced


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
    small, y, steps = _raised(x)
    series = _series(y, [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]) / y
    result = (y - 0.5) * (_log(y) - 1) + (math.log(2 * math.pi) - 1) / 2 + series
    return jnp.where((x == 1) | (x == 2), 0, result - _log(jnp.where(small, math.prod(steps), 1)))


def _digamma(x: Array) -> Array:
    small, y, steps = _raised(x)
    series = _series(y, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]) / y
    return _log(y) - (0.5 + series) / y - jnp.where(small, sum(1 / own for own in steps), 0)


def _trigamma(x: Array) -> Array:
    small, y, steps = _raised(x)
    result = (1 + (0.5 + _series(y, _BERNOULLI) / y) / y) / y
    return result + jnp.where(small, sum(1 / (own * own) for own in steps), 0)


def _raised(x: Array) -> tuple[Array, Array, list[Array]]:
    """A small argument is raised by Γ(x + 1) = x Γ(x). Which are small, the new arguments, and those on the way."""
    small = x < _STIRLING_FROM
    return small, jnp.where(small, x + _STIRLING_FROM, x), [x + step for step in range(_STIRLING_FROM)]


def _series(y: Array, coefficients: Sequence[float]) -> Array:
    """In powers of 1 / y²."""
    inverse, total = 1 / (y * y), jnp.zeros(())
    for coefficient in reversed(coefficients):
        total = total * inverse + coefficient
    return total

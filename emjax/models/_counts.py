"""Poisson and binomial draws that are right for counts of any size.

JAX's samplers accept a draw by a difference of huge logarithms, which for a Poisson is always taken in float32. So
large counts come instead from a normal draw w, by the expansion of Cornish and Fisher (1938). With p = 0 for a Poisson:

    mean + σ w + (1 - 2p)(w² - 1) / 6 - ((1 + 2pq) w³ + (2 - 14pq) w) / 72σ,  rounded to a whole number.

The last term includes Sheppard's correction for the variance that the rounding adds.
"""

import jax
import jax.numpy as jnp
from jax import Array

#: From this variance on, the expansion misses no cumulative probability by more than about 1e-6.
_WIDE = 100.0
#: JAX's binomial test is blurred by the trials times the rounding unit. Beyond this blur a count that is not wide has
#: so small a chance that it is nearer to a Poisson.
_MOST_BLUR = 1e-2


def poisson(key: Array, rate: Array) -> Array:
    """As floats, which hold counts too large for an integer."""
    narrow = jax.random.poisson(key, jnp.minimum(rate, _WIDE))
    return jnp.where(rate < _WIDE, narrow, _wide(key, rate, 0.0))


def binomial(key: Array, trials: Array, logit: Array) -> Array:
    """The rarer outcome is the one counted, since a chance near one has lost its digits."""
    chance = jax.nn.sigmoid(-jnp.abs(logit))
    mean, many = trials * chance, trials * jnp.finfo(chance.dtype).eps > _MOST_BLUR
    narrow = jnp.where(many, poisson(key, mean), jax.random.binomial(key, jnp.where(many, 0, trials), chance))
    rare = jnp.where(mean * (1 - chance) < _WIDE, narrow, _wide(key, mean, chance))
    return jnp.where(logit < 0, rare, trials - rare)


def _wide(key: Array, mean: Array, p: Array | float) -> Array:
    w, pq, sd = jax.random.normal(key, jnp.shape(mean)), p * (1 - p), jnp.sqrt(mean * (1 - p))
    skew, tails = (1 - 2 * p) * (w**2 - 1) / 6, ((1 + 2 * pq) * w**3 + (2 - 14 * pq) * w) / (72 * sd)
    return jnp.round(mean + (sd * w + skew - tails))

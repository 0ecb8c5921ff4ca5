"""Counts of variance μ + μ² / dispersion, with the log link: a Poisson whose rate has a gamma distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaln
from jax.tree_util import Partial

from emjax.models._counts import poisson
from emjax.models._families.distribution import Distribution, Support, softplus
from emjax.models._families.poisson import MOST_RATE, CountFamily

#: From here on, three terms of Stirling's series give log Γ to 1e-13.
_STIRLING = 30.0


class NegativeBinomial(Distribution):
    support, is_discrete = Support(0), True

    def __init__(self, link: Array, dispersion: Array) -> None:
        self.link, self._size = link, dispersion

    @property
    def mean(self) -> Array:
        return jnp.exp(self.link)

    @property
    def variance(self) -> Array:
        return self.mean + self.mean**2 / self._size

    def log_prob(self, y: Array) -> Array:
        size = self._size
        rest = _log_rising(size, y) - gammaln(y + 1)
        return y * self.link - (y + size) * softplus(self.link - jnp.log(size)) + rest

    def cdf(self, y: Array) -> Array:
        chance = jax.nn.sigmoid(jnp.log(self._size) - self.link)
        return jnp.where(y < 0, 0, betainc(self._size, jnp.floor(jnp.maximum(y, 0)) + 1, chance))

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, self.mean, self._size)

    def sample(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        return poisson(second, self.mean * jax.random.gamma(first, self._size, self.link.shape) / self._size)


def _by_numpy(mean: Any, size: Any, random: np.random.Generator) -> Any:
    return random.poisson(np.fmin(random.gamma(size, mean / size), MOST_RATE))


def _log_rising(size: Array, y: Array) -> Array:
    """log Γ(size + y) − log Γ(size) − y log size. Near the Poisson its terms would cancel, so a series takes over."""
    small, large = jnp.minimum(size, 2 * _STIRLING), jnp.maximum(size, _STIRLING / 2)

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - x**-2 / 1260) * x**-2) / x

    series = (large + y - 0.5) * jnp.log1p(y / large) - y + remainder(large + y) - remainder(large)
    return jnp.where(size < _STIRLING, gammaln(small + y) - gammaln(small) - y * jnp.log(small), series)


class NegativeBinomialFamily(CountFamily):
    name, spread = "negative_binomial", "dispersion"

    def given(self, link: Array, params: Any, rows: Any) -> NegativeBinomial:
        return NegativeBinomial(link, params["dispersion"])

    def own_start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        return {"coef": coef, "dispersion": 1 / noise}

"""Zero inflation: with some chance an outcome is zero, whatever its family would have given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from emjax.models._families.distribution import Distribution, softplus


class ZeroInflated(Distribution):
    """`log_odds` is that of such a zero. A `plain` that has no zeros of its own is asked about `filler` instead."""

    def __init__(self, plain: Distribution, log_odds: Array, filler: float | None) -> None:
        self.link, self.support, self.is_discrete = plain.link, plain.support, plain.is_discrete
        self._plain, self._log_odds, self._filler = plain, log_odds, filler

    @property
    def mean(self) -> Array:
        return jax.nn.sigmoid(-self._log_odds) * self._plain.mean

    @property
    def variance(self) -> Array:
        chance = jax.nn.sigmoid(self._log_odds)
        return (1 - chance) * (self._plain.variance + chance * self._plain.mean**2)

    def log_prob(self, y: Array) -> Array:
        if self._filler is None:
            own = self._plain.log_prob(y)
            at_zero = self._log_odds + softplus(own - self._log_odds)
        else:
            own, at_zero = self._plain.log_prob(jnp.where(y == 0, self._filler, y)), self._log_odds
        return jnp.where(y == 0, at_zero, own) - softplus(self._log_odds)

    def cdf(self, y: Array) -> Array:
        chance = jax.nn.sigmoid(self._log_odds)
        return chance * (y >= 0) + (1 - chance) * self._plain.cdf(y)

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, self._plain.on_host, jax.nn.sigmoid(self._log_odds))

    def sample(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        own = self._plain.sample(first)
        return jnp.where(jax.random.logistic(second, own.shape) < self._log_odds, 0, own)


def _by_numpy(plain: Any, chance: Any, random: np.random.Generator) -> Any:
    return plain(random) * (random.random(chance.shape) >= chance)

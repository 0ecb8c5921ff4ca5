"""Student's t, about a centre."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc
from jax.tree_util import Partial

from emjax.models._families.distribution import Distribution


class StudentT(Distribution):
    def __init__(self, centre: Array, scale: Array, df: Array) -> None:
        self.link, self.mean, self._scale, self._df = centre, centre, scale, df

    @property
    def variance(self) -> Array:
        return jnp.where(self._df > 2, self._scale**2 * self._df / (self._df - 2), jnp.inf)

    def cdf(self, y: Array) -> Array:
        t = (y - self.mean) / self._scale
        tail = betainc(self._df / 2, 0.5, self._df / (self._df + t**2)) / 2
        return jnp.where(t < 0, tail, 1 - tail)

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, self.mean, self._scale, self._df)

    def sample(self, key: Array) -> Array:
        return self.mean + self._scale * jax.random.t(key, self._df, self.mean.shape)


def _by_numpy(centre: Any, scale: Any, df: Any, random: np.random.Generator) -> Any:
    return centre + scale * random.standard_t(df)

"""Positive amounts of variance μ² / dispersion, with the log link. So `dispersion` is the gamma's shape."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln
from jax.tree_util import Partial

from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution, Support
from emjax.validation import require


class Gamma(Distribution):
    support = Support(0)

    def __init__(self, link: Array, dispersion: Array) -> None:
        self.link, self._shape = link, dispersion

    @property
    def mean(self) -> Array:
        return jnp.exp(self.link)

    @property
    def variance(self) -> Array:
        return self.mean**2 / self._shape

    def log_prob(self, y: Array) -> Array:
        shape, gap = self._shape, jnp.log(y) - self.link
        return shape * (gap - jnp.exp(gap) + jnp.log(shape)) - gammaln(shape) - jnp.log(y)

    def cdf(self, y: Array) -> Array:
        return gammainc(self._shape, self._shape * jnp.maximum(y, 0) / self.mean)

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, self.mean, self._shape)

    def sample(self, key: Array) -> Array:
        drawn = self.mean * jax.random.gamma(key, self._shape, self.link.shape) / self._shape
        return jnp.maximum(drawn, jnp.finfo(drawn.dtype).tiny)


def _by_numpy(mean: Any, shape: Any, random: np.random.Generator) -> Any:
    return random.gamma(shape, mean / shape)


class GammaFamily(Family):
    name, spread, filler = "gamma", "dispersion", 1.0

    def given(self, link: Array, params: Any, rows: Any) -> Gamma:
        return Gamma(link, params["dispersion"])

    def checked(self, rows: dict[str, Any]) -> dict[str, Any]:
        reason = 'a gamma outcome must be positive. For exact zeros, give the design zero="1"'
        y = require(rows["y"], (rows["y"] > 0) | self.exempt(rows), "data['y']", reason)
        return {**super().checked(rows), "y": y}

    def rough_link(self, rows: Any) -> Array:
        return jnp.log(jnp.where(rows["y"] == 0, self.filler, rows["y"]))

    def own_start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        """The variance of log y is about 1 / shape, or its square where the shape is small."""
        return {"coef": coef, "dispersion": jnp.maximum(1 / noise, noise**-0.5)}

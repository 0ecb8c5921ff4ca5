"""Normal outcomes, whose mean is the link."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution


class Normal(Distribution):
    is_normal = True

    def __init__(self, mean: Array, sd: Array) -> None:
        self.link, self.mean, self._sd = mean, mean, sd

    @property
    def variance(self) -> Array:
        return self._sd**2

    def log_prob(self, y: Array) -> Array:
        return norm.logpdf(y, self.mean, self._sd)

    def cdf(self, y: Array) -> Array:
        return norm.cdf(y, self.mean, self._sd)

    def sample(self, key: Array) -> Array:
        return self.mean + self._sd * jax.random.normal(key, self.mean.shape)


class NormalFamily(Family):
    name, spread, reads = "normal", "sd", ("offset",)

    def given(self, link: Array, params: Any, rows: Any) -> Normal:
        return Normal(link, params["sd"])

    def rough_link(self, rows: Any) -> Array:
        return rows["y"]

    def own_start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        return {"coef": coef, "sd": jnp.sqrt(noise)}

"""Counts whose variance is their mean, with the log link."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc, gammaln
from jax.tree_util import Partial

from emjax.models._checks import counts
from emjax.models._counts import poisson
from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution, Support

#: In a start, a link is at most so far above a row's rough one. A class's mean then stays finite on far rows.
FARTHEST = 20
#: NumPy draws no count from a rate much above this.
MOST_RATE = 1e18


class Poisson(Distribution):
    support, is_discrete = Support(0), True

    def __init__(self, link: Array) -> None:
        self.link = link

    @property
    def mean(self) -> Array:
        return jnp.exp(self.link)

    variance = mean

    def log_prob(self, y: Array) -> Array:
        return y * self.link - gammaln(y + 1) - self.mean

    def cdf(self, y: Array) -> Array:
        return jnp.where(y < 0, 0, gammaincc(jnp.floor(jnp.maximum(y, 0)) + 1, self.mean))

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, self.mean)

    def sample(self, key: Array) -> Array:
        return poisson(key, self.mean)


def _by_numpy(rate: Any, random: np.random.Generator) -> Any:
    return random.poisson(np.fmin(rate, MOST_RATE))


class CountFamily(Family):
    """Of counts with no upper bound."""

    counts = True

    def checked(self, rows: dict[str, Any]) -> dict[str, Any]:
        return {**super().checked(rows), "y": counts(rows["y"], "data['y']")}

    def rough_link(self, rows: Any) -> Array:
        return jnp.log(rows["y"] + 0.5)


class PoissonFamily(CountFamily):
    name = "poisson"

    def given(self, link: Array, params: Any, rows: Any) -> Poisson:
        return Poisson(link)

    def rough_precision(self, rows: Any) -> Array:
        return rows["y"] + 0.5

    def working(self, link: Array, rows: Any, noise: Array) -> tuple[Array, Array]:
        weight = jnp.maximum(mean := jnp.exp(link), rows["y"] / 3)
        return (rows["y"] - mean) / jnp.where(weight > 0, weight, 1), weight

    def rough_log_density(self, residual: Array, variance: Array, rows: Any) -> Array:
        link = self.rough_link(rows) - jnp.maximum(residual, -FARTHEST)
        return rows["y"] * link - jnp.exp(link)

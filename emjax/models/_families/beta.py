"""Proportions of variance μ (1 − μ) / (1 + dispersion), with the logit link."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaln
from jax.tree_util import Partial

from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution, Support
from emjax.validation import require

#: In a start, a logit counts as no farther out than this. One proportion of 1e-12 would otherwise rule the rest.
_FARTHEST = 7


class Beta(Distribution):
    support = Support(0, 1)

    def __init__(self, link: Array, dispersion: Array) -> None:
        self.link, self._total = link, dispersion

    @property
    def mean(self) -> Array:
        return jax.nn.sigmoid(self.link)

    @property
    def variance(self) -> Array:
        return self.mean * jax.nn.sigmoid(-self.link) / (1 + self._total)

    def _shapes(self) -> tuple[Array, Array]:
        return self._total * self.mean, self._total * jax.nn.sigmoid(-self.link)

    def log_prob(self, y: Array) -> Array:
        a, b = self._shapes()
        return (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) + gammaln(self._total) - gammaln(a) - gammaln(b)

    def cdf(self, y: Array) -> Array:
        return betainc(*self._shapes(), jnp.clip(y, 0, 1))

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, *self._shapes())

    def sample(self, key: Array) -> Array:
        drawn = jax.random.beta(key, *self._shapes())
        return jnp.clip(drawn, jnp.finfo(drawn.dtype).tiny, 1 - jnp.finfo(drawn.dtype).eps)


def _by_numpy(a: Any, b: Any, random: np.random.Generator) -> Any:
    return random.beta(*np.fmax([a, b], np.finfo(a.dtype).tiny))


class BetaFamily(Family):
    name, spread, filler = "beta", "dispersion", 0.5

    def given(self, link: Array, params: Any, rows: Any) -> Beta:
        return Beta(link, params["dispersion"])

    def checked(self, rows: dict[str, Any]) -> dict[str, Any]:
        reason = 'a beta outcome must lie strictly between 0 and 1. For exact zeros, give the design zero="1"'
        inside = (rows["y"] > 0) & (rows["y"] < 1)
        return {
            **super().checked(rows),
            "y": require(rows["y"], inside | self.exempt(rows), "data['y']", reason),
        }

    def rough_link(self, rows: Any) -> Array:
        y = jnp.where(rows["y"] == 0, self.filler, rows["y"])
        return jnp.clip(jnp.log(y) - jnp.log1p(-y), -_FARTHEST, _FARTHEST)

    def own_start(self, coef: Array, noise: Array, rows: Any) -> dict[str, Array]:
        """About a mean of one half, the variance of the logit is about 4 / dispersion."""
        return {"coef": coef, "dispersion": 1 + 4 / noise}

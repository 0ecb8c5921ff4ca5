"""Successes out of `trials`, with the logit link."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, gammaln
from jax.tree_util import Partial

from emjax.models._checks import counts
from emjax.models._counts import binomial
from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution, Support, softplus
from emjax.models._families.poisson import FARTHEST
from emjax.validation import require


class Binomial(Distribution):
    is_discrete = True

    def __init__(self, link: Array, trials: Any) -> None:
        self.link, self.support, self._trials = link, Support(0, trials), trials

    @property
    def mean(self) -> Array:
        return self._trials * jax.nn.sigmoid(self.link)

    @property
    def variance(self) -> Array:
        return self.mean * jax.nn.sigmoid(-self.link)

    def log_prob(self, y: Array) -> Array:
        trials = self._trials
        rest = gammaln(trials + 1) - gammaln(trials - y + 1) - trials * softplus(self.link)
        return y * self.link - gammaln(y + 1) + rest

    def cdf(self, y: Array) -> Array:
        whole = jnp.floor(jnp.maximum(y, 0))
        inside = betainc(jnp.maximum(self._trials - whole, 1), whole + 1, jax.nn.sigmoid(-self.link))
        return jnp.where(y < 0, 0, jnp.where(y >= self._trials, 1, inside))

    @property
    def on_host(self) -> Partial:
        return Partial(_by_numpy, self._trials, jax.nn.sigmoid(self.link))

    def sample(self, key: Array) -> Array:
        return binomial(key, self._trials, self.link)


def _by_numpy(trials: Any, chance: Any, random: np.random.Generator) -> Any:
    return random.binomial(trials.astype(int), np.nan_to_num(chance))


class BinomialFamily(Family):
    name, counts, reads = "binomial", True, (*Family.reads, "trials")

    def given(self, link: Array, params: Any, rows: Any) -> Binomial:
        return Binomial(link, rows["trials"])

    def checked(self, rows: dict[str, Any]) -> dict[str, Any]:
        """`trials` is one unless it is given."""
        y, one = counts(rows["y"], "data['y']"), np.ones(rows["y"].shape) * rows.get("mask", 1)
        trials = counts(rows.get("trials", one), "data['trials']")
        y = require(y, y <= trials, "data['y']", "that is more successes than data['trials'] allows")
        return {**super().checked(rows), "y": y, "trials": trials}

    def rough_link(self, rows: Any) -> Array:
        return jnp.log((rows["y"] + 0.5) / (rows["trials"] - rows["y"] + 0.5))

    def rough_precision(self, rows: Any) -> Array:
        share = (rows["y"] + 0.5) / (rows["trials"] + 1)
        return rows["trials"] * share * (1 - share)

    def usable(self, rows: Any) -> Array:
        return super().usable(rows) * (rows["trials"] > 0)

    def working(self, link: Array, rows: Any, noise: Array) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(link)
        weight = rows["trials"] * jnp.maximum(chance * (1 - chance), 0.01)
        return (rows["y"] - rows["trials"] * chance) / jnp.where(weight > 0, weight, 1), weight

    def rough_log_density(self, residual: Array, variance: Array, rows: Any) -> Array:
        link = self.rough_link(rows) - jnp.maximum(residual, -FARTHEST)
        return rows["y"] * link - rows["trials"] * softplus(link)

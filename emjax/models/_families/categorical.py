"""Categories that are numbered from 0, with any chances."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax.models._families.distribution import Distribution, Support


class Categorical(Distribution):
    """`probs` has the categories on its last axis."""

    def __init__(self, probs: Array) -> None:
        self._probs, self.categories = probs, np.arange(probs.shape[-1]) * 1.0
        self.support = Support(0, probs.shape[-1] - 1)

    @property
    def probs(self) -> Array:
        return self._probs

    @property
    def mean(self) -> Array:
        return self.probs @ self.categories

    @property
    def variance(self) -> Array:
        return jnp.sum(self.probs * (self.categories - self.mean[..., None]) ** 2, -1)

    def log_prob(self, y: Array) -> Array:
        return jnp.log(jnp.sum(self.probs * (self.categories == y[..., None]), -1))

    def cdf(self, y: Array) -> Array:
        return jnp.sum(self.probs * (self.categories <= y[..., None]), -1)

    def sample(self, key: Array) -> Array:
        below = jnp.cumsum(self.probs, -1)[..., :-1]
        code = jnp.sum(jax.random.uniform(key, (*below.shape[:-1], 1)) >= below, -1)
        return jnp.asarray(self.categories)[code]

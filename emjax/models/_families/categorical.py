"""Categories that are numbered in a row, with any chances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax.models._families.distribution import Distribution, Support


class Categorical(Distribution):
    """`probs` has the categories on its last axis, and `categories` their values, which may differ between outcomes."""

    is_discrete = True

    def __init__(self, probs: Array, lowest: Any = 0) -> None:
        self._probs, self.categories = probs, np.add.outer(lowest, np.arange(probs.shape[-1], dtype=float))

    @property
    def support(self) -> Support:  # type: ignore[override]
        return Support(self.categories[..., 0], self.categories[..., -1])

    @property
    def probs(self) -> Array:
        return self._probs

    @property
    def mean(self) -> Array:
        return jnp.sum(self.probs * self.categories, -1)

    @property
    def variance(self) -> Array:
        return jnp.sum(self.probs * (self.categories - self.mean[..., None]) ** 2, -1)

    def log_prob(self, y: Array) -> Array:
        return jnp.log(jnp.sum(self.probs * (self.categories == y[..., None]), -1))

    def cdf(self, y: Array) -> Array:
        return jnp.sum(self.probs * (self.categories <= y[..., None]), -1)

    def sample(self, key: Array) -> Array:
        up_to = jnp.cumsum(self.probs, -1)
        passed = jax.random.uniform(key, (*up_to.shape[:-1], 1)) * up_to[..., -1:] >= up_to[..., :-1]
        return self.categories[..., 0] + jnp.sum(passed * np.diff(self.categories), -1)

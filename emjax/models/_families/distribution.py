"""What `Model.outcome` returns in a ready-made model. The names are those of NumPyro's distributions."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array


class Support(NamedTuple):
    lower_bound: Any = -np.inf
    upper_bound: Any = np.inf


class Distribution:
    """Of each entry of an array of outcomes, by itself."""

    #: The linear predictor, if there is one. The distribution then depends on z through this alone.
    link: Array
    mean: Any
    variance: Any
    support = Support()

    def log_prob(self, y: Array) -> Array:
        raise NotImplementedError

    def cdf(self, y: Array) -> Array:
        raise NotImplementedError

    def sample(self, key: Array) -> Array:
        raise NotImplementedError

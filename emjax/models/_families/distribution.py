"""What `Model.outcome` returns in a ready-made model. The names are those of NumPyro's distributions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    support, is_discrete = Support(), False
    #: Whether it is normal about its link. An interval for a new outcome then needs no draws.
    is_normal = False
    #: Where JAX's sampler is slow: a `Partial` that takes NumPy's generator, and draws the same on the host.
    on_host: Any = None

    def log_prob(self, y: Array) -> Array:
        raise NotImplementedError

    def cdf(self, y: Array) -> Array:
        raise NotImplementedError

    def sample(self, key: Array) -> Array:
        raise NotImplementedError


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ). Laplace's approximation takes four derivatives, and those of JAX's own make far longer programs."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


softplus.defjvp(lambda primals, tangents: (softplus(*primals), jax.lax.logistic(*primals) * tangents[0]))

"""What a pass over the data returns. The generic path and the fast path give the same."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._tracing.control import map_in_batches

T = TypeVar("T")

#: A function of Q that is linear in Q, such as its gradient at a point. It is summed over chunks.
Linear = Callable[[Callable[[Array], Array]], T]

#: Directions differentiated at once.
TANGENTS = 128


class Sums(NamedTuple):
    """At one point, without the prior."""

    log_likelihood: Array
    magnitude: Array  # of the terms in the log-likelihood, which sets its rounding error
    score: Array
    statistics: Array | None  # on the fast path: (classes, features)
    totals: Any  # of the model's own `statistics`, if they are wanted
    imprecise: Array | None = None  # on the fast path: whether the generic path must take over
    chains: Any = None  # of an MCMC, after the pass


class Matrices(NamedTuple):
    """The complete and missing information, and the Monte Carlo covariance of a sampled score."""

    complete: Array
    missing: Array
    noise: Array | None


def derivatives(
    fn: Callable[[Array], T], x: Array, directions: Array | None = None, limit: int = TANGENTS
) -> tuple[T, T]:
    """`fn(x)`, and its derivative along each direction, on a new first axis. By default, along each axis.

    At most `limit` directions are taken at once.
    """
    directions = jnp.eye(len(x)) if directions is None else directions
    if len(directions) <= limit:
        return jax.vmap(lambda v: jax.jvp(fn, (x,), (v,)), out_axes=(None, 0))(directions)
    return fn(x), map_in_batches(lambda v: jax.jvp(fn, (x,), (v,))[1], directions, limit)

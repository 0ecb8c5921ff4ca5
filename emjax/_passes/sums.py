"""What a pass over the data returns. The generic path and the fast path give the same."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array, lax

from emjax._arrays.platform import for_accelerator

T = TypeVar("T")

#: A function of Q that is linear in Q, such as its gradient at a point. It is summed over chunks.
Linear = Callable[[Callable[[Array], Array]], T]


class Sums(NamedTuple):
    """At one point, without the prior."""

    log_likelihood: Array
    magnitude: Array  # of the terms in the log-likelihood, which sets its rounding error
    score: Array
    statistics: Any  # on the fast path: (classes, features); for look-ups, an array a table
    totals: Any  # of the model's own `statistics`, if they are wanted
    imprecise: Array | None = None  # on the fast path: whether the generic path must take over
    chains: Any = None  # of an MCMC, after the pass
    gradient: Array | None = None  # d10Q in the parameters themselves, if a derived M-step needs it
    mode: Any = None  # of z, if the next pass is to search from there


class Matrices(NamedTuple):
    """The complete and missing information, and the Monte Carlo covariance of a sampled score."""

    complete: Array
    missing: Array
    noise: Array | None


def weighted_features(weight: Array, features: Array) -> Array:
    """`weight @ features.T`. On a CPU only the small matrices are transposed, where XLA would choose the large one."""
    if for_accelerator():
        return weight @ features.T
    keep = lax.optimization_barrier
    return keep(features @ keep(weight.T)).T

"""What NumPyro's supports mean to emjax: a parameter's constraint and start, and the values of a discrete latent."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to, constraints

from emjax._errors import ModelError
from emjax.constraints import Bijection, Interval, Ordered, Positive, PositiveDefinite, Real, Simplex

#: How far apart the entries of an estimated site start, in free coordinates: equal components would stay equal.
_SPREAD = 0.5


def of_entries(support: Any) -> Any:
    """Without the wrapper that `to_event` adds."""
    return of_entries(support.base_constraint) if isinstance(support, constraints.independent) else support


def is_real(support: Any) -> bool:
    return isinstance(of_entries(support), type(constraints.real))


def bijection(name: str, support: Any) -> Any:
    """From free coordinates to the support."""
    try:
        return biject_to(support)
    except NotImplementedError:
        raise ModelError(
            f"Site {name!r} has the support {support}, which NumPyro cannot map to the reals."
        ) from None


def constraint_for(name: str, support: Any) -> Any:
    """emjax's own where it has one, since those know their boundaries and have M-steps in closed form."""
    own = of_entries(support)
    if is_real(own):
        return Real()
    if isinstance(own, constraints.greater_than) and not np.ndim(own.lower_bound):
        return Positive(floor=float(own.lower_bound))
    if (
        isinstance(own, constraints.interval)
        and np.isfinite(np.subtract(own.upper_bound, own.lower_bound)).all()
    ):
        return Interval(np.asarray(own.lower_bound, float), np.asarray(own.upper_bound, float))
    for theirs, ours in (
        (constraints.simplex, Simplex),
        (constraints.ordered_vector, Ordered),
        (constraints.positive_definite, PositiveDefinite),
    ):
        if isinstance(own, type(theirs)):
            return ours()
    transform = bijection(name, support)
    return Bijection(lambda free: transform(free), lambda leaf: transform.inv(leaf))


def start_for(name: str, prior: Any, shape: tuple[int, ...], random: np.random.Generator) -> Any:
    """For an estimated site: near its prior's mean if it is real, and otherwise near zero in free coordinates.

    A draw from a vague prior, or the mean of a vague prior on a scale, would lie far from any estimate.
    """
    if prior.support.is_discrete:
        raise ModelError(f"Site {name!r} is discrete, so it cannot be estimated. Take it out of estimate.")
    transform = bijection(name, prior.support)
    free = np.zeros(transform.inverse_shape(shape))
    if is_real(prior.support):
        with contextlib.suppress(NotImplementedError):  # an improper prior has no mean
            free = free + np.nan_to_num(prior.mean, posinf=0, neginf=0)
    return transform(jnp.asarray(free + (free.size > 1) * random.uniform(-_SPREAD, _SPREAD, free.shape)))


def values_of(support: Any) -> range | None:
    """Those that an entry of a discrete site may take, if they are finite in number."""
    own = of_entries(support)
    if isinstance(own, type(constraints.boolean)):
        return range(2)
    if isinstance(own, constraints.integer_interval):
        return range(int(np.min(own.lower_bound)), int(np.max(own.upper_bound)) + 1)
    return None


def same_bounds(one: Any, other: Any) -> bool:
    return all(map(jnp.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))

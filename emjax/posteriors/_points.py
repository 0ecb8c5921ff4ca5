"""Weighted points: the form in which every E-step reaches a pass over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import along_rows

LogJoint = Callable[[Any, Any, Any], Array]


class Points(NamedTuple):
    """A unit's weighted points, stacked on the first axis.

    If `log_measure` is None, the weights and the evidence carry their own derivatives. Otherwise
    they carry none, and vary as exp(log_joint + log_measure): the objective restores their derivatives
    once it has set aside the points of weight zero, whose own may be NaN.
    """

    z: Any
    weight: Array
    log_evidence: Array | None = None
    log_measure: Array | None = None

    @classmethod
    def single(cls, point: Any, log_evidence: Array | None) -> "Points":
        """One point that holds all the weight."""
        return cls(jax.tree.map(lambda leaf: leaf[None], point), jnp.ones(1), log_evidence)


class Cloud(NamedTuple):
    """Several units' points. `each(fn, params)` is `fn(params, z, obs)` at all of them, on axes (points, units)."""

    each: Callable[[Callable[[Any, Any, Any], Any], Any], Any]
    joint: LogJoint  # the log-joint at a point; or its mean, at one that holds moments
    weight: Array
    log_evidence: Array  # of each unit; NaN if unknown

    def terms(self, params: Any) -> Array:
        return self.each(self.joint, params)

    def expected(self, params: Any, unit_weight: Array) -> Array:
        """These units' part of Q(params | the parameters of the E-step), without the prior."""
        return weighted_sum(self.weight * unit_weight, self.terms(params))

    def mean(self, values: Any) -> Any:
        """Each unit's, of what `each` gave."""
        return jax.tree.map(lambda leaf: jnp.sum(along_rows(self.weight, leaf) * leaf, 0), values)


def self_weighted(
    log_joint: LogJoint, params: Any, obs: Any, z: Any, log_measure: Array, *, far_out: bool = False
) -> Points:
    """Points weighted by the joint density. If some are `far_out`, where it may overflow, those get no weight."""
    held = jax.lax.stop_gradient((params, obs, z, log_measure))
    logits = jax.vmap(lambda point: log_joint(held[0], point, held[1]))(held[2]) + held[3]
    logits = jax.lax.stop_gradient(jnp.where(logits < jnp.inf, logits, -jnp.inf) if far_out else logits)
    top = jnp.max(logits)
    top = jnp.where(jnp.isfinite(top), top, 0)
    mass = jnp.exp(logits - top)
    total = jnp.sum(mass)
    return Points(z, mass / total, top + jnp.log(total), log_measure)


def totals_by_class(statistics: Any, params: Any, classes: Any, obs: Any, weight: Array) -> Any:
    """The sums of `statistics(params, z, obs)` over units, for each class. `weight` is (classes, units)."""

    # Statistics seldom depend on the class. Unswapped, they are computed once and summed by a matrix product.
    def total(share: Array, values: Array) -> Array:
        finite = jnp.isfinite(values)
        has_nan = jnp.any(~finite.reshape(len(share), -1).all(1) & (share != 0))
        return jnp.where(has_nan, jnp.nan, jnp.tensordot(share, jnp.where(finite, values, 0.0), 1))

    def one_class(z: Any, share: Array) -> Any:
        values = jax.vmap(lambda unit: statistics(params, z, unit))(obs)
        return jax.tree.map(lambda leaf: total(share, leaf), values)

    return jax.vmap(one_class)(classes, weight)


def weighted_sum(weight: Array, values: Array) -> Array:
    """Σ weight · value, where a weight of zero cancels an infinite value."""
    return jnp.sum(weight * jnp.where(weight == 0, 0, values))

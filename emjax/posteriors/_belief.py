"""What an E-step returns: what is known of z in each of some units, at one set of parameters.

A belief computes nothing until it is asked, so the likeliest path costs no smoother, and a draw no rule of quadrature.
This class answers from a posterior's weighted points. A family that knows better has a subclass beside its posterior.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import along_rows, take, vmap
from emjax._arrays.derivatives import change_in
from emjax._arrays.precision import by_precision, epsilon
from emjax._runtime.compiled import compiled_within
from emjax.posteriors._degree import exceeds_degree
from emjax.posteriors._points import Cloud, LogJoint, Points

Function = Callable[[Any, Any, Any], Any]
#: The error that a mean on a grid may have, as a share of the function's spread.
ON_A_GRID = 1e-3
#: A function's spread is its mean absolute deviation. One that is mostly zero gets this share of its standard deviation
#: too, or the mean of a rare event would be wanted to as many digits as any other.
_OF_THE_SD = 0.05
#: In float64 and float32: points of so little weight are the last that a rule keeps. A mean must not rest on them.
_LAST_WEIGHT = (1e-35, 1e-7)


class Scatter(NamedTuple):
    """Of a function over a unit's points, each as one vector. By these the error of a rule or of draws is judged."""

    mean: Array
    deviation: Array
    variance: Array


class Means(NamedTuple):
    """Each unit's."""

    mean: Any
    beyond: Array  # the function is not one whose mean this belief can give
    variance: Any = None  # of z itself, if it is real and more than its mean is known
    spread: Scatter | None = None  # if the points are approximate


@dataclass(frozen=True, eq=False)
class Belief:
    """`obs` holds the units on its first axis, and so do all the answers."""

    posterior: Any
    density: LogJoint
    params: Any
    obs: Any
    keys: Array | None = None  # for a posterior that draws
    draws: Any = None  # or one block of them, from Markov chains that are under way

    def cloud(self, *, through: bool = False) -> Cloud:
        """The weighted points, for Q and its derivatives. With `through`, the weights have the right derivatives."""
        points, joint = self._points(), functools.partial(self.posterior.joint, self.density)
        each, weight, evidence = self._arranged(points), points.weight.T, points.log_evidence
        if through and points.log_measure is not None:
            logits = each(joint, self.params) + points.log_measure.T
            change = change_in(logits) + jnp.where(jnp.isfinite(logits), 0, jnp.nan)
            if self.posterior.sampled:
                change *= len(weight) / (len(weight) - 1)  # makes the variance over draws unbiased
            weight = weight * jnp.exp(change)
            total = weight.sum(0)
            weight /= total
            if evidence is not None:
                evidence += jnp.where(jnp.isfinite(evidence), jnp.log(total), 0)
        return Cloud(
            each, joint, weight, jnp.full(weight.shape[1], jnp.nan) if evidence is None else evidence
        )

    def mean(self, fn: Function | None) -> Means:
        """Of `fn(params, z, obs)`; or of z, with each class as an indicator."""
        posterior, cloud = self.posterior, self.cloud(through=True)
        values = cloud.each(
            fn or (lambda _, z, __: jax.tree.map(lambda a: a * 1.0, posterior.indicators(z))), self.params
        )
        mean, beyond, variance = cloud.mean(values), jnp.zeros(cloud.weight.shape[1], bool), None
        if fn is None and posterior.degree != 1:
            variance = cloud.mean(jax.tree.map(lambda own, centre: (own - centre) ** 2, values, mean))
        if fn is not None and posterior.degree is not None:
            beyond = jax.vmap(functools.partial(self._is_beyond, fn))(self.obs)
        exact = posterior.exact and not posterior.sampled
        return Means(mean, beyond, variance, None if exact else _spread(values, cloud.weight))

    def mode(self) -> tuple[Any, Array]:
        """The most probable z, and whether it is possible at all."""

        def one(obs: Any) -> tuple[Any, Array]:
            z = self.posterior.mode(self.density, self.params, obs)
            return z, jnp.isfinite(self.density(self.params, z, obs))

        return jax.vmap(one)(self.obs)

    def draw(self, keys: Array, count: int) -> Any:
        """So many z from the posterior, on a second axis."""
        return jax.vmap(lambda obs, key: self.posterior.drawn(self.density, self.params, obs, key, count))(
            self.obs, keys
        )

    def typical_terms(self) -> tuple[Array, Callable[[Any], Array]]:
        """Weights, and log densities as a function of the parameters. Their slopes show the parameters' scale."""
        cloud = self.cloud()
        return cloud.weight, cloud.terms

    def _points(self) -> Points:
        if self.draws is not None:
            return jax.vmap(self.posterior.equally_weighted)(self.draws)
        one = functools.partial(unit_points, self.posterior, self.density, self.params)
        return jax.vmap(one)(self.obs, self.keys) if self.posterior.independent else vmap(one, self.obs, None)

    def _arranged(self, points: Points) -> Any:
        """`Cloud.each`. A `where` would hide the -inf of a point of weight zero, but not its NaN gradient.

        So such a point is swapped for its unit's heaviest before any function sees it.
        """
        z, unused = points.z, points.weight == 0
        if unused.shape[1] > 1:
            heaviest = jax.vmap(take)(z, jnp.argmax(points.weight, axis=1))
            z = jax.tree.map(
                lambda own, top: jnp.where(along_rows(unused, own), top[:, None], own), z, heaviest
            )
        return lambda fn, params: jax.vmap(jax.vmap(functools.partial(fn, params)), (1, None))(z, self.obs)

    def _is_beyond(self, fn: Function, obs: Any) -> Array:
        z = unit_points(self.posterior, self.density, self.params, obs, None).z
        return exceeds_degree(
            self.posterior, lambda z: ravel_pytree(fn(self.params, z, obs))[0], z, self.posterior.degree
        )


@compiled_within
def unit_points(posterior: Any, density: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
    """One unit's, traced once for all the programs that need them."""
    return posterior.points(density, params, obs, key)


def _spread(values: Any, weight: Array) -> Scatter:
    """`values` and `weight` are on axes (points, units)."""
    leaves = [leaf.reshape(*weight.shape, -1) for leaf in jax.tree.leaves(values)]
    values, weight = jax.lax.stop_gradient((jnp.concatenate(leaves, 2), weight[..., None]))
    mean = jnp.sum(weight * values, 0)
    deviation, variance = (jnp.sum(weight * jnp.abs(values - mean) ** power, 0) for power in (1, 2))
    spread = deviation + np.sqrt(epsilon()) * jnp.abs(mean)
    rare = jnp.sum(weight * (values == 0), 0) > 0.5
    last = jnp.sum(jnp.where(weight < by_precision(*_LAST_WEIGHT), weight * jnp.abs(values - mean), 0), 0)
    spread = jnp.where(
        rare, spread + _OF_THE_SD * jnp.sqrt(variance), jnp.where(last > ON_A_GRID * spread, 0, spread)
    )
    is_chance = jnp.all((values == 0) | (values == 1), 0)  # which is wanted to a fixed number of decimals
    return Scatter(mean, jnp.where(is_chance, 0.5, spread), variance)

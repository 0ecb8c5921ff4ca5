"""The families of factors. Each has a row of numbers for every element, and finds the best for a given density.

A density takes the entry with its elements' axes, and gives one value for each element.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from emjax._arrays.control import take
from emjax.posteriors._composed.nodes import weighted
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._normal.mode import find_modes

Density = Callable[[Any], Array]
#: A normal factor starts this narrow, as a logarithm, so that its first points lie where the density is finite.
_FIRST_LOG_SD = -2.0


class Factor:
    """`own` is on the axes (*elements, numbers)."""

    @property
    def count(self) -> int:
        """Of its points."""
        raise NotImplementedError

    def start(self, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def points(self, own: Array) -> tuple[Any, Array]:
        """Stacked values, and weights that give the mean of the log-joint. Some weights may be negative."""
        raise NotImplementedError

    def entropy(self, own: Array) -> Array:
        raise NotImplementedError

    def best(self, density: Density, own: Array) -> Array:
        """The factor that maximises the bound. A search for it begins at `own`."""
        raise NotImplementedError

    def mode(self, own: Array) -> Any:
        raise NotImplementedError

    def drawn(self, own: Array, key: Array) -> Any:
        raise NotImplementedError

    def moments(self, own: Array) -> tuple[Array, Array] | None:
        """Its mean and its variance, unless its points give them."""
        return None

    def mean_of(self, density: Density, own: Array) -> Any:
        z, weight = self.points(own)
        return weighted(weight, jax.vmap(density)(z))


@dataclass(frozen=True, eq=False)
class Categorical(Factor):
    """Its numbers are the classes' probabilities, as logarithms."""

    part: Discrete

    @property
    def count(self) -> int:
        return self.part.class_count(None)

    def start(self, shape: tuple[int, ...]) -> Array:
        return jnp.full((*shape, self.count), -math.log(self.count))

    def points(self, own: Array) -> tuple[Any, Array]:
        classes = jax.vmap(lambda index: jnp.full(own.shape[:-1], index))(jnp.arange(own.shape[-1]))
        return take(self.part.stacked(), classes), jnp.moveaxis(jax.nn.softmax(own), -1, 0)

    def entropy(self, own: Array) -> Array:
        return -jnp.sum(jax.nn.softmax(own) * jax.nn.log_softmax(own), -1)

    def best(self, density: Density, own: Array) -> Array:
        logs = jax.nn.log_softmax(jnp.moveaxis(jax.vmap(density)(self.points(own)[0]), 0, -1))
        return jnp.maximum(
            logs, 2 * math.log(jnp.finfo(logs.dtype).tiny)
        )  # a chance of zero, and still a usual number

    def mode(self, own: Array) -> Any:
        return take(self.part.stacked(), jnp.argmax(own, -1))

    def drawn(self, own: Array, key: Array) -> Any:
        return take(self.part.stacked(), jax.random.categorical(key, own))


@dataclass(frozen=True, eq=False)
class Dirichlet(Factor):
    """Its numbers are the logarithms of its concentrations. The density is c + a · log θ.

    Its mean is its value at exp E log θ, which is off the simplex, where a library's density is -inf. So that point
    is scaled onto the simplex, and three more points measure Σ a, by which the scaling changes the value.
    """

    k: int

    @property
    def count(self) -> int:
        return 4

    def start(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros((*shape, self.k))

    def probes(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Three points, and the weights by which their values give Σ a."""
        logs = jax.nn.log_softmax(np.outer([1.0, -1, 0], np.arange(self.k) % 2))
        weights = np.array([0.5, 0.5, -1])
        points = jnp.broadcast_to(jnp.exp(logs).reshape(3, *[1] * len(shape), -1), (3, *shape, self.k))
        return points, weights / (weights @ logs[:, 0])

    def points(self, own: Array) -> tuple[Array, Array]:
        logs, (probes, weights) = mean_logs(jnp.exp(own)), self.probes(own.shape[:-1])
        scale = jax.nn.logsumexp(logs, -1)
        point = jnp.maximum(jax.nn.softmax(logs), jnp.finfo(logs.dtype).tiny ** 0.5)
        return jnp.concatenate([point[None], probes]), jnp.concatenate(
            [1 + 0 * scale[None], jnp.tensordot(weights, scale, 0)]
        )

    def entropy(self, own: Array) -> Array:
        sizes = jnp.exp(own)
        return log_beta(sizes) - jnp.sum((sizes - 1) * mean_logs(sizes), -1)

    def best(self, density: Density, own: Array) -> Array:
        probes, weights = self.probes(own.shape[:-1])
        total = jnp.tensordot(weights, jax.vmap(density)(probes), 1)
        slope = jax.grad(lambda logits: density(jax.nn.softmax(logits)).sum())(jnp.zeros(own.shape))
        return jnp.log(1 + slope + total[..., None] / self.k)

    def mode(self, own: Array) -> Array:
        """That of its log ratios, which is its mean. On the simplex itself the density may have no maximum."""
        return jax.nn.softmax(own)

    def drawn(self, own: Array, key: Array) -> Array:
        return jax.random.dirichlet(key, jnp.exp(own))

    def moments(self, own: Array) -> tuple[Array, Array]:
        mean = jax.nn.softmax(own)
        return mean, mean * (1 - mean) / (1 + jnp.exp(own).sum(-1, keepdims=True))


def mean_logs(sizes: Array) -> Array:
    """E log θ, under the Dirichlet distribution with these concentrations."""
    return digamma(sizes) - digamma(sizes.sum(-1, keepdims=True))


def log_beta(sizes: Array) -> Array:
    return gammaln(sizes).sum(-1) - gammaln(sizes.sum(-1))


@dataclass(frozen=True, eq=False)
class Normal(Factor):
    """Its numbers are its mean, the logarithms of its Cholesky factor's diagonal, and what lies below that."""

    shape: tuple[int, ...]
    full: bool
    level: int  # of its rule

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def count(self) -> int:
        return 1 + self.size * (6 + 6 * self.level) + math.comb(self.size, 2) * (2 * self.level) ** 2

    def start(self, shape: tuple[int, ...]) -> Array:
        row = np.repeat([0, _FIRST_LOG_SD, 0], [self.size, self.size, self.full * math.comb(self.size, 2)])
        return jnp.broadcast_to(row, (*shape, len(row)))

    def _placed(self, own: Array, standard: Any) -> Array:
        """Standard normal points, on the axes (points, *elements or ones, entries), as values of z."""
        mean, log_sd, below = jnp.split(own, [self.size, 2 * self.size], -1)
        moves = standard
        if self.full and self.size > 1:
            lower = jnp.zeros((*mean.shape, self.size)).at[(..., *np.tril_indices(self.size, -1))].set(below)
            moves = moves + jnp.sum(lower * standard[..., None, :], -1)
        return (mean + jnp.exp(log_sd) * moves).reshape(len(standard), *mean.shape[:-1], *self.shape)

    def points(self, own: Array) -> tuple[Array, Array]:
        standard, weight = sparse_rule(self.size, self.level)
        ones = (len(weight), *[1] * (own.ndim - 1))
        return self._placed(own, standard.reshape(*ones, -1)), jnp.broadcast_to(
            weight.reshape(ones), (len(weight), *own.shape[:-1])
        )

    def entropy(self, own: Array) -> Array:
        return own[..., self.size : 2 * self.size].sum(-1) + self.size / 2 * math.log(2 * math.pi * math.e)

    def best(self, density: Density, own: Array) -> Array:
        return self.maximum(lambda own: self.mean_of(density, own), own)

    def maximum(self, mean: Callable[[Array], Array], own: Array) -> Array:
        """Of the bound, given the log-joint's `mean` as a function of the factor."""

        def bound(rows: Array) -> Array:
            return (mean(rows.reshape(own.shape)) + self.entropy(rows.reshape(own.shape))).ravel()

        return find_modes(bound, jax.lax.stop_gradient(own).reshape(-1, own.shape[-1])).reshape(own.shape)

    def mode(self, own: Array) -> Array:
        return own[..., : self.size].reshape(own.shape[:-1] + self.shape)

    def drawn(self, own: Array, key: Array) -> Array:
        return self._placed(own, jax.random.normal(key, (1, *own.shape[:-1], self.size)))[0]


@functools.cache
def sparse_rule(size: int, level: int) -> tuple[np.ndarray, np.ndarray]:
    """For a standard normal: Gauss-Hermite along each axis; and from level 1, on each pair of axes as well.

    It is exact for a quadratic. The first level suits a sum of functions of one entry each, and the others a sum of
    functions of two.
    """

    def less_centre(nodes: int) -> list[tuple[float, float]]:
        """A rule of one dimension, less the value at zero."""
        x, weight = np.polynomial.hermite_e.hermegauss(nodes)
        return [*zip(x.round(14).tolist(), (weight / weight.sum()).tolist(), strict=True), (0.0, -1.0)]

    weights = {(): 1.0}
    for count, nodes in ((1, 7 + 4 * level), (2, 1 + 2 * level))[: 1 + (level > 0)]:
        for axes in itertools.combinations(range(size), count):
            for parts in itertools.product(less_centre(nodes), repeat=count):
                place: Any = tuple((axis, x) for axis, (x, _) in zip(axes, parts, strict=True) if x)
                weights[place] = weights.get(place, 0) + math.prod(weight for _, weight in parts)
    points = np.zeros((len(weights), size))
    for row, place in zip(points, weights, strict=True):
        for axis, x in place:
            row[axis] = x
    return points, np.array(list(weights.values()))

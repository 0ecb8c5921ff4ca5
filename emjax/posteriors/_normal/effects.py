"""The distribution of one factor's effects: level by level, or jointly normal with a sparse precision.

The effects `u` have a row a level. A `precision` is this factor's entries in the pattern of `Nesting`.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.derivatives import derivatives
from emjax._data.nesting import Nesting
from emjax._errors import InputError
from emjax._settings import Settings
from emjax._sparse.elimination import inner
from emjax._sparse.sweep import at
from emjax.posteriors._normal.gaussian import slope_and_precision


@dataclass(frozen=True, eq=False)
class Effects(Settings):
    name: str
    shape: tuple[int, ...]

    def kernel(self, params: Any, u: Array, nesting: Nesting) -> Array:
        """Their log density, less any part that `normalisers` gives."""
        raise NotImplementedError

    def precision(self, params: Any, u: Array, nesting: Nesting) -> Array:
        raise NotImplementedError

    def by_level(self, params: Any, u: Array, move: Array, nesting: Nesting) -> Array:
        """For each level, up to a constant: the log density if that level alone makes its move."""
        raise NotImplementedError

    def blocks(self, entries: Array, count: int) -> Array:
        """Each level's own matrix, from a precision or a covariance."""
        return entries

    def made_concave(self, precision: Array, caution: Array) -> Array:
        """With caution a term that curves upward counts as curving down, and with more the diagonal grows."""
        precision = upright(precision, caution)
        return precision + _ridge(caution) * jnp.eye(precision.shape[1]) * (1 + jnp.abs(precision))


@dataclass(frozen=True, eq=False)
class Independent(Effects):
    log_density: Callable[[Any, Array], Any]

    def of_level(self, params: Any, flat: Array) -> Array:
        return jnp.sum(self.log_density(params, flat.reshape(self.shape)))

    def kernel(self, params: Any, u: Array, nesting: Nesting) -> Array:
        return jax.vmap(self.of_level, (None, 0))(params, u).sum()

    def precision(self, params: Any, u: Array, nesting: Nesting) -> Array:
        return jax.vmap(lambda own: slope_and_precision(lambda own: self.of_level(params, own), own)[1])(u)

    def by_level(self, params: Any, u: Array, move: Array, nesting: Nesting) -> Array:
        return jax.vmap(self.of_level, (None, 0))(params, u + move)


@dataclass(frozen=True, eq=False)
class Correlated(Effects):
    """Scalars, whose precision is a weighted sum of the matrices of their `Coupling`."""

    #: The keys of `params[name]`.
    keys: ClassVar[tuple[str, ...]] = ()
    #: Whether its constraints alone keep the precision positive definite.
    always_proper: ClassVar[bool] = True

    def weights(self, params: Any) -> Array:
        raise NotImplementedError

    def log_determinant(self, params: Any, count: int) -> Array | None:
        """Of the precision of so many levels, if it has a closed form."""
        return None

    def start(self, sd: Any, scores: Any) -> dict[str, Any]:
        """Its part of the parameters. `scores` says how much each level's rows would have its effect rise."""
        raise NotImplementedError

    def own(self, params: Any) -> list[Array]:
        """Its parameters, in the order of `keys`."""
        own = params.get(self.name) if isinstance(params, Mapping) else None
        if not isinstance(own, Mapping) or set(own) != set(self.keys) or any(map(jnp.ndim, own.values())):
            raise InputError(
                f"params[{self.name!r}] must be a dict with one number for each of {list(self.keys)}, which are the "
                f"parameters of that factor's structure; got {jax.tree.map(jnp.shape, own)}."
            )
        return [own[key] for key in self.keys]

    def precision(self, params: Any, u: Any, nesting: Nesting) -> Array:
        return _weighted(self.weights(params), nesting, self.name)

    def kernel(self, params: Any, u: Array, nesting: Nesting) -> Array:
        row, column, _ = nesting.couplings[self.name]
        products = at(u[:, 0], row) * at(u[:, 0], column) * self.precision(params, u, nesting)
        return -jnp.sum(jnp.where(jnp.arange(len(row)) < len(u), products / 2, products))

    def by_level(self, params: Any, u: Array, move: Array, nesting: Nesting) -> Array:
        slope = jax.grad(lambda u: self.kernel(params, u, nesting))(u)
        return (move * (slope - self.precision(params, u, nesting)[: len(u), None] * move / 2))[:, 0]

    def blocks(self, entries: Array, count: int) -> Array:
        return entries[:count, None, None]

    def made_concave(self, precision: Array, caution: Array) -> Array:
        return precision * (1 + _ridge(caution))


def normalisers(effects: tuple[Effects, ...], params: Any, nesting: Nesting) -> Array:
    """What makes the kernels of the correlated factors densities. It is free of the effects."""
    counts, total = {factor.name: len(factor.labels) for factor in nesting.factors}, jnp.zeros(())
    weights = {}
    for own in (own for own in effects if isinstance(own, Correlated)):
        if (closed := own.log_determinant(params, counts[own.name])) is None:
            weights[own.name] = own.weights(params)
        total += (0 if closed is None else closed) - counts[own.name] * math.log(2 * math.pi)
    return (total + (_log_determinant(weights, nesting) if weights else 0)) / 2


def alone(weights: dict[str, Array], nesting: Nesting) -> Any:
    """The precision of the factors with these weights before any row is seen, and the identity for the others.

    The elimination of all the effects then serves for it too.
    """
    levels = {}
    for factor in nesting.factors:
        if factor.name in weights:
            levels[factor.name] = _weighted(weights[factor.name], nesting, factor.name)
        elif (coupling := nesting.couplings.get(factor.name)) is not None:
            levels[factor.name] = 1.0 * (coupling.row == coupling.column)
        else:
            levels[factor.name] = jnp.tile(jnp.eye(factor.size), (len(factor.labels), 1, 1))
    return None, levels


def _weighted(weights: Array, nesting: Nesting, name: str) -> Array:
    matrices = jax.lax.stop_gradient(nesting.couplings[name].values)
    return functools.reduce(jnp.add, map(jnp.multiply, weights, matrices))


# Each derivative of this determinant takes an elimination. So they are taken in the weights, which are fewer than the
# parameters.
@jax.custom_jvp
def _log_determinant(weights: dict[str, Array], nesting: Nesting) -> Array:
    return nesting.pattern.factored(alone(weights, nesting)).log_determinant


@_log_determinant.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _log_determinant(*primals), inner(_slopes(*primals), tangents[0])


def _plain_slopes(weights: dict[str, Array], nesting: Nesting) -> dict[str, Array]:
    entries = nesting.pattern.inverted(alone(weights, nesting))[1][1]
    return {name: nesting.couplings[name].values @ entries[name] for name in weights}


_slopes = jax.custom_jvp(_plain_slopes)


@_slopes.defjvp
def _(primals: Any, tangents: Any) -> Any:
    flat, unravel = ravel_pytree(primals[0])
    slopes, rows = derivatives(lambda flat: ravel_pytree(_plain_slopes(unravel(flat), primals[1]))[0], flat)
    return unravel(slopes), unravel(ravel_pytree(tangents[0])[0] @ rows)


def upright(precisions: Array, caution: Array) -> Array:
    """With caution, a term that curves upward counts as curving down as much."""
    flipped = (caution > 0) & (jnp.trace(precisions, 0, 1, 2) < 0)
    return jnp.where(flipped[:, None, None], -precisions, precisions)


def _ridge(caution: Array) -> Array:
    return 10.0 ** jnp.maximum(caution - 1, 0) - 1

"""The distribution of one factor's effects: level by level, or jointly normal with a sparse precision.

The effects `u` have a row a level. A `precision` is this factor's entries in the pattern of `Nesting`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._data.nesting import Nesting
from emjax._errors import InputError
from emjax._settings import Settings
from emjax._sparse.elimination import log_determinant
from emjax.posteriors._normal.gaussian import slope_and_precision


@dataclass(frozen=True, eq=False)
class Effects(Settings):
    name: str
    shape: tuple[int, ...]
    correlated: ClassVar[bool] = False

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

    correlated = True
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
        values = nesting.couplings[self.name].values
        return sum(weight * own for weight, own in zip(self.weights(params), values, strict=True))

    def kernel(self, params: Any, u: Array, nesting: Nesting) -> Array:
        row, column, _ = nesting.couplings[self.name]
        products = at_levels(u[:, 0], row) * at_levels(u[:, 0], column) * self.precision(params, u, nesting)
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
    unknown = []
    for own in (own for own in effects if isinstance(own, Correlated)):
        closed = own.log_determinant(params, counts[own.name])
        unknown += [own] * (closed is None)
        total += (0 if closed is None else closed) - counts[own.name] * math.log(2 * math.pi)
    return (total + (log_determinant(nesting.pattern, alone(unknown, params, nesting)) if unknown else 0)) / 2


def alone(effects: list[Correlated], params: Any, nesting: Nesting) -> Any:
    """The precision of these factors before any row is seen, with the identity for the others.

    The elimination of all the effects then serves for it too.
    """
    levels = {}
    for factor in nesting.factors:
        if (coupling := nesting.couplings.get(factor.name)) is not None:
            levels[factor.name] = 1.0 * (coupling.row == coupling.column)
        else:
            levels[factor.name] = jnp.tile(jnp.eye(factor.size), (len(factor.labels), 1, 1))
    return None, levels | {own.name: own.precision(params, None, nesting) for own in effects}


def at_levels(array: Array, codes: Array) -> Array:
    return array.at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def upright(precisions: Array, caution: Array) -> Array:
    """With caution, a term that curves upward counts as curving down as much."""
    flipped = (caution > 0) & (jnp.trace(precisions, 0, 1, 2) < 0)
    return jnp.where(flipped[:, None, None], -precisions, precisions)


def _ridge(caution: Array) -> Array:
    return 10.0 ** jnp.maximum(caution - 1, 0) - 1

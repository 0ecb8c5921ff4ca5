"""The steps of a variational E-step.

Given the unit's own factors, the best factor of each element of an `Each` follows from the mean of its term. So only
the unit's own are sought by coordinate ascent, and the cost stays linear in the number of elements.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax.posteriors._composed.nodes import Group, Layer, Node, weighted
from emjax.posteriors._composed.parts import Path
from emjax.posteriors._composed.sites import Known, Terms
from emjax.posteriors._variational.ascent import ascended
from emjax.posteriors._variational.factors import Factor, Normal


@dataclass(frozen=True, eq=False)
class FactorLayer(Layer):
    """The one entry of an `Each`."""

    factor: Factor

    def _density(self, terms: Terms, known: Known) -> Any:
        def density(z: Any) -> Array:
            value = terms(known | {self.site.path: z})[self.site.path]
            if not isinstance(self.factor, Normal):
                return value
            # Padding has no term, and needs some maximum.
            return jnp.where(self.site.counted, value, -jnp.sum(z.reshape(*value.shape, -1) ** 2, -1) / 2)

        return density

    def _best(self, terms: Terms, known: Known) -> Array:
        return self.factor.best(self._density(terms, known), self.factor.start(self.site.shape))

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        own = self._best(terms, known)
        value = self.factor.mean_of(self._density(terms, known), own) + self.factor.entropy(own)
        return (own, []), jnp.where(self.site.counted, value, 0)

    def points(self, own: Array) -> tuple[Known, Array]:
        z, weight = self.factor.points(own)
        return {self.site.path: z}, weight

    def own_mode(self, terms: Terms, known: Known) -> Known:
        return {self.site.path: self.factor.mode(self._best(terms, known))}

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        return {self.site.path: self.factor.drawn(self._best(terms, known), key)}

    def moments(self, state: Any) -> Known:
        found = self.factor.moments(state[0])
        return {} if found is None else {self.site.path: found}


@dataclass(frozen=True, eq=False)
class MeanField(Node):
    """The unit's own factors. Its state is a list of their numbers, and the state of the `rest`."""

    factors: dict[Path, Factor]
    rest: Group

    def _mean(self, fn: Any, own: list[Array], but: Path | None = None) -> Any:
        """`fn(known)`, averaged over the factors; `but` for one."""

        def over(fn: Any, path: Path, factor: Factor, numbers: Array, known: Known) -> Any:
            z, weight = factor.points(numbers)
            return weighted(weight, jax.vmap(lambda z: fn(known | {path: z}))(z))

        for (path, factor), numbers in zip(self.factors.items(), own, strict=True):
            fn = fn if path == but else functools.partial(over, fn, path, factor, numbers)
        return fn

    def _given(self, terms: Terms, own: list[Array]) -> tuple[Any, Array]:
        """The best state of the rest, and the bound."""
        state, value = self.rest.infer(self._mean(terms, own), {})
        return state, value + sum(
            factor.entropy(numbers) for factor, numbers in zip(self.factors.values(), own, strict=True)
        )

    def _swept(self, terms: Terms, own: list[Array]) -> tuple[list[Array], Array]:
        """After an update of each factor in turn; and the bound before."""
        (state, value), own = self._given(terms, own), list(own)

        def total(known: Known) -> Array:
            means = self.rest.averaged(state, known, lambda site, known: terms(known)[site.path])
            return jnp.asarray(sum(map(jnp.sum, means.values())))

        for i, (path, factor) in enumerate(self.factors.items()):
            own[i] = factor.best(functools.partial(_at, self._mean(total, own, but=path), path), own[i])
        return own, value

    def best(self, terms: Terms) -> list[Array]:
        start = [factor.start(()) for factor in self.factors.values()]
        if len(start) + len(self.rest.parts) <= 1 or not start:
            return self._swept(terms, start)[0]
        flat, unravel = ravel_pytree(start)

        @jax.jit  # traced once for all its uses
        def sweep(x: Array) -> tuple[Array, Array]:
            own, value = self._swept(terms, unravel(x))
            return ravel_pytree(own)[0], value

        return unravel(ascended(sweep, flat))

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        own = self.best(terms)
        state, value = self._given(terms, own)
        return (own, state), value

    def averaged(self, state: Any, known: Known, visit: Any) -> dict[Path, Any]:
        return self._mean(lambda known: self.rest.averaged(state[1], known, visit), state[0])(known)

    def mode(self, terms: Terms, known: Known) -> Known:
        own = self.best(terms)
        modes = {
            path: factor.mode(numbers)
            for (path, factor), numbers in zip(self.factors.items(), own, strict=True)
        }
        return self.rest.mode(self._mean(terms, own), {}) | modes

    def drawn(self, terms: Terms, known: Known, key: Array) -> Known:
        own, keys = self.best(terms), jax.random.split(key, len(self.factors) + 1)
        draws = {path: factor.drawn(own[i], keys[i]) for i, (path, factor) in enumerate(self.factors.items())}
        return self.rest.drawn(self._mean(terms, own), {}, keys[-1]) | draws

    def moments(self, state: Any) -> Known:
        own = {
            path: factor.moments(numbers)
            for (path, factor), numbers in zip(self.factors.items(), state[0], strict=True)
        }
        return self.rest.moments(state[1]) | {path: pair for path, pair in own.items() if pair is not None}


def _at(fn: Any, path: Path, z: Any) -> Array:
    return fn({path: z})

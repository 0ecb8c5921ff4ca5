"""A `Chain` of real states, as a normal distribution at its likeliest path: exactly, or by Laplace's approximation.

The precision joins only neighbours. Its elimination takes every other step at once, so it is parallel in time.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows
from emjax._arrays.precision import impossible
from emjax._sparse.elimination import Pattern, inner
from emjax._sparse.schedule import scheduled
from emjax.posteriors._composed.entries import Vectors
from emjax.posteriors._composed.nodes import Layer, Visit
from emjax.posteriors._composed.parts import Path
from emjax.posteriors._composed.sites import Known, Terms
from emjax.posteriors._normal.field import Field
from emjax.posteriors._normal.gaussian import covariance_root
from emjax.posteriors._normal.grids import hermite
from emjax.posteriors._normal.laplace import CHECK_NODES, lacking


@functools.lru_cache(maxsize=2)
def _pattern(steps: int, size: int) -> Pattern:
    """Its entries are each term's matrix, on the axes (2 × size, 2 × size, steps), with the even step's first."""
    from scipy import sparse  # slow to import

    graph, step = sparse.eye_array(steps, k=1, dtype=bool), np.arange(steps)
    schedule, locate = scheduled(graph + graph.T, np.full(steps, size), np.zeros(steps, bool), 0)
    both = np.stack([step - step % 2, step - 1 + step % 2])  # -1 before the first
    variables = (size * both[:, None] + np.arange(size)[:, None]).reshape(2 * size, steps)
    return Pattern(schedule, locate(variables[:, None], variables))


@dataclass(frozen=True, eq=False)
class RealChain(Layer):
    """Its paths are on the axes (chains, steps × entries)."""

    vectors: Vectors

    @property
    def _steps(self) -> int:
        return self.site.shape[-1]

    def zeros(self) -> Array:
        return jnp.zeros((math.prod(self.site.shape[:-1]), self._steps * self.vectors.size))

    def at(self, path: Array) -> Known:
        return self.vectors.at(path.reshape(-1, self.vectors.size))

    def by_step(self, path: Array) -> Array:
        """On the axes (chains, steps, entries)."""
        return path.reshape(-1, self._steps, self.vectors.size)

    def density(self, terms: Terms, known: Known) -> Callable[[Array], Array]:
        """Each step's term, by chain. Where there is nothing to integrate, it is a standard normal's."""

        def own(path: Array) -> Array:
            return terms(known | self.at(path))[self.site.path].reshape(-1, self._steps)

        # Only a class that is ruled out is impossible at zero, since z ranges over the whole line.
        possible = ~jnp.any(own(self.zeros()) < impossible() / 2, 1, keepdims=True)
        real = self.site.counted.reshape(-1, self._steps) & possible
        return lambda path: jnp.where(real, own(path), -jnp.sum(self.by_step(path) ** 2, 2) / 2)

    def expanded(self, fn: Callable[[Array], Any], path: Array) -> Any:
        """The Hessians of values that each read a step and the one before it, on two new first axes.

        One of those steps is even and one odd. So it is enough to move all the even steps alike, and all the odd.
        """
        odd = jnp.arange(self._steps) % 2 == 1

        def moved(move: Array) -> Any:
            of_even, of_odd = move.reshape(2, -1)
            return fn(path + jnp.where(odd[:, None], of_odd, of_even).ravel())

        def second(axes: Array) -> Any:
            zero = jnp.zeros(axes.shape[1])
            return jax.jvp(lambda move: jax.jvp(moved, (move,), (axes[0],))[1], (zero,), (axes[1],))[1]

        # One pair of directions at a time. A batch of them takes three times as long on a long chain.
        width = 2 * self.vectors.size
        axes = jnp.eye(width)[np.stack(np.tril_indices(width), 1)]
        each = jax.lax.map(jax.checkpoint(second, prevent_cse=False), axes)
        place = np.zeros((width, width), int)
        place[np.tril_indices(width)] = np.arange(len(axes))
        return jax.tree.map(lambda own: own[np.maximum(place, place.T)], each)

    def field(self, terms: Terms, known: Known) -> Field:
        density = self.density(terms, known)
        return Field(
            _pattern(self._steps, self.vectors.size),
            lambda path: density(path).sum(1),
            lambda path: -jnp.moveaxis(self.expanded(density, path), 2, 0),
            _made_concave,
        )

    def blocks(self, entries: Array) -> Array:
        """Each term's block for its own step, on the axes (chains, steps, entries, entries)."""
        size, odd = self.vectors.size, jnp.arange(self._steps) % 2 == 1
        return jnp.moveaxis(jnp.where(odd, entries[:, size:, size:], entries[:, :size, :size]), 3, 1)


def _made_concave(entries: Array, caution: Array) -> Array:
    """Terms whose diagonals dominate add up to a precision that leads uphill."""
    eye = jnp.eye(len(entries), dtype=bool)[..., None]
    # Just enough at first, since any more shortens the step along the smooth directions.
    least = jnp.where(eye, 0, jnp.abs(entries)).sum(1) * (1 + 10.0 ** (caution - 5)) + 10.0 ** (caution - 12)
    return jnp.where((caution > 0) & eye, jnp.maximum(jnp.abs(entries), least[:, None]), entries)


class Expansion(NamedTuple):
    """As in `laplace.py`. With no `shift` it is the normal at the mode, and with no `covariance` the mode alone."""

    mode: Array
    shift: Array | None
    covariance: Array | None


def reduced(state: Any, **dropped: Any) -> Any:
    """The state of a plan's nodes, without these parts of each `Expansion`."""
    return jax.tree.map(
        lambda own: own._replace(**dropped) if isinstance(own, Expansion) else own,
        state,
        is_leaf=lambda own: isinstance(own, Expansion),
    )


@dataclass(frozen=True, eq=False)
class NormalChain(RealChain):
    """A mean is that of a function's expansion to second order about the likeliest path.

    If the terms are not `quadratic`, that is Laplace's approximation. If `known` then has this chain's own entries, the
    search for the path starts there.
    """

    quadratic: bool

    def _path(self, known: Known) -> Array:
        return self.vectors.joined(known).reshape(self.zeros().shape)

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        """Each step's evidence is its term at the mode. The first has the whole chain's volume too."""
        field, shift = self.field(terms, known), None
        start = self._path(known) if self.site.entries[0] in known else self.zeros()
        mode, factors, covariance = field.normal(start, quadratic=self.quadratic)
        if not self.quadratic:
            shift = field.solve(
                factors, jax.grad(lambda path: -inner(field.precision(path), covariance) / 2)(mode)
            )
        variables = self.site.counted.sum(-1) * self.vectors.size
        volume = variables * math.log(2 * math.pi) - factors.log_determinant.reshape(variables.shape)
        evidence = terms(known | self.at(mode))[self.site.path].at[..., 0].add(volume / 2)
        return (Expansion(mode, shift, covariance), []), evidence

    def averaged(self, state: Any, known: Known, visit: Visit) -> dict[Path, Any]:
        def at(path: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf * 1.0, visit(self.site, known | self.at(path)))

        mode, shift, covariance = state[0]
        parts = [at(mode)] if shift is None else [*jax.jvp(at, (mode,), (shift,))]
        if covariance is not None:
            half = jnp.moveaxis(covariance, 0, 2).reshape(*covariance.shape[1:3], *self.site.shape) / 2
            parts.append(
                jax.tree.map(
                    lambda own: jnp.sum(along_rows(half, own) * own, (0, 1)), self.expanded(at, mode)
                )
            )
        return {self.site.path: jax.tree.map(lambda *own: functools.reduce(jnp.add, own), *parts)}

    def own_mode(self, terms: Terms, known: Known) -> Known:
        return self.at(self.field(terms, known).search(self.zeros())[0])

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        return self.at(self.field(terms, known).draws(self.zeros(), key[None])[0])

    def correction(self, terms: Terms, known: Known) -> Array:
        """For each step, at the likeliest path in `known`: about what the approximation lacks along its own axes."""
        mode, density, odd = self._path(known), self.density(terms, known), jnp.arange(self._steps) % 2 == 1
        # A step is in its own term and in the next, where it is the one of the other parity.
        entries = self.field(terms, known).precision(mode)
        following = jnp.pad(entries[..., 1:], ((0, 0),) * 3 + ((0, 1),))
        roots = jnp.moveaxis(jax.vmap(jax.vmap(covariance_root))(self.blocks(entries + following))[0], 2, 0)

        def heights(move: Array) -> Array:
            def in_turn(moving: Array) -> Array:
                own = density(mode + (move * moving[:, None]).reshape(mode.shape))
                return jnp.where(moving, own + jnp.pad(own[:, 1:], ((0, 0), (0, 1))), 0)

            return jax.vmap(in_turn)(jnp.stack([odd, ~odd])).sum(0)

        def along(t: Array) -> Array:
            return jax.vmap(heights)(along_rows(t.reshape(roots.shape[:3]), roots) * roots).ravel()

        each = lacking(along, mode.size, hermite(CHECK_NODES, 1)).reshape(-1, *self.site.shape).sum(0)
        return jnp.where(self.site.counted, each, 0)

"""A `Chain`: over finitely many states, or over a grid of a real one.

A step's term reads two neighbours, of which one is even and one odd. So with every even step at its i-th value and
every odd one at its j-th, one evaluation gives that pair's term at all the steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.precision import impossible
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._composed.entries import Combinations
from emjax.posteriors._composed.nodes import Layer
from emjax.posteriors._composed.real_chains import RealChain
from emjax.posteriors._composed.sites import Known, Terms
from emjax.posteriors._sequences import forward_backward as recursions
from emjax.posteriors._sequences.forward_backward import Potentials

#: The sweeps of Metropolis steps that move a draw off its grid.
_SWEEPS = 16


class PairLayer(Layer):
    """A chain with some values at each step. Tables are on the axes (even step's, odd step's, *elements)."""

    @property
    def _odd(self) -> np.ndarray:
        return np.arange(self.site.shape[-1]) % 2 == 1

    def pairs_of(self, count: int) -> Array:
        """The number of each element's value, at every pair."""
        even, odd = jnp.divmod(jnp.arange(count**2), count)
        index = jnp.where(self._odd, odd[:, None], even[:, None])
        return jnp.broadcast_to(
            index.reshape(-1, *[1] * (len(self.site.shape) - 1), len(self._odd)), (count**2, *self.site.shape)
        )

    def tables(self, terms: Terms, known: Known, points: Known, measure: Array | None = None) -> Array:
        """Each step's term, on the axes (chains, steps, from, to). `measure` is each element's log width."""
        values = self.at_points(terms, known, points)[1]
        values = values if measure is None else values + jnp.where(self.site.counted, measure, 0)
        count = math.isqrt(len(values))
        return self._turned(jnp.moveaxis(values.reshape(count, count, -1, len(self._odd)), (0, 1), (2, 3)))

    def _turned(self, tables: Array) -> Array:
        """Between the axes (even, odd) and (from, to)."""
        return jnp.where(self._odd[:, None, None], tables, tables.mT)

    def _potentials(self, table: Array, counted: Array) -> Potentials:
        return Potentials(table[0, 0], lambda own: own, table, jnp.zeros(table.shape[:2]), counted)

    def each_chain(self, fn: Callable[..., Any], tables: Array, *others: Any) -> Any:
        def one(table: Array, counted: Array, *own: Any) -> Any:
            return fn(self._potentials(table, counted), *own)

        return jax.vmap(one)(tables, self.site.counted.reshape(tables.shape[:2]), *others)

    def smoothed(self, tables: Array) -> tuple[Array, Array]:
        """The weight of every pair at every step, and the increments of the log evidence."""
        pairs, increments = recursions.smooth_pairs(tables, self.site.counted.reshape(tables.shape[:2]))
        weight = jnp.moveaxis(self._turned(pairs), (2, 3), (0, 1)).reshape(-1, *self.site.shape)
        return weight, jnp.maximum(increments, impossible()).reshape(self.site.shape)

    def drawn_path(self, tables: Array, key: Array) -> Array:
        keys = jax.random.split(key, len(tables))
        paths = self.each_chain(lambda chain, key: recursions.drawn_paths(chain, key, 1), tables, keys)
        return paths.reshape(self.site.shape)


@dataclass(frozen=True, eq=False)
class StateChain(PairLayer):
    states: Combinations

    def _every(self) -> Known:
        return self.states.at(self.pairs_of(self.states.count))

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        weight, increments = self.smoothed(self.tables(terms, known, self._every()))
        return (weight, []), increments

    def points(self, own: Array) -> tuple[Known, Array]:
        return self._every(), own

    def own_mode(self, terms: Terms, known: Known) -> Known:
        paths = self.each_chain(recursions.viterbi, self.tables(terms, known, self._every()))
        return self.states.at(paths.reshape(self.site.shape))

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        return self.states.at(self.drawn_path(self.tables(terms, known, self._every()), key))


@dataclass(frozen=True, eq=False)
class GridChain(RealChain, PairLayer):
    """Each step has an even grid of its own, about the likeliest path. The grid is held still.

    An even grid is as good as exact once its spacing is below the spread of a step given its neighbours.
    """

    nodes: int

    @property
    def _standard(self) -> np.ndarray:
        """In standard deviations. More nodes reach farther, as a heavy tail needs, and lie closer too."""
        return np.linspace(-1, 1, self.nodes) * 1.4 * math.sqrt(self.nodes)

    def _adapted(self, terms: Terms, known: Known) -> tuple[Array, Array]:
        """The likeliest path, and each step's standard deviation by the curvature there; with the elements' axes."""
        mode, _, covariance = without_gradient(
            lambda: self.field(terms, known).normal(self.zeros(), quadratic=False)
        )
        return mode.reshape(self.site.shape), jnp.sqrt(self.blocks(covariance)).reshape(self.site.shape)

    def _at(self, values: Array) -> Known:
        return self.vectors.at(values.reshape(-1, 1))

    def _every(self, mode: Array, spread: Array) -> Known:
        return jax.vmap(self._at)(mode + spread * jnp.asarray(self._standard)[self.pairs_of(self.nodes)])

    def _tables(self, terms: Terms, known: Known, mode: Array, spread: Array) -> Array:
        width = spread * (self._standard[1] - self._standard[0])
        return self.tables(terms, known, self._every(mode, spread), jnp.log(width))

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        place = self._adapted(terms, known)
        weight, increments = self.smoothed(self._tables(terms, known, *place))
        return ((place, weight), []), increments

    def points(self, own: Any) -> tuple[Known, Array]:
        return self._every(*own[0]), own[1]

    def own_mode(self, terms: Terms, known: Known) -> Known:
        return self._at(self._adapted(terms, known)[0])

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        """A path on the grid has the posterior's moments. Metropolis steps, even and odd in turn, move it off."""
        (mode, spread), (first, second) = self._adapted(terms, known), jax.random.split(key)
        path = (
            mode
            + spread
            * jnp.asarray(self._standard)[self.drawn_path(self._tables(terms, known, mode, spread), first)]
        )

        def height(path: Array) -> Array:
            own = terms(known | self._at(path))[self.site.path]
            return own + jnp.roll(own, -1, -1).at[..., -1].set(0)

        def sweep(turn: Array, path: Array) -> Array:
            for_step, for_test = jax.random.split(jax.random.fold_in(second, turn))
            moving = self._odd == (turn % 2 == 1)
            new = path + moving * spread * (self._standard[1] - self._standard[0]) * jax.random.normal(
                for_step, path.shape
            )
            return jnp.where(
                jax.random.exponential(for_test, path.shape) > height(path) - height(new), new, path
            )

        return self._at(lax.fori_loop(0, 2 * _SWEEPS, sweep, path))

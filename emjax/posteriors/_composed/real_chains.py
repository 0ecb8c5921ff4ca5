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
from emjax.posteriors._composed.nodes import Layer, Visit, weighted
from emjax.posteriors._composed.parts import Path
from emjax.posteriors._composed.sites import Known, Terms
from emjax.posteriors._normal.field import Field, Normal
from emjax.posteriors._normal.gaussian import covariance_root
from emjax.posteriors._normal.laplace import FAR_REACHING, lacking


class Bands(NamedTuple):
    """The blocks of a matrix over the steps."""

    own: Any
    behind: Any  # from the second step on: between it, by row, and the one before


@functools.lru_cache(maxsize=8)
def _pattern(steps: int, size: int) -> Pattern:
    from scipy import sparse  # slow to import

    graph = sparse.eye_array(steps, k=1, dtype=bool)
    schedule, locate = scheduled(graph + graph.T, np.full(steps, size), np.zeros(steps, bool), 0)
    variables = np.arange(steps * size).reshape(steps, size)
    rows, columns = variables[:, :, None], variables[:, None]
    return Pattern(schedule, Bands(locate(rows, columns), locate(rows[1:], columns[:-1])))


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

    def field(self, terms: Terms, known: Known) -> Field:
        density, size = self.density(terms, known), self.vectors.size

        def precision(path: Array) -> Bands:
            """Steps that are three apart share no neighbour, so three products for each entry give every block."""
            turn = jnp.arange(self._steps) % 3
            moves = (turn == jnp.arange(3)[:, None])[:, None, :, None] * jnp.eye(size)[:, None]
            slope = jax.grad(lambda path: density(path).sum())

            def column(move: Array) -> Array:
                return -self.by_step(
                    jax.jvp(slope, (path,), (jnp.broadcast_to(move.ravel(), path.shape),))[1]
                )

            columns = jax.vmap(jax.vmap(column, out_axes=-1))(moves)
            own, behind = (
                sum(jnp.where(((turn + lag) % 3 == i)[:, None, None], columns[i], 0) for i in range(3))
                for lag in (0, 2)
            )
            return Bands(own, behind[:, 1:])

        return Field(_pattern(self._steps, size), lambda path: density(path).sum(1), precision, _made_concave)


def _made_concave(bands: Bands, caution: Array) -> Bands:
    """A precision whose diagonal dominates leads uphill."""
    eye, behind = jnp.eye(bands.own.shape[1]), jnp.abs(bands.behind)
    beside = jnp.sum(jnp.abs(bands.own) * (1 - eye), 2)
    beside += jnp.pad(behind.sum(2), ((1, 0), (0, 0))) + jnp.pad(behind.sum(1), ((0, 1), (0, 0)))
    # Just enough at first, since any more shortens the step along the smooth directions.
    least = beside * (1 + 10.0 ** (caution - 5)) + 10.0 ** (caution - 12)
    dominant = jnp.maximum(jnp.abs(bands.own), least[..., None])
    return bands._replace(own=jnp.where((caution > 0) & (eye > 0), dominant, bands.own))


@dataclass(frozen=True, eq=False)
class NormalChain(RealChain):
    """Its points have the first three moments of each pair of neighbours: half of them for the odd steps' terms."""

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        normal = self.field(terms, known).normal(self.zeros(), quadratic=True)
        return ((normal.mode, self.roots(normal.covariance)), []), self.evidence(terms, known, normal)

    def evidence(self, terms: Terms, known: Known, normal: Normal) -> Array:
        """Each step's term at the mode. The first step has the whole chain's volume too."""
        variables = self.site.counted.sum(-1) * self.vectors.size
        volume = variables * math.log(2 * math.pi) - normal.factors.log_determinant.reshape(variables.shape)
        return terms(known | self.at(normal.mode))[self.site.path].at[..., 0].add(volume / 2)

    def roots(self, covariance: Bands) -> Array:
        """Of each step and the one before it: directions whose outer products add up to their covariance.

        The axes are (directions, 2, chains, steps, entries), with the earlier step first. They are the later step's
        spread, which moves the earlier one with it, and then the earlier one's own.
        """
        own, between = (covariance.own + covariance.own.mT) / 2, covariance.behind / 2
        inverse_root = jax.vmap(jax.vmap(covariance_root))(own)[0]
        later, with_it = _product(inverse_root, own), _product(inverse_root[:, 1:], between)
        alone = jnp.linalg.cholesky(own[:, :-1] - _product(with_it.mT, with_it)).mT
        earlier = jnp.pad(jnp.concatenate([with_it, alone], 2), ((0, 0), (1, 0), (0, 0), (0, 0)))
        return jnp.moveaxis(jnp.stack([earlier, jnp.concatenate([later, jnp.zeros_like(later)], 2)]), 3, 0)

    def moves(self, roots: Array) -> tuple[Array, Array]:
        """Those directions as paths, first for the odd steps' terms and then for the even; and whose each is."""
        earlier, later, count = jnp.roll(roots[:, 0], -1, 2), roots[:, 1], len(roots)
        odd = jnp.arange(self._steps) % 2 == 1
        moves = jnp.concatenate([jnp.where(own[:, None], later, earlier) for own in (odd, ~odd)])
        whose = jnp.repeat(jnp.stack([odd, ~odd]), count, 0).reshape(
            2 * count, *[1] * (len(self.site.shape) - 1), -1
        )
        return moves.reshape(2 * count, roots.shape[2], -1), jnp.broadcast_to(
            whose, (2 * count, *self.site.shape)
        )

    def points(self, own: Any) -> tuple[Known, Array]:
        (moves, whose), count = self.moves(own[1]), 4 * self.vectors.size
        paths = own[0] + math.sqrt(count / 2) * jnp.concatenate([moves, -moves])
        return jax.vmap(self.at)(paths), jnp.concatenate([whose, whose]) / count

    def own_mode(self, terms: Terms, known: Known) -> Known:
        return self.at(self.field(terms, known).search(self.zeros())[0])

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        return self.at(self.field(terms, known).draws(self.zeros(), key[None])[0])


class Expansion(NamedTuple):
    """As in `laplace.py`. With no `shift` it is the normal at the mode, and with no `roots` the mode alone."""

    mode: Array
    shift: Array | None
    roots: Array | None


def reduced(state: Any, **dropped: None) -> Any:
    """The state of a plan's nodes, without these parts of each `Expansion`."""
    return jax.tree.map(
        lambda own: own._replace(**dropped) if isinstance(own, Expansion) else own,
        state,
        is_leaf=lambda own: isinstance(own, Expansion),
    )


@dataclass(frozen=True, eq=False)
class LaplaceChain(NormalChain):
    """A mean is that of a function's expansion to second order about the likeliest path.

    If `known` has this chain's own entries, the search for that path starts there.
    """

    def _path(self, known: Known) -> Array:
        return self.vectors.joined(known).reshape(self.zeros().shape)

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        field = self.field(terms, known)
        start = self._path(known) if self.site.entries[0] in known else self.zeros()
        normal = field.normal(start, quadratic=False)
        push = jax.grad(lambda path: -inner(field.precision(path), normal.covariance) / 2)(normal.mode)
        own = Expansion(normal.mode, field.solve(normal.factors, push), self.roots(normal.covariance))
        return (own, []), self.evidence(terms, known, normal)

    def averaged(self, state: Any, known: Known, visit: Visit) -> dict[Path, Any]:
        def at(path: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf * 1.0, visit(self.site, known | self.at(path)))

        def bend(move: Array) -> Any:
            return jax.jvp(lambda path: jax.jvp(at, (path,), (move,))[1], (mode,), (move,))[1]

        mode, shift, roots = state[0]
        parts = [at(mode)] if shift is None else [*jax.jvp(at, (mode,), (shift,))]
        if roots is not None:
            moves, whose = self.moves(roots)
            parts.append(weighted(whose / 2, jax.vmap(bend)(moves)))
        return {self.site.path: jax.tree.map(lambda *own: sum(own), *parts)}

    def correction(self, terms: Terms, known: Known) -> Array:
        """For each step, at the likeliest path in `known`: about what the approximation lacks along its own axes."""
        mode, density, odd = self._path(known), self.density(terms, known), jnp.arange(self._steps) % 2 == 1
        precision = self.field(terms, known).precision(mode).own
        roots = jnp.moveaxis(jax.vmap(jax.vmap(covariance_root))(precision)[0], 2, 0)

        def heights(move: Array) -> Array:
            """A step is in its own term and the next, so neighbours move in turn."""

            def in_turn(moving: Array) -> Array:
                own = density(mode + (move * moving[:, None]).reshape(mode.shape))
                return jnp.where(moving, own + jnp.pad(own[:, 1:], ((0, 0), (0, 1))), 0)

            return jax.vmap(in_turn)(jnp.stack([odd, ~odd])).sum(0)

        def along(t: Array) -> Array:
            return jax.vmap(heights)(along_rows(t.reshape(roots.shape[:3]), roots) * roots).ravel()

        each = lacking(along, mode.size, FAR_REACHING).reshape(-1, *self.site.shape).sum(0)
        return jnp.where(self.site.counted, each, 0)


def _product(left: Array, right: Array) -> Array:
    """Written out, since calling a library for each tiny product would take most of the time."""
    return jnp.sum(left[..., None] * right[..., None, :, :], -2)

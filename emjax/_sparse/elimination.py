"""A sparse precision as L D Lᵀ: its determinant, solves, draws, and the entries of its inverse on its own pattern.

Those entries are the slopes of the log determinant. So the loop that factors the matrix, run backwards, gives them,
with nothing stored but the factors. Everything here works under `jit`, `vmap` and `grad`, and gives NaN unless the
matrix is positive definite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from emjax._arrays.control import take
from emjax._sparse import dense
from emjax._sparse.schedule import Schedule


class Pattern(NamedTuple):
    """A matrix is given as a pytree of entries, which are added up at their `places`, a pytree like it.

    Entries that are all zero may be None.
    """

    schedule: Schedule
    places: Any

    def assembled(self, entries: Any) -> Array:
        """The flat array."""
        flat = jnp.zeros(self.schedule.length)
        leaves, structure = jax.tree.flatten(self.places)
        for places, own in zip(leaves, structure.flatten_up_to(entries), strict=True):
            flat = flat if own is None else _add(flat, places.ravel(), own.ravel())
        return flat

    def factored(self, entries: Any) -> "Factored":
        """Sooner made than `inverted`, but slow to differentiate."""
        pivots, multipliers, core = _eliminated(self.schedule, self.assembled(entries))
        factor = jnp.linalg.cholesky(core, symmetrize_input=False) if core.size else core
        volume = jnp.log(pivots).sum() + 2 * jnp.log(jnp.diagonal(factor)).sum()
        return Factored(pivots, multipliers, factor, volume)

    def inverted(self, entries: Any) -> tuple["Inverted", Any]:
        """With the slope of the log determinant in each entry.

        That is the inverse's own entry on the diagonal, twice it below, and zero above.
        """
        pivots, multipliers, core = _eliminated(self.schedule, self.assembled(entries))
        inverse, volume = dense.inverted(core) if core.size else (core, 0)
        factors = Inverted(pivots, multipliers, inverse, jnp.log(pivots).sum() + volume)
        slopes = _slopes(self.schedule, factors)
        return factors, jax.tree.map(
            lambda places, own: None if own is None else _at(slopes, places), self.places, entries
        )


@jax.custom_jvp
def log_determinant(pattern: Pattern, entries: Any) -> Array:
    return pattern.factored(entries).log_determinant


@log_determinant.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    factors, slopes = Pattern.inverted(*primals)
    return factors.log_determinant, inner(slopes, tangents[1])


def inner(first: Any, second: Any) -> Array:
    """The sum of the products of two pytrees' entries."""
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second)), jnp.zeros(()))


class Factors(NamedTuple):
    pivots: Array  # D, outside the core
    multipliers: Array  # L: each link over its pivot, in the schedule's blocks
    core: Array  # what is left of it: its Cholesky factor, or its inverse
    log_determinant: Array

    def solve(self, schedule: Schedule, vector: Array) -> Array:
        def forwards(x: Array, links: Array, multipliers: Array) -> Array:
            return _add(x, links[1], -multipliers * _at(x, links[0]))

        x = _sweep(forwards, _at(vector, schedule.order), schedule.links, self.multipliers)
        own, rest = x[: schedule.pivots] / self.pivots, x[schedule.pivots :]
        x = self._substituted(schedule, own, self._solve_core(rest) if rest.size else rest)
        return x + 0 * self.log_determinant

    def _solve_core(self, vector: Array) -> Array:
        raise NotImplementedError

    def _substituted(self, schedule: Schedule, own: Array, rest: Array) -> Array:
        """L⁻ᵀ of the two parts, in the caller's order."""

        def backwards(x: Array, links: Array, multipliers: Array) -> Array:
            return _add(x, links[0], -multipliers * _at(x, links[1]))

        x = _sweep(backwards, jnp.concatenate([own, rest]), schedule.links, self.multipliers, reverse=True)
        return _at(x, schedule.rank)


class Inverted(Factors):
    def _solve_core(self, vector: Array) -> Array:
        return self.core @ vector


class Factored(Factors):
    def _solve_core(self, vector: Array) -> Array:
        return cho_solve((self.core, True), vector)

    def noise(self, schedule: Schedule, key: Array) -> Array:
        """A normal draw with this precision."""
        own, rest = jnp.split(jax.random.normal(key, schedule.order.shape), [schedule.pivots])
        rest = solve_triangular(self.core, rest, lower=True, trans=1) if rest.size else rest
        return self._substituted(schedule, own * lax.rsqrt(self.pivots), rest)

    def remainders(self, schedule: Schedule) -> Array:
        """What was left of each variable's diagonal entry when it went, in the caller's order."""
        return _at(jnp.concatenate([self.pivots, jnp.diagonal(self.core) ** 2]), schedule.rank)


def _eliminated(schedule: Schedule, flat: Array) -> tuple[Array, Array, Array]:
    """The pivots, the multipliers, and what is left of the core."""

    def update(flat: Array, places: Array) -> Array:
        a, b, pivot = _at(flat, places[1:])
        return _add(flat, places[0], -a * b / pivot)

    flat, owners, side = _sweep(update, flat, schedule.updates), schedule.links[:, 0], schedule.side
    pivots, links, core = jnp.split(flat[:-1], [schedule.pivots, schedule.core_start])
    core = core.reshape(side, side)
    core = jnp.where(jnp.tri(side, dtype=bool), core, core.T)
    if schedule.border.pivots.size:
        border = _border(schedule, flat)
        core -= border.T @ (border / _at(pivots, schedule.border.pivots)[:, None])
    return pivots, links.reshape(owners.shape) / _at(pivots, owners), core


def _slopes(schedule: Schedule, factors: Inverted) -> Array:
    """Of the log determinant, in each number of the flat array."""
    pivots, multipliers, inverse, _ = factors
    multipliers = jnp.concatenate([jnp.zeros(len(pivots)), multipliers.ravel()])
    slopes = jnp.concatenate(
        [
            1 / pivots,
            jnp.zeros(schedule.core_start - len(pivots)),
            (inverse * (2 - jnp.eye(len(inverse)))).ravel(),
            jnp.zeros(1),
        ]
    )
    if schedule.border.pivots.size:
        border = _border(schedule, multipliers)
        product = border @ inverse
        slopes = _add(slopes, schedule.border.pivots, jnp.sum(border * product, 1))
        slopes = _add(slopes, schedule.border.links, -2 * _at(product.ravel(), schedule.border.places))

    def update(slopes: Array, places: Array) -> Array:
        target, (a, b) = _at(slopes, places[0]), _at(multipliers, places[1:3])
        return _add(slopes, places[1:].ravel(), jnp.concatenate([-target * b, -target * a, target * a * b]))

    return _sweep(update, slopes, schedule.updates, reverse=True)


def _border(schedule: Schedule, flat: Array) -> Array:
    pivots, links, places = schedule.border
    return _add(jnp.zeros(len(pivots) * schedule.side), places, _at(flat, links)).reshape(len(pivots), -1)


def _sweep(step: Callable[..., Array], start: Array, *blocks: Array, reverse: bool = False) -> Array:
    """`step(array, *block)` for each block in turn."""
    if len(blocks[0]) < 2:
        return step(start, *take(blocks, 0)) if len(blocks[0]) else start
    return lax.scan(lambda array, own: (step(array, *own), None), start, blocks, reverse=reverse)[0]


_AS_GIVEN: dict[str, Any] = {"wrap_negative_indices": False}


def _at(array: Array, places: Array) -> Array:
    if not places.size:
        return jnp.zeros(places.shape, array.dtype)
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", **_AS_GIVEN)


def _add(array: Array, places: Array, values: Array) -> Array:
    return array.at[places].add(values, mode="promise_in_bounds", **_AS_GIVEN)

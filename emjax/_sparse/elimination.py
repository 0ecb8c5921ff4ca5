"""A sparse precision as L D Lᵀ: its determinant, solves, draws, and the entries of its inverse on its own pattern.

Those entries are the slopes of the log determinant. So the loop that factors the matrix, run backwards, gives them,
with nothing stored but the factors. Everything here works under `jit`, `vmap` and `grad`, and gives NaN unless the
matrix is positive definite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from emjax._sparse import dense
from emjax._sparse.schedule import Schedule
from emjax._sparse.sweep import add, at, sweep


class Pattern(NamedTuple):
    """A matrix is given as a pytree of entries, which are added up at their `places`, a pytree like it.

    Entries that are all zero may be None.
    """

    schedule: Schedule
    places: Any

    def assembled(self, entries: Any) -> Array:
        """The flat array."""
        flat = jnp.zeros(self.schedule.length)
        leaves = jax.tree.leaves(entries, is_leaf=lambda own: own is None)
        for places, own in zip(jax.tree.leaves(self.places), leaves, strict=True):
            flat = flat if own is None else add(flat, places.ravel(), own.ravel())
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
            lambda places, own: None if own is None else at(slopes, places), self.places, entries
        )


def inner(first: Any, second: Any) -> Array:
    """The sum of the products of two pytrees' entries."""
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second)), jnp.zeros(()))


class Factors(NamedTuple):
    pivots: Array  # D, outside the core
    multipliers: Array  # L: each link over its pivot, in the schedule's blocks
    core: Array  # what is left of it: its Cholesky factor, or its inverse
    log_determinant: Array

    def solve(self, schedule: Schedule, vector: Array) -> Array:
        x = sweep(_forwards, False, at(vector, schedule.order), None, self.multipliers, schedule.links)
        own, rest = x[: schedule.pivots] / self.pivots, x[schedule.pivots :]
        x = self._substituted(schedule, own, self._solve_core(rest) if rest.size else rest)
        return x + 0 * self.log_determinant  # NaN if that is

    def _solve_core(self, vector: Array) -> Array:
        raise NotImplementedError

    def _substituted(self, schedule: Schedule, own: Array, rest: Array) -> Array:
        """L⁻ᵀ of the two parts, in the caller's order."""
        x = sweep(_backwards, True, jnp.concatenate([own, rest]), None, self.multipliers, schedule.links)
        return at(x, schedule.rank)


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
        return at(jnp.concatenate([self.pivots, jnp.diagonal(self.core) ** 2]), schedule.rank)


def _eliminated(schedule: Schedule, flat: Array) -> tuple[Array, Array, Array]:
    """The pivots, the multipliers, and what is left of the core."""
    flat, side = sweep(_update, False, flat, None, None, schedule.updates), schedule.side
    pivots, links, core = jnp.split(flat[:-1], [schedule.pivots, schedule.core_start])
    links, scale = links.reshape(schedule.links[:, 0].shape), at(lax.rsqrt(pivots), schedule.links[:, 0])
    whitened = _at_their_places(schedule, links * scale)
    core = sweep(_late_update, False, core, whitened, None, schedule.late).reshape(side, side)
    core = jnp.where(jnp.tri(side, dtype=bool), core, core.T)
    if schedule.border.pivots.size:
        border = _border(schedule, whitened)
        core -= border.T @ border
    return pivots, links * scale**2, core


def _slopes(schedule: Schedule, factors: Inverted) -> Array:
    """Of the log determinant, in each number of the flat array. These are the steps of `_eliminated`, backwards."""
    pivots, multipliers, inverse, _ = factors
    core, placed = (inverse * (2 - jnp.eye(len(inverse)))).ravel(), _at_their_places(schedule, multipliers)
    slopes = sweep(_late_update_backwards, False, jnp.zeros_like(placed), (core, placed), None, schedule.late)
    if schedule.border.pivots.size:
        product = _border(schedule, placed) @ inverse
        slopes = add(slopes, schedule.border.links, -2 * at(product.ravel(), schedule.border.places))
    # So far the links have the slopes of the core's updates alone, from which their pivots' follow.
    links = slopes[len(pivots) :]
    own = add(1 / pivots, schedule.links[:, 0].ravel(), -links * multipliers.ravel() / 2)
    slopes = jnp.pad(core, (schedule.core_start, 1))  # XLA is slow to join a long array to others
    slopes = lax.dynamic_update_slice(slopes, jnp.concatenate([own, links]), (0,))
    return sweep(_update_backwards, True, slopes, placed, None, schedule.updates)


def _at_their_places(schedule: Schedule, links: Array) -> Array:
    """As in the flat array, with zeros for the pivots. The padding of the lists reads those."""
    return jnp.pad(links.ravel(), (schedule.pivots, 0))


def _border(schedule: Schedule, flat: Array) -> Array:
    pivots, links, places = schedule.border
    return add(jnp.zeros(len(pivots) * schedule.side), places, at(flat, links)).reshape(len(pivots), -1)


def _update(flat: Array, _: None, __: None, places: Array) -> Any:
    return [-at(flat, places[1]) * at(flat, places[2]) / at(flat, places[3])], [places[0]]


def _update_backwards(slopes: Array, multipliers: Array, _: None, places: Array) -> Any:
    """An update hands its target's slope on to the three numbers that it read."""
    target, links = at(slopes, places[0]), at(multipliers, places[1:3])
    return [-(target * links[::-1]).ravel(), target * links[0] * links[1]], [places[1:3].ravel(), places[3]]


def _late_update(core: Array, whitened: Array, _: None, places: Array) -> Any:
    return [-at(whitened, places[1]) * at(whitened, places[2])], [places[0]]


def _late_update_backwards(slopes: Array, held: tuple[Array, Array], _: None, places: Array) -> Any:
    return [-(at(held[0], places[0]) * at(held[1], places[1:])[::-1]).ravel()], [places[1:].ravel()]


def _forwards(x: Array, _: None, multipliers: Array, links: Array) -> Any:
    return [-multipliers * at(x, links[0])], [links[1]]


def _backwards(x: Array, _: None, multipliers: Array, links: Array) -> Any:
    return [-multipliers * at(x, links[1])], [links[0]]

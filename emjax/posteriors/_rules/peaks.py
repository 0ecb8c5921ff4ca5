"""Other modes of a density, and a rule that covers them all.

Along any line, a density with one convex peak rises and then falls. A valley on some line through the known mode is
therefore a cheap sign of another, and only then is Newton's method run from the far side of each valley.

Given the modes, their normal approximations q share out the integrand: ∫ f = Σ ∫ f qᵢ / Σ q. Each term has one peak,
and gets a rule that is centred there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.control import take
from emjax._arrays.precision import epsilon
from emjax._symbolic.jaxprs import inner_jaxprs, opened, trace, without_gradient
from emjax.posteriors._normal.gaussian import covariance_root, slope_and_precision
from emjax.posteriors._normal.mode import climb

LogDensity = Callable[[Array], Array]
#: Of a density, a point at or near a mode, and a root of the covariance there. It returns a whole number.
Search = Callable[[LogDensity, Array, Array], Array]

#: The numbers of modes that successive searches have room for.
ROOMS = (4, 16, 64)
#: A line reaches two to this power of standard deviations. A density that iterates until it is done, as an ODE solver
#: does, might never return from so far out, and is tried only as far as the nodes of an ordinary rule.
_FARTHEST, _FARTHEST_WITH_LOOPS = 14, 3.7
#: Points on a line for each doubling of the distance.
_POINTS_AN_OCTAVE = 4
#: Lines in random directions, besides those along the axes and through the origin.
_OBLIQUE = 6
#: The least change in log density that counts as a rise or a fall.
_LEAST_CHANGE = 1e-3
#: The fewest points from which Newton's method is run, about each mode.
_CLIMBS = 8
#: In standard deviations: a climb that ends this near to a mode has reached it.
_REACHED = 0.1


class Peaks(NamedTuple):
    """The normal approximations at some modes, stacked."""

    mode: Array
    root: Array  # of the covariance
    log_volume: Array
    height: Array  # the log density; -inf where no mode was found

    @property
    def log_mass(self) -> Array:
        return self.height + self.log_volume

    def log_normals(self, z: Array) -> Array:
        """At the points z, each normal that touches the density at its mode: (modes, points)."""
        standard = (z - self.mode[:, None]) @ jnp.linalg.inv(self.root)
        return self.height[:, None] - jnp.sum(standard**2, -1) / 2

    def log_shares(self, z: Array) -> Array:
        """For z of shape (modes, points, dimensions), the share of the integrand that each point's own mode takes."""
        own = jnp.arange(len(z))
        return jax.vmap(lambda z, i: jax.nn.log_softmax(self.log_normals(z), 0)[i])(z, own)


def has_valley(density: LogDensity, centre: Array, root: Array, *, depth: float) -> Array:
    """One if, on some line through `centre`, the density falls by more than `depth` and rises again; else zero."""
    heights = _along_lines(density, centre, root)[1]
    rim = jnp.minimum(lax.cummax(heights, 1), lax.cummax(heights, 1, reverse=True))
    return jnp.any(_above(rim - depth, heights)).astype(int)


def count_peaks(density: LogDensity, centre: Array, root: Array, *, room: int, least: float) -> Array:
    """How many modes have `least` times the heaviest's mass; but zero if that is only the one uphill of `centre`."""
    peaks, first = _explore(density, centre, root, room)
    count = jnp.sum(peaks.log_mass > peaks.log_mass[0] + np.log(least))
    return jnp.where((count == 1) & first[0], 0, count)


def find_peaks(density: LogDensity, centre: Array, root: Array, count: int) -> Peaks:
    """The heaviest modes, with no derivative. If there are fewer than `count`, the heaviest is repeated."""
    room = next(room for room in ROOMS if room > count)
    peaks = without_gradient(lambda: _explore(density, centre, root, room)[0])
    return take(peaks, jnp.where(peaks.height[:count] > -jnp.inf, jnp.arange(count), 0))


def _along_lines(density: LogDensity, centre: Array, root: Array) -> tuple[Array, Array]:
    """The points of each line, and the log density at them."""
    size, spread = len(centre), jnp.linalg.norm(root, axis=0)
    directions = jnp.diag(spread)
    if size > 1:  # symmetries, such as a change of sign, often put a mode opposite to another
        oblique = np.random.default_rng(0).normal(size=(_OBLIQUE, size)) / np.sqrt(size)
        inward = centre / jnp.linalg.norm(centre / spread)
        directions = jnp.concatenate([directions, jnp.nan_to_num(inward)[None], oblique @ root])
    farthest = _FARTHEST_WITH_LOOPS if _iterates(trace(density, centre).jaxpr) else _FARTHEST
    distances = 2 ** np.arange(0, farthest, 1 / _POINTS_AN_OCTAVE)
    points = centre + np.concatenate([-distances[::-1], [0], distances])[:, None] * directions[:, None]
    heights = lax.map(jax.vmap(density), points)
    return points, jnp.where(heights < jnp.inf, heights, -jnp.inf)


def _above(high: Array, low: Array) -> Array:
    """By more than rounding could explain."""
    return high > low + _LEAST_CHANGE + np.sqrt(epsilon()) * jnp.abs(high)


def _highest(values: Array, count: int) -> Array:
    """Their indices. `lax.top_k` would have to be compiled, where a sort can be interpreted."""
    return jnp.argsort(-values)[:count]


def _iterates(jaxpr: Any) -> bool:
    """Whether it has a loop of unknown length, or calls out of JAX."""
    return any(
        eqn.primitive.name == "while"
        or "callback" in eqn.primitive.name
        or any(map(_iterates, inner_jaxprs(eqn.params)))
        for eqn in opened(jaxpr)[0].eqns
    )


def uphill(density: LogDensity, start: Array) -> Peaks:
    """The one peak that Newton's method finds; or else `start`, with a unit covariance and no height."""
    mode = climb(density, start)
    slope, precision = slope_and_precision(density, mode)
    (root, log_volume), height = covariance_root(precision), density(mode)
    found = (jnp.linalg.norm(root @ slope) < _REACHED) & jnp.isfinite(height + log_volume)
    return Peaks(
        jnp.where(found, mode, start),
        jnp.where(found, root, jnp.eye(len(mode))),
        jnp.where(found, log_volume, 0),
        jnp.where(found, height, -jnp.inf),
    )


def _explore(density: LogDensity, centre: Array, root: Array, room: int) -> tuple[Peaks, Array]:
    """Modes, the heaviest first; and which is uphill of `centre`. Lines are drawn through each one that is found."""
    climbs = max(_CLIMBS, room)

    def visit(state: Any) -> Any:
        known, first, pending, turn = state
        index = jnp.argmax(pending)
        points, heights = _along_lines(density, known.mode[index], known.root[index])
        rises = _above(heights[:, 1:], heights[:, :-1])
        tops = rises & ~jnp.pad(rises[:, 1:], ((0, 0), (0, 1)))
        tops &= np.arange(1, heights.shape[1]) != heights.shape[1] // 2
        chosen = _highest(jnp.where(tops, heights[:, 1:], -jnp.inf).ravel(), climbs)
        starts = jnp.where(tops.ravel()[chosen, None], points[:, 1:].reshape(tops.size, -1)[chosen], centre)
        new = jax.vmap(lambda start: uphill(density, start))(jnp.concatenate([centre[None], starts]))
        every = jax.tree.map(lambda *parts: jnp.concatenate(parts), known, new)
        near = every.log_normals(every.mode) > every.height[:, None] - 2 * _REACHED**2
        every = every._replace(height=jnp.where(jnp.triu(near, 1).any(0), -jnp.inf, every.height))
        added = np.arange(len(new.mode))
        first = jnp.concatenate([first, added == 0])
        pending = jnp.concatenate([pending & (jnp.arange(room) != index), added > 0])
        kept = _highest(every.log_mass, room)
        pending = pending & (every.height > -jnp.inf)
        return take(every, kept), first[kept], pending[kept], turn + 1

    blank = Peaks(centre, root, jnp.zeros(()), jnp.full((), -jnp.inf))
    known = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (room, *leaf.shape)), blank)
    state = known, jnp.zeros(room, bool), jnp.arange(room) == 0, 0
    return lax.while_loop(lambda state: state[2].any() & (state[3] < 2 * room), visit, state)[:2]

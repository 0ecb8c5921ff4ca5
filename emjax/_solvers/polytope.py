"""Linear constraints on the free coordinates: a quadratic programme over them, and the face that holds a point.

The programme is solved in its dual, for the multipliers, by Lawson and Hanson's active-set rule. So it needs
no feasible start, and constraints may be redundant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax._arrays.host import Array
from emjax._arrays.precision import by_precision, epsilon
from emjax._symbolic.jaxprs import without_gradient


class Face(NamedTuple):
    """Flags on the coordinates, from the constraints that hold a point."""

    pressed: Array  # in an inequality that the likelihood pushes against
    pinned: Array  # left with no freedom


class Polytope(NamedTuple):
    """`rows @ x + offsets` is zero where `equal`, and elsewhere not negative. Bounds have a single entry, ±1."""

    rows: Array
    offsets: Array
    equal: Array
    rank: Array  # of the equalities

    def slack(self, x: Array) -> Array:
        """Zero where rounding could explain it."""
        slack = self.rows @ x + self.offsets
        rounding = 32 * epsilon() * (jnp.abs(self.rows) @ jnp.abs(x) + jnp.abs(self.offsets))
        return slack - lax.stop_gradient(jnp.where((jnp.abs(slack) <= rounding) & ~self._bounds(), slack, 0))

    def violated(self, x: Array) -> Array:
        slack = self.slack(x)
        return jnp.any(jnp.where(self.equal, slack != 0, slack < 0))

    def climb(self, x: Array, gradient: Array, inverse: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The maximum of a concave quadratic about x, given its inverse curvature; and the multipliers."""
        images = jax.vmap(inverse)(jnp.concatenate([gradient[None], self.rows]))
        usable = jnp.ones_like(self.equal)
        push, active = self._multipliers(images, self.rows @ x + self.offsets, usable)
        y = x + images[0] + push @ images[1:]
        # The terms above nearly cancel across the face. Project their rounding error away.
        gram, scale = _normalised(self.rows @ images[1:].T)
        y += scale * _on(active, gram, scale * (self.rows @ y + self.offsets)) @ images[1:]
        snapped = self._bounds() & (active | (self.slack(y) < 0))
        entries = snapped[:, None] & (self.rows != 0)
        value = jnp.max(jnp.where(entries, -self.offsets[:, None] * self.rows + 0.0, -jnp.inf), axis=0)
        return jnp.where(entries.any(0), value, y), push

    def restrict(
        self, x: Array, score: Array, observed: Array, complete: Array
    ) -> tuple[tuple[Array, Array, Array], Face]:
        """The score and the two informations within the face. Across it, the observed fraction is two."""
        size = jnp.abs(jnp.diagonal(complete))
        size = jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.9, size, 1)
        # Where Q is infinite on a bound, as at a probability of zero, the steps near it but never land.
        spread = jnp.sqrt(self.rows**2 @ (1 / size))
        touching = self.equal | (self.slack(x) <= by_precision(1e-5, 1e-3) * spread)
        images = jnp.concatenate([score[None], self.rows]) / size
        push, active = self._multipliers(images, jnp.zeros_like(spread), touching)
        normals = jnp.where(active[:, None], self.rows * lax.rsqrt(size) / spread[:, None], 0)
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(normals.T @ normals))
        across = (vectors * (values > 8 * len(x) * epsilon())) @ vectors.T
        involved = jnp.any(normals != 0, axis=0)
        across = jnp.where(involved & involved[:, None], across, 0)
        pinned = jnp.diagonal(across) > 1 - 32 * len(x) * epsilon()
        across = jnp.where(pinned | pinned[:, None], jnp.eye(len(x)), across)

        root = jnp.sqrt(size)
        keep, filler = (jnp.eye(len(x)) - across) * root / root[:, None], across * root * root[:, None]
        seen = score @ keep, keep.T @ observed @ keep + 2 * filler, keep.T @ complete @ keep + filler
        return seen, Face(jnp.any((~self.equal & (push > 0))[:, None] & (self.rows != 0), axis=0), pinned)

    def _bounds(self) -> Array:
        return jnp.sum(self.rows != 0, axis=1) == 1

    def _multipliers(self, images: Array, slack: Array, usable: Array) -> tuple[Array, Array]:
        """`images` holds the unconstrained step, and then each row's, under the inverse curvature."""
        gram, scale = _normalised(self.rows @ images[1:].T)
        free = scale * (slack + self.rows @ images[0])
        active = without_gradient(_active_set, gram, free, self.equal, usable)
        return scale * _on(active, gram, free), active


def _normalised(gram: Array) -> tuple[Array, Array]:
    scale = lax.rsqrt(jnp.diagonal(gram))
    return gram * scale * scale[:, None], scale


def _on(active: Array, gram: Array, free: Array) -> Array:
    """The multipliers that bring the active slacks to zero. A small ridge admits dependent rows."""
    eye, right = jnp.eye(len(free)), jnp.where(active, -free, 0)
    matrix = jnp.where(active & active[:, None], gram, eye)
    factor = jax.scipy.linalg.lu_factor(matrix + 8 * len(free) * epsilon() * eye)
    first = jax.scipy.linalg.lu_solve(factor, right)
    return first + jax.scipy.linalg.lu_solve(factor, right - matrix @ first)


def _active_set(gram: Array, free: Array, equal: Array, usable: Array) -> Array:
    def iterate(state: Any) -> Any:
        push, active, count, _ = state
        aim = _on(active, gram, free)
        negative = active & ~equal & (aim <= 0)
        shares = jnp.where(negative, push / jnp.where(push > aim, push - aim, 1), jnp.inf)
        push += jnp.minimum(shares.min(), 1) * (aim - push)
        slack = free + gram @ push + 16 * epsilon() * (jnp.abs(free) + jnp.abs(gram) @ jnp.abs(push))
        slack = jnp.where(usable & ~active, slack, jnp.inf)
        dropped, added = active.at[jnp.argmin(shares)].set(False), active.at[jnp.argmin(slack)].set(True)
        done = ~negative.any() & ~(slack.min() < 0)
        active = jnp.where(negative.any(), dropped, jnp.where(done, active, added))
        return jnp.where(active, push, 0), active, count + 1, done

    start = (jnp.zeros_like(free), equal, 0, False)
    return lax.while_loop(lambda state: ~state[3] & (state[2] < 10 * len(free)), iterate, start)[1]

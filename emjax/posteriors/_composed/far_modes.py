"""A test for a second mode of an element's real entry, beyond what its rule would ever meet.

The unit's own entries have all their modes covered. An element's rule follows one, and finer rules reach farther.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows
from emjax.posteriors._composed.parts import Path, name_of
from emjax.posteriors._composed.plan import Plan
from emjax.posteriors._composed.sites import Known, Site, Terms
from emjax.posteriors._rules.quadrature import Quadrature

#: In standard deviations: how far the first two rules see, for a scalar in an `Each` and otherwise.
_SCALAR_REACH, _REACH = 20, 7
#: The line reaches two to this power of standard deviations, with so many points for each doubling.
_FARTHEST, _POINTS_AN_OCTAVE = 14, 2
#: A mode that is this much lower in log density changes the element's likelihood by under a thousandth.
_NEGLIGIBLE = 7


def far_modes(plan: Plan, terms: Terms) -> dict[str, Array]:
    """For each such entry, a message and whether this unit has one. Lines are drawn through the likeliest z."""
    mode, found = functools.cache(lambda: plan.root.mode(terms, {})), {}
    for site in plan.sites.values():
        for path in site.entries:
            if (
                site.shape
                and site.path not in plan.expanded
                and isinstance(plan.entries[path][0], Quadrature)
            ):
                message = (
                    f"An element of {name_of(path)} has a second mode, beyond the reach of its nodes. Name the mode "
                    "with a Discrete entry, write z so that it has one mode, or use MCMC."
                )
                found[message] = _has_one(terms, mode(), site, path)
    return found


def _has_one(terms: Terms, z: Known, site: Site, path: Path) -> Array:
    own = z[path].shape[len(site.shape) :]
    axes = np.eye(int(np.prod(own))).reshape(-1, *[1] * len(site.shape), *own)
    # Neighbours in a chain share a term, so they move in turn.
    odd = np.arange(site.shape[-1]) % 2 == 1
    turns = [odd, ~odd] if site.chained else [np.ones_like(odd)]
    lines = np.stack([axis * turn.reshape(-1, *[1] * len(own)) for axis in axes for turn in turns])
    reach = _SCALAR_REACH if len(lines) == 1 else _REACH
    spacing = 2 ** np.arange(np.log2(reach) - 1, _FARTHEST, 1 / _POINTS_AN_OCTAVE)
    distances = along_rows(jnp.asarray(spacing), jnp.zeros((1, *site.shape)))

    def on_line(line: Array) -> Array:
        def height(steps: Array) -> Array:
            moved = terms(z | {path: z[path] + along_rows(steps, z[path]) * line})
            inside = (value for key, value in moved.items() if key[: len(site.path)] == site.path)
            total = sum(map(site.by_element, inside), jnp.zeros(site.shape))
            return total + jnp.roll(total, -1, -1).at[..., -1].set(0) if site.chained else total

        ones, moving = (
            jnp.ones(site.shape),
            jnp.broadcast_to(line, z[path].shape).reshape(*site.shape, -1).any(-1),
        )
        (top, _), (_, curvature) = jax.jvp(lambda at: jax.jvp(height, (at,), (ones,)), (0 * ones,), (ones,))

        def on_side(steps: Array) -> Array:
            """Each local maximum's height is that of the parabola through it and its neighbours."""
            heights = jax.vmap(height)(steps * jax.lax.rsqrt(-curvature))
            slopes = jnp.diff(heights, axis=0) / jnp.diff(distances, axis=0)
            bend = jnp.diff(slopes, axis=0) / (distances[2:] - distances[:-2])
            slope = slopes[:-1] + bend * (distances[1:-1] - distances[:-2])
            peaks = (slopes[:-1] > 0) & (slopes[1:] < 0) & (distances[1:-1] >= reach)
            return jnp.any(
                peaks & (heights[1:-1] - slope**2 / (4 * bend) > top - _NEGLIGIBLE) & moving & site.counted
            )

        return jax.vmap(on_side)(jnp.stack([distances, -distances])).any()

    return jax.vmap(on_line)(jnp.asarray(lines)).any()

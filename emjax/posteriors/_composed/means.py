"""Posterior means in a composed model: of z itself, or of a function that reads no more than a term may."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import along_rows
from emjax._arrays.precision import epsilon
from emjax._symbolic.graph import Graph
from emjax.posteriors._belief import Means, Scatter
from emjax.posteriors._composed import promises
from emjax.posteriors._composed.parts import Path, Proportions, nested
from emjax.posteriors._composed.plan import Plan
from emjax.posteriors._composed.sites import Known, Site
from emjax.posteriors._degree import bends, has_steps
from emjax.posteriors._exact.discrete import Discrete


def means_in(plan: Plan, state: Any, fn: Callable[[Any], Any] | None, exact: bool) -> Means:
    """For one unit."""
    some = promises.some_values(plan, 0)[0]

    def values(site: Site, known: Known) -> Any:
        """The site's own share of the result, by the places of its leaves."""
        if fn is None:
            return {path: _as_numbers(plan.entries[path][0], known[path]) for path in site.entries}
        leaves = jax.tree.leaves(fn(nested(some | known)))
        return {place: leaf for place, leaf in enumerate(leaves) if owners[place] is site}

    def averaged(visit: Callable[[Site, Known], Any]) -> dict[Any, Any]:
        found = plan.root.averaged(state, {}, visit)
        return {
            place: jax.tree.map(
                lambda leaf, path=path: jnp.where(along_rows(plan.sites[path].counted, leaf), leaf, np.nan),
                own,
            )
            for path, shares in found.items()
            for place, own in shares.items()
        }

    def squares(site: Site, known: Known) -> Any:
        return {
            place: jax.tree.map(lambda value, centre: (value - centre) ** 2, own, mean[place])
            for place, own in values(site, known).items()
        }

    beyond = jnp.array(False)
    if fn is not None:
        shapes, layout = jax.tree.flatten(jax.eval_shape(lambda z: fn(nested(z)), some))

        def leaf_of(place: int) -> Callable[[Known], Array]:
            return lambda z: jax.tree.leaves(fn(nested(z)))[place]

        owners = [_owner(plan, leaf_of(place), some, own.shape) for place, own in enumerate(shapes)]
        if any(owner is None for owner in owners):
            return Means(
                jax.tree.unflatten(layout, [jnp.full(own.shape, np.nan) for own in shapes]), jnp.array(True)
            )
        beyond = _is_beyond(plan, values, some)
    mean = averaged(values)
    variance = averaged(squares)
    for path, pair in ({} if fn else plan.root.moments(state)).items():
        counted = next(site.counted for site in plan.sites.values() if path in site.entries)
        mean[path], variance[path] = (jnp.where(along_rows(counted, own), own, np.nan) for own in pair)
    spread = None if exact else _scatter(mean, variance)
    if fn is None:
        return Means(nested(mean), beyond, nested(variance), spread)
    return Means(jax.tree.unflatten(layout, [mean[place] for place in sorted(mean)]), beyond, None, spread)


def _as_numbers(part: Any, z: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf * 1.0, part.indicators(z) if isinstance(part, Discrete) else z)


def _owner(plan: Plan, leaf: Callable[[Known], Array], some: Known, shape: tuple[int, ...]) -> Site | None:
    """The outermost site whose term could be this leaf of the result."""

    def reads(path: Path) -> bool:
        return Graph(lambda others, own: leaf(others | {path: own}).sum(), some, some[path]).output.on_data

    read = set(filter(reads, plan.entries))
    if any(isinstance(plan.entries[path][0], Proportions) for path in read):
        return None
    for site in plan.sites.values():
        around = {
            path
            for own in plan.sites.values()
            if site.path[: len(own.path)] == own.path
            for path in own.entries
        }
        if read <= around and shape[: len(site.shape)] == site.shape:
            return site
    return None


def _is_beyond(plan: Plan, values: Callable[[Site, Known], Any], some: Known) -> Array:
    def named(z: Known) -> Any:
        return {
            path: {str(place): _mixed(site, leaf) for place, leaf in values(site, z).items()}
            for path, site in plan.sites.items()
        }

    def flat(held: Known, z: Known) -> Array:
        return jnp.append(ravel_pytree(named(held | z))[0], 0.0)

    real = {path: some[path] for path, (part, _) in plan.entries.items() if not isinstance(part, Discrete)}
    flags = [*promises.overreads(plan, named).values(), bool(real) and has_steps(flat, some, real)]
    if normal := plan.normal + plan.searched:
        points = {path: jnp.stack([some[path], -some[path]]) for path in normal}
        flags.append(bends(functools.partial(flat, some), points, 3))
    return jnp.array(flags).any()


def _mixed(site: Site, leaf: Array) -> Array:
    """One number an element. Its own entries get unequal weights, so that an indicator's changes do not cancel."""
    weights = np.random.default_rng(0).uniform(1, 2, leaf.shape[len(site.shape) :])
    return site.by_element(leaf * weights)


def _scatter(mean: Any, variance: Any) -> Scatter:
    """A chance is wanted to a fixed number of decimals, and its variance shows that it is one."""
    mean, variance = (ravel_pytree(jax.lax.stop_gradient(own))[0] for own in (mean, variance))
    is_chance = jnp.abs(variance - mean * (1 - mean)) < np.sqrt(epsilon())
    return Scatter(
        mean, jnp.where(is_chance, 0.5, jnp.sqrt(variance) + np.sqrt(epsilon()) * jnp.abs(mean)), variance
    )

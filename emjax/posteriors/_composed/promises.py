"""Tests that the terms of a log-joint have the form that a composition relies on. They change z, and see what moves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, take
from emjax._arrays.precision import by_precision
from emjax.posteriors._composed.parts import Path, Proportions, name_of
from emjax.posteriors._composed.plan import Plan
from emjax.posteriors._composed.sites import Known, Site
from emjax.posteriors._degree import bends
from emjax.posteriors._exact.discrete import Discrete

#: Each site's terms by name, at these entries.
Named = Callable[[Known], dict[Path, dict[str, Array]]]
#: Every so many elements are changed together, which shows a term that reads a near one. So many random sets show
#: the others.
_PERIOD, _RANDOM_SETS = 5, 5


def some_values(plan: Plan, seed: int) -> tuple[Known, Known]:
    """Two values of z with no special form, which differ in every element."""
    random, both = np.random.default_rng(seed), {}
    for path, (part, shape) in plan.entries.items():
        if isinstance(part, Discrete):
            count = part.class_count(None)
            first = random.integers(count, size=shape)
            index = np.stack([first, (first + random.integers(1, max(count, 2), shape)) % count])
            both[path] = take(part.stacked(), index)
        elif isinstance(part, Proportions):
            both[path] = jnp.asarray(random.dirichlet(np.full(part.k, 5), (2, *shape)))
        else:
            both[path] = jnp.asarray(random.uniform(-1, 1, (2, *shape, *part.shape)))
    return take(both, 0), take(both, 1)


def overreads(plan: Plan, named: Named) -> dict[str, Array]:
    """For each breach that there might be, its message and whether this unit shows it."""
    (first, second), found = some_values(plan, 0), {}
    before = named(first)
    for site in plan.sites.values():
        if not site.entries or not site.path + site.shape:
            continue
        sets = _sets(site.shape)

        def changed(chosen: Any, site: Site = site) -> Any:
            own = {path: (first[path], second[path]) for path in site.entries}
            return named(
                first
                | {
                    path: jax.tree.map(lambda a, b: jnp.where(along_rows(chosen, a), b, a), *own[path])
                    for path in own
                }
            )

        # On a long chain, XLA would spend seconds on working out constants that are used once.
        after, entries = (
            jax.vmap(changed)(jax.lax.optimization_barrier(sets)),
            " or ".join(map(name_of, site.entries)),
        )
        free = sets | (np.roll(sets, 1, -1) & (np.arange(site.shape[-1]) > 0)) if site.chained else sets
        for path, terms in before.items():
            inside = path[: len(site.path)] == site.path
            reach = "i - 1 and i" if site.chained else "i"
            rule = (
                f"Its element i may read only element {reach}"
                if inside
                else "Move that part to the term of that entry"
            )
            for name, value in terms.items():
                moved = _differs(value, after[path][name])
                moved = moved & ~along_rows(jnp.asarray(free), moved) if inside else moved
                found[f"In this model, {name} reads more of {entries} than it may. {rule}."] = moved.any()
    return found


def not_quadratic(plan: Plan, named: Named) -> dict[str, Array]:
    """The same, for the entries that are taken to be normal."""
    if not plan.normal:
        return {}
    first, second = some_values(plan, 1)

    def total(z: Known) -> Array:
        value = sum(term.sum() for terms in named(first | z).values() for term in terms.values())
        return jnp.where(value == -np.inf, 0, value)[None]

    points = {path: jnp.stack([first[path], second[path]]) for path in plan.normal}
    what = " and ".join(map(name_of, plan.normal)) + " jointly" * (len(plan.normal) > 1)
    return {
        f"log_joint is not quadratic in {what}, so the posterior is not Gaussian. Use Quadrature.": bends(
            total, points, 2, 1
        )
    }


def not_rows(plan: Plan, named: Named, unmasked: Named) -> dict[str, Array]:
    """The same, for an `Each` that has the mask's length by chance. Its terms then read other rows' mask."""
    z, found = some_values(plan, 1)[0], {}
    before, after = named(z), unmasked(z)
    for path in plan.masked_by_length:
        moved = [_differs(value, after[path][name]).any() for name, value in before[path].items()]
        message = (
            f'The Each {name_of(path)} has the length of obs["mask"], but its term reads the mask of other elements. '
            "If its parts are the rows, leave out length. If not, pad the rows to another length."
        )
        found[message] = jnp.array(moved, bool).any()
    return found


def _sets(shape: tuple[int, ...]) -> np.ndarray:
    """Which elements to change together."""
    if not shape:
        return np.ones(1, bool)
    # Along each axis the turn moves on by a different step, so that no two neighbours share one.
    turn = (
        sum((axis % (_PERIOD - 1) + 1) * index for axis, index in enumerate(np.indices(shape)[::-1]))
        % _PERIOD
    )
    regular = np.equal.outer(np.arange(min(_PERIOD, np.max(turn) + 1)), turn)
    count = _RANDOM_SETS * (np.prod(shape) > _PERIOD)
    return np.concatenate([regular, np.random.default_rng(0).random((count, *shape)) < 1 / 3])


def _differs(one: Array, other: Array) -> Array:
    """By more than rounding. NaN is left for the test of the likelihood to report."""
    tolerance = by_precision(1e-9, 1e-4)
    return ~jnp.isclose(one, other, tolerance, tolerance) & ~jnp.isnan(one + other)

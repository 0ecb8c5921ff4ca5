"""An interval for a new outcome, from draws of the parameters, then of z, then of the outcome."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import along_rows, map_in_batches, take
from emjax._inference.intervals import Limits
from emjax._limits import check_numbers
from emjax._predictions.known import Clouds, table_of
from emjax._predictions.part import Part, root_of
from emjax._runtime.compiled import compiled
from emjax.constraints._coordinates import Coordinates

#: Each outcome gets a multiple of so many draws, less one, so that the ends of the usual intervals fall on a draw.
_ROUND = 400
#: It gets up to so many, while the draws of all the rows together stay within this budget.
_MOST_DRAWS, _BUDGET = 10_000, 2**20
#: An end has at least so many draws beyond it.
_IN_A_TAIL = 10
#: Draws that are held at once.
_AT_ONCE = 2**19


def simulated_interval(
    part: Part,
    params: Any,
    coordinates: Coordinates,
    directions: np.ndarray,
    shape: tuple[int, ...],
    level: float,
    key: Array,
) -> tuple[np.ndarray, np.ndarray]:
    """`shape` is that of the result. The k-th least of n draws has a new one below it with a chance of k / (n + 1)."""
    tail, each = (1 - level) / 2, math.prod(shape[1:])
    wanted = max(min(_MOST_DRAWS, _BUDGET / math.prod(shape)), _IN_A_TAIL / tail)
    count = _ROUND * math.ceil(wanted / _ROUND - 1e-9) - 1
    check_numbers(
        count * max(each, len(directions)), "The draws for one unit's intervals", "Lower the level."
    )
    rank, size = round((count + 1) * tail) - 1, int(np.clip(_AT_ONCE // (count * each), 1, shape[0]))
    directions = np.vstack([directions, np.zeros(directions.shape[1])])  # so that there is one, at least
    shared, ends = _shared(part, params, coordinates, directions, key, count=count), []
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for first in range(0, shape[0], size):
        rows = np.minimum(first + np.arange(size), shape[0] - 1)
        drawn = jax.device_get(_outcomes(part, shared, rows, key))
        drawn = 1.0 * drawn(random) if callable(drawn) else drawn
        ranks = [rank, count - 1 - rank]
        ends.append(
            np.where(np.isnan(drawn).any(1, keepdims=True), np.nan, np.partition(drawn, ranks, 1)[:, ranks])
        )
    low, high = np.concatenate(ends)[: shape[0]].swapaxes(0, 1)
    return low, high


def _centres(table: Any) -> Any:
    """Each entry's mean of z."""
    if isinstance(table, Clouds):
        return jax.tree.map(lambda leaf: jnp.sum(along_rows(table.weight, leaf) * leaf, 1), table.z)
    return table.mean


@compiled
def _shared(
    part: Part, params: Any, coordinates: Coordinates, directions: Any, key: Array, *, count: int
) -> Any:
    """Draws of the parameters, inside their bounds; the normals that gave them; the table; how its means move."""
    unravel, normals = ravel_pytree(params)[1], jax.random.normal(key, (count, len(directions)))
    changes = jax.tree.leaves(jax.vmap(unravel)(normals @ directions))
    drawn = coordinates.tree(
        Limits(*constraint.bounds(shape), None).interval(value, change, 1.0)[1]
        for (constraint, shape), value, change in zip(
            coordinates.leaves(), jax.tree.leaves(params), changes, strict=True
        )
    )

    def moved(direction: Array) -> Any:
        return jax.jvp(
            lambda params: _centres(table_of(part.source, params)), (params,), (unravel(direction),)
        )[1]

    return drawn, normals, table_of(part.source, params), map_in_batches(moved, directions, 1)


@compiled
def _outcomes(part: Part, shared: Any, rows: Any, key: Array) -> Any:
    """On the axes (units, draws, ...); or a function that draws them on the host, if the distribution offers one."""
    params, normals, table, moves = shared

    def unit(row: Array) -> Array:
        (obs, entry), keys = take((part.obs, part.entry), row), jax.random.split(jax.random.fold_in(key, row))
        own, shifts = (
            take(table, entry),
            jax.tree.map(lambda leaf: jnp.tensordot(normals, leaf[:, entry], 1), moves),
        )
        if isinstance(own, Clouds):
            z = take(own.z, jax.random.choice(keys[0], len(own.weight), normals.shape[:1], p=own.weight))
            if not part.classes:
                z = jax.tree.map(lambda z, shift: z + shift if z.dtype.kind == "f" else z, z, shifts)
        else:
            noise = jax.random.normal(keys[0], shifts.shape) @ root_of(own.covariance)
            z = jax.vmap(ravel_pytree(part.z)[1])(own.mean + shifts + noise)

        def outcome(params: Any, z: Any, key: Array) -> Array:
            return part.asked.of_outcome(
                lambda own, _: getattr(own, "on_host", None) or own.sample(key), params, z, obs
            )

        return jax.vmap(outcome)(params, z, jax.random.split(keys[1], len(normals)))

    return jax.vmap(unit)(rows)

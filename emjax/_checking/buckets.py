"""Groups are cut short only for a model that is seen to ignore their padding."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._arrays.precision import by_precision
from emjax._passes.compact import in_buckets
from emjax._passes.parts import Part
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._runtime.compiled import compiled

#: Of each bucket, the units that are tried both ways; and how far from the start, so that no term vanishes there.
_TRIED, _AWAY = 4, 0.1
#: The numbers that are compared at once, which stay in the cache.
_BLOCK = 2**16


def with_buckets(problem: Problem, x: Array) -> Problem:
    """The problem with its groups in buckets, if that saves much and changes nothing."""
    units, model = problem.units, problem.model
    if units.compact is not None or model.log_marginal is not None:
        return problem
    if not problem.sequential and (problem.fast or problem.lookups or model.statistics):
        return problem  # these were worked out for one length
    real = np.arange(units.length) < np.asarray(units.real)
    parts = in_buckets(units.data, real * (1.0 if units.weights is None else np.asarray(units.weights)))
    if parts is None:
        return problem
    if not (problem.sequential or all(_is_whole(problem, part, x) for part in jax.device_get(parts))):
        return problem
    return dataclasses.replace(problem, units=units._replace(compact=parts))


def _is_whole(problem: Problem, part: Part, x: Array) -> bool:
    """Whether all that was cut from a bucket is padding, and some trial units give the same sums without it."""
    data, rows = jax.device_get(problem.units.data), np.asarray(part.rows)
    if (end := part.data["mask"].shape[1]) == data["mask"].shape[1]:
        return True
    if not all(_only_padding(leaf, np.unique(rows), end) for leaf in jax.tree.leaves(data) if leaf.ndim > 1):
        return False
    tried = np.linspace(0, part.length - 1, _TRIED).astype(int)
    try:
        short = _sums(_on(problem, take(part.data, tried)), x)
    except (TypeError, ValueError, IndexError):  # the model holds an array with an entry for each padded row
        return False
    whole = _sums(_on(problem, take(data, rows[tried])), x)
    return np.allclose(short, whole, by_precision(1e-8, 1e-3), by_precision(1e-10, 1e-5))


def _only_padding(leaf: np.ndarray, units: np.ndarray, end: int) -> bool:
    """Whether these units hold, from row `end` on, only copies of their first rows, or only one value."""

    def filled(block: np.ndarray, filler: np.ndarray) -> bool:
        tail = leaf[block, end:]
        return bool(
            np.all(tail == filler) or np.all((tail == filler) | ((tail != tail) & (filler != filler)))
        )

    blocks = np.array_split(units, min(len(units), 1 + len(units) * leaf[0].size // _BLOCK))
    return all(filled(block, leaf[block, :1]) for block in blocks) or all(
        filled(block, leaf[units[0], end]) for block in blocks
    )


def _on(problem: Problem, data: object) -> Problem:
    return dataclasses.replace(problem, units=Units(data, None, None))


@compiled
def _sums(problem: Problem, x: Array) -> Array:
    sums = Pointwise(problem, None).sums(x + _AWAY * jnp.cos(jnp.arange(len(x))), False)
    return jnp.append(sums.score, sums.log_likelihood if problem.model.has_likelihood else 0)

"""Where restarts begin."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import assigned, map_in_batches, vmap
from emjax._arrays.host import xp
from emjax._data.lengths import usual_length
from emjax._data.read import read_params
from emjax._fitting.records import Starts
from emjax._limits import NUMBERS_AN_ENTRY, check_numbers, check_restarts
from emjax._passes.e_step import belief_about
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem, chunk_numbers
from emjax._passes.units import Units
from emjax._runtime.compiled import FEW_RUNS, compiled
from emjax._settings import Settings
from emjax._symbolic.jaxprs import tracing, without_gradient
from emjax.constraints._coordinates import start_margin

_TYPICAL_UNITS = 256
#: From weighted data emjax's own starts see at least so many units, if those hold no more than so many numbers.
_WEIGHTED_UNITS, _WEIGHTED_NUMBERS = 1024, 2**15
_MOST_COORDINATES = 5000  # up to which each one's curvature is measured


@dataclass(frozen=True, eq=False)
class Initialiser(Settings):
    """A user's `init(key, data)`."""

    fn: Callable[[Array, Any], Any]


@dataclass(frozen=True, eq=False)
class FixedStart:
    """As a model's `init`: one start, which a fit treats as if it had been passed. Restarts are drawn around it."""

    params: Any

    def __call__(self, key: Array, data: Any) -> Any:
        return self.params


def drawn_by(initialiser: Initialiser, units: Units, key: Array, count: int, length: int | None) -> Any:
    """`count` sets of parameters from the function, stacked. With a `length`, it sees so many units, evenly spaced."""
    draw = functools.partial(_draw, initialiser, units, key, length=length)
    with tracing():
        entries = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(draw, xp.zeros((), int))))
    check_numbers(NUMBERS_AN_ENTRY * entries, "A fit of so many parameters", "Use a smaller model.")
    check_restarts(count, NUMBERS_AN_ENTRY * max(entries, 1))
    return map_in_batches(draw, xp.arange(count), max(1, chunk_numbers() // (16 * max(units.size, 1))))


# A start is drawn once a fit, so it is compiled only if this call alone repays that.
@functools.partial(compiled, runs=FEW_RUNS / 10)
def _draw(initialiser: Initialiser, units: Units, key: Array, index: Array, *, length: int | None) -> Any:
    own, other = jax.random.split(jax.random.fold_in(key, index))
    units, seen = Units.of(units.data, units.weights, units.filled), units.data
    if units.weights is not None:
        # A short table of counts stands for many units, and so few draws would miss its small classes.
        more = min(_WEIGHTED_UNITS, _WEIGHTED_NUMBERS * units.length // max(units.size, 1))
        seen = units.resample(max(length, more) if length else units.length, jax.random.uniform(other))
    elif length is not None:
        seen = units.resample(length)
    elif units.elsewhere:
        seen = units.data.rows(jnp.arange(units.length))
    return jax.tree.map(jnp.asarray, read_params(initialiser.fn(own, seen), "init's result"))


def drawn_around(problem: Problem, x: Array, key: Array, *, count: int) -> Array:
    """`count` points scattered about x, on the model's own scale."""
    scale = _spread(problem, x, key)
    return vmap(functools.partial(_scattered, x, scale, key), xp.arange(count))


@compiled
def _scattered(x: Array, scale: Array, key: Array, index: Array) -> Array:
    return x + scale * jax.random.normal(jax.random.fold_in(key, index), x.shape)


@compiled
def _spread(problem: Problem, x: Array, key: Array) -> Array:
    scale, logs = _scale(problem, x, key), problem.coordinates.logarithmic()
    return jnp.where(
        jnp.isfinite(scale) & (scale > 0), jnp.where(logs, jnp.minimum(scale, 1), scale), logs / 2
    )


def _scale(problem: Problem, x: Array, key: Array) -> Array:
    """How far one unit would pull each coordinate: its score over its curvature.

    For a mean, that is the spread of the data, whatever variance the start has.
    """
    model, count = (
        problem.model,
        min(_TYPICAL_UNITS, usual_length(problem.units.length) * (1 if problem.units.weights is None else 8)),
    )
    keys = jax.random.split(key, count) if problem.sampled else None
    chunk = Chunk(problem.units.resample(count), jnp.ones(count), jnp.arange(count), keys)
    weight, terms = belief_about(model, problem.coordinates.from_free(x), chunk).typical_terms()

    def joint(x: Array) -> Array:
        return terms(problem.coordinates.from_free(x))

    def pull(index: Array) -> Array:
        axis = (jnp.arange(len(x)) == index).astype(x.dtype)
        score, curvature = jax.jvp(lambda x: jax.jvp(joint, (x,), (axis,))[1], (x,), (axis,))
        share = jnp.where(
            jnp.isfinite(score + curvature) & ((score != 0) | (curvature != 0)), jnp.abs(weight), 0
        )
        square, size = (
            jnp.sum(jnp.where(share > 0, share * term, 0)) for term in (score**2, jnp.abs(curvature))
        )
        return jnp.sqrt(square * share.sum()) / size

    if len(x) <= _MOST_COORDINATES:
        return map_in_batches(pull, jnp.arange(len(x)), 16)
    # Too many to take one by one. Scores summed with random signs give their spread, and stand in for curvature.
    values, back = jax.vjp(joint, x)
    signs = jax.random.rademacher(key, (8, *values.shape), x.dtype) * jnp.sqrt(jnp.abs(weight))
    return jax.lax.rsqrt(jnp.mean(jax.lax.map(back, signs)[0] ** 2, axis=0) / count)


def all_starts(
    problem: Problem, x: Array, drawn: Any, key: Array, count: int, given: bool
) -> tuple[Starts, Array]:
    """Every start in free coordinates, and a key for the rest of the fit. `given` says that the user gave the first."""
    keys, lanes = _keys(key, count=count) if problem.sampled else ([key] * 2, xp.zeros((count, 2), np.uint32))

    def others() -> Array:
        if drawn is None:
            return drawn_around(problem, x, keys[0], count=count)
        return vmap(
            lambda params: problem.coordinates.checked_vector(params, margin=start_margin())[0], drawn
        )

    xs = x[None] if count == 1 else assigned(without_gradient(others), 0, x)
    return Starts(xs, xp.arange(count) >= given, lanes), keys[1]


@compiled
def _keys(key: Array, *, count: int) -> tuple[list[Array], Array]:
    first, second, third = jax.random.split(key, 3)
    return [first, third], jax.random.bits(second, (count, 2), jnp.uint32)

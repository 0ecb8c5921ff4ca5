"""Compare the fast path with the plain density: row by row, in value and in slope, and on average."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import by_precision
from emjax._passes.by_statistics import ByStatistics
from emjax._passes.markov import MarkovByStatistics
from emjax._passes.parts import Chunk
from emjax.posteriors._sequences.sequential import Steps, summed_by_block

#: One row's rounding may be this many times the mean that is allowed. A larger error is no rounding.
_ONE_ROW = 30
#: A class with less than this many units, or a slope smaller than this, is judged as if it had that much.
_NEGLIGIBLE = 1e-2


class Errors(NamedTuple):
    """Sums over rows, by class. Each row counts by its chance of being in the class."""

    error: Array  # beyond the plain density's own rounding
    mass: Array
    wrong: Array  # of rows whose value or slope is off by more than any rounding

    @classmethod
    def none(cls, classes: int) -> "Errors":
        return cls(*[jnp.zeros(classes)] * 3)

    def mismatch(self) -> Array:
        """The fast path's error, as a multiple of what is allowed."""
        mean = jnp.max(self.error / (self.mass + _NEGLIGIBLE)) / ByStatistics.tolerance()
        return jnp.maximum(mean, jnp.where(self.wrong.sum() > 0, _ONE_ROW, 0))


def nudge(params: Any) -> Any:
    """A direction in which every entry moves, each in proportion to its own size, and no two alike."""
    random = np.random.default_rng(0)
    return jax.tree.map(
        lambda leaf: jnp.where(leaf == 0, 1, leaf) * random.uniform(0.5, 1, leaf.shape), params
    )


def comparison(fast: ByStatistics, params: Any) -> tuple[Array, Callable[[Chunk], Errors]]:
    """The fast path's coefficients at these parameters, and a function that finds their errors on a chunk."""
    direction = nudge(params)
    coefficients, slopes = jax.jvp(fast.coefficients_at, (params,), (direction,))

    def plain(params: Any, row: Any) -> Array:
        if isinstance(fast, MarkovByStatistics):
            return fast.posterior.term("emission", params, row)
        return jax.vmap(lambda z: fast.model.joint(params, z, row))(fast.support())

    def on_rows(rows: Any, weight: Array) -> Errors:
        features = fast.features(rows)
        own, change = coefficients[:, : len(features)], slopes[:, : len(features)]
        truth = jax.jvp(lambda params: jax.vmap(plain, (None, 0), 1)(params, rows), (params,), (direction,))
        found = own @ features, change @ features
        return _errors(truth, found, jnp.abs(change) @ jnp.abs(features), weight)

    def on_steps(chunk: Chunk) -> Errors:
        steps = jax.vmap(Steps.of)(chunk.obs)
        rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), steps.emitting)
        return summed_by_block(on_rows, rows, (steps.seen * chunk.weight[:, None]).ravel())

    return coefficients, on_steps if isinstance(fast, MarkovByStatistics) else lambda chunk: on_rows(
        *chunk[:2]
    )


def _errors(truth: tuple[Array, Array], found: tuple[Array, Array], terms: Array, weight: Array) -> Errors:
    """Each pair is values and slopes, on axes (classes, rows). `terms` is the size of what the slopes sum."""
    (plain, plain_slope), (fast, fast_slope) = truth, found
    chance = jnp.maximum(jax.nn.softmax(plain, axis=0), jax.nn.softmax(fast, axis=0))
    chance = jnp.where(weight == 0, 0, chance)
    error = jnp.maximum(jnp.abs(plain - fast) - by_precision(1e-13, 1e-5) * jnp.abs(fast), 0)
    error = jnp.where(chance == 0, 0, chance * error)
    # A slope that is NaN, as under a careless `where`, proves nothing against the other path's.
    slope_error = chance * jnp.abs(plain_slope - fast_slope) / (terms + jnp.abs(plain_slope) + _NEGLIGIBLE)
    wrong = jnp.fmax(error, slope_error) > _ONE_ROW * ByStatistics.tolerance()
    return Errors(error @ weight, chance @ weight, wrong @ weight)

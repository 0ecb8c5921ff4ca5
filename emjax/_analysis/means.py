"""The posterior mean of a function, with as many points or draws as that function needs.

A rule that suits the likelihood may still miss a function whose weight lies in a tail, and no grid can place a step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._api.refinement import TOLERATED, affordable, finer_rules, settle
from emjax._arrays.control import along_rows
from emjax._convergence.draws import MAX_DRAWS
from emjax._data.trees import as_arrays
from emjax._errors import ModelError
from emjax._passes.chains import map_over_draws
from emjax._passes.e_step import belief_about
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._settings import Settings
from emjax._symbolic.jaxprs import is_plain, tracing
from emjax._symbolic.unknown_slope import with_unknown_slope
from emjax.posteriors._belief import ON_A_GRID, Means, Scatter
from emjax.posteriors._degree import has_steps, shifts_a_jump

#: The error that a mean may have, as a share of the function's spread: at scattered points, and by draws.
_SCATTERED, _BY_DRAWS = 3e-3, 0.05
#: The numbers of scattered points to try. Under a transform, where none can be compared, the second is taken.
_COUNTS = (2**10, 2**12, 2**14, 2**16, 2**18)


@dataclass(frozen=True, eq=False)
class Quantity(Settings):
    fn: Callable[[Any, Any, Any], Any] | None  # None for z itself

    def __call__(self, params: Any, z: Any, obs: Any) -> Any:
        return as_arrays(cast(Any, self.fn)(params, z, obs), "fn's result", floats=True)


def means_of(
    problem: Problem, params: Any, key: Array, quantity: Quantity, *, past: bool, more_draws: bool
) -> tuple[Means, Any]:
    """Each unit's mean, and whether it is known. A plain call raises if it is not."""

    posterior, weights = problem.model.posterior, problem.units.weights
    scattered = posterior.scattered(_COUNTS[1])
    stepped = scattered is not None and quantity.fn is not None and _asked_of(quantity, has_steps, problem)
    if not is_plain():
        problem = problem.with_posterior(scattered) if scattered and stepped else problem
        found = _means(problem, params, key, quantity, past=past)
        jumps = quantity.fn is not None and (stepped or problem.sampled)
        sources = _moving_a_jump(problem, params, quantity) if jumps else []
        return found._replace(mean=with_unknown_slope(found.mean, sources)), ~_any_beyond(found, weights)

    def measure(problem: Problem) -> Means:
        found = _means(problem, params, key, quantity, past=past)
        if (posterior.degree is not None or scattered is None) and _any_beyond(found, weights):
            raise ModelError(posterior.why_no_mean())
        return found

    if stepped:
        return _at_scattered_points(problem, measure), np.True_
    found = measure(problem)
    if problem.sampled and more_draws:
        found = _by_enough_draws(problem, key, found, measure)
    elif _any_beyond(found, weights) or (
        not posterior.exact and found.spread is not None and (quantity.fn or posterior.by_default())
    ):
        _, found, error = settle(
            problem,
            found,
            finer_rules(problem),
            measure,
            lambda one, other: _gap(one, other, weights) / ON_A_GRID,
        )
        found = found if error <= 1 else _at_scattered_points(problem, measure)
    return found, np.True_


def _at_scattered_points(problem: Problem, measure: Callable[[Problem], Means]) -> Means:
    found, error = None, np.inf
    for count in _COUNTS:
        posterior = problem.model.posterior.scattered(count)
        if posterior is None or not (
            affordable(other := problem.with_posterior(posterior)) or count <= _COUNTS[1]
        ):
            break
        found, before = measure(other), found
        if (
            before is not None
            and (error := float(_gap(before, found, problem.units.weights)) / _SCATTERED) <= 1
        ):
            break
    if found is None or not error <= TOLERATED:
        raise _unsettled("nodes")
    return found


def _by_enough_draws(
    problem: Problem, key: Array, found: Means, measure: Callable[[Problem], Means]
) -> Means:
    sample = problem.sample(key)
    assert sample is not None
    draws = sample.blocks * problem.block_size
    while (needed := float(_draws_needed(found, problem.units.weights))) > draws:
        if draws >= MAX_DRAWS:
            raise _unsettled("draws")
        # More draws reach farther into a heavy tail, and then show that yet more are needed.
        draws = int(min(MAX_DRAWS, 2 ** np.ceil(np.log2(4 * needed))))
        found = measure(problem.with_posterior(problem.model.posterior.with_draws(draws)))
    return found


def _unsettled(points: str) -> ModelError:
    return ModelError(
        f"The posterior mean does not settle, with as many {points} as can be afforded. It may be infinite, or rest "
        "on a far tail. Take the mean of a bounded function, or summarise the results of emjax.draw."
    )


def _asked_of(quantity: Quantity, question: Callable[..., Any], problem: Problem) -> Any:
    """The answer to `has_steps` or `shifts_a_jump`, for one unit of this problem."""
    params, z, _, obs = problem.shapes
    with tracing():
        return question(
            lambda held, z: ravel_pytree(quantity(held[0], z, held[1]))[0],
            (params, obs),
            problem.model.posterior.latent(z),
        )


def _moving_a_jump(problem: Problem, params: Any, quantity: Quantity) -> list[Any]:
    """The leaves that set where the function jumps. A mean over points has no slope by them, but the true one has."""
    moves = _asked_of(quantity, shifts_a_jump, problem)
    leaves = jax.tree.leaves((params, problem.units.data))
    return [leaf for leaf, own in zip(leaves, moves, strict=False) if own]


def _counted(values: Array, weights: Array | None) -> Array:
    """Zero for the units of weight zero."""
    return values if weights is None else jnp.where(along_rows(weights != 0, values), values, 0)


@compiled
def _any_beyond(found: Means, weights: Array | None) -> Array:
    return jnp.any(_counted(found.beyond, weights) != 0)


@compiled
def _gap(first: Means, second: Means, weights: Array | None) -> Array:
    """The largest change in a mean, as a share of its spread. What is NaN in both is the function's own NaN."""
    if first.spread is None or second.spread is None:
        return jnp.array(jnp.inf)
    one, (other, deviation, _) = first.spread.mean, second.spread
    same = (one == other) | (jnp.isnan(one) & jnp.isnan(other))
    shares = jnp.nan_to_num(jnp.abs(other - one) / deviation, nan=jnp.inf)
    return _counted(jnp.where(same, 0, shares), weights).max(initial=0)


@compiled
def _draws_needed(found: Means, weights: Array | None) -> Array:
    _, deviation, variance = cast(Scatter, found.spread)
    return _counted(jnp.nan_to_num(variance / (_BY_DRAWS * deviation) ** 2), weights).max(initial=0)


@compiled
def _means(problem: Problem, params: Any, key: Array, quantity: Quantity, *, past: bool) -> Means:
    def part(chunk: Chunk) -> tuple[Means, Any]:
        belief: Any = belief_about(problem.model, params, chunk)
        found = belief.mean(quantity.fn and quantity, **({"past": True} if past else {}))
        return found, jax.tree.map(jnp.square, found.mean) if problem.sampled else None

    found, square = map_over_draws(problem, problem.sample(key), params, part, problem.generic_chunk())
    if square is None or found.variance is None:
        return found
    # The blocks of draws also differ in their means.
    between = jax.tree.map(lambda square, mean: jnp.maximum(square - mean**2, 0), square, found.mean)
    return found._replace(variance=jax.tree.map(jnp.add, found.variance, between))

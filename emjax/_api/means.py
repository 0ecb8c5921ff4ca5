"""The posterior mean of a function, with as many points or draws as that function needs.

A rule that suits the likelihood may still miss a function whose weight lies in a tail, and no grid can place a step.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._api.refinement import TOLERATED, affordable, finer_rules, settle, with_posterior
from emjax._data.trees import as_arrays
from emjax._errors import ModelError
from emjax._evaluators.chains import map_over_draws
from emjax._evaluators.parts import Chunk
from emjax._evaluators.points import e_step
from emjax._evaluators.problem import Problem
from emjax._fitting.draws import MAX_DRAWS
from emjax._jax.compiled import compiled
from emjax._jax.control import along_rows, is_plain, vmap
from emjax._jax.jaxprs import tracing
from emjax._jax.precision import by_precision, epsilon
from emjax._jax.unknown_slope import with_unknown_slope
from emjax._settings import Settings
from emjax.posteriors import Discrete
from emjax.posteriors._degree import exceeds_degree, has_steps, shifts_a_jump
from emjax.posteriors._laplace import Expanded, Expansion
from emjax.posteriors._mixed import Mixed
from emjax.posteriors._sequential import Sequential

#: The error that a mean may have, as a share of the function's spread: on a grid, at scattered points, and by draws.
_ON_A_GRID, _SCATTERED, _BY_DRAWS = 1e-3, 3e-3, 0.05
#: The numbers of scattered points to try. Under a transform, where none can be compared, the second is taken.
_COUNTS = (2**10, 2**12, 2**14, 2**16, 2**18)
#: A function's spread is its mean absolute deviation. One that is mostly zero gets this share of its standard deviation
#: too, or the mean of a rare event would be wanted to as many digits as any other.
_OF_THE_SD = 0.05
#: In float64 and float32: points of so little weight are the last that a rule keeps. A mean must not rest on them.
_LAST_WEIGHT = (1e-35, 1e-7)


@dataclass(frozen=True, eq=False)
class Quantity(Settings):
    fn: Callable[[Any, Any, Any], Any] | None  # None for z itself

    def __call__(self, params: Any, z: Any, obs: Any) -> Any:
        return as_arrays(z if self.fn is None else self.fn(params, z, obs), "fn's result", floats=True)


class Means(NamedTuple):
    """Each unit's. Where the posterior is approximate, so are the last three, which are flat within a unit."""

    mean: Any
    beyond: Array  # the function is not one whose mean these points can give
    flat: Array | None = None
    spread: Array | None = None
    variance: Array | None = None


def means_of(
    problem: Problem, params: Any, key: Array, quantity: Quantity, *, past: bool, more_draws: bool
) -> tuple[Any, Any]:
    """Each unit's mean, and whether it is known. A plain call raises if it is not."""

    posterior, weights = problem.model.posterior, problem.units.weights
    scattered = posterior._scattered(_COUNTS[1])
    stepped = scattered is not None and quantity.fn is not None and _asked_of(quantity, has_steps, problem)
    if not is_plain():
        problem = with_posterior(problem, scattered) if scattered and stepped else problem
        found = _means(problem, params, key, quantity, past=past)
        jumps = quantity.fn is not None and (stepped or problem.sampled)
        sources = _moving_a_jump(problem, params, quantity) if jumps else []
        return with_unknown_slope(found.mean, sources), ~_any_beyond(found, weights)

    def measure(problem: Problem) -> Means:
        found = _means(problem, params, key, quantity, past=past)
        if (posterior._degree is not None or scattered is None) and _any_beyond(found, weights):
            raise _not_a_polynomial(problem)
        return found

    if stepped:
        return _at_scattered_points(problem, measure).mean, np.True_
    found = measure(problem)
    if problem.sampled and more_draws:
        found = _by_enough_draws(problem, key, found, measure)
    elif _any_beyond(found, weights) or (
        not posterior._exact and found.flat is not None and (quantity.fn or posterior._by_default())
    ):
        _, found, error = settle(
            problem,
            found,
            finer_rules(problem),
            measure,
            lambda one, other: _gap(one, other, weights) / _ON_A_GRID,
        )
        found = found if error <= 1 else _at_scattered_points(problem, measure)
    return found.mean, np.True_


def _at_scattered_points(problem: Problem, measure: Callable[[Problem], Means]) -> Means:
    found, error = None, np.inf
    for count in _COUNTS:
        posterior = problem.model.posterior._scattered(count)
        if posterior is None or not (
            affordable(other := with_posterior(problem, posterior)) or count <= _COUNTS[1]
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
        found = measure(with_posterior(problem, problem.model.posterior._with_draws(draws)))
    return found


def _not_a_polynomial(problem: Problem) -> ModelError:
    form = "linear" if problem.model.posterior._degree == 1 else "a polynomial of degree 3 or less"
    return ModelError(
        f"fn is not {form} in z, so the points of {problem.model.posterior._name()} cannot give its mean. "
        "Use a model with Quadrature or a Sampler."
    )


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
            z.mode if isinstance(z, Expansion) else z,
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
    if first.flat is None or second.flat is None or second.spread is None:
        return jnp.array(jnp.inf)
    same = (first.flat == second.flat) | (jnp.isnan(first.flat) & jnp.isnan(second.flat))
    shares = jnp.nan_to_num(jnp.abs(second.flat - first.flat) / second.spread, nan=jnp.inf)
    return _counted(jnp.where(same, 0, shares), weights).max(initial=0)


@compiled
def _draws_needed(found: Means, weights: Array | None) -> Array:
    assert found.variance is not None and found.spread is not None
    return _counted(jnp.nan_to_num(found.variance / (_BY_DRAWS * found.spread) ** 2), weights).max(initial=0)


@compiled
def _means(problem: Problem, params: Any, key: Array, quantity: Quantity, *, past: bool) -> Means:
    model, posterior = problem.model, problem.model.posterior

    def fn(params: Any, z: Any, obs: Any) -> Any:
        if quantity.fn is None and isinstance(posterior, Mixed):
            z = posterior._indicators(z)
        return quantity(params, z, obs)

    def beyond(obs: Any) -> Array:
        if quantity.fn is None or posterior._degree is None:
            return jnp.array(False)
        points = model._points(params, obs, None).z
        return exceeds_degree(
            posterior, lambda z: ravel_pytree(fn(params, z, obs))[0], points, posterior._degree
        )

    def part(chunk: Chunk) -> Means:
        if isinstance(posterior, Sequential):
            return Means(
                *jax.vmap(lambda obs: posterior._means(quantity.fn and fn, params, obs, past))(chunk.obs)
            )
        if isinstance(posterior, Expanded):
            return Means(
                *vmap(
                    functools.partial(posterior._mean_of, quantity.fn and fn, model._density, params),
                    chunk.obs,
                )
            )
        cloud = e_step(model, params, chunk, through=True)
        if quantity.fn is None and isinstance(posterior, Discrete) and posterior._values is None:
            return Means(cloud.weight.T, jnp.zeros(len(chunk.row), bool))
        values = cloud.each(fn, params)
        means = jax.tree.map(lambda v: jnp.sum(along_rows(cloud.weight, v) * v, 0), values)
        found = Means(means, jax.vmap(beyond)(chunk.obs))
        return (
            found if posterior._exact and not problem.sampled else _with_spread(found, values, cloud.weight)
        )

    return map_over_draws(problem, problem.sample(key), params, part, problem.generic_chunk())


def _with_spread(found: Means, values: Any, weight: Array) -> Means:
    """`values` and `weight` are on axes (points, units)."""
    leaves = [leaf.reshape(*weight.shape, -1) for leaf in jax.tree.leaves(values)]
    values, weight = jax.lax.stop_gradient((jnp.concatenate(leaves, 2), weight[..., None]))
    mean = jnp.sum(weight * values, 0)
    deviation, variance = (jnp.sum(weight * jnp.abs(values - mean) ** power, 0) for power in (1, 2))
    spread = deviation + np.sqrt(epsilon()) * jnp.abs(mean)
    rare = jnp.sum(weight * (values == 0), 0) > 0.5
    last = jnp.sum(jnp.where(weight < by_precision(*_LAST_WEIGHT), weight * jnp.abs(values - mean), 0), 0)
    spread = jnp.where(
        rare, spread + _OF_THE_SD * jnp.sqrt(variance), jnp.where(last > _ON_A_GRID * spread, 0, spread)
    )
    is_chance = jnp.all((values == 0) | (values == 1), 0)  # which is wanted to a fixed number of decimals
    return found._replace(flat=mean, spread=jnp.where(is_chance, 0.5, spread), variance=variance)

"""Find the standard errors that mean nothing, although the information is positive.

Where the likelihood rises for ever towards a limit, as with separation in a logistic model, slope and
curvature die away together, and a fit comes within any tolerance of a maximum that is not there. And the
parameters of an empty class keep a trace of information for as long as its weight is not exactly zero.

Both show a small fraction of a standard error from the estimate, where the score should pull back as the
information foretells, and does not. That costs passes, so only coordinates that look suspicious are tried.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import assigned
from emjax._arrays.host import xp
from emjax._arrays.precision import by_precision, epsilon
from emjax._convergence.point import Point
from emjax._data.trees import flat
from emjax._inference.covariance import Inference, dominated, entry_jacobian, lengths
from emjax._objective.blocks import class_of_each
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._symbolic.jaxprs import without_gradient
from emjax.constraints._base import VISIBLE

#: In standard errors. A sampled fit ends farther from its limit, and needs the longer step.
_STEP, _STEP_IF_SAMPLED = 0.03, 0.5
#: The pull of the score, as a share of that foretold, below and above which the information is misleading.
_SLACK, _STIFF = 0.2, 30
#: How much nearer to a boundary to look, in its logarithm. The first may round a probability to one.
_DEPTHS = (6.0, 2.0)


def suspects(problem: Problem, point: Point, inference: Inference) -> Array:
    """The coordinates worth trying. This takes no pass."""
    local, coordinates = point.local, problem.coordinates
    if local is None or local.spectrum is None:
        return xp.zeros(coordinates.size, bool)
    stderr, distance = lengths(local.spectrum.root()), local.proximity.distance
    # On the way to infinity, an estimate grows as log(1 / distance), and its error as 1 / distance.
    near = xp.clip(distance, xp.sqrt(epsilon()), 2 * _STEP)
    logs = coordinates.logarithmic()
    odd = xp.where(logs, stderr > 10, xp.abs(point.x) <= -8 * near * xp.log(near) * stderr)
    edges = coordinates.edges(point.x)  # rounding can feign a maximum on the way
    odd = odd | (edges.far @ edges.direction != 0) & (stderr > by_precision(1, 0.3))
    # Just off a curved ridge there is a trace of curvature, no more than the way to the ridge could take away.
    odd = odd | (stderr**2 * local.proximity.sharpness * local.spectrum.drift > _SLACK)
    by_leaf = xp.split(xp.where(stderr > 0, stderr, np.inf), np.cumsum(coordinates.sizes[:-1], dtype=int))
    least = xp.concatenate([xp.full(len(own), xp.min(own, initial=np.inf)) for own in by_leaf])
    odd = odd | local.spectrum.boundary.held.any() & (stderr > 100 * least)
    known = ~xp.isnan(xp.diagonal(inference.free_covariance))
    return odd & known & (stderr > 0) & (distance <= 2 * _STEP + 3 * local.proximity.mc_distance)


@compiled
def probed(problem: Problem, point: Point, inference: Inference, doubtful: Array, key: Array) -> Inference:
    """The inference, with no error where the `doubtful` coordinates, or others with them, prove loose."""
    if point.local is None or point.local.spectrum is None:
        return inference
    sample = problem.sample(key, fitting=True)
    objective = LogPosterior(problem, sample and sample._replace(chains=point.chains))
    coordinates, spectrum = problem.coordinates, point.local.spectrum
    root, logs, distance = spectrum.root(), coordinates.logarithmic(), point.local.proximity.distance
    stderr, information = (
        lengths(root),
        cast(Array, point.local.complete if problem.sampled else point.local.observed),
    )
    known = ~jnp.isnan(jnp.diagonal(inference.free_covariance)) & (stderr > 0)
    # Nearer to the boundary, an empty class has less information still, and the others have the same.
    edges = coordinates.edges(point.x).direction
    outward = (spectrum.boundary.held & spectrum.boundary.fading) * 1.0 @ edges

    def pending(pulls: Array, tried: Array) -> Array:
        return ~tried & (doubtful | (known & _loose(pulls).any()))

    def by_scores(line: Array, moves: Array) -> Array:
        points = point.x + jnp.array(_DEPTHS)[:, None, None] * outward + moves[:, None] * line
        deep, shallow = -lax.map(objective.score, points.reshape(4, -1)).reshape(points.shape) @ line / moves
        return jnp.where(jnp.isfinite(deep).all(), deep, shallow)

    def by_draws(line: Array, moves: Array) -> Array:
        """Of Q, whose slopes share their draws and so differ by no noise. It runs to infinity with the likelihood."""
        points = point.x + jnp.append(moves, 0)[:, None] * line
        slopes = QFunction(objective, point).apply(
            lambda q: jax.vmap(jax.grad(q))(points) @ line, len(points)
        )
        return (slopes[2] - slopes[:2]) / moves

    def attempt(state: Any) -> Any:
        pulls, tried = state
        index = jnp.argmax(pending(pulls, tried))
        line = root @ (root[index] / stderr[index])  # along which it moves most for its cost in likelihood
        line = jnp.where(known & (jnp.abs(line) > 1e-3 * stderr), line, 0)
        line *= lax.rsqrt(line @ information @ line)
        longest = 0.5 / jnp.max(jnp.where(logs, jnp.abs(line), 0))
        step = jnp.minimum(_STEP_IF_SAMPLED if problem.sampled else _STEP + 3 * distance, longest)
        pull = (by_draws if problem.sampled else by_scores)(line, jnp.stack([step, -step]))
        return pulls.at[index].set(pull), tried.at[index].set(True)

    start = jnp.ones((coordinates.size, 2)), jnp.zeros(coordinates.size, bool)
    pulls = without_gradient(lambda: lax.while_loop(lambda state: pending(*state).any(), attempt, start)[0])
    loose, level = _loose(pulls), jnp.abs(pulls.mean(1)) < _SLACK
    escaping = loose & ~level & jnp.any((pulls < _SLACK) & ~level[:, None])

    jacobian = entry_jacobian(coordinates, point.x)
    errors, on_edge, unidentified = (
        ravel_pytree(tree)[0] for tree in (inference.stderr, inference.at_boundary, inference.unidentified)
    )
    entries, infinite = (
        dominated(jacobian, stderr * which, lengths(jacobian @ root)) & ~on_edge
        for which in (loose, escaping)
    )
    return dataclasses.replace(
        inference,
        stderr=coordinates.unravel(jnp.where(entries, jnp.nan, errors)),
        free_covariance=jnp.where(loose | loose[:, None], jnp.nan, inference.free_covariance),
        at_boundary=coordinates.unravel(on_edge | infinite),
        unidentified=coordinates.unravel(unidentified | entries),
        _sliding=inference._sliding | entries,
    )


def with_empty_classes(problem: Problem, params: Any, inference: Inference) -> tuple[Inference, Array]:
    """An empty class's parameters are not identified, though so level a likelihood may pass for their boundary.

    With the number of free coordinates that this changes.
    """
    coordinates, owners = problem.coordinates, class_of_each(problem)
    leaves = zip(
        coordinates.leaves(), jax.tree.leaves(inference.at_boundary), jax.tree.leaves(params), strict=True
    )
    weights = [
        held & (value < VISIBLE)
        for (c, shape), held, value in leaves
        if shape == (problem.classes,) and c.joined_axes(shape)
    ]
    if len(weights) != 1 or problem.sequential:
        return inference, xp.zeros((), int)
    on_edge, loose = flat(inference.at_boundary), flat(inference.unidentified)
    owned = assigned(xp.zeros(len(loose), bool), coordinates.entries(), weights[0][owners] & (owners >= 0))
    changes = {"at_boundary": on_edge & ~owned, "unidentified": loose | (on_edge & owned)}
    new = dataclasses.replace(
        inference, **{name: coordinates.unravel(flags) for name, flags in changes.items()}
    )
    return new, xp.sum(on_edge & owned & ~loose)


def found_flat(before: Inference, after: Inference) -> Array:
    """How many coordinates `probed` found to be flat, as those of an empty class are. Zero if it found one infinite."""
    lost, infinite = (
        count(after) - count(before)
        for count in (
            lambda own: xp.isnan(xp.diagonal(own.free_covariance)).sum(),
            lambda own: flat(own.at_boundary).sum(),
        )
    )
    return xp.where(infinite > 0, 0, lost)


def _loose(pulls: Array) -> Array:
    return jnp.any((pulls < _SLACK) | (pulls > _STIFF), axis=1)

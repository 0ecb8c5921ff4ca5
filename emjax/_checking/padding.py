"""A model that does not apply a `"mask"` would count the padding of short groups as data. It is refused.

The trace shows whether the mask is read at all. A model may also read it for one term and forget it for another, so a
plain call tries some groups with other padding too. Sequence models apply their masks themselves.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import is_traced, take
from emjax._arrays.precision import epsilon
from emjax._data.ragged import Ragged
from emjax._errors import ModelError
from emjax._model import Model
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._runtime.cache import by_structure
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import is_own
from emjax._settings import Settings
from emjax._symbolic.graph import Graph
from emjax._symbolic.jaxprs import is_plain
from emjax.posteriors._points import weighted_sum

#: The groups that are tried with other padding.
_TRIED = 8
_REMEDY = (
    'so the padding of short groups would count as data. Sum the rows as jnp.where(obs["mask"], rows, 0).sum(); '
    "or, if it marks no padding, leave the mask out of the data."
)


def with_mask_applied(problem: Problem) -> Problem:
    """Raises if padding would count as data. Where a transform hides the mask, a padded unit gives NaN instead."""
    units, model = problem.units, problem.model
    if problem.sequential or not model.posterior.independent or not _masks(units.unit):
        return problem
    known = isinstance(units.data, Ragged) or not (units.elsewhere or is_traced(_masks(units.data)))
    if is_own(model.log_joint) or (known and all(np.asarray(mask).all() for mask in _masks(units.data))):
        return problem
    params, z, _, obs = problem.shapes
    if (name := by_structure(_unreading)(model, params, z, obs)) is None:
        if known and is_plain() and not units.in_buckets and _padding_matters(problem):
            raise ModelError(f'The model does not apply obs["mask"] to all of its terms, {_REMEDY}')
        return problem
    if _count_padded(problem) > 0 if is_plain() else known and units.weights is None:
        raise ModelError(f'{name} does not read obs["mask"], {_REMEDY}')
    if is_plain():
        return problem
    guarded: dict[str, Any] = {
        name: _Unpadded(fn) for name in ("log_joint", "log_marginal") if (fn := vars(model)[name])
    }
    return dataclasses.replace(problem, model=dataclasses.replace(model, **guarded)).generic()


@dataclass(frozen=True, eq=False)
class _Unpadded(Settings):
    """A density whose last argument is a unit. Its value and its slope are NaN if that has padding."""

    fn: Callable[..., Any]

    def __call__(self, *args: Any) -> Array:
        return self.fn(*args) * jnp.where(_is_padded(args[-1]), jnp.nan, 1)


def _is_mask(path: Any) -> bool:
    return path[-1:] == (jax.tree_util.DictKey("mask"),)


def _masks(data: Any) -> list[Any]:
    return [leaf for path, leaf in jax.tree.leaves_with_path(data) if _is_mask(path)]


def _is_padded(obs: Any) -> Array:
    return jnp.array([jnp.any(mask == 0) for mask in _masks(obs)]).any()


def _unreading(model: Model, params: Any, z: Any, obs: Any) -> str | None:
    """The function that leaves a mask unread, if one does."""

    def reads(fn: Callable[[Any, Any, Any], Array]) -> bool:
        def depends_on(place: Any, mask: Any) -> bool:
            def of_mask(others: Any, mask: Array) -> Array:
                obs = jax.tree.map_with_path(lambda path, leaf: mask if path == place else leaf, others[2])
                return fn(others[0], others[1], obs)

            return Graph(of_mask, (params, z, obs), mask).output.on_data

        return all(depends_on(path, leaf) for path, leaf in jax.tree.leaves_with_path(obs) if _is_mask(path))

    def through_points(params: Any, _: Any, obs: Any) -> Array:
        points = model.points(params, obs, jax.random.key(0))
        return points.weight[0] * model.joint(params, take(points.z, 0), obs)

    # An E-step that the user wrote may hand log_joint sums in which the mask has been applied.
    if not reads(model.joint) and (model.posterior.derives_likelihood or not reads(through_points)):
        return "log_joint"
    if model.log_marginal is not None and not reads(lambda params, _, obs: model.marginal(params, obs)):
        return "log_marginal"
    return None


@compiled
def _count_padded(problem: Problem) -> Array:
    def count(chunk: Chunk) -> Array:
        return weighted_sum(chunk.weight, jax.vmap(_is_padded)(chunk.obs) * 1.0)

    return problem.units.sum(count, problem.generic_chunk())


def _padding_matters(problem: Problem) -> bool:
    """Whether it changes the density to pad with a group's last row, where `group` has padded with its first."""
    data = problem.units.data
    data = jax.device_get(_some_groups(problem.units) if isinstance(data, Ragged) else data)
    if not isinstance(data, dict) or np.ndim(data.get("mask", 0)) != 2:
        return False
    mask = data["mask"] != 0
    sizes, width = mask.sum(1), mask.shape[1]
    short = np.flatnonzero((sizes > 1) & (sizes < width) & (np.argmin(mask, 1) == sizes))
    if not len(short):
        return False
    tried = short[np.linspace(0, len(short) - 1, _TRIED).astype(int)]
    groups, real = take(data, tried), mask[tried]

    def padded_with(rows: np.ndarray) -> Any:
        def pad(leaf: np.ndarray) -> np.ndarray:
            if leaf.shape[1:2] != (width,):
                return leaf
            kept = real.reshape(real.shape + (1,) * (leaf.ndim - 2))
            return np.where(kept, leaf, leaf[np.arange(_TRIED), rows, None])

        return jax.tree.map(pad, groups) | {"mask": groups["mask"]}

    # Other padding may mean something, as the time of a visit that was missed does.
    pairs = zip(*map(jax.tree.leaves, (groups, padded_with(0 * tried))), strict=True)
    if not all(np.array_equal(one, other, equal_nan=True) for one, other in pairs):
        return False
    first, last = (np.asarray(_densities(problem, own)) for own in (groups, padded_with(sizes[tried] - 1)))
    return bool(np.any(np.abs(first - last) > epsilon() ** 0.5 * (1 + np.abs(first))))


@compiled
def _some_groups(units: Units) -> Any:
    return units.resample(8 * _TRIED)


@compiled
def _densities(problem: Problem, groups: Any) -> Array:
    """At parameters and a z of no special value, so that no term vanishes."""
    model, params = (
        problem.model,
        problem.coordinates.from_free(jnp.cos(jnp.arange(problem.coordinates.size)) / 2),
    )
    z = jax.tree.map(lambda leaf: jnp.full(leaf.shape, 0.5).astype(leaf.dtype), problem.shapes[1])

    def of_group(obs: Any) -> Array:
        marginal = 0 if model.log_marginal is None else model.marginal(params, obs)
        return model.joint(params, z, obs) + marginal

    return jax.vmap(of_group)(groups)

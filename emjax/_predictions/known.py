"""What is known of z, as a table with an entry for each unit or level. Each row to predict reads one entry.

A *source* makes that table from the parameters, with the right derivatives. So a prediction follows the effects as they
move with the parameters, which is what their covariance is.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import take
from emjax._arrays.derivatives import change_in
from emjax._passes.e_step import belief_about
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled_within
from emjax._settings import Settings


class Normals(NamedTuple):
    """Of z as one vector."""

    mean: Array
    covariance: Array


class Clouds(NamedTuple):
    """Weighted points, on the second axis."""

    z: Any
    weight: Array


class Source(Settings):
    def __call__(self, params: Any) -> Normals | Clouds:
        raise NotImplementedError


@compiled_within
def table_of(source: Source, params: Any) -> Normals | Clouds:
    """Traced once, for all the programs that need it."""
    return source(params)


@dataclass(frozen=True, eq=False)
class Certain(Source):
    """One entry, which is this z."""

    z: Any
    _arrays = ("z",)

    def __call__(self, params: Any) -> Clouds:
        return Clouds(jax.tree.map(lambda leaf: leaf[None, None], self.z), jnp.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class UnitNormals(Source):
    problem: Problem
    _arrays = ("problem",)

    def __call__(self, params: Any) -> Normals:
        model = self.problem.model

        def part(chunk: Chunk) -> Normals:
            return Normals(
                *jax.vmap(lambda obs: model.posterior.normal(model.density, params, obs))(chunk.obs)
            )

        return self.problem.units.map(part, self.problem.generic_chunk(4))


@dataclass(frozen=True, eq=False)
class UnitPoints(Source):
    """The classes, or the nodes of a rule."""

    problem: Problem
    _arrays = ("problem",)

    def __call__(self, params: Any) -> Clouds:
        def part(chunk: Chunk) -> Clouds:
            cloud = belief_about(self.problem.model, params, chunk).cloud(through=True)
            found = Clouds(cloud.each(lambda _, z, __: z, params), cloud.weight)
            return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), found)

        return self.problem.units.map(part, self.problem.generic_chunk(4))


@dataclass(frozen=True, eq=False)
class UnitDraws(Source):
    """Draws that were made at the estimate. As the parameters move, their weights follow the log-joint."""

    problem: Problem
    z: Any
    _arrays = ("problem", "z")

    def __call__(self, params: Any) -> Clouds:
        density, count = self.problem.model.density, jax.tree.leaves(self.z)[0].shape[1]

        def part(chunk: Chunk) -> Array:
            each = jax.vmap(jax.vmap(density, (None, 0, None)), (None, 0, 0))
            return jax.nn.softmax(change_in(each(params, take(self.z, chunk.row), chunk.obs)))

        return Clouds(self.z, self.problem.units.map(part, self.problem.generic_chunk(count)))


@dataclass(frozen=True, eq=False)
class RowNormals(Source):
    """In a multilevel model: of each row's own effects."""

    posterior: Any
    obs: Any
    _arrays = ("obs",)

    def __call__(self, params: Any) -> Normals:
        return Normals(*self.posterior.row_normals(params, self.obs))


@dataclass(frozen=True, eq=False)
class LevelPoints(Source):
    """In a multilevel model with one factor: each level's nodes."""

    posterior: Any
    obs: Any
    _arrays = ("obs",)

    def __call__(self, params: Any) -> Clouds:
        return Clouds(*self.posterior.level_points(params, self.obs))

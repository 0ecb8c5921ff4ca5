"""A model, its coordinates and its data: all that defines an objective, as one pytree."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._model import Model
from emjax._objective.features import Features, Scaling
from emjax._objective.units import Chunk, Sample, Units, weighted_sum
from emjax._tracing.graph import Graph
from emjax.constraints._coordinates import Coordinates
from emjax.posteriors import MCMC, Discrete
from emjax.posteriors._sampler import MonteCarlo

#: Numbers that a chunk may hold at once: enough to fill the cache of a CPU, or the cores of a GPU.
_CHUNK_NUMBERS = {"cpu": 2**19}
_ACCELERATOR_NUMBERS = 2**26

#: Up to this many free parameters, the information is a dense matrix. Above, only its products are formed.
DENSE_LIMIT = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """`scaling` is None on the generic path."""

    model: Model
    coordinates: Coordinates
    units: Units
    n_obs: Array
    scaling: Scaling | None = None
    chunk_size: int | None = field(default=None, metadata={"static": True})
    lanes: int = field(default=1, metadata={"static": True})  # starts that share a chunk's memory

    @classmethod
    def of(
        cls,
        model: Model,
        coordinates: Coordinates,
        data: Any,
        weights: Any,
        *,
        chunk_size: int | None,
        fast: bool,
    ) -> "Problem":
        """With `fast`, looks for sufficient statistics."""
        units = Units.of(data, weights)
        problem = cls(model, coordinates, units, units.total(), None, chunk_size)

        def count(chunk: Chunk) -> Array:
            return weighted_sum(chunk.weight, jax.vmap(model._count)(chunk.obs))

        if model.count is not None:
            problem = dataclasses.replace(problem, n_obs=units.sum(count, problem.generic_chunk()))
        if fast and problem.features is not None:
            typical = units.resample(min(units.length, 1024))
            problem = dataclasses.replace(problem, scaling=problem.features.scaling(typical))
        return problem

    @property
    def fast(self) -> bool:
        return self.scaling is not None

    @property
    def sampled(self) -> bool:
        return isinstance(self.model.posterior, MonteCarlo)

    @property
    def chained(self) -> bool:
        return isinstance(self.model.posterior, MCMC)

    @property
    def dense(self) -> bool:
        return self.coordinates.size <= DENSE_LIMIT or self.sampled

    def generic(self) -> "Problem":
        return dataclasses.replace(self, scaling=None)

    def sample(self, key: Array, *, fitting: bool = False) -> Sample | None:
        """The first draws of a sampled model."""
        posterior = self.model.posterior
        return Sample(key, posterior._blocks(fitting)) if isinstance(posterior, MonteCarlo) else None

    @functools.cached_property
    def shapes(self) -> tuple[Any, Any, int, Any]:
        """The parameters, one z, the number of points a unit, and one unit, as shapes alone."""
        params = self.coordinates._tree(
            jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in self.coordinates._shapes
        )
        obs = _without_first_axis(self.units.data)
        if isinstance(self.model.posterior, Discrete):
            z = jax.eval_shape(self.model.posterior._stacked)
        elif isinstance(self.model.posterior, MCMC):
            z = jax.eval_shape(self.model.posterior._fresh, params, obs).z
        else:
            z = jax.eval_shape(
                lambda params, obs: self.model._points(params, obs, jax.random.key(0)).z, params, obs
            )
        leaves = jax.tree.leaves(z)
        return params, _without_first_axis(z), leaves[0].shape[0] if leaves else 1, obs

    @property
    def identity(self) -> str:
        """Which of Louis's and Oakes's identities gives the missing information."""
        identities = self.model.posterior._identities
        whole = not any(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(self.shapes[1]))
        return "louis" if whole and "louis" in identities else identities[0]

    @functools.cached_property
    def graph(self) -> Graph:
        """The log-joint. Enumerated points are shared by all units, so they count as parameters."""
        params, z, _, obs = self.shapes
        if isinstance(self.model.posterior, Discrete):
            return Graph(lambda shared, obs: self.model._joint(shared[0], shared[1], obs), (params, z), obs)
        return Graph(lambda params, own: self.model._joint(params, *own), params, (z, obs))

    @functools.cached_property
    def features(self) -> Features | None:
        return (
            Features.find(self.graph, self.shapes[:2]) if isinstance(self.model.posterior, Discrete) else None
        )

    def chunk(self, numbers_a_unit: int) -> int:
        """The most units to take at once."""
        if self.chunk_size is not None:
            return self.chunk_size
        budget = _CHUNK_NUMBERS.get(jax.default_backend(), _ACCELERATOR_NUMBERS)
        # A very small chunk would spend its time on work that depends on the parameters alone.
        return max(budget // (numbers_a_unit * self.lanes), min(256, math.ceil(32 * budget / numbers_a_unit)))

    def generic_chunk(self, tangents: int = 1) -> int:
        return self.chunk(self.shapes[2] * self.graph.width() * tangents)


def _without_first_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tree)

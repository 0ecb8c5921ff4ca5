"""A model, its coordinates and its data: all that defines an objective, as one pytree."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.derivatives import TANGENTS
from emjax._arrays.host import Array
from emjax._arrays.platform import for_accelerator, working_bytes
from emjax._arrays.precision import float_type
from emjax._data.blank import can_be_blank
from emjax._data.lengths import usual_length
from emjax._data.ragged import Ragged
from emjax._density.features import Features, Scaling
from emjax._density.forms import LeafForm, is_location, terms_in
from emjax._density.lookups import Lookups
from emjax._limits import DENSE_LIMIT, FEW_PARAMETERS
from emjax._model import Model
from emjax._passes.parts import Chunk, Sample
from emjax._passes.route import Passes, Route
from emjax._passes.units import Units
from emjax._runtime.cache import by_structure
from emjax._runtime.numpy_rules import numpy_dtype
from emjax._runtime.threads import thread_count
from emjax._settings import Constant
from emjax._symbolic.graph import Graph
from emjax._symbolic.jaxprs import is_plain, tracing
from emjax.constraints._coordinates import Coordinates
from emjax.posteriors._base import Posterior
from emjax.posteriors._normal.laplace import APPROXIMATE
from emjax.posteriors._points import weighted_sum
from emjax.posteriors._sequences.sequential import Steps, count_steps, one_of, steps_at_once

T = TypeVar("T")
#: Numbers that a chunk may hold at once: enough to fill the cache of a CPU, or the cores of a GPU.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**19, 2**26
#: The fits that run at once. On an accelerator, more would gain nothing, and would all wait for the slowest.
_CPU_LANES, _ACCELERATOR_LANES = 128, 2**15
#: Once XLA has fused them, the values of a log-joint and their derivatives take about so many bytes each.
_FUSED_BYTES = 2
#: Numbers that one unit may hold, with all its tangents.
_UNIT_NUMBERS = 2**25


#: Numbers times parameters up to which a pass with the information takes no time beside compiling another pass.
_SMALL = 2**18
#: With fewer numbers in a multilevel model, compiling a pass without the information takes longer than it saves.
_LARGE_UNIT = 2**16
#: The fewest numbers that are worth a thread of their own.
_NUMBERS_A_THREAD = 2**15
#: Each thread would repeat the work on the covariances that sequences share, which takes as long as that on so many.
_SEQUENCES_A_THREAD = 32
#: The features' centres and scales come from about so many numbers, in between so many units.
_TYPICAL_NUMBERS, _TYPICAL_UNITS = 2**16, (128, 1024)
#: The fast path writes out the inverse of a normal posterior's precision, which suits only so many entries of z.
_MOST_NORMALS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem(Constant):
    """`scaling` is that of the features, on the fast path."""

    model: Model
    coordinates: Coordinates
    units: Units
    n_obs: Array
    scaling: Scaling | None = None
    chunk_size: int | None = field(default=None, metadata={"static": True})
    lanes: int = field(default=1, metadata={"static": True})  # starts that share a chunk's memory
    route: Route = field(default=Route(), metadata={"static": True})
    as_written: bool = field(default=True, metadata={"static": True})  # the log-joint is not to be rewritten

    @classmethod
    def of(
        cls,
        model: Model,
        coordinates: Coordinates,
        units: Units,
        *,
        chunk_size: int | None,
        fast: bool,
    ) -> "Problem":
        """With `fast`, looks for sufficient statistics."""
        problem = cls(model, coordinates, units, units.total(), None, chunk_size)

        def count(chunk: Chunk) -> Array:
            return weighted_sum(chunk.weight, jax.vmap(model._count)(chunk.obs))

        if model.count is not None or model.posterior.reads_terms or can_be_blank(units.unit):
            limit = problem.chunk(max(1, units.size // units.length))
            problem = dataclasses.replace(problem, n_obs=units.sum(count, limit))
        if fast and problem.features is not None:
            problem = problem.with_scaling(problem.features.scaling(problem._typical()))
        return problem

    def with_scaling(self, scaling: Scaling | None) -> "Problem":
        """On the fast path; or, with None, on the generic one. No other choice of route is made yet."""
        passes = Passes.BELIEFS if scaling is None else Passes.STATISTICS
        return dataclasses.replace(self, scaling=scaling, route=Route(passes))

    def with_posterior(self, posterior: Posterior) -> "Problem":
        return dataclasses.replace(self, model=self.model.with_posterior(posterior))

    def generic(self) -> "Problem":
        return self.with_scaling(None)

    def fallen_back(self) -> "Problem":
        """On the plain form of its route."""
        return dataclasses.replace(self, scaling=None, route=self.route.plain())

    @property
    def fast(self) -> bool:
        return self.route.passes is Passes.STATISTICS

    @property
    def sampled(self) -> bool:
        return self.model.posterior.sampled

    @property
    def chained(self) -> bool:
        return self.model.posterior.chained

    @property
    def sequential(self) -> bool:
        return self.model.posterior.sequential

    @property
    def steps(self) -> int:
        """The length of a sequence, padding included; one for any other unit."""
        return count_steps(self.units.unit) if self.sequential else 1

    @property
    def row(self) -> Any:
        """One step of a sequence, as shapes alone."""
        return one_of(self.shapes[3])

    @functools.cached_property
    def classes(self) -> int:
        """The number of enumerated classes or states, if there are any."""
        return self.model.posterior.class_count(self.shapes[1]) if self.model.posterior.fast_form else 0

    @property
    def dense(self) -> bool:
        return self.coordinates.size <= DENSE_LIMIT or self.sampled

    @property
    def numbers(self) -> int:
        """Roughly, the numbers that one start's pass goes through. It is known without tracing."""
        return self.units.size * self.model.posterior.effort()

    @property
    def small(self) -> bool:
        return self.dense and not self.sampled and self.numbers * self.coordinates.size <= _SMALL

    @property
    def whole(self) -> bool:
        """Whether all the data is one unit with a sparse posterior: a multilevel model, or one series by Laplace."""
        if not self.model.posterior.independent:
            return True
        alone = not self.units.elsewhere and self.units.length == 1 and self.units.weights is None
        plain = self.model.statistics is None and self.model.log_marginal is None
        return alone and plain and self.model.posterior.first_guess(self.units.unit) is not None

    @property
    def first_guess(self) -> Any:
        """The shapes of the mode that one pass hands to the next; or None, if no pass searches for one."""
        return self.model.posterior.first_guess(self.units.unit) if self.whole and self.by_laplace else None

    @property
    def costly_information(self) -> bool:
        """Whether it takes about a pass for each parameter, and a pass takes long: as in a large multilevel model."""
        return self.whole and self.dense and self.units.size >= _LARGE_UNIT

    def lanes_for(self, jobs: int) -> int:
        """How many fits to run at once. On the fast path they share the features, so several always gain."""
        if for_accelerator():
            tangents = min(self.coordinates.size, TANGENTS) if self.dense else 1
            each = self.units.length * self.numbers_a_unit * tangents
            return max(1, min(jobs, working_bytes() // (_FUSED_BYTES * min(each, chunk_numbers()))))
        return min(
            jobs, max(chunk_numbers() // (16 * self.numbers), 8 if self.fast and not self.sequential else 1)
        )

    def with_lanes(self, starts: int) -> "Problem":
        return dataclasses.replace(self, lanes=self.lanes_for(starts))

    def shares(self) -> int:
        """The threads that one pass is divided among; zero if its units cannot be divided."""
        if self.sampled or not self.units.in_memory or self.whole:
            return 0
        most = self.units.length // (_SEQUENCES_A_THREAD if self.route.passes is Passes.MOMENTS else 1)
        return max(1, min(thread_count(), most, self.numbers // _NUMBERS_A_THREAD))

    def shared(self, index: Array) -> "Problem":
        """With one of those shares of the units."""
        return dataclasses.replace(self, units=self.units._replace(share=(index, self.shares())))

    def like(self, data: Any) -> "Problem":
        """On other units, whose lengths may differ, as those of a bucket do."""
        return dataclasses.replace(self, units=Units(data, None, None))

    def for_chunk(self, obs: Any) -> "Problem":
        """The problem whose graph and look-ups suit these of its own units. Only in buckets is that another."""
        return self.like(obs) if self.units.in_buckets else self

    def without_data(self) -> "Problem":
        """With one unit of zeros, for a program that needs only the model's side. It then serves any data."""
        unit = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape), numpy_dtype(leaf)), self.units.unit)
        empty = Problem(self.model, self.coordinates, Units(unit, None, None), np.zeros((), float_type()))
        return empty.with_scaling(self.scaling)

    @property
    def block_size(self) -> int:
        """The draws in a block, or zero."""
        return cast(Any, self.model.posterior).block_size() if self.sampled else 0

    def sample(self, key: Array, *, fitting: bool = False) -> Sample | None:
        """The first draws of a sampled model."""
        return Sample(key, cast(Any, self.model.posterior).blocks(fitting)) if self.sampled else None

    @functools.cached_property
    def shapes(self) -> tuple[Any, Any, int, Any]:
        """The parameters, one z, the number of points a unit, and one unit, as shapes alone."""
        params = self.coordinates.tree(jax.ShapeDtypeStruct(s, float_type()) for s in self.coordinates.shapes)
        z = _shapes_of_points(self.model, params, self.units.unit)
        leaves = jax.tree.leaves(z)
        return params, one_of(z), leaves[0].shape[0] if leaves else 1, self.units.unit

    @functools.cached_property
    def identity(self) -> str:
        """Which of Louis's and Oakes's identities gives the missing information."""
        identities = self.model.posterior.identities
        whole = not any(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(self.shapes[1]))
        return "louis" if whole and "louis" in identities else identities[0]

    @functools.cached_property
    def approximation(self) -> str | None:
        """How the likelihood differs from the exact one, if it does."""
        return _described(self.model, self.shapes[0], self.shapes[3]) if self.model.posterior.real_z else None

    @property
    def by_laplace(self) -> bool:
        """Whether the likelihood is Laplace's approximation, and may not be exact."""
        return APPROXIMATE in (self.approximation or "")

    @functools.cached_property
    def graph(self) -> Graph:
        """The log-joint; or, for a sequence, one step's emission."""
        return self._analysed(_graph)

    @functools.cached_property
    def features(self) -> Features | None:
        model, params = self.model, self.shapes[0]
        if isinstance(self.units.data, Ragged) and not self.sequential:
            return None  # they would be those of one length
        suited = model.posterior.fast_form is not None
        if model.posterior.fast_form == "normal":
            many = sum(leaf.size for leaf in jax.tree.leaves(params)) > FEW_PARAMETERS
            few = model.posterior.normal_size() <= _MOST_NORMALS
            suited = many and few and model.statistics is None and model.log_marginal is None
        return self._analysed(_features) if suited else None

    @functools.cached_property
    def lookups(self) -> Lookups | None:
        suited = self.model.posterior.enumerated and self.model.log_marginal is None
        return self._analysed(_lookups) if suited and not (self.as_written or self.fast) else None

    @functools.cached_property
    def forms(self) -> list[LeafForm]:
        """How Q, with the prior, depends on each leaf of the parameters."""
        (params, z, _, obs), model = self.shapes, self.model
        return by_structure(_forms)(model, params, z, obs)

    def on_own_scale(self) -> "Problem":
        """With the parameters' own entries for coordinates, and no constraint."""
        return dataclasses.replace(self, coordinates=Coordinates(None, self.shapes[0]))

    def _analysed(self, analyse: Callable[..., T]) -> T:
        """Once for all calls; unless the log-joint may hold arrays that belong to the present trace."""
        (params, z, _, obs), model = self.shapes, self.model
        parts = jax.tree.leaves(model.log_joint)
        if parts and not (is_plain() and all(map(callable, parts))):
            with tracing():
                return analyse(model, params, z, obs)
        return by_structure(analyse)(model, params, z, obs)

    def chunk(self, numbers_a_unit: int) -> int:
        """The most units to take at once."""
        if self.chunk_size is not None:
            return self.chunk_size
        budget = chunk_numbers()
        # A very small chunk would spend its time on work that depends on the parameters alone.
        fewest = min(256, math.ceil(12 * budget / numbers_a_unit))
        most = budget if for_accelerator() else budget // 128
        return min(max(budget // (numbers_a_unit * self.lanes), fewest), most)

    def generic_chunk(self, tangents: int = 1) -> int:
        return self.chunk(self.numbers_a_unit * min(tangents, self.tangents))

    @property
    def tangents(self) -> int:
        """The most directions to differentiate at once. A unit cannot be split, so a large one takes few."""
        return max(1, min(TANGENTS, _UNIT_NUMBERS // (self.numbers_a_unit * self.lanes)))

    @functools.cached_property
    def numbers_a_unit(self) -> int:
        if not self.sequential:
            return self.shapes[2] * self.graph.width()
        moments = sum(leaf.size for leaf in jax.tree.leaves(self.shapes[1]))
        return 6 * moments + min(self.steps, steps_at_once()) * self.graph.width()

    def _typical(self) -> Any:
        """Some units, or some steps of sequences, evenly spaced by weight."""
        units = self.units
        if self.sequential:
            steps = jax.vmap(Steps.of)(units.resample(min(usual_length(units.length), 64)))
            rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), steps.emitting)
            units = Units.of(rows, steps.seen.ravel() * 1.0)
        width = max(1, sum(leaf.size for leaf in jax.tree.leaves(units.unit)))
        count = int(np.clip(_TYPICAL_NUMBERS // width, *_TYPICAL_UNITS))
        return units.resample(min(usual_length(units.length), count))


@by_structure
def _shapes_of_points(model: Model, params: Any, obs: Any) -> Any:
    return _shapes(model.posterior.example(model.density, params, obs))


@by_structure
def _described(model: Model, params: Any, obs: Any) -> str | None:
    return model.posterior.description(model.density, params, obs)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), tree)


def _graph(model: Model, *inputs: Any) -> Graph:
    return model.posterior.graph(model.density, *_shapes(inputs))


def _lookups(model: Model, *inputs: Any) -> Lookups | None:
    return Lookups.find(_graph(model, *inputs), len(jax.tree.leaves(inputs[0])))


def _forms(model: Model, *inputs: Any) -> list[LeafForm]:
    (params, z, obs), posterior = _shapes(inputs), model.posterior
    if not posterior.has_forms:
        return [LeafForm(None, False)] * len(jax.tree.leaves(params))

    def terms(params: Any, own: Any) -> Array:
        return posterior.terms_of_q(model.density, params, *own) + model.prior(params)

    graph = Graph(terms, params, (z, obs))
    return [LeafForm(terms_in(graph, leaf), is_location(graph, leaf)) for leaf in graph.params]


def _features(model: Model, *inputs: Any) -> Features | None:
    found = model.posterior.linear_part(model.density, *_shapes(inputs))
    return found and Features.find(*found)


def chunk_numbers() -> int:
    """The numbers that a chunk may hold at once on this platform."""
    return _ACCELERATOR_NUMBERS if for_accelerator() else _CPU_NUMBERS


def most_lanes() -> int:
    """The most fits to run at once on this platform, however small they are."""
    return _ACCELERATOR_LANES if for_accelerator() else _CPU_LANES

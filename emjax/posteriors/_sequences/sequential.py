"""What posteriors over a sequence share. Their unit is one sequence, and the user's functions see one step.

The E-step gives one point, which holds the smoothed moments, and `joint` is the mean of the
complete-data log-likelihood under them. So to the objective they are like an `Expectation`.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import along_rows, map_in_batches, take
from emjax._arrays.platform import for_accelerator
from emjax._data.read import count_units
from emjax._data.trees import path_name
from emjax._errors import InputError
from emjax._settings import Settings
from emjax._symbolic.graph import Graph
from emjax._symbolic.indices import Report, can_misread, index_matters
from emjax.posteriors._base import Posterior
from emjax.posteriors._belief import Belief, Function, Means
from emjax.posteriors._points import LogJoint, Points

#: Steps whose terms are evaluated at once, so that memory does not grow with what a term holds.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**11, 2**17
#: Enough to show the scale of the parameters, since each has many steps.
_TYPICAL_SEQUENCES = 4


class Steps(NamedTuple):
    """One sequence. Rows that a term does not use are swapped for a real one, since padding may hold NaN."""

    seen: Array  # the step emits
    active: Array  # it, or a later one, emits
    emitting: Any
    moving: Any
    advancing: Array  # the chain moves into the step

    @classmethod
    def of(cls, obs: Any, *, forecast: bool = False) -> "Steps":
        """With `forecast`, the chain goes on through the rows after the last that emits."""
        length = count_steps(obs)
        if not (isinstance(obs, dict) and "mask" in obs):
            every = jnp.ones(length, bool)
            return cls(every, every, obs, obs, every)
        if jnp.ndim(obs["mask"]) != 1:
            raise InputError("data['mask'] must have the shape (sequences, time): one flag a step.")
        seen, step = obs["mask"] != 0, jnp.arange(length)
        last = jnp.max(jnp.where(seen, step, -1))
        active, spare = step <= last, take(obs, last)  # not the first, which may have no transition
        spare = jax.tree.map(lambda leaf: jnp.where(seen.any(), leaf, jnp.nan_to_num(leaf)), spare)

        def swapped(keep: Array) -> Any:
            return jax.tree.map(lambda own, other: jnp.where(along_rows(keep, own), own, other), obs, spare)

        return cls(seen, active, swapped(seen), obs if forecast else swapped(active), active | forecast)


class Paths(Belief):
    """The distribution of the state at each step. Its answers have a time axis after that of the units."""

    def mean(self, fn: Function | None, *, past: bool = False) -> Means:
        """`fn` sees one step. Each is given the whole sequence; or only the `past`, with the step itself."""
        return jax.vmap(lambda obs: self.posterior.means(fn, self.params, obs, past))(self.obs)

    def class_sizes(self) -> Array:
        states = self.cloud().each(lambda _, z, obs: Steps.of(obs).active @ z.states, self.params)
        return states[0]

    def typical_terms(self) -> tuple[Array, Callable[[Any], Array]]:
        some = take(self.obs, slice(None, None, -(-count_units(self.obs) // _TYPICAL_SEQUENCES)))
        return jnp.ones(()), lambda params: jax.vmap(self.posterior.terms, (None, 0))(params, some)


@dataclass(frozen=True, eq=False)
class Sequential(Posterior):
    """The three functions each take `(params, row)`."""

    initial: Callable[[Any, Any], Any]
    transition: Callable[[Any, Any], Any]
    emission: Callable[[Any, Any], Any]
    derives_likelihood = sequential = rows_are_steps = in_pieces = True
    _belief = Paths
    identities = ("oakes",)
    _builder: ClassVar[str]

    def display_name(self) -> str:
        return self._builder

    def effort(self) -> int:
        return 32

    def pools(self, params: Any, row: Any) -> bool:
        """Whether its E-step comes down to the sums of squares of `pooled.py`."""
        return False

    def increments(self, params: Any, obs: Any) -> Array:
        """Each step's log-likelihood given those before it; zero where it does not emit."""
        raise NotImplementedError

    def _possible(self, params: Any, obs: Any) -> Array:
        """Whether the sequence has a finite likelihood."""
        return jnp.isfinite(total(self.increments(params, obs)))

    def _smoothed(self, params: Any, steps: Steps) -> tuple[Any, Array]:
        """The moments that `joint` needs, and the increments."""
        raise NotImplementedError

    def graph(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Graph:
        """Of one step's emission."""
        return Graph(lambda params, row: ravel_pytree(self.emission(params, row))[0], params, one_of(obs))

    def faults(self, density: LogJoint, params: Any, obs: Any, key: Any, report: Report | None) -> Any:
        return self.misread(params, obs, report).any(), ~self._possible(params, obs), None

    def of_path(self, params: Any, z: Array, obs: Any) -> Array:
        """The complete-data log-likelihood of one path of states."""
        raise NotImplementedError

    def means(self, fn: Any, params: Any, obs: Any, past: bool) -> Means:
        """`Paths.mean` for one sequence."""
        raise NotImplementedError

    def marginals(self, params: Any, obs: Any, past: bool) -> Any:
        """The distribution of the state at each step: the chances of its values, or a `Normal`."""
        raise NotImplementedError

    def ahead(self, params: Any, state: Any, row: Any) -> Any:
        """That distribution one step later, at this row, with nothing observed."""
        raise NotImplementedError

    def observer(self, moments: Any) -> Any:
        """The function of a row from which `foreseen` finds the observation, given the model's `moments`."""
        raise NotImplementedError

    def foreseen(self, params: Any, state: Any, row: Any, observer: Any) -> tuple[Any, Any, Any, Any]:
        """The fields of a `Forecast`, at one step. With no `observer`, the observation's are None."""
        raise NotImplementedError

    def terms(self, params: Any, obs: Any) -> Array:
        """Log densities at some typical steps, which show the scale of the parameters."""
        raise NotImplementedError

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        z, increments = self._smoothed(params, Steps.of(obs))
        return Points.single(jax.tree.map(jnp.asarray, z), total(increments))

    def misread(self, params: Any, obs: Any, report: Report | None = None) -> Array:
        """The steps whose terms depend on an index that is out of range."""
        steps = Steps.of(obs)

        def matters(fn: Any, rows: Any) -> Array:
            return by_step(lambda row: index_matters(fn, params, row, report), rows)

        first = index_matters(self.initial, params, take(steps.moving, 0), report)
        moves = jnp.where(jnp.arange(len(steps.seen)) == 0, first, matters(self.transition, steps.moving))
        return (steps.seen & matters(self.emission, steps.emitting)) | (steps.active & moves)

    def _blanked_ahead(self, params: Any, obs: Any, by_time: Any) -> Any:
        """Rows after the last that emits may hold anything. A result ends where one has an index out of range."""
        if not (
            isinstance(obs, dict) and "mask" in obs and can_misread(self.transition, params, take(obs, 0))
        ):
            return by_time
        misread = by_step(functools.partial(index_matters, self.transition, params), obs)
        return blank_from(misread & ~Steps.of(obs).active, by_time)


@dataclass(frozen=True, eq=False)
class PathDensity(Settings):
    """The `log_joint` of a model that was given in pieces: z is a path of states, or all the effects."""

    posterior: Any

    def __call__(self, params: Any, z: Array, obs: Any) -> Array:
        return self.posterior.of_path(params, z, obs)


def blank_from(unknown: Array, by_time: Any) -> Any:
    """NaN, or -1 among integers, from the first step that is `unknown`."""
    later = jnp.cumsum(unknown) > 0
    return jax.tree.map(
        lambda leaf: jnp.where(along_rows(later, leaf), jnp.nan if leaf.dtype.kind == "f" else -1, leaf),
        by_time,
    )


def count_steps(obs: Any) -> int:
    """The length of the time axis, which the leaves of one sequence share."""
    lengths = {path_name("data", path): jnp.shape(leaf)[:1] for path, leaf in jax.tree.leaves_with_path(obs)}
    if len(set(lengths.values())) > 1 or {(), (0,)} & set(lengths.values()):
        listing = ", ".join(f"{name} has {size[0] if size else 'none'}" for name, size in lengths.items())
        raise InputError(
            f"Every leaf of the data needs the axes (sequences, time, ...), with the same steps: {listing}. "
            "For one sequence, add a first axis: y[None]."
        )
    return next(iter(lengths.values()))[0]


def one_of(stacked: Any) -> Any:
    """Without the first axis, as shapes alone."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), stacked)


def count_seen(obs: Any) -> Array:
    """A sequence's number of observations."""
    return Steps.of(obs).seen.sum()


def total(increments: Array) -> Array:
    """The log-likelihood. Once a step is impossible, what the filter makes of later ones means nothing."""
    return jnp.where(increments[jnp.argmin(jnp.isfinite(increments))] == -jnp.inf, -jnp.inf, increments.sum())


def steps_at_once() -> int:
    return _ACCELERATOR_BLOCK if for_accelerator() else _CPU_BLOCK


def by_step(fn: Callable[..., Any], *rows: Any, block: int | None = None) -> Any:
    """`vmap(fn)(*rows)` in blocks. A derivative recomputes a block, and does not store it."""
    block = block or steps_at_once()
    long = len(jax.tree.leaves(rows)[0]) > block
    each = jax.checkpoint(fn, prevent_cse=False) if long else fn
    return map_in_batches(lambda row: each(*row), rows, block)


def summed_by_block(fn: Callable[[Any, Array], Any], rows: Any, weight: Array) -> Any:
    """The sum of `fn(rows, weight)` over blocks of steps. It must be linear in the weight."""
    length = len(weight)
    if length <= steps_at_once():
        return fn(rows, weight)
    blocks = -(-length // steps_at_once())
    size = -(-length // blocks)

    def block(index: Array) -> Any:
        start = jnp.minimum(index * size, length - size)
        part, share = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), (rows, weight))
        return fn(part, jnp.where(along_rows(start + jnp.arange(size) >= index * size, share), share, 0))

    return jax.tree.map(lambda parts: parts.sum(0), lax.map(block, jnp.arange(blocks)))


def reads_row(fn: Callable[[Any, Any], Any], params: Any, row: Any) -> bool:
    """Whether `fn(params, row)` depends on the row."""
    return Graph(lambda params, row: ravel_pytree(fn(params, row))[0], params, row).output.on_data

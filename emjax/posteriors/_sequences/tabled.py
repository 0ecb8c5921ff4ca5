"""Transitions that are costly and take few values, such as matrix exponentials of whole days, are tabled."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._arrays.precision import float_type
from emjax._data.lengths import usual_length
from emjax._runtime.compiled import compiled
from emjax._runtime.cost import cost_of
from emjax._symbolic.graph import Graph, Values
from emjax._symbolic.jaxprs import trace
from emjax.posteriors._base import Posterior
from emjax.posteriors._sequences.markov import Markov, moving_rows
from emjax.posteriors._sequences.sequential import Steps, by_step, count_steps

#: With fewer steps in all, or fewer numbers computed for a transition, there is too little to save.
_FEWEST_STEPS, _FEWEST_ENTRIES = 2**12, 2**9
#: Each chunk of sequences computes the whole table, so it must be this many times shorter than the data.
_REPEATS = 16
#: Stands for an infinite input, and twice it for NaN, so that inputs can be subtracted.
_FAR = 1e30


@dataclass(frozen=True, eq=False)
class Tabled(Markov):
    """For one data set: `distinct` has a row for each transition that occurs in it."""

    distinct: Any = None
    _arrays = ("distinct",)

    def _matrices(self, params: Any, rows: Any) -> Array:
        read = _reader(self, params, take(rows, 0))
        known = jax.vmap(read)(self.distinct)
        # The nearest, and not the equal: two computations of one input may round differently.
        places = by_step(lambda row: jnp.argmin(jnp.abs(read(row) - known).sum(1)), rows)
        return super()._matrices(params, self.distinct)[places]


def with_distinct_moves(posterior: Posterior, params: Any, data: Any, weights: Any) -> Posterior:
    """The same posterior, with a table of its transitions if that saves much. `params` are shapes."""
    if type(posterior) is not Markov or np.prod(jax.tree.leaves(data)[0].shape[:2]) < _FEWEST_STEPS:
        return posterior
    count_steps(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data))
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), data)
    entries = cost_of(trace(functools.partial(posterior.term, "transition"), params, row).jaxpr).entries
    if entries < _FEWEST_ENTRIES or not posterior.stores_transitions(params, row):
        return posterior
    data = data if weights is None else take(jax.device_get(data), np.asarray(weights) != 0)
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, float_type()), params)
    rows, inputs = jax.device_get(_all_inputs(posterior, zeros, data))
    first = np.unique(inputs, axis=0, return_index=True)[1]
    # Finding a step's place in the table must cost less than its transition would.
    if _REPEATS * len(first) > len(inputs) or len(first) * inputs.shape[1] > entries:
        return posterior
    first = np.pad(first, (0, usual_length(len(first)) - len(first)), "edge")
    return Tabled(posterior.initial, posterior.transition, posterior.emission, take(rows, first))


@compiled
def _all_inputs(posterior: Markov, params: Any, data: Any) -> tuple[Any, Array]:
    rows = jax.vmap(lambda obs: moving_rows(Steps.of(obs)))(data)
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), rows)
    return rows, jax.vmap(_reader(posterior, params, take(rows, 0)))(rows)


def _reader(posterior: Markov, params: Any, row: Any) -> Callable[[Any], Array]:
    """From a row to all that its transition depends on: the values of the data where it meets the parameters."""
    graph = Graph(functools.partial(posterior.term, "transition"), params, row)
    inputs = list(dict.fromkeys(node.before_broadcast for node in graph.frontier() if node.on_data))

    def read(row: Any) -> Array:
        found = map(Values(graph.data, jax.tree.leaves(jax.lax.stop_gradient(row))), inputs)
        vector = jnp.concatenate([jnp.ravel(part).astype(float_type()) for part in found])
        return jnp.nan_to_num(vector, nan=2 * _FAR, posinf=_FAR, neginf=-_FAR)

    return read

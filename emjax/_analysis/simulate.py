"""New data from a model, and many data sets at once for the procedures that refit them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.inputs import adapted, check_model, pose, read_key, read_table
from emjax._arrays.control import is_traced, take
from emjax._arrays.platform import for_accelerator
from emjax._checking.refusals import audited
from emjax._data.columns import ColumnOrder
from emjax._data.design import Design
from emjax._data.read import Table, count_units, read_params
from emjax._data.trees import as_arrays
from emjax._errors import InputError, ModelError
from emjax._limits import check_numbers
from emjax._model import Model
from emjax._passes.problem import chunk_numbers, most_lanes
from emjax._runtime.compiled import compiled
from emjax._runtime.settings import with_usual_settings
from emjax._runtime.user_functions import wrapped_anew
from emjax._settings import Settings
from emjax._warnings import warn
from emjax.constraints._coordinates import Coordinates, start_margin

_MOST_AT_ONCE = 32  # on a CPU: a batch runs until its slowest fit ends, so a large one gains little
_BATCH_NUMBERS = 2**16  # of data, which are fitted in some tenths of a second
#: The replicates that fail are often the extreme ones. Beyond this share, the rest are no fair sample.
FAILED_SHARE = 0.1


@with_usual_settings
def simulate(model: Model, data: Any, params: Any, *, weights: Any = None, key: Any = None) -> Any:
    """A new data set like `data`, with each unit drawn by the model's `simulate`.

    The result has the form that the model's `prepare` gives, which every ready-made model also accepts.
    Where that only wraps the one array that was passed, an array comes back.

    Args:
        weights: Whole numbers. A unit of weight 3 gives three independent units, so the result has no weights.
        key: None is a fixed seed.
    """
    check_model(model)
    data = ColumnOrder.of(params).applied(data, model.prepare)
    model = adapted(model, data, params)
    source = Source.of(model, read_table(model, data, weights), read_params(params))
    new = drawn(source, read_key(key))
    return data.drawn(new) if isinstance(data, Design) else as_given(model, data, new)


@dataclass(frozen=True, eq=False)
class Source(Settings):
    """All that is needed to draw data sets: the function, its parameters, and one row for each new unit."""

    fn: Callable[[Array, Any, Any], Any]
    params: Any
    template: Any
    _arrays = ("params", "template")

    @classmethod
    def of(cls, model: Model, table: Table, params: Any) -> "Source":
        if model.simulate is None:
            raise ModelError("The model has no simulate(key, params, obs), so it cannot draw new data.")
        coordinates = Coordinates(model.constraints, params)
        inside = ~jnp.isnan(coordinates.placed(params, start_margin(), "params")).any()
        problem = pose(model, coordinates, table, fast=False)
        jax.eval_shape(lambda params: audited(problem, params, read_key(None)), params)
        params = jax.tree.map(lambda leaf: jnp.where(inside, leaf, jnp.nan), params)
        return cls(wrapped_anew(model.simulate), params, unweighted(table))

    def draw(self, key: Array) -> Any:
        """One data set, in the prepared form."""

        def unit(key: Array, obs: Any) -> Any:
            new = as_arrays(self.fn(key, self.params, obs), "simulate's result")
            found, expected = (jax.tree.map(jnp.shape, tree) for tree in (new, obs))
            if found != expected:
                raise ModelError(
                    f"simulate must return a unit like obs, with the shapes {expected}; got {found}."
                )
            return new

        data = jax.vmap(unit)(jax.random.split(key, count_units(self.template)), self.template)
        # A draw of a class would hide parameters that are NaN, as those outside their constraints are here.
        has_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self.params)]).any()
        return jax.tree.map(lambda x: jnp.where(has_nan, jnp.nan, x) if x.dtype.kind == "f" else x, data)


def replicated(batch: Callable[[np.ndarray], Any], data: Any, count: int, lanes: int = 1) -> Any:
    """`batch(indices)` for `count` replicates, joined on the host, in batches that suit this data and `lanes` starts.

    Each batch is waited for before the next begins, so Ctrl-C leaves no more than one running.
    """
    numbers = sum(leaf.size for leaf in jax.tree.leaves(data))
    most, budget = (
        (most_lanes(), chunk_numbers() // 4) if for_accelerator() else (_MOST_AT_ONCE, _BATCH_NUMBERS)
    )
    batches = -(-count // max(1, min(most, budget // numbers) // lanes))
    size = -(-count // batches)
    results = [
        jax.device_get(batch(np.minimum(i * size + np.arange(size), count - 1))) for i in range(batches)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def each_replicate(fn: Callable[[Array, Array], Any], key: Array, indices: Array) -> Any:
    """`fn(key for the data, key for the fit)`, stacked. A replicate's keys depend on its number alone."""
    return jax.vmap(lambda i: fn(*jax.random.split(jax.random.fold_in(key, i))))(indices)


def warn_if_many_failed(failed: int, count: int, remedy: str) -> None:
    if failed > FAILED_SHARE * count:
        warn(f"{failed} of the {count} replicates failed to converge, so the result is NaN. {remedy}")


def unweighted(table: Table) -> Any:
    """The data with each unit repeated as often as its weight."""
    if table.weights is None:
        return table.data
    if is_traced(table.weights):
        raise InputError(
            "To simulate, the weights must be concrete, since their sum is the number of new units."
        )
    weights = np.asarray(table.weights)
    if (odd := np.flatnonzero(weights != weights.round())).size:
        raise InputError(
            f"To simulate, weights must be whole numbers of units, but row {odd[0]} is {weights[odd[0]]}."
        )
    width = sum(leaf.size for leaf in jax.tree.leaves(table.data)) // len(weights)
    check_numbers(
        int(weights.sum()) * max(width, 1), "A unit for each of the weights", "Scale the weights down."
    )
    return take(table.data, np.repeat(np.arange(len(weights)), weights.astype(int)))


def as_given(model: Model, given: Any, prepared: Any) -> Any:
    """Prepared data as one array again, if the user gave one and `prepare` kept it whole."""
    leaves = jax.tree.leaves(prepared)
    if model.prepare is None or isinstance(given, Mapping) or len(leaves) != 1:
        return prepared
    flat = len(getattr(given, "shape", ())) == 1 or (isinstance(given, list) and np.ndim(given[0]) == 0)
    return leaves[0][:, 0] if flat and leaves[0].shape[1:] == (1,) else leaves[0]


@compiled
def drawn(source: Source, key: Array) -> Any:
    return source.draw(key)

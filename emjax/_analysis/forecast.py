"""What follows the end of each sequence."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._analysis.each_unit import Call, checked_call
from emjax._api.anywhere import anywhere
from emjax._arrays.control import take
from emjax._data.columns import continuing
from emjax._data.trees import as_arrays
from emjax._errors import InputError, ModelError
from emjax._limits import check_numbers
from emjax._model import Model
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import wrapped_anew
from emjax._settings import Settings, whole_number
from emjax._symbolic.indices import index_matters
from emjax._symbolic.jaxprs import is_plain
from emjax.posteriors._sequences.sequential import Sequential, Steps, blank_from, reads_row


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` returns. Each array begins with the axes (sequences, steps).

    Attributes:
        states: The probabilities of a Markov chain's states, or the mean of a real state.
        state_cov: The covariance of a real state; None for a Markov chain.
        mean: Of the observation, as a vector. None if the model cannot give it.
        cov: Its covariance.
    """

    states: Array
    state_cov: Array | None
    mean: Array | None
    cov: Array | None


@dataclass(frozen=True, eq=False)
class _Moments(Settings):
    fn: Any


@anywhere
def forecast(model: Model, data: Any, params: Any, steps: Any) -> Forecast:
    """The distribution of the state, and of the observation, at each step after a sequence's last that emits.

    A Markov model gives observations if it has `moments`, as the ready-made ones do.

    Args:
        steps: How many. If the model reads covariates, a dict of their future values instead, each as
            `(sequences, steps, ...)`.
    """
    if not model.posterior.sequential:
        raise ModelError("forecast needs a sequence: a markov_model or a state_space_model.")
    call = checked_call(model, data, params, None, None, possible=True)
    row, units = call.problem.row, call.problem.units.length
    future = (
        as_arrays(dict(continuing(steps, data, "steps")), "steps")
        if isinstance(steps, Mapping) and steps
        else {}
    )
    count = jnp.shape(jax.tree.leaves(future)[0])[1:2] if future else (whole_number("steps", steps, 1),)
    for name, values in future.items():
        if not isinstance(row, dict) or name not in row:
            raise InputError(f"steps has {name!r}, which is not in the data.")
        if not count or jax.tree.map(jnp.shape, values) != jax.tree.map(
            lambda a: (units, *count, *a.shape), row[name]
        ):
            raise InputError(
                f"steps[{name!r}] needs the axes (sequences, steps, ...), for {units} sequences."
            )
    check_numbers(units * count[0], "The forecast", "Ask for fewer steps.")
    found, misread = _forecast(call, future, wrapped_anew(_Moments(model.moments)), count=count[0])
    if is_plain() and np.any(misread):
        unit, step = np.argwhere(np.asarray(misread))[0]
        shown = "".join(
            f" steps[{name!r}] is {take(own, (unit, step))} there." for name, own in future.items()
        )
        raise InputError(
            f"At step {step} of the forecast of sequence {unit}, an index is out of range; JAX would silently use "
            f"another entry.{shown} Codes must run from 0 to size - 1."
        )
    return found


@compiled
def _forecast(call: Call, future: Any, moments: _Moments, *, count: int) -> tuple[Forecast, Array]:
    """With whether each step depends on an index that is out of range. From the first that does, all are NaN."""
    posterior, params, like = cast(Sequential, call.problem.model.posterior), call.params, call.problem.row

    def needs_more(fn: Any) -> bool:
        """Whether it reads a part of the row whose future is not given."""
        known = {name: jax.tree.map(jnp.zeros_like, like[name]) for name in future}
        return reads_row(lambda params, row: fn(params, row | known if known else row), params, like)

    if needs_more(posterior.transition):
        raise InputError(
            "The transitions read the data's rows. Give steps as a dict of the covariates' future values."
        )
    emission = posterior.observer(moments.fn)
    emission = None if emission is None or needs_more(emission) else emission

    def unit(obs: Any, future: Any) -> tuple[Forecast, Array]:
        last = Steps.of(obs).active.sum() - 1
        row = take(obs, jnp.maximum(last, 0))

        def step(state: Any, own: Any) -> tuple[Any, Any]:
            here = row | own if own else row
            state = posterior.ahead(params, state, here)
            reads = (index_matters(fn, params, here) for fn in (posterior.transition, emission) if fn)
            return state, (
                Forecast(*posterior.foreseen(params, state, here, emission)),
                jnp.array(list(reads)).any(),
            )

        filtered = take(posterior.marginals(params, obs, True), last)
        found, misread = lax.scan(step, filtered, future, length=count)[1]
        return blank_from(misread | (last < 0), found), misread & (last >= 0)

    each, misread = call.problem.units.map(
        lambda chunk: jax.vmap(unit)(chunk.obs, take(future, chunk.row)), call.problem.generic_chunk()
    )
    return call.blanked(each, True), misread

"""Put exchangeable components in the model's fixed order."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.precision import epsilon, same_to_rounding
from emjax._errors import InputError, ModelError
from emjax._passes.problem import Problem
from emjax._runtime.compiled import FEW_RUNS, compiled_for_host

#: The error, in units of the last place, that a leaf may have after a trip to free coordinates and back.
_ROUND_TRIP = 1e3


@functools.partial(compiled_for_host, runs=FEW_RUNS)
def relabelled(problem: Problem, x: Array) -> Array:
    """The same fit in the model's order; or x itself, if that would move a fixed value."""
    coordinates, relabel = problem.coordinates, problem.model.relabel
    assert relabel is not None
    params = coordinates.from_free(x)
    try:
        ordered = coordinates.read(relabel(params), "relabel's result")
    except InputError as error:
        raise ModelError(str(error)) from None
    moved = coordinates.free_vector(ordered, epsilon())
    changed, allowed = jnp.array(False), jnp.isfinite(moved).all()
    for old, new, back in zip(
        *map(jax.tree.leaves, (params, ordered, coordinates.from_free(moved))), strict=True
    ):
        rounding = _ROUND_TRIP * epsilon() * jnp.max(jnp.abs(new), initial=0)
        changed |= ~same_to_rounding(old, new)
        allowed &= jnp.all(jnp.abs(back - new) <= rounding)
    return jnp.where(changed & allowed, moved, x)

"""What every public function does first: read its arguments, and pose the problem."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._arrays.held import draws_starts
from emjax._arrays.precision import float_type
from emjax._checking.buckets import with_buckets
from emjax._checking.padding import with_mask_applied
from emjax._data.chunks import is_source
from emjax._data.ragged import Ragged
from emjax._data.read import HoldsParams, Table, read_data
from emjax._data.rows import origin_of
from emjax._errors import InputError, ModelError
from emjax._limits import DENSE_LIMIT, NUMBERS_AN_ENTRY, check_dense, check_numbers, check_restarts
from emjax._model import Model
from emjax._passes.compact import merged
from emjax._passes.padding import can_pad, lies_on_host, with_usual_steps, with_usual_units
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import wrapped_anew
from emjax._steps import skips_steps
from emjax._symbolic.jaxprs import is_plain
from emjax.constraints._coordinates import Coordinates
from emjax.posteriors._base import Posterior
from emjax.posteriors._rules.one_factor import OneFactor
from emjax.posteriors._sequences.tabled import with_distinct_moves


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be an emjax.Model; got {type(model).__name__}.")


def adapted(model: Any, data: Any, params: Any) -> Model:
    """The model in the form that this input calls for."""
    check_model(model)
    if model.posterior.rows_are_steps and model.prepare is None:
        _check_steps(data)
    if model.adapt is None:
        return model
    params = params.params if isinstance(params, HoldsParams) else None if draws_starts(params) else params
    check_model(found := model.adapt(model, data, params))
    return dataclasses.replace(found, adapt=None)


def _check_steps(data: Any) -> None:
    """Refuse groups whose rows skip steps. Only a `prepare` could know what the covariates are at those."""
    origin = origin_of(data)
    if getattr(data, "skips_steps", False) or (origin is not None and skips_steps(origin.series())):
        raise InputError(
            "The model advances once a row, but the rows of a sequence are not consecutive steps: its index is out "
            "of order or skips some, or some were dropped for a missing value. Sort the rows, and write out the "
            'missing steps with a "mask" that is false there; or, to take each row as one step, drop the index.'
        )


def check_order(model: Model, data: Any, init: Any) -> None:
    """Refuse a start in the data's place, where the later errors would blame the wrong argument."""
    keys = set(model.constraints) if isinstance(model.constraints, dict) else set()
    # In a multilevel model, a factor's column and its structure's parameters have one name.
    if keys and isinstance(data, dict) and keys <= set(data) and model.posterior.independent:
        names = init if isinstance(init, dict) else getattr(init, "columns", ())
        if (isinstance(init, dict) or hasattr(init, "shape")) and not keys <= set(names):
            raise InputError(
                "The data has the parameters' keys, and init has not. Call fit(model, data, init)."
            )


def read_table(model: Model, data: Any, weights: Any, *, shrinking: bool = False) -> Table:
    """The checked data, moved to the device once; unless the caller is `shrinking` or padding it first."""
    check_model(model)
    if isinstance(data, Table):  # `anywhere` has read it
        return data
    if is_source(data):
        raise InputError("This function needs the data in memory, not a source of chunks. Join the chunks.")
    if weights is not None:
        model.posterior.need_units("weights", "Multiply a row's log density in log_row instead.")
    table = read_data(data, weights, model.prepare)
    if not is_plain() or (shrinking and lies_on_host(table.data)):
        return table
    return table._replace(data=jax.device_put(table.data), weights=jax.device_put(table.weights))


def read_key(key: Any) -> Array:
    """A typed key. None is a fixed seed."""
    if key is None or (isinstance(key, int | np.integer) and not isinstance(key, bool)):
        return _seeded(np.asarray(key or 0).astype(jax.dtypes.canonicalize_dtype(int)))
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if dtype == np.uint32 and shape == jax.random.key_data(jax.random.key(0)).shape:
        return jax.random.wrap_key_data(key)  # of another default generator
    raise InputError(f"key must be one jax.random.key, or a seed; got {key!r}.")


@compiled
def _seeded(seed: Any) -> Array:
    return jax.random.key(seed)


def with_functions_wrapped(model: Model) -> Model:
    """For this call: with each function that is traced known by its program, as `user_functions.py` describes."""
    eager = {
        name: vars(model)[name] for name in ("prepare", "check_data", "default_prior", "names", "standardize")
    }
    return dataclasses.replace(wrapped_anew(model), **eager)


def pose(
    model: Model,
    coordinates: Coordinates,
    table: Table,
    *,
    fast: bool,
    chunk_size: int | None = None,
    pad: bool = False,
    near: Any = None,
) -> Problem:
    """The problem. What only the edge uses is taken off the model, so that changing it compiles nothing.

    With `pad`, a plain call fills the data up to a usual length. That suits only a caller that sums over the units.
    Such a caller, and one that takes ragged data, gives parameters `near` which to try buckets of short units.
    """
    edge: dict[str, Any] = dict.fromkeys(
        (
            "init",
            "simulate",
            "outcome",
            "prepare",
            "check_data",
            "default_prior",
            "constraints",
            "names",
            "adapt",
            "moments",
            "standardize",
        )
    )
    params = coordinates.tree(jax.ShapeDtypeStruct(shape, float_type()) for shape in coordinates.shapes)
    posterior = _suited(model.posterior.sized(params), table.data)
    reshaping = pad and is_plain() and lies_on_host(table.data)
    if reshaping:
        posterior = with_distinct_moves(posterior, params, table.data, table.weights)
    model, coordinates = wrapped_anew((model.with_posterior(posterior, **edge), coordinates))
    units = Units(table.data, table.weights, None)
    if reshaping and (compact := merged(table.data, table.weights)):
        units = units._replace(compact=compact)
    elif reshaping or isinstance(table.data, Ragged):
        draft = with_buckets(Problem(model, coordinates, units, np.zeros(()), as_written=not fast), near)
        units, fast = draft.units, not draft.as_written
        if units.elsewhere and not units.in_buckets:
            remedy = (
                "The model reads the padding, or is not finite on some short units. Split the longest unit."
            )
            check_numbers(units.padded_size, "The units, padded to the longest,", remedy)
        if can_pad(units.data):
            data, weights, filled = with_usual_units(with_usual_steps(model, table.data), table.weights)
            data, weights = jax.device_put((data, weights), _placement(table.data))
            units = Units(data, weights, None, filled)
        units = jax.device_put(units)
    stand_in, n_obs, scaling = _survey(model, coordinates, units, fast=fast, chunk_size=chunk_size)
    units = units._replace(stand_in=stand_in)
    problem = Problem(model, coordinates, units, n_obs, chunk_size=chunk_size, as_written=not fast)
    problem = with_mask_applied(problem.with_scaling(scaling))
    # One factor's effects need no approximation, unless the user has asked for Laplace's.
    better = problem.by_laplace and posterior.by_default() and OneFactor.of(model.posterior, table.data)
    return problem.with_posterior(better) if better else problem


def _suited(posterior: Posterior, data: Any) -> Posterior:
    """In a quicker form, if all the data allows one."""
    forms = [posterior.suited(part) for part in (data.buckets if isinstance(data, Ragged) else (data,))]
    return forms[0] if all(form == forms[0] for form in forms) else posterior


def _placement(data: Any) -> Any:
    """Where the caller has put the data, if they have."""
    return next((leaf.sharding for leaf in jax.tree.leaves(data) if getattr(leaf, "committed", False)), None)


@compiled
def _survey(
    model: Model, coordinates: Coordinates, units: Units, *, fast: bool, chunk_size: int | None
) -> Any:
    problem = Problem.of(
        model,
        coordinates,
        Units.of(units.data, units.weights, units.filled)._replace(compact=units.compact),
        chunk_size=chunk_size,
        fast=fast,
    )
    return jax.lax.stop_gradient((problem.units.stand_in, problem.n_obs, problem.scaling))


def check_sizes(model: Model, size: int, restarts: int, kind: str | None) -> None:
    """Refuse a fit of `size` free parameters that could not be held in memory."""
    sampled = model.posterior.sampled
    if kind is not None:
        check_dense(size, f'inference="{kind}"', "Pass inference=None.")
    if sampled:
        check_dense(size, f"A fit with {model.posterior.display_name()}", "Use an exact posterior.")
    check_restarts(restarts, NUMBERS_AN_ENTRY * size * (size if sampled or size <= DENSE_LIMIT else 1))


def free_coordinates(model: Model, params: Any) -> Coordinates:
    """The coordinates of a model that has something to estimate."""
    coordinates = Coordinates(wrapped_anew(model.constraints), params)
    if not coordinates.size:
        raise ModelError(
            "Every parameter is fixed, so there is nothing to estimate. Use emjax.log_likelihood."
        )
    if (name := getattr(model.posterior, "restricted", None)) is not None:
        restricted = (jax.tree_util.DictKey(name),)
        for path, (constraint, shape) in zip(coordinates.paths(), coordinates.leaves(), strict=True):
            if path == restricted and len(constraint.entries(shape)) < np.prod(shape):
                raise ModelError(
                    f"REML integrates all of {name!r} out, so its entries cannot be fixed or "
                    "tied. Take the known part out of it, as by subtracting it from y; or fit without REML."
                )
    return coordinates

"""`fit`: its arguments, and its starts."""

import contextlib
import dataclasses
import functools
import math
import numbers
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._api.anywhere import in_memory, is_worth_copying, opened
from emjax._api.inputs import (
    adapted,
    check_order,
    check_sizes,
    free_coordinates,
    pose,
    read_key,
    read_table,
    with_functions_wrapped,
)
from emjax._api.naming import with_names
from emjax._api.plain_fit import fit_plain
from emjax._api.precision import raise_if_types_too_narrow
from emjax._api.standardized import Standardized
from emjax._api.stream_fit import check_stream_options, fit_stream
from emjax._api.traced_fit import fit_traced
from emjax._api.weight_scale import WeightScale
from emjax._arrays.held import draws_starts
from emjax._arrays.host import on_host, xp
from emjax._arrays.precision import by_precision, float_type
from emjax._convergence.stopping import FLOAT32_TOL, FLOAT64_TOL
from emjax._data.blank import without_blank_units
from emjax._data.columns import ColumnOrder
from emjax._data.explicit import automatic
from emjax._data.lengths import usual_length
from emjax._data.placing import Place
from emjax._data.ragged import Ragged
from emjax._data.read import Table, count_units, read_params, read_weights
from emjax._data.trees import with_defaults
from emjax._errors import InputError
from emjax._files.archive import read_path
from emjax._fitting.checkpoint import Record
from emjax._fitting.devices import in_many_processes
from emjax._fitting.loop import Plan
from emjax._fitting.starts import FixedStart, Initialiser, all_starts, drawn_by
from emjax._inference.covariance import KINDS, usual_kind
from emjax._limits import (
    DENSE_LIMIT,
    LOOSE_TOL,
    MANY_PARAMETERS,
    MAX_NUMBERS,
    check_history,
    check_one_unit,
    check_restarts,
)
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._passes.padding import can_pad, with_usual_steps, with_usual_units
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._reports.result import Fit, as_bound, shown, with_columns
from emjax._runtime.settings import with_usual_settings
from emjax._runtime.user_functions import is_own, wrapped_anew
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import is_plain
from emjax.constraints._coordinates import start_margin
from emjax.methods import Auto, Online
from emjax.methods._base import as_method

_AUTO = Auto()
_MAX_ITER = 10_000


def _in_64_bits(*_: Any, method: Any = None, **__: Any) -> bool:
    """Minibatches are for speed, and their noise is far above float32's."""
    return not isinstance(method, Online)


@functools.partial(with_usual_settings, wide=_in_64_bits)
def fit(
    model: Model,
    data: Any,
    init: Any = None,
    *,
    weights: Any = None,
    method: Any = _AUTO,
    restarts: int = 1,
    key: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    inference: str | None = "auto",
    history: bool = False,
    progress: bool | None = None,
    chunk_size: int | None = None,
    fast_path: bool = True,
    checkpoint: Any = None,
    shard: str | None = None,
    max_seconds: float | None = None,
) -> Fit:
    """Find the maximum of the likelihood, or the mode of the posterior, with standard errors.

    A pure function: it works under `jit`, `vmap` and `grad`. A fit that fails is a status, never an
    exception; a plain call also warns.

    Args:
        model: What to fit.
        data: A pytree of arrays whose first axis runs over independent units, or a DataFrame. The arrays
            may be memory-mapped, or sharded on that axis. Or a source of such chunks: a function that
            returns an iterator, or an iterable. An iterator itself is read once, by `methods.Online`.
        init: The start, which may be any pytree; or `fn(key, data)`, which draws one. By default, the model's `init`.
        weights: One frequency a unit. Weight 0 leaves the unit out, whatever it holds.
        method: One of `emjax.methods`.
        restarts: The number of starts. The first is `init`. The others come from the function if there
            is one, and are otherwise drawn around `init`.
        key: For the starts and for the draws of a `Sampler` or `MCMC`. None is a fixed seed.
        tol: The distance to the mode, in standard errors, at which to stop: by default 1e-4, or 1e-2 where
            a fit computes in float32; but 0.1 with more than 1,000 free parameters and no inference. Zero runs exactly
            `max_iter` iterations. With no draws, and up to 200 parameters or inference, the fit goes on
            to 1e-2 at least, so that an infinite estimate can be seen.
        max_iter: The limit on iterations, 10,000 by default.
        inference: A kind, as for `emjax.infer`; or None to skip it. `"auto"` is `"observed"` up to 200
            free parameters, or `"sandwich"` for a variational fit; and None above.
        history: Keep the parameters and the log-likelihood of every iteration.
        progress: Show a bar while a plain call runs. By default a long fit shows one in a terminal or a
            notebook.
        chunk_size: The most units to hold at once. By default it follows from the model's size.
        fast_path: Use sufficient statistics where they can be found. False forces the generic path.
        checkpoint: A file's path. A plain call records its state there as it runs, and the same call goes on
            from that record. Another fit's record is refused.
        shard: Spread the `"units"` or the `"restarts"` over all devices.
        max_seconds: A limit on the time of a plain call, compilation included. The starts that are still running
            then end as `MAX_ITER`, each at its best point so far. The evaluation that is under way is finished first,
            and the standard errors are still computed.

    Examples:
        >>> import emjax as em
        >>> deaths, days = em.datasets.deaths().values()
        >>> model = em.models.PoissonMixture(2)
        >>> fit = em.fit(model, deaths, weights=days)
        >>> print(fit.converged, f"{fit.log_likelihood:.2f}", fit.params["rate"].round(2))
        True -1989.95 [1.26 2.66]
    """
    deadline = _deadline(max_seconds)
    model = adapted(model, data, init)
    if isinstance(model.init, FixedStart):
        init, model = model.init.params if init is None else init, dataclasses.replace(model, init=None)
    check_order(model, data, init)
    key, restarts, method = read_key(key), whole_number("restarts", restarts, 1), as_method(method)
    check_restarts(restarts)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if inference is not None:
        check_kind(inference, ("auto", *KINDS), "inference")
    if inference in ("sandwich", "empirical"):
        model.posterior.need_units(f'inference="{inference}"', 'Use "observed", or a parametric bootstrap.')
    if shard is not None:
        check_kind(shard, ("units", "restarts"), "shard")
    path = None if checkpoint is None else read_path(checkpoint, "checkpoint")
    if path is not None and not is_plain():
        raise InputError("checkpoint needs a plain call: under a transform, the fit is one compiled program.")
    if init is None and model.init is None:
        raise InputError(
            "fit needs a start: pass init, as parameters or as fn(key, data), or give the model an init."
        )
    order = ColumnOrder()
    if isinstance(data, Iterator) and isinstance(method, Online):
        check_stream_options(
            inference, history=history, checkpoint=path, shard=shard, max_seconds=max_seconds
        )
        options: dict[str, Any] = {"inference": inference, "chunk_size": chunk_size, "fast_path": fast_path}

        def head(model: Model, first: Any, **others: Any) -> Fit:
            order.check_start(ColumnOrder.of(init))
            return fit(model, first, init, restarts=restarts, key=key, progress=progress, **options | others)

        chunks = order.each(data, model.prepare, weights)
        scale = WeightScale.of(weights := None if weights is None else np.asarray(read_weights(weights)))
        result = fit_stream(scale.model(model), chunks, scale.weights(weights), method, head, key, **options)
        result = scale.undone(result, free_coordinates(model, result.estimates))
        return _finished(result, model, order)

    design = data
    with contextlib.ExitStack() as stack:
        data, others, back = stack.enter_context(automatic(data, (model, init, weights, method, key)))
        model, init, weights, method, key = others
        model = with_functions_wrapped(model)
        # Draws and online batches depend on how the units are divided, so padding or merging would change them.
        pad = not model.posterior.sampled and not isinstance(method, Online)
        data = stack.enter_context(
            opened(model, data, weights, shard, order, as_laid_out=not pad or path is not None)
        )
        table = read_table(model, data, weights, shrinking=pad)
        order.check_start(ColumnOrder.of(init))
        first, drawn = _candidates(model, table, init, key, restarts)
        own_prior = model.log_prior
        if init is None and own_prior is None and model.default_prior is not None:
            model = model.replace(log_prior=model.default_prior(model, in_memory(table)[0]))
        coordinates, scale = free_coordinates(model, first), WeightScale.of(table.weights)
        # A checkpoint holds the user's own coordinates, and other methods may be written for them.
        ordinary = path is None and type(method) is Auto
        standard = Standardized.of(model, table) if ordinary else Standardized(model, table)
        model, table = scale.model(standard.model), standard.table
        usual = usual_kind(model) if coordinates.size <= DENSE_LIMIT else None
        kind = usual if inference == "auto" else inference
        check_sizes(model, coordinates.size, restarts, kind)
        if drawn is not None:
            coordinates.read(_first(drawn), "The result of the model's init")
            drawn = drawn if standard.back is None else jax.vmap(standard.there)(drawn)
        x = coordinates.placed(first := standard.there(first), start_margin(), "init")

        problem = pose(
            model,
            coordinates,
            scale.table(table),
            fast=bool(fast_path),
            chunk_size=chunk_size,
            pad=pad,
            near=first,
        )
        if not problem.sampled:
            check_one_unit(problem.numbers_a_unit)
        if is_plain():
            raise_if_types_too_narrow(problem)
        plan = _plan(
            problem, wrapped_anew(method.prepared_for(model, problem, x)), tol, max_iter, kind, history
        )
        plan = dataclasses.replace(plan, one_start=restarts == 1)
        check_history(plan.history, restarts, coordinates.size)
        if problem.chained and is_plain() and in_many_processes(table):
            raise InputError(
                'MCMC needs all the units in one process. Use shard="restarts", or another posterior.'
            )
        if shard == "restarts":
            plan = dataclasses.replace(plan, place=Place.everywhere((table, x)))
        given = init is not None and not draws_starts(init)
        if max_seconds is not None and in_many_processes((table, plan.place)):
            raise InputError("max_seconds needs one process, since the clocks of several would not agree.")
        with on_host(is_plain()):
            starts, key = all_starts(problem, xp.asarray(x), drawn, key, restarts, given)
        if not is_plain():
            result = scale.undone(fit_traced(problem, plan, starts, key, kind=kind), coordinates)
            return _finished(with_names(back(result), model, problem, design), model, order)
        own_starts = draws_starts(init) or (drawn is not None and not is_own(model.init))
        record = (
            None
            if path is None
            else Record(path, own_starts, scale.prior(own_prior), table, scale.factor or 1)
        )
        result = fit_plain(problem, plan, starts, key, kind, progress, record, deadline)
        result = standard.undone(scale.undone(result, coordinates), coordinates)
        return _finished(with_names(back(result), model, problem, design), model, order)


def _finished(result: Fit, model: Model, order: ColumnOrder) -> Fit:
    return with_columns(shown(as_bound(result) if model.posterior.bound else result), order.names)


def _candidates(model: Model, table: Table, init: Any, key: Array, restarts: int) -> tuple[Any, Any]:
    """The first start, and all those that a function drew, once the data as a whole has been checked."""
    function, init = (init, None) if draws_starts(init) else (model.init, init)
    if model.check_data is not None and is_plain() and is_worth_copying(table):
        model.check_data(jax.device_get(in_memory(table)[0]))
    if function is None or (init is not None and restarts == 1):
        return model.posterior.completed(read_params(init, "init"), table.data), None
    units, length = _for_a_start(model, table) if is_own(function) else (_for_users_start(table), None)
    with on_host(is_plain()):
        drawn = drawn_by(wrapped_anew(Initialiser(function)), units, key, restarts, length)
    if (whole := model.posterior.completed(first := _first(drawn), table.data)) is not first:
        count = len(jax.tree.leaves(drawn)[0])
        drawn = with_defaults(drawn, jax.tree.map(lambda leaf: leaf[None].repeat(count, 0), whole))
    if init is None:
        return _first(drawn), drawn
    return model.posterior.completed(read_params(init, "init"), table.data), drawn


def _for_users_start(table: Table) -> Units:
    """Ragged data is padded only inside the start's own program, and so not at all unless that reads it."""
    whole = Units(table.data, table.weights, None)
    return (
        whole
        if isinstance(table.data, Ragged) and whole.padded_size <= MAX_NUMBERS
        else Units(*in_memory(table), None)
    )


def _for_a_start(model: Model, table: Table) -> tuple[Units, int | None]:
    """What emjax's own starts see: no blank units, and a usual number of the others, so that one trace serves many."""
    data, weights = without_blank_units(*in_memory(table))
    if not can_pad(data):
        return Units(data, weights, None), None
    data, filled, length = with_usual_steps(model, data), None, usual_length(count_units(data))
    if is_plain():
        data, weights, filled = with_usual_units(data, weights)
    return Units(data, weights, None, filled), length


def _deadline(max_seconds: Any) -> float:
    if max_seconds is None:
        return math.inf
    if (
        isinstance(max_seconds, bool)
        or not isinstance(max_seconds, numbers.Real)
        or not float(max_seconds) > 0
    ):
        raise InputError(f"max_seconds must be a positive number of seconds, or None; got {max_seconds!r}.")
    if not is_plain():
        raise InputError(
            "max_seconds needs a plain call: under a transform, the fit is one compiled program."
        )
    return time.monotonic() + float(max_seconds)


def _first(stacked: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0, ...], stacked)


def _plan(problem: Problem, method: Any, tol: Any, max_iter: Any, kind: str | None, history: bool) -> Plan:
    if tol is None:
        loose = problem.coordinates.size > MANY_PARAMETERS and kind is None
        tol = LOOSE_TOL if loose else by_precision(FLOAT64_TOL, FLOAT32_TOL)
    max_iter = _MAX_ITER if max_iter is None else max_iter
    fixed = False
    if not isinstance(tol, jax.core.Tracer):
        number = isinstance(tol, numbers.Real) or getattr(tol, "shape", None) == ()
        if not (number and 0 <= float(tol) < math.inf):
            raise InputError(f"tol must be a number of standard errors, zero or more; got {tol!r}.")
        fixed, tol = float(tol) == 0, np.asarray(tol, float_type())
    if not isinstance(max_iter, jax.core.Tracer):
        max_iter = min(whole_number("max_iter", max_iter, 0), np.iinfo(np.int32).max)
    elif history:
        raise InputError("With history=True, max_iter sets a shape, so it must be a Python integer.")
    inferring = kind == "observed" and problem.dense
    flagging = not problem.sampled and (problem.dense or kind is not None)
    method = method.for_fixed_iterations() if fixed else method
    return Plan(method, tol, max_iter, fixed, inferring, max_iter + 1 if history else 0, flagging)

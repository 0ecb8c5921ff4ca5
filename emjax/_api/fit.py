"""`fit`: its arguments, and its starts."""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.anywhere import in_memory, is_small, opened
from emjax._api.inputs import (
    check_model,
    check_order,
    check_sizes,
    free_coordinates,
    pose,
    read_key,
    read_table,
    warn_if_mask_unread,
)
from emjax._api.plain_fit import fit_plain
from emjax._api.precision import in_enough_precision, without_repeats
from emjax._api.stream_fit import check_stream_options, fit_stream
from emjax._api.traced_fit import fit_traced
from emjax._data.blank import without_blank_units
from emjax._data.columns import ColumnOrder, remember
from emjax._data.explicit import automatic
from emjax._data.placing import Place
from emjax._data.read import Table, read_params
from emjax._errors import InputError
from emjax._evaluators.problem import Problem
from emjax._files.archive import read_path
from emjax._fitting.checkpoint import Record
from emjax._fitting.devices import in_many_processes
from emjax._fitting.driver import Starts
from emjax._fitting.loop import Plan
from emjax._fitting.starts import Initialiser, drawn_around, drawn_by
from emjax._inference.covariance import KINDS
from emjax._jax.compiled import compiled
from emjax._jax.control import by_precision, float_type, is_plain
from emjax._jax.jaxprs import without_gradient
from emjax._jax.settings import with_usual_settings
from emjax._limits import DENSE_LIMIT, check_history, check_restarts
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._reports.result import Fit
from emjax._settings import whole_number
from emjax.constraints._coordinates import start_margin
from emjax.methods import Auto, Online
from emjax.methods._base import as_method

_AUTO = Auto()
_MAX_ITER = 10_000


@with_usual_settings
@in_enough_precision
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
) -> Fit:
    """Find the maximum of the likelihood, or the mode of the posterior, with standard errors.

    A pure function: it works under `jit`, `vmap` and `grad`. A fit that fails is a status, never an
    exception; a plain call also warns.

    Args:
        model: What to fit.
        data: A pytree of arrays whose first axis runs over independent units, or a DataFrame. The arrays
            may be memory-mapped, or sharded on that axis. Or a source of such chunks: a function that
            returns an iterator, or an iterable. An iterator itself is read once, by `methods.Online`.
        init: The start; or `fn(key, data)`, which draws one. By default, the model's `init`.
        weights: One frequency a unit. Weight 0 leaves the unit out, whatever it holds.
        method: One of `emjax.methods`.
        restarts: The number of starts. The first is `init`. The others come from the function if there
            is one, and are otherwise drawn around `init`.
        key: For the starts and for the draws of a `Sampler` or `MCMC`. None is a fixed seed.
        tol: The distance to the mode, in standard errors, at which to stop: by default 1e-4 in float64
            and 1e-2 in float32. Zero runs exactly `max_iter` iterations. With no draws, and up to 200 parameters
            or inference, the fit goes on to 1e-2 at least, so that an infinite estimate can be seen.
        max_iter: The limit on iterations, 10,000 by default.
        inference: A kind, as for `emjax.infer`; or None to skip it. `"auto"` is `"observed"` up to 200
            free parameters, and None above.
        history: Keep the parameters and the log-likelihood of every iteration.
        progress: Show a bar while a plain call runs. By default a long fit shows one in a terminal or a
            notebook.
        chunk_size: The most units to hold at once. By default it follows from the model's size.
        fast_path: Use sufficient statistics where they can be found. False forces the generic path.
        checkpoint: A file's path. A plain call records its state there as it runs, and the same call goes on
            from that record. Another fit's record is refused.
        shard: Spread the `"units"` or the `"restarts"` over all devices.

    Examples:
        >>> import emjax as em
        >>> deaths, days = em.datasets.deaths().values()
        >>> model = em.models.PoissonMixture(2)
        >>> fit = em.fit(model, deaths, weights=days)
        >>> print(fit.converged, f"{fit.log_likelihood:.2f}", fit.params["rate"].round(2))
        True -1989.95 [1.26 2.66]
    """
    check_model(model)
    check_order(model, data, init)
    key, restarts, method = read_key(key), whole_number("restarts", restarts, 1), as_method(method)
    check_restarts(restarts)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if inference is not None:
        check_kind(inference, ("auto", *KINDS), "inference")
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
        without_repeats()
        check_stream_options(inference, history=history, checkpoint=path, shard=shard)
        options: dict[str, Any] = {"inference": inference, "chunk_size": chunk_size, "fast_path": fast_path}
        head = functools.partial(fit, init=init, restarts=restarts, key=key, progress=progress, **options)
        result = fit_stream(model, order.each(data, model.prepare), weights, method, head, key, **options)
        remember(result, order.names)
        return result

    with contextlib.ExitStack() as stack:
        data, others, back = stack.enter_context(automatic(data, (model, init, weights, method, key)))
        model, init, weights, method, key = others
        table = read_table(model, stack.enter_context(opened(model, data, weights, shard, order)), weights)
        order.warn_if_unlike(ColumnOrder.of(init), table.data)
        first, drawn = _candidates(model, table, init, key, restarts)
        own_prior = model.log_prior
        if init is None and own_prior is None and model.default_prior is not None:
            model = model.replace(log_prior=model.default_prior(model, in_memory(table)[0]))
        coordinates = free_coordinates(model, first)
        kind = inference if inference != "auto" else "observed" if coordinates.size <= DENSE_LIMIT else None
        check_sizes(model, coordinates.size, restarts, kind)
        if drawn is not None:
            coordinates._read(_first(drawn), "The result of the model's init")
        x = coordinates._placed(first, start_margin(), "init")

        problem = pose(model, coordinates, table, fast=bool(fast_path), chunk_size=chunk_size)
        plan = _plan(problem, method._prepared(model, problem, x), tol, max_iter, kind, history)
        warn_if_mask_unread(problem)
        check_history(plan.history, restarts, coordinates.size)
        if problem.chained and is_plain() and in_many_processes(table):
            raise InputError(
                'MCMC needs all the units in one process. Use shard="restarts", or another posterior.'
            )
        if shard == "restarts":
            plan = dataclasses.replace(plan, place=Place.everywhere((table, x)))
        given = init is not None and not callable(init)
        starts, key = _starts(problem, x, drawn, key, count=restarts, given=given)
        if not is_plain():
            return back(fit_traced(problem, plan, starts, key, kind=kind))
        own_starts = callable(init) or (drawn is not None and not _is_ready_made(model.init))
        record = None if path is None else Record(path, own_starts, own_prior)
        result = back(jax.block_until_ready(fit_plain(problem, plan, starts, key, kind, progress, record)))
        remember(result, order.names)
        return result


def _is_ready_made(init: Any) -> bool:
    """Whether emjax itself draws these starts, so that a later release may draw better ones."""
    return getattr(getattr(init, "func", init), "__module__", "").startswith("emjax.")


def _candidates(model: Model, table: Table, init: Any, key: Array, restarts: int) -> tuple[Any, Any]:
    """The first start, and all those that a function drew, once the data as a whole has been checked."""
    function, init = (init, None) if callable(init) else (model.init, init)
    if model.check_data is not None and is_plain() and is_small(table):
        model.check_data(jax.device_get(in_memory(table)[0]))
    if function is None or (init is not None and restarts == 1):
        return read_params(init, "init"), None
    seen = without_blank_units(*in_memory(table)) if _is_ready_made(function) else in_memory(table)
    drawn = drawn_by(Initialiser(function), *seen, key, count=restarts)
    return _first(drawn) if init is None else read_params(init, "init"), drawn


def _first(stacked: Any) -> Any:
    return jax.tree.map(lambda leaf: (np.asarray(leaf) if is_plain() else leaf)[0, ...], stacked)


def _plan(problem: Problem, method: Any, tol: Any, max_iter: Any, kind: str | None, history: bool) -> Plan:
    tol, max_iter = (
        by_precision(1e-4, 1e-2) if tol is None else tol,
        _MAX_ITER if max_iter is None else max_iter,
    )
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
    return Plan(method, tol, max_iter, fixed, inferring, max_iter + 1 if history else 0, flagging)


@compiled
def _starts(
    problem: Problem, x: Array, drawn: Any, key: Array, *, count: int, given: bool
) -> tuple[Starts, Array]:
    """Every start in free coordinates, and a key for the rest of the fit."""
    keys = jax.random.split(key, 3) if problem.sampled else [key] * 3

    def others() -> Array:
        if drawn is None:
            return drawn_around(problem, x, keys[0], count=count)
        return jax.vmap(lambda params: problem.coordinates._checked(params, start_margin())[0])(drawn)

    xs = x[None] if count == 1 else without_gradient(others).at[0].set(x)
    lanes = jnp.zeros((count, 2), jnp.uint32)
    if problem.sampled:
        lanes = jax.random.bits(keys[1], (count, 2), jnp.uint32)
    return Starts(xs, jnp.arange(count) >= given, lanes), keys[2]

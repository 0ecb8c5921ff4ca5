"""`fit`: its arguments, and its starts."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.inputs import check_sizes, free_coordinates, pose, read_key, read_table
from emjax._api.plain_fit import fit_plain
from emjax._api.result import Fit
from emjax._api.traced_fit import fit_traced
from emjax._data.read import read_params
from emjax._errors import InputError
from emjax._files.archive import read_path
from emjax._fitting.inference import KINDS
from emjax._fitting.lanes import Starts
from emjax._fitting.loop import Plan
from emjax._fitting.starts import Initialiser, drawn_around, drawn_by
from emjax._limits import check_restarts
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._objective.problem import DENSE_LIMIT, Problem
from emjax._settings import whole_number
from emjax._tracing.compiled import compiled
from emjax._tracing.control import by_precision, float_type, is_plain
from emjax._tracing.jaxprs import without_gradient
from emjax.constraints._coordinates import start_margin
from emjax.methods import Auto
from emjax.methods._base import as_method

_AUTO = Auto()
_MAX_ITER = 10_000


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
) -> Fit:
    """Find the maximum of the likelihood, or the mode of the posterior, with standard errors.

    A pure function: it works under `jit`, `vmap` and `grad`. A fit that fails is a status, never an
    exception; a plain call also warns.

    Args:
        model: What to fit.
        data: A pytree of arrays whose first axis runs over independent units, or a DataFrame.
        init: The start; or `fn(key, data)`, which draws one. By default, the model's `init`.
        weights: One frequency a unit. Weight 0 leaves the unit out, whatever it holds.
        method: One of `emjax.methods`.
        restarts: The number of starts. The first is `init`. The others come from the function if there
            is one, and are otherwise drawn around `init`.
        key: For the starts and for the draws of a `Sampler` or `MCMC`. None is a fixed seed.
        tol: The distance to the mode, in standard errors, at which to stop: by default 1e-4 in float64
            and 1e-2 in float32. Zero runs exactly `max_iter` iterations.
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
    """
    table, key = read_table(model, data, weights), read_key(key)
    restarts = whole_number("restarts", restarts, 1)
    check_restarts(restarts)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if inference is not None:
        check_kind(inference, ("auto", *KINDS), "inference")
    path = None if checkpoint is None else read_path(checkpoint, "checkpoint")
    if path is not None and not is_plain():
        raise InputError("checkpoint needs a plain call: under a transform, the fit is one compiled program.")
    function, init = (init, None) if callable(init) else (model.init, init)
    if function is None and init is None:
        raise InputError(
            "fit needs a start: pass init, as parameters or as fn(key, data), or give the model an init."
        )

    if model.check_data is not None and is_plain():
        model.check_data(jax.device_get(table.data))

    drawn = None
    if function is not None and (init is None or restarts > 1):
        drawn = drawn_by(Initialiser(function), table.data, table.weights, key, count=restarts)
    first = read_params(init, "init") if init is not None else _first(drawn)
    coordinates = free_coordinates(model, first)
    if drawn is not None:
        coordinates._read(_first(drawn), "The result of the model's init")
    x = coordinates._placed(first, start_margin(), "init")

    problem = pose(model, coordinates, table, fast=bool(fast_path), chunk_size=chunk_size)
    kind = inference if inference != "auto" else "observed" if coordinates.size <= DENSE_LIMIT else None
    method = as_method(method)._prepared(model, problem, x)
    plan = _plan(problem, method, tol, max_iter, kind, history)
    check_sizes(problem, restarts, plan.history, kind)
    starts, key = _starts(problem, x, drawn, key, count=restarts, given=init is not None)
    if is_plain():
        return fit_plain(problem, plan, starts, key, kind, progress, path)
    return fit_traced(problem, plan, starts, key, kind=kind)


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
    return Plan(method, tol, max_iter, fixed, inferring, max_iter + 1 if history else 0)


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

"""One pass of online EM over an iterator.

The first window of units is fitted in memory, which gives the pass its start, and `restarts` their meaning.
Each batch then leaves the quadratic of its likelihood in a pool. The estimate is the mode of the pool, and
its curvature gives the standard errors.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.inputs import free_coordinates, pose
from emjax._api.refinement import accurate_model
from emjax._arrays.control import all_finite
from emjax._checking import refusals
from emjax._convergence.status import Status
from emjax._data.chunks import counting_from
from emjax._data.read import Table
from emjax._data.stream import Window, windows
from emjax._errors import InputError
from emjax._inference import covariance
from emjax._limits import DENSE_LIMIT
from emjax._model import Model
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._reports.notes import troubles
from emjax._reports.result import Fit, Restarts
from emjax._runtime.compiled import compiled
from emjax._symbolic.jaxprs import is_plain
from emjax._warnings import collected, warn
from emjax.constraints._coordinates import start_margin
from emjax.methods._minibatches import Descent, Minibatches
from emjax.methods._online import Online, Recursion, Tally, online_pass

_WANDERED = (
    "The online pass did not settle, so the estimate may be far from the maximum, and it has no standard errors. "
    "The units must come in random order: shuffle them, or pass a source that can be read again."
)


def check_stream_options(inference: str | None, **options: Any) -> None:
    if not is_plain():
        raise InputError("An iterator needs a plain call, outside any transform.")
    if inference not in (None, "auto", "observed"):
        raise InputError(f'One pass over an iterator gives only inference="observed"; got {inference!r}.')
    for name, value in options.items():
        if value:
            raise InputError(f"{name} is not defined for one pass over an iterator.")


def fit_stream(
    model: Model,
    chunks: Iterator[Any],
    weights: Any,
    method: Online,
    fit_in_memory: Callable[..., Fit],
    key: Array,
    *,
    inference: str | None,
    chunk_size: int | None,
    fast_path: bool,
) -> Fit:
    stream = windows(chunks, weights, model.prepare, method.batch_size)
    ahead = list(itertools.islice(stream, 2))
    head, whole = ahead[0], len(ahead) == 1
    model = dataclasses.replace(model, prepare=None, check_data=model.check_data if whole else None)
    with collected(), counting_from(head.first):
        data, own = jax.tree.map(lambda leaf: leaf[: head.size], (head.data, head.weights))
        # An optimiser takes the start as it is, so this only checks the model on the first units.
        checks = (
            {} if method.optimizer is None else {"method": method, "tol": 0, "max_iter": 0, "inference": None}
        )
        fit = fit_in_memory(model, data, weights=None if weights is None else own, **checks)
    fit = Fit(**{own.name: vars(fit)[own.name] for own in dataclasses.fields(Fit)})
    details = dataclasses.replace(fit.details, method=method.display_name())
    fit = dataclasses.replace(fit, passes=jnp.ones_like(fit.passes), _details=details)
    if method.optimizer is not None:
        return _by_optimiser(model, itertools.chain(ahead, stream), method, fit, key, inference)
    if whole or fit.status >= Status.DEGENERATE:
        for note in troubles(jax.device_get(fit)):
            warn(note if whole else f"On the first units of the stream: {note}")
        return fit

    model = accurate_model(model, jax.device_put(Table(head.data, head.weights, None)), fit.estimates)
    coordinates = free_coordinates(model, fit.estimates)
    x = coordinates.placed(fit.estimates, start_margin(), "init")
    pooled = coordinates.size <= DENSE_LIMIT
    if inference == "observed" and not pooled:
        raise InputError(f"One pass gives standard errors for up to {DENSE_LIMIT} free parameters.")
    tally, count = Tally.begin(x, head.weights.sum(), pooled=pooled), 0.0
    scaling, recursion, fast, form = None, None, bool(fast_path and fit.fast_path), None
    for window in itertools.chain(ahead, stream):
        table = Table(jax.device_put(window.data), jax.device_put(window.weights), None)
        problem = pose(model, coordinates, table, fast=fast, chunk_size=chunk_size)
        if form == (form := window.form):  # statistics can be added only if their features are scaled alike
            problem = problem.with_scaling(scaling)
        else:
            scaling, recursion = problem.scaling, None
        if not _audited(problem, tally.x, key, window) and problem.fast:
            problem, scaling, recursion, fast = problem.generic(), None, None, False
        recursion = _begin(problem) if recursion is None else recursion
        count += float(problem.n_obs)
        # Nothing waits for this, so the next window is read and copied while it runs.
        tally, recursion = _advance(problem, tally, recursion, key, batch_size=method.batch_size)

    problem = dataclasses.replace(problem, n_obs=jnp.asarray(count, float))
    fit, settled = _concluded(
        problem, tally, fit, kind=None if inference is None or not pooled else "observed"
    )
    notes = troubles(jax.device_get(fit))
    for note in notes if fit.status != Status.MAX_ITER else notes[1:] if settled else [_WANDERED]:
        warn(note)
    return fit


def _by_optimiser(
    model: Model, stream: Iterator[Window], method: Online, head: Fit, key: Array, inference: str | None
) -> Fit:
    if inference == "observed":
        raise InputError(
            "One pass with an optimizer gives no standard errors. Call emjax.infer on its result."
        )
    coordinates, steps = (
        free_coordinates(model, head.params),
        Minibatches(method, method.batch_size, method.optimizer),
    )
    descent, count, seen = steps.begin(coordinates.placed(head.params, start_margin(), "init")), 0.0, 0.0
    for window in stream:
        table = Table(jax.device_put(window.data), jax.device_put(window.weights), None)
        problem = pose(model, coordinates, table, fast=False)
        _audited(problem, descent.x, key, window)
        count, seen = count + float(problem.n_obs), seen + float(window.weights.sum())
        descent = _descend(problem, steps, descent, key, np.asarray(seen, window.weights.dtype))
    problem = dataclasses.replace(problem, n_obs=jnp.asarray(count, float))
    fit = _concluded(problem, Tally.begin(descent.mean, seen), head, kind=None)[0]
    for note in troubles(jax.device_get(fit))[int(fit.status == Status.MAX_ITER) :]:
        warn(note)
    return fit


@compiled
def _descend(problem: Problem, steps: Minibatches, descent: Descent, key: Array, seen: Any) -> Descent:
    return steps.through(problem, problem.sample(key), descent, seen)


def _audited(problem: Problem, x: Array, key: Array, window: Window) -> bool:
    """Raises for a unit that the model cannot take. Returns whether the fast path is accurate here."""
    found, params = jax.device_get(refusals.audited_at(problem, x, key))
    with counting_from(window.first):
        refusals.raise_if_unsound(problem, found, params, key)
        refusals.raise_if_impossible(problem, found, params, "at the running estimate")
    return bool(found.mismatch <= 1)


@compiled
def _begin(problem: Problem) -> Recursion:
    return Recursion.begin(LogPosterior(problem, None))


@compiled
def _advance(
    problem: Problem, tally: Tally, recursion: Recursion, key: Array, *, batch_size: int
) -> tuple[Tally, Recursion]:
    return online_pass(problem, problem.sample(key), tally, recursion, batch_size)


@compiled
def _concluded(problem: Problem, tally: Tally, head: Fit, *, kind: str | None) -> tuple[Fit, Array]:
    """The fit, and whether the iterates stayed near enough to it for their quadratics to hold."""
    objective, coordinates = LogPosterior(problem, None), problem.coordinates
    x, pool, count, settled = tally.estimate, tally.pool, tally.seen, jnp.array(True)
    result, error = None, jax.tree.map(jnp.zeros_like, head.mc_error)
    if pool is not None:
        prior = -objective.prior_hessian(x)
        observed, complete = (count * (m + m.T) / 2 + prior for m in (pool.observed, pool.complete))
        score = count * (pool.score - pool.observed @ (x - pool.anchor)) + jax.grad(objective.prior)(x)
        point = objective.blank(False)._replace(x=x, score=score)
        noise = count * pool.noise if problem.sampled else None
        spectrum: Any = objective.with_information(point, observed, complete, noise).local.spectrum  # type: ignore[union-attr]
        mode = x + spectrum.root() @ (score @ spectrum.root())
        # The quadratics' error, in standard errors, is about the squared distance of the iterates over √n.
        offset = jnp.column_stack([pool.anchor - mode, jnp.eye(len(x))])
        spread = jnp.sum(offset @ pool.scatter @ offset.T * observed)
        settled = ~spectrum.negative().any() & (
            spread <= jnp.sqrt(count) + 8 * len(x) * count * pool.expected
        )
        x = jnp.where(settled, mode, x)
        point = point._replace(x=x, score=jnp.where(settled, score - observed @ (x - point.x), score))
        point = objective.with_information(point, observed, complete, noise)
        error = covariance.monte_carlo_error(coordinates, point)
        result = None if kind is None else covariance.conclude(coordinates, point, None, kind, settled)

    one, unknown = jnp.ones_like(head.passes), jnp.full((), jnp.nan)
    status = one * jnp.where(all_finite((x, pool)), Status.MAX_ITER, Status.NON_FINITE)
    params = coordinates.from_free(x)
    details = dataclasses.replace(
        head.details,
        dropped=jnp.zeros(1, bool),
        out_of_time=jnp.zeros(1, bool),
        heights=unknown[None],
        unresolved=jnp.array(False),
        distance=unknown,
        route=None,
        unidentified=None,
        at_boundary=None,
        kind=kind,
    )
    restarts = jax.tree.map(lambda leaf: leaf[None], Restarts(params, unknown, status, one, one, -one))
    return dataclasses.replace(
        head,
        params=params,
        log_likelihood=unknown,
        log_likelihood_error=unknown,
        n_obs=problem.n_obs,
        status=status,
        iterations=one,
        fast_path=jnp.array(problem.fast),
        restarts=restarts,
        mc_error=error,
        inference=result,
        _details=details,
    ), settled

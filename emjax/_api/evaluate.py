"""The likelihood, Q and its derivatives, the information, one step and inference, at given parameters."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.anywhere import anywhere
from emjax._api.inputs import adapted, free_coordinates, pose, read_key, read_table
from emjax._api.mixing import chains_mix, with_mixed_chains
from emjax._api.precision import lacks_digits, raise_if_digits_lack
from emjax._api.refinement import accurate
from emjax._api.standardized import Standardized
from emjax._arrays.precision import epsilon
from emjax._checking.refusals import audited, raise_if_impossible, raise_if_unsound
from emjax._convergence.point import Point
from emjax._data.read import read_params
from emjax._errors import ModelError
from emjax._fitting.route import routed
from emjax._inference import covariance, infinite
from emjax._inference.covariance import Inference
from emjax._limits import check_dense
from emjax._model import Model
from emjax._objective.objective import KINDS, LogPosterior, check_kind
from emjax._objective.surrogate import QFunction
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import wrapped_anew
from emjax._symbolic.jaxprs import is_plain
from emjax.constraints._coordinates import Coordinates, start_margin
from emjax.methods import EMGradient, Method
from emjax.methods._base import as_method, first_state

_EM_GRADIENT = EMGradient()


class Evaluation(NamedTuple):
    """A checked call. Under a transform, a fault in the model makes x NaN."""

    problem: Problem
    x: Array
    at: Array
    key: Array

    def objective(self, differentiable: bool) -> LogPosterior:
        return LogPosterior(self.problem, self.problem.sample(self.key), differentiable=differentiable)


def coordinates(model: Model, params: Any) -> Coordinates:
    """The free coordinates of parameters like these: `to_free(params)`, `from_free(vector)` and `names`.

    With no constraints they are the parameters themselves, in `ravel_pytree` order.
    """
    model = adapted(model, None, params)
    return Coordinates(model.constraints, read_params(params))


@anywhere
def Q(model: Model, data: Any, params: Any, *, at: Any = None, weights: Any = None, key: Any = None) -> Array:
    """Q(params | at), the expected complete-data log-likelihood plus the log prior. `at` defaults to `params`."""
    return run_program(_of_q, evaluation_at(model, data, params, weights, key, at=at), part=QFunction.value)


@anywhere
def d10Q(
    model: Model, data: Any, params: Any, *, at: Any = None, weights: Any = None, key: Any = None
) -> Array:
    """The gradient of Q in its first argument, in free coordinates. At `at = params` it is the score."""
    return run_program(
        _of_q, evaluation_at(model, data, params, weights, key, at=at), part=QFunction.gradient
    )


@anywhere
def d20Q(
    model: Model, data: Any, params: Any, *, at: Any = None, weights: Any = None, key: Any = None
) -> Array:
    """The Hessian of Q in its first argument, in free coordinates."""
    return run_program(
        _of_q,
        evaluation_at(model, data, params, weights, key, at=at, fast=at is None, dense="d20Q"),
        part=QFunction.hessian,
    )


@anywhere
def d11Q(
    model: Model, data: Any, params: Any, *, at: Any = None, weights: Any = None, key: Any = None
) -> Array:
    """The mixed derivative of Q: rows for `params`, columns for `at`. At `at = params`, the missing information."""
    return run_program(_cross, evaluation_at(model, data, params, weights, key, at=at, dense="d11Q"))


@anywhere
def information(
    model: Model, data: Any, params: Any, *, kind: str = "observed", weights: Any = None, key: Any = None
) -> Array:
    """An information matrix in free coordinates, prior included.

    Args:
        kind: `"observed"` takes whichever of `"louis"` and `"oakes"` is exact for the posterior, and
            differences the score where the E-step has no derivative. `"sem"` always differences it.
            `"complete"` is -d20Q, `"missing"` is d11Q, and `"empirical"` is the centred sum of squares of
            the units' scores. A kind that would be wrong for the posterior is refused.
    """
    check_kind(kind, KINDS)
    call = evaluation_at(model, data, params, weights, key, fast=True, dense="information")
    matrix = run_program(_information, call, kind=kind)
    check_louis(call.problem, kind, matrix)
    return matrix


@anywhere
def step(
    model: Model, data: Any, params: Any, *, method: Any = _EM_GRADIENT, weights: Any = None, key: Any = None
) -> Any:
    """The parameters after one update: the map M(θ). It is differentiable, so a fit can be unrolled."""
    call = evaluation_at(model, data, params, weights, key, fast=True, margin=start_margin(), possible=True)
    return run_program(_step, call, wrapped_anew(as_method(method).prepared_for(model, call.problem, call.x)))


@anywhere
def infer(
    model: Model, data: Any, params: Any, *, kind: str | None = None, weights: Any = None, key: Any = None
) -> Inference:
    """Standard errors at given parameters, which should be a maximum.

    Args:
        kind: A kind of `information` other than `"missing"`; or `"sandwich"`, which stays valid if the
            model is wrong. By default `"observed"`, or `"sandwich"` for a variational model.

    Examples:
        >>> import emjax as em
        >>> deaths, days = em.datasets.deaths().values()
        >>> model = em.models.PoissonMixture(2)
        >>> maximum = {"weight": [0.359885, 0.640115], "rate": [1.256095, 2.663404]}
        >>> print(em.infer(model, deaths, maximum, weights=days).stderr["rate"].round(2))
        [0.35 0.25]
    """
    kind = covariance.usual_kind(model) if kind is None else kind
    check_kind(kind, covariance.KINDS)
    standard = Standardized.of(model, read_table(model, data, weights))
    params = standard.there(read_params(params))
    call = evaluation_at(
        standard.model, standard.table, params, weights, key, fast=True, possible=True, dense="infer"
    )
    result, point, doubtful = run_program(_infer, call, kind=kind)
    if not is_plain() or np.any(doubtful):
        result = infinite.probed(call.problem.generic(), point, result, doubtful, call.key)
    check_louis(call.problem, kind, result.free_information)
    return standard.inference(result, call.problem.coordinates)


def check_louis(problem: Problem, kind: str | None, matrix: Array) -> None:
    if kind == "louis" and is_plain() and np.isnan(matrix).all() and problem.identity == "oakes":
        raise ModelError(
            'kind="louis" would be wrong for these weighted points: their variance of the score disagrees with '
            'the derivative of the E-step, as it does for a rule of few points. Use "observed".'
        )


def evaluation_at(
    model: Model,
    data: Any,
    params: Any,
    weights: Any,
    key: Any,
    *,
    at: Any = None,
    fast: bool = False,
    margin: float | None = None,
    possible: bool = False,
    dense: str | None = None,
) -> Evaluation:
    """`dense` names the caller, if its result is a matrix."""
    table, params, key = read_table(model, data, weights), read_params(params), read_key(key)
    space, margin = free_coordinates(model, params), margin or math.sqrt(epsilon())
    if dense is not None:
        check_dense(space.size, f"emjax.{dense}")
    x = space.placed(params, margin, "params")
    held = x if at is None else space.placed(space.read(at, "at"), margin, "at")
    # Only a plain call can see whether the fast path is accurate here, without compiling both.
    problem = pose(model, space, table, fast=fast and is_plain(), near=params)
    inside = _params(space, held)
    found = audited(problem, inside, key)
    if not is_plain():
        sound = found.sound() & problem.units.valid() & chains_mix(problem, inside, key)
        sound = sound & ~lacks_digits(problem, found)
        return Evaluation(problem, x + jnp.where(sound, 0, jnp.nan), held, key)
    raise_if_unsound(problem, found, inside, key)
    if possible:
        raise_if_impossible(problem, found, inside, "at these parameters")
    raise_if_digits_lack(problem, found)
    problem = with_mixed_chains(accurate(problem, inside), inside, key)
    return Evaluation(problem if found.mismatch <= 1 else problem.generic(), x, held, key)


def run_program(fn: Callable[..., Any], *args: Any, **static: Any) -> Any:
    return fn(*args, differentiable=not is_plain(), **static)


_params = compiled(Coordinates.from_free)


@compiled
def _of_q(call: Evaluation, *, differentiable: bool, part: Callable[[QFunction, Array], Array]) -> Array:
    return part(call.objective(differentiable).e_step(call.at), call.x)


@compiled
def _cross(call: Evaluation, *, differentiable: bool) -> Array:
    return call.objective(differentiable).pointwise.cross(call.x, call.at)


@compiled
def _information(call: Evaluation, *, differentiable: bool, kind: str) -> Array:
    return call.objective(differentiable).information(call.x, kind)


@compiled
def _step(call: Evaluation, method: Method, *, differentiable: bool) -> Any:
    objective = call._replace(problem=routed(call.problem, method)).objective(differentiable)
    objective = dataclasses.replace(objective, polytope=method.linear_constraints())
    x, _ = method.step(objective, call.x, first_state(objective, method, call.x))
    return objective.coordinates.from_free(x)


@compiled
def _infer(call: Evaluation, *, differentiable: bool, kind: str) -> tuple[Inference, Point, Array]:
    objective = call.objective(differentiable)
    point, other = covariance.measure(objective, call.x, kind)
    result = covariance.conclude(objective.coordinates, point, other, kind, jnp.array(True))
    result = infinite.with_empty_classes(call.problem, objective.coordinates.from_free(call.x), result)[0]
    return result, point, infinite.suspects(call.problem, point, result)

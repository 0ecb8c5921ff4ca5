"""The likelihood and the posterior of each unit, at parameters taken as they are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._analysis.means import Quantity, means_of
from emjax._api.anywhere import anywhere
from emjax._api.inputs import pose, read_key, read_table
from emjax._api.mixing import chains_mix, with_mixed_chains
from emjax._api.precision import lacks_digits, raise_if_digits_lack, rounding_error
from emjax._api.refinement import accurate
from emjax._api.standardized import Standardized
from emjax._arrays.control import blank_unless
from emjax._checking.refusals import audited, raise_if_impossible, raise_if_unsound
from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax._limits import check_numbers
from emjax._model import Model
from emjax._objective.objective import check_kind
from emjax._passes.e_step import belief_about, e_step
from emjax._passes.importance import Estimate, estimable, estimate, estimate_each
from emjax._passes.parts import Chunk, Sample
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import wrapped_anew
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import is_plain, without_gradient
from emjax._symbolic.unknown_slope import with_unknown_slope
from emjax.constraints._coordinates import Coordinates


class Call(NamedTuple):
    problem: Problem
    params: Any
    key: Array
    sound: Any
    replaced: Any  # units of weight zero that were hidden from the model's `prepare`
    rounding: Any  # a bound on what float32 loses of the log-likelihood

    def blanked(self, results: Any, known: Any) -> Any:
        """NaN, or -1 among integers, for each unit whose result is not its own or cannot be trusted."""
        known = jnp.broadcast_to(self.sound & known, self.problem.units.length)
        known = known if self.replaced is None else known & ~self.replaced
        return blank_unless(known, results)


@anywhere
def log_likelihood(
    model: Model,
    data: Any,
    params: Any,
    *,
    per_unit: bool = False,
    with_error: bool = False,
    weights: Any = None,
    key: Any = None,
) -> Any:
    """The observed log-likelihood, without the prior. NaN if the model has no way to it, as a variational one has not.

    Args:
        per_unit: Return each unit's own, unweighted. A unit of weight zero that has none gets zero.
        with_error: Return `(value, error)`, with the Monte Carlo standard error where `MCMC` estimates
            the value by importance sampling. Otherwise the error is zero, unless float32 loses a notable part.
    """
    if per_unit:
        model.posterior.need_units("per_unit")
    standard = Standardized.of(model, read_table(model, data, weights))
    params = standard.there(read_params(params))
    call = checked_call(standard.model, standard.table, params, weights, key, possible=False)
    if estimable(call.problem):
        value, error = _estimated(mixed(call), per_unit=bool(per_unit))
        return (value, error) if with_error else value
    value = _log_likelihood(
        call._replace(sound=call.sound & (not model.posterior.bound)), per_unit=bool(per_unit)
    )
    return (
        (value, jnp.where(jnp.isnan(value), value, 0 if per_unit else call.rounding)) if with_error else value
    )


@anywhere
def expect(
    model: Model,
    data: Any,
    params: Any,
    *,
    fn: Callable[[Any, Any, Any], Any] | None = None,
    given: str = "all",
    weights: Any = None,
    key: Any = None,
) -> Any:
    """For each unit, the posterior mean of `fn(params, z, obs)`.

    By default that of z; for `Discrete(K)`, in a dict too, the probabilities of the K classes. An
    `Expectation` gives only linear functions of z, and a `Gaussian` only polynomials up to cubic. Others
    are refused. Quadrature and draws are refined until they suit `fn`; if they never do, as when the mean is infinite,
    it is refused. For a sequence, `fn` sees one step's state and row, and the result has a time axis.

    Args:
        given: `"past"` filters a sequence: each step is given only itself and the steps before it.

    Examples:
        >>> import emjax as em
        >>> params = {"weight": [0.5, 0.5], "rate": [1, 3]}
        >>> print(em.expect(em.models.PoissonMixture(2), [0, 4], params).round(2))
        [[0.88 0.12]
         [0.08 0.92]]
    """
    if fn is not None and not callable(fn):
        raise InputError(f"fn must be a function fn(params, z, obs); got {fn!r}.")
    check_kind(given, ("all", "past"), "given")
    call = mixed(checked_call(model, data, params, weights, key, possible=True))
    if given == "past" and not call.problem.sequential:
        raise ModelError('given="past" needs a sequence: a markov_model or a state_space_model.')
    options = {"past": given == "past", "more_draws": model.posterior.by_default()}
    found, known = means_of(call.problem, call.params, call.key, wrapped_anew(Quantity(fn)), **options)
    return _blanked(call, found.mean, known)


@anywhere
def decode(model: Model, data: Any, params: Any, *, weights: Any = None, key: Any = None) -> Any:
    """For each unit, the most probable z: its class, its Viterbi path, or the mode of a real z.

    For a dict of posteriors: the most probable classes, and the mode of the real entries given them.
    """
    return _decode(checked_call(model, data, params, weights, key, possible=True))


@anywhere
def draw(model: Model, data: Any, params: Any, *, draws: int, key: Any = None, weights: Any = None) -> Any:
    """Draws of each unit's z from its posterior, as `(draws, units, ...)`: imputations, plausible values, or paths.

    They take the parameters as known. An `Expectation` has too little of the posterior, and is refused.

    Args:
        key: None is a fixed seed.
    """
    draws = whole_number("draws", draws, 1)
    call = checked_call(model, data, params, weights, key, possible=True)
    z = call.problem.shapes[1]
    entries = sum(leaf.size for leaf in jax.tree.leaves(call.problem.model.posterior.latent(z)))
    each = call.problem.steps if call.problem.sequential else entries
    check_numbers(
        draws * call.problem.units.length * each,
        "The draws",
        "Ask for fewer at a time, each with its own key.",
    )
    return drawn_z(mixed(call), count=draws)


def checked_call(
    model: Model, data: Any, params: Any, weights: Any, key: Any, *, possible: bool, judged: bool = False
) -> Call:
    table, params, key = read_table(model, data, weights), read_params(params), read_key(key)
    problem = pose(model, Coordinates(model.constraints, params), table, fast=False, near=params)
    found = audited(problem, params, key)
    if not is_plain():
        sound = found.sound() & problem.units.valid() & ~lacks_digits(problem, found)
        return Call(problem, params, key, sound, table.replaced, rounding_error(problem, found))
    raise_if_unsound(problem, found, params, key)
    if possible:
        raise_if_impossible(problem, found, params, "at these parameters")
    raise_if_digits_lack(problem, found)
    return Call(
        accurate(problem, params, judged=judged),
        params,
        key,
        np.True_,
        table.replaced,
        rounding_error(problem, found),
    )


def mixed(call: Call) -> Call:
    """With Markov chains that are long enough, if there are any. Under a transform, short ones make the result NaN."""
    if is_plain():
        return call._replace(problem=with_mixed_chains(call.problem, call.params, call.key))
    return call._replace(sound=call.sound & chains_mix(call.problem, call.params, call.key))


@compiled
def _log_likelihood(call: Call, *, per_unit: bool) -> Array:
    problem = call.problem
    sample = problem.sample(call.key)
    sample = sample and sample._replace(blocks=1)
    if not per_unit:
        return Pointwise(problem, sample).log_likelihood(call.params) + jnp.where(call.sound, 0, jnp.nan)

    def part(chunk: Chunk) -> Array:
        return e_step(problem.model, call.params, chunk, through=True).log_evidence

    return _unit_values(call, problem.units.map(part, problem.generic_chunk(), sample))


@compiled
def _estimated(call: Call, *, per_unit: bool) -> Estimate:
    problem, sample = call.problem, Sample(call.key, 1)
    if not per_unit:
        return Estimate(
            *(part + jnp.where(call.sound, 0, jnp.nan) for part in estimate(problem, sample, call.params))
        )
    each = problem.units.map(
        lambda chunk: estimate_each(problem, sample, call.params, chunk), problem.generic_chunk(2)
    )
    return Estimate(*(_unit_values(call, part) for part in each))


def _unit_values(call: Call, values: Array) -> Array:
    values, weights = call.blanked(values, True), call.problem.units.weights
    return values if weights is None else jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)


_blanked = compiled(Call.blanked)


@compiled
def _decode(call: Call) -> Any:
    def part(chunk: Chunk) -> Any:
        return belief_about(call.problem.model, call.params, chunk).mode()

    return call.blanked(*call.problem.units.map(part, call.problem.generic_chunk()))


@compiled
def drawn_z(call: Call, *, count: int) -> Any:
    """On the axes (draws, units, ...)."""
    problem, model = call.problem, call.problem.model

    def part(chunk: Chunk) -> Any:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(call.key, chunk.row)
        return belief_about(model, call.params, chunk).draw(keys, count)

    z = without_gradient(lambda: problem.units.map(part, problem.chunk(problem.numbers_a_unit * count)))
    z = with_unknown_slope(call.blanked(z, True), (call.params, problem.units.data, model))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), z)

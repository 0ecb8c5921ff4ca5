"""Approximate posteriors, refined until their error does not matter.

First every mode that has some mass is covered. Then the rule is compared with ever finer ones, in whatever the caller
is about to compute, until two agree. An error here is a multiple of what is allowed, so up to one is good.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._api.inputs import pose
from emjax._arrays.control import once_if, vmap
from emjax._arrays.host import xp
from emjax._data.read import Table
from emjax._errors import ModelError
from emjax._model import Model
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax.constraints._coordinates import Coordinates
from emjax.posteriors._points import weighted_sum
from emjax.posteriors._rules.peaks import ROOMS, count_peaks, has_valley

T = TypeVar("T")

#: Changes in the log-likelihood that could show in digits which people report: of all the data, and of one unit.
NOTABLE_CHANGE, _NOTABLE_FOR_A_UNIT = 5e-3, 1e-3
#: Where no finer rule can be afforded, this many times the allowed error still passes. It is the coarser rule's.
TOLERATED = 10
#: The share of a unit's mass from which a mode is covered: by emjax's own rule; and by chains, or the user's nodes.
_LEAST_MASS, _LEAST_MASS_IF_CHOSEN = 1e-6, 1e-3
#: Laplace's error grows with the data, and mostly cancels between models. It is gross if it exceeds both of these: what
#: AIC charges for two parameters; and, for each effect, about half of what binary pairs give.
_GROSS_IN_ALL, _GROSS_FOR_AN_EFFECT = 2.0, 0.01
#: The numbers in a pass, and in one unit, beyond which a rule is not refined again.
_MOST_NUMBERS, _MOST_IN_A_UNIT = 2**32, 2**27


class Settled(NamedTuple, Generic[T]):
    """The problem with the posterior to use, what was measured with that, and its error."""

    problem: Problem
    found: T
    error: float


def is_gross(problem: Problem, error: Any) -> Any:
    """Whether so large an error in the log-likelihood shows Laplace's approximation to be unfit for this model."""
    effects = sum(leaf.size for leaf in jax.tree.leaves(problem.model.posterior.latent(problem.shapes[1])))
    return abs(error) > max(_GROSS_IN_ALL, _GROSS_FOR_AN_EFFECT * effects)


def laplace_error(problem: Problem, params: Any, chunk: Chunk) -> Array:
    """About what the log-likelihood of these units lacks."""
    model = problem.model
    each = functools.partial(model.posterior.correction, model.density, params)
    return weighted_sum(chunk.weight, vmap(each, chunk.obs))


def poor_laplace(problem: Problem, evidence: str) -> str:
    posterior = problem.model.posterior
    if posterior.independent:
        remedy = "Raise nodes, or leave them to emjax."
    else:
        remedy = (
            "Where the factors nest, make each level of the outermost one a unit, and use MCMC. For one series, use "
            "Chain(Quadrature())."
        )
    return (
        "Laplace's approximation is poor here, as it is where each effect has little data, such as a few binary "
        f"outcomes. The exact likelihood would {evidence}. {remedy}"
    )


def with_every_mode(problem: Problem, params: Any) -> Problem | None:
    """The very same problem if it misses no mode; None if there are too many to cover."""
    posterior = problem.model.posterior
    if not posterior.may_miss_modes or not most_in_a_unit(
        problem, params, search=has_valley, depth=posterior.crosses
    ):
        return problem
    least = _least_mass(problem)
    for room in ROOMS:
        if (count := int(most_in_a_unit(problem, params, search=count_peaks, room=room, least=least))) < room:
            covering = posterior.around_modes(count) if count else posterior
            if covering is None:
                return None
            return problem if covering == posterior else problem.with_posterior(covering)
    return None


def misses_a_mode(problem: Problem, params: Any) -> Array:
    """Under a transform, where no more can be covered: whether some unit has a mode that matters and is left out."""
    posterior = problem.model.posterior
    covered = max(1, getattr(posterior, "modes", 0))

    def has_more() -> Array:
        return (
            most_in_a_unit(problem, params, search=count_peaks, room=covered + 1, least=_LEAST_MASS_IF_CHOSEN)
            > covered
        )

    return once_if(
        most_in_a_unit(problem, params, search=has_valley, depth=posterior.crosses) > 0,
        has_more,
        xp.array(False),
    )


def _least_mass(problem: Problem) -> float:
    own_rule = problem.model.posterior.by_default() and not problem.sampled
    return _LEAST_MASS if own_rule else _LEAST_MASS_IF_CHOSEN


def finer_rules(problem: Problem) -> Iterator[Problem]:
    """Ever finer, while they can be afforded."""
    posterior, first = problem.model.posterior.finer(), True
    while posterior is not None and (affordable(finer := problem.with_posterior(posterior)) or first):
        yield finer
        posterior, first = posterior.finer(), False


def affordable(problem: Problem) -> bool:
    return problem.numbers <= _MOST_NUMBERS and problem.numbers_a_unit <= _MOST_IN_A_UNIT


def settle(
    problem: Problem,
    found: T,
    others: Iterable[Problem],
    measure: Callable[[Problem], T],
    gap: Callable[[T, T], Any],
) -> Settled[T]:
    """The first problem that agrees with the next; or else the last. `found` is `measure(problem)`."""
    error = None
    for other in others:
        if (error := float(gap(found, again := measure(other)))) <= 1:
            break
        problem, found = other, again
    if error is None:
        coarser = problem.model.posterior.coarser()
        error = math.inf if coarser is None else float(gap(measure(problem.with_posterior(coarser)), found))
    return Settled(problem, found, error)


def accurate(problem: Problem, params: Any, *, judged: bool = False) -> Problem:
    """Outside a fit: with a posterior whose likelihood is right here, unless the user chose its nodes.

    If a fit has already `judged` Laplace's approximation, and reported on it, that is not done again.
    """
    covered = with_every_mode(problem, params)
    if covered is None:
        raise ModelError(too_many_modes(problem))
    posterior = covered.model.posterior
    if (
        not (judged or posterior.accepts_laplace())
        and covered.by_laplace
        and is_gross(covered, error := _lacking(covered, params))
    ):
        advice = poor_laplace(covered, f"differ by about {error:.2g}")
        raise ModelError(f"{advice} Or pass nodes=1, to accept the approximation.")
    if posterior.exact or not posterior.by_default():
        return covered
    settled = settle(
        covered,
        _likelihoods(covered, params),
        finer_rules(covered),
        lambda other: _likelihoods(other, params),
        lambda first, second: _likelihood_gap(first, second, problem.units.weights),
    )
    if not settled.error <= TOLERATED:
        raise ModelError(
            f"At these parameters {settled.problem.model.posterior.resolution()} are too few, and more cannot be "
            f"afforded. {SMOOTHER}"
        )
    return settled.problem


def accurate_model(model: Model, table: Table, params: Any) -> Model:
    """For fits that cannot refine their own posterior, as under `vmap`: with one that is `accurate` near them."""
    if model.posterior.independent and not model.posterior.may_miss_modes:
        return model  # it approximates nothing
    problem = pose(model, Coordinates(model.constraints, params), table, fast=False, near=params)
    better = accurate(problem, params)
    return model if better is problem else model.with_posterior(better.model.posterior)


SMOOTHER = (
    "Check that log_joint is smooth in z, and is a proper density. Write z so that its posterior is nearer to a "
    "normal, or use MCMC; or set nodes, to accept that rule's error."
)


def too_many_modes(problem: Problem) -> str:
    return (
        f"The posterior of z has more modes than {problem.model.posterior.display_name()} can cover. Name the "
        "mode with a Discrete entry of a dict of posteriors, write z so that each mode has no mirror image, or use a "
        "Sampler."
    )


@compiled
def most_in_a_unit(problem: Problem, params: Any, *, search: Callable[..., Array], **options: Any) -> Array:
    """The most that the search finds in any unit that counts."""
    model, configured = problem.model, functools.partial(search, **options)

    def part(chunk: Chunk) -> Array:
        return vmap(
            lambda obs: model.posterior.searched(configured, model.density, params, obs), chunk.obs
        ).max()

    return problem.units.stack(part, problem.generic_chunk(4), None).max()


@compiled
def _lacking(problem: Problem, params: Any) -> Array:
    return problem.units.sum(functools.partial(laplace_error, problem, params), problem.generic_chunk(16))


@compiled
def _likelihoods(problem: Problem, params: Any) -> Array:
    def part(chunk: Chunk) -> Any:
        return vmap(lambda obs: problem.model.points(params, obs, None).log_evidence, chunk.obs)

    return problem.units.map(part, problem.generic_chunk())


@compiled
def _likelihood_gap(first: Array, second: Array, weights: Array | None) -> Array:
    """A unit that has no likelihood, or no weight, is left out."""
    weights = jnp.ones_like(first) if weights is None else weights
    change = jnp.where(jnp.isfinite(first) & (weights != 0), second - first, 0)
    return jnp.maximum(
        jnp.abs(weights @ change) / NOTABLE_CHANGE, jnp.abs(change).max() / _NOTABLE_FOR_A_UNIT
    )

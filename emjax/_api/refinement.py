"""Approximate posteriors, refined until their error does not matter.

First every mode that has some mass is covered. Then the rule is compared with ever finer ones, in whatever the caller
is about to compute, until two agree. An error here is a multiple of what is allowed, so up to one is good.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from emjax._errors import ModelError
from emjax._evaluators.parts import Chunk
from emjax._evaluators.problem import Problem
from emjax._jax.compiled import compiled
from emjax._jax.control import vmap
from emjax.posteriors._base import Posterior
from emjax.posteriors._peaks import ROOMS, count_peaks, has_valley

T = TypeVar("T")

#: Changes in the log-likelihood that could show in digits which people report: of all the data, and of one unit.
NOTABLE_CHANGE, _NOTABLE_FOR_A_UNIT = 5e-3, 1e-3
#: Where no finer rule can be afforded, this many times the allowed error still passes. It is the coarser rule's.
TOLERATED = 10
#: The share of a unit's mass from which a mode is covered: by emjax's own rule; and by chains, or the user's nodes.
_LEAST_MASS, _LEAST_MASS_IF_CHOSEN = 1e-6, 1e-3
#: The numbers in a pass, and in one unit, beyond which a rule is not refined again.
_MOST_NUMBERS, _MOST_IN_A_UNIT = 2**32, 2**27


class Settled(NamedTuple, Generic[T]):
    """The problem with the posterior to use, what was measured with that, and its error."""

    problem: Problem
    found: T
    error: float


def with_posterior(problem: Problem, posterior: Posterior) -> Problem:
    return dataclasses.replace(problem, model=dataclasses.replace(problem.model, posterior=posterior))


def with_every_mode(problem: Problem, params: Any) -> Problem | None:
    """The very same problem if it misses no mode; None if there are too many to cover."""
    posterior = problem.model.posterior
    if not posterior._may_miss_modes or not _most(
        problem, params, search=has_valley, depth=posterior._crosses
    ):
        return problem
    least = _LEAST_MASS if posterior._by_default() and not problem.sampled else _LEAST_MASS_IF_CHOSEN
    for room in ROOMS:
        if (count := int(_most(problem, params, search=count_peaks, room=room, least=least))) < room:
            covering = posterior._around(count) if count else posterior
            return covering and (problem if covering == posterior else with_posterior(problem, covering))
    return None


def finer_rules(problem: Problem) -> Iterator[Problem]:
    """Ever finer, while they can be afforded."""
    posterior, first = problem.model.posterior._finer(), True
    while posterior is not None and (affordable(finer := with_posterior(problem, posterior)) or first):
        yield finer
        posterior, first = posterior._finer(), False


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
        coarser = problem.model.posterior._coarser()
        error = math.inf if coarser is None else float(gap(measure(with_posterior(problem, coarser)), found))
    return Settled(problem, found, error)


def accurate(problem: Problem, params: Any) -> Problem:
    """Outside a fit: with a posterior whose likelihood is right here, unless the user chose its nodes."""
    covered = with_every_mode(problem, params)
    if covered is None:
        raise ModelError(too_many_modes(problem))
    posterior = covered.model.posterior
    if posterior._exact or not posterior._by_default():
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
            f"At these parameters {settled.problem.model.posterior._resolution()} are too few, and more cannot be "
            f"afforded. {SMOOTHER}"
        )
    return settled.problem


SMOOTHER = (
    "Check that log_joint is smooth in z, and is a proper density. Write z so that its posterior is nearer to a "
    "normal, or use MCMC; or set nodes, to accept that rule's error."
)


def too_many_modes(problem: Problem) -> str:
    return (
        f"The posterior of z has more modes than {problem.model.posterior._name()} can cover. Name the mode with a "
        "Discrete entry of a dict of posteriors, write z so that each mode has no mirror image, or use a Sampler."
    )


@compiled
def _most(problem: Problem, params: Any, *, search: Callable[..., Array], **options: Any) -> Array:
    """The most that the search finds in any unit that counts."""
    model, configured = problem.model, functools.partial(search, **options)

    def part(chunk: Chunk) -> Array:
        return vmap(
            lambda obs: model.posterior._searched(configured, model._density, params, obs), chunk.obs
        ).max()

    return problem.units.stack(part, problem.generic_chunk(4), None).max()


@compiled
def _likelihoods(problem: Problem, params: Any) -> Array:
    def part(chunk: Chunk) -> Any:
        return vmap(lambda obs: problem.model._points(params, obs, None).log_likelihood, chunk.obs)

    return problem.units.map(part, problem.generic_chunk())


@compiled
def _likelihood_gap(first: Array, second: Array, weights: Array | None) -> Array:
    """A unit that has no likelihood, or no weight, is left out."""
    weights = jnp.ones_like(first) if weights is None else weights
    change = jnp.where(jnp.isfinite(first) & (weights != 0), second - first, 0)
    return jnp.maximum(
        jnp.abs(weights @ change) / NOTABLE_CHANGE, jnp.abs(change).max() / _NOTABLE_FOR_A_UNIT
    )

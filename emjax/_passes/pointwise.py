"""The generic path: every pass differentiates `log_joint` itself at each unit's points."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.derivatives import derivatives
from emjax._passes.chains import Chains, map_over_draws, sum_over_chains
from emjax._passes.e_step import e_step, user_totals
from emjax._passes.importance import estimable, estimate
from emjax._passes.oakes import cross_derivative
from emjax._passes.parts import Chunk, Sample
from emjax._passes.problem import Problem
from emjax._passes.sums import Linear, Matrices, Sums
from emjax.posteriors._points import Cloud, weighted_sum
from emjax.posteriors._sequences.sequential import Steps

T = TypeVar("T")


class Pointwise:
    """With `through`, every sum has the right derivatives, those that pass through the E-step included."""

    def __init__(self, problem: Problem, sample: Sample | None, *, through: bool = False) -> None:
        self.problem, self.model, self.sample, self.through = problem, problem.model, sample, through
        self.params = problem.coordinates.from_free

    def derivatives(self, fn: Callable[[Array], T], x: Array, directions: Array | None = None) -> tuple[T, T]:
        """Of a function of a chunk, in as many directions at once as fit in memory."""
        return derivatives(fn, x, directions, self.problem.tangents)

    def sweep(self, fn: Callable[[Chunk], T], tangents: int = 1, at: Array | None = None) -> T:
        """The sum over chunks. Given `at`, where the E-step is taken, Markov chains run on between blocks."""
        return self._sweep(fn, tangents, at)[0]

    def _sweep(
        self, fn: Callable[[Chunk], T], tangents: int, at: Array | None, *finish: Any
    ) -> tuple[T, Chains | None]:
        limit = self.problem.generic_chunk(tangents)
        if at is None or self.sample is None or not self.problem.chained:
            return self.problem.units.sum(fn, limit, self.sample), None
        return sum_over_chains(self.problem, self.sample, self.params(at), fn, limit, *finish)

    def sums(self, x: Array, totals: bool) -> Sums:
        def part(chunk: Chunk) -> Sums:
            cloud = self.cloud(x, chunk)
            q, score = jax.value_and_grad(self.q(cloud, chunk))(x)
            return self._sums(x, chunk, cloud, q, score, totals)

        sums, chains = self._sweep(part, 1, x)
        return sums._replace(chains=chains)

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        def part(chunk: Chunk) -> tuple[Sums, Matrices]:
            cloud = self.cloud(x, chunk)
            weight = cloud.weight * chunk.weight

            def joint_and_score(x: Array) -> tuple[Array, Array]:
                values, pull = jax.vjp(lambda x: cloud.terms(self.params(x)), x)
                return values, pull(weight)[0]

            (values, score), (scores, hessian) = self.derivatives(joint_and_score, x)
            if identity == "louis":
                missing, noise = self._louis(scores, cloud.weight, chunk.weight)
            else:
                missing, noise = self._oakes(x, x, chunk, hessian), None
            sums = self._sums(x, chunk, cloud, weighted_sum(weight, values), score, totals)
            return sums, Matrices(-hessian, missing, noise)

        def between_chains(mean: tuple[Sums, Matrices], chunk: Chunk) -> tuple[Sums, Matrices]:
            spread: Any = mean[1].noise
            draws = spread.shape[1]
            noise = jnp.tensordot(spread * chunk.weight**2, spread, ((1, 2), (1, 2))) / (draws * (draws - 1))
            return mean[0], mean[1]._replace(noise=noise)

        (sums, matrices), chains = self._sweep(part, len(x), x, between_chains)
        return sums._replace(chains=chains), matrices

    def over_q(self, at: Array, statistics: None, linear: Linear[T], tangents: int) -> T:
        """A linear function of Q(· | at). The E-step is done again, so that no points are kept."""
        return self.sweep(lambda chunk: linear(self.q(self.cloud(at, chunk), chunk)), tangents, at)

    def score(self, x: Array) -> Array:
        """The score, with derivatives that pass through the E-step."""
        return self.sweep(lambda chunk: self._gradient(x, chunk, x), 1, x)

    def log_likelihood(self, params: Any) -> Array:
        if self.sample is not None and estimable(self.problem):
            return estimate(self.problem, self.sample, params).value

        def part(chunk: Chunk) -> Array:
            return weighted_sum(chunk.weight, e_step(self.model, params, chunk, through=True).log_evidence)

        return self.sweep(part)

    def cross(self, x: Array, at: Array) -> Array:
        """d11Q(x | at): rows for x, columns for `at`."""

        def part(chunk: Chunk) -> Array:
            _, hessian = self.derivatives(functools.partial(self._gradient, chunk=chunk, at=at), x)
            return self._oakes(x, at, chunk, hessian).T

        return self.sweep(part, len(x), at)

    def score_moments(self, x: Array) -> tuple[Array, Array, Array]:
        """The count of the units' scores, their sum, and that of their outer products.

        A sequence gives the increments of its score, step by step. They are uncorrelated, as independent
        units' scores are (Meilijson, 1989, section 3.6).
        """
        posterior: Any = self.model.posterior
        posterior.need_units(
            "The spread of the scores, as in a sandwich,", 'Use "observed", or a parametric bootstrap.'
        )

        def scores(chunk: Chunk) -> Array:
            cloud = self.cloud(x, chunk)
            return self.derivatives(lambda x: (cloud.weight * cloud.terms(self.params(x))).sum(0), x)[1]

        def moments(scores: Array, weight: Array) -> tuple[Array, Array, Array]:
            return weight.sum(), scores @ weight, (scores * weight) @ scores.T

        def by_step(chunk: Chunk) -> tuple[Array, Array, Array]:
            increments = jax.vmap(posterior.increments, (None, 0))
            scores = self.derivatives(lambda x: increments(self.params(x), chunk.obs).ravel(), x)[1]
            return moments(scores, (jax.vmap(Steps.of)(chunk.obs).seen * chunk.weight[:, None]).ravel())

        if self.problem.sequential:
            return self.sweep(by_step, len(x))
        if self.sample is None:
            return self.sweep(lambda chunk: moments(scores(chunk), chunk.weight), len(x))
        # A unit's score is a mean over all its blocks of draws, so it is finished before it is squared.
        units, limit = self.problem.units, self.problem.generic_chunk(len(x))
        weight = jnp.ones(units.length) if units.weights is None else units.weights
        each = map_over_draws(self.problem, self.sample, self.params(x), lambda c: scores(c).T, limit)
        return moments(jnp.where(weight != 0, each.T, 0), weight)

    def cloud(self, at: Array, chunk: Chunk) -> Cloud:
        return e_step(self.model, self.params(at), chunk, through=self.through)

    def q(self, cloud: Cloud, chunk: Chunk) -> Callable[[Array], Array]:
        return lambda x: cloud.expected(self.params(x), chunk.weight)

    def _gradient(self, x: Array, chunk: Chunk, at: Array) -> Array:
        return jax.grad(self.q(e_step(self.model, self.params(at), chunk, through=True), chunk))(x)

    def _sums(self, x: Array, chunk: Chunk, cloud: Cloud, q: Array, score: Array, totals: bool) -> Sums:
        own = (
            user_totals(self.model, cloud, cloud.weight * chunk.weight, chunk, self.params(x))
            if totals
            else None
        )
        known = self.model.has_likelihood
        magnitude = weighted_sum(chunk.weight, jnp.abs(cloud.log_evidence)) if known else jnp.abs(q)
        return Sums(weighted_sum(chunk.weight, cloud.log_evidence), magnitude, score, None, own)

    def _louis(self, scores: Array, weight: Array, unit_weight: Array) -> tuple[Array, Array | None]:
        """The variance of the complete-data score over each unit's points (Louis, 1982)."""
        spread = scores - (scores * weight).sum(1, keepdims=True)

        def variance(unit_weight: Array) -> Array:
            return jnp.tensordot(spread * (weight * unit_weight), spread, ((1, 2), (1, 2)))

        if self.sample is None:
            return variance(unit_weight), None
        draws = len(weight)
        # A chain's draws are correlated, so its own scores are averaged over the blocks before they are squared.
        noise = spread if self.problem.chained else variance(unit_weight**2 / (draws - 1))
        return variance(unit_weight * draws / (draws - 1)), noise

    def _oakes(self, x: Array, at: Array, chunk: Chunk, hessian: Array) -> Array:
        gradient = functools.partial(self._gradient, x, chunk)
        if not self.model.posterior.by_user:
            return self.derivatives(gradient, at)[1]
        return cross_derivative(
            gradient, at, hessian, chunk.weight.sum(), self.problem.coordinates.logarithmic()
        )

"""The fast path, for a log-joint of the form `W(params, z) · features(obs)` with enumerated z.

A pass is two matrix products a chunk: `logits = W F` and `S += responsibilities Fᵀ`. Then
`Q = Σ W · S`, so its derivatives and the whole M-step cost nothing in the size of the data.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import materialised, once_if, take
from emjax._arrays.derivatives import derivatives
from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import by_precision, epsilon
from emjax._passes.e_step import user_totals
from emjax._passes.louis import ByPairs, ByScores
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._passes.sums import Linear, Matrices, Sums, weighted_features
from emjax._passes.totals import totals_from_features
from emjax._passes.units import Units
from emjax._runtime.compiled import compiled
from emjax._symbolic.logarithm import quick_log
from emjax.posteriors._points import weighted_sum

T = TypeVar("T")

#: On a CPU, a chunk's features should stay in the nearest caches; but a very short chunk is all overhead.
_CPU_NUMBERS, _CPU_UNITS = 2**15, (512, 2048)


class ByStatistics:
    def __init__(self, problem: Problem) -> None:
        assert problem.features is not None and problem.scaling is not None
        self.problem, self.model = problem, problem.model
        self._split, self._scaling = problem.features, problem.scaling
        self.shape = (problem.classes, self._split.count)

    def coefficients(self, x: Array) -> Array:
        """W, on axes (classes, features)."""
        return _coefficients(self.problem.without_data(), x, form=type(self))

    def totals(self, x: Array, statistics: Array) -> Any:
        """The model's own totals, if they follow from the statistics; else None."""
        return _totals(self.problem.without_data(), x, statistics)

    def features(self, obs: Any) -> Array:
        return self._split(obs, self._scaling)

    def support(self) -> Any:
        """The values of z at which W is taken."""
        return self.model.posterior.stacked()

    def coefficients_at(self, params: Any) -> Array:
        return jax.vmap(lambda z: self._split.coefficients((params, z), self._scaling))(self.support())

    def sums(self, x: Array, totals: bool) -> Sums:
        coefficients, pull = jax.vjp(self.coefficients, x)
        sums, _ = self._sweep(x, coefficients, totals, None)
        return self._finished(sums, coefficients, pull(sums.statistics)[0])

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        coefficients, jacobian = self._with_jacobian(x)
        pairs = by_precision(True, False) and ByPairs.suits(jacobian, self.problem.units.length)
        form: Any = ByPairs(jacobian, self._split.factors) if pairs else ByScores(jacobian)
        sums, moments = self._sweep(x, coefficients, totals, form)
        score, hessian = self._slopes(x, sums.statistics)
        sums, missing = self._finished(sums, coefficients, score), form.missing(moments)

        def carefully() -> Array:
            form = ByScores(jacobian)
            return form.missing(self._sweep(x, coefficients, False, form)[1])

        if pairs:
            doubtful = ~form.accurate(moments, hessian, missing) & jnp.isfinite(score).all()
            if (
                self.problem.route.small
            ):  # the plain route is quick enough, and spares compiling a second form
                sums = sums._replace(imprecise=sums.imprecise | doubtful)
            else:
                missing = once_if(doubtful, carefully, missing)
        return sums, Matrices(-hessian, missing, None)

    def over_q(self, at: Array, statistics: Array, linear: Linear[T], tangents: int) -> T:
        return linear(self._q(statistics))

    def score(self, x: Array) -> Array:
        return self.sums(x, False).score

    @staticmethod
    def tolerance() -> float:
        """The error in a unit's log-joint that the fast path may have."""
        return by_precision(1e-8, 5e-4)

    def _with_jacobian(self, x: Array) -> tuple[Array, Array]:
        """W, and dW/dx on axes (free, classes, features)."""
        found = _derivatives(self.problem.without_data(), x, jnp.zeros(self.shape), form=type(self))
        return found[0][0], found[1][0]

    def _slopes(self, x: Array, statistics: Any) -> tuple[Array, Array]:
        """d10Q and d20Q."""
        found = _derivatives(self.problem.without_data(), x, statistics, form=type(self))
        return found[0][1], found[1][1]

    def _derives_totals(self, x: Array) -> bool:
        # Summing them is sooner traced. But a fit under a transform is run often, so its passes should be lean.
        if self.problem.route.small and self.problem.route.hosted:
            return False
        return jax.eval_shape(self.totals, x, jax.ShapeDtypeStruct(self.shape, x.dtype)) is not None

    def _q(self, statistics: Array) -> Callable[[Array], Array]:
        return lambda x: jnp.sum(self.coefficients(x) * statistics)

    def _sweep(
        self, x: Array, coefficients: Array, totals: bool, form: ByPairs | ByScores | None
    ) -> tuple[Sums, Any]:
        """The sums, and the moments that a form of the missing information needs."""
        params = self.problem.coordinates.from_free(x)
        derived = totals and self._derives_totals(x)

        def part(features: Array, chunk: Chunk) -> tuple[Sums, Any]:
            logits = coefficients @ features
            top = jax.lax.stop_gradient(logits.max(0))
            mass = jnp.exp(logits - top)
            total = mass.sum(0)
            weight, log_likelihood = mass * (chunk.weight / total), materialised(top + quick_log(total))
            own = user_totals(self.model, None, weight, chunk, params) if totals and not derived else None
            if self.model.log_marginal is not None:
                log_likelihood = jax.vmap(self.model.marginal, (None, 0))(params, chunk.obs)
            zero = jnp.zeros(())
            sums = Sums(
                weighted_sum(chunk.weight, log_likelihood),
                zero,
                zero,
                weighted_features(weight, features),
                own,
            )
            return sums, form and form.moments(features, mass * (1 / total), chunk.weight)

        limit = self.problem.chunk(2 * sum(self.shape) + (form.numbers_a_unit if form else 0))
        if self.problem.chunk_size is None and not for_accelerator():
            limit = min(limit, int(np.clip(_CPU_NUMBERS // self._split.count, *_CPU_UNITS)))
        sums, moments = self._over_features(part, limit, alone=form is None and (derived or not totals))
        assert sums.statistics is not None
        return sums._replace(totals=self.totals(x, sums.statistics)) if derived else sums, moments

    def _over_features(self, fn: Callable[[Array, Chunk], T], limit: int, *, alone: bool) -> T:
        """The sum of `fn(features, chunk)`. If it reads the features and the weights `alone`, kept ones will do."""
        units = self.problem.units
        if units.features is None or not alone:
            return units.sum(lambda chunk: fn(self.features(chunk.obs), chunk), limit)

        def of_block(block: Chunk) -> T:
            features, weight = take(block.obs, 0)
            return fn(features, Chunk(None, weight * block.weight, block.row, None))

        return Units(units.features, None, None, share=units.share).sum(of_block, 1)

    def _finished(self, sums: Sums, coefficients: Array, score: Array) -> Sums:
        assert sums.statistics is not None
        terms = coefficients * sums.statistics
        magnitude = jnp.abs(terms).sum() + jnp.abs(sums.log_likelihood)
        return sums._replace(
            magnitude=magnitude, score=score, imprecise=self._imprecise(terms, sums.statistics)
        )

    def _imprecise(self, terms: Array, statistics: Array) -> Array:
        """The terms of a class cancel if it lies very many of its own standard deviations from the centre."""
        error, mass = epsilon() * (jnp.abs(terms).sum(1) - 30 * jnp.abs(terms.sum(1))), statistics[:, 0]
        return jnp.any((error > self._allowed(mass)) & (mass > 1e-2))

    def _allowed(self, mass: Array) -> Array:
        """The error that a sum over so many units may have."""
        return jnp.minimum(self.tolerance() * mass, by_precision(1e-5, 0.1) * jnp.sqrt(mass))


class ByOakes(ByStatistics):
    """For a posterior that is no softmax of the logits. A subclass says how a chunk gives its statistics."""

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        """By Oakes's identity: the missing information is the change in the statistics, seen through dW/dx."""
        coefficients, jacobian = self._with_jacobian(x)
        flat, tangents = jacobian.reshape(len(x), -1), min(len(x), self.problem.tangents)

        def part(chunk: Chunk) -> tuple[Sums, Array]:
            def statistics(coefficients: Array) -> tuple[Any, Any]:
                found = self._part(x, coefficients, totals, chunk)
                return found.statistics, found

            (_, sums), (change, _) = derivatives(statistics, coefficients, jacobian, tangents)
            return sums, change.reshape(flat.shape) @ flat.T

        sums, missing = self.problem.units.sum(part, self._limit(tangents))
        score, hessian = self._slopes(x, sums.statistics)
        sums = self._finished(self._with_totals(x, sums, totals), coefficients, score)
        return sums, Matrices(-hessian, missing, None)

    def _sweep(self, x: Array, coefficients: Array, totals: bool, form: Any) -> tuple[Sums, Any]:
        sums = self.problem.units.sum(
            lambda chunk: self._part(x, coefficients, totals, chunk), self._limit(1)
        )
        return self._with_totals(x, sums, totals), None

    def _with_totals(self, x: Array, sums: Sums, wanted: bool) -> Sums:
        """The model's own totals, where they follow from the statistics and so were not summed."""
        if not wanted or sums.totals is not None:
            return sums
        return sums._replace(totals=self.totals(x, sums.statistics))

    def _limit(self, tangents: int) -> int:
        """The most units to take at once."""
        raise NotImplementedError

    def _part(self, x: Array, coefficients: Array, totals: bool, chunk: Chunk) -> Sums:
        raise NotImplementedError


@compiled
def _coefficients(problem: Problem, x: Array, *, form: type[ByStatistics]) -> Array:
    """A program of its own, so that W is traced once for all the sites and programs that use it."""
    return form(problem).coefficients_at(problem.coordinates.from_free(x))


@compiled
def _derivatives(problem: Problem, x: Array, statistics: Array, *, form: type[ByStatistics]) -> Any:
    """W and d10Q, and their derivatives. One trace serves for both, and what a caller leaves unused is never run."""

    def both(x: Array) -> tuple[Array, Array]:
        coefficients, pull = jax.vjp(form(problem).coefficients, x)
        return coefficients, pull(statistics)[0]

    return derivatives(both, x)


@compiled
def _totals(problem: Problem, x: Array, statistics: Array) -> Any:
    return totals_from_features(problem, problem.coordinates.from_free(x), statistics)

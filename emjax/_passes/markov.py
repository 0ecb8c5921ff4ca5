"""The fast path for a homogeneous Markov chain whose emissions are `W(params) · features(row)`.

The coefficients of a state are its W, its log initial probability and its row of log transitions, side by
side. The statistics are their expected counts, so Q is again a sum of products, free of the data.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import once_if, take
from emjax._arrays.platform import for_accelerator
from emjax._arrays.recursion import is_parallel
from emjax._passes.by_statistics import ByOakes
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem, chunk_numbers
from emjax._passes.sums import Sums
from emjax._passes.units import Units
from emjax.posteriors._points import weighted_sum
from emjax.posteriors._sequences import forward_backward as recursions
from emjax.posteriors._sequences.forward_backward import Potentials, Smoothed
from emjax.posteriors._sequences.markov import Marginals, Markov
from emjax.posteriors._sequences.sequential import Steps, total

#: Steps × states² below which the scaled recursion would not repay its compilation.
_WORTH_SCALING = 2**16
#: A step of a recursion should serve this many sequences at least. Beyond that, a chunk is slower if it fills the
#: cache more than so many times.
_FEWEST_SEQUENCES, _CACHES = 8, 3
#: On an accelerator a step takes as long for a few sequences as for many thousands, so chunks are this much larger.
_LONGER = 4


class MarkovByStatistics(ByOakes):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.posterior, (self.states, self.count) = cast(Markov, problem.model.posterior), self.shape
        self.shape = (self.states, self.count + 1 + self.states)

    def coefficients_at(self, params: Any) -> Array:
        row = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), self.problem.row)
        initial, transition = (self.posterior.finite(name, params, row) for name in ("initial", "transition"))
        return jnp.column_stack([self._split.coefficients(params, self._scaling).T, initial, transition])

    def logits(self, coefficients: Array, rows: Any) -> Array:
        """The emissions of rows on one axis, on axes (rows, states)."""
        return (coefficients[:, : self.count] @ self.features(rows)).T

    def _limit(self, tangents: int) -> int:
        numbers = 6 * self.problem.steps * self.states * tangents
        if for_accelerator():
            return self.problem.chunk(max(1, numbers // _LONGER))
        return min(self.problem.chunk(numbers), max(_FEWEST_SEQUENCES, _CACHES * chunk_numbers() // numbers))

    def _part(self, x: Array, coefficients: Array, totals: bool, chunk: Chunk) -> Any:
        steps, params = jax.vmap(Steps.of)(chunk.obs), self.problem.coordinates.from_free(x)
        rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), steps.emitting)
        width = self.count + self.states
        limit = chunk_numbers() // width if for_accelerator() else max(64, min(4096, 2**17 // width))
        emission = Units.of(rows, None).map(lambda block: self.logits(coefficients, block.obs), limit)
        emission = jnp.where(steps.seen[..., None], emission.reshape(*steps.seen.shape, -1), 0)
        states, counts, increments = self._smooth(coefficients, emission, steps.active)

        def products(block: Chunk) -> Array:
            return (self.features(block.obs[0]) @ (block.obs[1] * block.weight[:, None])).T

        weight = (states * (steps.seen * chunk.weight[:, None])[..., None]).reshape(-1, self.states)
        emitted = Units.of((rows, weight), None).stack(products, limit, None).sum(0)
        initial = (chunk.weight * steps.active[:, 0]) @ states[:, 0]
        statistics = jnp.column_stack([emitted, initial, jnp.tensordot(chunk.weight, counts, 1)])

        own, log_likelihood, zero = None, jax.vmap(total)(increments), jnp.zeros(())
        if totals and not self._derives_totals(x):
            assert self.model.statistics is not None
            each = jax.vmap(lambda z, obs: self.posterior.of_sequence(self.model.statistics, params, z, obs))  # type: ignore[arg-type]
            own = each(Marginals(states, counts), chunk.obs)
            own = jax.tree.map(lambda leaf: jnp.tensordot(chunk.weight, leaf, 1), own)
        if self.model.log_marginal is not None:
            log_likelihood = jax.vmap(self.model.marginal, (None, 0))(params, chunk.obs)
        return Sums(weighted_sum(chunk.weight, log_likelihood), zero, zero, statistics, own)

    def totals(self, x: Array, statistics: Array) -> Any:
        emitted, initial, counts = jnp.split(statistics, [self.count, self.count + 1], axis=1)
        if jax.eval_shape(super().totals, x, emitted) is None:
            return None
        return {"initial": initial[:, 0], "transition": counts, "emission": super().totals(x, emitted)}

    def _smooth(self, coefficients: Array, emission: Array, active: Array) -> Smoothed:
        initial, transition = coefficients[:, self.count], coefficients[:, self.count + 1 :]

        def by(recursion: Any) -> Any:
            each = jax.vmap(lambda *own: recursion(Potentials(initial, lambda _: transition, None, *own)))
            return lambda: each(emission, active)

        steps = self.problem.steps
        if self.problem.units.length * steps * self.states**2 < _WORTH_SCALING or is_parallel(steps):
            return by(recursions.smooth)()
        scaled = recursions.can_scale(transition)
        blank = Smoothed(emission, jnp.zeros((len(active), *transition.shape)), take(emission, (..., 0)))
        return once_if(~scaled, by(recursions.smooth), once_if(scaled, by(recursions.smooth_scaled), blank))

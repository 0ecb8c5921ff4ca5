"""A pass for enumerated classes that evaluates the log-joint once, where `Pointwise` evaluates it twice.

It does not set aside a class that is impossible for a unit, whose slope may be NaN. So the caller must take a
score that is not finite from `Pointwise` instead. One that is finite is right.
"""

import jax
import jax.numpy as jnp
from jax import Array

from emjax._passes.e_step import user_totals
from emjax._passes.parts import Chunk
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._passes.sums import Sums
from emjax.posteriors._points import weighted_sum


class ByClasses(Pointwise):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, None)

    @staticmethod
    def suits(problem: Problem) -> bool:
        plain = problem.model.posterior.enumerated and problem.model.log_marginal is None
        return plain and not problem.fast and problem.lookups is None

    def sums(self, x: Array, totals: bool) -> Sums:
        support, joint = self.model.posterior.stacked(), jax.vmap(self.model.joint, (None, None, 0))

        def part(chunk: Chunk) -> Sums:
            logits, pull = jax.vjp(
                lambda x: jax.vmap(joint, (None, 0, None))(self.params(x), support, chunk.obs), x
            )
            each = jax.nn.logsumexp(logits, 0)
            weight = jnp.exp(logits - each) * chunk.weight
            own = user_totals(self.model, None, weight, chunk, self.params(x)) if totals else None
            value, size = (weighted_sum(chunk.weight, terms) for terms in (each, jnp.abs(each)))
            return Sums(value, size, pull(weight)[0], None, own)

        return self.sweep(part)

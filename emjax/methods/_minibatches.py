"""`Online` with an optimiser: a step on each batch's score, which by Fisher's identity is the slope of its Q.

The optimiser's own iterate goes on from pass to pass. The estimate is its mean over the later part of a pass, which has
less of the batches' noise.
"""

import copy
import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import cast_like, once_if, select
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._passes.by_classes import ByClasses
from emjax._passes.parts import Sample
from emjax._passes.problem import Problem
from emjax._passes.route import Passes, Route
from emjax._passes.units import Units
from emjax.methods._auto import Auto
from emjax.methods._base import Method, Needs, Outcome, Proposal, no_outcome

#: The optimiser has done its part after so many passes in a row that do not beat the best by this much log-likelihood.
_PATIENCE, _NOTABLE = 3, 0.5
#: Within a pass, the mean weighs step i by about i to this power, so that it lags little.
_RECENCY = 3
_AUTO = Auto()


class Descent(NamedTuple):
    x: Array
    inner: Any  # the optimiser's state
    mean: Array
    steps: Array  # that are in the mean
    batches: Array  # in all


class _State(NamedTuple):
    descent: Descent
    best: Array
    idle: Array  # passes without a notable gain; beyond `_PATIENCE`, `Auto` has begun
    auto: Any


@dataclass(frozen=True, eq=False)
class Minibatches(Method):
    method: Method  # as the user gave it
    batch_size: int
    optimizer: Any
    finishes: bool = True

    def init(self, objective: LogPosterior, x: Array) -> Any:
        auto = _AUTO.init(objective, x) if self.finishes else ()
        return _State(self.begin(x), jnp.full((), -jnp.inf), jnp.zeros((), int), auto)

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        problem, descent = objective.problem.generic(), state.descent._replace(steps=jnp.zeros((), int))
        descent = self.through(problem, objective.pointwise.sample, descent, problem.units.total())
        return descent.mean, state._replace(descent=descent)

    def begin(self, x: Array) -> Descent:
        return Descent(x, self.optimizer.init(x), x, jnp.zeros((), int), jnp.zeros((), int))

    def through(self, problem: Problem, sample: Sample | None, descent: Descent, total: Array) -> Descent:
        """One pass over the problem's units. The prior is shared among units of this `total` weight."""
        import optax  # slow to import, and whoever made the optimiser has paid for it

        optimizer = optax.with_extra_args_support(self.optimizer)
        bare = dataclasses.replace(
            problem, model=dataclasses.replace(problem.model, log_prior=None), as_written=True
        )
        bare = dataclasses.replace(
            bare, route=Route(Passes.CLASSES if ByClasses.suits(bare) else Passes.BELIEFS)
        )

        def update(old: Descent, batch: Units) -> Descent:
            draws = sample and Sample(jax.random.fold_in(sample.key, old.batches), sample.blocks)
            own = dataclasses.replace(bare, units=batch, chunk_size=self.batch_size)
            found = LogPosterior(own, draws).at(old.x)
            value, slope = found.value, found.score
            prior, pull = jax.value_and_grad(LogPosterior(problem).prior)(old.x)
            loss, slope = -value / batch.total() - prior / total, -slope / batch.total() - pull / total
            move, inner = optimizer.update(slope, old.inner, old.x, value=loss, grad=slope)
            mean = old.mean + (old.x + move - old.mean) * (_RECENCY + 1) / (old.steps + _RECENCY + 1)
            new = cast_like(Descent(old.x + move, inner, mean, old.steps + 1, old.batches + 1), old)
            return new if problem.units.weights is None else select(batch.total() > 0, new, old)

        return problem.units.fold_scattered(update, descent, self.batch_size, descent.batches)

    def for_fixed_iterations(self) -> Method:
        other = copy.copy(self)  # `dataclasses.replace` would lose the note of what the optimiser reads
        other._set(finishes=False)
        return other

    def display_name(self) -> str:
        return self.method.display_name()

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return (
            _AUTO.loop_needs(objective)._replace(reads_q=True) if self.finishes else Needs(many_passes=True)
        )

    def next_proposal(
        self, objective: LogPosterior, point: Point, state: _State, outcome: Outcome
    ) -> Proposal:
        if not self.finishes:
            return Proposal(*self.step(objective, point.x, state))
        gained = (point.value > state.best + _NOTABLE) & (state.idle < _PATIENCE)
        idle = jnp.where(gained, 0, jnp.minimum(state.idle + 1, _PATIENCE + 1))
        state, waiting = (
            state._replace(best=jnp.where(gained, point.value, state.best), idle=idle),
            idle < _PATIENCE,
        )
        x, state = once_if(waiting, lambda: self.step(objective, point.x, state), (point.x, state))

        def finish() -> Proposal:
            return _AUTO.next_proposal(
                objective, point, state.auto, select(idle == _PATIENCE, no_outcome(), outcome)
            )

        found = once_if(~waiting, finish, Proposal(x, state.auto, False))
        return found._replace(state=state._replace(auto=found.state))

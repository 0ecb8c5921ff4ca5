"""Online EM: after each batch, s ← s + γ (S - s), then x ← the maximum of Q for the statistics s.

Cappé and Moulines (2009). Without sufficient statistics it is Titterington's (1984) recursion,
x ← x + γ C⁻¹ score, with the complete information C averaged as s is. γ is (batch / units seen)^0.6, and the
estimate is a mean of the iterates, in which later ones count more.

A model's own `statistics` may be centred on the present parameters, so their totals are never averaged.
The fast path's are, and the totals for `m_step` are read off them.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import all_finite, cast_like, once_if, select
from emjax._convergence.point import Point
from emjax._errors import ModelError
from emjax._limits import DENSE_LIMIT
from emjax._model import Model
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._passes.evaluator import by_statistics
from emjax._passes.parts import Sample
from emjax._passes.problem import Problem
from emjax._passes.sums import Matrices, Sums
from emjax._passes.units import Units
from emjax._settings import whole_number
from emjax._solvers.blocks import solve_positive
from emjax._solvers.newton import Workspace, shortened
from emjax.methods._auto import Auto
from emjax.methods._base import Method, Needs, Outcome, Proposal, check_optimizer, no_outcome
from emjax.methods._minibatches import Minibatches

_DECAY = 0.6
#: The averages span at least this many units a parameter, since an M-step on fewer may collapse.
_UNITS_A_PARAMETER = 20
_AUTO = Auto()


@dataclass(frozen=True, eq=False)
class Online(Method):
    """Updates the parameters after every `batch_size` units, which should come in random order.

    On an iterator, `fit` makes that one pass and ends. On other data it is the first iteration, and the rest
    are `Auto`'s, so the fit ends at the maximum.

    Args:
        optimizer: An optax optimiser, for any number of parameters. It gets the gradient of a batch's mean loss.
            Each iteration is then a pass, until passes stop gaining and `Auto` takes over. With `tol=0` it never does,
            and `max_iter` is the number of epochs.
    """

    batch_size: int
    optimizer: Any = None

    def __post_init__(self) -> None:
        self._set(batch_size=whole_number("batch_size", self.batch_size, 1))
        if self.optimizer is not None:
            check_optimizer("Online", self.optimizer)

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        model.posterior.need_units("Online")
        return self if self.optimizer is None else Minibatches(self, self.batch_size, self.optimizer)

    def init(self, objective: LogPosterior, x: Array) -> Any:
        return jnp.zeros((), int), _AUTO.init(objective, x)

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        """One online pass."""
        problem, sample = objective.problem, objective.pointwise.sample
        least = problem.units.total() * min(1, _UNITS_A_PARAMETER * len(x) / problem.units.length)
        tally, _ = online_pass(
            problem, sample, Tally.begin(x, least), Recursion.begin(objective), self.batch_size
        )
        return tally.estimate, state

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return _AUTO.loop_needs(objective)

    def next_proposal(self, objective: LogPosterior, point: Point, state: Any, outcome: Outcome) -> Proposal:
        count, inner = state
        proposal = _AUTO.next_proposal(objective, point, inner, select(count <= 1, no_outcome(), outcome))
        x = once_if(count == 0, lambda: self.step(objective, point.x, state)[0], proposal.x)
        return Proposal(x, (count + 1, select(count == 0, inner, proposal.state)), proposal.second_order)


class Pool(NamedTuple):
    """Means by unit, without the prior, of each batch's quadratic about the `anchor`."""

    anchor: Array
    score: Array  # at the anchor
    observed: Array
    complete: Array
    noise: Array
    scatter: Array  # of the iterates, as means of (1, x - anchor) times its transpose
    expected: Array  # the scatter's trace against the information, a parameter, that noise alone would give


class Tally(NamedTuple):
    """What a pass has found, on either path."""

    x: Array
    estimate: Array
    least: Array  # the weight that the averages span
    seen: Array
    mass: Array  # behind the estimate
    batches: Array
    pool: Pool | None

    @classmethod
    def begin(cls, x: Array, least: Any, *, pooled: bool = False) -> "Tally":
        zero, pool = jnp.zeros(()), None
        if pooled:
            matrix = jnp.zeros((len(x), len(x)))
            pool = Pool(x, jnp.zeros_like(x), matrix, matrix, matrix, jnp.pad(matrix, (0, 1)), zero)
        return cls(x, x, zero + least, zero, zero, jnp.zeros((), int), pool)


class Recursion(NamedTuple):
    """The running averages of one path."""

    weight: Array
    mean: Array  # s, or C
    score: Array  # of the batches since the last step
    workspace: Workspace | None

    @classmethod
    def begin(cls, objective: LogPosterior) -> "Recursion":
        problem, size = objective.problem, objective.coordinates.size
        if problem.fast:
            return cls(
                jnp.zeros(()),
                jnp.zeros(by_statistics(problem).shape),
                jnp.zeros(size),
                Workspace.blank(objective.blocks),
            )
        if not problem.dense:
            raise ModelError(
                f"With more than {DENSE_LIMIT} free parameters, Online needs sufficient statistics, and this "
                "model and data have none. Give Online an optimizer, or use Auto() on data that can be read again."
            )
        return cls(jnp.zeros(()), jnp.zeros((size, size)), jnp.zeros(size), None)


def online_pass(
    problem: Problem, sample: Sample | None, tally: Tally, recursion: Recursion, batch_size: int
) -> tuple[Tally, Recursion]:
    """Go on through the problem's units."""

    def update(state: tuple[Tally, Recursion], batch: Units) -> tuple[Tally, Recursion]:
        draws = sample and Sample(jax.random.fold_in(sample.key, state[0].batches), sample.blocks)
        posed = dataclasses.replace(problem, units=batch, n_obs=state[0].seen + batch.total())
        return select(batch.total() > 0, cast_like(_update(LogPosterior(posed, draws), *state), state), state)

    return problem.units.fold(update, (tally, recursion), batch_size)


def _update(objective: LogPosterior, tally: Tally, recursion: Recursion) -> tuple[Tally, Recursion]:
    problem, x, pool = objective.problem, tally.x, tally.pool
    weight = problem.units.total()
    seen, held = tally.seen + weight, recursion.weight + weight
    span = jnp.minimum(held, jnp.maximum(tally.least, weight ** (1 - _DECAY) * seen**_DECAY))
    span, ready = jnp.maximum(span, weight), held >= 0.999 * tally.least

    if pool is not None:
        sums, matrices = objective.evaluator.curvature(x, False, problem.identity)
        pool = _pooled(pool, x, sums, matrices, weight, seen, span)
    else:
        sums = objective.evaluator.sums(x, False)
    point = objective.point(x, sums, jax.value_and_grad(objective.prior)(x))
    if sums.statistics is not None:
        new = sums.statistics
    else:
        new = matrices.complete if pool else -QFunction(objective, point, lambda _: 0.0).hessian(x)  # type: ignore[arg-type, return-value]
    mean = recursion.mean + (new - weight * recursion.mean) / span
    score, workspace = recursion.score + sums.score, recursion.workspace

    if problem.fast:
        scaled = point._replace(statistics=mean * seen, rounding=point.rounding * seen / weight)
        y, workspace = once_if(ready, lambda: _m_step(objective, scaled, workspace), (x, workspace))
    else:
        complete, slope = mean - objective.prior_hessian(x) / seen, jax.grad(objective.prior)(x)
        move = solve_positive(complete, push := (score + slope * weight / seen) / span)
        # No step is longer than one unit's standard error, beyond which Q is not its quadratic.
        y = x + shortened(move / jnp.sqrt(jnp.maximum(move @ push, 1)), objective.coordinates.logarithmic())
    y = jnp.where(ready & all_finite(y), y, x)

    share = jnp.where(ready, weight * (seen / tally.least) ** 2, 0)
    mass = tally.mass + share
    estimate = jnp.where(ready, tally.estimate + share / mass * (y - tally.estimate), tally.estimate)
    return (
        Tally(y, estimate, tally.least, seen, mass, tally.batches + 1, pool),
        Recursion(held, mean, jnp.where(ready, 0, score), workspace),
    )


def _m_step(objective: LogPosterior, point: Point, workspace: Workspace | None) -> tuple[Array, Any]:
    """By `m_step`, if its totals follow from the statistics, and otherwise by Newton's method."""
    closed = objective.model.m_step is not None
    totals = (
        by_statistics(objective.problem).totals(point.x, cast(Array, point.statistics)) if closed else None
    )
    if totals is None:
        return QFunction(objective, point).m_step(workspace)
    return QFunction(objective, point._replace(totals=totals)).m_step(None)[0], workspace


def _pooled(
    pool: Pool, x: Array, sums: Sums, matrices: Matrices, weight: Array, seen: Array, span: Array
) -> Pool:
    observed, offset = matrices.complete - matrices.missing, jnp.append(1, x - pool.anchor)
    noise = 0 if matrices.noise is None else matrices.noise
    scatter = weight * jnp.outer(offset, offset)
    totals = sums.score + observed @ offset[1:], observed, matrices.complete, noise, scatter, weight / span
    return Pool(
        pool.anchor, *(old + (new - weight * old) / seen for old, new in zip(pool[1:], totals, strict=True))
    )

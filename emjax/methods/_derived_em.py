"""Accelerated EM on a derived M-step, in the charts of `_objective/rules.py`. It needs no dense matrix."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import once_if
from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._limits import FEW_PARAMETERS
from emjax._objective.derived import Chart, Metric
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._runtime.compiled import MANY_RUNS, compiled_for_host
from emjax._solvers.newton import shortened
from emjax._solvers.secants import Secants
from emjax.methods._accelerated_em import Memory, extrapolated, is_stale
from emjax.methods._base import Outcome

#: The secants that are kept. Using m of them costs about m² a parameter, which should stay below this many numbers.
_FEWEST_SECANTS, _MOST_SECANTS, _MOST_WORK = 4, 128, 2**21
#: Products with -d20Q up to which its factor is made anew often, where they cost no pass over the data.
_CHEAP_FACTOR = 64
#: Even then it changes less and less, so it is made anew about so many times as the steps double.
_RENEWALS = 8


class State(NamedTuple):
    memory: Memory
    metric: Metric
    uses: Array  # of the metric


def can_derive(objective: LogPosterior) -> bool:
    """A model's own M-step needs no help while the information can be a dense matrix."""
    problem = objective.problem
    if problem.sampled or problem.coordinates.size <= FEW_PARAMETERS:
        return False
    if (
        problem.model.posterior.real_z and not problem.model.posterior.has_forms
    ):  # its Q is no mean of the log-joint
        return False
    return not (problem.dense and problem.model.m_step is not None) and objective.derivation.any


def begin(objective: LogPosterior, x: Array) -> State:
    metric, point = objective.derivation.blank(), objective.blank(False)._replace(x=x)
    size = len(jax.eval_shape(lambda: Chart(objective.derivation, point, metric).here))
    zero, count = jnp.zeros(size), jnp.zeros((), int)
    secants = Secants.empty(
        size, min(_MOST_SECANTS, size, max(math.isqrt(_MOST_WORK // size), _FEWEST_SECANTS))
    )
    return State(Memory(zero, zero, zero, jnp.ones(()), count, count, secants, None), metric, count)


def propose(objective: LogPosterior, point: Point, state: State, outcome: Outcome) -> tuple[Array, State]:
    (memory, metric, uses), derivation = state, objective.derivation
    refusals, blocks = xp.where(outcome.accepted, 0, memory.refusals + 1), derivation.blocks
    renew = changed = xp.array(False)
    if objective.model.m_step is None and (derivation.needs_counts or blocks is not None):
        if point.statistics is not None and (blocks is None or blocks.cost <= _CHEAP_FACTOR):
            renew = (refusals == 0) & (uses >= memory.steps // _RENEWALS)
        else:
            renew = changed = is_stale(memory, uses, refusals)
        metric = once_if(renew, QFunction(objective, point).metric, metric)
    place = objective, point._replace(local=None), metric
    here, score, plain, logs, by_newton = _m_step(*place)
    move, exact, memory = extrapolated(here, score, plain - here, memory, outcome, changed)
    y = xp.where(exact & ~by_newton, plain, here + shortened(move, logs))
    return _placed(*place, y, xp.minimum(here, plain)), State(
        memory, metric, xp.where(renew, 0, uses + (refusals == 0))
    )


@functools.partial(compiled_for_host, runs=MANY_RUNS / 2)
def _m_step(objective: LogPosterior, point: Point, metric: Metric) -> tuple[Any, ...]:
    """In the chart: the point, its score, where the M-step leads; and which coordinates are logs, and Newton's."""
    own = None if objective.model.m_step is None else QFunction(objective, point).m_step(None)[0]
    chart = Chart(objective.derivation, point, metric)
    score = chart.pulled(chart.here, point.gradient)
    return chart.here, score, chart.m_step(own), chart.logarithmic(), chart.by_newton


@functools.partial(compiled_for_host, runs=MANY_RUNS / 2)
def _placed(objective: LogPosterior, point: Point, metric: Metric, y: Array, lowest: Array) -> Array:
    chart = Chart(objective.derivation, point, metric)
    return chart.free(chart.limited(y, lowest))

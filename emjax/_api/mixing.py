"""Outside a fit, a trial run shows whether Markov chains are long enough. If not, a plain call lengthens them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._errors import ModelError
from emjax._passes.chains import UNMIXED, sum_over_chains
from emjax._passes.parts import Sample
from emjax._passes.problem import Problem
from emjax._reports.notes import unmixed
from emjax._runtime.compiled import compiled
from emjax._symbolic.jaxprs import without_gradient

#: A shorter trial could not tell slow chains from quick ones. Chains that have hardly mixed in the second number of
#: moves would not do so in the third, which is the most.
_LEAST_MOVES, _MOVES_TO_MIX, _MOST_MOVES = 256, 4096, 2**15
#: The longest autocorrelation time, as a share of the trial. With more, a chain holds under five independent draws.
_MEMORY = 0.2
#: Chains that are lengthened aim at this share, as those of a fit do.
_AIM = 0.05


def chains_mix(problem: Problem, params: Any, key: Array) -> Any:
    """Under a transform, where chains cannot be lengthened: whether results can be given."""
    if not problem.chained:
        return True
    memory, by_unit = _trial(problem, params, key, _moves(problem, key))
    return jnp.maximum(memory, by_unit.max()) <= _MEMORY


def with_mixed_chains(problem: Problem, params: Any, key: Array) -> Problem:
    """In a plain call: with chains that are long enough for every unit."""
    if not problem.chained:
        return problem
    moves = first = _moves(problem, key)
    while True:
        memory, by_unit = map(np.asarray, _trial(problem, params, key, moves))
        if (worst := max(memory, by_unit.max())) <= _MEMORY:
            break
        if moves >= (_MOVES_TO_MIX if worst > UNMIXED else _MOST_MOVES):
            slow = np.flatnonzero(by_unit > _MEMORY)
            where = "" if memory > _MEMORY else f" at {len(slow)} of the units, first at row {slow[0]},"
            raise ModelError(unmixed(moves, where))
        moves = min(int(moves * worst / _AIM), _MOVES_TO_MIX if worst > UNMIXED else _MOST_MOVES)
    if moves == first:
        return problem
    return problem.with_posterior(problem.model.posterior.with_draws(moves * problem.block_size))


def _moves(problem: Problem, key: Array) -> int:
    sample = problem.sample(key)
    assert sample is not None
    return max(sample.blocks, _LEAST_MOVES)


@compiled
def _trial(problem: Problem, params: Any, key: Array, moves: Any) -> tuple[Array, Array]:
    def run() -> tuple[Array, Array]:
        sample = Sample(key, moves)
        _, chains = sum_over_chains(problem, sample, params, lambda _: jnp.zeros(()), problem.generic_chunk())
        return chains.memory, chains.by_unit

    return without_gradient(run)

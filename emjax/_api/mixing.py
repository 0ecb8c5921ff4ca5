"""Outside a fit, nothing lengthens Markov chains that are too short. A trial run finds out if they are."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._evaluators.chains import sum_over_chains
from emjax._evaluators.problem import Problem
from emjax._jax.compiled import compiled
from emjax._jax.control import is_plain
from emjax._jax.jaxprs import without_gradient
from emjax._reports.notes import unmixed
from emjax._warnings import warn

#: A shorter trial could not tell slow chains from quick ones.
_LEAST_MOVES = 256
#: The longest autocorrelation time, as a share of the trial. With more, a chain holds under five independent draws.
_MEMORY = 0.2


def chains_mix(problem: Problem, params: Any, key: Array) -> Any:
    """Whether results can be given. A plain call warns instead; a model without chains passes."""
    if not problem.chained:
        return True
    memory, length, by_unit = _trial(problem, params, key)
    if not is_plain():
        return memory <= _MEMORY
    slow = np.flatnonzero(np.asarray(by_unit) > _MEMORY)
    if memory > _MEMORY or len(slow):
        where = "" if memory > _MEMORY else f" at {len(slow)} of the units, first at row {slow[0]},"
        warn(f"{unmixed(int(length), where)} Or raise draws.")
    return True


@compiled
def _trial(problem: Problem, params: Any, key: Array) -> tuple[Array, Array, Array]:
    def run() -> tuple[Array, Array, Array]:
        sample = problem.sample(key)
        assert sample is not None
        sample = sample._replace(blocks=max(sample.blocks, _LEAST_MOVES))
        _, chains = sum_over_chains(problem, sample, params, lambda _: jnp.zeros(()), problem.generic_chunk())
        return chains.memory, chains.length, chains.by_unit

    return without_gradient(run)

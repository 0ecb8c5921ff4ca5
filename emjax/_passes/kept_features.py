"""In a plain call the fast path's features are computed once, and kept. A pass is then two matrix products alone."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from emjax._arrays.host import on_host
from emjax._arrays.platform import for_accelerator, working_bytes
from emjax._passes.evaluator import by_statistics
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._runtime.threads import thread_count

#: Fewer features than this, in all, take no time to compute again.
_FEWEST = 2**17
#: A CPU keeps them if there are at most so many, or at most so many times the numbers in the data. More would be no
#: sooner read from memory than computed.
_FEW, _TIMES_THE_DATA = 2**23, 4
#: And never more than a gigabyte of them.
_MOST = 2**27
#: The units in a block: enough for a product to run at full speed.
_BLOCK = 1024
#: An accelerator reads features several times sooner than it computes them. It keeps them if it has so many bytes of
#: working memory for each, which is four times what they take.
_DEVICE_BYTES = 32


def with_kept_features(problem: Problem) -> Problem:
    """The problem, with its features in blocks on axes (blocks, features, units), if that repays the memory."""
    units, route = problem.units, problem.route
    if (
        not (problem.fast and route.hosted)
        or route.small
        or route.information
        or problem.chunk_size is not None
    ):
        return problem
    if (
        problem.sequential
        or units.elsewhere
        or units.compact is not None
        or problem.model.log_marginal is not None
    ):
        return problem
    assert problem.features is not None
    if for_accelerator():
        most, block = working_bytes() // _DEVICE_BYTES, problem.chunk(2 * problem.features.count)
    else:
        most, block = min(max(_FEW, _TIMES_THE_DATA * units.size), _MOST), _BLOCK
    if not _FEWEST <= units.length * problem.features.count <= most:
        return problem
    with on_host(False):
        kept = _blocks(problem, limit=min(block, -(-units.length // thread_count())))
    return dataclasses.replace(problem, units=units._replace(features=kept))


@compiled
def _blocks(problem: Problem, *, limit: int) -> tuple[Array, Array]:
    """With the units' weights."""
    fast = by_statistics(problem)
    return problem.units.stack(
        lambda chunk: (fast.features(chunk.obs), jnp.asarray(chunk.weight)), limit, None
    )

"""Infinite estimates and empty classes, where there are too many parameters to form the information.

On the way to infinity, Newton's step stays near one however flat the likelihood has become. So a few such steps back
change the slope enormously, and as many forward hardly at all. Near a maximum the two changes are equal.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import once_if
from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._objective.blocks import class_of_each
from emjax._objective.objective import LogPosterior
from emjax._passes.e_step import belief_about
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax.constraints._base import VISIBLE
from emjax.constraints._coordinates import Coordinates

#: Newton's steps that are taken each way; and, forward, by the suspected coordinates alone.
_FAR, _ONWARD = 20, 5
#: The slope must change so many times more on the way back, and by so much log-likelihood a step at least.
_LOPSIDED, _NOTABLE = 50, 1e-3
#: A coordinate is named if it has this share of the largest such change.
_NAMED = 0.01
#: An estimate that runs away lies between so many of its own steps from zero.
_COME = (3, 100)
#: A class is empty if fewer observations than this are expected in it. With few in all, it shrinks in proportion.
_EMPTY, _FEW_OBSERVATIONS = 0.05, 10


def infinite_coordinates(objective: LogPosterior, point: Point, converged: Array) -> Array:
    """Which free coordinates run to infinity. It takes one pass, and two more if that one looks odd."""
    none = xp.zeros(len(point.x), bool)
    if point.local is None or point.local.escape is None:
        return none
    line = xp.nan_to_num(xp.where(_unbounded(objective.coordinates, point.x), point.local.escape, 0))

    def change(steps: float) -> Array:
        return xp.abs((objective.score(point.x + steps * line) - point.score) * line)

    def confirmed(back: Array) -> Array:
        odd = (back > _LOPSIDED * change(_FAR)) & (back > xp.maximum(_NOTABLE, _NAMED * xp.max(back)))
        # Others may run along, as contrasts do with an intercept, and feel no change in their own slopes.
        come = point.x / line
        moving = odd | (odd.any() & (come > _COME[0]) & (come < _COME[1]))
        onward = objective.at(point.x + _ONWARD * line * moving)
        return moving & ~(onward.value < point.value - point.rounding)

    def tried() -> Array:
        back = xp.nan_to_num(change(-_FAR), nan=np.inf).clip(0, 1e30)
        foretold = _FAR * point.proximity.distance**2
        return once_if(xp.max(back) > xp.maximum(_NOTABLE, 2 * foretold), lambda: confirmed(back), none)

    return once_if(converged & xp.any(line != 0), tried, none)


def _unbounded(coordinates: Coordinates, x: Array) -> Array:
    """The coordinates that may be on their way to infinity, and not to a boundary."""
    open_above = (
        xp.broadcast_to(c.bounds(shape)[1], shape).ravel() == np.inf for c, shape in coordinates.leaves()
    )
    large = xp.concatenate(list(open_above))[coordinates.entries()] & (x > -np.log(VISIBLE) / 2)
    return ~coordinates.logarithmic() | large


def empty_coordinates(problem: Problem, params: Any, x: Array, converged: Array) -> Array:
    """The free coordinates of the classes that hold no unit. It takes a pass only if some probability suggests one."""
    none, count = xp.zeros(len(x), bool), xp.asarray(problem.n_obs)
    least, suspected = _EMPTY * xp.minimum(1, count / _FEW_OBSERVATIONS), xp.array(False)
    if problem.classes < 2:
        return none
    pairs = zip(problem.coordinates.leaves(), jax.tree.leaves(params), strict=True)
    tables = [
        leaf for (c, shape), leaf in pairs if c.joined_axes(shape) == 1 and shape[-1] == problem.classes
    ]
    # That no sequence begins in a state is usual, and says nothing if a transition matrix can be asked instead.
    if problem.sequential and any(leaf.shape == (problem.classes,) * 2 for leaf in tables):
        tables = [leaf for leaf in tables if leaf.ndim > 1]
    for leaf in tables:
        # One row of a transition matrix is the empty state's own, and may hold anything.
        likely = xp.sum(xp.reshape(leaf, (-1, problem.classes)) * count > least, 0)
        suspected = suspected | xp.any(likely <= (leaf.ndim > 1))
    owners = class_of_each(problem)
    return once_if(
        converged & suspected, lambda: (_class_sizes(problem, x) < least)[owners] & (owners >= 0), none
    )


@compiled
def _class_sizes(problem: Problem, x: Array) -> Array:
    def part(chunk: Chunk) -> Array:
        belief: Any = belief_about(problem.model, problem.coordinates.from_free(x), chunk)
        return chunk.weight @ jnp.nan_to_num(belief.class_sizes())

    return problem.units.sum(part, problem.generic_chunk())

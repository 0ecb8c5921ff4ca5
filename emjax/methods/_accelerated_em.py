"""Quasi-Newton steps that take the EM step as their first guess of inverse curvature times score.

With no secants yet, the step is EM's own. Where the M-step is closed or free of the data, it is exact.
Elsewhere it is one step on a block factor of -d20Q, which is renewed now and then. No dense matrix is formed.
"""

from typing import Any, NamedTuple

from jax import Array

from emjax._arrays.control import once_if, select, unless_host_can_skip
from emjax._arrays.host import xp
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._solvers.newton import Workspace, shortened
from emjax._solvers.secants import Secants
from emjax.methods._base import Outcome

#: Past steps that are remembered.
SECANTS = 12

#: Plain EM steps that come first. They choose the mode, and choose better than long steps do.
WARM_UP = 4


class Memory(NamedTuple):
    x: Array
    score: Array
    em_step: Array  # from x
    length: Array
    refusals: Array
    steps: Array
    secants: Secants | None
    workspace: Workspace | None


def has_cheap_m_step(objective: LogPosterior) -> bool:
    return objective.problem.fast or objective.model.m_step is not None


def begin(objective: LogPosterior, x: Array, accelerate: bool) -> Memory:
    zero, count = xp.zeros_like(x), xp.zeros((), int)
    secants = Secants.empty(len(x), SECANTS) if accelerate else None
    return Memory(x, zero, zero, xp.ones(()), count, count, secants, objective.workspace())


def propose(objective: LogPosterior, point: Point, memory: Memory, outcome: Outcome) -> tuple[Array, Memory]:
    refusals = xp.where(outcome.accepted, 0, memory.refusals + 1)
    em_step, workspace, renewed = _em_step(objective, point, memory, refusals)
    move, plain, memory = extrapolated(point.x, point.score, em_step, memory, outcome, renewed)
    if memory.secants is not None:
        exact = plain & has_cheap_m_step(objective)
        move = xp.where(exact, em_step, shortened(move, objective.coordinates.logarithmic()))
    return point.x + move, memory._replace(workspace=workspace)


def extrapolated(
    x: Array, score: Array, em_step: Array, memory: Memory, outcome: Outcome, renewed: Array
) -> tuple[Array, Array, Memory]:
    """The next move, and whether it is EM's own. `renewed` says that the rule for the EM step has changed."""
    refusals = xp.where(outcome.accepted, 0, memory.refusals + 1)
    moved, fall = x - memory.x, memory.score - score
    steps, secants, direction = memory.steps + outcome.accepted, memory.secants, em_step
    length, plain = 4.0**-refusals, refusals == 0
    if secants is not None:
        learn = outcome.accepted & (steps >= WARM_UP)
        secants = secants.add(learn, moved, fall, memory.em_step - em_step).forget(renewed | (refusals > 1))
        direction = secants.direction(score, em_step)
        uphill = score @ direction > 0
        secants, direction = secants.forget(~uphill), select(uphill, direction, em_step)
        # Where the likelihood curves upward there is no secant to learn, and EM crawls. Stride out.
        length = xp.where(learn & (moved @ fall <= 0), 2 * xp.maximum(memory.length, 1), 1)
        length = xp.where(
            refusals == 1, memory.length / 4, xp.where(refusals > 1, 4.0 ** (2 - refusals), length)
        )
        plain = secants.is_empty & (length == 1)
    return (
        unless_host_can_skip(length != 1, lambda: length * direction, direction),
        plain,
        Memory(x, score, em_step, length, refusals, steps, secants, memory.workspace),
    )


def is_stale(memory: Memory, uses: Array, refusals: Array) -> Array:
    """Whether a measure of Q's curvature that has served so many steps should be taken again."""
    due = (memory.steps < WARM_UP) | (uses >= xp.maximum(memory.steps // 2, SECANTS))
    return xp.where(refusals == 0, due, (refusals > 1) & (uses > 0))


def _em_step(
    objective: LogPosterior, point: Point, memory: Memory, refusals: Array
) -> tuple[Array, Any, Array]:
    """The step, the workspace, and whether the step's rule has changed, which voids the secants."""
    q = QFunction(objective, point)
    if has_cheap_m_step(objective):

        def exact() -> Any:
            x, workspace = q.m_step(memory.workspace)
            return x - point.x, workspace

        return *once_if(refusals == 0, exact, (memory.em_step, memory.workspace)), xp.array(False)

    assert memory.workspace is not None
    blocks, (factor, uses) = objective.blocks, memory.workspace
    renew = is_stale(memory, uses, refusals)
    factor = once_if(renew, lambda: blocks.factor(q.curvature, point.x), factor)
    uses = xp.where(renew, 0, uses + (refusals == 0))
    return blocks.solve(factor, point.score), Workspace(factor, uses), renew

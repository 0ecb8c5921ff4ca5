"""ECM: the M-step as a sequence of conditional maximisations, each with some function of the parameters held.

Meng and Rubin (1993), Biometrika 80, 267-278. ECME, of Liu and Rubin (1994), maximises the likelihood itself
in the last of them.
"""

import itertools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._convergence.point import Point
from emjax._errors import InputError, ModelError
from emjax._model import Model
from emjax._objective.conditional import observed_likelihood, totals_at
from emjax._objective.objective import LogPosterior
from emjax._objective.surrogate import QFunction
from emjax._passes.problem import Problem
from emjax._solvers.conditional import maximize_holding, maximize_over
from emjax._solvers.newton import Concave
from emjax._symbolic.jaxprs import is_plain
from emjax.methods._backtracking import Aim, backtrack, check_switch
from emjax.methods._base import Method, Needs, bare, refuse_draws, renewed
from emjax.methods._cm_steps import (
    Block,
    ClosedForm,
    Holding,
    Subset,
    check_covered,
    check_spanned,
    read_blocks,
)


@dataclass(frozen=True, eq=False)
class _Conditional(Method):
    blocks: Any
    _arrays = ("blocks", "direct")

    def init(self, objective: LogPosterior, x: Array) -> Any:
        check_covered(objective, self._all(), self.display_name())
        return ()

    def _all(self) -> tuple[Block, ...]:
        return self.blocks

    def prepared_for(self, model: Model, problem: Problem, x: Array) -> Method:
        if _closed(self.blocks) and model.statistics is None:
            raise ModelError(
                f"A function among {self.display_name()}'s blocks is a closed form, fn(params, totals), and needs the "
                "model's statistics. To hold a function of the parameters, write Holding(g)."
            )
        if is_plain() and any(isinstance(block, Holding) for block in self._all()):
            check_spanned(problem, self._all(), x, self.display_name())
        return self

    def loop_needs(self, objective: LogPosterior) -> Needs:
        return Needs(ascends=True, statistics=_closed(self.blocks))


@dataclass(frozen=True, eq=False)
class ECM(_Conditional):
    """Maximises Q over one block at a time. Blocks that cannot reach the maximum are refused.

    Args:
        blocks: In order. Each is a key of the parameters; a list of keys; a prefix tree of booleans; a closed
            form `fn(params, totals)`, which returns all the parameters; or `Holding(g)`.
        multicycle: Take an E-step before every block.
    """

    _: KW_ONLY
    multicycle: bool = False

    def __post_init__(self) -> None:
        check_switch("multicycle", self.multicycle)
        self._set(blocks=read_blocks(self.blocks, "blocks"))

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        return _cycle(objective, bare(objective.at(x)), self.blocks, self.multicycle), state


@dataclass(frozen=True, eq=False)
class ECME(_Conditional):
    """ECM whose last blocks maximise the observed likelihood, which can be far faster.

    Args:
        blocks: As for `ECM`. One that is also in `direct` is left to that.
        direct: The blocks to maximise on the likelihood. They run last, and cannot be closed forms.
    """

    _: KW_ONLY
    direct: Any

    def __post_init__(self) -> None:
        direct = read_blocks(self.direct, "direct")
        if _closed(direct):
            raise InputError(
                "A closed form maximises Q, so it cannot be in direct. Name its keys, or use Holding(g)."
            )
        self._set(
            blocks=tuple(b for b in read_blocks(self.blocks, "blocks") if b not in direct), direct=direct
        )

    def init(self, objective: LogPosterior, x: Array) -> Any:
        refuse_draws(objective, self, "draws give no likelihood to maximise")
        return super().init(objective, x)

    def step(self, objective: LogPosterior, x: Array, state: Any) -> tuple[Array, Any]:
        point = bare(objective.at(x))
        x = y = _cycle(objective, point, self.blocks, False)
        likelihood = observed_likelihood(objective, point)
        for stage in _stages(objective, self.direct):
            if isinstance(stage, Holding):
                y = _maximum(objective, likelihood, y, stage)
            else:
                y = lax.scan(lambda y, own: (_maximum(objective, likelihood, y, own), None), y, stage)[0]
        # With no exact values, slopes alone judged those steps, and a long one may have fallen.
        return y if likelihood.valued else backtrack(objective, objective.at(x), Aim(y, y))[0], state

    def _all(self) -> tuple[Block, ...]:
        return self.blocks + self.direct


def _closed(blocks: tuple[Block, ...]) -> bool:
    return any(isinstance(block, ClosedForm) for block in blocks)


def _stages(objective: LogPosterior, blocks: tuple[Block, ...]) -> list[Any]:
    """Subsets in a row become one table of padded indices, so that they are compiled once."""
    stages: list[Any] = []
    for subsets, run in itertools.groupby(blocks, lambda block: isinstance(block, Subset)):
        members: list[Any] = list(run)
        if not subsets:
            stages += members
        elif rows := [row for b in members if len(row := np.flatnonzero(b.moved(objective.coordinates)))]:
            width, size = max(map(len, rows)), objective.coordinates.size
            stages.append(
                np.array([np.pad(row, (0, width - len(row)), constant_values=size) for row in rows])
            )
    return stages


def _maximum(objective: LogPosterior, f: Concave, x: Array, block: Holding | Array) -> Array:
    if isinstance(block, Holding):
        return maximize_holding(f, block._held(objective.coordinates), x, objective.differentiable)
    return maximize_over(f, block, x, objective.differentiable)


def _cycle(objective: LogPosterior, point: Point, blocks: tuple[Block, ...], multicycle: bool) -> Array:
    def update(x: Array, task: Any) -> tuple[Array, None]:
        block, later = task
        here = renewed(objective, later, x, point) if multicycle else point
        q = QFunction(objective, here)
        if not isinstance(block, ClosedForm):
            return _maximum(objective, q.concave(), x, block), None
        totals = totals_at(objective, here, x) if later and not multicycle else q.totals()
        return q.closed_form(block.update, x, totals, "A closed form"), None

    x = point.x
    for number, stage in enumerate(_stages(objective, blocks)):
        if isinstance(stage, np.ndarray):
            x, _ = lax.scan(update, x, (stage, number + jnp.arange(len(stage)) > 0))
        else:
            x, _ = update(x, (stage, number > 0))
    return x

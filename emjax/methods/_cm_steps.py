"""The blocks of ECM and ECME: what each moves, and whether together they can reach the maximum.

Meng and Rubin (1993), Biometrika 80, 267-278, section 3. The blocks are space filling if the directions that
they may move in span all the free coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.precision import by_precision
from emjax._convergence.point import Point
from emjax._data.read import read_params
from emjax._errors import InputError, ModelError
from emjax._objective.conditional import totals_at
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._settings import Settings
from emjax._solvers.conditional import tangent_projection
from emjax.constraints._coordinates import Coordinates
from emjax.methods._entries import Entries
from emjax.posteriors._base import check_function


@dataclass(frozen=True, eq=False)
class Holding(Settings):
    """A block of `ECM` or `ECME`: maximise over all the parameters, with `g(params)` held at its value.

    `g` is smooth and returns any pytree of arrays. Its entries may be redundant.
    """

    g: Callable[[Any], Any]

    def __post_init__(self) -> None:
        check_function("Holding", self.g, "g(params)")

    def _held(self, coordinates: Coordinates) -> Callable[[Array], Array]:
        return lambda x: ravel_pytree(read_params(self.g(coordinates.from_free(x)), "Holding's g"))[0]


@dataclass(frozen=True, eq=False)
class ClosedForm(Settings):
    update: Callable[[Any, Any], Any]

    def moved(self, objective: LogPosterior, point: Point) -> np.ndarray:
        """The coordinates of the leaves that it does not hand back untouched."""
        coordinates, untouched = objective.coordinates, list[bool]()

        def probe(x: Array) -> None:
            params = coordinates.from_free(x)
            old = jax.tree.leaves(params)
            new = jax.tree.leaves(self.update(params, totals_at(objective, point, x)))
            untouched.extend(any(leaf is other for other in new[i : i + 1]) for i, leaf in enumerate(old))

        jax.eval_shape(probe, point.x)
        return ~np.repeat(untouched, coordinates.sizes)


@dataclass(frozen=True, eq=False)
class Subset(Settings):
    mask: Entries

    def moved(self, coordinates: Coordinates) -> np.ndarray:
        return self.mask.spread(coordinates, False)[coordinates.entries()]


Block = Holding | ClosedForm | Subset


def read_blocks(blocks: Any, name: str) -> tuple[Block, ...]:
    """A list of blocks; or one alone, unless it is itself a list."""
    return tuple(_read(block, name) for block in (blocks if isinstance(blocks, list | tuple) else [blocks]))


def _read(block: Any, name: str) -> Block:
    if isinstance(block, Block):
        return block
    if callable(block):
        return ClosedForm(block)
    keys = block if isinstance(block, list | tuple | set | frozenset) else [block]
    if all(isinstance(key, str | int) and not isinstance(key, bool) for key in keys):
        block = dict.fromkeys(keys, True)
    leaves = jax.tree.leaves(block)
    if not leaves or any(getattr(leaf, "dtype", type(leaf)) != np.dtype(bool) for leaf in leaves):
        raise InputError(
            f"Each of {name} must be a key, a list of keys, a tree of booleans, a closed form or Holding(g); "
            f"got {block!r}."
        )
    return Subset(Entries(block, "A block"))


def check_covered(objective: LogPosterior, blocks: Sequence[Block], owner: str) -> None:
    """Refuse blocks that leave a coordinate out. It needs no values, so it holds under transforms too."""
    if not any(isinstance(block, Holding) for block in blocks):
        left = ~_moved(objective, blocks)
        if left.any():
            names = np.array(objective.coordinates.names)[left]
            more = f" and {len(names) - 8} more" if len(names) > 8 else ""
            raise _not_filling(owner, ", ".join(names[:8]) + more)


def check_spanned(problem: Problem, blocks: tuple[Block, ...], x: Array, owner: str) -> None:
    """Refuse blocks that leave a direction out at x."""
    reach = np.asarray(_reach(problem, blocks, x))
    if not np.isfinite(reach).all():
        raise ModelError(f"In {owner}, the derivative of a Holding's g is not finite at the start.")
    values, vectors = np.linalg.eigh(reach)
    if values[0] < by_precision(1e-13, 1e-6):
        direction = vectors[:, 0] / vectors[np.argmax(np.round(np.abs(vectors[:, 0]), 4)), 0]
        terms = zip(direction, problem.coordinates.names, strict=True)
        text = " ".join(f"{weight:+.3g} {name}" for weight, name in terms if abs(weight) > 1e-4)
        raise _not_filling(owner, f"the combination {text}, in free coordinates")


@compiled
def _reach(problem: Problem, blocks: tuple[Block, ...], x: Array) -> Array:
    """The sum of the projections onto each block's directions."""
    total = jnp.diag(1.0 * _moved(LogPosterior(problem, problem.sample(jax.random.key(0))), blocks))
    for block in blocks:
        if isinstance(block, Holding):
            total += tangent_projection(jax.jacfwd(block._held(problem.coordinates))(x))[0]
    return total


def _moved(objective: LogPosterior, blocks: Sequence[Block]) -> np.ndarray:
    moved = np.zeros(objective.coordinates.size, bool)
    for block in blocks:
        if isinstance(block, Subset):
            moved |= block.moved(objective.coordinates)
        elif isinstance(block, ClosedForm):
            moved |= block.moved(objective, objective.blank(False))
    return moved


def _not_filling(owner: str, what: str) -> ModelError:
    return ModelError(
        f"{owner}'s blocks are not space filling, so it cannot reach the maximum: no block moves {what}. "
        "Add a block that does, or make it Fixed."
    )

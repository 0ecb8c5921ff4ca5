"""Which coordinates share a block of -d20Q, judged from the shapes of the parameters."""

import math
from typing import Any

import numpy as np

from emjax._density.columns import is_sum_over_columns
from emjax._limits import FEW_PARAMETERS
from emjax._passes.problem import Problem
from emjax._solvers.blocks import Blocks
from emjax._solvers.covariances import Covariances
from emjax.constraints._coordinates import Coordinates
from emjax.constraints._positive_definite import PositiveDefinite


def blocks_for(problem: Problem, only: np.ndarray | None = None) -> Blocks:
    """For all the coordinates, or `only` for some."""
    size = problem.coordinates.size
    moved = np.arange(size) if only is None else only
    if only is not None and (rows := _row_of_each(problem, only)) is not None:
        return Blocks(len(only), rows)
    covariances = [] if problem.dense or only is not None else _large_covariances(problem.coordinates)
    # Where each product with -d20Q is a pass over the data, even a few coordinates are worth keeping apart.
    apart = only is not None and not problem.fast and problem.lookups is None
    choices = (
        owners for owners in (class_of_each(problem), _column_of_each(problem, moved)) if owners is not None
    )
    return min((Blocks(len(moved), owners[moved], covariances, apart) for owners in choices), key=_price)


def _price(blocks: Blocks) -> tuple[int, int]:
    """A block that is too large is replaced by its diagonal, which is cheap but a poor guide."""
    return len(blocks.loose), blocks.cost


def _column_of_each(problem: Problem, moved: np.ndarray) -> np.ndarray | None:
    """If the log-joint is a sum over the last axis of the largest of these leaves: each coordinate's place on it.

    Where every leaf with that axis has a row for each class, the classes are kept apart too.
    """
    coordinates, leaves = problem.coordinates, list(problem.coordinates.leaves())
    leaf_of_each = _leaf_of_each(coordinates)
    plain = [
        i
        for i in np.unique(leaf_of_each[moved])
        if leaves[i][1] and not leaves[i][0].joined_axes(leaves[i][1])
    ]
    if not plain or not problem.model.posterior.enumerated or len(moved) <= FEW_PARAMETERS:
        return None
    columns = max((leaves[i][1] for i in plain), key=math.prod)[-1]
    wide = [i for i in plain if leaves[i][1][-1] == columns]
    if columns == problem.classes or not is_sum_over_columns(
        problem.graph, [problem.graph.params[i] for i in wide]
    ):
        return None
    places = coordinates.by_coordinate(lambda constraint, shape: constraint.entries(shape) % columns)
    is_wide, classes = (np.isin(leaf_of_each, wide), class_of_each(problem))
    return np.where(is_wide, places + columns * classes * np.all(classes[is_wide] >= 0), -1)


def _row_of_each(problem: Problem, only: np.ndarray) -> np.ndarray | None:
    """Where a leaf holds loadings on a normal z, each of its rows is a regression of its own, as in factor analysis.

    A leaf with the same first axes holds those regressions' intercepts or further coefficients. None if there is no
    such leaf among these coordinates, or if a covariance matrix may couple the rows.
    """
    coordinates, size = problem.coordinates, problem.model.posterior.normal_size()
    moved = np.unique(_leaf_of_each(coordinates)[only])
    rows = max((coordinates.shapes[i] for i in moved), key=math.prod)
    if not problem.fast or len(rows) < 2 or rows[-1] != size:
        return None
    rows = rows[:-1]
    if any(
        constraint.joined_axes(shape) == 2 and shape[-1] == rows[-1]
        for constraint, shape in coordinates.leaves()
    ):
        return None

    def owners(constraint: Any, shape: tuple[int, ...]) -> np.ndarray:
        entries = constraint.entries(shape)
        return (
            entries // math.prod(shape[len(rows) :])
            if shape[: len(rows)] == rows
            else np.full(len(entries), -1)
        )

    return coordinates.by_coordinate(owners)[only]


def _leaf_of_each(coordinates: Coordinates) -> np.ndarray:
    return np.repeat(np.arange(len(coordinates.sizes)), coordinates.sizes)


def class_of_each(problem: Problem) -> np.ndarray:
    """The class of each coordinate, judged by a first axis that runs over classes; -1 if it is shared."""

    def owners(constraint: Any, shape: tuple[int, ...]) -> np.ndarray:
        entries = constraint.entries(shape)
        by_class = len(shape) > constraint.joined_axes(shape) and shape[0] == problem.classes
        return entries // math.prod(shape[1:]) if by_class else np.full(len(entries), -1)

    return problem.coordinates.by_coordinate(owners)


_SMALLEST = 6


def _large_covariances(coordinates: Coordinates) -> list[Covariances]:
    """Those with a floor are left out: at the floor their curvature vanishes, and this guess does not."""
    ends = np.cumsum(coordinates.sizes).tolist()
    return [
        Covariances(slice(end - size, end), shape[-1])
        for (constraint, shape), size, end in zip(coordinates.leaves(), coordinates.sizes, ends, strict=True)
        if isinstance(constraint, PositiveDefinite) and not constraint.floored and shape[-1] >= _SMALLEST
    ]

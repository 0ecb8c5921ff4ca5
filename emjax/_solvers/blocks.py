"""A block-diagonal factor of -d20Q, from few Hessian products.

With enumerated classes, Q is usually a sum of one term a class, so one product serves the same
coordinate of every class at once. The factor only preconditions: if the classes are coupled after all,
a solver takes more steps to the same answer.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from emjax._arrays.control import assigned, while_loop
from emjax._arrays.host import xp
from emjax._arrays.linalg import cholesky, solve_triangular
from emjax._arrays.precision import epsilon, usable_sizes
from emjax._solvers.covariances import Covariances, Metric
from emjax._symbolic.jaxprs import without_gradient

_ONE_BLOCK = 48  # parameters up to which the whole matrix is one block
_LARGEST_BLOCK = 640
_MOST_ENTRIES = 2**24
_DIAGONAL_PROBES = 4
_APART = -2  # in place of an owner


class Factor(NamedTuple):
    """For each group of blocks, R with RᵀR the inverse of the scaled block; and the scale."""

    roots: tuple[Array, ...]
    scale: Array
    metrics: tuple[Metric, ...]  # of the large covariances, which are in no block


class Blocks:
    """Coordinates with the same `owners` entry share a block, and -1 marks the shared. Those in none get a diagonal."""

    def __init__(
        self,
        size: int,
        owners: np.ndarray | None = None,
        covariances: Sequence[Covariances] = (),
        apart: bool = False,
    ) -> None:
        self.size, self.covariances = size, covariances
        owner = np.full(size, -1) if owners is None or (size <= _ONE_BLOCK and not apart) else owners.copy()
        for each in self.covariances:
            owner[each.span] = _APART
        owned = np.argsort(owner, kind="stable")[np.sum(owner < 0) :]
        candidates = [
            np.split(owned, np.flatnonzero(np.diff(owner[owned])) + 1),
            [np.flatnonzero(owner == -1)],
        ]
        self.groups: list[np.ndarray] = []  # (blocks, width) coordinates, padded with `size`
        for blocks in candidates:
            width = max(map(len, blocks), default=0)
            if 0 < width <= _LARGEST_BLOCK and len(blocks) * width**2 <= _MOST_ENTRIES:
                group = np.full((len(blocks), width), self.size)
                group[np.arange(width) < np.c_[list(map(len, blocks))]] = np.concatenate(blocks)
                self.groups.append(group)
        self.loose = np.setdiff1d(
            np.flatnonzero(owner != _APART), np.concatenate([g.ravel() for g in self.groups] or [np.zeros(0)])
        )
        #: The Hessian products that a factor costs.
        self.cost = sum(g.shape[1] for g in self.groups) + _DIAGONAL_PROBES * bool(len(self.loose))
        self.cost = self.cost + len(self.covariances)
        #: Whether the factor is that of the whole matrix.
        self.whole = [g.shape for g in self.groups] == [(1, self.size)]

    def blank(self) -> Factor:
        roots = tuple(xp.zeros((*g.shape, g.shape[1])) for g in self.groups)
        return Factor(roots, xp.ones(self.size), tuple(each.blank() for each in self.covariances))

    def factor(self, curvature: Callable[[Array, Array], Array], x: Array) -> Factor:
        """`curvature(x, directions)` gives the products with -d20Q, one a row."""
        if self.whole:
            root, sizes = positive_root(curvature(x, xp.eye(self.size))[None])
            return Factor((root,), sizes[0] ** -0.5, ())
        random = np.random.default_rng(0)  # random signs make any coupling average out
        signs = [
            random.choice([-1.0, 1.0], (len(g), 1)) if len(g) > 1 else np.ones((1, 1)) for g in self.groups
        ]
        probes = np.zeros((_DIAGONAL_PROBES * bool(len(self.loose)), self.size))
        probes[:, self.loose] = random.choice([-1.0, 1.0], (len(probes), len(self.loose)))
        directions = [self._directions(group, sign) for group, sign in zip(self.groups, signs, strict=True)]
        directions = directions + [
            assigned(xp.zeros((1, self.size)), (0, each.span), each.probe(x)) for each in self.covariances
        ]
        products = curvature(x, xp.concatenate([*directions, probes]))
        products = xp.concatenate([products, xp.zeros((len(products), 1))], 1)

        roots, diagonal, first = [], xp.zeros(self.size + 1), 0
        for group, sign in zip(self.groups, signs, strict=True):
            blocks = products[first : first + group.shape[1]][:, group].transpose(1, 0, 2) * sign[..., None]
            first = first + group.shape[1]
            real = group < self.size
            root, sizes = positive_root(
                xp.where(real[:, None] & real[..., None], blocks, xp.eye(group.shape[1]))
            )
            roots.append(root)
            diagonal = assigned(diagonal, group, sizes)
        metrics = []
        for each in self.covariances:
            metric, sizes = each.metric(x, products[first])
            diagonal, first = assigned(diagonal, each.span, usable_sizes(sizes)), first + 1
            metrics.append(metric)
        if len(self.loose):
            sizes = xp.abs(xp.mean(products[first:, :-1] * probes, axis=0))
            diagonal = assigned(diagonal, self.loose, usable_sizes(sizes[self.loose]))
        return Factor(tuple(roots), diagonal[:-1] ** -0.5, tuple(metrics))

    def solve(self, factor: Factor, vector: Array) -> Array:
        scaled = vector * factor.scale
        if self.whole:
            return factor.roots[0][0] @ scaled @ factor.roots[0][0] * factor.scale
        result = padded = xp.concatenate([scaled, xp.zeros(1)])
        for group, root in zip(self.groups, factor.roots, strict=True):
            half = xp.sum(root * padded[group][:, None], axis=2)
            result = assigned(result, group, xp.sum(root * half[..., None], axis=1))
        result = result[:-1] * factor.scale
        for each, metric in zip(self.covariances, factor.metrics, strict=True):
            result = assigned(result, each.span, each.solve(metric, vector))
        return result

    def _directions(self, group: np.ndarray, sign: np.ndarray) -> Array:
        colour, signs = np.full(self.size + 1, -1), np.zeros(self.size + 1)
        colour[group], signs[group] = np.arange(group.shape[1]), sign
        return xp.where(colour[:-1] == xp.arange(group.shape[1])[:, None], signs[:-1], 0)


def positive_root(matrices: Array) -> tuple[Array, Array]:
    """R and d such that d^-½ RᵀR d^-½ inverts each matrix, shifted if need be to be positive definite.

    The shift is relative to the diagonal d, so it does not depend on units.
    """
    sizes = usable_sizes(xp.abs(xp.diagonal(matrices, axis1=-2, axis2=-1)))
    scaled = matrices * sizes[..., None] ** -0.5 * sizes[..., None, :] ** -0.5
    eye = xp.eye(matrices.shape[-1])
    smallest = 8 * matrices.shape[-1] * epsilon()

    def attempt(state: Any) -> Any:
        shift, _, _, count = state
        lower = cholesky(scaled + shift * eye)
        fails = ~xp.all(xp.diagonal(lower, axis1=-2, axis2=-1) > math.sqrt(smallest) / 4, axis=-1)[
            ..., None, None
        ]
        larger = xp.where(shift == 0, smallest, xp.maximum(1e-2, 6 * shift))
        # The first shift that succeeds may leave the matrix all but singular, so it is doubled once more.
        settle = ~fails & (shift > smallest) & ~state[2]
        return (
            xp.where(fails, larger, xp.where(settle, 2 * shift, shift)),
            lower,
            state[2] | settle,
            (xp.where(xp.any(fails | settle) & xp.isfinite(scaled).all(), count + 1, 100)),
        )

    shift = xp.zeros((*matrices.shape[:-2], 1, 1))
    _, lower, _, _ = while_loop(lambda state: state[3] < 30, attempt, (shift, scaled, shift > 0, 0))
    return solve_triangular(lower, eye + xp.zeros(lower.shape), lower=True), sizes


def solve_positive(matrix: Array, vector: Array) -> Array:
    """`matrix⁻¹ vector`, with the matrix shifted if need be to be positive definite."""
    root, sizes = without_gradient(positive_root, matrix)

    def solve(_: Any, right: Array) -> Array:
        return root @ (right * lax.rsqrt(sizes)) @ root * lax.rsqrt(sizes)

    return lax.custom_linear_solve(lambda v: matrix @ v, vector, solve, symmetric=True)

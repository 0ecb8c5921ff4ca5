"""The precision of all the effects of a multilevel model: its determinant, and solves with it.

It is given as a matrix for each row, over that row's own effects, and a matrix for each level. The chain of
`_data/nesting.py` is eliminated a factor at a time, all its levels at once; what that leaves of the crossed factors
is factored densely. The slope of the log determinant in each of those matrices is the matching part of the covariance,
so a reverse pass through the elimination gives just the parts of the inverse that are needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from emjax._arrays.control import once_if
from emjax._data.nesting import Nesting, Stage
from emjax.posteriors._normal.gaussian import covariance_root

#: By factor: an array with a row a level.
ByLevel = dict[str, Array]
#: A triangle up to this side is inverted whole. A larger one is halved, which spares the work on its zeros.
_SMALL = 192


class Eliminated(NamedTuple):
    """One chain factor, whitened."""

    root: Array  # (levels, size, size): RᵀR is the inverse of a level's own block
    upward: Array  # (levels, size, the sizes of the factors above)
    across: Array  # (links, size)


class Precision(NamedTuple):
    stages: list[Eliminated]
    dense: Array  # what is left of the crossed factors; or its inverse, or its Cholesky factor
    log_determinant: Array  # of the stages alone, until `inverted` or `factored`

    @classmethod
    def of(cls, nesting: Nesting, rows: Array, levels: ByLevel) -> "Precision":
        width, side = sum(factor.size for factor in nesting.chain), nesting.side
        blocks, links = rows[:, :width, :width], rows[:, width:, :width].reshape(-1, width)
        # Each part adds half of a symmetric term, or one of its two triangles.
        half = _added(
            nesting.columns[:, :, None] * side + nesting.columns[:, None],
            rows[:, width:, width:] / 2,
            side**2,
        )
        start, stages, total = 0, list[Eliminated](), jnp.zeros(())
        for factor in nesting.crossed:
            own = start + jnp.arange(factor.entries).reshape(-1, factor.size)
            half, start = (
                half.at[own[:, :, None] * side + own[:, None]].add(levels[factor.name] / 2),
                start + factor.entries,
            )
        for factor, stage in zip(nesting.chain, nesting.stages, strict=True):
            size, blocks = factor.size, _added(stage.level, blocks, len(factor.labels))
            root, log_volume = jax.vmap(covariance_root)(blocks[:, :size, :size] + levels[factor.name])
            links = _added(stage.link, links, len(stage.owner))
            upward = jnp.sum(root[..., None] * blocks[:, None, :size, size:], 2)
            across = jnp.sum(_at(root, stage.owner) * links[:, None, :size], 2)
            blocks = blocks[:, size:, size:] - jnp.sum(upward[..., None] * upward[:, :, None], 1)
            links = links[:, size:] - jnp.sum(across[..., None] * _at(upward, stage.owner), 1)
            half = _less_products(half, stage, across, len(root), side) if side else half
            stages, total = [*stages, Eliminated(root, upward, across)], total - 2 * log_volume.sum()
        half = half.reshape(side, side)
        return cls(stages, half + half.T, total)

    def inverted(self) -> "Inverted":
        inverse, rest = _inverse(self.dense) if self.dense.size else (self.dense, 0)
        return Inverted(self.stages, inverse, self.log_determinant + rest)

    def factored(self) -> "Factored":
        """Sooner made, but slow to differentiate."""
        factor = jnp.linalg.cholesky(self.dense, symmetrize_input=False) if self.dense.size else self.dense
        return Factored(self.stages, factor, self.log_determinant + 2 * jnp.log(jnp.diagonal(factor)).sum())

    def solve(self, nesting: Nesting, vector: ByLevel) -> ByLevel:
        (white, rest), back = jax.vjp(lambda vector: self._forward(nesting, vector), vector)
        return back((white, self._solve_dense(rest) if rest.size else rest))[0]

    def _solve_dense(self, vector: Array) -> Array:
        raise NotImplementedError

    def _forward(self, nesting: Nesting, vector: ByLevel) -> tuple[list[Array], Array]:
        """The chain's entries, whitened; and what is left of the crossed ones."""
        rest = jnp.concatenate([jnp.zeros(0), *(vector[factor.name].ravel() for factor in nesting.crossed)])
        white, carried = [], None
        for factor, stage, (root, upward, across) in zip(
            nesting.chain, nesting.stages, self.stages, strict=True
        ):
            own = jnp.pad(vector[factor.name], ((0, 0), (0, upward.shape[2])))
            own += 0 if carried is None else _added(stage.level, carried, len(own))
            white.append(jnp.sum(root * own[:, None, : factor.size], 2))
            carried = own[:, factor.size :] - jnp.sum(upward * white[-1][..., None], 1)
            rest -= _added(stage.column, jnp.sum(across * _at(white[-1], stage.owner), 1), len(rest))
        return white, rest


class Inverted(Precision):
    def _solve_dense(self, vector: Array) -> Array:
        return self.dense @ vector


class Factored(Precision):
    def _solve_dense(self, vector: Array) -> Array:
        return cho_solve((self.dense, True), vector)

    def noise(self, nesting: Nesting, key: Array) -> ByLevel:
        """A normal draw with this precision."""
        zero = {factor.name: jnp.zeros((len(factor.labels), factor.size)) for factor in nesting.factors}
        (white, rest), back = jax.vjp(lambda vector: self._forward(nesting, vector), zero)
        *white, rest = (
            jax.random.normal(jax.random.fold_in(key, i), own.shape) for i, own in enumerate([*white, rest])
        )
        return back((white, solve_triangular(self.dense, rest, lower=True, trans=1) if rest.size else rest))[
            0
        ]


def _less_products(half: Array, stage: Stage, across: Array, levels: int, side: int) -> Array:
    """Less one half of BᵀB, where B has the links for its entries."""
    if stage.pairs is None:
        matrix = jnp.zeros((levels, side, across.shape[1])).at[stage.owner, stage.column].add(across)
        return half - jnp.einsum("lis,ljs->ij", matrix, matrix).ravel() / 2
    first, second, place = stage.pairs
    half = half.at[stage.column * (side + 1)].add(-jnp.sum(across**2, 1) / 2)
    products = sum(_at(own, first) * _at(own, second) for own in across.T)
    return half.at[place].add(-products, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Of a positive definite matrix, with its log determinant."""
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return _gram(_triangle_inverse(factor)), 2 * jnp.log(jnp.diagonal(factor)).sum()


@_inverse.defjvp
def _(primals: Any, tangents: Any) -> Any:
    (inverse, log_determinant), (change,) = _inverse(*primals), tangents

    def between(_: Any, change: Array) -> Array:
        """The coefficients of a linear model leave the matrix as it is, and then these products are spared."""
        return once_if(jnp.any(change != 0), lambda: inverse @ change @ inverse, jnp.zeros_like(change))

    moved = lax.custom_linear_solve(
        lambda own: primals[0] @ own @ primals[0], change, between, symmetric=True
    )
    return (inverse, log_determinant), (-moved, jnp.sum(inverse * change))


def _triangle_inverse(lower: Array) -> Array:
    if (side := len(lower)) <= _SMALL:
        return solve_triangular(lower, jnp.eye(side), lower=True)
    half = side // 2
    first, second = _triangle_inverse(lower[:half, :half]), _triangle_inverse(lower[half:, half:])
    return jnp.block(
        [[first, jnp.zeros((half, side - half))], [-second @ (lower[half:, :half] @ first), second]]
    )


def _gram(lower: Array) -> Array:
    """LᵀL."""
    half = len(lower) // 2
    if half <= _SMALL:
        return lower.T @ lower
    first, between, second = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    corner = second.T @ between
    return jnp.block([[first.T @ first + between.T @ between, corner.T], [corner, second.T @ second]])


def _added(places: Array, values: Array, length: int) -> Array:
    """The sum of the values at each place."""
    sums = jnp.zeros((length, *values.shape[places.ndim :]), values.dtype)
    return (
        sums.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
        if values.size
        else sums
    )


def _at(array: Array, places: Array) -> Array:
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

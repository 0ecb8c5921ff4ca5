"""The missing information on the fast path: the variance of the complete-data score over the classes.

A class's score is `Jₖ F`, where `jacobian` = dW/dx is on axes (parameters, classes, features). Each form has
`moments`, which a pass sums, and `missing`, which maps them to the parameters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._passes.sums import weighted_features

#: How far the terms of a variance may exceed the information before their rounding matters.
_CANCELLATION = 4096
#: With fewer units, a pass costs so little that a second form would not repay its compilation.
_FEWEST_UNITS = 128


class ByPairs:
    """The quick form. The variance is a sum over pairs of classes, of `rₖ rₗ (Jₖ - Jₗ) F Fᵀ (Jₖ - Jₗ)ᵀ`.

    So a pass is one product, of the pairs' weights with the distinct entries of `F Fᵀ`. That squares the
    cancellation in the score of a class that lies far from the centre, which `accurate` detects.
    """

    def __init__(self, jacobian: Array, factors: list[tuple[int, ...]]) -> None:
        """`factors` lists the atoms of each feature."""
        self.jacobian, self.pairs = jacobian, np.triu_indices(jacobian.shape[1], 1)
        products: dict[tuple[int, ...], int] = {}
        self.entries = np.array(
            [[products.setdefault(tuple(sorted(a + b)), len(products)) for b in factors] for a in factors]
        )
        self.distinct = np.unravel_index(np.unique(self.entries, return_index=True)[1], self.entries.shape)
        self.numbers_a_unit = len(products) + len(self.pairs[0])

    @staticmethod
    def suits(jacobian: Array, units: int) -> bool:
        """With many more coefficients than parameters, the other form does less work."""
        size, classes, features = jacobian.shape
        return classes > 1 and classes * features <= min(3 * size, 2**12) and units >= _FEWEST_UNITS

    def moments(self, features: Array, responsibility: Array, weight: Array) -> Array:
        (first, second), (left, right) = self.pairs, self.distinct
        shared = responsibility[first] * responsibility[second] * weight
        return weighted_features(shared, features[left] * features[right])

    def missing(self, moments: Array) -> Array:
        size, classes, features = self.jacobian.shape
        blocks = self._blocks(moments)[:, :, self.entries].transpose(0, 2, 1, 3)
        flat = self.jacobian.reshape(size, classes * features)
        return flat @ blocks.reshape(classes * features, -1) @ flat.T

    def accurate(self, moments: Array, complete: Array, missing: Array) -> Array:
        squares = jnp.diagonal(self._blocks(moments)).T[:, np.diagonal(self.entries)]
        terms = jnp.sum(jnp.sum(jnp.abs(self.jacobian) * jnp.sqrt(squares), 2) ** 2, 1)
        return jnp.all(terms <= _CANCELLATION * (jnp.abs(jnp.diagonal(complete)) + jnp.diagonal(missing)))

    def _blocks(self, moments: Array) -> Array:
        """On axes (classes, classes, products): minus a pair's moments, and on the diagonal a class's sum."""
        classes = self.jacobian.shape[1]
        pair = np.full((classes, classes), len(moments))
        pair[self.pairs] = pair.T[self.pairs] = np.arange(len(moments))
        between = jnp.pad(moments, ((0, 1), (0, 0)))[pair]
        return jnp.where(np.eye(classes, dtype=bool)[..., None], between.sum(1, keepdims=True), -between)


class ByScores:
    """The careful form. With `Jₖ = Cₖ Rₖ`, a pass forms the moments of the short vectors `Rₖ F`.

    `Rₖ` is a choice of rows of `Jₖ`, so these are scores themselves. An orthogonal `Cₖ` would mix a score that
    has cancelled with one that has not, and lose it in the square.
    """

    def __init__(self, jacobian: Array) -> None:
        self.scale = jnp.max(jnp.abs(jacobian), axis=(1, 2))
        scaled = jacobian / jnp.where(self.scale > 0, self.scale, 1)[:, None, None]
        self.combine, self.rows = jax.vmap(_spanning_rows, 1)(scaled)
        classes, size, rank = self.combine.shape
        self.joined = self.combine.transpose(1, 0, 2).reshape(size, classes * rank)
        self.late = classes * rank <= 2 * size  # whether it is cheaper to apply C after the pass
        self.numbers_a_unit = 2 * classes * rank + size

    def moments(self, features: Array, responsibility: Array, weight: Array) -> tuple[Array, Array]:
        short = self.rows @ features
        weighted = short * responsibility[:, None]
        mean = weighted.reshape(-1, len(weight))
        mean = mean if self.late else self.joined @ mean
        return jnp.einsum("kan,kbn->kab", weighted * weight, short), (mean * weight) @ mean.T

    def missing(self, moments: tuple[Array, Array]) -> Array:
        second, squared_mean = moments
        squared_mean = self.joined @ squared_mean @ self.joined.T if self.late else squared_mean
        second = (self.combine @ second).transpose(1, 0, 2).reshape(self.joined.shape) @ self.joined.T
        return (second - squared_mean) * self.scale * self.scale[:, None]


def _spanning_rows(matrix: Array) -> tuple[Array, Array]:
    """C and R with `C @ R` equal to the matrix, where R holds the rows that elimination takes as pivots."""
    size, rank = matrix.shape
    if size <= rank:
        return jnp.eye(size), matrix
    factors, _, order = lax.linalg.lu(matrix)
    others = lax.linalg.triangular_solve(factors[:rank], factors[rank:], lower=True, unit_diagonal=True)
    combine = jnp.empty_like(matrix).at[order].set(jnp.concatenate([jnp.eye(rank), others]))
    return combine, matrix[order[:rank]]

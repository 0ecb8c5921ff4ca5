"""The factors of an item response model: which items each one reaches, how they are distributed, and their start."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from emjax import InputError
from emjax.constraints import Bijection, Fixed
from emjax.models._checks import check_shapes
from emjax.models._factor_analysis import lower_triangular
from emjax.posteriors import Each, Quadrature
from emjax.validation import whole_number

#: A start fits each factor so many times to the correlations that the others leave. It need only be near.
_ROUNDS = 8
#: No factor starts with a smaller sum of squared loadings, since zero slopes are a stationary point.
_LEAST_VARIANCE = 0.1


class Abilities(NamedTuple):
    """`k` standard normal factors. The pattern is nested tuples, so that equal settings give equal models."""

    k: int
    pattern: tuple[tuple[bool, ...], ...] | None = None

    @classmethod
    def read(cls, factors: Any, pattern: Any) -> "Abilities":
        k = whole_number("factors", factors, 1)
        if pattern is None:
            return cls(k)
        try:
            table = np.asarray(pattern, float)
        except (TypeError, ValueError):
            table = np.zeros(0)
        if table.ndim != 2 or not table.size or not np.isin(table, (0, 1)).all():
            raise InputError(
                f"pattern must be a matrix of True and False, a row an item and a column a factor; got {pattern!r}."
            )
        if k not in (1, table.shape[1]):
            raise InputError(
                f"factors is {k}, but pattern has {table.shape[1]} columns. It needs one a factor."
            )
        if (few := np.flatnonzero(table.sum(0) < 2)).size:
            raise InputError(f"In pattern, factor {few[0]} has fewer than two items, so nothing measures it.")
        if np.unique(table, axis=1).shape != table.shape:
            raise InputError(
                "Two factors of pattern have the same items, so any rotation of them fits as well. Take one item "
                "from one of them; or give factors, and no pattern."
            )
        return cls(table.shape[1], tuple(map(tuple, (table == 1).tolist())))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one person's abilities, and of one item's slopes."""
        return () if self.k == 1 else (self.k,)

    @property
    def general(self) -> int | None:
        """In a bifactor pattern, the factor that has every item. No item then has two of the others."""
        mask = np.array(self.pattern or [[False]])
        return (
            int(mask.all(0).argmax()) if self.k > 1 and mask.all(0).any() and mask.sum(1).max() <= 2 else None
        )

    @property
    def correlated(self) -> bool:
        """If one factor has all of another's items, its slopes can absorb their correlation, so none is estimated."""
        if self.pattern is None or self.k == 1:
            return False
        shared = np.array(self.pattern, int).T @ np.array(self.pattern, int)
        return bool(np.sum(shared == np.diagonal(shared)) == self.k)

    def posterior(self, nodes: int | None) -> Any:
        """Given the general factor, the specific ones are independent, so each is integrated by itself."""
        if self.general is None:
            return Quadrature(self.shape, nodes=nodes)
        return {"general": Quadrature(nodes=nodes), "specific": Each(Quadrature(nodes=nodes), self.k - 1)}

    def constraints(self) -> dict[str, Any]:
        if self.pattern is None:
            return {"slope": lower_triangular(self.k)} if self.k > 1 else {}
        slope = {"slope": Fixed(0.0, where=~np.reshape(self.pattern, (-1, *self.shape)))}
        return slope | ({"corr": Bijection(_correlations, _free_correlations)} if self.correlated else {})

    def link(self, params: Any, z: Any) -> Array:
        """For each item, its slopes times the abilities."""
        slope = params["slope"]
        if self.pattern is not None:  # which holds even if the user replaces the constraint on the slopes
            slope = slope * np.reshape(self.pattern, slope.shape)
        if (general := self.general) is None:
            return slope * z if self.k == 1 else slope @ z
        own = self._specific()
        specific = (jnp.delete(slope, general, 1) * own).sum(1)
        return slope[:, general] * z["general"] + specific * (own @ z["specific"])

    def _specific(self) -> np.ndarray:
        """Ones and zeros, by item and specific factor. Products with it take half the time of look-ups."""
        return np.delete(np.array(self.pattern, float), self.general or 0, 1)

    def log_joint(self, params: Any, z: Any, answers: Array) -> Any:
        """From the log probability of each item's answer. A bifactor model keeps each specific factor's terms apart."""
        if self.general is not None:
            own = self._specific()
            return {
                "general": norm.logpdf(z["general"]) + answers[~own.any(1)].sum(),
                "specific": norm.logpdf(z["specific"]) + answers @ own,
            }
        if not self.correlated:
            return answers.sum() + norm.logpdf(z).sum()
        check_shapes(params, corr=(self.k, self.k))
        # Inverted once for all the nodes, where a solve would be repeated at each.
        root = jnp.linalg.cholesky(params["corr"])
        inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(self.k), lower=True)
        return answers.sum() + norm.logpdf(inverse @ z).sum() - jnp.log(jnp.diagonal(root)).sum()

    def draw(self, key: Array, params: Any) -> Any:
        z = jax.random.normal(key, self.shape)
        if self.general is not None:
            return {"general": z[0], "specific": z[1:]}
        return jnp.linalg.cholesky(params["corr"]) @ z if self.correlated else z

    def signed(self, params: Any) -> Any:
        """A factor and its negative fit alike. Its slopes' sum is made positive; if exploratory, its first slope."""
        slope = params["slope"]
        exploratory = self.pattern is None and self.k > 1
        sign = jnp.where((jnp.diagonal(slope) if exploratory else slope.sum(0)) < 0, -1, 1)
        corr = {"corr": params["corr"] * jnp.outer(sign, sign)} if self.correlated else {}
        return {**params, "slope": slope * sign + 0.0, **corr}  # adding zero turns -0.0 into 0.0

    def loadings(self, correlation: Array) -> Array:
        """For a start: `(items, k)` loadings in the pattern, which roughly explain the items' correlations."""
        items = len(correlation)
        if self.pattern is None and self.k == 1:
            values, vectors = jnp.linalg.eigh(correlation)  # of which about 0.8 is an item's own noise
            return vectors[:, -1:] * jnp.sqrt(jnp.maximum(values[-1] - 0.8, _LEAST_VARIANCE))
        mask = np.ones((items, self.k)) if self.pattern is None else np.array(self.pattern, float)
        widest_first = jnp.asarray(np.argsort(-mask.sum(0), kind="stable"))

        def refit(step: Array, loading: Array) -> Array:
            factor = widest_first[step % self.k]
            own, reach = loading[:, factor], jnp.asarray(mask)[:, factor]
            left = (correlation - loading @ loading.T) * (1 - jnp.eye(items)) + jnp.outer(own, own)
            values, vectors = jnp.linalg.eigh(left * jnp.outer(reach, reach))
            new = vectors[:, -1] * jnp.sqrt(jnp.maximum(values[-1], _LEAST_VARIANCE))
            return loading.at[:, factor].set(new * reach)

        loading = jax.lax.fori_loop(0, _ROUNDS * self.k, refit, jnp.zeros((items, self.k)))
        return jnp.linalg.qr(loading.T, mode="r").T if self.pattern is None else loading


def _correlations(free: Array) -> Array:
    """From the entries below the diagonal of a Cholesky factor, each over its row's diagonal entry."""
    k = (1 + math.isqrt(1 + 8 * len(free))) // 2
    root = jnp.eye(k).at[np.tril_indices(k, -1)].set(free)
    root /= jnp.linalg.norm(root, axis=1, keepdims=True)
    return jnp.where(np.eye(k, dtype=bool), 1, root @ root.T)


def _free_correlations(corr: Array) -> Array:
    root = jnp.linalg.cholesky(corr)
    return (root / jnp.diagonal(root)[:, None])[np.tril_indices(len(corr), -1)]

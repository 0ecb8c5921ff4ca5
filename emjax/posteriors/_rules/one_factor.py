"""A multilevel model with one factor. Its levels are independent, so `Quadrature` integrates each as a unit."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, is_traced, take
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import Posterior
from emjax.posteriors._normal.effects import Independent
from emjax.posteriors._normal.laplace import Expansion
from emjax.posteriors._normal.multilevel import Multilevel
from emjax.posteriors._points import LogJoint
from emjax.posteriors._rules.peaks import Search
from emjax.posteriors._rules.quadrature import Quadrature

#: The most rows, padding included, times points. They cannot be taken in chunks, since the data is one unit.
_MOST_TERMS = 2**23
#: With more entries in a level's effect, a product of nodes is too coarse to gain much.
_MOST_ENTRIES = 4


@dataclass(frozen=True, eq=False)
class OneFactor(Multilevel):
    """In its `Expansion`, `mode` holds the posterior means, and `cov` each level's points and their weights."""

    _: KW_ONLY
    rule: Quadrature
    levels: int
    longest: int  # the rows of the largest level, to which the others are padded
    exact = False
    may_miss_modes, known_as = True, "points"

    @classmethod
    def of(cls, posterior: Posterior, data: Any) -> "OneFactor | None":
        """None unless the model has this form, and is small enough. The labels must be readable."""
        if type(posterior) is not Multilevel or is_traced(data["nesting"]):
            return None
        own, *others = posterior.effects
        if (
            others
            or not isinstance(own, Independent)
            or posterior.restricted is not None
            or math.prod(own.shape) > _MOST_ENTRIES
        ):
            return None
        counts, rule = (
            np.bincount(np.ravel(data["nesting"].codes[own.name])),
            Quadrature(own.shape).refined(),
        )
        sizes = {"levels": len(counts), "longest": int(counts.max())}
        return cls(posterior.log_row, (own,), None, rule=rule, **sizes)._with(rule)

    def _with(self, rule: Quadrature | None) -> "OneFactor | None":
        if rule is None or self.levels * self.longest * rule.size() > _MOST_TERMS:
            return None
        return dataclasses.replace(self, rule=rule)

    def finer(self) -> "OneFactor | None":
        return self._with(self.rule.finer())

    def coarser(self) -> "OneFactor | None":
        return self._with(self.rule.coarser())

    def around_modes(self, modes: int) -> "OneFactor | None":
        return self._with(self.rule.around_modes(modes))

    def resolution(self) -> str:
        return self.rule.resolution()

    def effort(self) -> int:
        return self.rule.effort()

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> None:
        return None

    def _of_level(self, params: Any, effect: Array, level: Any) -> Array:
        """The log-joint of one level's effect and rows."""
        (own,), (rows, mask) = self.effects, level
        terms = jax.vmap(lambda row: self.log_row(params, {own.name: effect}, row))(rows)
        return jnp.where(mask, terms, 0).sum() + cast(Independent, own).of_level(params, effect)

    def _by_level(self, fn: Callable[..., Any], obs: Any, *others: Any) -> Any:
        """`fn(level, *others)`, stacked. A level is padded with its own first row."""
        codes, place = obs["nesting"].codes[self.effects[0].name], jnp.arange(self.longest)
        counts = jnp.bincount(codes, length=self.levels)[:, None]
        mask, first = place < counts, jnp.cumsum(counts, 0) - counts
        rows = take(obs["rows"], jnp.argsort(codes)[first + jnp.where(mask, place, 0)])
        return jax.vmap(fn)((rows, mask), *others)

    def _heights(self, params: Any, z: Array, level: Any) -> Array:
        return jax.vmap(lambda effect: self._of_level(params, effect, level))(z)

    def _expansion(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Expansion, Array]:
        def integrated(level: Any) -> Any:
            z, held, _, log_measure = without_gradient(
                lambda: self.rule.points(self._of_level, params, level, None)
            )
            z = jnp.where(along_rows(held == 0, z), z[jnp.argmax(held)], z)  # where derivatives may be NaN
            logits = jnp.where(held == 0, -jnp.inf, self._heights(params, z, level) + log_measure)
            weight = jax.nn.softmax(logits)
            return jnp.tensordot(weight, z, 1), (z, weight), jax.nn.logsumexp(logits)

        mean, points, values = self._by_level(integrated, obs)
        return Expansion({self.effects[0].name: mean}, None, points), values.sum()

    def level_points(self, params: Any, obs: Any) -> tuple[Any, Array]:
        """Each level's nodes, and their weights."""
        z, weight = self._expansion(self.log_row, params, obs)[0].cov
        return {self.effects[0].name: z}, weight

    def joint(self, log_joint: LogJoint, params: Any, z: Expansion, obs: Any) -> Array:
        return self._by_level(lambda level, z, w: w @ self._heights(params, z, level), obs, *z.cov).sum()

    def _variances(self, z: Expansion) -> Any:
        points, weight = z.cov
        return jax.tree.map(
            lambda mean: jnp.sum(along_rows(weight, points) * (points - mean[:, None]) ** 2, 1), z.mode
        )

    def searched(self, search: Search, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        return self._by_level(
            lambda level: self.rule.searched(search, self._of_level, params, level), obs
        ).max()

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        modes = self._by_level(lambda level: self.rule.mode(self._of_level, params, level), obs)
        return {self.effects[0].name: modes}

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        def drawn(level: Any, key: Array) -> Array:
            return self.rule.drawn(self._of_level, params, level, key, count)

        z = self._by_level(drawn, obs, jax.random.split(key, self.levels))
        return {self.effects[0].name: z.swapaxes(0, 1)}

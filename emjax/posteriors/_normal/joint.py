"""The log-joint of a multilevel model's data: a term for each row, and the density of each factor's effects."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import take
from emjax._data.nesting import Nesting
from emjax._sparse.sweep import at
from emjax._symbolic.degree import is_quadratic
from emjax.posteriors._normal.effects import Effects, Independent, upright
from emjax.posteriors._normal.field import Field
from emjax.posteriors._normal.gaussian import slope_and_precision

#: By factor: an array with a row a level.
ByLevel = dict[str, Array]


class Joint:
    """As a function of effects `u` that are flat within each level."""

    def __init__(self, log_row: Callable[..., Any], effects: tuple[Effects, ...], obs: Any) -> None:
        self._log_row, self._rows = log_row, obs["rows"]
        self.effects = {own.name: own for own in effects}
        self.nesting: Nesting = obs["nesting"]

    def zero(self) -> ByLevel:
        return {factor.name: jnp.zeros((len(factor.labels), factor.size)) for factor in self.nesting.factors}

    def rows(self, params: Any, u: ByLevel) -> Array:
        return jax.vmap(self._row, (None, 0, 0))(params, self.by_row(u), self._rows)

    def kernel(self, params: Any, u: ByLevel) -> Array:
        """The log-joint, without the `normalisers`."""
        levels = (own.kernel(params, u[name], self.nesting) for name, own in self.effects.items())
        return sum(levels, self.rows(params, u).sum())

    def precisions(self, params: Any, u: ByLevel) -> tuple[Array, ByLevel]:
        """Minus the Hessian, as the entries of the nesting's pattern."""
        levels = {name: own.precision(params, u[name], self.nesting) for name, own in self.effects.items()}
        return self.expanded_rows(params, u)[1], levels

    def expanded_rows(self, params: Any, u: ByLevel) -> tuple[Array, Array]:
        """The slope of each row's term in that row's own effects, and minus its Hessian."""

        def of_row(own: Array, row: Any) -> tuple[Array, Array]:
            return slope_and_precision(lambda own: self._row(params, own, row), own)

        return jax.vmap(of_row)(self.by_row(u), self._rows)

    def columns(self, name: str) -> slice:
        """Where a factor stands among a row's own effects."""
        sizes = [factor.size for factor in self.nesting.factors]
        place = [factor.name for factor in self.nesting.factors].index(name)
        return slice(sum(sizes[:place]), sum(sizes[: place + 1]))

    def summed(self, name: str, values: Array) -> Array:
        """From rows to the levels of a factor."""
        count = next(len(factor.labels) for factor in self.nesting.factors if factor.name == name)
        return jax.ops.segment_sum(values, self.nesting.codes[name], count)

    def field(self, params: Any) -> Field:
        """All the effects, as a single one."""

        def made_concave(entries: Any, caution: Array) -> Any:
            levels = {name: self.effects[name].made_concave(own, caution) for name, own in entries[1].items()}
            return upright(entries[0], caution), levels

        return Field(
            self.nesting.pattern,
            lambda z: self.kernel(params, self.nesting.split(z[0]))[None],
            lambda z: take(self.precisions(params, self.nesting.split(z[0])), None),
            made_concave,
        )

    def is_quadratic(self, params: Any) -> bool:
        def terms(held: Any, flat: Array) -> Array:
            parts, total = self._split(flat), self._row(held[0], flat, held[1])
            free = (own for own in self.effects.values() if isinstance(own, Independent))
            return sum((own.of_level(held[0], parts[own.name]) for own in free), total)

        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self._rows)
        size = sum(factor.size for factor in self.nesting.factors)
        return is_quadratic(terms, (params, row), jax.ShapeDtypeStruct((size,), jnp.result_type(float)))

    def by_row(self, u: ByLevel) -> Array:
        """Each row's own effects, as one vector."""
        names = [factor.name for factor in self.nesting.factors]
        return jnp.concatenate([at(u[name], self.nesting.codes[name]) for name in names], 1)

    def _split(self, own: Array) -> ByLevel:
        parts = lax.split(own, [factor.size for factor in self.nesting.factors])
        return {factor.name: part for factor, part in zip(self.nesting.factors, parts, strict=True)}

    def _row(self, params: Any, own: Array, row: Any) -> Array:
        effects = {name: part.reshape(self.effects[name].shape) for name, part in self._split(own).items()}
        return self._log_row(params, effects, row)

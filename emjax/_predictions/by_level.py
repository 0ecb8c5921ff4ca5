"""Predictions in a multilevel model.

A row's prediction needs the covariance of its own effects, which the elimination gives wherever levels meet in a row.
So each new combination of levels joins the data as a row that holds no information. An unseen level then has its prior,
and a later step of an AR1, or an area with no rows, has what its neighbours say of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._data.columns import ColumnOrder
from emjax._data.levels import Levels, label_columns
from emjax._data.nesting import Nesting
from emjax._errors import InputError, ModelError
from emjax._multilevel_model import RowReader
from emjax._predictions import new as new_rows
from emjax._predictions.known import LevelPoints, RowNormals
from emjax._predictions.prior import is_normal, standardised
from emjax._predictions.rows import Rows, flat_rows
from emjax._predictions.setting import Setting, Share
from emjax._runtime.compiled import compiled
from emjax._settings import Settings
from emjax.posteriors._normal.effects import Independent
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._normal.multilevel import Multilevel


@dataclass(frozen=True, eq=False)
class _IfSeen(Settings):
    log_row: Any

    def __call__(self, params: Any, effects: Any, row: Any) -> Array:
        return jnp.where(row["seen"], self.log_row(params, effects, row["row"]), 0)


class ByLevel(Setting):
    """In its `Rows`, `unit` has a column for each factor: the code of the row's level, or -1 if that is unseen."""

    def __post_init__(self) -> None:
        self._posterior = cast(Multilevel, self.problem.model.posterior)
        self._obs = take(jax.device_get(self.problem.units.data), 0)
        self._nesting: Nesting = self._obs["nesting"]
        #: Of the data's rows. A structure's may come to have more labels, for new rows.
        self._levels = {
            own.name: Levels(self._nesting.codes[own.name], own.labels) for own in self._nesting.factors
        }
        super().__post_init__()

    def example(self) -> tuple[Any, Any]:
        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self._obs["rows"])
        return {own.name: np.zeros(own.shape, jnp.result_type(float)) for own in self._posterior.effects}, row

    def density(self) -> Any:
        return self._posterior.log_row

    def precision(self, params: Any) -> Any:
        joint = self._posterior.posed(self._obs)
        return joint.precisions(params, joint.zero()) if joint.is_quadratic(params) else None

    def rows(self, new: Any, effects: str) -> Rows:
        if new is None:
            return flat_rows(self.data, self._obs["rows"])._replace(unit=self._own_codes())
        given_columns = new_rows.columns_of(new)
        parts = {name: label_columns(name, given_columns) for name in self._levels}
        given = new_rows.like(
            self.data, new, **self.needed([own for each in parts.values() for own in each], effects)
        )
        order = ColumnOrder()
        order.applied(self.data, self.model.prepare)
        rows, levels = cast(RowReader, self.model.prepare).read(order.applied(given, self.model.prepare))
        # With no labels, which "own" effects would have refused, every row is at the level of the data's first.
        codes = [
            self._codes(name, levels[name])
            if effects != "zero" and set(parts[name]) <= set(given_columns)
            else np.full(len(levels[name].codes), self._levels[name].codes[0])
            for name in self._levels
        ]
        return flat_rows(given, rows)._replace(unit=np.column_stack(codes))

    def _own_codes(self) -> np.ndarray:
        return np.column_stack([own.codes for own in self._levels.values()])

    def _codes(self, name: str, new: Levels) -> np.ndarray:
        own = self._levels[name]
        found = new_rows.places_among(new.labels, own.labels, name)
        if name in self._nesting.couplings and (found < 0).any():
            both = Levels.of({name: [*own.labels, *new.labels]}, name)
            self._levels[name], found = (
                Levels(both.codes[own.codes], both.labels),
                both.codes[len(own.labels) :],
            )
        return found[new.codes]

    def shares(self, rows: Rows, effects: str, key: Array) -> list[Share]:
        codes, found = rows.unit, []
        if effects == "average":
            codes = np.where([name in self._nesting.couplings for name in self._levels], codes, -1)
        by_nodes = (codes[:, 0] >= 0) & (self._posterior.known_as == "points")
        if by_nodes.any():
            source = LevelPoints(self._posterior, self._obs)
            found.append(self.share(rows, np.flatnonzero(by_nodes), source, codes[by_nodes, 0]))
        if not by_nodes.all():
            joined = self._joined(codes[~by_nodes], conditioned=effects == "own")
            found.append(self.share(rows, np.flatnonzero(~by_nodes), *joined))
        return found

    def drawn_for(self, rows: Rows, z: Any) -> Any:
        return {name: z[name][0][rows.unit[:, i]] for i, name in enumerate(self._levels)}

    def _joined(self, codes: np.ndarray, *, conditioned: bool) -> tuple[RowNormals, np.ndarray]:
        """The source for the data with these combinations of levels, and the entry of each."""
        self._check_fresh([name for name, own in zip(self._levels, codes.T, strict=True) if own.min() < 0])
        count = self._nesting.rows
        _, first, which = np.unique(
            np.vstack([self._own_codes(), codes]), axis=0, return_index=True, return_inverse=True
        )
        added = codes[first[first >= count] - count]
        first[first >= count] = count + np.arange(len(added))
        levels = {}
        for (name, own), column in zip(self._levels.items(), added.T, strict=True):
            # Each unseen level meets only one row, so that it brings no fill.
            unseen, size = column < 0, len(own.labels)
            labels = tuple(range(size + unseen.sum())) if unseen.any() else own.labels
            levels[name] = Levels(
                np.append(own.codes, np.where(unseen, size + np.cumsum(unseen) - 1, column)), labels
            )
        nesting = cast(RowReader, self.model.prepare).nested(levels) if len(added) else self._nesting
        self._check_steps(nesting)
        row = np.append(np.arange(count), np.zeros(len(added), int))
        rows = {"row": take(self._obs["rows"], row), "seen": (np.arange(len(row)) < count) & conditioned}
        posterior = Multilevel(_IfSeen(self._posterior.log_row), self._posterior.effects, None)
        return RowNormals(posterior, {"rows": rows, "nesting": nesting}), first[which[count:]]

    def _check_steps(self, nesting: Nesting) -> None:
        """New labels between the data's own steps would shorten a step, and so change what its correlation means."""
        for before, now in zip(self._nesting.factors, nesting.factors, strict=True):
            if before.name in nesting.couplings:
                places = new_rows.places_among(before.labels, now.labels, before.name)
                if (gaps := np.flatnonzero(np.diff(places) != 1)).size:
                    raise InputError(
                        f"Some new labels of {before.name!r} are not on the data's steps, of which one goes from "
                        f"{before.labels[gaps[0]]} to {before.labels[gaps[0] + 1]}. Leave them out."
                    )

    def _check_fresh(self, factors: list[str]) -> None:
        for own in self._independent():
            if own.name in factors and not _is_normal(own, self.params):
                raise ModelError(
                    f"This needs a fresh effect of {own.name!r}, and its effects are not normal. Pass "
                    'effects="zero"; or make each level a unit, as by= does in a design.'
                )

    def prior_means(self) -> Callable[[Any], Array]:
        def means(params: Any) -> Array:
            each = (Gaussian(own.shape).normal(_density_of(own), params, None) for own in self._independent())
            return jnp.concatenate([jnp.zeros(1), *(standardised(*normal) for normal in each)])

        return means

    def _independent(self) -> list[Independent]:
        return [own for own in self._posterior.effects if isinstance(own, Independent)]


def _density_of(effects: Independent) -> Any:
    return lambda params, effect, _: effects.of_level(params, effect)


@compiled
def _is_normal(effects: Independent, params: Any) -> Array:
    return is_normal(_density_of(effects), params, None, effects.shape)

"""Predictions where the data has independent units. A row of a unit that the data has gets that unit's posterior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.anywhere import opened
from emjax._api.inputs import read_table
from emjax._arrays.control import take, zeros_for
from emjax._data.columns import ColumnOrder
from emjax._data.ragged import Ragged
from emjax._data.rows import row_labels
from emjax._errors import ModelError
from emjax._limits import check_numbers
from emjax._passes.e_step import belief_about
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._passes.units import Units
from emjax._predictions import new as new_rows
from emjax._predictions.known import Source, UnitDraws, UnitNormals, UnitPoints
from emjax._predictions.outcome import Asked
from emjax._predictions.prior import TRIED, agree, probes, standardised, without_outcomes
from emjax._predictions.rows import Rows, flat_rows, is_grouped, single_rows, whole_groups
from emjax._predictions.setting import Setting, Share
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import is_own
from emjax.posteriors._normal.gaussian import Gaussian, slope_and_precision

#: Where z is known only by draws, each unit gets up to so many and at least so many, within a budget of numbers.
_MOST_DRAWS, _LEAST_DRAWS, _BUDGET = 4096, 256, 2**23


class ByUnit(Setting):
    def example(self) -> tuple[Any, Any]:
        return self._z, self.problem.units.unit

    @functools.cached_property
    def _z(self) -> Any:
        return jax.device_get(_zero_z(self.problem, self.params))

    def density(self) -> Any:
        return self.problem.model.density

    def precision(self, params: Any) -> Any:
        z, obs = self.example()
        if self.problem.model.posterior.known_as != "normal" or self.problem.by_laplace:
            return None
        return slope_and_precision(
            lambda own: self.density()(params, own.reshape(z.shape), zeros_for(obs)), jnp.ravel(z)
        )[1]

    def rows(self, new: Any, effects: str) -> Rows:
        if new is None:
            return self._laid_out(self.data, self.problem.units.data)
        self._need_one_z("New rows have")
        grouped = is_grouped(self.problem.units.unit)
        name = new_rows.group_name(self.data)
        given = new_rows.like(self.data, new, **self.needed([name] * grouped, effects))
        order = ColumnOrder()
        order.applied(self.data, self.model.prepare)
        with opened(self.model, given, None, None, order) as found:
            rows = self._laid_out(given, read_table(self.model, found, None, shrinking=True).data)
        if not grouped or effects != "own":
            return rows._replace(unit=np.full_like(rows.unit, -1))
        known = row_labels(self.data)
        seen = new_rows.places_among(
            row_labels(given), range(self.problem.units.length) if known is None else known, name
        )
        return rows._replace(unit=seen[rows.unit])

    def _need_one_z(self, subject: str) -> None:
        posterior = self.problem.model.posterior
        paths = (
            tuple(getattr(key, "key", ()) for key in path) for path, _ in jax.tree.leaves_with_path(self._z)
        )
        if any(posterior.layout(path)[1] for path in paths):
            raise ModelError(
                f"{subject} no z here, since a sequence, an Each or a Chain has one for each of the data's own rows. "
                'Predict those, with effects="own"; or use emjax.forecast for the steps after a sequence.'
            )

    def _laid_out(self, given: Any, prepared: Any) -> Rows:
        if not isinstance(prepared, Ragged):
            prepared = jax.device_get(prepared)
        if self.problem.sequential:
            return whole_groups(given, prepared)
        if not is_grouped(self.problem.units.unit):
            return flat_rows(given, prepared)
        alone = self._stand_alone(self.problem.units.data, with_prior=True)
        if alone and given is not self.data:
            alone = self._stand_alone(prepared, with_prior=False)
        return (single_rows if alone else whole_groups)(given, prepared)

    def _stand_alone(self, groups: Any, *, with_prior: bool) -> bool:
        """Whether every row's prediction is the same without the rest of its group, as it is not after a dose."""
        if self.asked.fn is None and is_own(self.model.outcome) and not self.model.posterior.in_pieces:
            return True  # as in every ready-made model
        with_prior = with_prior and bool(self.reads(self.density())[2]["mask"])
        try:
            return all(
                _alike_alone(
                    self.problem.like(bucket), self.asked, self.params, self._z, with_prior=with_prior
                )
                for bucket in (groups.buckets if isinstance(groups, Ragged) else [groups])
            )
        except (TypeError, ValueError, IndexError, ModelError):  # it needs groups of the data's own length
            return False

    def shares(self, rows: Rows, effects: str, key: Array) -> list[Share]:
        known = (rows.unit >= 0) & (effects == "own")
        seen, unseen, found = np.flatnonzero(known), np.flatnonzero(~known), []
        if len(seen):
            found.append(self.share(rows, seen, self._source(self.problem, key), rows.unit[seen]))
        if len(unseen):  # each has its own prior, which may read its covariates
            found.append(
                self.share(rows, unseen, self._prior(take(rows.obs, unseen), key), np.arange(len(unseen)))
            )
        return found

    def prior_means(self) -> Callable[[Any], Array]:
        some = jax.device_get(compiled(Units.resample)(self.problem.units, count=TRIED))
        problem = without_outcomes(self.problem, self.asked, self.params, self._z, some)[0]
        source = UnitNormals(problem.with_posterior(Gaussian(self._z.shape)))
        return lambda params: jax.vmap(standardised)(*source(params))

    def drawn_for(self, rows: Rows, z: Any) -> Any:
        return take(z, rows.unit)

    def _source(self, problem: Problem, key: Array, *, alike: bool = False) -> Source:
        if (form := problem.model.posterior.known_as) != "draws":
            return UnitNormals(problem) if form == "normal" else UnitPoints(problem)
        numbers = problem.units.length * sum(leaf.size for leaf in jax.tree.leaves(self._z))
        count = int(np.clip(_BUDGET // numbers, _LEAST_DRAWS, _MOST_DRAWS))
        check_numbers(count * numbers, "The draws of z", "Predict for a part of the data at a time.")
        return UnitDraws(problem, _draws(problem, self.params, key, count=count, alike=alike))

    def _prior(self, units: Any, key: Array) -> Source:
        self._need_one_z("A fresh unit has")
        problem, normal = without_outcomes(self.problem, self.asked, self.params, self._z, units)
        if normal:
            return UnitNormals(problem.with_posterior(Gaussian(self._z.shape)))
        # A prior is wider than the posteriors for which the rule was chosen.
        finer = problem.with_posterior(problem.model.posterior.finer() or problem.model.posterior)
        return self._source(finer, key, alike=True)


@compiled
def _zero_z(problem: Problem, params: Any) -> Any:
    model = problem.model
    if model.posterior.known_as != "draws" or model.posterior.by_user:
        return zeros_for(model.posterior.latent(problem.shapes[1]))
    return zeros_for(_shapes_of_a_draw(problem, params))


def _shapes_of_a_draw(problem: Problem, params: Any) -> Any:
    def one(obs: Any) -> Any:
        model = problem.model
        belief = model.posterior.infer(model.density, params, take(obs, None))
        return take(belief.draw(jax.random.key(0)[None], 1), (0, 0))

    return jax.eval_shape(one, problem.units.unit)


@compiled
def _draws(problem: Problem, params: Any, key: Array, *, count: int, alike: bool) -> Any:
    """With `alike`, all the units have one key. A curve of predictions is then smooth."""

    def part(chunk: Chunk) -> Any:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, chunk.row * (not alike))
        return belief_about(problem.model, params, chunk).draw(keys, count)

    return problem.units.map(part, problem.chunk(problem.numbers_a_unit * count))


@compiled
def _alike_alone(problem: Problem, asked: Asked, params: Any, z: Any, *, with_prior: bool) -> Array:
    """The prior is that of masked rows, and would differ if it read a group's mean covariate."""
    places = probes(problem.model.posterior, z)

    def of_rows(obs: Any) -> list[Array]:
        masked = {**obs, "mask": jnp.zeros_like(obs["mask"])}
        prior = jax.nn.softmax(jax.vmap(problem.model.density, (None, 0, None))(params, places, masked))
        values = jax.vmap(asked, (None, 0, None), 1)(params, places, obs)[:3]
        return [*values, *[jnp.tile(jnp.nan_to_num(prior), (len(obs["mask"]), 1))] * with_prior]

    def unit(obs: Any) -> Array:
        def alone(row: Array) -> Any:
            cut = jax.tree.map(
                lambda leaf: leaf[row][None] if leaf.shape[:1] == obs["mask"].shape else leaf, obs
            )
            return take(of_rows(cut), 0)

        whole, each = of_rows(obs), jax.vmap(alone)(jnp.arange(len(obs["mask"])))
        if whole[0].shape != each[0].shape:
            return jnp.array(False)
        return jnp.array([agree(a.T, b.T, obs["mask"] != 0) for a, b in zip(whole, each, strict=True)]).all()

    return problem.units.map(lambda chunk: jax.vmap(unit)(chunk.obs), problem.generic_chunk()).all()

"""A program whose real latents cross or nest, as a `multilevel_model`.

Each latent site is a factor, and the position at which a row reads it is the row's level. A site's own density is
that of the factor's effects, if it reads nothing else. If it reads data or another site, as when a class's mean is
drawn about its school's, each of the level's rows carries an equal share of it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from emjax._errors import ModelError
from emjax._model import Density, Model
from emjax._multilevel_model import multilevel_model
from emjax._numpyro.cuts import Cut, Cutter, Mixes
from emjax._numpyro.independent import each_unit, traced_once
from emjax._numpyro.inputs import RowDensity, Table, UsersCode
from emjax._numpyro.layout import unsummed
from emjax._numpyro.program import Program, Term
from emjax.posteriors import Quadrature


class NotMultilevel(Exception):
    """The program has not this form either."""


class Crossed:
    def __init__(self, program: Program, cutter: Cutter, chosen: dict[str, int]) -> None:
        """`chosen` gives the axis of the levels, for each latent that is in no plate."""
        self.program, self._cutter, latents = program, cutter, program.latents
        if any(own.values is not None for own in latents.values()):
            raise NotMultilevel
        self._axes = {name: min(own.plates.values() or [chosen[name]]) for name, own in latents.items()}
        self._shapes = {name: own.shape_without([self._axes[name]]) for name, own in latents.items()}
        self._levels: dict[str, np.ndarray] = {}
        table = Table(program, cutter, reserved=[own.key for own in latents.values()])
        rows = table.density(
            self._of_rows([term for term in program.terms if term.kind in ("observed", "factor")])
        )
        self._effects: dict[str, RowDensity | None] = {}
        shared, self._unread = [], []
        for term in reversed([term for term in program.terms if term.kind == "latent"]):
            name, levels = term.name, self._levels[term.name]
            cut = self._noted(self._of_levels(term, levels), len(levels))
            alone = all(part.node.on_params or part.node is program.nodes[name] for part in cut.inputs)
            self._effects[name] = RowDensity(program, [cut], {}) if alone else None
            counts = np.bincount(levels, minlength=latents[name].shape[self._axes[name]])
            if not alone:
                shared.append(
                    (table.density([(name, cut)]), table.store(f"share of {name}", 1 / counts[levels]))
                )
            self._unread.append((term, np.flatnonzero(counts == 0)))
        self.data = table.data | {latents[name].key: levels for name, levels in self._levels.items()}
        keys = {name: own.key for name, own in latents.items()}

        def log_row(params: Any, effects: Any, row: Any) -> Any:
            z = {name: effects[key] for name, key in keys.items()}
            return sum((row[share] * own(params, z, row) for own, share in shared), rows(params, z, row))

        self.density = log_row

    def model(self, posterior: Any, prepare: Callable[[Any], Any]) -> Model:
        if posterior is not None and not (isinstance(posterior, Quadrature) and posterior.nodes == 1):
            raise ModelError(
                f"The sites {list(self._shapes)} cross or nest, so the only posterior to choose is "
                "Quadrature(nodes=1), for Laplace's approximation."
            )
        keys = {name: own.key for name, own in self.program.latents.items()}
        return multilevel_model(
            UsersCode(self.density),
            {key: UsersCode(_of_effect(name, self._effects[name])) for name, key in keys.items()},
            {key: self._shapes[name] for name, key in keys.items()},
            nodes=None if posterior is None else 1,
            prepare=prepare,
        )

    def terms(self, density: Density, params: Any, free: dict[str, np.ndarray]) -> np.ndarray:
        """Each row's density and each level's, from all the latents' free coordinates."""
        z = {n: np.moveaxis(own, self._axes[n], 0).reshape(-1, *self._shapes[n]) for n, own in free.items()}
        effects = {self.program.latents[name].key: z[name][levels] for name, levels in self._levels.items()}
        found = [np.asarray(each_unit(density, params, effects, self.data))]
        for name, own in self._effects.items():
            if own is not None:
                found.append(_each(own, params, {name: z[name][np.unique(self._levels[name])]}, None))
        # A level that no row reads integrates to one. The model leaves it out, but NumPyro counts it.
        for term, levels in self._unread:
            if len(levels):
                cut, table = self._of_levels(term, levels), Table(self.program, self._cutter, ())
                read = {name: z[name][at] for name, at in self._read_by(cut, len(levels))}
                found.append(_each(table.density([(term.name, cut)]), params, read, table.data))
        return np.concatenate(found)

    def _of_rows(self, terms: list[Term]) -> list[tuple[str, Cut]]:
        """Every entry of a term is a row, and the terms must have the same rows."""
        cuts, counts = [], set()
        for term in terms:
            node = unsummed(term.node)
            counts.add(node.size)
            if len(counts) > 1 or not node.shape:
                raise NotMultilevel
            place = dict(enumerate(np.indices(node.shape).reshape(-1, node.size)))
            cuts.append((term.name, self._noted(self._cut(node, place), node.size)))
        return cuts

    def _of_levels(self, term: Term, levels: np.ndarray) -> Cut:
        """A latent site's own density at these levels, even if `to_event` has summed it over them."""
        node, axis = unsummed(term.node), self._axes[term.name]
        if node.shape[axis : axis + 1] != (self.program.latents[term.name].shape[axis],):
            raise NotMultilevel
        return self._cut(node, {axis: levels})

    def _cut(self, node: Any, place: Any) -> Cut:
        try:
            return self._cutter.cut(node, place, {self.program.nodes[n]: (a,) for n, a in self._axes.items()})
        except Mixes:
            raise NotMultilevel from None

    def _read_by(self, cut: Cut, rows: int) -> list[tuple[str, np.ndarray]]:
        """The latents that a cut reads, each with its level for every row."""
        found = []
        for name, axis in self._axes.items():
            for part in (part for part in cut.inputs if part.node is self.program.nodes[name]):
                if part.shape[axis] > 1:
                    raise NotMultilevel
                found.append((name, part.place.get(axis, np.zeros(rows, int))))
        return found

    def _noted(self, cut: Cut, rows: int) -> Cut:
        """Notes the levels that it reads. A row has only one of each site."""
        for name, levels in self._read_by(cut, rows):
            if not np.array_equal(self._levels.setdefault(name, levels), levels):
                raise NotMultilevel
        return cut


def _of_effect(name: str, density: RowDensity | None) -> Callable[[Any, Any], Any]:
    return lambda params, effect: jnp.zeros(()) if density is None else density(params, {name: effect})


def _each(density: Callable[..., Any], params: Any, z: Any, data: Any) -> np.ndarray:
    return np.asarray(each_unit(traced_once(density), params, z, data))

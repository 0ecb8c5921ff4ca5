"""A program whose latents fall into independent units, as a `Model`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax._data.padded import Padded
from emjax._data.ragged import bucket_members
from emjax._errors import ModelError
from emjax._model import Density, Model
from emjax._numpyro.cuts import Cutter
from emjax._numpyro.inputs import UsersCode
from emjax._numpyro.latents import Latents
from emjax._numpyro.layout import Layout, laid_out
from emjax._numpyro.program import Program
from emjax._numpyro.units import Units
from emjax._runtime.compiled import compiled
from emjax._runtime.user_functions import wrapped_anew


class Independent:
    def __init__(self, program: Program, cutter: Cutter, by: str | None, labels: Any) -> None:
        """`labels` is the index of the data's rows, or None."""
        self.program, self.layout = program, laid_out(program, cutter, by)
        self.units = Units(program, cutter, self.layout, _order(program, self.layout, labels))
        self.latents = Latents(program.latents, self.layout)
        self.data, self.density = self.units.data, self.units.log_joint
        if self.layout.of_rows and self.units.sizes.sum() > len(self.layout.blocks[0].units):
            raise ModelError(
                f"Site {self.layout.of_rows[0]!r} has an entry for each row of one plate, and some units have more "
                "rows in another. Write this as an emjax.Model, with Each."
            )

    def model(self, posterior: Any, prepare: Callable[[Any], Any]) -> Model:
        latents, program = self.latents, self.program
        return Model(
            UsersCode(latents.log_joint(self.density.terms)),
            latents.posterior(self.units, program.start)
            if posterior is None
            else latents.completed(posterior),
            prepare=prepare,
            count=UsersCode(self.density.rows) if self.layout.blocks and not program.latents else None,
        )

    def terms(self, density: Density, params: Any, free: dict[str, np.ndarray]) -> np.ndarray:
        """Each unit's density, from all the latents' free coordinates. Units of like size are taken together."""
        z = {name: self._by_unit(name, value) for name, value in free.items()}
        sizes = self.units.sizes.clip(1)
        terms = np.empty(len(sizes))

        def taken(leaves: dict[str, Any], members: np.ndarray) -> dict[str, np.ndarray]:
            return {
                key: leaf.of_groups(members, sizes[members].max())
                if isinstance(leaf, Padded)
                else leaf[members]
                for key, leaf in leaves.items()
            }

        for members in bucket_members(sizes) or [np.arange(len(sizes))]:
            terms[members] = each_unit(density, params, taken(z, members), taken(self.data, members))
        return terms

    def _by_unit(self, name: str, value: np.ndarray) -> Any:
        axes = self.layout.axes[name]
        rows = np.moveaxis(value, axes, range(len(axes))).reshape(-1, *self.latents.shapes[name])
        return self.units.padded(rows, 0) if name in self.layout.of_rows else rows[self.units.order]


def _order(program: Program, layout: Layout, labels: Any) -> np.ndarray:
    """The entry of the plate that each unit is.

    Where the data has as many labelled rows as there are units, results and weights go by those labels. So if each row
    reads an entry of its own, as by `effect[person]`, the units must follow the rows.
    """
    entries = np.arange(layout.count)
    observed = {term.name for term in program.terms if term.kind != "latent"}
    if labels is None or len(labels) != layout.count or any(p.name in observed for p in layout.own.pieces):
        return entries
    orders = (block.units for block in layout.blocks if np.array_equal(np.sort(block.units), entries))
    return next(orders, entries)


def traced_once(density: Callable[..., Any]) -> Density:
    """For `each_unit`. All its evaluations in one call share a trace."""
    return wrapped_anew(Density(UsersCode(density)))


@compiled
def each_unit(density: Density, params: Any, z: Any, data: Any) -> Any:
    return jax.vmap(density, (None, 0, 0))(params, z, data)

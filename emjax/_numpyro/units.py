"""A layout as emjax takes it: data with a first axis of units, and the log-joint of one of them."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._data.padded import Padded
from emjax._numpyro.cuts import Cutter
from emjax._numpyro.inputs import RowDensity, Table
from emjax._numpyro.layout import Layout
from emjax._numpyro.program import Program


class Units:
    """The columns of a layout's blocks, and their density.

    Attributes:
        data: The columns. Those of blocks other than the units' own are padded, under one `"mask"`.
        sizes: Each unit's number of slots for rows, which is that of its longest block.
        log_joint: Of one unit.
        order: The entry of the layout's plate that each unit is.
    """

    def __init__(self, program: Program, cutter: Cutter, layout: Layout, order: np.ndarray) -> None:
        table, self.order, place = Table(program, cutter, reserved=["mask"]), order, np.argsort(order)
        owners = [place[block.units] for block in layout.blocks]
        counts = [np.bincount(own, minlength=layout.count) for own in owners]
        self.sizes = np.max(counts, 0) if counts else np.zeros(layout.count, int)
        self._slots = list(map(self._rows_in_slots, owners, counts))
        own, blocks = table.density(layout.own.cuts, lambda column: column[order]), []
        for i, (block, (_, real)) in enumerate(zip(layout.blocks, self._slots, strict=True)):
            density = table.density(block.cuts, functools.partial(self.padded, block=i))
            flag = "mask" if real.all() else table.store(f"has {block.pieces[0].name}", self._padded(real))
            blocks.append((density, flag, not counts[i].all()))
        self.data = table.data | ({"mask": Padded(None, self.sizes)} if blocks else {})
        self.data = self.data or {"unit": np.arange(layout.count)}  # every unit is alike
        self.log_joint = UnitDensity(own, blocks, layout.of_rows)

    def padded(self, column: np.ndarray, block: int) -> Padded:
        """An array with an entry for each of a block's rows, on axes (units, slots, ...)."""
        return self._padded(column[self._slots[block][0]])

    def _padded(self, values: np.ndarray) -> Padded:
        """A unit with no rows is padded with the next row, so the last unit needs one more."""
        return Padded(np.concatenate([values, values[:1]]), self.sizes)

    def _rows_in_slots(self, owners: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each row's unit. For each slot of each unit: the row, and whether it is real or a repeat."""
        units = np.repeat(np.arange(len(counts)), self.sizes)
        within = np.arange(len(units)) - (np.cumsum(self.sizes) - self.sizes)[units]
        real = within < counts[units]
        ranks = (np.cumsum(counts) - counts)[units] + np.where(real, within, 0)
        return np.argsort(owners, kind="stable")[ranks.clip(max=len(owners) - 1)], real


@dataclass(frozen=True, eq=False)
class UnitDensity:
    """One unit's log-joint, for a z that is a dict by site."""

    own: RowDensity
    #: Each with the key of the column that marks its real rows, and whether some unit has none.
    blocks: list[tuple[RowDensity, str, bool]]
    of_rows: list[str]  # the latents that have an entry for each row of the first block

    def __call__(self, params: Any, z: dict[str, Any], obs: Any) -> Any:
        return sum(map(jnp.sum, jax.tree.leaves(self.terms(params, z, obs))))

    def terms(self, params: Any, z: dict[str, Any], obs: Any) -> tuple[Any, Any]:
        """The sum of those that read no latent of single rows; and those that do, by row, or None."""

        def of_block(density: RowDensity, flag: str, has_gaps: bool, own: dict[str, Any]) -> Any:
            real = obs["mask"] if flag == "mask" else obs["mask"] & obs[flag]
            # A unit with no rows is padded with another's. Far from zero its slope may be NaN, which no mask hides.
            held = {name: _zero_unless(real.any(), value) for name, value in z.items()} if has_gaps else z
            rows = {key: obs[key] for key in (*density.keys.values(), "mask")}
            return jnp.where(real, jax.vmap(lambda row, own: density(params, held | own, row))(rows, own), 0)

        of_rows = {name: z[name] for name in self.of_rows}
        rows = [of_block(*block, {} if i else of_rows) for i, block in enumerate(self.blocks)]
        parts = rows.pop(0) if of_rows else None
        return sum(map(jnp.sum, rows), self.own(params, z, obs)), parts

    def rows(self, obs: Any) -> Any:
        """The unit's number of rows, in all the blocks."""
        return 1 + sum(jnp.sum(obs["mask"] & obs[flag]) for _, flag, _ in self.blocks)


def _zero_unless(kept: Any, value: Any) -> Any:
    """For a real latent. A discrete one stays as it is."""
    return jnp.where(kept, value, 0) if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value

"""A layout as emjax takes it: data with a first axis of units, and the log-joint of one of them."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._data.padded import Padded
from emjax._numpyro.cuts import Cut, Cutter, Part
from emjax._numpyro.layout import Block, Layout
from emjax._numpyro.program import Program

#: The key in z of the latents that belong to single rows, if there are several.
ROWS = "rows"


class Units:
    """Attributes:
    data: The columns of every block. Those of blocks other than the units' own are padded, under one `"mask"`.
    sizes: Each unit's number of such rows.
    log_joint: Of one unit. Its z is a dict by the latents' names.
    log_prior: Or None.
    """

    def __init__(self, program: Program, cutter: Cutter, layout: Layout) -> None:
        self._program, self._cutter, self._layout = program, cutter, layout
        self.data: dict[str, Any] = {}
        counts = [np.bincount(block.units, minlength=layout.count) for block in layout.blocks]
        self.sizes = np.max(counts, 0) if counts else np.zeros(layout.count, int)
        self._slots = [
            self._rows_in_slots(block, own) for block, own in zip(layout.blocks, counts, strict=True)
        ]
        inputs = _Inputs(program)
        own = _Rows(inputs, layout.own, self._columns(layout.own, lambda column: column), None)
        blocks = []
        for i, (block, (_, real)) in enumerate(zip(layout.blocks, self._slots, strict=True)):
            keys = self._columns(block, lambda column, i=i: self.padded(column, i))  # type: ignore[misc]
            flag = None if real.all() else self._stored(f"has {block.pieces[0].name}", self._padded(real))
            blocks.append(_Rows(inputs, block, keys, flag))
        if blocks:
            self.data["mask"] = Padded(None, self.sizes)
        if not self.data:  # as when every unit is alike
            self.data["unit"] = np.arange(layout.count)
        self.log_joint = _LogJoint(own, blocks, layout.of_rows)
        self.log_prior = _LogPrior(inputs, layout.priors) if layout.priors else None

    def padded(self, column: np.ndarray, block: int) -> Padded:
        """An array with an entry for each of a block's rows, on axes (units, rows of a unit, ...)."""
        return self._padded(column[self._slots[block][0]])

    def _padded(self, values: np.ndarray) -> Padded:
        return Padded(
            np.concatenate([values, values[:1]]), self.sizes
        )  # a last unit with no rows repeats the extra one

    def _rows_in_slots(self, block: Block, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A unit has as many slots as its longest block needs. For each slot: this block's row, and whether it is real."""
        units = np.repeat(np.arange(len(counts)), self.sizes)
        within = np.arange(len(units)) - (np.cumsum(self.sizes) - self.sizes)[units]
        real = within < counts[units]
        ranks = (np.cumsum(counts) - counts)[units] + np.where(real, within, 0)
        return np.argsort(block.units, kind="stable")[ranks.clip(max=len(block.units) - 1)], real

    def _columns(self, block: Block, arranged: Callable[[np.ndarray], Any]) -> dict[Part, str]:
        """Stores the columns that a block reads, and gives their keys."""
        keys: dict[Part, str] = {}
        for piece in block.pieces:
            for part in piece.cut.inputs:
                if not (part.node.on_params or part.node.on_data or part in keys):
                    name = self._argument(part) or f"an array in {piece.name}"
                    keys[part] = self._stored(name, arranged(self._cutter.column(part)))
        return keys

    def _argument(self, part: Part) -> str | None:
        """The name of the argument that the column comes from, for messages."""
        value = self._cutter.value_of(part.node)
        arrays = ((name, own) for name, own in self._program.arguments.items() if isinstance(own, np.ndarray))
        return next((name for name, own in arrays if np.may_share_memory(own, value)), None)

    def _stored(self, name: str, column: Any) -> str:
        while name in self.data or name == "mask":
            name += "'"
        self.data[name] = column
        return name


class _Inputs:
    """Which parameter or latent each input of the graph is."""

    def __init__(self, program: Program) -> None:
        self._structure, self._params = jax.tree.structure(program.start), program.graph.params
        self._latents = {node: name for name, node in program.nodes.items()}

    def total(self, cuts: Iterable[Cut], params: Any, z: Any, columns: dict[Part, Any]) -> Any:
        """The grand sum of the cuts, for one row."""
        leaves = dict(zip(self._params, self._structure.flatten_up_to(params), strict=True))

        def read(part: Part) -> Any:
            node = part.node
            value = (
                leaves[node] if node.on_params else z[self._latents[node]] if node.on_data else columns[part]
            )
            return jnp.asarray(value, node.dtype).reshape(part.shape)

        return sum((jnp.sum(cut(read)) for cut in cuts), jnp.zeros(()))


class _Rows:
    """The density of one row of a block."""

    def __init__(self, inputs: _Inputs, block: Block, keys: dict[Part, str], flag: str | None) -> None:
        self._inputs, self._cuts, self._keys, self._flag = (
            inputs,
            [own.cut for own in block.pieces],
            keys,
            flag,
        )

    def of_row(self, params: Any, z: Any, row: Any) -> Any:
        return self._inputs.total(self._cuts, params, z, {part: row[key] for part, key in self._keys.items()})

    def of_unit(self, params: Any, z: Any, of_rows: Any, obs: Any) -> Any:
        """An entry for each slot, which is zero in the padding."""
        rows = {key: obs[key] for key in (*self._keys.values(), "mask")}
        each = jax.vmap(lambda row, own: self.of_row(params, z | own, row))(rows, of_rows)
        return jnp.where(obs["mask"] if self._flag is None else obs["mask"] & obs[self._flag], each, 0)


class _LogJoint:
    def __init__(self, own: _Rows, blocks: list[_Rows], of_rows: list[str]) -> None:
        self._own, self._blocks, self._of_rows = own, blocks, of_rows

    def __call__(self, params: Any, z: dict[str, Any], obs: Any) -> tuple[Any, Any]:
        """The sum of the terms that read no latent of single rows; and those that do, by row, or None."""
        of_rows = {name: z[name] for name in self._of_rows}
        rows = [block.of_unit(params, z, {} if i else of_rows, obs) for i, block in enumerate(self._blocks)]
        parts = rows.pop(0) if of_rows else None
        return sum(map(jnp.sum, rows), self._own.of_row(params, z, obs)), parts


class _LogPrior:
    def __init__(self, inputs: _Inputs, cuts: list[Cut]) -> None:
        self._inputs, self._cuts = inputs, cuts

    def __call__(self, params: Any) -> Any:
        return self._inputs.total(self._cuts, params, {}, {})

"""What the cuts of a program read: the parameters, the latents, and columns of the data."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._numpyro.cuts import Cut, Cutter, Part
from emjax._numpyro.program import Program


def is_column(part: Part) -> bool:
    return not (part.node.on_params or part.node.on_data)


class RowDensity:
    """The grand sum of some cuts, for one row. `keys` gives each column's key in the row, and z is a dict by site."""

    def __init__(self, program: Program, cuts: Iterable[Cut], keys: dict[Part, str]) -> None:
        self.keys, self._cuts = keys, list(cuts)
        self._structure: Any = jax.tree.structure(program.start)
        self._params = program.graph.params
        self._latents = {node: name for name, node in program.nodes.items()}

    def __call__(self, params: Any, z: Any = None, row: Any = None) -> Any:
        leaves = dict(zip(self._params, self._structure.flatten_up_to(params), strict=True))

        def read(part: Part) -> Any:
            node = part.node
            if is_column(part):
                value = row[self.keys[part]]
            else:
                value = leaves[node] if node.on_params else z[self._latents[node]]
            value, shape = jnp.asarray(value, node.dtype), tuple(size for size in part.shape if size != 1)
            return value if value.shape == shape else value.reshape(shape)

        terms = [jnp.asarray(cut.squeezed(read)) for cut in self._cuts] or [jnp.zeros(())]
        return functools.reduce(jnp.add, (own.sum() if own.shape else own for own in terms))


class Table:
    """The columns, as `data`. Their keys appear in messages, so each is named for its argument or its site."""

    def __init__(self, program: Program, cutter: Cutter, reserved: Iterable[str]) -> None:
        self._program, self._cutter, self._reserved = program, cutter, set(reserved)
        self.data: dict[str, Any] = {}

    def density(
        self, cuts: list[tuple[str, Cut]], arranged: Callable[[np.ndarray], Any] = np.asarray
    ) -> RowDensity:
        """Of these cuts, each with its site's name. The columns that they read are stored as `arranged`."""
        keys: dict[Part, str] = {}
        for site, cut in cuts:
            for part in filter(is_column, cut.inputs):
                if part not in keys:
                    name = self._argument(part) or f"an array in {site}"
                    keys[part] = self.store(name, arranged(self._cutter.column(part)))
        return RowDensity(self._program, (cut for _, cut in cuts), keys)

    def store(self, name: str, column: Any) -> str:
        """Returns its key."""
        while name in self.data or name in self._reserved:
            name += "'"
        self.data[name] = column
        return name

    def _argument(self, part: Part) -> str | None:
        value = self._cutter.value_of(part.node)
        arrays = ((name, own) for name, own in self._program.arguments.items() if isinstance(own, np.ndarray))
        return next((name for name, own in arrays if np.shares_memory(own, value)), None)


class UsersCode:
    """A function that is made from the user's program. Like the user's own, the cache knows it by its trace."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self.__module__ = fn, "numpyro"

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

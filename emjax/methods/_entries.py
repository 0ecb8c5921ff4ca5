"""Settings that give a value to entries of the parameters, such as a mask or bounds, as a prefix tree."""

from typing import Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.trees import as_arrays, path_name
from emjax._errors import InputError
from emjax.constraints._coordinates import Coordinates, children, key_of


class Entries:
    """Concrete, and compared by value. A key left out of a dict gets a default."""

    def __init__(self, tree: Any, name: str) -> None:
        if is_traced(tree):
            raise InputError(f"{name} must be concrete, not traced. Use Python numbers or NumPy arrays.")
        self.name, self.tree = name, jax.tree.map(np.array, as_arrays(tree, name))
        leaves, structure = jax.tree.flatten(self.tree)
        self.key = structure, tuple((leaf.shape, leaf.tobytes()) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Entries) and self.key == other.key

    def __repr__(self) -> str:
        return repr(self.tree)

    def spread(self, coordinates: Coordinates, default: Any) -> np.ndarray:
        """One value for each entry of the flattened parameters."""

        def visit(given: Any, params: Any, path: tuple[Any, ...]) -> list[np.ndarray]:
            name, own = path_name("params", path), children(params)
            if own is None and isinstance(given, dict):  # an array's keys are the indices of its rows
                rows = params if params.ndim else ()
                own = [(jax.tree_util.SequenceKey(i), np.asarray(row)) for i, row in enumerate(rows)]
            if own is None:
                try:
                    value = np.asarray(default if given is None else given, type(default))
                    return [np.broadcast_to(value, params.shape).ravel()]
                except (TypeError, ValueError):
                    raise InputError(
                        f"{self.name} gives {given!r} for {name}, of shape {params.shape}."
                    ) from None
            keys = [key_of(key) for key, _ in own]
            if given is None or isinstance(given, np.ndarray):
                parts = dict.fromkeys(keys, given) if np.ndim(given) == 0 else dict(enumerate(given))  # type: ignore[arg-type]
            else:
                parts = {key_of(key): child for key, child in children(given) or []}
            for key in parts:
                if key not in keys:
                    raise InputError(f"{self.name} names {key!r}, but {name} has no such key. It has {keys}.")
            return [v for key, child in own for v in visit(parts.get(key_of(key)), child, (*path, key))]

        return np.concatenate(visit(self.tree, coordinates.tree(map(np.zeros, coordinates.shapes)), ()))

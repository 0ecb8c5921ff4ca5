"""A whole pytree of parameters as one flat vector of free coordinates."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.host import host, xp
from emjax._arrays.precision import epsilon, float_type
from emjax._data.read import read_params
from emjax._data.trees import index_text, leaf_name, path_name
from emjax._errors import InputError, ModelError
from emjax._runtime.cache import by_structure
from emjax._runtime.compiled import compiled, compiled_within
from emjax._runtime.settings import with_usual_settings
from emjax._runtime.user_functions import wrapped_anew
from emjax._settings import Settings
from emjax._symbolic.jaxprs import is_plain, is_tracing
from emjax.constraints._base import Constraint, Edges, Shape
from emjax.constraints._bounds import Real


class Coordinates(Settings):
    """The map between parameters and free coordinates. `emjax.coordinates` builds one."""

    _arrays = ("_constraints",)

    def __init__(self, constraints: Any, params: Any) -> None:
        self._structure: Any = jax.tree.structure(params)
        leaves = jax.tree.leaves(params)
        self.shapes: tuple[Shape, ...] = tuple(leaf.shape for leaf in leaves)
        self._constraints: tuple[Constraint, ...] = tuple(_match(constraints, params, ()))
        for path, (constraint, shape) in zip(self.paths(), self.leaves(), strict=True):
            try:
                constraint.validate(shape)
            except ModelError as error:
                raise ModelError(f"{path_name('params', path)} has shape {shape}, but {error}.") from None
        self.sizes = tuple(len(constraint.entries(shape)) for constraint, shape in self.leaves())
        self._logs = self.by_coordinate(lambda constraint, shape: constraint.logarithmic(shape)).tobytes()

    @property
    def size(self) -> int:
        """The number of free coordinates."""
        return sum(self.sizes)

    @property
    def names(self) -> list[str]:
        """For each free coordinate, the entry of the parameters that it stands for."""
        return [
            leaf_name(path) + index_text(np.unravel_index(entry, shape))
            for path, (constraint, shape) in zip(self.paths(), self.leaves(), strict=True)
            for entry in constraint.entries(shape)
        ]

    @with_usual_settings
    def to_free(self, params: Any) -> Array:
        """Parameters as a vector. Entries on the boundary are moved just inside; outside, they are an error."""
        return wrapped_anew(self).placed(self.read(params), start_margin(), "params")

    def from_free(self, vector: Any) -> Any:
        """The parameters that a vector stands for."""
        if host() or is_tracing():  # within a call, which has wrapped the user's functions
            return self._at(vector)
        return with_usual_settings(lambda: wrapped_anew(self)._at(vector))()

    def _at(self, vector: Any) -> Any:
        vector = vector if host() else jnp.asarray(vector, float_type())
        if vector.shape != (self.size,):
            raise InputError(f"Expected a vector of {self.size} free coordinates; got shape {vector.shape}.")
        return _parameters(self, vector)

    def __repr__(self) -> str:
        return f"Coordinates(size={self.size})"

    def read(self, params: Any, root: str = "params") -> Any:
        """Parameters as arrays, checked to be laid out like these coordinates."""
        params = read_params(params, root)
        found, expected = jax.tree.map(np.shape, params), self.tree(self.shapes)
        if self._structure != jax.tree.structure(params) or found != expected:
            raise InputError(f"{root} must have the shapes {expected}; got {found}.")
        return params

    def free_vector(self, params: Any, margin: float) -> Array:
        pairs = zip(self._constraints, jax.tree.leaves(params), strict=True)
        return jnp.concatenate([c.to_free(jnp.asarray(leaf), margin) for c, leaf in pairs])

    @compiled
    def checked_vector(self, params: Any, *, margin: float) -> tuple[Array, Any]:
        """The vector, all NaN if some entry breaks its constraint; and which entries do."""
        pairs = zip(self._constraints, jax.tree.leaves(jax.lax.stop_gradient(params)), strict=True)
        outside = [c.outside(jnp.asarray(leaf)) for c, leaf in pairs]
        broken = jnp.array([flags.any() for flags in outside]).any()
        return self.free_vector(params, margin) + jnp.where(broken, jnp.nan, 0), self.tree(outside)

    def placed(self, params: Any, margin: float, root: str) -> Array:
        """The vector. An entry outside its constraint is an error; under a transform, it gives NaN."""
        x, outside = self.checked_vector(params, margin=margin)
        if is_plain():
            self._raise_outside(params, outside, root)
        return x

    def _raise_outside(self, params: Any, outside: Any, root: str) -> None:
        flagged = zip(self.paths(), self._constraints, *map(jax.tree.leaves, (params, outside)), strict=True)
        for path, constraint, leaf, flags in flagged:
            if np.asarray(flags).any():
                index, leaf = tuple(np.argwhere(np.asarray(flags))[0]), np.asarray(leaf)
                joined = constraint.joined_axes(leaf.shape)
                context = f", in {leaf[index[: leaf.ndim - joined]].tolist()}" if joined else ""
                raise InputError(
                    f"{path_name(root, path)}{index_text(index)} is {leaf[index]}{context[:200]}, which is outside "
                    f"its constraint {type(constraint).__name__}: it must be {constraint.requirement()}."
                )

    def tree(self, leaves: Any) -> Any:
        return jax.tree.unflatten(self._structure, list(leaves))

    def paths(self) -> list[Any]:
        return [path for path, _ in jax.tree.leaves_with_path(self.tree(range(len(self.shapes))))]

    def leaves(self) -> Iterator[tuple[Constraint, Shape]]:
        return zip(self._constraints, self.shapes, strict=True)

    def split(self, vector: Array) -> Iterator[tuple[Constraint, Shape, Array]]:
        pieces = jnp.split(vector, list(itertools.accumulate(self.sizes[:-1])))
        return zip(self._constraints, self.shapes, pieces, strict=True)

    def by_coordinate(self, fn: Callable[[Constraint, Shape], np.ndarray]) -> np.ndarray:
        return np.concatenate([fn(constraint, shape) for constraint, shape in self.leaves()])

    def logarithmic(self) -> np.ndarray:
        return np.frombuffer(self._logs, bool)

    def entries(self) -> np.ndarray:
        """Each coordinate's entry, as an index into the flattened parameters."""
        offsets = iter(np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)]))
        return self.by_coordinate(lambda constraint, shape: next(offsets) + constraint.entries(shape))

    def unravel(self, entries: Array) -> Any:
        """One value for each entry of the parameters, as a tree like them."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])[:-1]
        return self.tree(map(xp.reshape, xp.split(entries, ends), self.shapes))

    @compiled
    def edges(self, vector: Array) -> Edges:
        edges = [constraint.edges(free, shape) for constraint, shape, free in self.split(vector)]
        direction = jax.scipy.linalg.block_diag(*(edge.direction for edge in edges))
        _, *flags = zip(*edges, strict=True)
        return Edges(direction, *map(jnp.concatenate, flags))

    @by_structure
    def edge_counts(self) -> list[int]:
        def count(constraint: Constraint, shape: Shape, size: int) -> int:
            free = jax.ShapeDtypeStruct((size,), float_type())
            return len(jax.eval_shape(functools.partial(constraint.edges, shape=shape), free).touching)

        return list(map(count, self._constraints, self.shapes, self.sizes))

    @compiled
    def at_edges(self, active: Array) -> Any:
        pieces = jnp.split(active, list(itertools.accumulate(self.edge_counts()[:-1])))
        return self.tree(c.at_edges(a, shape) for (c, shape), a in zip(self.leaves(), pieces, strict=True))

    @compiled
    def drawn_in(self, flagged: Any, params: Any) -> Any:
        leaves = zip(self._constraints, *map(jax.tree.leaves, (flagged, params)), strict=True)
        return self.tree(constraint.drawn_in(own, value) for constraint, own, value in leaves)


@compiled_within
def _parameters(coordinates: Coordinates, vector: Array) -> Any:
    return coordinates.tree(c.from_free(free, shape) for c, shape, free in coordinates.split(vector))


def start_margin() -> float:
    """How far inside a start on the boundary is moved: near, yet with a slope that rounding cannot hide."""
    return epsilon() ** (1 / 3)


def is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)


def _match(constraints: Any, params: Any, path: tuple[Any, ...]) -> list[Constraint]:
    """One constraint for each leaf, from a prefix tree."""
    if constraints is None or is_constraint(constraints):
        return [Real() if constraints is None else constraints] * len(jax.tree.leaves(params))
    name = path_name("params", path)
    parts = children(params)
    if parts is None:
        raise ModelError(f"{name} is one array, so it takes one constraint; got {constraints!r}.")
    given = {key_of(key): child for key, child in children(constraints) or []}
    keys = [key_of(key) for key, _ in parts]
    for key in given:
        if key not in keys:
            raise ModelError(f"There is a constraint on {key!r}, but {name} has no such key. It has {keys}.")
    if not isinstance(constraints, dict) and len(given) != len(keys):
        raise ModelError(f"{name} has {len(keys)} parts, but its constraints have {len(given)}.")
    return [c for key, child in parts for c in _match(given.get(key_of(key)), child, (*path, key))]


def children(node: Any) -> list[tuple[Any, Any]] | None:
    items = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return None if items and not items[0][0] else [(path[0], child) for path, child in items]


def key_of(key: Any) -> Any:
    return next(getattr(key, field) for field in ("key", "name", "idx") if hasattr(key, field))

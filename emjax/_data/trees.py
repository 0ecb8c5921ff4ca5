"""Turn what a user passed into a pytree of numeric arrays, and name its parts in messages."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._arrays.keys import is_key
from emjax._arrays.precision import float_type
from emjax._data.padded import Padded
from emjax._data.sparse import SparseRows, is_sparse
from emjax._errors import InputError

#: A column whose spread is below this share of its size is a constant, with float64's own rounding.
_CONSTANT = 1e-13


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict):
    """A DataFrame that `group` has gathered: a dict of its columns, and also a matrix with them on its last axis."""

    def matrix(self) -> Any:
        return (jnp if is_traced(self) else np).stack(list(self.values()), -1)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*np.shape(next(iter(self.values()))), len(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.matrix(), dtype)

    def __matmul__(self, other: Any) -> Any:
        return jnp.asarray(self.matrix()) @ other

    def tree_flatten_with_keys(self) -> Any:
        return [(jax.tree_util.DictKey(key), self[key]) for key in sorted(self)], tuple(self)

    @classmethod
    def tree_unflatten(cls, order: tuple[Any, ...], leaves: Any) -> "Columns":
        by_key = dict(zip(sorted(order), leaves, strict=True))
        return cls((key, by_key[key]) for key in order)


def _on_matrix(name: str) -> Any:
    def method(self: Columns, *others: Any) -> Any:
        if others and isinstance(others[0], dict):  # two of them are compared as dicts are
            return getattr(dict, name, lambda *_: NotImplemented)(self, *others)
        return getattr(jnp.asarray(self.matrix()), name)(*others)

    return method


# Python would otherwise answer `obs["y"] == 1` with a silent False.
for _name in "eq ne lt le gt ge neg add radd sub rsub mul rmul truediv rtruediv pow".split():  # noqa: SIM905
    setattr(Columns, f"__{_name}__", _on_matrix(f"__{_name}__"))


class Annotated(dict):
    """Data with notes on where it came from, which no pass needs."""


class Indices:
    """A pytree that emjax itself has made. Its integers are as wide as they need be."""


def is_frame(value: Any) -> bool:
    """A pandas or polars DataFrame, recognised without importing either."""
    return hasattr(value, "columns") and hasattr(value, "to_numpy") and len(value.shape) == 2


def path_name(root: str, path: Any) -> str:
    """`data['y']`, from "data" and a key path."""
    return root + jax.tree_util.keystr(path)


def leaf_name(path: Any) -> str:
    """A short name for a leaf of the parameters: `rate`, or `layer.bias`."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def index_text(index: Any) -> str:
    """`[0,1]`, or nothing for a scalar."""
    return f"[{','.join(map(str, index))}]" if len(index) else ""


def columns(frame: Any) -> dict[Any, Any]:
    """A DataFrame as a dict of its columns."""
    names = list(frame.columns)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The DataFrame has more than one column named {repeated[0]!r}. Rename one.")
    if len({isinstance(name, str) for name in names}) > 1:
        raise InputError(f"The DataFrame's column names mix text and numbers: {names}. Make them all text.")
    return {name: frame[name] for name in names}


def as_arrays(tree: Any, root: str, *, floats: bool = False) -> Any:
    """Every leaf as an array in JAX's default precision. A list of numbers is one array.

    Concrete leaves stay concrete. With `floats`, integers and booleans become floats too.
    """

    def convert(path: Any, leaf: Any) -> Any:
        name = path_name(root, path)
        if isinstance(leaf, Indices):
            return leaf
        if is_frame(leaf):
            return as_arrays(columns(leaf), name, floats=floats)
        if is_sparse(leaf) and root.startswith("data"):
            return as_arrays(SparseRows.of(leaf, name), name, floats=floats)
        if isinstance(leaf, Mapping):  # one that JAX does not know
            return as_arrays(dict(leaf), name, floats=floats)
        if isinstance(leaf, np.ndarray) and leaf.dtype.names:
            return as_arrays({field: leaf[field] for field in leaf.dtype.names}, name, floats=floats)
        return _widened(_numeric(leaf, name), name, floats)

    return jax.tree.map_with_path(
        convert, tree, is_leaf=lambda node: isinstance(node, Indices | Padded) or _is_list_of_numbers(node)
    )


def as_wide_arrays(tree: Any, root: str, *, floats: bool = False) -> Any:
    """For what is kept for later calls, which choose their own precision: with x64 off, NumPy's arrays in 64 bits."""
    if float_type() == np.float64 or is_traced(tree):
        return as_arrays(tree, root, floats=floats)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        arrays = as_arrays(tree, root, floats=floats)
    return jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), arrays)


def _is_list_of_numbers(value: Any) -> bool:
    def scalar(item: Any) -> bool:
        return isinstance(item, numbers.Number | str) or getattr(item, "shape", None) == ()

    def row(item: Any) -> bool:
        return isinstance(item, list | tuple) and all(i is None or scalar(i) or row(i) for i in item)

    return isinstance(value, list) and row(value) and (not value or any(i is not None for i in value))


def _numeric(leaf: Any, name: str) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, np.ma.MaskedArray):
        return (
            np.ma.filled(leaf.astype(float), np.nan) if np.ma.is_masked(leaf) else _numeric(leaf.data, name)
        )
    try:
        array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length. Pad them; see emjax.group.") from None
    if array.dtype.kind == "O" and array.ndim:
        return _from_objects(array, name, _remedy(leaf))
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        first = f"row 0 holds {array.ravel()[0]!r}" if array.ndim and array.size else f"it is {leaf!r}"
        raise InputError(f"{name} is not numeric: {first}. {_remedy(leaf)}")
    return array


def _remedy(leaf: Any) -> str:
    dtype = str(getattr(leaf, "dtype", "")).lower()
    if dtype.startswith(("categor", "enum")):
        codes = ".cat.codes, in which a gap is -1" if dtype == "category" else ".to_physical()"
        return f"Drop it, or pass its codes: {codes}."
    if dtype.startswith(("date", "time", "duration", "period")):
        return "Drop it, or give it as a number of days or seconds from some origin."
    return "Drop it, or code it as numbers."


def _from_objects(array: Any, name: str, remedy: str) -> np.ndarray:
    """Object arrays come from columns of text, of vectors, or with gaps, which become NaN."""
    if array.ndim == 1 and array.size and all(isinstance(item, list | np.ndarray) for item in array):
        return _numeric(list(array), name)
    values = []
    for position, item in enumerate(array.flat):
        missing = item is None or type(item).__name__ == "NAType"
        if not missing and (isinstance(item, complex) or not isinstance(item, numbers.Number | np.bool_)):
            row = np.unravel_index(position, array.shape)[0]
            raise InputError(f"{name} is not numeric: row {row} holds {item!r}. {remedy}")
        values.append(np.nan if missing else item)
    result = np.array(values).reshape(array.shape)
    return result.astype(float) if result.dtype.kind == "O" else result


def _widened(array: Any, name: str, floats: bool) -> Any:
    """Narrow integers would overflow inside the user's arithmetic, so they are widened."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) or (array.dtype == bool and not floats):
        return array
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise InputError(f"{name} is complex. Pass its real and imaginary parts as two leaves.")
    whole = jnp.issubdtype(array.dtype, jnp.integer) and not floats
    dtype = jax.dtypes.canonicalize_dtype(int) if whole else float_type()
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    with np.errstate(over="ignore"):
        result = array.astype(dtype, copy=False)
    if not np.can_cast(array.dtype, dtype):
        lost = result != array if whole else np.isinf(result) & np.isfinite(array)
        if lost.any():
            index = tuple(np.argwhere(lost)[0])
            raise InputError(
                f"{name}{index_text(index)} is {array[index]}, too large for {np.dtype(dtype).name}. "
                'Rescale it, or call jax.config.update("jax_enable_x64", True).'
            )
        if not whole and array.ndim and len(array) and name.startswith("data"):
            _raise_if_flattened(array, result, name)
    return result


def _raise_if_flattened(array: np.ndarray, rounded: np.ndarray, name: str) -> None:
    """A column that float32 makes constant. One that it only blurs still shows that, and the audit finds it."""
    (low, high), (least, most) = ((np.fmin.reduce(own), np.fmax.reduce(own)) for own in (array, rounded))
    with np.errstate(invalid="ignore"):
        flattened = (least == most) & (high - low > _CONSTANT * np.abs(high))
    if flattened.any():
        raise InputError(
            f"{name} runs from {low[flattened][0]} to {high[flattened][0]}, which float32 rounds to one value. "
            'Subtract an origin from it, or call jax.config.update("jax_enable_x64", True).'
        )


def flat(tree: Any) -> Any:
    """All the entries of a pytree, as one vector. It is NumPy's unless some are traced."""
    library = jnp if is_traced(tree) else np
    return library.concatenate([library.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def with_defaults(given: Any, defaults: Any) -> Any:
    """Nested dicts, with the default for each key that is not given."""
    if not (isinstance(given, Mapping) and isinstance(defaults, Mapping)):
        return given
    return {**defaults, **{key: with_defaults(own, defaults.get(key)) for key, own in given.items()}}

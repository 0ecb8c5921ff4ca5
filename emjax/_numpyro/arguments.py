"""The data, as a program's keyword arguments."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.rows import aligned
from emjax._data.trees import as_arrays, columns, is_frame
from emjax._errors import InputError


def keywords(program: Callable[..., Any], data: Any) -> dict[str, Any]:
    """Checked against the program's signature. Of a DataFrame, the columns that the program takes."""
    signature = inspect.signature(program)
    if is_frame(data):
        takes_all = any(own.kind is own.VAR_KEYWORD for own in signature.parameters.values())
        data = {name: own for name, own in columns(data).items() if takes_all or name in signature.parameters}
    if not isinstance(data, Mapping):
        got = "this call takes no data" if data is None else f"got a {type(data).__name__}"
        raise InputError(
            f"A NumPyro program is read with its data, which is a dict of the keyword arguments of {signature}; {got}."
        )
    try:
        signature.bind(**data)
    except TypeError as error:
        raise InputError(
            f"The data has the keys {list(data)}, but the program takes {signature}: {error}."
        ) from None
    if is_traced(list(data.values())):
        raise InputError(
            "A NumPyro program is read and checked on the values of its data, so the data cannot be an argument of "
            "jit, vmap or grad. Close over it."
        )
    return dict(aligned(data, None, "weights")[0])


def forms_of(arguments: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """In the order in which to try them. A program may use NumPy on its arrays, or JAX's indexing, or pandas."""
    arrays = {name: _as_array(name, value) for name, value in arguments.items()}
    longest = max((len(own) for own in arrays.values() if _is_numeric(own) and own.ndim), default=0)
    if tables := {name: own for name, own in arguments.items() if _is_keyed(own) and len(own) < longest}:
        yield arrays | tables  # pandas reads `covariate[group]` by label, where an array would go by position
    yield arrays
    yield {name: jnp.asarray(own) if _is_numeric(own) else own for name, own in arrays.items()}
    yield arguments


def _as_array(name: str, value: Any) -> Any:
    """A NumPy array in the call's precision, if it is an array, a list, a Series or a frame of numbers."""
    if not (isinstance(value, np.ndarray | jax.Array | list) or hasattr(value, "to_numpy")):
        return value
    try:
        found = as_arrays(value.to_numpy() if is_frame(value) else value, f"data[{name!r}]")
    except InputError:  # such as labels, which the program may code itself
        return value
    return np.asarray(found) if isinstance(found, np.ndarray | jax.Array) else value


def _is_keyed(value: Any) -> bool:
    """Whether it is a Series whose labels are integers, but not its positions."""
    index = getattr(value, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", None) not in ("i", "u") or is_frame(value):
        return False
    return not np.array_equal(np.asarray(index), np.arange(len(value)))


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"

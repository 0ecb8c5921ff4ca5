"""The structure of a user's parameters as JSON, and back."""

import collections
import keyword
from typing import Any

import numpy as np

from emjax._errors import InputError
from emjax.constraints._coordinates import children, key_of


def describe(node: Any) -> Any:
    """Containers by kind, with "array" for each leaf, in the order in which JAX flattens them."""
    if node is None:
        return None
    if (parts := children(node)) is None:
        return "array"
    items = [describe(child) for _, child in parts]
    if type(node) in (list, tuple):
        return {"kind": type(node).__name__, "items": items}
    kind = "dict" if type(node) is dict else "mapping" if isinstance(node, dict) else "record"
    return {
        "kind": kind,
        "name": type(node).__name__,
        "keys": [_key(key_of(k)) for k, _ in parts],
        "items": items,
    }


def rebuild(description: Any) -> Any:
    """A tree of that structure, with zeros for leaves. A class of the user's own becomes a named tuple."""
    if description is None or description == "array":
        return description and 0
    kind, items = description["kind"], [rebuild(item) for item in description["items"]]
    if kind in ("list", "tuple"):
        return items if kind == "list" else tuple(items)
    keys = [_tuples(key) for key in description["keys"]]
    if kind == "record":
        name = description["name"]
        name = name if name.isidentifier() and not keyword.iskeyword(name) else "Record"
        return collections.namedtuple(name, map(str, keys), rename=True)(*items)
    return {"dict": dict, "mapping": collections.OrderedDict}[kind](zip(keys, items, strict=True))


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return [_key(part) for part in key]
    key = key.item() if isinstance(key, np.generic) else key
    key = str(key) if isinstance(key, str) else key
    if type(key) not in (str, int, float, bool):
        raise InputError(
            f"The parameters have the key {key!r}, which a file cannot hold. Use text or numbers."
        )
    return key


def _tuples(key: Any) -> Any:
    return tuple(map(_tuples, key)) if isinstance(key, list) else key

"""A fit as a file.

The manifest mirrors the result's classes field by field. A field that is shaped like the parameters is a
list of arrays, and their structure is stored once. To add or change a field, raise the format's version and
migrate older manifests in `load`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._api.result import Details, Fit, History, Restarts
from emjax._data.read import read_params
from emjax._data.trees import is_traced
from emjax._errors import InputError
from emjax._files import archive, structure
from emjax._fitting.inference import Inference
from emjax._fitting.intervals import Limits

_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in (Fit, Restarts, History, Details, Inference, Limits)}
_LIKE_PARAMS = {"params", "mc_error", "stderr", "at_boundary", "unidentified", "_params", "collapsed"}


def save(path: Any, fit: Fit) -> None:
    """Write a fit, or a batch of fits, atomically. The file holds neither the model nor the data."""
    if not isinstance(fit, Fit) or is_traced(fit):
        raise InputError(
            f"save takes a path and then a Fit, outside any transform; got {type(fit).__name__}."
        )
    arrays: dict[str, np.ndarray] = {}

    def encoded(value: Any, name: str) -> Any:
        if value is None or isinstance(value, str):
            return value
        if name.rpartition(".")[2] in _LIKE_PARAMS:
            return {"leaves": encoded(jax.tree.leaves(value), f"{name}.leaves")}
        if isinstance(value, list):
            return [encoded(item, f"{name}.{i}") for i, item in enumerate(value)]
        if type(value) in _CLASSES.values():
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            fields = {key: encoded(getattr(value, key), f"{name}.{key}") for key in names}
            return {"class": type(value).__name__, "fields": fields}
        arrays[name] = np.asarray(value)
        return {"array": name}

    manifest = {"params": structure.describe(fit.params), "fit": encoded(fit, "fit")}
    archive.write(archive.read_path(path), "fit", manifest, arrays)


def load(path: Any, *, like: Any = None) -> Fit:
    """Read a fit that `save` wrote, in the precision in which it was saved. No code is run.

    Args:
        like: Parameters whose structure to use. Without it, dicts, lists and tuples come back as they were,
            and a class of your own comes back as a named tuple.
    """
    path = archive.read_path(path)
    manifest, arrays = archive.read(path, "fit")

    def decoded(item: Any) -> Any:
        if item is None or isinstance(item, str):
            return item
        if isinstance(item, list):
            return list(map(decoded, item))
        if "leaves" in item:
            return jax.tree.unflatten(layout, decoded(item["leaves"]))
        if "class" in item:
            return _CLASSES[item["class"]](**{key: decoded(value) for key, value in item["fields"].items()})
        array = arrays[item["array"]]
        # Where JAX's setting would round it, it stays a NumPy array.
        return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array

    with archive.intact(path):
        layout = jax.tree.structure(structure.rebuild(manifest["params"]))
        if like is not None:
            like = read_params(like, "like")
            if _unnamed(structure.describe(like)) != _unnamed(manifest["params"]):
                raise InputError(f"like does not have the structure of the saved parameters, {layout}.")
            layout = jax.tree.structure(like)
        fit = decoded(manifest["fit"])
        if not isinstance(fit, Fit):
            raise ValueError("no fit")
    return fit


def _unnamed(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    return description.get("keys"), [_unnamed(item) for item in description["items"]]

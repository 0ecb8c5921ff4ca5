"""A fit as a file, in the format of `_files/schema.py`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._data.read import read_params, source_in
from emjax._errors import InputError
from emjax._files import archive, schema, structure
from emjax._inference.covariance import Inference
from emjax._inference.intervals import Limits
from emjax._reports.result import Details, Fit, History, Restarts, shown, with_columns
from emjax._runtime.settings import with_usual_settings

#: Among the columns, it says that the estimates have been changed since, or have been through a transform.
_UNCONFIRMED = "unconfirmed"
#: The class that holds each of the schema's records.
_HOLDERS: dict[str, Any] = {
    "Fit": Fit,
    "Restarts": Restarts,
    "History": History,
    "Details": Details,
    "Inference": Inference,
    "Limits": Limits,
}


@with_usual_settings
def save(path: Any, fit: Fit) -> None:
    """Write a fit, or a batch of fits, atomically. The file holds neither the model nor the data."""
    if not isinstance(fit, Fit) or is_traced(fit):
        raise InputError(
            f"save takes a path and then a Fit, outside any transform; got {type(fit).__name__}."
        )
    arrays: dict[str, np.ndarray] = {}

    def encoded(value: Any, kind: Any, name: str) -> Any:
        if value is None or kind is schema.TEXT:
            return value
        if kind is schema.ARRAY:
            arrays[name] = np.asarray(value)
            return {"array": name}
        if kind is schema.LIKE_PARAMS:
            leaves = enumerate(jax.tree.leaves(value))
            return {"leaves": [encoded(leaf, schema.ARRAY, f"{name}.leaves.{i}") for i, leaf in leaves]}
        if isinstance(kind, schema.Records):
            return [encoded(item, kind.name, f"{name}.{i}") for i, item in enumerate(value)]
        fields = {
            key: encoded(
                value.estimates if (kind, key) == ("Fit", "params") else getattr(value, key),
                own,
                f"{name}.{key}",
            )
            for key, own in schema.RECORDS[kind].items()
        }
        return {"class": kind, "fields": fields}

    description, source = structure.describe(fit.estimates), source_in(fit)
    doubt = {} if not source.names or source.describes(fit.params) else {_UNCONFIRMED: ()}
    manifest = {
        "params": description,
        "columns": source.names | doubt,
        "fit": encoded(fit, "Fit", "fit"),
    }
    try:
        _decoded(manifest, arrays, jax.tree.structure(structure.rebuild(description)), np.asarray)
    except ValueError as error:
        raise InputError(f"This fit could not be loaded again, so it is not saved: {error}") from error
    archive.write(archive.read_path(path), "fit", manifest, arrays)


@with_usual_settings
def load(path: Any, *, like: Any = None) -> Fit:
    """Read a fit that `save` wrote, in the precision in which it was saved. No code is run.

    Args:
        like: Parameters whose structure to use. Without it, dicts, lists and tuples come back as they were,
            and a class of your own comes back as a named tuple.
    """
    path = archive.read_path(path)
    manifest, arrays = archive.read(path, "fit")
    with archive.intact(path):
        layout = jax.tree.structure(structure.rebuild(manifest["params"]))
        if like is not None:
            like = read_params(like, "like")
            if _unnamed(structure.describe(like)) != _unnamed(manifest["params"]):
                raise InputError(f"like does not have the structure of the saved parameters, {layout}.")
            layout = jax.tree.structure(like)
        if manifest["version"] < 3:
            fields, never = manifest["fit"]["fields"], {"array": "never"}
            arrays["never"] = np.zeros(arrays[fields["restarts"]["fields"]["status"]["array"]].shape, bool)
            fields["_details"]["fields"] |= {"dropped": never, "out_of_time": never, "m_step": None}
        if manifest["version"] < 4:
            fields = manifest["fit"]["fields"]
            fields["_details"]["fields"] |= {"names": None, "likelihood": None, "fixed_effects": None}
            (fields["inference"] or {"fields": {}})["fields"]["_names"] = None
        if manifest["version"] < 5:
            manifest["fit"]["fields"]["_details"]["fields"] |= dict.fromkeys(
                ("route", "unidentified", "at_boundary")
            )
        if manifest["version"] < 6:
            fields = manifest["fit"]["fields"]
            for record in filter(None, (manifest["fit"], fields["restarts"], fields["history"])):
                record["fields"]["lower_bound"] = None
        fit = shown(_decoded(manifest, arrays, layout, _on_device))
        columns = {place: tuple(names) for place, names in manifest.get("columns", {}).items()}
        confirmed = columns.pop(_UNCONFIRMED, None) is None
        return with_columns(fit, columns, confirmed=confirmed)


def _decoded(manifest: Any, arrays: dict[str, np.ndarray], layout: Any, convert: Any) -> Fit:
    def decoded(item: Any, kind: Any) -> Any:
        if item is None or kind is schema.TEXT:
            return item
        if kind is schema.ARRAY:
            return convert(arrays[item["array"]])
        if kind is schema.LIKE_PARAMS:
            return jax.tree.unflatten(layout, [decoded(leaf, schema.ARRAY) for leaf in item["leaves"]])
        if isinstance(kind, schema.Records):
            return [decoded(each, kind.name) for each in item]
        fields = schema.RECORDS[kind].items()
        return _HOLDERS[kind](**{key: decoded(item["fields"][key], own) for key, own in fields})

    if manifest["fit"] is None:
        raise ValueError("no fit")
    return decoded(manifest["fit"], "Fit")


def _on_device(array: np.ndarray) -> Any:
    """Where JAX's setting would round it, it stays a NumPy array."""
    return jnp.asarray(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array


def _unnamed(description: Any) -> Any:
    if not isinstance(description, dict):
        return description
    return description.get("keys"), [_unnamed(item) for item in description["items"]]

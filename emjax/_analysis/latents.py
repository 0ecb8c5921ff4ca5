"""Each unit's posterior, as a table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax._analysis.each_unit import Call, checked_call, mixed
from emjax._analysis.means import Quantity, means_of
from emjax._api.anywhere import anywhere
from emjax._data.columns import ColumnOrder
from emjax._data.design import Design
from emjax._data.rows import origin_of, row_labels
from emjax._data.trees import index_text, leaf_name
from emjax._errors import InputError
from emjax._model import Model
from emjax._reports.display import pandas
from emjax._runtime.compiled import compiled
from emjax._symbolic.jaxprs import is_plain
from emjax.posteriors._belief import Means
from emjax.posteriors._sequences.sequential import Steps


def latents(
    model: Model, data: Any, fit: Any, *, of: Any = None, weights: Any = None, key: Any = None
) -> Any:
    """A DataFrame with a row a unit, under its label in the frame or the design.

    Classes give `prob[0]`, `prob[1]` and so on, and the likeliest `class`. A real z gives `mean` and `sd`, or
    `mean[i]` and `sd[i]` for each entry. A sequence has a row a step, and a multilevel model a row a level.

    Args:
        fit: A `Fit`, or parameters.
        of: One key of z, or a tuple of keys that leads to it. An `Each` or a `Chain` gives a row an element, under
            the index of the frame that was grouped. By default, the entries that belong to the unit as a whole.
    """
    if not is_plain():
        raise InputError("latents makes a DataFrame. Under a transform, use emjax.expect.")
    data = ColumnOrder.of(fit).applied(data, None)  # the effects follow the fit's order of columns
    call, (means, spreads, steps) = _evaluated(model, data, fit, weights=weights, key=key)
    posterior, count = call.problem.model.posterior, call.problem.units.length
    known = data.names if isinstance(data, Design) else {}
    index = row_labels(data)
    if not posterior.independent:
        table = _by_level(call.problem.units.unit["nesting"].factors, means, spreads, known)
        # The model has numbered the groups of `emjax.group`, where a design gave it their labels.
        numbered = index is not None and table.index.nlevels == 1 and not isinstance(data, Design)
        return table.set_axis(index[table.index.tolist()]) if numbered else table
    index = index if index is not None and len(index) == count else pandas().RangeIndex(count)
    entries, axes = _chosen(posterior, means, spreads, of)
    rows: Any = slice(None)
    if axes:
        blank = np.isnan(entries[0].mean).reshape(*entries[0].mean.shape[: 1 + len(axes)], -1).all(-1)
        rows, index = _by_element(
            ~blank if steps is None else steps, index, axes, None if steps is not None else data
        )
    columns: dict[str, Any] = {}
    for name, mean, sd, classes in entries:
        own = (
            _of_classes(mean[rows])
            if classes
            else _of_reals(mean[rows], sd if sd is None else sd[rows], known.get("z"))
        )
        columns |= {f"{name}." * bool(name) + key: values for key, values in own.items()}
    return pandas().DataFrame(columns, index)


class _Entry(NamedTuple):
    name: str
    mean: np.ndarray
    sd: np.ndarray | None
    classes: bool


def _chosen(posterior: Any, means: Any, spreads: Any, of: Any) -> tuple[list[_Entry], tuple[str, ...]]:
    """The outermost entries under the key, which share their rows; and the names of their elements' axes."""
    wanted = () if of is None else of if isinstance(of, tuple) else (of,)
    sds = jax.tree.leaves(spreads) or [None] * len(jax.tree.leaves(means))
    found: dict[Any, list[_Entry]] = {}
    for (path, mean), sd in zip(jax.tree.leaves_with_path(means), sds, strict=True):
        keys = tuple(getattr(key, "key", ()) for key in path)
        if keys[: len(wanted)] == wanted:
            classes, axes = posterior.layout(keys)
            name = leaf_name(path[len(wanted) :]) if path[len(wanted) :] else ""
            found.setdefault((len(axes), axes, mean.shape[: 1 + len(axes)]), []).append(
                _Entry(name, mean, sd, classes)
            )
    layouts = sorted(found)
    if not found or (len(found) > 1 and layouts[0][0] == layouts[1][0]):
        keys_of = f"z has the keys {list(means)}" if isinstance(means, dict) else "z is no dict"
        raise InputError(f"of must name one entry of z; got {of!r}, and {keys_of}.")
    return found[layouts[0]], layouts[0][1]


def _by_element(real: np.ndarray, units: Any, axes: tuple[str, ...], data: Any) -> tuple[Any, Any]:
    """The places of the real elements, and their labels: the frame's own, where they are its rows."""
    origin = origin_of(data)
    by_row = origin is not None and origin.groups is not None and np.shape(data["mask"]) == real.shape
    if origin is not None and by_row and (found := origin.rows_by_unit(real.sum(1))) is not None:
        return tuple(own[found[0]] for own in np.nonzero(real)), found[1]
    unit, *places = np.nonzero(real)
    names = [units.name or ("sequence" if axes[0] == "step" else "unit"), *axes]
    return (unit, *places), pandas().MultiIndex.from_arrays([units[unit], *places], names=names)


def _by_level(factors: Any, means: Any, spreads: Any, names: Any) -> Any:
    """A factor with no name is the groups of grouped data, and gets no level of its own."""
    tables, plain = {}, all(factor.size == 1 for factor in factors)
    for name, size, labels in sorted(factors):
        own = names.get(("effects", name) if name else "z")
        columns = _of_reals(means[name][0], spreads[name][0], own)
        if size == 1 and own and not plain:
            columns = {kind + index_text(own): values for kind, values in columns.items()}
        tables[name] = pandas().DataFrame(columns, pandas().Index(labels, object))
    return tables[""] if "" in tables else pandas().concat(tables, names=["factor", "level"])


def _of_reals(mean: np.ndarray, sd: np.ndarray | None, names: Any) -> dict[str, np.ndarray]:
    """For a real z, with the units on the first axis."""
    shape = mean.shape[1:]
    labels = [(name,) for name in names] if names and shape == (len(names),) else list(np.ndindex(shape))
    labels = [()] if len(labels) == 1 else labels
    parts = {"mean": mean} if sd is None else {"mean": mean, "sd": sd}
    return {
        kind + index_text(label): column
        for kind, values in parts.items()
        for label, column in zip(labels, values.reshape(len(values), -1).T, strict=True)
    }


def _of_classes(chances: np.ndarray) -> dict[str, np.ndarray]:
    likeliest = np.where(np.isnan(chances).any(1), -1, chances.argmax(1))
    return {f"prob[{i}]": column for i, column in enumerate(chances.T)} | {"class": likeliest}


@anywhere
def _evaluated(model: Model, data: Any, params: Any, *, weights: Any, key: Any) -> tuple[Call, Any]:
    call = mixed(checked_call(model, data, params, weights, key, possible=True))
    options = {"past": False, "more_draws": model.posterior.by_default()}
    found = means_of(call.problem, call.params, call.key, Quantity(None), **options)[0]
    return call, jax.device_get(_finished(call, found))


@compiled
def _finished(call: Call, found: Means) -> Any:
    """The means, the standard deviations, and which steps each sequence has."""
    problem, steps = call.problem, None
    if problem.sequential:
        steps = problem.units.map(lambda chunk: jax.vmap(Steps.of)(chunk.obs).active, problem.generic_chunk())
    return *call.blanked((found.mean, jax.tree.map(jnp.sqrt, found.variance)), True), steps

"""Each unit's posterior, as a table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._analysis.means import Quantity, means_of
from emjax._analysis.predict import Call, checked_call, mixed
from emjax._api.anywhere import anywhere
from emjax._data.columns import ColumnOrder
from emjax._data.design import Design
from emjax._data.rows import row_labels
from emjax._data.trees import index_text, leaf_name
from emjax._errors import InputError
from emjax._model import Model
from emjax._reports.display import pandas
from emjax._runtime.compiled import compiled
from emjax._symbolic.jaxprs import is_plain
from emjax.posteriors._belief import Means
from emjax.posteriors._sequences.sequential import Steps


def latents(model: Model, data: Any, fit: Any, *, weights: Any = None, key: Any = None) -> Any:
    """A DataFrame with a row a unit, under its label in the frame or the design.

    Classes give `prob[0]`, `prob[1]` and so on, and the likeliest `class`. A real z gives `mean` and `sd`, or
    `mean[i]` and `sd[i]` for each entry. A sequence has a row a step, and a multilevel model a row a level.

    Args:
        fit: A `Fit`, or parameters.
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
    if steps is not None:
        unit, step = np.nonzero(steps)
        means, spreads = jax.tree.map(lambda leaf: leaf[unit, step], (means, spreads))
        index = pandas().MultiIndex.from_arrays([index[unit], step], names=[index.name or "sequence", "step"])
    names = known.get("z")
    columns: dict[str, Any] = {}
    sds = jax.tree.leaves(spreads) or [None] * len(jax.tree.leaves(means))
    for (path, mean), sd in zip(jax.tree.leaves_with_path(means), sds, strict=True):
        classes = (getattr(path[0], "key", ()) if path else None) in posterior.class_entries()
        own = _of_classes(mean) if classes else _of_reals(mean, sd, names)
        columns |= {f"{leaf_name(path)}." * bool(path) + name: values for name, values in own.items()}
    return pandas().DataFrame(columns, index)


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

"""Each unit's posterior, as a table."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._api.anywhere import anywhere
from emjax._api.predict import Call, checked_call, mixed
from emjax._data.columns import ColumnOrder
from emjax._data.design import Design
from emjax._data.rows import row_labels
from emjax._data.trees import index_text, leaf_name
from emjax._errors import InputError
from emjax._evaluators.chains import map_over_draws
from emjax._evaluators.parts import Chunk
from emjax._evaluators.points import e_step
from emjax._jax.compiled import compiled
from emjax._jax.control import along_rows, is_plain, vmap
from emjax._model import Model
from emjax._reports.display import pandas
from emjax.posteriors._discrete import Discrete
from emjax.posteriors._laplace import Expanded
from emjax.posteriors._markov import Markov
from emjax.posteriors._mixed import Mixed
from emjax.posteriors._multilevel import Multilevel
from emjax.posteriors._sequential import Sequential, Steps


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
    if isinstance(posterior, Multilevel):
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
    for (path, mean), sd in zip(jax.tree.leaves_with_path(means), jax.tree.leaves(spreads), strict=True):
        part = posterior._parts[path[0].key] if isinstance(posterior, Mixed) else posterior
        classes = isinstance(part, Markov) or (isinstance(part, Discrete) and part._values is None)
        own = _of_classes(mean) if classes else _of_reals(mean, None if part._degree == 1 else sd, names)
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
    return call, jax.device_get(_moments(call))


@compiled
def _moments(call: Call) -> Any:
    """The mean of z, with classes as indicators; its standard deviation; and which steps a sequence has."""
    problem, params, posterior = call.problem, call.params, call.problem.model.posterior

    def indicators(params: Any, z: Any, obs: Any) -> Any:
        if isinstance(posterior, Discrete) and posterior._values is None:
            return jax.nn.one_hot(z, posterior._size)
        return jax.tree.map(
            lambda leaf: leaf * 1.0, posterior._indicators(z) if isinstance(posterior, Mixed) else z
        )

    def of_sequence(obs: Any) -> Any:
        assert isinstance(posterior, Sequential)
        states, active = posterior._marginals(params, obs, False), Steps.of(obs).active
        if isinstance(posterior, Markov):
            return states, states, active
        return states.mean, jnp.sqrt(jnp.diagonal(states.cov, axis1=1, axis2=2)), active

    def of_points(chunk: Chunk) -> Any:
        cloud = e_step(problem.model, params, chunk)
        z = cloud.each(indicators, params)
        mean = jax.tree.map(lambda v: jnp.sum(along_rows(cloud.weight, v) * v, 0), z)
        variance = jax.tree.map(lambda v, m: jnp.sum(along_rows(cloud.weight, v) * (v - m) ** 2, 0), z, mean)
        return mean, variance, jax.tree.map(jnp.square, mean)

    if isinstance(posterior, Expanded):
        each = functools.partial(posterior._mean_and_sd, problem.model._density, params)
        return *call.blanked(
            problem.units.map(lambda chunk: vmap(each, chunk.obs), problem.generic_chunk()), True
        ), None
    if isinstance(posterior, Sequential):
        *found, steps = problem.units.map(
            lambda chunk: jax.vmap(of_sequence)(chunk.obs), problem.generic_chunk()
        )
        return *call.blanked(found, True), steps
    mean, variance, square = map_over_draws(
        problem, problem.sample(call.key), params, of_points, problem.generic_chunk()
    )
    if problem.sampled:  # the blocks of draws also differ in their means
        variance = jax.tree.map(lambda v, s, m: v + jnp.maximum(s - m**2, 0), variance, square, mean)
    return *call.blanked((mean, jax.tree.map(jnp.sqrt, variance)), True), None

"""`LinearMixed` and `GLMM` as multilevel models: for a design with `effects`, and for REML.

Grouped data has one factor, with no name, and its `cov` is no dict.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import multivariate_normal

from emjax import InputError, Model, ModelError, multilevel_model
from emjax.effects import AR1, Neighbours, Pedigree, Precision
from emjax.models import _grouped as grouped
from emjax.models._centring import standardize
from emjax.models._checks import check_shapes, finite, matrix, read_rows
from emjax.models._families import NORMAL
from emjax.models._families.base import Family
from emjax.models._families.distribution import Distribution
from emjax.models._families.normal import Normal
from emjax.models._parts import bind, less_offset, unchanged, users_changes
from emjax.models._starts import least_squares

#: Pairs of a factor and its structure, which unlike a dict have a hash.
Structures = tuple[tuple[str, Any], ...]
#: A factor starts with at least this share of the residuals' variance, so that no start is near the boundary.
_LEAST_SHARE = 0.01
#: The same as a variance on the scale of a link, where this start errs low.
_LEAST_ON_LINK = 0.05
#: Restarts differ by about this share in each variance.
_SCATTER = 0.03
#: Rounds in which the start's effects are fitted one factor at a time.
_ROUNDS = 12


def read_structure(structure: Any) -> Structures:
    """The argument of that name, checked."""
    given, kinds = {} if structure is None else structure, AR1 | Neighbours | Pedigree | Precision
    if not isinstance(given, Mapping) or not all(isinstance(own, kinds) for own in given.values()):
        raise InputError(
            f'structure must be a dict by factor, such as {{"year": effects.AR1()}}; got {structure!r}.'
        )
    if taken := [name for name in given if name in ("coef", "cov", "noise", "dispersion", "cuts", "zero")]:
        raise InputError(
            f"A factor with a structure cannot be named {taken[0]!r}, as a parameter is. Rename it."
        )
    return tuple(given.items())


def adapt(
    family: Family,
    reml: bool,
    nodes: int | None,
    structures: Structures,
    plain: Model,
    model: Model,
    data: Any,
    params: Any,
) -> Model:
    """`plain` is the model as it was made. Whatever its user has replaced is kept."""
    rows, correlated = data.get("rows", data) if isinstance(data, Mapping) else {}, dict(structures)
    if data is not None and (absent := [name for name in correlated if name not in rows.get("effects", ())]):
        raise InputError(
            f"The model has a structure for {absent[0]!r}, which is no factor of the data. Make that with "
            f"emjax.design(frame, ..., effects={{{absent[0]!r}: '1'}})."
        )
    if "effects" in rows:
        sizes = {name: np.shape(z)[-1] if np.ndim(z) > 1 else 1 for name, z in rows["effects"].items()}
    elif reml and data is not None:
        if not isinstance(data, Mapping):
            raise InputError(
                "REML ties all the groups together, so it needs them in memory, as from emjax.group or emjax.design; "
                f"got a {type(data).__name__}. Join any chunks, or fit without REML."
            )
        sizes = {"": grouped.read_groups(data, "offset")["z"].shape[2]}
    else:
        return model
    changes = users_changes(model, plain)
    if unsuited := [name for name in changes if name not in ("constraints", "log_prior", "names")]:
        raise ModelError(
            f"With effects or REML, this model's {unsuited[0]} cannot be replaced. Use multilevel_model."
        )
    constraints = plain.constraints | changes.pop("constraints", {})
    if set(sizes) == set(correlated):
        constraints.pop("cov", None)
    new = multilevel_model(
        bind(_log_row, family),
        {name: correlated.get(name) or bind(_log_effect, name) for name in sizes},
        {name: (size,) for name, size in sizes.items()},
        restricted="coef" if reml else None,
        nodes=nodes,
        constraints=constraints,
        init=bind(_start, family, structures),
        simulate=bind(_simulate, family),
        outcome=bind(_outcome, family),
        prepare=bind(_prepare, family),
        relabel=unchanged,
        names=bind(_names, family, tuple(correlated)),
        standardize=standardize,
    )
    return dataclasses.replace(new, **changes)


def _link(params: Any, effects: Any, row: Any, less: Any = 0) -> Array:
    """A large `less` cancels against the fixed part before the effects are added."""
    check_shapes(params, coef=row["x"].shape)
    return (
        row["x"] @ params["coef"]
        - less
        + sum(jnp.sum(row["effects"][name] * own) for name, own in effects.items())
    )


def _outcome(family: Family, params: Any, effects: Any, row: Any) -> Distribution:
    link = _link(params, effects, row, -row.get("offset", 0))
    return Normal(link, jnp.sqrt(params["noise"])) if family == NORMAL else family.outcome(link, params, row)


def _log_row(family: Family, params: Any, effects: Any, row: Any) -> Array:
    if family != NORMAL:
        return _outcome(family, params, effects, row).log_prob(row["y"])
    check_shapes(params, noise=())
    return (
        -(
            _link(params, effects, row, less_offset(row)) ** 2 / params["noise"]
            + jnp.log(2 * jnp.pi * params["noise"])
        )
        / 2
    )


def _log_effect(name: str, params: Any, effect: Array) -> Array:
    table = params.get("cov") if name else params
    if name and not (isinstance(table, Mapping) and name in table):
        raise InputError(
            f"With effects, params['cov'] must be a dict with a matrix for each factor, such as {name!r}."
        )
    check_shapes(table, **{name or "cov": effect.shape * 2})
    cov = table[name or "cov"]
    if len(cov) == 1:
        return -(effect[0] ** 2 / cov[0, 0] + jnp.log(2 * jnp.pi * cov[0, 0])) / 2
    return jnp.asarray(multivariate_normal.logpdf(effect, jnp.zeros(len(cov)), cov))


def _names(family: Family, correlated: tuple[str, ...], design: Any) -> Any:
    factors = [key[1] for key in design.names if isinstance(key, tuple)]
    covs = {f"cov.{name}": (design.names["effects", name],) * 2 for name in factors if name not in correlated}
    return (
        {"coef": design.names["x"], **covs, **family.names(design)}
        if factors
        else grouped.names(family, design)
    )


def _start(family: Family, structures: Structures, key: Array, rows: Any) -> Any:
    """With an intercept for each level: weighted least squares on the working response, one factor at a time."""
    x, count, normal, offset = rows["x"], len(rows["y"]), family == NORMAL, rows.get("offset", 0)
    y, usable = family.rough_link(rows) - offset, family.usable(rows)
    coef = least_squares(x, y, usable)
    total = jnp.average((y - x @ coef) ** 2, weights=usable)
    total = jnp.where(total > 0, total, 1)

    def improve(_: Array, state: Any) -> Any:
        link, coef, noise, own = state
        residual, weight = family.working(link + offset, rows, noise)
        target, spread, own, weight = link + residual, 0, dict(own), weight * usable
        if not normal:
            coef += (change := least_squares(x, residual, weight))
            residual -= x @ change
        for name, (effect, variance) in own.items():
            codes, partial = rows["codes"][name], residual + effect[rows["codes"][name]]
            sizes, sums = (jax.ops.segment_sum(weight * values, codes, count) for values in (1, partial))
            left = 1 / (sizes + 1 / variance)
            variance = jnp.maximum(jnp.sum((left * sums) ** 2) / (left @ sizes), _LEAST_SHARE * total)
            own[name], residual, spread = (
                (left * sums, variance),
                partial - (left * sums)[codes],
                spread + left @ sizes,
            )
        noise = jnp.maximum((usable @ residual**2 + noise * spread) / usable.sum(), _LEAST_SHARE * total)
        return target - residual, coef, noise, own

    first = {name: (jnp.zeros(count), total / 2 / len(rows["codes"])) for name in rows["codes"]}
    _, coef, noise, found = jax.lax.fori_loop(0, _ROUNDS, improve, (x @ coef, coef, total / 2, first))
    cov, params = {}, {"coef": coef, "noise": noise} if normal else family.start(coef, noise, rows)
    for i, (name, z) in enumerate(rows["effects"].items()):
        variance = found[name][1] if normal else jnp.maximum(found[name][1], _LEAST_ON_LINK)
        scatter = jnp.exp(jax.random.normal(jax.random.fold_in(key, i)) * _SCATTER)
        cov[name] = grouped.even_cov(z, jnp.full(count, 1 / count)) * variance * scatter
    for name, structure in structures:
        # The structure itself supplies the rest of its start.
        sd = jnp.sqrt(cov.pop(name)[0, 0])
        params |= {} if isinstance(structure, Precision) else {name: {"sd": sd}}
    return params | ({"cov": cov.get("", cov)} if cov else {})


def _simulate(family: Family, key: Array, params: Any, effects: Any, row: Any) -> Any:
    return {**row, "y": _outcome(family, params, effects, row).sample(key)}


def _prepare(family: Family, data: Any) -> Any:
    data = data if "effects" in data else _ungrouped(data)
    if "levels" not in data:
        raise InputError('Data with "effects" needs its "levels" too. Make it with emjax.design.')
    columns = {name: leaf for name, leaf in data.items() if name not in ("effects", "levels")}
    rows = read_rows(columns, ("x", "y"), ("offset",) if family == NORMAL else ("trials", "offset", "zero"))
    rows = rows if family == NORMAL else family.checked(rows)
    effects = {name: finite(matrix(z), f"data['effects'][{name!r}]") for name, z in data["effects"].items()}
    codes = {
        name: own.codes if hasattr(own, "codes") else np.unique(own, return_inverse=True)[1]
        for name, own in data["levels"].items()
    }
    return {**rows, "effects": effects, "codes": codes, "levels": data["levels"]}


def _ungrouped(data: Any) -> Any:
    groups = grouped.read_groups(data, "offset")
    if not isinstance(groups["mask"], np.ndarray):
        raise InputError(
            "REML needs the mask's values, which set the shapes. Close over it, or use effects=."
        )
    group, row = np.nonzero(groups["mask"])
    labels = (
        np.arange(len(groups["mask"])) if getattr(data, "index", None) is None else np.asarray(data.index)
    )
    rows = {name: groups[name][group, row] for name in ("x", "y", "offset") if name in groups}
    return {**rows, "effects": {"": groups["z"][group, row]}, "levels": {"": labels[group]}}

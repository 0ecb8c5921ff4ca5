"""A model whose random effects cross and nest, built from the density of one row."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import is_traced, take
from emjax._data.levels import Levels, is_gap, is_missing, with_every_digit
from emjax._data.nesting import Nesting
from emjax._data.read import count_units
from emjax._data.trees import as_arrays, columns, is_frame, with_defaults
from emjax._errors import InputError, ModelError
from emjax._model import Density, Model
from emjax._settings import Settings
from emjax._symbolic.degree import is_quadratic
from emjax.effects._base import Structure
from emjax.posteriors._base import check_function, read_shape
from emjax.posteriors._normal.effects import Correlated, Effects, Independent, alone
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._normal.multilevel import Multilevel
from emjax.posteriors._sequences.sequential import PathDensity

_OWN = ("log_joint", "posterior", "log_marginal", "statistics", "m_step", "count")
#: What a cell of a numeric column may hold, where NumPy sees only objects.
_NUMERIC = (numbers.Number, np.bool_, list, tuple, np.ndarray, jax.Array, Mapping)


def multilevel_model(
    log_row: Callable[[Any, Any, Any], Any],
    log_effects: Mapping[str, Callable[[Any, Array], Any] | Structure],
    shapes: Mapping[str, Any] | None = None,
    *,
    restricted: str | None = None,
    nodes: int | None = None,
    draw_effects: Mapping[str, Callable[[Array, Any], Any]] | None = None,
    **model_options: Any,
) -> Model:
    """Random effects of any factors, crossed or nested. The whole data is one unit, and z holds every effect.

    The data is a DataFrame or a dict of columns, in which each factor's name is a column of labels. A name such as
    `"school:class"` has a level for each pair of labels. The likelihood is exact where the log-joint is quadratic in
    the effects. Otherwise it is by quadrature for one factor with independent levels, and else by Laplace's
    approximation.

    Args:
        log_row: `log_row(params, effects, row)`: one row's log density, given its own effect of each factor.
        log_effects: For each factor, `fn(params, effect)`: the log density of one level's effect, smooth in it.
            Or, for levels that are correlated, a structure of `emjax.effects`, which brings its own parameters.
        shapes: Of a level's effect, by factor. By default each is a scalar.
        restricted: The key of a leaf of the parameters to integrate out under a flat prior, as REML does with the
            fixed effects. The fit still gives its mode.
        nodes: 1 asks for Laplace's approximation, however poor it is.
        draw_effects: For `simulate`, by factor: `fn(key, params)` draws one level's effect. A normal needs none.
        **model_options: Those of `Model` that do not concern units. `init(key, rows)` and `check_data(rows)` see
            the columns. `simulate(key, params, effects, row)` returns a new row, and `outcome(params, effects, row)`
            the distribution of its outcome.

    Examples:
        >>> import emjax as em
        >>> from jax.scipy.stats import norm
        >>> model = em.multilevel_model(
        ...     lambda p, u, row: norm.logpdf(row["y"], u["rater"] + u["item"], p["sd"]),
        ...     {"rater": lambda p, u: norm.logpdf(u), "item": lambda p, u: norm.logpdf(u)},
        ... )
        >>> data = {"y": [1, 2, 0, 3], "rater": ["a", "a", "b", "b"], "item": [1, 2, 1, 2]}
        >>> print(em.latents(model, data, {"sd": 1.0}).loc["item", "mean"].round(2).tolist())
        [-0.07, 1.27]
    """
    check_function("multilevel_model", log_row, "log_row(params, effects, row)")
    if (
        not isinstance(log_effects, Mapping)
        or not log_effects
        or not all(isinstance(name, str) for name in log_effects)
    ):
        raise ModelError(
            "log_effects must be a dict from each factor's column to a function fn(params, effect)."
        )
    for argument, given in (("shapes", shapes), ("draw_effects", draw_effects)):
        if given is not None and (not isinstance(given, Mapping) or set(given) - set(log_effects)):
            raise ModelError(f"{argument} must be a dict by factor, of {list(log_effects)}; got {given!r}.")
    if own := [name for name in _OWN if name in model_options]:
        raise ModelError(f"multilevel_model takes no {own[0]}: it follows from the rows.")
    if nodes not in (None, 1):
        raise InputError(
            f"With effects, nodes is 1 for Laplace's approximation, or is left to emjax; got {nodes!r}. "
            "To choose a number, make each level of one factor a unit, as by= and z= do in a design."
        )
    effects = [_effects(name, own, (shapes or {}).get(name, ())) for name, own in log_effects.items()]
    structures = {name: own for name, own in log_effects.items() if isinstance(own, Structure)}
    if drawn := [name for name in draw_effects or () if name in structures]:
        raise ModelError(f"draw_effects has {drawn[0]!r}, whose structure draws its own effects.")
    posterior, options = (
        Multilevel(Density(log_row, "log_row"), tuple(effects), restricted, nodes),
        dict(model_options),
    )
    options["prepare"] = RowReader(
        tuple((own.name, math.prod(own.shape)) for own in effects),
        tuple(structures.items()),
        options.get("prepare"),
    )
    for name, structure in structures.items():
        if not isinstance(given := options.get("constraints") or {}, Mapping):
            raise ModelError(
                f"With a structure for {name!r}, constraints must be a dict by key; got {given!r}."
            )
        options["constraints"] = with_defaults(given, structure.constraints(name))
    if options.get("simulate") is not None:
        draws = tuple((draw_effects or {}).get(name) for name in log_effects)
        options["simulate"] = _Simulate(options["simulate"], tuple(effects), draws)
    options |= {
        name: _OfRows(options[name]) for name in ("init", "check_data") if options.get(name) is not None
    }
    return Model(PathDensity(posterior), posterior, count=_count_rows, **options)


def _effects(name: str, given: Any, shape: Any) -> Effects:
    if callable(shape := read_shape(shape)):
        raise ModelError(f"shapes[{name!r}] must be a tuple, such as (2,).")
    if isinstance(given, type) and issubclass(given, Structure):
        raise ModelError(f"The structure of {name!r} is a class. Did you mean {given.__name__}(...)?")
    if not isinstance(given, Structure):
        check_function(f"log_effects[{name!r}]", given, "fn(params, effect), or a structure of emjax.effects")
        return Independent(name, shape, given)
    if math.prod(shape) != 1:
        raise ModelError(
            f"A structure has one effect for each level, and {name!r} has {math.prod(shape)}. Copy its column of "
            "labels, and give each copy one of them."
        )
    return given.effects(name, shape)


@dataclass(frozen=True, eq=False)
class RowReader(Settings):
    """To `{"rows": columns, "nesting": Nesting}`, with a first axis of one unit."""

    sizes: tuple[tuple[str, int], ...]
    structures: tuple[tuple[str, Structure], ...]
    own: Any

    def __call__(self, data: Any) -> Any:
        if isinstance(data, Mapping) and isinstance(data.get("nesting"), Nesting):
            return data
        rows, levels = self.read(data)
        return take({"rows": rows, "nesting": self.nested(levels)}, None)

    def read(self, data: Any) -> tuple[Any, dict[str, Levels]]:
        """The columns that `log_row` gets, and each factor's labels."""
        table = _table(data if self.own is None else self.own(data))
        labels = {**table, **table.pop("levels")} if isinstance(table.get("levels"), dict) else table
        levels = {name: Levels.of(labels, name) for name, _ in self.sizes}
        factors = {part.strip(" `") for name in levels for part in (name, *name.split(":"))}
        rows = {
            name: column
            for name, column in table.items()
            if not (_is_text(column) or (name in factors and _is_too_long(column)))
        }
        rows = as_arrays(rows, "data")
        count_units({**rows, **{f"the labels of {name}": own.codes for name, own in levels.items()}})
        return rows, levels

    def nested(self, levels: dict[str, Levels]) -> Nesting:
        levels, couplings = dict(levels), {}
        for name, structure in self.structures:
            levels[name], couplings[name] = structure.laid_out(name, levels[name])
        return Nesting.of(levels, dict(self.sizes), couplings)


def _table(data: Any) -> dict[Any, Any]:
    """A frame's rows that are blank throughout are no rows."""
    if isinstance(data, Mapping):
        return dict(data)
    if not is_frame(data):
        raise InputError(
            f"A multilevel model needs a DataFrame or a dict of columns; got a {type(data).__name__}."
        )
    table = {name: with_every_digit(column) for name, column in columns(data).items()}
    blank: Any = True
    for column in table.values():
        if not (blank := blank & is_missing(column)).any():
            return table
    return {name: column[~blank] for name, column in table.items()}


def _is_text(column: Any) -> bool:
    """Or dates, intervals and the like. Such a column may hold labels, and `log_row` does not get it."""
    if isinstance(column, Mapping | jax.Array) or is_frame(column):
        return False
    values = np.asarray(column, object if isinstance(column, list) else None)
    return values.dtype.kind in "USMm" or (
        values.dtype.kind == "O"
        and not all(isinstance(item, _NUMERIC) or is_gap(item) for item in values.flat)
    )


def _is_too_long(labels: Any) -> bool:
    """Whether JAX's numbers cannot hold them. Like text, they are then only labels."""
    if isinstance(labels, Levels | Mapping) or is_traced(labels):
        return False
    values = np.asarray(labels, float)
    return bool(np.abs(values).max(initial=0) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max)


@dataclass(frozen=True, eq=False)
class _OfRows(Settings):
    """A user's function whose last argument is the columns."""

    fn: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args[:-1], take(args[-1]["rows"], 0))


@dataclass(frozen=True, eq=False)
class _Simulate(Settings):
    fn: Callable[[Array, Any, Any, Any], Any]
    effects: tuple[Effects, ...]
    draws: tuple[Any, ...]

    _arrays = ("effects",)

    def __call__(self, key: Array, params: Any, obs: Any) -> Any:
        nesting, keys, by_row = obs["nesting"], jax.random.split(key, len(self.effects) + 1), {}
        counts = {factor.name: len(factor.labels) for factor in nesting.factors}
        for own, draw, key in zip(self.effects, self.draws, keys[1:], strict=True):
            if isinstance(own, Independent):
                by_level = _drawn(own, draw, key, params, counts[own.name])
            else:
                factors = nesting.pattern.factored(
                    alone({own.name: cast(Correlated, own).weights(params)}, nesting)
                )
                by_level = nesting.split(factors.noise(nesting.pattern.schedule, key))[own.name]
            by_row[own.name] = by_level.reshape(-1, *own.shape)[nesting.codes[own.name]]
        rows = jax.vmap(self.fn, (0, None, 0, 0))(
            jax.random.split(keys[0], _count_rows(obs)), params, by_row, obs["rows"]
        )
        return {"rows": rows, "nesting": nesting}


def _drawn(effects: Independent, draw: Any, key: Array, params: Any, count: int) -> Array:
    if draw is not None:
        return jax.vmap(lambda key: jnp.reshape(draw(key, params), effects.shape))(
            jax.random.split(key, count)
        )

    def density(params: Any, effect: Array, _: None = None) -> Array:
        return jnp.sum(effects.log_density(params, effect))

    if not is_quadratic(density, params, jnp.zeros(effects.shape)):
        raise ModelError(
            f"The effects of {effects.name!r} are not seen to be normal. To simulate, give draw_effects."
        )
    return Gaussian(effects.shape).drawn(density, params, None, key, count)


def _count_rows(obs: Any) -> Any:
    return obs["nesting"].rows

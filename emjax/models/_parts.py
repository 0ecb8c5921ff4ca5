"""Small parts that many models share."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import Model


class bind(functools.partial):
    """A function with its first arguments given. Equal settings compare equal, and so do the models, pickled or not."""

    def __hash__(self) -> int:
        return hash((self.func, self.args))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, bind) and (self.func, self.args) == (other.func, other.args)


def users_changes(model: Model, plain: Model) -> dict[str, Any]:
    """For an `adapt`: what its user has replaced in a model that was made as `plain`. Constraints go by key."""
    changes = {name: own for name, own in vars(model).items() if own != vars(plain)[name] and name != "adapt"}
    if isinstance(given := changes.get("constraints"), dict):
        changes["constraints"] = {key: own for key, own in given.items() if own != plain.constraints.get(key)}
    return changes


def with_users_changes(new: Model, model: Model, plain: Model) -> Model:
    """`new`, which is another form of `plain`, with the same changes as `model` has."""
    if new == plain:
        return model
    changes = users_changes(model, plain)
    if isinstance(changes.get("constraints"), dict):
        changes["constraints"] = new.constraints | changes["constraints"]
    return dataclasses.replace(new, **changes)


def reordered(params: dict[str, Array], by: Array, shared: tuple[str, ...] = ()) -> dict[str, Array]:
    """The components in increasing order of `by`. Every leaf not `shared` has a first axis by component."""
    order = jnp.argsort(by)
    return {name: leaf if name in shared else leaf[order] for name, leaf in params.items()}


def unchanged(params: Any) -> Any:
    """The `relabel` of a model that has nothing to exchange."""
    return params


def less_offset(data: Any) -> Array:
    """The outcome of a linear model, without the part that is known."""
    return data["y"] - data["offset"] if "offset" in data else data["y"]


def draw_class(key: Array, probabilities: Array) -> Array:
    """One index into the last axis."""
    return jax.random.categorical(key, jnp.log(probabilities))


def ratio(total: Array, count: Array, otherwise: Array) -> Array:
    """`total / count` for an M-step. A class with no units keeps its value, `otherwise`."""
    return jnp.where(count > 0, total / jnp.where(count > 0, count, 1), otherwise)


def nan_if_marked(values: Array) -> Array:
    """A term for a log density: NaN if `require` marked an entry as bad, and otherwise zero."""
    return jnp.where(jnp.isinf(values).any(), jnp.nan, 0.0)


def by_columns(**layouts: str) -> bind:
    """A model's `names`. A leaf's layout has a letter an axis: "y" if it runs over the design's columns, else "-"."""
    return bind(_by_columns, tuple(layouts.items()))


def _by_columns(layouts: tuple[tuple[str, str], ...], design: Any) -> Any:
    own = design.names.get("y")
    return {leaf: tuple(own if axis == "y" else None for axis in axes) for leaf, axes in layouts if own}

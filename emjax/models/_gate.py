"""Covariates on class membership: a multinomial logit, with class 0 as the baseline.

Row i of `gate` is for class i + 1.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import Model
from emjax.models._checks import check_shapes
from emjax.models._parts import reordered
from emjax.models._starts import least_squares


def gated(model: Model, **changes: Any) -> Model:
    """The model with `gate` in place of `weight`, and with whatever else its user has changed."""
    constraints = model.constraints
    if isinstance(constraints, Mapping):
        constraints = {name: own for name, own in constraints.items() if name != "weight"}
    return dataclasses.replace(model, constraints=constraints, **changes)


def log_shares(k: int, params: Any, covariates: Array | None) -> Array:
    """Of the classes, for one unit."""
    if covariates is None:
        check_shapes(params, weight=(k,))
        return jnp.log(params["weight"])
    check_shapes(params, gate=(k - 1, len(covariates)))
    return jax.nn.log_softmax(jnp.append(0, params["gate"] @ covariates))


def start_shares(weight: Array, covariates: Array | None) -> dict[str, Array]:
    """Parameters that give every unit about these shares."""
    if covariates is None:
        return {"weight": weight}
    ones = jnp.ones(len(covariates))
    return {"gate": jnp.outer(jnp.log(weight[1:] / weight[0]), least_squares(covariates, ones, ones))}


def reordered_classes(params: dict[str, Array], by: Array) -> dict[str, Array]:
    if "gate" not in params:
        return reordered(params, by)
    new = reordered({**params, "gate": jnp.pad(params["gate"], ((1, 0), (0, 0)))}, by)
    return {**new, "gate": new["gate"][1:] - new["gate"][0]}

"""Poisson and binomial outcomes, given their linear predictor. A row holds `y`, and for a binomial `trials`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from emjax import InputError
from emjax.models._checks import counts
from emjax.models._counts import binomial, poisson
from emjax.validation import require


def log_density(family: str, link: Array, row: Any) -> Array:
    y = row["y"]
    if family == "binomial":
        trials = row["trials"]
        rest = gammaln(trials + 1) - gammaln(trials - y + 1) - trials * jax.nn.softplus(link)
    else:
        rest = -jnp.exp(link)
    return y * link - gammaln(y + 1) + rest


def log_kernel(family: str, link: Array, row: Any) -> Array:
    """For a start: the part of the log density that depends on the link."""
    return row["y"] * link - (
        row["trials"] * jax.nn.softplus(link) if family == "binomial" else jnp.exp(link)
    )


def rough_precision(family: str, rows: Any) -> Array:
    """For a start: about the inverse of the variance of `rough_link`."""
    if family == "poisson":
        return rows["y"] + 0.5
    share = (rows["y"] + 0.5) / (rows["trials"] + 1)
    return rows["trials"] * share * (1 - share)


def rough_link(family: str, rows: Any) -> tuple[Array, Any]:
    """For a start: the link of y, nudged from the ends of its range, less the offset; and which rows have one."""
    failures = rows["trials"] - rows["y"] + 0.5 if family == "binomial" else 1.0
    informative = rows["trials"] > 0 if family == "binomial" else 1.0
    return jnp.log((rows["y"] + 0.5) / failures) - rows["offset"], informative


def working(family: str, link: Array, rows: Any) -> tuple[Array, Array]:
    """For a start: the residuals on the link's scale, kept short enough not to overshoot, and their weights."""
    if family == "binomial":
        chance = jax.nn.sigmoid(link + rows["offset"])
        mean, weight = rows["trials"] * chance, rows["trials"] * jnp.maximum(chance * (1 - chance), 0.01)
    else:
        mean = jnp.exp(link + rows["offset"])
        weight = jnp.maximum(mean, rows["y"] / 3)
    return (rows["y"] - mean) / jnp.where(weight > 0, weight, 1), weight


def draw(family: str, key: Array, link: Array, row: Any) -> Array:
    if family == "binomial":
        return binomial(key, row["trials"], link)
    return poisson(key, jnp.exp(link))


def checked(family: str, data: dict[str, Any], one: Any) -> dict[str, Any]:
    """With an `offset`, and with `trials` that are `one` unless given."""
    data = {"offset": np.zeros(data["y"].shape), **data, "y": counts(data["y"], "data['y']")}
    if family == "poisson":
        if "trials" in data:
            raise InputError(
                "A Poisson model has no trials. For an exposure, pass its log as data['offset']."
            )
        return data
    trials = counts(data.get("trials", one), "data['trials']")
    y = require(
        data["y"], data["y"] <= trials, "data['y']", "that is more successes than data['trials'] allows"
    )
    return {**data, "y": y, "trials": trials}

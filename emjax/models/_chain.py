"""What the hidden Markov models share: the parameters `initial` and `transition`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax import Model, markov_model
from emjax.constraints import Simplex
from emjax.models._checks import check_shapes
from emjax.models._parts import bind, draw_class, ratio, reordered


def hidden_markov(k: int, log_emission: Any, constraints: dict[str, Any], **options: Any) -> Model:
    """A homogeneous chain of `k` states with these emissions."""
    constraints = {"initial": Simplex(), "transition": Simplex(), **constraints}
    return markov_model(
        bind(_log_initial, k), _log_transition, log_emission, constraints=constraints, **options
    )


def chain_m_step(params: Any, totals: Any) -> dict[str, Array]:
    counts = totals["transition"]
    transition = ratio(counts, counts.sum(1, keepdims=True), params["transition"])
    return {"initial": totals["initial"] / totals["initial"].sum(), "transition": transition}


def chain_start(key: Array, weight: Array) -> dict[str, Array]:
    """A chain that stays put for a random while, and then moves by the states' shares."""
    stay = jax.random.uniform(key, (len(weight), 1), minval=0.3, maxval=0.9)
    return {"initial": weight, "transition": stay * jnp.eye(len(weight)) + (1 - stay) * weight}


def draw_path(key: Array, params: Any, length: int) -> Array:
    def step(chances: Array, key: Array) -> tuple[Array, Array]:
        state = draw_class(key, chances)
        return params["transition"][state], state

    return lax.scan(step, params["initial"], jax.random.split(key, length))[1]


def reordered_states(params: dict[str, Array], by: Array) -> dict[str, Array]:
    return reordered({**params, "transition": params["transition"][:, jnp.argsort(by)]}, by)


def _log_initial(k: int, params: Any, row: Any) -> Array:
    check_shapes(params, initial=(k,), transition=(k, k))
    return jnp.log(params["initial"])


def _log_transition(params: Any, row: Any) -> Array:
    return jnp.log(params["transition"])

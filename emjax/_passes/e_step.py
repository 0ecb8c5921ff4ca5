"""A model's E-step on a chunk of the data."""

from typing import Any

import jax
from jax import Array

from emjax._model import Model
from emjax._passes.parts import Chunk
from emjax.posteriors._belief import Belief
from emjax.posteriors._points import Cloud


def belief_about(model: Model, params: Any, chunk: Chunk) -> Belief:
    return model.posterior.infer(model.density, params, chunk.obs, chunk.keys, chunk.draws)


def e_step(model: Model, params: Any, chunk: Chunk, *, through: bool = False) -> Cloud:
    """As weighted points, with the model's own `log_marginal` for their evidence if it has one."""
    cloud = belief_about(model, params, chunk).cloud(through=through)
    if model.log_marginal is None:
        return cloud
    return cloud._replace(log_evidence=jax.vmap(model.marginal, (None, 0))(params, chunk.obs))


def user_totals(model: Model, cloud: Cloud | None, weight: Array, chunk: Chunk, params: Any) -> Any:
    """The sums of the model's own `statistics`, with these weights on axes (points, units)."""
    return model.posterior.totals(model.statistics, params, cloud, weight, chunk.obs)

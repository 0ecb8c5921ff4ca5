"""The coordinates in which the log posterior is exactly quadratic, as a linear mixed model's coefficients are.

It is so wherever the log-joint is quadratic in them and in a continuous z together: z then integrates out as a normal.
"""

from typing import Any

import jax
import numpy as np

from emjax._evaluators.problem import Problem
from emjax._jax.cache import by_structure
from emjax._jax.degree import is_quadratic
from emjax._jax.precision import float_type
from emjax._model import Model
from emjax.constraints._coordinates import Coordinates


def quadratic_coordinates(problem: Problem) -> np.ndarray:
    """One flag for each free coordinate. Leaves are taken whole."""
    model, coordinates = problem.model, problem.coordinates
    if not model.posterior.real_z or model.log_marginal is not None:
        return np.zeros(coordinates.size, bool)
    _, z, _, obs = problem.shapes
    z = model.posterior.latent(z)
    return np.repeat(_quadratic_leaves(model, coordinates, z, obs), coordinates._sizes)


@by_structure
def _quadratic_leaves(model: Model, coordinates: Coordinates, z: Any, obs: Any) -> list[bool]:
    def log_posterior(held: Any, moving: Any) -> Any:
        (pieces, obs), (chosen, z) = held, moving
        leaves = (
            c._from_free(chosen.get(i, pieces[i]), shape)
            for i, (c, shape) in enumerate(coordinates._leaves())
        )
        params = coordinates._tree(leaves)
        return model._density(params, z, obs) + model._prior(params)

    z, obs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (z, obs))
    pieces = [jax.ShapeDtypeStruct((size,), float_type()) for size in coordinates._sizes]
    found: dict[int, Any] = {}
    for i, (constraint, shape) in enumerate(coordinates._leaves()):
        more = found | {i: pieces[i]}
        if not constraint._logarithmic(shape).any() and is_quadratic(log_posterior, (pieces, obs), (more, z)):
            found = more
    return [i in found for i in range(len(pieces))]

"""The coordinates in which the log posterior is exactly quadratic, as a linear mixed model's coefficients are.

It is so wherever the log-joint is quadratic in them and in a continuous z together: z then integrates out as a normal.
"""

from typing import Any

import jax
import numpy as np

from emjax._arrays.precision import float_type
from emjax._model import Model
from emjax._passes.problem import Problem
from emjax._runtime.cache import by_structure
from emjax._symbolic.degree import is_quadratic
from emjax.constraints._coordinates import Coordinates


def quadratic_coordinates(problem: Problem) -> np.ndarray:
    """One flag for each free coordinate. Leaves are taken whole."""
    model, coordinates = problem.model, problem.coordinates
    if not model.posterior.real_z or model.log_marginal is not None:
        return np.zeros(coordinates.size, bool)
    _, z, _, obs = problem.shapes
    z = model.posterior.latent(z)
    return np.repeat(_quadratic_leaves(model, coordinates, z, obs), coordinates.sizes)


@by_structure
def _quadratic_leaves(model: Model, coordinates: Coordinates, z: Any, obs: Any) -> list[bool]:
    def log_posterior(held: Any, moving: Any) -> Any:
        (pieces, obs), (chosen, z) = held, moving
        leaves = (
            c.from_free(chosen.get(i, pieces[i]), shape) for i, (c, shape) in enumerate(coordinates.leaves())
        )
        params = coordinates.tree(leaves)
        return model.density(params, z, obs) + model.prior(params)

    z, obs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (z, obs))
    pieces = [jax.ShapeDtypeStruct((size,), float_type()) for size in coordinates.sizes]
    found: dict[int, Any] = {}
    for i, (constraint, shape) in enumerate(coordinates.leaves()):
        more = found | {i: pieces[i]}
        if not constraint.logarithmic(shape).any() and is_quadratic(log_posterior, (pieces, obs), (more, z)):
            found = more
    return [i in found for i in range(len(pieces))]

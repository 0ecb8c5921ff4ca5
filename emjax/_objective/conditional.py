"""What conditional maximisation needs of the objective: the likelihood itself, and totals at other parameters."""

from typing import Any

from jax import Array

from emjax._arrays.derivatives import derivatives
from emjax._convergence.point import Point
from emjax._objective.objective import LogPosterior
from emjax._passes.e_step import user_totals
from emjax._passes.parts import Chunk
from emjax._solvers.newton import Concave
from emjax._symbolic.jaxprs import trace


def observed_likelihood(objective: LogPosterior, near: Point) -> Concave:
    """The log posterior itself, as a function to maximise."""

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        point = objective.at(x)
        return point.value if objective.model.has_likelihood else point.rounding, point.score

    def curvature(x: Array, directions: Array) -> Array:
        if objective.problem.dense:
            return directions @ objective.information(x)
        return -derivatives(objective.score_through, x, directions)[1]

    logarithmic = objective.coordinates.logarithmic()
    return Concave(
        value_and_gradient, curvature, near.rounding, objective.n_obs, logarithmic, objective.exact
    )


def totals_at(objective: LogPosterior, point: Point, x: Array) -> Any:
    """The totals of the model's `statistics` at the parameters x, over the points of the E-step at `point`."""
    path, params = objective.pointwise, objective.coordinates.from_free(x)

    def totals(params: Any) -> Any:
        def part(chunk: Chunk) -> Any:
            cloud = path.cloud(point.x, chunk)
            return user_totals(objective.model, cloud, cloud.weight * chunk.weight, chunk, params)

        return path.sweep(part, 1, point.x)

    traced = trace(totals, params)
    read = {id(v) for eqn in traced.jaxpr.eqns for v in eqn.invars}
    unchanged = point.totals is not None and not any(id(v) in read for v in traced.jaxpr.invars)
    return point.totals if unchanged else traced.run(traced.consts, params)

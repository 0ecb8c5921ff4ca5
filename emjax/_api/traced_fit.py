"""A fit under `jit`, `vmap` or `grad`: one program, in which bad input is a status."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from emjax._api.precision import with_its_rounding
from emjax._api.quadrature_error import with_its_approximation
from emjax._arrays.derivatives import change_in
from emjax._checking.audit import Audit, audit
from emjax._convergence.point import Point
from emjax._fitting.fallback import with_fall_back
from emjax._fitting.implicit import refusing_derivatives, with_derivatives, with_sharpness
from emjax._fitting.loop import Plan
from emjax._fitting.records import Ended, Starts
from emjax._fitting.route import routed_for
from emjax._fitting.traced_driver import run_traced
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._reports.assemble import assemble
from emjax._reports.result import Fit
from emjax._runtime.compiled import compiled
from emjax._runtime.guards import guarded
from emjax._symbolic.jaxprs import without_gradient
from emjax._symbolic.unknown_slope import with_unknown_slope


@compiled
def fit_traced(problem: Problem, plan: Plan, starts: Starts, key: Array, *, kind: str | None) -> Fit:
    fit, point = without_gradient(
        lambda: guarded(lambda: _solve(problem, plan, starts, key, kind), batched_later=True)
    )
    objective = LogPosterior(problem.generic(), problem.sample(key), differentiable=True)
    n_obs = fit.n_obs + change_in(problem.units.total()) if problem.model.count is None else fit.n_obs
    if plan.fixed:
        params, log_likelihood = refusing_derivatives(objective, point, starts.x)
    else:
        params, log_likelihood, sources = with_derivatives(objective, point, fit.converged)
        fit = with_unknown_slope(fit, sources)  # the standard errors, the other starts and the history
    inference = fit.inference and dataclasses.replace(fit.inference, _params=params)
    return dataclasses.replace(
        fit, params=params, log_likelihood=log_likelihood, n_obs=n_obs, inference=inference
    )


def _solve(problem: Problem, plan: Plan, starts: Starts, key: Array, kind: str | None) -> tuple[Fit, Point]:
    def of_answer(ended: Ended) -> Audit:
        best, settled = ended.best_settled()
        x = jnp.where(settled, ended.point.x[best], starts.x[0])
        return audit(problem, problem.coordinates.from_free(x), key)

    # From a start of NaN a run ends at once, as `NON_FINITE`.
    own = starts._replace(x=jnp.where(problem.units.valid(), starts.x, jnp.nan))
    chosen = routed_for(problem, plan, None)
    ended, found = with_fall_back(chosen, plan, own, run_traced, of_answer)
    ended = ended.voided(~found.sound())
    fit, point = assemble(chosen, plan, ended, key, kind=kind)
    if chosen.route.derived and not (problem.dense or plan.fixed):
        point = with_sharpness(LogPosterior(problem.generic()), point)
    return with_its_rounding(problem, found, with_its_approximation(problem, point, fit)), point

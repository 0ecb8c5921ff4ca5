"""A fit under `jit`, `vmap` or `grad`: one program, in which bad input is a status."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._api.precision import with_its_rounding
from emjax._checking.audit import audit
from emjax._evaluators.problem import Problem
from emjax._fitting.fallback import finished_generically
from emjax._fitting.implicit import refusing_derivatives, with_derivatives, with_sharpness
from emjax._fitting.loop import Plan
from emjax._fitting.records import Starts
from emjax._fitting.traced_driver import run_traced
from emjax._jax.compiled import compiled
from emjax._jax.derivatives import change_in
from emjax._jax.guards import guarded
from emjax._jax.jaxprs import without_gradient
from emjax._jax.unknown_slope import with_unknown_slope
from emjax._objective.objective import LogPosterior
from emjax._objective.point import Point
from emjax._reports.assemble import assemble
from emjax._reports.result import Fit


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
    def spoiled(sound: Array) -> Starts:
        return starts._replace(x=jnp.where(sound & problem.units.valid(), starts.x, jnp.nan))

    def audited(x: Array) -> Any:
        return audit(problem, problem.coordinates.from_free(x), key)

    if not problem.fast:
        found = audited(starts.x[0])
        ended = run_traced(problem, plan, spoiled(found.sound()))
    else:
        ended = run_traced(problem, plan, spoiled(jnp.array(True)))
        again = ended.doubtful()
        best = jnp.argmax(jnp.where(again, -jnp.inf, ended.point.value))
        found = audited(jnp.where(again[best], starts.x[0], ended.point.x[best]))
        accurate = (found.mismatch <= 1) & found.sound()
        ended = finished_generically(problem, plan, spoiled(found.sound()), ended, accurate, run_traced)
    fit, point = assemble(problem, plan, ended, key, kind=kind, tried_fast=problem.fast)
    if not (problem.dense or plan.fixed) and plan.derives(problem):
        point = with_sharpness(LogPosterior(problem.generic()), point)
    return with_its_rounding(problem, found, fit), point

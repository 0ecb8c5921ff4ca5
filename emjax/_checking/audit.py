"""One pass that tests the model's own functions on every unit, at one set of parameters."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import once_if
from emjax._arrays.precision import by_precision, epsilon
from emjax._checking import screen
from emjax._checking.agreement import Errors, comparison, nudge
from emjax._checking.cancellation import cancelled
from emjax._limits import check_one_unit
from emjax._model import Model
from emjax._passes.evaluator import by_statistics
from emjax._passes.parts import Chunk
from emjax._passes.problem import Problem
from emjax._symbolic.indices import Report, index_matters
from emjax.posteriors._degree import exceeds_degree
from emjax.posteriors._points import Points, weighted_sum


class Faults(NamedTuple):
    """For each fault, whether a unit has it; or, for the data, the first row that does, else -1."""

    index: Any  # the result depends on an index that is out of range
    form: Any  # log_joint lacks a form in z that the posterior needs, such as being quadratic
    value: Any  # there is no finite likelihood


class Audit(NamedTuple):
    rows: Faults
    prior: Array  # whether the log prior is finite
    mismatch: Array  # the fast path's error, as a multiple of what is allowed
    lost: Array  # in float32: about how much of a unit's log-likelihood is lost as its terms cancel

    @classmethod
    def clean(cls) -> "Audit":
        zero: Any = np.zeros(())
        return cls(Faults(-1, -1, -1), zero == 0, zero, zero)

    def sound(self) -> Array:
        """Whether the model can be trusted, at these parameters or others."""
        return (self.rows.index < 0) & (self.rows.form < 0)


def audit(problem: Problem, params: Any, key: Array, finite: Any = False) -> Audit:
    """`finite` says that a pass has given a finite likelihood at these parameters."""
    check_one_unit(problem.numbers_a_unit)
    model, units = problem.model, problem.units
    coefficients, compare = comparison(by_statistics(problem), params) if problem.fast else (None, None)

    def one(own: Problem, obs: Any, key: Any) -> tuple[Faults, Any]:
        faults, points = inspect(model, params, obs, key)
        return faults, cancelled(own, params, obs, points) if by_precision(False, True) else 0.0

    def part(chunk: Chunk) -> Any:
        faults, terms = jax.vmap(functools.partial(one, problem.for_chunk(chunk.obs)))(chunk.obs, chunk.keys)
        rows = jax.tree.map(
            lambda flags: jnp.min(jnp.where(flags & (chunk.weight != 0), chunk.row, units.length)), faults
        )
        return (
            rows,
            compare and compare(chunk),
            jnp.stack([weighted_sum(chunk.weight, terms), chunk.weight.sum()]),
        )

    def screened(chunk: Chunk) -> Any:
        clean = (
            Faults(*[jnp.asarray(units.length)] * 3),
            Errors.none(len(cast(Array, coefficients))),
            jnp.zeros(2),
        )
        return once_if(everywhere | screen.doubtful_chunk(problem, chunk), lambda: part(chunk), clean)

    sample, screening = problem.sample(key), screen.worth_screening(problem)
    everywhere = (
        coefficients is not None
        and screening
        and screen.doubtful_parameters(problem, params, coefficients, finite)
    )
    rows, errors, sums = units.stack(
        screened if screening else part,
        problem.generic_chunk(2 if problem.fast else 1),
        sample and sample.key,
    )
    rows = jax.tree.map(lambda row: jnp.where(row.min() < units.length, row.min(), -1), rows)
    mismatch = jnp.zeros(()) if errors is None else Errors(*(sums.sum(0) for sums in errors)).mismatch()
    terms, weight = sums.sum(0)
    return Audit(
        rows, jnp.isfinite(model.prior(params)), mismatch, epsilon() / 2 * jnp.nan_to_num(terms / weight)
    )


def inspect(
    model: Model, params: Any, obs: Any, key: Any, report: Report | None = None
) -> tuple[Faults, Points | None]:
    """One unit's faults; and its points, unless they only sum up a path or an expansion."""
    index, impossible, points = model.posterior.faults(model.density, params, obs, key, report)
    if points is None:
        breaches = model.posterior.breaches(model.density, params, obs).values()
        return Faults(index, jnp.array([False, *breaches]).any(), impossible), None
    if model.log_marginal is not None:
        impossible |= ~jnp.isfinite(model.marginal(params, obs))
        index |= index_matters(model.marginal, params, obs, report)
    return Faults(index, _wrong_form(model, params, obs, points), impossible), points


def _wrong_form(model: Model, params: Any, obs: Any, points: Points) -> Array:
    if model.posterior.degree is None:
        return jnp.array(False)

    def values(z: Any) -> Array:
        # A term can vanish at these very parameters, as (a - 1) log z does at a = 1. Its slope does not.
        value, slope = jax.jvp(lambda params: model.joint(params, z, obs), (params,), (nudge(params),))
        return jnp.stack([value, jnp.where(jnp.isfinite(slope), slope, value)])

    return exceeds_degree(model.posterior, values, points.z, min(model.posterior.degree, 2), least_size=1)

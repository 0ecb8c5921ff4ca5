"""Groups are cut short only for a model that is seen to ignore their padding."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._evaluators.compact import in_buckets
from emjax._evaluators.pointwise import Pointwise
from emjax._evaluators.problem import Problem
from emjax._evaluators.units import Units
from emjax._jax.compiled import compiled
from emjax._jax.control import take
from emjax._jax.precision import by_precision

#: Of each bucket, the units that are tried both ways; and how far from the start, so that no term vanishes there.
_TRIED, _AWAY = 4, 0.1


def with_buckets(problem: Problem, x: Array) -> Problem:
    """The problem with its groups in buckets, if that saves much and changes nothing."""
    units, model = problem.units, problem.model
    if units.compact is not None or model.log_marginal is not None:
        return problem
    if not problem.sequential and (problem.fast or problem.lookups or model.statistics):
        return problem  # these were worked out for one length
    real = np.arange(units.length) < np.asarray(units.real)
    parts = in_buckets(units.data, real * (1.0 if units.weights is None else np.asarray(units.weights)))
    if parts is None:
        return problem
    if not problem.sequential:
        data = jax.device_get(units.data)
        for part in jax.device_get(parts):
            rows = np.linspace(0, part.length - 1, _TRIED).astype(int)
            if part.data["mask"].shape[1] == data["mask"].shape[1]:
                continue
            try:
                short = _sums(_on(problem, take(part.data, rows)), x)
            except (
                TypeError,
                ValueError,
                IndexError,
            ):  # the model holds an array with an entry for each padded row
                return problem
            whole = _sums(_on(problem, take(data, part.rows[rows])), x)
            if not np.allclose(short, whole, by_precision(1e-8, 1e-3), by_precision(1e-10, 1e-5)):
                return problem
    return dataclasses.replace(problem, units=units._replace(compact=parts))


def _on(problem: Problem, data: object) -> Problem:
    return dataclasses.replace(problem, units=Units(data, None, None))


@compiled
def _sums(problem: Problem, x: Array) -> Array:
    sums = Pointwise(problem, None).sums(x + _AWAY * jnp.cos(jnp.arange(len(x))), False)
    return jnp.append(sums.score, sums.log_likelihood if problem.model._has_likelihood else 0)

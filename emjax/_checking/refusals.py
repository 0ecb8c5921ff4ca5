"""Turn what an audit found into an error that names the row and the cause."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._checking.audit import Audit, audit, inspect
from emjax._checking.screen import plainly_sound
from emjax._data.trees import path_name
from emjax._errors import InputError, ModelError
from emjax._model import Model
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled
from emjax._symbolic.indices import as_given
from emjax._symbolic.jaxprs import without_gradient


@compiled
def audited(problem: Problem, params: Any, key: Array) -> Audit:
    return without_gradient(audit, problem, params, key)


@compiled
def audited_at(problem: Problem, x: Array, key: Array, finite: Any = False) -> tuple[Audit, Any]:
    """The audit at free coordinates, and the parameters that they stand for."""
    params = problem.coordinates.from_free(x)
    return audit(problem, params, key, finite), params


@compiled
def plainly_sound_at(problem: Problem, x: Array) -> Array:
    return plainly_sound(problem, problem.coordinates.from_free(x))


@compiled
def _breaches(model: Model, params: Any, obs: Any) -> dict[str, Array]:
    return model.posterior.breaches(model.density, params, obs)


def raise_if_unsound(problem: Problem, found: Audit, params: Any, key: Array) -> None:
    if (row := int(found.rows.index)) >= 0:
        _raise_index(problem, params, row, key)
    if (row := int(found.rows.form)) < 0:
        return
    for message, breached in _breaches(problem.model, params, problem.units.on_host(row)).items():
        if breached:
            raise ModelError(f"{message} It is first seen at row {row}.")
    if problem.model.posterior.degree == 1:
        raise ModelError(
            f"log_joint is not linear in z (first seen at row {row}), so its expectation is not its value at E[z]. "
            'Let z hold each statistic that log_joint uses, such as {"u": u, "log_u": log(u)}, and return the '
            "expectation of each; or use a Sampler."
        )
    what = problem.model.posterior.normal_entries()
    raise ModelError(
        f"log_joint is not quadratic in {what} (first seen at row {row}), so the posterior is not Gaussian. "
        "Use Quadrature."
    )


def raise_if_impossible(problem: Problem, found: Audit, params: Any, where: str) -> None:
    """`where` says which parameters were tried, as in "at the start"."""
    if (row := int(found.rows.value)) < 0:
        return
    unit, place = _located(
        problem, row, lambda posterior, obs: ~jnp.isfinite(posterior.increments(params, obs))
    )
    numbers = problem.model.posterior.check_unit(unit, place, _shown(unit))
    odd = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(numbers) if not np.isfinite(leaf).all()]
    if odd:
        path, leaf = odd[0]
        value = np.ravel(leaf)[~np.isfinite(np.ravel(leaf))][0]
        cause = (
            f"{path_name('data', path)} holds {value} there. Mask it in log_joint, or give the unit weight 0."
        )
    else:
        cause = f"That unit is {_shown(unit)}. It is impossible under the model, or under these parameters."
        cause += problem.model.posterior.hint
    raise InputError(f"The log-likelihood is not finite {where}, first at {place}. {cause}")


def raise_if_prior_impossible(found: Audit) -> None:
    if not found.prior:
        raise InputError("log_prior is not finite at the start. Start inside the prior's support.")


def _raise_index(problem: Problem, params: Any, row: int, key: Array) -> None:
    seen: list[tuple[int, int]] = []

    def report(outside: Any, index: Any, size: Any) -> None:
        seen.extend(zip(np.asarray(index)[outside].tolist(), np.asarray(size)[outside].tolist(), strict=True))

    def look(problem: Problem, params: Any, unit: Any) -> Any:
        posterior: Any = problem.model.posterior
        if posterior.sequential:  # one step, as a sequence of two
            return posterior.misread(params, jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), unit), report)
        if not posterior.independent:
            return posterior.misread(params, {"rows": take(unit, None)}, report)
        return inspect(
            problem.model, params, unit, jax.random.fold_in(jax.random.fold_in(key, 0), row), report
        )

    unit, place = _located(problem, row, lambda posterior, obs: posterior.misread(params, obs))
    jax.block_until_ready(compiled(look)(problem, params, unit))
    jax.effects_barrier()
    what = (
        f"index {as_given(seen[0][0])} is out of range for an axis of size {seen[0][1]}"
        if seen
        else "an index is out of range"
    )
    classes = max(problem.model.posterior.class_entries().values(), default=0)
    if seen and seen[0][1] < classes:
        holders = [leaf for leaf in jax.tree.leaves(unit) if np.any(np.asarray(leaf) == seen[0][0])]
        if as_given(seen[0][0]) >= 0 and (row == 0 or not holders):
            short = [
                path_name("params", path)
                for path, leaf in jax.tree.leaves_with_path(params)
                if seen[0][1] in np.shape(leaf)
            ]
            raise ModelError(
                f"In the model at row {row}, {what}. Discrete({classes}) runs z up to {classes - 1}, and JAX would "
                f"silently clamp it. Check the shape of {', '.join(short) or 'each leaf'}; that unit is {_shown(unit)}."
            )
    raise InputError(
        f"In the model at {place}, {what}; JAX would silently use another entry. That unit is {_shown(unit)}. "
        "Codes must run from 0 to size - 1."
    )


def _located(problem: Problem, row: int, faulty: Callable[[Any, Any], Array]) -> tuple[Any, str]:
    """The unit and its place; for a sequence, those of the first step that is `faulty`."""
    unit, posterior = problem.units.on_host(row), problem.model.posterior
    if not posterior.independent:
        row = int(np.argmax(compiled(faulty)(posterior, unit)))
        return take(unit["rows"], row), f"row {row}"
    if not posterior.sequential:
        return unit, f"row {row}"
    step = int(np.argmax(compiled(faulty)(posterior, unit)))
    return take(unit, step), f"row {row}, step {step}"


def _shown(unit: Any) -> str:
    parts = [
        f"{path_name('data', path)} = {np.array2string(np.asarray(leaf), threshold=12, max_line_width=10**6)}"
        for path, leaf in jax.tree.leaves_with_path(unit)
    ]
    return " ".join(", ".join(parts).split())[:400]

"""From a user's bounds and linear functions of the parameters to checked rows in free coordinates."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import is_traced
from emjax._arrays.precision import epsilon, float_type
from emjax._data.trees import index_text, leaf_name
from emjax._errors import InputError
from emjax._solvers.polytope import Polytope
from emjax.constraints import Fixed, Real
from emjax.constraints._coordinates import Coordinates
from emjax.methods._entries import Entries

_Function = Callable[[Any], Any] | None


def read_polytope(
    coordinates: Coordinates, lower: Entries, upper: Entries, zero: _Function, nonnegative: _Function
) -> Polytope:
    """Each constraint is a row over the flattened parameters, with its offset in one more column."""
    low, high = lower.spread(coordinates, -math.inf), upper.spread(coordinates, math.inf)
    eye = np.eye(len(low))
    equalities, others = _affine(coordinates, zero, "zero"), _affine(coordinates, nonnegative, "nonnegative")
    bounds = [np.c_[eye, -low][low != -math.inf], np.c_[-eye, high][high != math.inf]]
    table = np.concatenate([equalities, others, *bounds])
    if not np.isfinite(table).all():
        raise InputError("The bounds and linear constraints must be numbers that a parameter can meet.")
    _check_unconstrained(coordinates, np.any(table[:, :-1] != 0, axis=0))
    equal = np.arange(len(table)) < len(equalities)
    rows, offsets = table[:, :-1][:, coordinates.entries()], table[:, -1]
    sizes = np.abs(rows).max(axis=1, initial=0)
    if not sizes.any():
        raise InputError(
            "ConstrainedEMGradient was given nothing that constrains a parameter. Use EMGradient()."
        )
    _check_feasible(rows, offsets, equal)
    used = sizes > 0
    rows, offsets, equal = rows[used] / sizes[used, None], offsets[used] / sizes[used], equal[used]
    rank = np.linalg.matrix_rank(rows[equal], rtol=100 * epsilon()) if equal.any() else 0
    return Polytope(rows.astype(float_type()), offsets.astype(float_type()), equal, np.int32(rank))


def _affine(coordinates: Coordinates, fn: _Function, name: str) -> np.ndarray:
    size = sum(map(math.prod, coordinates.shapes))
    if fn is None:
        return np.zeros((0, size + 1))

    def flat(entries: Any) -> Any:
        return ravel_pytree(fn(coordinates.unravel(entries)))[0] * 1.0

    with jax.ensure_compile_time_eval():
        origin, probe = jnp.zeros(size), jnp.asarray(np.random.default_rng(0).normal(size=size))
        found = jax.jacfwd(flat)(origin), flat(origin), flat(probe), flat(-1000 * probe)
    if is_traced(found):
        raise InputError(f"{name} must be concrete: it cannot close over traced values.")
    rows, offsets, *values = (np.asarray(array, float) for array in found)
    for x, value in zip((np.asarray(probe), -1000 * np.asarray(probe)), values, strict=True):
        rounding = 1000 * epsilon() * (np.abs(rows) @ np.abs(x) + np.abs(offsets))
        if not np.all(np.abs(rows @ x + offsets - value) <= rounding):
            raise InputError(f"{name} must be a linear function of the parameters, plus a constant.")
    return np.c_[rows, offsets]


def _check_unconstrained(coordinates: Coordinates, involved: np.ndarray) -> None:
    start = 0
    for path, (constraint, shape) in zip(coordinates.paths(), coordinates.leaves(), strict=True):
        inner = constraint.free_part(shape) if isinstance(constraint, Fixed) else constraint
        free: Any = constraint.entries(shape) if isinstance(inner, Real) else []
        for entry in np.setdiff1d(np.flatnonzero(involved[start : start + math.prod(shape)]), free):
            name = leaf_name(path) + index_text(np.unravel_index(int(entry), shape))
            raise InputError(
                f"{name} is in a bound or linear constraint, but the model makes it {type(constraint).__name__}. "
                "Make it Real() there, and give all its limits to ConstrainedEMGradient."
            )
        start += math.prod(shape)


def _check_feasible(rows: np.ndarray, offsets: np.ndarray, equal: np.ndarray) -> None:
    from scipy.optimize import linprog  # slow to import

    cost = np.zeros(rows.shape[1])
    result = linprog(cost, -rows[~equal], offsets[~equal], rows[equal], -offsets[equal], bounds=(None, None))
    if result.status == 2:
        raise InputError("No parameters meet all the bounds and linear constraints.")

"""What tells one fit's checkpoint from another's. Users' files hold these texts and digests, so they never change."""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._arrays.keys import raw
from emjax._arrays.precision import narrowed
from emjax._convergence.stopping import FLOAT32_TOL, FLOAT64_TOL
from emjax._data.read import Table
from emjax._data.stored import Stored
from emjax._files.schema import METHOD_FIELDS
from emjax._fitting.loop import Plan
from emjax._passes.problem import Problem
from emjax._runtime.user_functions import given_fields

_NUMBERS = (int, float, np.number, np.ndarray, Array)
_LIMITS = "tol, max_iter or history"


def identity(problem: Problem, table: Table, plan: Plan, starts: int, key: Array) -> dict[str, str]:
    """By the name that an error gives to each part. The model is not among them: functions cannot be compared."""
    method = getattr(plan.method, "method", plan.method)  # a user's own, which emjax has wrapped
    settings = jax.tree.leaves(given_fields(method)) if type(method).__name__ not in METHOD_FIELDS else []
    return {
        "data or weights": _digest((_contents(table.data), table.weights)),
        "parameters": _digest(problem.coordinates.entries()) + str(problem.coordinates.shapes),
        "restarts or key": _digest((starts, key)),
        "method": re.sub(r" at 0x[0-9a-fA-F]+", "", _named(method)) + _digest(plan.method),
        "method's settings": _digest([leaf for leaf in settings if isinstance(leaf, _NUMBERS)]),
        _LIMITS: _digest((plan.tol, plan.max_iter, plan.history)),
    }


def identity_in_float32(
    known: dict[str, str], problem: Problem, table: Table, plan: Plan, starts: int, key: Array
) -> dict[str, str]:
    """That of the same call in float32. Its default `tol` is another, so the one is taken that the record knows."""
    table, plan = narrowed((table, plan))
    by_default = identity(problem, table, dataclasses.replace(plan, tol=np.float32(FLOAT32_TOL)), starts, key)
    if plan.tol == np.float32(FLOAT64_TOL) and by_default[_LIMITS] == known[_LIMITS]:
        return by_default
    return identity(problem, table, plan, starts, key)


def _named(value: Any) -> str:
    cls = type(value)
    if not cls.__module__.startswith("emjax.") or cls.__name__ not in METHOD_FIELDS:
        return repr(value)
    first = METHOD_FIELDS[cls.__name__]
    later = [
        f.name for f in dataclasses.fields(cls) if f.name not in first and getattr(value, f.name) != f.default
    ]
    return (
        f"{cls.__name__}({', '.join(f'{name}={_named(getattr(value, name))}' for name in (*first, *later))})"
    )


def _contents(data: Any) -> Any:
    return np.array([data.length, *(data.reader.checksum or ())]) if isinstance(data, Stored) else data


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in map(raw, jax.tree.leaves(tree)):
        digest.update(f"{leaf.dtype.name}{leaf.shape}".encode())
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()

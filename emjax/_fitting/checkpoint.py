"""A record from which a killed fit goes on.

A fit runs its batches of starts in a fixed order, so the record is each batch's latest state. Functions
cannot be stored or compared, so a model is known by its value and score at two points.
"""

import hashlib
import re
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._data.stored import Stored
from emjax._errors import InputError
from emjax._files import archive
from emjax._fitting.devices import in_many_processes
from emjax._fitting.loop import Plan
from emjax._objective.objective import Objective
from emjax._objective.problem import Problem
from emjax._tracing.compiled import compiled
from emjax._tracing.control import by_precision

#: Writing takes at most about one part in this many of a fit's time.
_RUN_PER_WRITE = 20


class Checkpoint:
    """Opens the record of this very fit, or begins one. Any other file is refused, and left as it is."""

    def __init__(self, path: Path, problem: Problem, plan: Plan, starts: Any, key: Array) -> None:
        if in_many_processes((problem, plan.place)):
            raise InputError(
                "checkpoint needs one process. Stop at max_iter, save the fit, and start from it."
            )
        self._path, self._batch, self._due = path, -1, 0.0
        self._exact = plan.fixed or plan.history  # every iterate matters
        method = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(getattr(plan.method, "method", plan.method)))
        identity = {
            "data or weights": _digest((_contents(problem.units.data), problem.units.weights)),
            "parameters": _digest(problem.coordinates._entries()) + str(problem.coordinates._shapes),
            "restarts or key": _digest((len(starts.x), key)),
            "method": method + _digest(plan.method),
            "tol, max_iter or history": _digest((plan.tol, plan.max_iter, plan.history)),
        }
        if not path.exists():
            x = np.nan_to_num(starts.x[0])
            at = np.stack([x, x + 0.01 * np.cos(np.arange(len(x)), dtype=x.dtype) * np.minimum(abs(x), 1)])
            self._manifest: dict[str, Any] = {"identity": identity, "batches": []}
            self._arrays = {
                "starts": starts.x,
                "probe.at": at,
                "probe.found": np.asarray(_probe(problem, at, key)),
            }
            self._write()
            return

        self._manifest, self._arrays = archive.read(path, "checkpoint")
        with archive.intact(path):
            changed = [name for name, value in identity.items() if self._manifest["identity"][name] != value]
            at, before = self._arrays["probe.at"], self._arrays["probe.found"]
            if not changed and not np.allclose(self._arrays["starts"], starts.x, 1e-6, 1e-12, equal_nan=True):
                changed = ["starts"]
        if not changed:
            found = np.asarray(_probe(problem, at, key))
            close = np.isclose(found, before, rtol=by_precision(1e-10, 1e-5), atol=0, equal_nan=True)
            size = np.linalg.norm(np.nan_to_num(before[:, 1:]), axis=1, keepdims=True)
            close[:, 1:] |= np.abs(found - before)[:, 1:] <= by_precision(1e-8, 1e-3) * size
            changed = [] if close.all() else ["model"]
        if changed:
            raise InputError(
                f"The checkpoint {path} belongs to another fit, which differs in its {changed[0]}. "
                "Use another path, or delete it."
            )

    def resume(self, begin: Any, starts: Any) -> Any:
        """The next batch's state: the stored one, or `begin(starts)`."""
        self._batch += 1
        state, prefix = begin(starts), f"batch.{self._batch}"
        if self._batch >= len(self._manifest["batches"]):
            return state
        with archive.intact(self._path):
            leaves, layout = jax.tree.flatten(state)
            if self._manifest["batches"][self._batch] == _layout(state):
                stored = [_restored(self._arrays[f"{prefix}.state.{i}"], new) for i, new in enumerate(leaves)]
                return jax.tree.unflatten(layout, stored)
            x = self._arrays[f"{prefix}.x"]
        # Another release, or another chunking of the starts, kept other state. The points still hold.
        if self._exact or x.shape != starts.x.shape:
            return state
        return begin(starts._replace(x=np.where(np.isfinite(x).all(1, keepdims=True), x, starts.x)))

    def keep(self, state: Any) -> None:
        """Note the present batch's state, and write it if a write is due."""
        finished = np.all(state[0].done)
        if not finished and time.monotonic() < self._due:
            return
        prefix = f"batch.{self._batch}"
        self._arrays = {
            name: array for name, array in self._arrays.items() if not name.startswith(f"{prefix}.")
        }
        self._arrays |= {f"{prefix}.state.{i}": _raw(leaf) for i, leaf in enumerate(jax.tree.leaves(state))}
        self._arrays[f"{prefix}.x"] = np.asarray(state[0].point.x)
        self._manifest["batches"][self._batch : self._batch + 1] = [_layout(state)]
        self._write()

    def _write(self) -> None:
        began = time.monotonic()
        manifest = {name: self._manifest[name] for name in ("identity", "batches")}
        archive.write(self._path, "checkpoint", manifest, self._arrays)
        self._due = began + _RUN_PER_WRITE * (time.monotonic() - began)


@compiled
def _probe(problem: Problem, xs: Array, key: Array) -> Array:
    def at(x: Array) -> Array:
        point = Objective(problem.generic(), problem.sample(key, fitting=True))._at(x)
        return jnp.append(point.value, point.score)

    return jax.lax.map(at, xs)


def _contents(data: Any) -> Any:
    return np.array([data.length, *(data.reader.checksum or ())]) if isinstance(data, Stored) else data


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _restored(array: Any, like: Array) -> Array:
    return (
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
        if _is_key(like)
        else jnp.asarray(array)
    )


def _layout(state: Any) -> list[str]:
    leaves = jax.tree.leaves_with_path(state)
    return [f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves]


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in map(_raw, jax.tree.leaves(tree)):
        digest.update(f"{leaf.dtype.name}{leaf.shape}".encode())
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()

"""A record from which a killed fit goes on.

A fit runs its batches of starts in a fixed order, so the record is each batch's latest state. Functions
cannot be stored or compared, so a model is known by its value and score at two points near the start. Two models
can agree there and differ elsewhere, so a state is taken only if it still holds at the points where it stands.

A record that was begun in float32, as on an accelerator, goes on in float64 from the points that it had reached.
"""

import dataclasses
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.host import Array
from emjax._arrays.keys import is_key, raw
from emjax._arrays.precision import FLOAT32_EPSILON, by_precision, narrowed
from emjax._data.read import Table
from emjax._data.trees import flat
from emjax._errors import InputError
from emjax._files import archive
from emjax._fitting.devices import in_many_processes
from emjax._fitting.identity import identity, identity_in_float32
from emjax._fitting.loop import Plan
from emjax._objective.objective import LogPosterior
from emjax._passes.problem import Problem
from emjax._runtime.compiled import compiled

#: Writing takes at most about one part in this many of a fit's time.
_RUN_PER_WRITE = 20
#: How far the second point lies from the start: near enough to stay in the model's domain.
_PROBE_STEP = 0.01
#: What goes on from a state of another layout, by the names that every format gives it.
_COUNTS, _HISTORY = ("[0].iterations", "[0].passes"), ("[1].x", "[1].log_likelihood")


class Record(NamedTuple):
    """A call's request for a checkpoint."""

    path: Path
    own_starts: bool  # whether the user's own function drew them; else another release may draw others
    own_prior: Any  # the user's `log_prior`, by which the model is known: a later default may differ
    table: Table  # the data as it was given, before any padding
    factor: float  # by which the fit has scaled those weights


class Checkpoint:
    """Opens the record of this very fit, or begins one. Any other file is refused, and left as it is.

    `starts` are the points to begin from: those of the record, where emjax itself drew them.
    """

    def __init__(self, record: Record, problem: Problem, plan: Plan, starts: Any, key: Array) -> None:
        if in_many_processes((problem, plan.place)):
            raise InputError(
                "checkpoint needs one process. Stop at max_iter, save the fit, and start from it."
            )
        self._path, self._batch, self._due, self.starts = record.path, -1, 0.0, starts
        self._problem, self._key = problem.generic(), key
        self._exact = plan.fixed or plan.history  # every iterate matters
        given = dataclasses.replace(
            self._problem, model=dataclasses.replace(problem.model, log_prior=record.own_prior)
        )
        own = identity(problem, record.table, plan, len(starts.x), key)
        if not self._path.exists():
            x = np.nan_to_num(starts.x[0])
            size = np.where(x == 0, 1, np.minimum(abs(x), 1))
            at = np.stack([x, x + _PROBE_STEP * np.cos(np.arange(len(x)), dtype=x.dtype) * size])
            self._manifest: dict[str, Any] = {"identity": own, "batches": []}
            self._arrays = {
                "starts": starts.x,
                "probe.at": at,
                "probe.found": _probe(given, at, key) / record.factor,
            }
            self._write()
            return

        self._manifest, self._arrays = archive.read(self._path, "checkpoint")
        with archive.intact(self._path):
            known = self._manifest["identity"]
            at, before, stored = (self._arrays[name] for name in ("probe.at", "probe.found", "starts"))
            narrow = stored.dtype.itemsize < starts.x.dtype.itemsize
            if narrow:
                own = identity_in_float32(known, problem, record.table, plan, len(starts.x), key)
            changed = [name for name, value in known.items() if own[name] != value]
            # Data that was prepared in float32 has other last digits; and that of a multilevel model holds the plan of
            # its elimination, which another release may make otherwise. There the probe decides.
            excused = narrow or not problem.model.posterior.independent
            comparable = changed in ([], ["data or weights"] * excused) and stored.shape == starts.x.shape
        if comparable and not _agrees(given, at, key, before * record.factor):
            changed.append("model")
        elif comparable:
            changed = [] if _same_starts(problem, stored, starts, record.own_starts) else ["starts"]
        if changed:
            raise InputError(
                f"The checkpoint {self._path} belongs to another fit, which differs in its {changed[0]}. "
                "Use another path, or delete it."
            )
        self.starts = starts._replace(x=stored.astype(starts.x.dtype))

    def resume(self, begin: Any, starts: Any) -> Any:
        """The next batch's state: the stored one, or `begin(starts)`."""
        self._batch += 1
        state, prefix = begin(starts), f"batch.{self._batch}"
        if self._batch >= len(self._manifest["batches"]):
            return state
        with archive.intact(self._path):
            lines, x = self._manifest["batches"][self._batch], self._arrays[f"{prefix}.x"]
            parts = [self._arrays[f"{prefix}.state.{i}"] for i in range(len(lines))]
            alike = x.dtype == starts.x.dtype and _kinds(lines) == _kinds(_layout(state))
            leaves, layout = jax.tree.flatten(state)
            stored = jax.tree.unflatten(layout, map(_restored, parts, leaves)) if alike else None
        if stored is not None and self._holds(stored[0].point):
            return stored
        if x.shape != starts.x.shape:
            return state
        # Another release, precision or chunking of the starts kept other state. The points still serve as starts.
        reached = starts._replace(x=np.where(np.isfinite(x).all(1, keepdims=True), x, starts.x))
        named = {line.split()[0]: part for line, part in zip(lines, parts, strict=True)}
        if alike or not all(name in named for name in _COUNTS + _HISTORY * (state[1] is not None)):
            return state if self._exact else begin(reached)
        earlier = {"start": starts.x} | {
            name.removeprefix("[0]."): named[name].astype(int) for name in _COUNTS
        }
        history = state[1] and type(state[1])(*map(_restored, map(named.get, _HISTORY), state[1]))
        return begin(reached._replace(earlier=earlier))[0], history

    def keep(self, state: Any, *, now: bool) -> None:
        """Note the present batch's state, and write it if a write is due."""
        finished = np.all(state[0].done)
        if not (finished or now) and time.monotonic() < self._due:
            return
        prefix = f"batch.{self._batch}"
        self._arrays = {
            name: array for name, array in self._arrays.items() if not name.startswith(f"{prefix}.")
        }
        self._arrays |= {
            f"{prefix}.state.{i}": raw(leaf).copy() for i, leaf in enumerate(jax.tree.leaves(state))
        }
        self._arrays[f"{prefix}.x"] = np.array(state[0].point.x)
        self._manifest["batches"][self._batch : self._batch + 1] = [_layout(state)]
        self._write()

    def _write(self) -> None:
        began = time.monotonic()
        manifest = {name: self._manifest[name] for name in ("identity", "batches")}
        archive.write(self._path, "checkpoint", manifest, self._arrays)
        self._due = began + _RUN_PER_WRITE * (time.monotonic() - began)

    def _holds(self, point: Any) -> bool:
        """Whether the model still has the stored value and score at the best stored point. Draws could not show it."""
        point = jax.device_get(point)
        usable = np.isfinite(point.x).all(1) & np.isfinite(point.score).all(1)
        if self._problem.sampled or not usable.any():
            return True
        best = np.argmax(np.where(usable, np.nan_to_num(point.value), -np.inf))
        (found,) = _probe(self._problem, point.x[best, None], self._key)
        # A score is known about as well as the value is, over a step of one standard error.
        slope = np.sqrt(np.abs(point.local.proximity.sharpness[best])) if point.local is not None else 0
        blur = by_precision(1e-5, 1e-2) * np.where(
            slope > 0, slope, np.sqrt(np.asarray(self._problem.n_obs)) + np.abs(found[1:])
        )
        same_value = not abs(found[0] - point.value[best]) > 4 * point.rounding[best]
        return bool(
            same_value and np.all(np.abs(found[1:] - point.score[best]) <= blur + by_precision(1e-8, 1e-3))
        )


def _same_starts(problem: Problem, stored: np.ndarray, starts: Any, own_starts: bool) -> bool:
    """Those that emjax drew need not be, since another release may draw others; nor any drawn in another precision."""
    if stored.dtype == starts.x.dtype:
        alike = np.isclose(stored, starts.x, 1e-6, 1e-12, equal_nan=True).all(1)
        return bool(np.all(alike | (starts.drawn & (not own_starts))))
    first, second = (flat(problem.coordinates.from_free(x[0].astype(float))) for x in (stored, starts.x))
    # A start on the boundary is moved farther inside in float32.
    return bool(starts.drawn[0] or np.allclose(first, second, 1e-4, 2 * FLOAT32_EPSILON ** (1 / 3)))


def _probe(problem: Problem, xs: np.ndarray, key: Array) -> np.ndarray:
    """The value and then the score, a row for each point."""
    return np.stack([_value_and_score(problem, x, key) for x in xs])


@compiled
def _value_and_score(problem: Problem, x: Array, key: Array) -> Array:
    point = LogPosterior(problem, problem.sample(key, fitting=True)).at(x)
    return jnp.append(point.value, point.score)


def _agrees(problem: Problem, at: np.ndarray, key: Array, before: np.ndarray) -> bool:
    """In the record's precision, and to within what another processor or release may round differently."""
    narrow = at.dtype == np.float32
    problem, (value_slack, score_slack) = (
        (narrowed(problem), (1e-5, 1e-3)) if narrow else (problem, (1e-10, 1e-8))
    )
    with jax.enable_x64(not narrow):
        found = _probe(problem, at, key)
    close = np.isclose(found, before, rtol=value_slack, atol=0, equal_nan=True)
    size = np.linalg.norm(np.nan_to_num(before[:, 1:]), axis=1, keepdims=True)
    close[:, 1:] |= np.abs(found - before)[:, 1:] <= score_slack * size
    return bool(close.all())


def _restored(array: Any, like: Array) -> Array:
    return (
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))
        if is_key(like)
        else array.astype(like.dtype)
    )


def _kinds(layout: list[str]) -> list[str]:
    """Without the names, which releases may change, or the precision; and with a key as its two numbers."""
    types = (re.sub(r"^.* (?=\S+\[[\d, ]*\]$)", "", line) for line in layout)
    return [re.sub(r"key<fry>\[(\d+)\]", r"uint32[\1, 2]", own).replace("64[", "32[") for own in types]


def _layout(state: Any) -> list[str]:
    leaves = jax.tree.leaves_with_path(state)
    return [f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves]

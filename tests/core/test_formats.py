"""Files that earlier releases wrote open whole, and their checkpoints go on. See `saved.py`."""

import dataclasses
import json
import re
import shutil
import types

import cases
import jax
import numpy as np
import pytest
import saved
import saved_float32

import emjax as em
from emjax._api import storage
from emjax._files import archive, schema
from emjax._fitting import batch

FOLDERS = [cases.DATA / f"format-{version}" for version in range(1, archive.VERSION + 1)]
each_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def arrays_in(path):
    with np.load(path) as members:
        return {name: members[name] for name in members if name != "manifest.json"}


def numbers(text):
    """In order, and each once: a symmetric matrix may be listed whole."""
    return list(dict.fromkeys(re.findall(r"-?\d+\.\d+|nan", text)))


@each_format
def test_every_fit_opens_whole(folder, tmp_path):
    names = list(expected(folder)["summaries"])
    assert names and len(names) == len(list(folder.glob("*.fit")))
    for name in names:
        assert_opens_whole(folder, name, tmp_path)


def assert_opens_whole(folder, name, tmp_path):
    fit, before = em.load(folder / f"{name}.fit"), arrays_in(folder / f"{name}.fit")
    with jax.enable_x64(name != "float32"):
        assert numbers(fit.summary()) == numbers(expected(folder)["summaries"][name])
    em.save(tmp_path / "again", fit)
    after = arrays_in(tmp_path / "again")
    for key, array in before.items():
        np.testing.assert_array_equal(after[key], array, strict=True)


def test_the_schema_holds_every_field_of_a_fit():
    for name, holder in storage._HOLDERS.items():
        fields = getattr(holder, "_fields", None) or [field.name for field in dataclasses.fields(holder)]
        # The source is the manifest's "columns".
        assert set(fields) - {"source"} == set(schema.RECORDS[name])


ANSWERS = {
    "given-starts": "deaths",
    "default-starts": "faithful",
    "grouped": "sleepstudy",
    "own-method": "deaths",
}


@pytest.mark.parametrize("name", saved.CHECKPOINTS)
def test_a_checkpoint_goes_on_from_where_it_stood(name, tmp_path, monkeypatch):
    advance, points = batch.advance, []

    def watched(problem, plan, state):
        points.append(np.array(state[0].point.x))
        return advance(problem, plan, state)

    monkeypatch.setattr(batch, "advance", watched)
    for folder in FOLDERS:
        points.clear()
        before = arrays_in(path := shutil.copy(folder / f"{name}.checkpoint", tmp_path / folder.name))
        fit = saved.CHECKPOINTS[name](checkpoint=path)
        assert not np.allclose(before["batch.0.x"], before["starts"])
        np.testing.assert_array_equal(points[0], before["batch.0.x"])
        assert fit.converged
        if name in ANSWERS:
            answer = cases.Case(None, None, None, ANSWERS[name]).expected("loglik")
            assert fit.log_likelihood == pytest.approx(answer, abs=1e-5)


@pytest.mark.parametrize("name", saved_float32.CALLS)
def test_a_checkpoint_made_in_float32_goes_on_in_float64(name, tmp_path, monkeypatch, float32):
    advance, states = batch.advance, []

    def watched(problem, plan, state):
        states.append(jax.tree.map(np.array, state[0]))
        return advance(problem, plan, state)

    monkeypatch.setattr(batch, "advance", watched)
    call, answer = saved_float32.CALLS[name]
    for folder in FOLDERS:
        states.clear()
        before = arrays_in(path := shutil.copy(folder / "float32" / name, tmp_path / folder.name))
        with pytest.raises(em.InputError, match="its data or weights"):
            call(rows=slice(1, None), checkpoint=path)
        fit = call(checkpoint=path)
        assert before["starts"].dtype == np.float32 and fit.log_likelihood.dtype == np.float64
        np.testing.assert_array_equal(states[0].point.x, before["batch.0.x"])
        assert states[0].iterations.max() > 0
        assert fit.converged
        assert fit.log_likelihood == pytest.approx(
            cases.Case(None, None, None, answer).expected("loglik"), abs=1e-5
        )
        assert fit.history is None or np.isfinite(fit.history.log_likelihood[: fit.iterations + 1]).all()
        assert call(checkpoint=path).log_likelihood == fit.log_likelihood


def test_a_better_default_start_does_not_orphan_a_checkpoint(tmp_path):
    path = shutil.copy(FOLDERS[0] / "default-starts.checkpoint", tmp_path / "record")
    ready = saved.REFERENCE["faithful"]

    def better(key, data):
        return jax.tree.map(lambda leaf: leaf[::-1], ready.make().init(key, data))

    with pytest.raises(em.InputError, match="its starts"):  # a user's own function is part of the call
        em.fit(ready.make().replace(init=better), ready.data, restarts=3, checkpoint=path)
    better = types.FunctionType(
        better.__code__, {"__name__": "emjax.models", "jax": jax}, closure=better.__closure__
    )
    assert em.fit(ready.make().replace(init=better), ready.data, restarts=3, checkpoint=path).converged


def test_every_method_keeps_its_name_in_a_checkpoint(tmp_path):
    public = {name for name in em.methods.__all__ if name not in ("Holding", "Method", "Objective")}
    assert {type(method).__name__ for method in saved.METHODS} == public
    # The oldest format that knows a method has its name.
    names = {key: text for folder in FOLDERS[::-1] for key, text in expected(folder)["methods"].items()}
    for method in saved.METHODS:
        name = type(method).__name__
        found = saved.first_record(method, tmp_path / name)["identity"]["method"]
        assert found == names.get(name)

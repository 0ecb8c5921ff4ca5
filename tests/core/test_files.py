"""Saved fits: whole, versioned, and refused when damaged."""

import dataclasses
import json
import os
import pickle
import stat
import zipfile
from typing import NamedTuple

import cases
import jax
import numpy as np
import pytest

import emjax as em


@pytest.fixture(scope="module")
def fit():
    return cases.deaths.fit(restarts=3, history=True, max_iter=40)


@pytest.fixture
def path(fit, tmp_path):
    em.save(tmp_path / "deaths.emjax", fit)
    return tmp_path / "deaths.emjax"


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def rewritten(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = json.dumps({**json.loads(members["manifest.json"]), **changes})
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_a_fit_comes_back_whole(fit, path):
    assert_same(em.load(path), fit)
    assert em.load(str(path)).summary() == fit.summary() == pickle.loads(pickle.dumps(fit.summary()))
    with jax.enable_x64(False):
        narrow = em.load(path)
    assert_same(narrow, fit)


def test_a_batch_comes_back_whole(fit, tmp_path):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit)
    em.save(tmp_path / "batch", batch)
    assert_same(em.load(tmp_path / "batch"), batch)


class Pair(NamedTuple):
    left: object
    right: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Holder:
    inner: object


def test_any_structure_of_parameters_is_kept(tmp_path):
    start = Pair({3: 0.0, 1: (1.0, None)}, Holder({("a", 1): 2.0}))
    model = em.Model(
        lambda p, z, y: -sum((leaf - y) ** 2 for leaf in jax.tree.leaves(p)), em.posteriors.Discrete(1)
    )
    fit = em.fit(model, [1.0, 2.0], start)
    em.save(tmp_path / "fit", fit)
    assert_same(em.load(tmp_path / "fit", like=start), fit)
    plain = em.load(tmp_path / "fit")
    assert plain.params.right.inner["a", 1] == pytest.approx(1.5) and plain.summary() == fit.summary()
    with pytest.raises(em.InputError, match="structure"):
        em.load(tmp_path / "fit", like={"a": 1.0})


def test_a_file_of_format_1_opens():
    fit = em.load(cases.DATA / "fit-format-1.emjax")
    cases.deaths.assert_agrees(fit)
    assert fit.restarts.mode.tolist() == [0, 0, 0] and "CONVERGED" in fit.summary()
    assert fit.history.log_likelihood[fit.iterations] == fit.log_likelihood
    assert fit.inference.delta(lambda params: params["rates"][0])[1] == pytest.approx(0.35003, rel=1e-3)


def test_damage_is_refused_or_harmless(fit, path):
    content, random = path.read_bytes(), np.random.default_rng(0)
    for length in (0, 10, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(em.InputError, match="damaged"):
            em.load(path)
    for position in random.integers(len(content), size=300):
        path.write_bytes(content[:position] + bytes([content[position] ^ 0x14]) + content[position + 1 :])
        try:
            found = em.load(path)
        except em.InputError:
            continue
        assert_same(found, fit)  # the byte was one that a zip file does not use


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "newer emjax"),
        ({"format": "other"}, "not an emjax file"),
        ({"fit": None}, "damaged"),
    ],
)
def test_another_format_is_refused(path, changes, message):
    with pytest.raises(em.InputError, match=message):
        em.load(rewritten(path, **changes))


def test_a_file_past_the_limit_is_refused(path, monkeypatch):
    monkeypatch.setattr("emjax._files.archive.MAX_BYTES", 1000)
    with pytest.raises(em.InputError, match="limit"):
        em.load(path)


def test_a_failed_write_leaves_the_old_file(fit, path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(em.InputError, match="No space"):
        em.save(path, dataclasses.replace(fit, history=None))
    assert_same(em.load(path), fit)
    assert list(path.parent.iterdir()) == [path]


def test_bad_paths(fit, tmp_path):
    with pytest.raises(em.InputError, match="Cannot read"):
        em.load(tmp_path / "absent")
    with pytest.raises(em.InputError, match="Cannot write"):
        em.save(tmp_path / "no" / "folder", fit)
    with pytest.raises(em.InputError, match="a path and then a Fit"):
        em.save(fit, tmp_path / "fit")


def test_saving_keeps_the_file_s_permissions_and_a_link_to_it(fit, path):
    path.chmod(0o640)
    (link := path.with_name("link")).symlink_to(path)
    em.save(link, dataclasses.replace(fit, history=None))
    assert stat.S_IMODE(path.stat().st_mode) == 0o640 and link.is_symlink() and em.load(path).history is None


def test_only_a_regular_file_is_replaced_or_read(fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for call in (lambda: em.save(pipe, fit), lambda: em.load(pipe), lambda: em.save(tmp_path, fit)):
        with pytest.raises(em.InputError, match="not a regular file"):
            call()
    assert pipe.is_fifo() and list(tmp_path.iterdir()) == [pipe]


def test_the_file_and_then_its_folder_are_synced(fit, path, monkeypatch):
    kinds = []
    monkeypatch.setattr(
        "os.fsync", lambda descriptor: kinds.append(stat.S_IFMT(os.fstat(descriptor).st_mode))
    )
    em.save(path, fit)
    assert kinds == [stat.S_IFREG, stat.S_IFDIR]


def test_what_could_not_be_read_is_not_written(fit, path, monkeypatch):
    for changes, cause in [
        ({"log_likelihood": np.array(1j)}, "complex"),
        ({"params": {"rates": fit.params["rates"]}}, "could not be loaded"),
    ]:
        with pytest.raises(em.InputError, match=cause):
            em.save(path, dataclasses.replace(fit, **changes))
    with monkeypatch.context() as patch, pytest.raises(em.InputError, match="manifest"):
        patch.setattr("emjax._files.archive._MAX_MANIFEST", 100)
        em.save(path, fit)
    assert_same(em.load(path), fit)

"""A fit that is killed or interrupted goes on to the same answer."""

import json
import shutil
import signal
import subprocess
import sys
import time

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import saved

import emjax as em

PROGRAM = """
import json, signal, sys, jax, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background would ignore it
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import emjax as em
y = np.repeat(np.arange(10), 20 * em.datasets.deaths()["count"])
start = {"weight": [0.3, 0.7], "rate": [1.0, 2.5]}
fit = em.fit(em.models.PoissonMixture(2), y, start, method=em.methods.EM(), tol=0, max_iter=int(sys.argv[3]),
             inference=None, checkpoint=sys.argv[2])
print(json.dumps([fit.params["rate"].tolist(), int(fit.iterations), int(fit.passes)]))
"""


def launch(folder, name, iterations):
    command = [sys.executable, "-c", PROGRAM, folder / "cache", folder / name, str(iterations)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def wait_for_writes(process, path, count):
    last = path.stat().st_mtime_ns if path.exists() else None
    while count and process.poll() is None:
        now = path.stat().st_mtime_ns if path.exists() else None
        count, last = count - (now != last), now
        time.sleep(0.001)


def test_a_killed_process_resumes_and_ctrl_c_stops_one(tmp_path):
    expected = json.loads(launch(tmp_path, "whole", 3000).communicate(timeout=300)[0])
    process = launch(tmp_path, "killed", 3000)
    wait_for_writes(process, tmp_path / "killed", 2)
    process.kill()
    assert process.communicate()[0] == ""
    assert json.loads(launch(tmp_path, "killed", 3000).communicate(timeout=300)[0]) == expected

    process = launch(tmp_path, "endless", 10**9)
    try:
        wait_for_writes(process, tmp_path / "endless", 3)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


@pytest.mark.parametrize(
    ("case", "options"),
    [
        (cases.deaths, {"restarts": 3, "history": True, "max_iter": 99}),
        (cases.sampled_stackloss, {"tol": 0.1}),
    ],
    ids=["restarts", "sampled"],
)
def test_a_fit_resumes_from_any_of_its_records(case, options, tmp_path, monkeypatch):
    em._runtime.cache.clear()  # long use may have moved a program to a tier that rounds otherwise
    write, records = em._files.archive.write, []

    def recording(path, *contents):
        write(path, *contents)
        records.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr("emjax._files.archive.write", recording)
        patch.setattr("emjax._fitting.checkpoint._RUN_PER_WRITE", 0)
        case.fit(checkpoint=tmp_path / "whole", **options)
    expected = case.fit(**options)
    assert len(records) > 5
    for record in records[:: max(1, len(records) // 8)]:
        (tmp_path / "part").write_bytes(record)
        resumed = case.fit(checkpoint=tmp_path / "part", **options)
        jax.tree.map(np.testing.assert_array_equal, resumed, expected)


def test_another_fit_s_checkpoint_is_refused_and_kept(tmp_path):
    case, path = cases.deaths, tmp_path / "record"
    case.fit(checkpoint=path)
    content = path.read_bytes()
    others = {
        "data or weights": lambda: case._replace(weights=case.weights + 1).fit(checkpoint=path),
        "start": lambda: case.fit(init={**case.start, "rates": [1, 3]}, checkpoint=path),
        "its starts": lambda: case.fit(init=lambda key, y: {**case.start, "rates": [1, 9]}, checkpoint=path),
        "method": lambda: case.fit(method=em.methods.EM(), checkpoint=path),
        "tol": lambda: case.fit(tol=1e-6, checkpoint=path),
        "model": lambda: case._replace(model=case.model.replace(log_prior=lambda p: -p["rates"][0])).fit(
            checkpoint=path
        ),
        "not a fit": lambda: em.load(path),
    }
    for cause, call in others.items():
        with pytest.raises(em.InputError, match=cause):
            call()
    assert path.read_bytes() == content
    path.write_text("my notes")
    with pytest.raises(em.InputError, match="not an emjax file"):
        case.fit(checkpoint=path)
    assert path.read_text() == "my notes"


def test_a_finished_checkpoint_of_format_1_gives_its_result(tmp_path):
    shutil.copy(cases.DATA / "checkpoint-format-1.emjax", tmp_path / "record")
    cases.deaths.assert_agrees(cases.deaths.fit(checkpoint=tmp_path / "record"))


def hinge(strength, mean):
    return -strength * jnp.maximum(mean - 1, 0) ** 2 / 2


def test_a_prior_that_differs_only_far_from_the_start_gives_the_new_answer(tmp_path):
    model = em.Model(lambda mean, z, y: -((y - mean) ** 2) / 2, em.posteriors.Discrete(1))
    for strength in (1.0, 100.0):
        with_prior = model.replace(log_prior=jax.tree_util.Partial(hinge, strength))
        fit = em.fit(with_prior, [4.0, 6.0], 0.0, checkpoint=tmp_path / "record")
        assert fit.converged and fit.params == pytest.approx((10 + strength) / (2 + strength), abs=1e-4)


def test_the_settings_of_a_user_s_method_are_part_of_the_call(tmp_path):
    class Damped:
        def __init__(self, share):
            self.share = share

        def init(self, objective, x):
            return ()

        def step(self, objective, x, state):
            return x + self.share * objective.e_step(x).newton_step(x), state

    saved.interrupted(
        lambda **options: cases.deaths.fit(method=Damped(0.5), **options), tmp_path / "record", 1
    )
    with pytest.raises(em.InputError, match="method's settings"):
        cases.deaths.fit(method=Damped(0.9), checkpoint=tmp_path / "record")


def test_a_record_with_other_state_resumes_from_its_points(tmp_path):
    first = cases.deaths.fit(checkpoint=tmp_path / "record")
    resumed = cases.deaths.fit(checkpoint=tmp_path / "record", fast_path=False)
    cases.deaths.assert_agrees(resumed)
    assert 0 <= resumed.iterations - first.iterations <= 1


def test_a_fixed_number_of_iterations_is_not_added_to(tmp_path):
    options = {"method": em.methods.EM(), "tol": 0, "max_iter": 5, "checkpoint": tmp_path / "record"}
    first, second = cases.deaths.fit(inference=None, **options), cases.deaths.fit(**options)
    np.testing.assert_allclose(first.params["rates"], second.params["rates"])

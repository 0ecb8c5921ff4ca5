"""Memory-mapped arrays and sources of chunks give what the same data gives in memory."""

import functools
import gc
import itertools
import tracemalloc

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax._data import chunks
from emjax._data.reader import in_windows

#: The deaths, a day a row, so that R's answer for the table is the answer here too.
DAYS = np.random.default_rng(0).permutation(np.repeat(cases.deaths.data, cases.deaths.weights))
MODEL, START = cases.deaths.model, cases.deaths.start


@pytest.fixture(autouse=True, scope="module")
def short_windows():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_CPU_WINDOW", 500)
        yield


def source(array, cuts=(0, 1, 1, 333, 900)):
    return lambda: iter(np.split(array, cuts))


def mapped(array, path):
    np.save(path / "data.npy", array)
    return np.load(path / "data.npy", mmap_mode="r")


class Loader:
    def __iter__(self):
        return (jnp.asarray(part) + 0 for part in np.split(DAYS, 8))


def test_every_kind_of_source_agrees_with_r_and_shares_one_compilation(tmp_path, compilations):
    cases.deaths.assert_agrees(em.fit(MODEL, Loader(), START))
    compilations.clear()
    for data in (source(DAYS), mapped(DAYS[::-1].astype(np.uint8), tmp_path)):
        fit = em.fit(MODEL, data, START)
        cases.deaths.assert_agrees(fit)
        assert int(fit.n_obs) == len(DAYS) and float(fit.log_likelihood) == pytest.approx(
            -1989.9459, abs=1e-4
        )
    assert not compilations


@pytest.mark.usefixtures("cpu")
def test_memory_does_not_grow_with_the_data(monkeypatch, request):
    request.addfinalizer(functools.partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(700, 10, 10)  # the suite puts off collections, and garbage would count
    monkeypatch.setattr(chunks, "_CPU_WINDOW", 2**14)
    params, copies = cases.deaths.expected("params"), 4000

    def many():
        for copy in range(copies):
            if copy % 50 == 0:
                gc.collect(1)
            yield DAYS.copy()

    em.log_likelihood(MODEL, many, params)
    tracemalloc.start()
    value = em.log_likelihood(MODEL, many, params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value / copies == pytest.approx(-1989.9459, abs=1e-4) and peak < copies * DAYS.nbytes / 5


def test_weights_and_a_missing_value_in_one_chunk_of_frames():
    x, params = cases.faithful.data.copy(), cases.faithful.expected("params")
    params = {"weight": params["weights"], "mean": params["means"], "cov": params["covs"]}
    weights = np.where(np.arange(len(x)) < 68, 0, np.arange(len(x)) % 3)
    x[200, 0], x[weights == 0] = np.nan, np.inf
    model = em.models.GaussianMixture(2)

    def frames():
        return (pd.DataFrame(part, columns=["length", "gap"]) for part in np.split(x, 4))

    found, expected = (
        em.log_likelihood(model, data, params, weights=weights, per_unit=True) for data in (frames, x)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_errors_name_the_row_of_the_whole_data(tmp_path):
    bad = DAYS.copy()
    bad[1000] = -3
    with pytest.raises(em.InputError, match=r"data\[1000\], in row 1000, is -3"):
        em.fit(em.models.PoissonMixture(2), mapped(bad, tmp_path))
    with pytest.raises(em.InputError, match=r"row 1000\. That unit is data = -3"):
        em.fit(MODEL, source(bad), START)


@pytest.mark.parametrize("reading", [2, 6])
def test_a_source_that_changes_is_refused(reading):
    count = itertools.count()
    with pytest.raises(em.InputError, match="changed between passes"):
        em.fit(MODEL, lambda: source(DAYS if next(count) < reading else DAYS[::-1])(), START)


def test_a_checkpoint_knows_its_source(tmp_path):
    for _ in range(2):
        cases.deaths.assert_agrees(em.fit(MODEL, source(DAYS), START, checkpoint=tmp_path / "fit"))
    with pytest.raises(em.InputError, match="differs in its data"):
        em.fit(MODEL, source(DAYS[::-1]), START, checkpoint=tmp_path / "fit")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: em.fit(MODEL, source(DAYS)(), START), "read only once"),
        (lambda: em.fit(MODEL, (lambda used: lambda: used)(source(DAYS)()), START), "0 units, not 1096"),
        (lambda: em.fit(MODEL, lambda: iter([]), START), "no units"),
        (lambda: em.fit(MODEL, lambda: DAYS, START), "iterator of chunks"),
        (lambda: em.fit(MODEL, lambda: [DAYS, DAYS[:, None]], START), "differ in form.*row 1096"),
        (lambda: em.fit(MODEL, source(DAYS), START, weights=np.ones(5)), "weights has 5"),
        (lambda: em.fit(MODEL.replace(prepare=lambda y: y - y.mean()), Loader(), START), "the other rows"),
        (lambda: em.fit(MODEL, source(DAYS), START, shard="units"), "no shard"),
        (lambda: em.fit(MODEL, DAYS, START, shard="rows"), "shard must be"),
        (lambda: jax.jit(lambda: em.fit(MODEL, source(DAYS), START))(), "plain call"),
        (lambda: em.bootstrap(MODEL, source(DAYS), START), "in memory"),
    ],
)
def test_bad_sources(call, message):
    with pytest.raises(em.InputError, match=message):
        call()


@pytest.mark.parametrize("seed", range(20))
def test_windows_keep_every_row_in_order(seed):
    random = np.random.default_rng(seed)
    rows, size = np.arange(random.integers(1, 200)), random.integers(1, 50)
    pieces = np.split(rows, np.sort(random.integers(0, len(rows) + 1, 9)))
    windows = [leaves[0] for leaves in in_windows(([piece] for piece in pieces), size)]
    assert np.array_equal(np.concatenate(windows), rows) and all(len(w) == size for w in windows[:-1])

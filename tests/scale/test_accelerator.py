"""The programs that a GPU would be given: their shape, and their answers when they run on a CPU."""

import subprocess
import sys
import threading
from pathlib import Path

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import sparse
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, poisson

import emjax as em
from emjax._arrays import platform, recursion
from emjax._runtime import deferred

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import lowering

STEPS = 83


@pytest.fixture
def accelerator(monkeypatch):
    """With blocks so short that a short series has two levels of them, and a last block that is not full."""
    monkeypatch.setenv("EMJAX_PLATFORM", "accelerator")
    monkeypatch.setattr(recursion, "LONG", 16)
    monkeypatch.setattr(recursion, "_BLOCK", 4)


@pytest.fixture(params=["float64", "float32"])
def tolerance(request):
    with jax.enable_x64(request.param == "float64"):
        yield {"float64": 1e-8, "float32": 2e-3}[request.param]


def series(seed, columns):
    """Two of unequal length, with gaps."""
    random = np.random.default_rng(seed)
    mask = (random.random((2, STEPS)) > 0.2) & (np.arange(STEPS) < [[STEPS], [50]])
    y = random.normal(size=(2, STEPS, columns)) + np.linspace(0, 4, STEPS)[:, None]
    return {"y": y, "mask": mask}


def test_a_batch_of_mixtures_fills_the_device():
    batch = lowering.batch_of_mixtures(8192)
    assert min(batch.widths(batch.main, 200)) >= 4096
    for loop in batch.outer_loops(batch.main):
        for op in batch.walk(loop):
            if op.name in ("stablehlo.cholesky", "stablehlo.triangular_solve", "stablehlo.custom_call"):
                assert all(200 not in value.type.shape for value in op.operands)
        assert not any("chol" in name or "potrf" in name for name in batch.counts(loop))
    products = [str(op) for op in batch.walk(batch.main) if op.name == "stablehlo.dot_general"]
    assert products and all("HIGHEST" in line for line in products)
    assert not any("callback" in name or "lapack" in name for name in batch.counts(batch.main))


@pytest.mark.parametrize("kind", ["hmm", "ssm"])
def test_a_long_series_takes_few_steps_in_sequence(kind):
    lowered = lowering.likelihood_of_series(kind, 2**20)
    assert 0 < lowered.trips(lowered.main) <= 16_384


def test_a_chain_with_zeros_gaps_and_unequal_lengths(accelerator, tolerance):
    data = series(0, 1)
    initial, mean = np.array([1.0, 0, 0]), np.array([0.0, 2, 4])
    transition = np.array([[0.9, 0.1, 0], [0, 0.95, 0.05], [0, 0, 1]])
    model = em.markov_model(
        lambda p, row: jnp.log(initial),
        lambda p, row: jnp.log(p["transition"]),
        lambda p, row: norm.logpdf(row["y"], p["mean"]),
        constraints={"transition": em.constraints.Simplex(transition > 0)},
    )
    params = {"mean": mean, "transition": transition}
    emission = np.where(data["mask"][..., None], -((data["y"] - mean) ** 2 + np.log(2 * np.pi)) / 2, 0)
    ahead, behind = np.zeros_like(emission), np.zeros_like(emission)
    with np.errstate(divide="ignore"):
        moves, ahead[:, 0] = np.log(transition), np.log(initial) + emission[:, 0]
    for t in range(1, STEPS):
        ahead[:, t] = logsumexp(ahead[:, t - 1, :, None] + moves, 1) + emission[:, t]
        behind[:, -1 - t] = logsumexp(moves + (emission + behind)[:, -t, None], 2)
    each = logsumexp(ahead[:, -1], 1)
    states = np.exp(ahead + behind - each[:, None, None])
    pairs = np.exp(ahead[:, :-1, :, None] + moves + (emission + behind - each[:, None, None])[:, 1:, None])
    counts = pairs.sum((0, 1))
    score = np.append(
        (states * data["mask"][..., None] * (data["y"] - mean)).sum((0, 1)),
        np.diagonal(counts - counts.sum(1, keepdims=True) * transition)[:2],
    )
    np.testing.assert_allclose(
        em.log_likelihood(model, data, params, per_unit=True), each, rtol=tolerance / 100
    )
    np.testing.assert_allclose(em.expect(model, data, params), states, atol=tolerance)
    np.testing.assert_allclose(em.d10Q(model, data, params), score, atol=10 * tolerance)


def test_a_linear_state_with_gaps_and_unequal_lengths(accelerator, tolerance):
    data = series(1, 3)
    data["y"][0, ::7, 1] = np.nan
    move, loading = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0], [0.5, 1], [0, -1]])
    noise, drift = np.eye(3) / 2 + 0.1, np.array([[0.3, 0.1], [0.1, 0.2]])
    model = em.state_space_model(
        lambda p, row: (np.ones(2), 4 * np.eye(2)),
        lambda p, row: (p, 0.1, drift),
        lambda p, row: (loading, 0, noise),
    )
    # The whole path as one normal vector.
    spread = np.linalg.inv(np.eye(2 * STEPS) - np.kron(np.eye(STEPS, k=-1), move))
    shocks, offsets = np.kron(np.eye(STEPS), drift), np.full(2 * STEPS, 0.1)
    shocks[:2, :2], offsets[:2] = 4 * np.eye(2), 1
    centre, cov = spread @ offsets, spread @ shocks @ spread.T
    values, states = em.log_likelihood(model, data, move, per_unit=True), em.expect(model, data, move)
    for y, mask, value, state in zip(data["y"], data["mask"], values, states, strict=True):
        seen = (mask[:, None] & ~np.isnan(y)).ravel()
        link = np.kron(np.eye(STEPS), loading)[seen]
        total = link @ cov @ link.T + np.kron(np.eye(STEPS), noise)[seen][:, seen]
        residual = y.ravel()[seen] - link @ centre
        assert value == pytest.approx(multivariate_normal.logpdf(residual, cov=total), rel=tolerance / 100)
        expected = centre + cov @ link.T @ np.linalg.solve(total, residual)
        np.testing.assert_allclose(state.ravel(), expected, atol=tolerance)


def test_a_fit_of_a_long_series_agrees_with_the_cpu(monkeypatch):
    y = cases.read("geyser")["waiting"].to_numpy(float)
    sequential = em.fit(em.models.GaussianHMM(2), y)
    monkeypatch.setenv("EMJAX_PLATFORM", "accelerator")
    monkeypatch.setattr(recursion, "LONG", 16)
    parallel = em.fit(em.models.GaussianHMM(2), y)
    np.testing.assert_allclose(parallel.log_likelihood, sequential.log_likelihood, atol=1e-6)
    np.testing.assert_allclose(parallel.stderr["mean"], sequential.stderr["mean"], rtol=1e-3)


def test_a_batch_beyond_the_memory_is_split(accelerator, monkeypatch):
    monkeypatch.setattr(deferred, "working_bytes", lambda: 100_000)
    counts = np.random.default_rng(0).poisson(3.0, (50, 40)).astype(float)
    counts[7, 0] = -1
    params = {"weight": np.array([0.3, 0.7]), "rate": np.array([2.0, 4])}
    each = jax.vmap(lambda y: em.log_likelihood(em.models.PoissonMixture(2), y, params))
    lowered = lowering.Lowered(each, counts)
    assert max(lowered.widths(lowered.main, 40)) < 50
    found = np.array(each(counts))
    logs = np.log(params["weight"]) + jax.scipy.stats.poisson.logpmf(counts[..., None], params["rate"])
    assert not np.isfinite(found[7])
    np.testing.assert_allclose(np.delete(found, 7), np.delete(logsumexp(logs, 2).sum(1), 7))


@pytest.mark.parametrize("name", ["GaussianMixture", "PoissonMixture", "LatentClass", "GaussianHMM"])
def test_ready_made_models_leave_data_on_the_device(accelerator, name):
    model = getattr(em.models, name)(2)
    data = jnp.ones((3, 20, 2) if name == "GaussianHMM" else (20, 1))
    prepared = model.prepare(data)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(prepared))
    assert jax.tree.structure(prepared) == jax.tree.structure(model.prepare(np.asarray(data)))
    with pytest.raises(em.InputError, match="must be finite"):
        model.prepare(data.at[1].set(jnp.inf))


def test_data_from_the_host_gets_64_bits_and_data_on_the_device_keeps_its_own(accelerator, float32):
    y, params = np.random.default_rng(0).poisson(1e3, 50), {"weight": np.ones(1), "rate": np.full(1, 1e3)}
    found = em.log_likelihood(em.models.PoissonMixture(1), y, params)
    assert found == pytest.approx(poisson.logpmf(y, 1e3).sum(), rel=1e-11)
    assert em.log_likelihood(em.models.PoissonMixture(1), jnp.asarray(y), params).dtype == np.float32


@pytest.mark.parametrize(
    ("data", "chosen", "expected"),
    [
        (np.zeros(100), None, "cpu"),
        ({"y": [np.zeros(5), np.zeros(7)], "name": "text"}, None, "cpu"),
        (sparse.csr_array((2**11, 2**11)), None, "cpu"),
        (np.zeros((2**10, 2**10)), None, "gpu"),
        (lambda: iter([np.zeros(3)]), None, "gpu"),
        (np.zeros(100), "gpu", "gpu"),
    ],
)
def test_small_data_stays_on_the_cpu_unless_a_device_is_chosen(monkeypatch, data, chosen, expected):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(chosen), platform.on_suited_device(data, ()):
        assert platform.platform() == expected


@pytest.mark.parametrize("rows", [2_049, 5_000])
def test_chunks_of_whole_tiles_count_each_row_once(accelerator, rows):
    y, params = np.random.default_rng(0).poisson(3.0, rows), {"weight": np.ones(1), "rate": np.ones(1)}
    fit = em.fit(em.models.PoissonMixture(1), jnp.asarray(y), params, chunk_size=2_000, inference=None)
    assert fit.log_likelihood == pytest.approx(poisson.logpmf(y, y.mean()).sum(), rel=1e-10)


def test_a_source_is_read_a_window_ahead():
    from emjax._data.reader import Reader

    reached = threading.Event()

    def chunks():
        yield np.zeros(4)
        reached.set()
        yield from (np.ones(4), np.full(4, 2.0))

    reader = Reader(chunks, None, None)
    reached.clear()
    assert (reader.window(0, 4)[0] == 0).all()
    assert reached.wait(60)
    assert [reader.window(start, 4)[0][0] for start in (4, 8, 0)] == [1, 2, 0]
    reader.close()


@pytest.mark.thorough(but=["batch", "many"])
@pytest.mark.parametrize("part", ["defaults", "batch", "mixture", "long", "many"])
def test_the_benchmark_runs_and_finds_the_answers_right(part):
    if part == "mixture":
        pytest.importorskip("gmmx")
    script = Path(lowering.__file__).with_name("gpu.py")
    done = subprocess.run([sys.executable, script, part, "--small"], capture_output=True, text=True)
    assert done.returncode == 0 and "first call" in done.stdout, done.stdout + done.stderr

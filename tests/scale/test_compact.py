"""Repeated rows, unequal groups and sparse matrices cost what they hold, and give the plain data's answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.scipy.stats import norm, poisson
from scipy.special import logsumexp

import emjax as em
from emjax._data.ragged import bucket_members
from emjax._passes import compact
from emjax.constraints import Positive, Simplex
from emjax.posteriors import Discrete, Gaussian
from emjax.posteriors._sequences.tabled import with_distinct_moves

POISSON = em.Model(
    lambda p, z, y: jnp.log(p["weight"][z]) + poisson.logpmf(y, p["rate"][z]).sum(),
    Discrete(2),
    constraints={"weight": Simplex(), "rate": Positive()},
)
START = {"weight": [0.5, 0.5], "rate": [[1.0, 1.0], [3.0, 3.0]]}


def repeated(rows=6000):
    random = np.random.default_rng(0)
    return random.poisson(random.choice([0.5, 3], (rows, 1)), (rows, 2))


def assert_same(found, expected):
    assert found.converged
    assert found.log_likelihood == pytest.approx(float(expected.log_likelihood), abs=1e-6)
    for own, other in zip(*(jax.tree.leaves((f.params, f.stderr)) for f in (found, expected)), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_merging_keeps_the_weight_of_every_distinct_row(seed):
    random, rows = np.random.default_rng(seed), 5000
    data = {
        "small": random.integers(-128, 128, 3).astype(np.int8)[random.integers(3, size=(rows, 2))],
        "flag": random.random(rows) < 0.5,
        "real": np.append(random.normal(size=2), [np.nan, np.inf])[random.integers(4, size=rows)],
    }
    weights = random.integers(0, 3, rows) * 0.5

    def totals(data, weights):
        found = {}
        for *row, weight in zip(
            *(np.asarray(data[name]).tolist() for name in sorted(data)), weights, strict=True
        ):
            found[str(row)] = found.get(str(row), 0) + float(weight)
        return {row: total for row, total in found.items() if total}

    part = compact.merged(data, weights)
    assert part.length < 200
    assert totals(part.data, np.asarray(part.weights)) == totals(data, weights)


def test_repeated_rows_give_the_fit_of_their_table():
    y = repeated()
    patterns, counts = np.unique(y, axis=0, return_counts=True)
    fit = em.fit(POISSON, y, START)
    assert fit.n_obs == len(y)
    assert_same(fit, em.fit(POISSON, patterns, START, weights=counts))


def test_the_sandwich_still_counts_each_repeat():
    y = repeated()
    patterns, counts = np.unique(y, axis=0, return_counts=True)
    assert_same(
        em.fit(POISSON, y, START, inference="sandwich"),
        em.fit(POISSON, patterns, START, weights=counts, inference="sandwich"),
    )


def test_an_error_names_the_row_of_the_data_as_given():
    y = repeated()
    y[4321, 1] = -1
    with pytest.raises(ValueError, match="4321"):
        em.fit(POISSON, y, START)


def sites():
    random = np.random.default_rng(0)
    site = np.repeat(np.arange(201), np.append(300, random.integers(1, 4, 200)))
    return site, 2 + random.normal(0, 0.8, 201)[site] + random.normal(size=len(site))


def intercept_likelihood(p, site, y):
    sizes, residual = np.bincount(site), y - p["mean"]
    ratio = 1 + sizes * (p["spread"] / p["sd"]) ** 2
    squares = residual @ residual - (np.bincount(site, residual) ** 2 / sizes) @ (1 - 1 / ratio)
    return -(len(y) * np.log(2 * np.pi * p["sd"] ** 2) + np.log(ratio).sum() + squares / p["sd"] ** 2) / 2


@pytest.mark.parametrize("reads_padding", [False, True])
def test_unequal_groups_give_the_exact_likelihood(reads_padding):
    """A model that depends on the padded length must see all of it."""
    site, y = sites()

    def log_joint(p, z, obs):
        rows = jnp.where(obs["mask"], norm.logpdf(obs["y"], p["mean"] + z, p["sd"]), 0)
        return (300 * rows.mean() if reads_padding else rows.sum()) + norm.logpdf(z, 0, p["spread"])

    data = em.group({"y": y}, site)
    assert len(bucket_members(np.bincount(site))) > 1
    model = em.Model(log_joint, Gaussian(), constraints={"spread": Positive(), "sd": Positive()})
    fit = em.fit(model, data, {"mean": 0.0, "spread": 1.0, "sd": 1.0})
    params = jax.tree.map(float, fit.params)
    assert fit.converged and fit.n_obs == 201
    assert fit.log_likelihood == pytest.approx(intercept_likelihood(params, site, y), abs=1e-7)
    for name in params:
        for move in (-1e-3, 1e-3):
            assert intercept_likelihood({**params, name: params[name] + move}, site, y) < fit.log_likelihood


def test_rows_beyond_the_mask_are_not_cut_if_a_few_groups_hold_data_there():
    site, y = sites()
    data = em.group({"y": y}, site)
    data = {**data, "extra": np.zeros(data["y"].shape)}
    data["extra"][17, 50:60] = 3.0

    def log_joint(p, z, obs):
        rows = jnp.where(obs["mask"], norm.logpdf(obs["y"], p["mean"] + z), 0)
        return rows.sum() + norm.logpdf(z) + norm.logpdf(obs["extra"].sum(), p["extra"])

    fit = em.fit(em.Model(log_joint, Gaussian()), data, {"mean": 0.0, "extra": 1.0})
    assert fit.params["extra"] == pytest.approx(30 / 201, abs=1e-5)


def documents():
    random = np.random.default_rng(0)
    topics = random.dirichlet([0.3] * 40, 2)
    counts = random.poisson(6 * topics[random.integers(2, size=150)])
    counts[7] = 0
    return counts, {"weight": np.array([0.4, 0.6]), "word": (topics + 1 / 40) / 2}


def topic_model(words):
    return em.Model(
        lambda p, z, row: jnp.log(p["weight"][z]) + words(row, jnp.log(p["word"][z])),
        Discrete(2),
        constraints=Simplex(),
        log_prior=lambda p: 0.1 * jnp.log(p["word"]).sum(),
    )


PRODUCTS = {
    "matmul": lambda row, logs: row @ logs,
    "times": lambda row, logs: (row * logs).sum(),
    "dense": lambda row, logs: jnp.sum(row.toarray() * logs),
}


@pytest.mark.parametrize("spelling", PRODUCTS)
def test_a_sparse_matrix_gives_the_fit_of_em_by_hand(spelling):
    counts, p = documents()
    fit = em.fit(topic_model(PRODUCTS[spelling]), scipy.sparse.csr_array(counts), p, inference=None)
    for _ in range(300):
        logits = np.log(p["weight"]) + counts @ np.log(p["word"]).T
        r = np.exp(logits - logsumexp(logits, 1, keepdims=True))
        p = {"weight": r.mean(0), "word": (r.T @ counts + 0.1) / (r.T @ counts + 0.1).sum(1, keepdims=True)}
    assert fit.converged and fit.n_obs == len(counts)
    np.testing.assert_allclose(fit.params["word"], p["word"], atol=1e-5)


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array"])
def test_every_sparse_format_reads_as_the_dense_matrix(kind):
    (counts, p), model = documents(), topic_model(PRODUCTS["matmul"])
    expected = logsumexp(np.log(p["weight"]) + counts @ np.log(p["word"]).T, 1).sum()
    matrix = getattr(scipy.sparse, kind)(counts)
    assert em.log_likelihood(model, matrix, p) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "fn",
    [
        lambda row: jnp.sum(row == 1),
        lambda row: jnp.sum(row != 0),
        lambda row: jnp.sum(row < 2) + jnp.sum(1 - row) + jnp.sum(row**2 / 3),
        lambda row: np.arange(40.0) @ row + (np.arange(40.0) * row).sum(),
        lambda row: sum(row) / len(row),
    ],
)
def test_a_sparse_row_means_what_a_dense_one_does(fn):
    counts, model = documents()[0], em.Model(lambda p, z, row: p * fn(row), Discrete(1))
    expected = sum(map(fn, counts))
    assert em.log_likelihood(model, scipy.sparse.csr_array(counts), 1.0) == pytest.approx(float(expected))


def test_a_function_that_needs_a_dense_row_says_so():
    counts, p = documents()
    model = topic_model(lambda row, logs: jax.scipy.special.xlogy(row, jnp.exp(logs)).sum())
    with pytest.raises(TypeError, match="toarray"):
        em.fit(model, scipy.sparse.csr_array(counts), p)


def test_a_sparse_matrix_may_stand_beside_other_leaves():
    counts, p = documents()
    model = topic_model(lambda obs, logs: obs["share"] * (obs["words"] @ logs))
    share = np.linspace(0.5, 1, len(counts))
    data = {"words": scipy.sparse.csr_array(counts), "share": share}
    logits = np.log(p["weight"]) + share[:, None] * (counts @ np.log(p["word"]).T)
    np.testing.assert_array_equal(em.decode(model, data, p), logits.argmax(1))
    with pytest.raises(em.InputError, match="150"):
        em.fit(model, {**data, "share": share[1:]}, p)


def test_a_ready_made_model_reads_a_sparse_matrix_as_dense():
    y = repeated(300)
    model = em.models.LatentClass(2)
    assert_same(
        em.fit(model, scipy.sparse.csr_array(np.c_[y > 0, y > 2] * 1)), em.fit(model, np.c_[y > 0, y > 2] * 1)
    )


def test_costly_transitions_that_repeat_give_the_same_pass():
    """Row 0, the padding and a sequence of weight zero all hold NaN, which must stay out of the table."""
    random, shape = np.random.default_rng(0), (150, 30)
    mask = np.arange(shape[1]) < random.integers(1, shape[1] + 1, (shape[0], 1))
    gap = np.where(mask & (np.arange(shape[1]) > 0), random.integers(1, 6, shape), np.nan)
    gap[3], weights = np.nan, np.arange(shape[0]) != 3
    data = {"gap": gap, "y": random.normal(size=shape), "mask": mask}

    def log_transition(p, row):
        rates = jnp.exp(p["log_rate"] + (row["y"] > 1)) * (1 - jnp.eye(3))
        move = jnp.eye(3) + (rates - jnp.diag(rates.sum(1))) * row["gap"] / 2**12
        return jnp.log(jax.lax.fori_loop(0, 12, lambda _, m: m @ m + 0 * jnp.exp(m) * m, move))

    model = em.markov_model(
        lambda p, row: jnp.log(jnp.ones(3) / 3),
        log_transition,
        lambda p, row: norm.logpdf(row["y"], p["mean"]),
    )
    params = {"log_rate": np.array([-1.0, -2, -3]), "mean": np.array([-1.0, 0, 1])}
    shapes = jax.eval_shape(lambda: params)
    assert len(with_distinct_moves(model.posterior, shapes, data, weights).distinct["gap"]) < 40

    options = {"weights": weights, "method": em.methods.EMGradient()}
    fit = em.fit(model, data, params, tol=0, max_iter=1, inference=None, **options)
    expected = em.step(model, data, params, **options)
    for name in params:
        np.testing.assert_allclose(fit.params[name], expected[name], rtol=1e-8)
    expected = em.log_likelihood(model, data, fit.params, weights=weights)
    assert fit.log_likelihood == pytest.approx(float(expected), abs=1e-8)

"""The forms that a pass takes on large data: each gives the EM step that NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special
from scipy import stats as scipy_stats

import emjax as em
from emjax._density.columns import is_sum_over_columns
from emjax._passes import kept_features, sparse_design
from emjax._symbolic.graph import Graph
from emjax.constraints import Interval, Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian

CLASSES, COLUMNS, ROWS = 3, 20, 150
EQUAL = np.full(CLASSES, 1 / CLASSES)


def mixture(density, **constraints):
    def log_joint(p, z, obs):
        return jnp.log(p["weight"][z]) + density(p, z, obs)

    return em.Model(log_joint, Discrete(CLASSES), constraints={"weight": Simplex(), **constraints})


def one_step(model, data, start, **options):
    return em.fit(model, data, start, tol=0, max_iter=1, inference=None, **options)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_wide_rows_with_a_size_and_gaps_are_two_products(family, monkeypatch):
    monkeypatch.setattr(kept_features, "_FEWEST", 0)
    monkeypatch.setattr(kept_features, "_BLOCK", 64)
    random = np.random.default_rng(0)
    start, weights = random.uniform(0.3, 0.5, (CLASSES, COLUMNS)), random.integers(0, 3, ROWS)
    size, seen = random.integers(1, 9, (ROWS, 1)), random.random((ROWS, COLUMNS)) < 0.8
    y = random.binomial(size, 0.4, seen.shape)

    def cells(library, y, size, p):
        return (
            library.poisson.logpmf(y, size * p) if family == "poisson" else library.binom.logpmf(y, size, p)
        )

    def density(p, z, obs):
        there = ~jnp.isnan(obs["y"])
        return jnp.where(there, cells(stats, jnp.where(there, obs["y"], 0), obs["size"], p["p"][z]), 0).sum()

    def logits(p, weight):
        return np.log(weight)[:, None] + (seen * cells(scipy_stats, y, size, np.asarray(p)[:, None])).sum(2)

    model = mixture(density, p=Positive() if family == "poisson" else Interval(0, 1))
    data = {"y": np.where(seen, y, np.nan), "size": size[:, 0]}
    fit = one_step(model, data, {"weight": EQUAL, "p": start}, weights=weights)
    r = special.softmax(logits(start, EQUAL), 0) * weights
    assert fit.fast_path
    np.testing.assert_allclose(fit.params["p"], r @ (seen * y) / (r @ (seen * size)), rtol=1e-8)
    wanted = weights @ special.logsumexp(logits(fit.params["p"], fit.params["weight"]), 0)
    assert fit.log_likelihood == pytest.approx(wanted, abs=1e-7)


def test_classes_that_each_read_one_entry_take_the_classical_update(monkeypatch):
    monkeypatch.setattr(sparse_design, "_FEWEST_NUMBERS", 0)
    random, size = np.random.default_rng(0), 5000
    ids, chance = random.integers(size, size=(ROWS, CLASSES)), random.random((ROWS, CLASSES))
    chance[::3, 0], start = 0, random.dirichlet([5] * size)
    model = em.Model(
        lambda share, z, obs: jnp.log(share[obs["id"][z]] * obs["chance"][z]),
        Discrete(CLASSES),
        constraints=Simplex(),
    )
    fit = one_step(model, {"id": ids, "chance": chance}, start)
    r = (mass := start[ids] * chance) / mass.sum(1, keepdims=True)
    np.testing.assert_allclose(fit.params, np.bincount(ids.ravel(), r.ravel(), size) / ROWS, atol=1e-12)


def test_a_class_and_a_normal_get_least_squares_from_their_moments():
    random, factors = np.random.default_rng(0), 2
    y, loading, mean = (random.normal(size=s) for s in ((ROWS, 6), (CLASSES, 6, factors), (CLASSES, 6)))

    def log_joint(p, z, row):
        centre = p["loading"][z["k"]] @ z["f"] + p["mean"][z["k"]]
        return (
            jnp.log(p["weight"][z["k"]])
            + stats.norm.logpdf(z["f"]).sum()
            + stats.norm.logpdf(row, centre).sum()
        )

    model = em.Model(
        log_joint, {"k": Discrete(CLASSES), "f": Gaussian((factors,))}, constraints={"weight": Simplex()}
    )
    fit = one_step(model, y, {"weight": EQUAL, "loading": loading / 2, "mean": mean / 2})
    w, m = loading / 2, mean / 2
    cov = w @ w.mT + np.eye(6)
    r = special.softmax(
        [scipy_stats.multivariate_normal(*own).logpdf(y) for own in zip(m, cov, strict=True)], 0
    )
    gain = np.linalg.solve(cov, w)
    z = np.concatenate([(y - m[:, None]) @ gain, np.ones((CLASSES, ROWS, 1))], 2)
    second = (z * r[..., None]).mT @ z
    second[:, :factors, :factors] += r.sum(1)[:, None, None] * (np.eye(factors) - w.mT @ gain)
    coef = y.T @ (z * r[..., None]) @ np.linalg.inv(second)
    assert fit.fast_path
    np.testing.assert_allclose(np.dstack([fit.params["loading"], fit.params["mean"]]), coef, atol=1e-7)


def test_exact_em_on_many_parameters_is_the_textbook_step():
    random = np.random.default_rng(0)
    y, mean = random.normal(size=(ROWS, 12)), random.normal(0, 0.3, (CLASSES, 12))
    model = mixture(
        lambda p, z, y: stats.multivariate_normal.logpdf(y, p["mean"][z], p["cov"][z]), cov=PositiveDefinite()
    )
    start = {"weight": EQUAL, "mean": mean, "cov": np.tile(np.eye(12), (CLASSES, 1, 1))}
    fit = one_step(model, y, start, method=em.methods.EM())
    r = special.softmax(-((y - mean[:, None]) ** 2).sum(2) / 2, 0)
    np.testing.assert_allclose(fit.params["cov"], [np.cov(y.T, aweights=own, ddof=0) for own in r], atol=1e-9)


def test_a_prior_that_is_linear_in_a_covariance_leaves_its_count_as_it_is():
    """A Wishart prior this weak hardly moves the M-step, but far from the estimate it outgrows the likelihood."""
    y = np.random.default_rng(0).normal(size=(ROWS, 7))
    model = em.Model(
        lambda cov, z, row: stats.multivariate_normal.logpdf(row, jnp.zeros(7), cov),
        Discrete(1),
        constraints=PositiveDefinite(),
        log_prior=lambda cov: -1e-3 * jnp.trace(cov),
    )
    np.testing.assert_allclose(one_step(model, y, 1.5 * np.eye(7)).params, y.T @ y / ROWS, atol=1e-3)


@pytest.mark.parametrize(
    ("density", "apart"),
    [
        (lambda a, b, y: stats.nbinom.logpmf(y, b, b / (b + a)).sum(), True),
        (lambda a, b, y: y @ jax.nn.log_sigmoid(a - b) / 2, True),
        (lambda a, b, y: y @ jax.nn.log_softmax(a) + b.sum(), False),
        (lambda a, b, y: -((y @ a - b.sum()) ** 2), False),
        (lambda a, b, y: (a * b[::-1] * y).sum(), False),
    ],
)
def test_columns_are_kept_apart_just_where_the_hessian_says_so(density, apart):
    random = np.random.default_rng(0)
    a, b, y = random.uniform(1, 2, (CLASSES, 4)), random.uniform(1, 2, 4), random.integers(1, 5, 4) * 1.0
    graph = Graph(lambda p, y: density(p[0][p[2]], p[1], y), (a, b, np.int64(1)), y)
    hessian = jax.jit(jax.hessian(lambda both: density(*both, y)))(np.stack([a[1], b]))
    assert (
        is_sum_over_columns(graph, graph.params[:2])
        == apart
        == (not np.any(hessian * (1 - np.eye(4))[:, None]))
    )

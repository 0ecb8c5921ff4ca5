"""The fast path and the generic path give the same answer, and the fast one is taken where it can be."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import xlogy

import emjax as em
from emjax.constraints import Interval, Positive, PositiveDefinite, Simplex

N = 400


def mixture(density, classes=2, **constraints):
    def log_joint(params, z, obs):
        return jnp.log(params["weight"][z]) + density(params, z, obs)

    return em.Model(
        log_joint, em.posteriors.Discrete(classes), constraints={"weight": Simplex(), **constraints}
    )


def normal(r, z):
    return r.normal(3.0 * z, 1 + z) + 50, {"mean": [50.0, 53.0], "sd": [1.0, 2.0]}


def multivariate(r, z):
    return r.normal(size=(N, 3)) + 3 * z[:, None], {
        "mean": [[0] * 3, [3] * 3],
        "cov": [np.eye(3).tolist()] * 2,
    }


def regression(r, z):
    x, coef = np.c_[np.ones(N), r.normal(size=N)], np.array([[0.0, 1], [2, -2]])
    return {"x": x, "y": r.normal((x * coef[z]).sum(1), 0.7)}, {"coef": coef, "sd": [1.0, 1.0]}


def poisson(r, z):
    return r.poisson(2 + 7 * z), {"rate": [2.0, 9.0]}


def gamma(r, z):
    return r.gamma(3 + 30 * z, 0.5), {"shape": [3.0, 30.0], "scale": [0.5, 0.5]}


def bernoulli(r, z):
    return 1 * (r.random((N, 6)) < 0.25 + 0.5 * z[:, None]), {"p": [[0.3] * 6, [0.7] * 6]}


def categorical(r, z):
    prob = np.array([[[0.6, 0.25, 0.15]] * 5, [[0.15, 0.25, 0.6]] * 5])
    return (r.random((N, 5, 1)) > prob[z].cumsum(-1)).sum(-1), {"prob": prob}


def irt(r, z):
    y = 1 * (r.logistic(size=(N, 6)) < 2.0 * z[:, None] - 1)
    return y, {"intercept": np.zeros(6), "slope": np.ones(6)}


def masked(r, z):
    mask = r.random((N, 4)) < 0.8
    y = np.where(mask, r.normal(size=(N, 4)) + 3 * z[:, None], 1e6)
    return {"y": y, "mask": mask}, {"mean": [[0.0] * 4, [3.0] * 4], "sd": [1.0, 1.0]}


FAMILIES = {
    normal: mixture(lambda p, z, y: stats.norm.logpdf(y, p["mean"][z], p["sd"][z]), sd=Positive()),
    multivariate: mixture(
        lambda p, z, y: stats.multivariate_normal.logpdf(y, p["mean"][z], p["cov"][z]), cov=PositiveDefinite()
    ),
    regression: mixture(
        lambda p, z, o: stats.norm.logpdf(o["y"], o["x"] @ p["coef"][z], p["sd"][z]), sd=Positive()
    ),
    poisson: mixture(lambda p, z, y: stats.poisson.logpmf(y, p["rate"][z]), rate=Positive()),
    gamma: mixture(
        lambda p, z, y: stats.gamma.logpdf(y, p["shape"][z], scale=p["scale"][z]),
        shape=Positive(),
        scale=Positive(),
    ),
    bernoulli: mixture(lambda p, z, y: stats.bernoulli.logpmf(y, p["p"][z]).sum(), p=Interval(0, 1)),
    categorical: mixture(lambda p, z, y: jnp.log(p["prob"][z, jnp.arange(5), y]).sum(), prob=Simplex()),
    irt: mixture(
        lambda p, z, y: stats.bernoulli.logpmf(
            y, jax.nn.sigmoid(p["intercept"] + p["slope"] * (2 * z - 1))
        ).sum()
    ),
    masked: mixture(
        lambda p, z, o: jnp.where(o["mask"], stats.norm.logpdf(o["y"], p["mean"][z], p["sd"][z]), 0).sum(),
        sd=Positive(),
    ),
}
THREE_NORMALS = FAMILIES[normal].replace(posterior=em.posteriors.Discrete(3))


def drawn(family, seed):
    r = np.random.default_rng(seed)
    data, start = family(r, 1 * (r.random(N) < 0.4))
    return data, {"weight": [0.5, 0.5], **start}, r.integers(0, 3, N)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_both_paths_give_the_same_fit(family):
    for seed in range(5):
        data, start, weights = drawn(family, seed)
        fast, generic = (
            em.fit(FAMILIES[family], data, start, weights=weights, fast_path=flag, chunk_size=150)
            for flag in (True, False)
        )
        assert fast.fast_path and not generic.fast_path
        assert "fast, on sufficient statistics" in fast.summary() and "generic" in generic.summary()
        assert fast.converged and generic.converged
        assert fast.log_likelihood == pytest.approx(generic.log_likelihood.item(), abs=1e-7)
        for name, stderr in generic.stderr.items():
            assert np.all(np.abs(fast.params[name] - generic.params[name]) < 1e-3 * stderr)
            np.testing.assert_allclose(fast.stderr[name], stderr, rtol=1e-3)


@pytest.mark.parametrize(
    "density",
    [
        lambda p, z, y: stats.t.logpdf(y, 4, p["mean"][z], p["sd"][z]),
        lambda p, z, y: -jnp.log(p["sd"][z]) - jnp.sqrt(((y - p["mean"][z]) / p["sd"][z]) ** 2) ** 3,
    ],
    ids=["student", "absolute"],
)
def test_a_density_with_no_sufficient_statistics_runs_generic(density):
    data, start, _ = drawn(normal, 0)
    fit = em.fit(mixture(density, sd=Positive()), data, start)
    assert fit.converged and not fit.fast_path


def test_clusters_too_far_apart_for_the_fast_path_still_get_the_closed_form():
    noise = np.random.default_rng(0).normal(size=(2, N // 2))
    y = noise + np.array([[-1e7], [1e7]])
    start = {"weight": [0.5, 0.5], "mean": [-1e7, 1e7], "sd": [2.0, 2.0]}
    fit = em.fit(FAMILIES[normal], y.ravel(), start, weights=np.ones(N), chunk_size=150)
    assert fit.converged and not fit.fast_path
    np.testing.assert_allclose(fit.params["sd"], noise.std(1), rtol=1e-5)


@pytest.mark.parametrize(
    ("distance", "double", "error"), [(3, True, 1e-9), (30, True, 1e-9), (3000, True, 1e-5), (40, False, 0.1)]
)
def test_the_information_of_overlapping_clusters_far_from_the_rest(distance, double, error):
    r, means = np.random.default_rng(0), np.array([0, distance, distance + 1.5])
    y = r.normal(means[r.integers(3, size=N)])
    params = {"weight": np.array([0.3, 0.3, 0.4]), "mean": means, "sd": np.ones(3)}
    space = em.coordinates(THREE_NORMALS, params)

    def log_likelihood(free):
        p = space.from_free(free)
        return jax.nn.logsumexp(stats.norm.logpdf(y[:, None], p["mean"], p["sd"]), 1, b=p["weight"]).sum()

    expected = -jax.hessian(log_likelihood)(space.to_free(params))
    with jax.enable_x64(double):
        found = np.asarray(em.information(THREE_NORMALS, y, params))
    np.testing.assert_allclose(found, expected, atol=error)


@pytest.mark.parametrize("counts", [2, 3])
def test_a_density_under_the_user_s_own_vmap_keeps_its_axes(counts):
    def log_joint(rates, z, y):
        return jax.vmap(stats.poisson.logpmf)(y, rates).sum() + jax.vmap(xlogy)(y, rates).sum()

    y, rates = np.arange(5.0 * counts).reshape(5, counts), np.arange(1.0, 1 + 2 * counts).reshape(counts, 2)
    model = em.Model(log_joint, em.posteriors.Discrete(1))
    information = jax.jit(lambda y: em.information(model, y, rates))(y)
    np.testing.assert_allclose(em.information(model, y, rates), information, atol=1e-9)
    np.testing.assert_allclose(information, np.diag(np.ravel(2 * y.sum(0)[:, None] / rates**2)), atol=1e-9)


@pytest.mark.parametrize(
    ("family", "value"), [(poisson, -1), (poisson, np.nan), (categorical, 3), (categorical, -1)]
)
def test_one_bad_row_among_many_chunks_is_found(family, value):
    data, start, _ = drawn(family, 0)
    data = data.astype(float if family is poisson else int)
    data[203] = value
    with pytest.raises(em.InputError, match="row 203"):
        em.fit(FAMILIES[family], data, start, chunk_size=5)


def test_a_short_leaf_that_only_one_row_reads_is_found():
    model = mixture(lambda p, z, o: o["rare"] * p["extra"][z] - (o["y"] - p["mean"][z]) ** 2)
    data = {"y": drawn(normal, 0)[0], "rare": np.arange(N) == 203}
    with pytest.raises(em.ModelError, match="out of range"):
        em.fit(model, data, {"weight": [0.5, 0.5], "mean": [50, 53], "extra": [0.0]}, chunk_size=5)


def test_a_support_check_is_not_compiled_into_the_fast_path():
    case = cases.deaths
    run = jax.jit(lambda y: em.fit(case.model, y, case.start, weights=case.weights))
    good, bad = run(case.data), run(case.data - 1)
    case.assert_agrees(good)
    assert good.fast_path and bad.status == em.Status.NON_FINITE


def test_the_chunk_size_changes_nothing():
    cases.faithful.assert_agrees(cases.faithful.fit(chunk_size=7))


def test_the_derived_m_step_of_large_covariances_is_the_closed_form():
    r = np.random.default_rng(0)
    x = r.normal(size=(N, 14)) @ r.normal(size=(14, 14)) * np.geomspace(1e-3, 1e3, 14)
    start = {"weight": [0.5, 0.5], "mean": x[:2], "cov": np.stack([np.diag(x.var(0))] * 2)}
    fit = em.fit(FAMILIES[multivariate], x, start, method=em.methods.EM(), tol=0, max_iter=1)
    logs = -0.5 * ((x[:, None] - x[:2]) ** 2 / x.var(0)).sum(2)
    for share, cov in zip(jax.nn.softmax(logs).T, fit.params["cov"], strict=True):
        scale = np.outer(x.std(0), x.std(0))
        np.testing.assert_allclose(cov / scale, np.cov(x.T, aweights=share, bias=True) / scale, atol=1e-7)

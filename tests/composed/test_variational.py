"""The bound beside the likelihood, and beside coordinate ascent written out in NumPy."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import dirichlet, norm, poisson
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import digamma, gammaln, softmax

import emjax as em
from emjax.posteriors import Discrete, Each, Gaussian, Proportions, Quadrature, Variational

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(RANDOM.normal(0.5, 1, (30, 1)), 0.8, (30, 3))
PARAMS, POSITIVE = {"mean": 0.4, "sd": 0.9}, {"constraints": {"sd": em.constraints.Positive()}}


def bound(model, data, params):
    return em.fit(model, data, params, tol=0, max_iter=0, inference=None).lower_bound


def apart(p, z, y):
    """Its entries are independent given the data."""
    return {
        "u": norm.logpdf(z["u"], p["mean"]).sum() + norm.logpdf(y[0], z["u"].sum(), p["sd"]),
        "c": norm.logpdf(y[1], z["c"] * p["mean"]) - np.log(2),
        "e": norm.logpdf(z["e"], 0, p["sd"]) + norm.logpdf(y, z["e"]),
    }


def test_the_bound_is_the_likelihood_where_the_factors_are_exact():
    parts = {"u": Gaussian(2), "c": Discrete(2), "e": Each(Gaussian())}
    exact, ours = em.Model(apart, parts), em.Model(apart, Variational(parts))
    value = em.log_likelihood(exact, Y, PARAMS)
    assert_allclose(bound(ours, Y, PARAMS), value, rtol=1e-10)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=1e-7), em.expect(ours, Y, PARAMS), em.expect(exact, Y, PARAMS)
    )
    # A diagonal factor loses half the logarithm of one less the squared correlation.
    lost = -len(Y) * np.log(1 - (1 / (1 + 0.81)) ** 2) / 2
    assert_allclose(
        bound(em.Model(apart, Variational(parts, covariance="diag")), Y, PARAMS), value - lost, rtol=1e-10
    )


@pytest.mark.parametrize("method", [em.methods.Auto(), em.methods.EM()], ids=["Auto", "EM"])
def test_the_bound_never_falls_and_never_passes_the_likelihood(method):
    def log_joint(p, z, y):
        each = jnp.log(0.5) + poisson.logpmf(y, jnp.exp(z["u"] + z["e"]))
        return {"u": norm.logpdf(z["u"], p["mean"], p["sd"]), "e": each}

    random = np.random.default_rng(1)
    y = random.poisson(np.exp(random.normal(0.5, 0.7, (40, 1)) + random.integers(2, size=(40, 3))))
    model = em.Model(log_joint, Variational({"u": Gaussian(), "e": Each(Discrete(2))}), **POSITIVE)
    fit = em.fit(model, y, {"mean": -1.0, "sd": 2.0}, method=method, history=True, max_iter=200)
    bounds = np.asarray(fit.history.lower_bound)[: fit.iterations + 1]
    assert fit.converged and np.all(np.diff(bounds) > -1e-8) and bounds[-1] > bounds[0] + 10
    exact = em.Model(log_joint, {"u": Quadrature(), "e": Each(Discrete(2))}, **POSITIVE)
    assert 0 < em.log_likelihood(exact, y, fit) - fit.lower_bound < 10


def by_hand(counts, topics, prior):
    """Blei, Ng and Jordan's updates. Gives the bound, and each document's Dirichlet."""
    sizes = np.ones((len(counts), len(prior)))
    for _ in range(3000):
        logs = digamma(sizes) - digamma(sizes.sum(1, keepdims=True))
        sizes = prior + np.einsum("dw,dkw->dk", counts, softmax(logs[..., None] + np.log(topics), 1))
    words = np.sum(counts * np.log(np.exp(logs) @ topics))
    betas = [gammaln(own).sum(-1) - gammaln(own.sum(-1)) for own in (sizes, prior)]
    return words + np.sum((prior - sizes) * logs) + np.sum(betas[0] - betas[1]), sizes


TOPICS = {"topics": RANDOM.dirichlet(np.ones(8), 3), "concentration": np.array([0.9, 1.5, 2])}
WORDS = RANDOM.integers(8, size=(6, 12))
COUNTS = np.eye(8)[WORDS].sum(1)


def test_topics_written_as_a_log_joint_and_ready_made():
    def log_joint(p, z, words):
        return {
            "share": dirichlet.logpdf(z["share"], p["concentration"]),
            "topic": jnp.log(z["share"][z["topic"]] * p["topics"][z["topic"], words]),
        }

    ready = em.models.Topics(3)
    posterior = Variational({"share": Proportions(3), "topic": Each(Discrete(3))})
    plain = em.Model(log_joint, posterior, constraints=ready.constraints)
    expected, sizes = by_hand(COUNTS, *TOPICS.values())
    assert_allclose(bound(plain, WORDS, TOPICS), expected, rtol=1e-10)
    assert_allclose(em.expect(plain, WORDS, TOPICS)["share"], sizes / sizes.sum(1, keepdims=True), rtol=1e-7)
    assert_allclose(em.information(plain, WORDS, TOPICS), em.information(ready, COUNTS, TOPICS), atol=1e-6)
    for counts in (COUNTS, sparse.csc_matrix(COUNTS.astype(int))):
        assert_allclose(bound(ready, counts, TOPICS), expected, rtol=1e-10)
    shares = jax.jit(lambda counts: em.expect(ready, counts, TOPICS))(COUNTS)
    assert_allclose(shares, sizes / sizes.sum(1, keepdims=True), rtol=1e-7)
    assert_allclose(em.draw(ready, COUNTS, TOPICS, draws=2000).mean(0), shares, atol=0.02)


def test_topics_are_recovered():
    random = np.random.default_rng(0)
    topics = np.kron(np.eye(3), np.full(5, 0.185)) + 0.005
    counts = random.multinomial(60, random.dirichlet([1, 0.6, 0.3], 300) @ topics)
    fit = em.fit(em.models.Topics(3), sparse.csr_array(counts), inference=None)
    assert fit.converged and fit.n_obs == counts.sum()
    assert_allclose(fit.params["topics"], topics, atol=0.025)
    with pytest.raises(em.InputError, match=r"data\[0, 1\] is -1"):
        em.fit(em.models.Topics(3), sparse.csr_array(np.array([[0, -1.0]])))


@pytest.fixture(scope="module")
def mite():
    table = cases.read("mite")
    data = em.design(table, y=list(table.columns[1:]), x="water")
    return table, data, em.fit(em.models.PoissonLogNormal(), data)


def test_mite(mite):
    expected, fit = cases.reference("mite"), mite[2]
    assert fit.converged and fit.lower_bound == pytest.approx(expected["loglik"], abs=1e-5)
    assert_allclose(fit.params["coef"], expected["params"]["coef"], atol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.params["cov"])), expected["params"]["sd"], atol=1e-4)
    assert "coef[water,SUCT]" in fit.summary()


def test_mite_as_a_plain_log_joint(mite):
    def log_joint(p, z, obs):
        prior = jax.scipy.stats.multivariate_normal.logpdf(z, obs["x"] @ p["coef"], p["cov"])
        return prior + poisson.logpmf(obs["y"], jnp.exp(z)).sum()

    model = em.Model(log_joint, Variational(Gaussian(8), covariance="diag"))
    assert bound(model, *mite[1:]) == pytest.approx(cases.reference("mite")["loglik"], abs=1e-3)


def test_a_bound_is_never_taken_for_a_likelihood(mite, tmp_path):
    _, data, fit = mite
    model, text = em.models.PoissonLogNormal(), str(fit.summary())
    assert np.isnan([fit.log_likelihood, fit.aic, fit.bic, *fit.restarts.log_likelihood]).all()
    assert "lower bound     -1658.1087" in text and "sandwich" in text and "log-likelihood  " not in text
    assert np.isnan(em.log_likelihood(model, data, fit))
    with pytest.raises(em.InputError, match="variational"):
        em.compare([fit, fit])
    for refused in (
        lambda: em.profile(model, data, fit, "cov[0,0]"),
        lambda: em.standard_errors(model, data, fit, "coef"),
    ):
        with pytest.raises(em.ModelError, match="only a lower bound"):
            refused()
    em.save(tmp_path / "fit", fit)
    assert str(em.load(tmp_path / "fit").summary()) == text

"""A dict of posteriors, against the closed forms of a mixture of linear mixed models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import multivariate_normal, norm

import emjax as em
from emjax.constraints import Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian, Quadrature, Sampler

TRUTH = {
    "weight": np.array([0.4, 0.6]),
    "line": np.array([[1.0, 0.8], [3.0, -0.2]]),
    "cov": np.array([[0.5, 0.05], [0.05, 0.04]]),
    "sd": np.array(0.5),
}


def growth_table(subjects=300):
    """Long rows: two to eight visits a subject, at times of their own."""
    random = np.random.default_rng(0)
    subject = np.repeat(np.arange(subjects), random.integers(2, 9, subjects))
    line = TRUTH["line"][random.choice(2, subjects, p=TRUTH["weight"])]
    line = (line + random.multivariate_normal([0, 0], TRUTH["cov"], subjects))[subject]
    t = random.uniform(0, 6, len(subject))
    return {"id": subject, "t": t, "y": random.normal(line[:, 0] + line[:, 1] * t, TRUTH["sd"])}


def growth(params, z, obs):
    intercept, slope = params["line"][z["class"]] + z["b"]
    rows = norm.logpdf(obs["y"], intercept + slope * obs["t"], params["sd"])
    effects = multivariate_normal.logpdf(z["b"], jnp.zeros(2), params["cov"])
    return jnp.log(params["weight"][z["class"]]) + effects + jnp.where(obs["mask"], rows, 0).sum()


CONSTRAINTS = {"weight": Simplex(), "cov": PositiveDefinite(), "sd": Positive()}
MODEL = em.Model(growth, {"class": Discrete(2), "b": Gaussian((2,))}, constraints=CONSTRAINTS)
DATA = em.group(growth_table(), "id")
START = {"weight": [0.5, 0.5], "line": [[0, 1], [2, 0]], "cov": np.eye(2), "sd": 1}


def by_class(params, obs):
    """Each class's log joint with the effects integrated out, and their conditional means."""
    design = jnp.stack([jnp.ones_like(obs["t"]), obs["t"]], 1) * obs["mask"][:, None]
    cov = design @ params["cov"] @ design.T + jnp.diag(jnp.where(obs["mask"], params["sd"] ** 2, 0.5 / np.pi))
    residual = obs["y"] * obs["mask"] - params["line"] @ design.T
    logits = jnp.log(params["weight"]) + multivariate_normal.logpdf(residual, jnp.zeros(len(cov)), cov)
    return logits, residual @ jnp.linalg.solve(cov, design) @ params["cov"]


@jax.jit
def closed_form(params, data):
    logits, means = jax.lax.map(lambda obs: by_class(params, obs), data)
    return jax.nn.logsumexp(logits, 1), jax.nn.softmax(logits), means


@pytest.fixture(scope="module")
def information():
    space = em.coordinates(MODEL, TRUTH)
    hessian = jax.jit(jax.hessian(lambda x: closed_form(space.from_free(x), DATA)[0].sum()))
    return -hessian(space.to_free(TRUTH))


def test_growth_mixture_on_ragged_data_recovers_the_truth():
    fit = em.fit(MODEL, DATA, START)
    assert fit.converged
    estimate, stderr, truth = (ravel_pytree(tree)[0] for tree in (fit.params, fit.stderr, TRUTH))
    assert np.all(np.abs(estimate - truth) < 3 * stderr)
    assert fit.log_likelihood == pytest.approx(float(closed_form(fit.params, DATA)[0].sum()), abs=1e-8)


def split(params, z, obs):
    return growth(params, {"class": z["class"], "b": jnp.stack([z["intercept"], z["slope"]])}, obs)


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        MODEL.replace(
            log_joint=split,
            posterior={"class": Discrete(2), "intercept": Gaussian(), "slope": Quadrature(nodes=3)},
        ),
    ],
    ids=["gaussian", "both"],
)
def test_every_function_matches_the_closed_form(model, information):
    def effects(z):
        return z["b"] if "b" in z else np.c_[z["intercept"], z["slope"]]

    log_likelihood, chance, means = closed_form(TRUTH, DATA)
    np.testing.assert_allclose(em.log_likelihood(model, DATA, TRUTH, per_unit=True), log_likelihood)
    np.testing.assert_allclose(em.information(model, DATA, TRUTH), information, atol=1e-6)
    expected, mode = em.expect(model, DATA, TRUTH), em.decode(model, DATA, TRUTH)
    np.testing.assert_allclose(expected["class"], chance, atol=1e-9)
    np.testing.assert_allclose(effects(expected), np.einsum("nk,nkd->nd", chance, means), atol=1e-8)
    np.testing.assert_array_equal(mode["class"], chance.argmax(1))
    np.testing.assert_allclose(effects(mode), means[np.arange(len(means)), mode["class"]], atol=1e-8)


@pytest.mark.parametrize("real", [Gaussian(), Quadrature(nodes=3)], ids=["gaussian", "quadrature"])
def test_an_impossible_class_adds_nothing(real):
    def log_joint(mean, z, y):
        density = norm.logpdf(z["b"]) + norm.logpdf(y, mean + z["b"])
        return jnp.where((z["sign"] * y > 0) & (z["copy"] == 1), density, -jnp.inf)

    model = em.Model(log_joint, {"sign": Discrete([-1.0, 1.0]), "copy": Discrete(2), "b": real})
    y = np.array([-1.0, 0.5, 2.0])
    assert em.log_likelihood(model, y, 0.3) == pytest.approx(float(norm.logpdf(y, 0.3, np.sqrt(2)).sum()))
    np.testing.assert_allclose(em.information(model, y, 0.3), [[1.5]])


def test_what_the_gaussian_entry_cannot_give_is_refused():
    def log_joint(mean, z, y):
        return norm.logpdf(y, mean + z["b"]) - jnp.where(z["class"] == 1, jnp.cosh(z["b"]), z["b"] ** 2)

    model = em.Model(log_joint, {"class": Discrete(2), "b": Gaussian()})
    with pytest.raises(em.ModelError, match=r"not quadratic in z\['b'\]"):
        em.log_likelihood(model, np.ones(3), 0.0)
    with pytest.raises(em.ModelError, match="degree 3"):
        em.expect(MODEL, DATA, TRUTH, fn=lambda params, z, obs: jnp.exp(z["b"]))
    with pytest.raises(em.ModelError, match="louis"):
        em.information(MODEL, DATA, TRUTH, kind="louis")


def test_a_class_with_bounded_effects_is_not_taken_for_impossible():
    def log_joint(mean, z, y):
        return jnp.where((z["class"] == 0) | (z["b"] > 0), norm.logpdf(y, mean + z["b"]), -jnp.inf)

    model = em.Model(log_joint, {"class": Discrete(2), "b": Gaussian()})
    with pytest.raises((em.ModelError, em.InputError)):
        em.expect(model, np.ones(3), 0.0)


def test_too_few_nodes_warn():
    def log_joint(mean, z, y):
        return y * (mean + 3 * z["b"]) - jnp.exp(mean + 3 * z["b"]) + norm.logpdf(z["b"])

    with pytest.warns(em.FitWarning) as caught:
        em.fit(em.Model(log_joint, {"b": Quadrature(nodes=3)}), np.tile([0.0, 0, 0, 1, 9], 40), 0.0)
    assert "3 nodes are too few" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({}, "needs an entry"),
        ({"u": Sampler(print)}, r"posterior\['u'\]"),
        ({"a": Discrete(2000), "b": Discrete(2000)}, "4,000,000 points"),
    ],
)
def test_bad_dicts_are_refused(parts, message):
    with pytest.raises(em.ModelError, match=message):
        em.Model(growth, parts)


def test_equal_dicts_make_equal_models():
    assert MODEL.replace(posterior={"b": Gaussian((2,)), "class": Discrete(2)}) == MODEL

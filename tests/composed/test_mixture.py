"""A mixture of any model, beside that model's own answers class by class."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import emjax as em
from emjax.models import Mixture
from emjax.posteriors import Chain, Discrete, Gaussian, Quadrature

Y = np.random.default_rng(0).poisson(3, (6, 4)) * 1.0
PARAMS = {"weight": np.array([0.3, 0.7]), "component": {"mean": np.array([0.5, 1.5])}, "shared": {"sd": 0.8}}
SIDES, EYE = jnp.array([-0.5, 0.5]), jnp.eye(1)


def effect(p, z, y):
    return norm.logpdf(z, p["mean"], p["sd"]) + poisson.logpmf(y, jnp.exp(z)).sum()


def chain(p, s, y):
    return jnp.log(jnp.append(0.5, jnp.where(s[1:] == s[:-1], 0.8, 0.2))) + norm.logpdf(
        y, p["mean"] + SIDES[s], p["sd"]
    )


MODELS = {
    "Discrete": em.Model(lambda p, z, y: norm.logpdf(y, p["mean"] + SIDES[z], p["sd"]).sum(), Discrete(2)),
    "Quadrature": em.Model(effect, Quadrature()),
    "Chain": em.Model(chain, Chain(Discrete(2))),
    "markov": em.markov_model(
        lambda p, y: jnp.log(jnp.full(2, 0.5)),
        lambda p, y: jnp.log(0.2 + 0.6 * jnp.eye(2)),
        lambda p, y: norm.logpdf(y, p["mean"] + SIDES, p["sd"]),
    ),
    "state space": em.state_space_model(
        lambda p, y: (p["mean"][None], EYE),
        lambda p, y: (EYE, 0.0, EYE / 10),
        lambda p, y: (EYE, 0.0, EYE * p["sd"] ** 2),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_class_is_the_model_itself(name):
    model, mixture = MODELS[name], Mixture(MODELS[name], 2, shared=["sd"])
    own = [{"mean": mean, "sd": 0.8} for mean in PARAMS["component"]["mean"]]
    logs = np.log(PARAMS["weight"]) + np.transpose(
        [em.log_likelihood(model, Y, p, per_unit=True) for p in own]
    )
    chances = softmax(logs, 1)
    assert_allclose(em.log_likelihood(mixture, Y, PARAMS, per_unit=True), logsumexp(logs, 1), rtol=1e-7)
    means, decoded = em.expect(mixture, Y, PARAMS), em.decode(mixture, Y, PARAMS)
    assert_allclose(means["class"], chances, atol=1e-6)
    assert_allclose(
        means["z"], np.einsum("uk,ku...->u...", chances, [em.expect(model, Y, p) for p in own]), atol=1e-5
    )
    assert_allclose(
        decoded["z"], np.array([em.decode(model, Y, p) for p in own])[logs.argmax(1), np.arange(6)]
    )
    assert_allclose(em.draw(mixture, Y, PARAMS, draws=2000)["class"].mean(0), chances[:, 1], atol=0.04)
    assert len(em.latents(mixture, Y, PARAMS, of="z")) == (6 if name in ("Discrete", "Quadrature") else 24)

    free = em.coordinates(mixture, PARAMS)
    x, step = free.to_free(PARAMS), 1e-5 * np.array([1.0, -2, 1.5, 0.5])
    scores = [em.d10Q(mixture, Y, free.from_free(x + sign * step)) for sign in (-1, 1)]
    assert_allclose(
        em.information(mixture, Y, PARAMS) @ step * 2, scores[0] - scores[1], rtol=1e-4, atol=1e-9
    )


def test_a_mixture_of_normals_is_the_ready_made_one():
    x = em.datasets.faithful()
    ours, theirs = (
        em.fit(Mixture(em.models.MultivariateNormal(), 2), x),
        em.fit(em.models.GaussianMixture(2), x),
    )
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood) and ours.bic == pytest.approx(
        theirs.bic
    )
    for name in ("mean", "cov"):
        assert_allclose(ours.stderr["component"][name][::-1], theirs.stderr[name], rtol=1e-3)


def test_hidden_markov_models_are_told_apart():
    random = np.random.default_rng(0)
    kind = np.arange(60) % 3 == 0
    states = np.cumsum(random.random((60, 40)) < 0.1, 1) % 2
    series = [
        y[: 30 + i % 11]
        for i, y in enumerate(random.poisson(np.array([[1, 8], [4, 20]])[kind[:, None] * 1, states]))
    ]
    model = Mixture(em.models.PoissonHMM(2), 2, shared=["initial", "transition"])
    fit = em.fit(model, series)
    assert fit.converged and fit.n_obs == sum(map(len, series))
    assert_allclose(np.sort(fit.params["component"]["rate"]), [[1, 8], [4, 20]], rtol=0.15)
    assert np.mean(em.latents(model, series, fit)["class.class"] == kind) > 0.9


def test_what_cannot_be_mixed_is_refused():
    with pytest.raises(em.ModelError, match="Sampler gives none"):
        Mixture(em.Model(effect, em.posteriors.Sampler(lambda key, p, y: 0.0)), 2)
    with pytest.raises(em.InputError, match="shared names 'rate'"):
        em.fit(Mixture(em.models.MultivariateNormal(), 2, shared=["rate"]), Y)
    with pytest.raises(em.InputError, match="a first axis of 3"):
        em.log_likelihood(Mixture(MODELS["Discrete"], 3, shared=["sd"]), Y, PARAMS)
    with pytest.raises(em.ModelError, match="not quadratic"):
        em.log_likelihood(Mixture(em.Model(effect, Gaussian()), 2, shared=["sd"]), Y, PARAMS)


def test_very_unequal_series():
    random = np.random.default_rng(0)
    series = [random.poisson(3, length) for length in [4] * 400 + [3000]]
    own = {"initial": np.full(2, 0.5), "transition": np.eye(2) / 2 + 0.25, "rate": np.array([2.0, 4])}
    params = {"weight": [0.4, 0.6], "component": {name: np.stack([leaf] * 2) for name, leaf in own.items()}}
    model = em.models.PoissonHMM(2)
    assert_allclose(
        em.log_likelihood(Mixture(model, 2), series, params), em.log_likelihood(model, series, own)
    )

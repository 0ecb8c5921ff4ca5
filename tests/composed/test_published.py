"""Composed models on public data, beside R's answers."""

import cases
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm, poisson
from numpy.testing import assert_allclose

import emjax as em
from emjax.constraints import Interval, Positive, PositiveDefinite, Simplex
from emjax.posteriors import Chain, Discrete, Each, Quadrature


def assert_agrees(fit, expected, quantities=lambda params: params):
    """To a hundredth of a standard error, and the errors to 1%."""
    assert fit.converged and fit.log_likelihood == pytest.approx(expected["loglik"], abs=2e-3)
    values, errors = fit.inference.delta(quantities)
    for name, error in expected["stderr"].items():
        assert np.all(np.abs(values[name] - np.array(expected["params"][name])) < 0.01 * np.array(error)), (
            name
        )
        assert_allclose(errors[name], error, rtol=0.01)


def pupils_in_schools(p, z, obs):
    chance = p["prob"][z["pupil"]]
    answers = jnp.where(obs["y"] == 1, jnp.log(chance), 0) + jnp.where(obs["y"] == 0, jnp.log1p(-chance), 0)
    return {
        "school": jnp.log(p["school_weights"][z["school"]]),
        "pupil": jnp.log(p["class_weights"][z["school"], z["pupil"]]) + answers.sum(1),
    }


def test_tobacco():
    table = cases.read("tobacco").sample(frac=1, random_state=0)
    data = em.group({"y": table.drop(columns="school")}, table["school"])
    constraints = {"school_weights": Simplex(), "class_weights": Simplex(), "prob": Interval(0, 1)}
    model = em.Model(
        pupils_in_schools, {"school": Discrete(2), "pupil": Each(Discrete(3))}, constraints=constraints
    )
    start = {"school_weights": [0.5, 0.5], "class_weights": [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3]]}
    fit = em.fit(model, data, start | {"prob": np.repeat([[0.1], [0.4], [0.8]], 5, 1)})
    assert_agrees(fit, cases.reference("tobacco"))
    assert fit.n_obs == len(table)

    pupils, schools = em.latents(model, data, fit, of="pupil"), em.latents(model, data, fit)
    assert pupils.index.equals(table.index) and list(schools.index) == list(table["school"].unique())
    tried = table.drop(columns="school").sum(axis=1)
    assert (pupils["class"][tried == 5] == 2).all() and (pupils["class"][tried == 0] == 0).mean() > 0.99
    # At the maximum, the classes' mean probabilities are their weights.
    assert_allclose(schools["school.prob[0]"].mean(), fit.params["school_weights"][0], atol=1e-4)


def test_polio():
    def log_joint(p, u, obs):
        first = norm.logpdf(u[0], 0, p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2))
        moves = jnp.append(first, norm.logpdf(u[1:], p["phi"] * u[:-1], p["sigma"]))
        return moves + poisson.logpmf(obs["y"], jnp.exp(obs["x"] @ p["beta"] + u))

    table = cases.read("polio")
    data = {"y": table["cases"].to_numpy()[None], "x": np.c_[np.ones(168), table.iloc[:, 2:]][None]}
    model = em.Model(
        log_joint, Chain(Quadrature()), constraints={"sigma": Positive(), "phi": Interval(-1, 1)}
    )
    fit = em.fit(model, data, {"beta": np.zeros(6), "sigma": 1.0, "phi": 0.0})
    assert_agrees(fit, cases.reference("polio")["exact"])
    assert fit.n_obs == 168


def test_aids():
    """A marker and a time of death that share random effects. The hazard is integrated over (t / end) ** (1 / 4)."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    nodes, weights = ((nodes + 1) / 2) ** 4, weights * 2 * ((nodes + 1) / 2) ** 3

    def log_joint(p, b, obs):
        drug, end = obs["drug"][0], obs["end"][0]

        def marker(t):
            return p["beta"][0] + b[0] + (p["beta"][1] + p["beta"][2] * drug + b[1]) * t

        def log_hazard(t):
            risk = p["gamma"][0] + p["gamma"][1] * drug + p["alpha"] * marker(t)
            return jnp.log(p["shape"]) + (p["shape"] - 1) * jnp.log(t) + risk

        return {
            "effects": multivariate_normal.logpdf(b, jnp.zeros(2), p["cov"]),
            "marker": jnp.where(obs["mask"], norm.logpdf(obs["y"], marker(obs["time"]), p["resid_sd"]), 0),
            "death": obs["event"][0] * log_hazard(end) - end * weights @ jnp.exp(log_hazard(end * nodes)),
        }

    constraints = {"cov": PositiveDefinite(), "resid_sd": Positive(), "shape": Positive()}
    start = {
        "beta": [7, 0, 0],
        "gamma": [-3, 0],
        "alpha": 0,
        "shape": 1,
        "resid_sd": 2,
        "cov": np.diag([20, 0.05]),
    }
    model = em.Model(log_joint, Quadrature(2, nodes=5), constraints=constraints)
    fit = em.fit(model, em.group(cases.read("aids"), "id"), start)

    def quantities(p):
        sd = jnp.sqrt(jnp.diagonal(p["cov"]))
        return {**p, "re_sd": sd, "re_corr": p["cov"][0, 1] / sd.prod()}

    assert_agrees(fit, cases.reference("aids"), quantities)


def test_paquid():
    data = em.design(cases.read("paquid"), y="MMSE", x="age65 + CEP", z="age65", by="id")
    model, expected = (
        em.models.Mixture(em.models.LinearMixed(), 2, shared=["cov", "noise"]),
        cases.reference("paquid"),
    )
    fit = em.fit(model, data, restarts=10)
    assert fit.converged and fit.log_likelihood > expected["other_maxima"][0] and fit.n_obs == expected["n"]
    assert "component.coef[1,age65]" in fit.summary()

    # R's model has one coefficient of CEP for both classes.
    own = expected["params"]
    cov = np.outer(own["re_sd"], own["re_sd"]) * np.where(np.eye(2), 1, own["re_corr"])
    params = {
        "weight": own["weights"],
        "component": {"coef": np.c_[own["intercept"], own["slope"], [own["cep"]] * 2]},
        "shared": {"cov": cov, "noise": own["resid_sd"] ** 2},
    }
    assert em.log_likelihood(model, data, params) == pytest.approx(expected["loglik"], abs=1e-5)

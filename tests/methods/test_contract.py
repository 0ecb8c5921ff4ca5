"""Every method reaches the same maximum, and never falls on the way."""

import functools

import cases
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats
from jax.scipy.special import polygamma
from scipy import optimize
from scipy import stats as scipy_stats
from scipy.special import gammaln

import emjax as em
from emjax import methods


def every_method(keys, information=None):
    return {
        "Auto": methods.Auto(),
        "EM": methods.EM(),
        "EMGradient": methods.EMGradient(),
        "inflated": methods.EMGradient(step_size=1.9),
        "GEM": methods.GEM(ADAM, steps=10),
        "Titterington": methods.Titterington(),
        "OneStepLate": methods.OneStepLate(),
        "ECM": methods.ECM(keys),
        "multicycle": methods.ECM(keys, multicycle=True),
        "ECME": methods.ECME(keys[:-1], direct=keys[-1:]),
        # From here on, a method must be much quicker than EM.
        "Newton": methods.Newton(),
        "LouisAitken": methods.LouisAitken(),
        "Scoring": information and methods.Scoring(information),
        "EmpiricalInformation": methods.EmpiricalInformation(),
        # From here on, it must also refuse a posterior that takes draws.
        "QuasiNewton": methods.QuasiNewton(),
        "ConjugateGradient": methods.ConjugateGradient(),
        "Aitken": methods.Aitken(),
        "RankOne": methods.RankOne(),
        "MinimalPolynomial": methods.MinimalPolynomial(),
        "Epsilon": methods.Epsilon(),
        "SQUAREM": methods.SQUAREM(),
        "Anderson": methods.Anderson(),
    }


ADAM = optax.adam(0.05)
NAMES = list(every_method(["key"]))
NOT_FOR_DRAWS = ["ECME", *NAMES[NAMES.index("QuasiNewton") :]]


def log_prior(params):
    return jnp.sum(jnp.log(params["weights"])) + jnp.sum(jnp.log(params["rates"]) - params["rates"])


def draw_count(key, params, y):
    first, second = jax.random.split(key)
    return jax.random.poisson(second, params["rates"][jax.random.bernoulli(first, params["weights"][1]) * 1])


def mixture_information(params, y):
    def chances(params):
        return stats.poisson.pmf(jnp.arange(40)[:, None], params["rates"]) @ params["weights"]

    slopes = jnp.concatenate(jax.tree.leaves(jax.jacfwd(chances)(params)), axis=1)
    return slopes.T / chances(params) @ slopes


COUNTS = np.array([30, 35, 22, 14, 14, 16, 17, 14, 10, 7, 4, 2, 1.0])
MIXTURE = cases.deaths.model.replace(log_prior=log_prior, simulate=draw_count)


def log_posterior(weight, first, second):
    y = np.arange(len(COUNTS))[:, None]
    chances = weight * scipy_stats.poisson.pmf(y, first) + (1 - weight) * scipy_stats.poisson.pmf(y, second)
    return COUNTS @ np.log(chances) + np.log(weight * (1 - weight) * first * second) - first - second


@functools.cache
def posterior_mode():
    options = {"xatol": 1e-9, "fatol": 1e-13}
    return optimize.minimize(
        lambda v: -log_posterior(*v)[0], [0.5, 1, 6], method="Nelder-Mead", options=options
    ).x


@pytest.mark.parametrize("name", NAMES)
def test_posterior_mode_under_constraints_jit_and_vmap(name):
    method = every_method(["weights", "rates"], mixture_information)[name]
    starts = {"weights": jnp.array([[0.3, 0.7], [0.8, 0.2]]), "rates": jnp.array([[1, 2.5], [0.2, 9]])}
    options = {"method": method, "history": True, "max_iter": 400, "fast_path": False, "inference": None}

    def fit(start):
        return em.fit(MIXTURE, np.arange(len(COUNTS)), start, weights=COUNTS, **options)

    fits = jax.device_get(cases.quick_jit(jax.vmap(fit))(starts))
    assert np.all(fits.converged)
    for lane, count in enumerate(fits.iterations):
        weights, rates = (fits.history.params[key][lane, : count + 1] for key in ("weights", "rates"))
        order = np.argsort(rates[-1])
        path = np.c_[weights[:, order[0]], rates[:, order]]
        np.testing.assert_allclose(path[-1], posterior_mode(), atol=1e-4)
        assert np.diff(log_posterior(*path.T)).min() > -1e-9


def dirichlet_information(params, y):
    return jnp.diag(polygamma(1, params["alpha"])) - polygamma(1, params["alpha"].sum())


def dirichlet_log_likelihood(alpha):
    return np.sum(gammaln(alpha.sum()) - gammaln(alpha).sum() + np.log(cases.ducklings.data) @ (alpha - 1))


def gamma_information(params, y):
    return jnp.diag(polygamma(1, params["alpha"]))


@pytest.mark.parametrize(
    "name", [name for name in NAMES if name not in ("Auto", "OneStepLate", "multicycle")]
)
def test_maximum_in_single_precision_with_no_likelihood_to_judge_by(name, float32):
    blocks = [{"alpha": [True, False, False]}, {"alpha": [False, True, True]}]
    choices = every_method(blocks, dirichlet_information) | {
        "Titterington": methods.Titterington(gamma_information)
    }
    fit = cases.ducklings.fit(method=choices[name], history=True, max_iter=2000)
    cases.ducklings.assert_agrees(fit, estimates=0.02, errors=0.01)
    path = np.asarray(fit.history.params["alpha"][: fit.iterations + 1], float)
    assert np.diff([dirichlet_log_likelihood(alpha) for alpha in path]).min() > -1e-4
    if name in NAMES[NAMES.index("Newton") :]:
        assert fit.iterations < 70  # a quarter of EM's


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("LouisAitken", "sleepstudy"),
        ("Anderson", "sleepstudy"),
        ("ECME", "sleepstudy"),
        ("QuasiNewton", "cbpp"),
        ("ECM", "faithful"),
        ("SQUAREM", "faithful"),
    ],
)
def test_other_posteriors(name, answer):
    case = cases.EXACT[answer]
    near = {"beta": [200, 0], "re_cov": 100 * np.eye(2), "sigma": 50}
    start = near if answer == "sleepstudy" else case.start
    fit = case.fit(init=start, method=every_method(list(start))[name])
    case.assert_agrees(fit)
    assert fit.log_likelihood == pytest.approx(case.expected("loglik"), abs=1e-5)


@pytest.mark.parametrize("name", NOT_FOR_DRAWS)
def test_methods_that_draws_would_mislead_refuse_them(name):
    with pytest.raises(em.ModelError, match=f"{name} is not defined for Sampler"):
        cases.sampled_stackloss.call(em.step, method=every_method(["beta", "sigma"])[name])

"""Every posterior through every public function: plain, jitted and vmapped answers are equal, or it is refused by name.

Most of the models are one and the same: z is normal about `mean`, and a unit's three values are normal about z.
"""

import warnings

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import emjax as em
from emjax import posteriors

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(RANDOM.normal(0.5, 1, (12, 1)), 0.8, (12, 3))
PARAMS = {"mean": 0.4, "sd": 0.9}
MIXED = {"weight": [0.5, 0.5], "component": {"mean": [-1.0, 1.0]}, "shared": {"sd": 0.9}}
POSITIVE = {"constraints": {"sd": em.constraints.Positive()}}


def log_joint(params, z, y):
    return norm.logpdf(z, params["mean"]) + norm.logpdf(y, z, params["sd"]).sum()


def by_moments(params, z, y):
    return (
        log_joint(params, 0.0, y)
        + z[0] * (params["mean"] + y.sum() / params["sd"] ** 2)
        - z[1] / variance(params) / 2
    )


def variance(params):
    return 1 / (1 + 3 / params["sd"] ** 2)


def centre(params, y):
    return variance(params) * (params["mean"] + y.sum() / params["sd"] ** 2)


def moments(params, y):
    return jnp.stack([centre(params, y), centre(params, y) ** 2 + variance(params)])


def three_points(params, y):
    return centre(params, y) + jnp.sqrt(3 * variance(params)) * jnp.array([-1, 0, 1]), jnp.array([1, 4, 1])


def one_draw(key, params, y):
    return centre(params, y) + jnp.sqrt(variance(params)) * jax.random.normal(key)


def with_posterior(posterior, density=log_joint):
    def simulate(key, params, y):
        noise = jax.random.normal(key, (4,))
        return params["mean"] + noise[0] + params["sd"] * noise[1:]

    return em.Model(density, posterior, simulate=simulate, **POSITIVE)


def by_rows(y):
    return {"y": y.ravel(), "unit": np.repeat(np.arange(12), 3)}


def multilevel(log_row):
    return em.multilevel_model(log_row, {"unit": lambda p, u: norm.logpdf(u, p["mean"])}, **POSITIVE)


def in_parts(params, z, y):
    moves = jnp.log(jnp.append(0.5, jnp.where(z["side"][1:] == z["side"][:-1], 0.9, 0.1)))
    return {
        "u": norm.logpdf(z["u"], params["mean"], 0.3) + norm.logpdf(y, z["u"], params["sd"]),
        "side": moves + norm.logpdf(y, SIDES[z["side"]] * params["sd"]),
    }


SIDES, EYE = jnp.array([-1.0, 1.0]), jnp.eye(1)
MODELS = {
    "Discrete": with_posterior(
        posteriors.Discrete(2), lambda p, z, y: norm.logpdf(y, p["mean"] + SIDES[z], p["sd"]).sum()
    ),
    "Expectation": with_posterior(posteriors.Expectation(moments), by_moments),
    "Weighted": with_posterior(posteriors.Weighted(three_points)),
    "Gaussian": with_posterior(posteriors.Gaussian()),
    "Quadrature": with_posterior(posteriors.Quadrature()),
    "Laplace": with_posterior(posteriors.Quadrature(nodes=1)),
    "Censored": with_posterior(posteriors.Censored(lambda y: -20.0, lambda y: 20.0)),
    "Sampler": with_posterior(posteriors.Sampler(one_draw, draws=64)),
    "MCMC": with_posterior(
        posteriors.MCMC(centre, kernel=lambda key, p, z, y: one_draw(key, p, y), draws=256)
    ),
    "dict": with_posterior(
        {"side": posteriors.Discrete(2), "u": posteriors.Gaussian()},
        lambda p, z, y: log_joint(p, z["u"], y - SIDES[z["side"]] / 4),
    ),
    "Each and Chain": with_posterior(
        {"u": posteriors.Each(posteriors.Gaussian()), "side": posteriors.Chain(posteriors.Discrete(2))},
        in_parts,
    ),
    "Variational": with_posterior(posteriors.Variational(posteriors.Gaussian())),
    "Mixture": em.models.Mixture(with_posterior(posteriors.Gaussian()), 2, shared=["sd"]).replace(
        constraints={
            "weight": em.constraints.Fixed([0.5, 0.5]),
            "component": {"mean": em.constraints.Fixed(-1.0, where=[True, False])},
        }
    ),
    "markov": em.markov_model(
        lambda p, y: jnp.log(jnp.full(2, 0.5)),
        lambda p, y: jnp.log(0.1 + 0.8 * jnp.eye(2)),
        lambda p, y: norm.logpdf(y, p["mean"] + SIDES, p["sd"]),
        **POSITIVE,
    ),
    "state space": em.state_space_model(
        lambda p, y: (p["mean"][None], EYE),
        lambda p, y: (EYE, 0.0, EYE / 10),
        lambda p, y: (EYE, 0.0, EYE * p["sd"] ** 2),
        **POSITIVE,
    ),
    "multilevel": multilevel(lambda p, u, row: norm.logpdf(row["y"], u["unit"], p["sd"])),
    "one factor": multilevel(lambda p, u, row: jax.scipy.stats.logistic.logpdf(row["y"], u["unit"], p["sd"])),
}
#: Those whose likelihood is that of the common model.
NORMAL = ["Gaussian", "Quadrature", "Laplace", "Censored", "multilevel"]


def fitted(model, data, params):
    fit = em.fit(model, data, params, tol=0.1 if model.posterior.sampled else None)
    return fit.params, fit.stderr, fit.status, fit.log_likelihood, fit.iterations


TRACEABLE = {
    **{fn.__name__: fn for fn in (em.log_likelihood, em.expect, em.decode, em.Q, em.d10Q, em.d20Q, em.d11Q)},
    **{fn.__name__: fn for fn in (em.information, em.step, em.scores, em.simulate)},
    "infer": lambda *call: em.infer(*call).stderr,
    "convergence": lambda *call: em.convergence(*call).rates,
    "draw": lambda *call: em.draw(*call, draws=2),
    "forecast": lambda *call: em.forecast(*call, 2),
    "fit": fitted,
}
PLAIN_ONLY = {
    "latents": lambda *call: em.latents(
        *call, of="u" if call[0].posterior.reads_terms and not call[0].posterior.bound else None
    ).to_numpy(float),
    "standard_errors": lambda *call: em.standard_errors(*call, lambda params: jax.tree.leaves(params)[-1]),
}
#: What each posterior cannot give. Only a sequence has a forecast, and only a model with `simulate` new data.
REFUSED = {
    "Expectation": {"decode", "draw"},
    "Weighted": {"decode"},
    "Sampler": {"decode", "standard_errors"},
    "MCMC": {"decode", "standard_errors"},
    "Variational": {"standard_errors"},
    "markov": {"simulate"},
    "state space": {"simulate"},
    "multilevel": {"scores", "simulate"},
    "one factor": {"scores", "simulate"},
}


def assert_alike(found, expected, **tolerances):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, own), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, other, err_msg=str(path), **tolerances)


@pytest.mark.parametrize("name", MODELS)
def test_every_function_answers_alike_or_refuses(name, request):
    model, params = MODELS[name], MIXED if name == "Mixture" else PARAMS
    refused = REFUSED.get(name, set()) | (set() if model.posterior.sequential else {"forecast"})

    def answers(y, functions):
        data = y if model.posterior.independent else by_rows(y)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "These parameters are not a maximum")
            return {key: fn(model, data, params) for key, fn in functions.items()}

    for key in refused:
        for transform in [lambda fn: fn, jax.jit][: 1 + (key in TRACEABLE)]:
            with pytest.raises(em.ModelError, match=f"{key}|needs independent units|{name}"):
                transform(lambda y: answers(y, {key: (TRACEABLE | PLAIN_ONLY)[key]}))(Y)  # noqa: B023

    traceable, others = (
        {k: fn for k, fn in own.items() if k not in refused} for own in (TRACEABLE, PLAIN_ONLY)
    )
    plain = answers(Y, traceable | others)
    assert_alike(answers(Y, traceable | others), plain, rtol=0)
    assert plain["fit"][2] == em.Status.CONVERGED
    if name in NORMAL:
        exact = stats.multivariate_normal(np.full(3, 0.4), 1 + 0.81 * np.eye(3)).logpdf(Y).sum()
        assert plain["log_likelihood"] == pytest.approx(exact, rel=1e-7)
        np.testing.assert_allclose(plain["latents"][:, 0], [centre(PARAMS, y) for y in Y], atol=1e-6)
        np.testing.assert_allclose(plain["latents"][:, 1], np.sqrt(variance(PARAMS)), atol=1e-6)

    # A vmapped call is jitted too, and holds all the code of one that is not. That one is compiled only if asked for.
    mapped = cases.quick_jit(jax.vmap(lambda y: answers(y, traceable)))(np.stack([1.1 * Y, Y]))
    results = [jax.tree.map(lambda leaf: leaf[1], mapped)]
    if request.config.getoption("--thorough") or name == "Discrete":
        results.append(cases.quick_jit(lambda y: answers(y, traceable))(Y))
    for found in results:
        assert_alike(found, {key: plain[key] for key in traceable}, rtol=1e-5, atol=1e-7)

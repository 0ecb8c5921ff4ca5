"""Programs as NumPyro's users write them, beside R's answers and beside the same models written for emjax."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy import stats
from numpyro.distributions import constraints
from scipy.optimize import minimize
from scipy.stats import expon, lognorm, nbinom

import emjax as em
from emjax.constraints import Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian, Quadrature

DATA = Path(__file__).parent.parent / "data"


class Case(NamedTuple):
    model: em.Model
    data: Any
    twin: em.Model
    twin_data: Any
    reference: str | None


def mixture_parameters():
    weights = numpyro.param("weights", jnp.ones(2) / 2, constraint=constraints.simplex)
    means = numpyro.param("means", jnp.array([50.0, 80.0]))
    return weights, means, numpyro.param("sds", jnp.full(2, 5.0), constraint=constraints.positive)


def with_a_class(y):
    weights, means, sds = mixture_parameters()
    with numpyro.plate("eruptions", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(means[z], sds[z]), obs=y)


def marginalised(y):
    weights, means, sds = mixture_parameters()
    with numpyro.plate("eruptions", 272):
        numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, sds)), obs=y)


def mixture(program=with_a_class):
    def log_joint(params, z, y):
        return jnp.log(params["weights"][z]) + stats.norm.logpdf(y, params["means"][z], params["sds"][z])

    y = pd.Series(em.datasets.faithful()["waiting"])
    twin = em.Model(log_joint, Discrete(2), constraints={"weights": Simplex(), "sds": Positive()})
    return Case(em.from_numpyro(program), {"y": y}, twin, y, "faithful_waiting")


def intercepts():
    def program(herd, X, size, sick=None):
        beta = numpyro.param("beta", jnp.zeros(X.shape[1]))
        sd = numpyro.param("re_sd", 1.0, constraint=constraints.positive)
        with numpyro.plate("herds", len(np.unique(herd))):
            raw = numpyro.sample("raw", dist.Normal(0, 1))
            effect = numpyro.deterministic("effect", sd * raw)
        with numpyro.plate("rows", len(herd)):
            numpyro.sample("sick", dist.Binomial(size, logits=X @ beta + effect[herd]), obs=sick)

    def log_joint(params, u, obs):
        rows = stats.binom.logpmf(obs["sick"], obs["size"], jax.nn.sigmoid(obs["X"] @ params["beta"] + u))
        return stats.norm.logpdf(u, 0, params["re_sd"]) + jnp.where(obs["mask"], rows, 0).sum()

    frame = pd.read_csv(DATA / "cbpp.csv").sample(frac=1, random_state=0)
    X = np.column_stack([np.ones(len(frame)), np.eye(4)[frame["period"] - 1, 1:]])
    data = {"herd": frame["herd"] - 1, "X": X, "size": frame["size"], "sick": frame["incidence"]}
    twin = em.Model(log_joint, Quadrature(), constraints={"re_sd": Positive()})
    return Case(em.from_numpyro(program), data, twin, em.group(data, "herd"), "cbpp")


def slopes():
    def program(subject, days, reaction, subjects):
        beta = numpyro.param("beta", jnp.array([250.0, 0.0]))
        cov = numpyro.param("re_cov", 100 * jnp.eye(2), constraint=constraints.positive_definite)
        sigma = numpyro.param("sigma", 20.0, constraint=constraints.positive)
        with numpyro.plate("subjects", subjects):
            line = numpyro.sample("line", dist.MultivariateNormal(beta, cov))
        numpyro.sample(
            "reaction", dist.Normal(line[subject, 0] + line[subject, 1] * days, sigma), obs=reaction
        )

    def log_joint(params, line, obs):
        rows = stats.norm.logpdf(obs["reaction"], line[0] + line[1] * obs["days"], params["sigma"])
        effects = stats.multivariate_normal.logpdf(line, params["beta"], params["re_cov"])
        return effects + jnp.where(obs["mask"], rows, 0).sum()

    frame = pd.DataFrame(em.datasets.sleepstudy())
    data = {
        "subject": pd.factorize(frame["subject"])[0],
        "days": frame["days"],
        "reaction": frame["reaction"],
    }
    twin = em.Model(
        log_joint, Gaussian((2,)), constraints={"re_cov": PositiveDefinite(), "sigma": Positive()}
    )
    return Case(
        em.from_numpyro(program), data | {"subjects": 18}, twin, em.group(data, "subject"), "sleepstudy"
    )


def items():
    def program(answers):
        persons, count = answers.shape
        slope, intercept = (
            numpyro.param("slope", jnp.ones(count)),
            numpyro.param("intercept", jnp.zeros(count)),
        )
        with numpyro.plate("persons", persons, dim=-2):
            ability = numpyro.sample("ability", dist.Normal())
            with numpyro.plate("items", count, dim=-1):
                numpyro.sample("answers", dist.Bernoulli(logits=slope * ability + intercept), obs=answers)

    def log_joint(params, ability, answers):
        logits = params["slope"] * ability + params["intercept"]
        return stats.norm.logpdf(ability) + jax.nn.log_sigmoid((2 * answers - 1) * logits).sum()

    table = pd.read_csv(DATA / "lsat.csv").to_numpy()
    answers = np.repeat(table[:, :5], table[:, 5], 0)
    return Case(
        em.from_numpyro(program), {"answers": answers}, em.Model(log_joint, Quadrature()), answers, "lsat"
    )


def frailties():
    """A positive latent, and global sites with priors. The twin is the negative binomial, which has no latent."""

    def program(counts):
        shape = numpyro.sample("shape", dist.LogNormal(0, 2))
        mean = numpyro.sample("mean", dist.Exponential(0.5))
        with numpyro.plate("years", len(counts)):
            frailty = numpyro.sample("frailty", dist.Gamma(shape, shape))
            numpyro.sample("counts", dist.Poisson(mean * frailty), obs=counts)

    def log_prior(params):
        log_shape = jnp.log(params["shape"])
        return stats.norm.logpdf(log_shape, 0, 2) - log_shape + stats.expon.logpdf(params["mean"], scale=2)

    def log_joint(params, _, count):
        return stats.nbinom.logpmf(
            count, params["shape"], params["shape"] / (params["shape"] + params["mean"])
        )

    counts = np.random.default_rng(0).negative_binomial(3, 0.4, 100)
    twin = em.Model(log_joint, Discrete(1), constraints=Positive(), log_prior=log_prior)
    return Case(em.from_numpyro(program, estimate=["shape", "mean"]), {"counts": counts}, twin, counts, None)


CASES = {
    "mixture": mixture,
    "marginalised": lambda: mixture(marginalised),
    "intercepts": intercepts,
    "slopes": slopes,
    "items": items,
    "frailties": frailties,
}


def assert_same(fit, params, stderr, log_likelihood):
    assert fit.converged and fit.log_likelihood == pytest.approx(float(log_likelihood), abs=5e-3)
    for name, estimate in params.items():
        assert np.all(np.abs(fit.params[name] - np.array(estimate)) < 0.01 * np.array(stderr[name]))
        np.testing.assert_allclose(fit.stderr[name], stderr[name], rtol=0.01)


@pytest.mark.thorough(but=["marginalised", "intercepts", "items"])
@pytest.mark.parametrize("name", [name for name in CASES if name != "frailties"])
def test_a_program_gives_r_s_answer(name):
    case = CASES[name]()
    fit, expected = em.fit(case.model, case.data), json.loads((DATA / f"{case.reference}.json").read_text())
    assert_same(fit, expected["params"], expected["stderr"], expected["loglik"])
    assert fit.fast_path == (case.reference == "faithful_waiting")


def test_estimated_sites_and_a_positive_latent_give_the_negative_binomial_s_mode():
    def log_likelihood(shape, mean):
        return nbinom.logpmf(case.twin_data, shape, shape / (shape + mean)).sum()

    def loss(at):
        return -log_likelihood(*at) - lognorm.logpdf(at[0], 2) - expon.logpdf(at[1], scale=2)

    case, steps = frailties(), 1e-3 * np.eye(2)
    mode = minimize(loss, [3.0, 4.0], method="Nelder-Mead", tol=1e-8).x
    differences = [
        [loss(mode + a + b) - loss(mode + a - b) - loss(mode - a + b) + loss(mode - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(differences) / 4e-6)))
    fit = em.fit(case.model, case.data)
    named = (dict(zip(("shape", "mean"), own, strict=True)) for own in (mode, errors))
    assert_same(fit, *named, log_likelihood(*mode))
    assert fit.n_obs == len(case.twin_data)


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_a_program_matches_its_twin(name):
    case = CASES[name]()
    fit = em.fit(case.model, case.data)
    twin = em.fit(
        case.twin,
        case.twin_data,
        {name: leaf if name == "weights" else 1.1 * leaf for name, leaf in fit.params.items()},
    )
    assert_same(fit, twin.params, twin.stderr, twin.log_likelihood)
    assert fit.n_obs == twin.n_obs and (fit.fast_path or case.reference != "faithful_waiting")


def test_the_tools_take_a_program_and_new_data():
    case = mixture()
    fit = em.fit(case.model, case.data, restarts=2, inference=None)
    assert fit.fast_path
    new = pd.Series([52.0, 68.0, 90.0], ["a", "b", "c"])
    joint = fit.params["weights"] * stats.norm.pdf(
        new.to_numpy()[:, None], fit.params["means"], fit.params["sds"]
    )
    assert em.log_likelihood(case.model, {"y": new}, fit) == pytest.approx(np.log(joint.sum(1)).sum())
    table = em.latents(case.model, pd.DataFrame({"y": new, "unused": "text"}), fit)
    assert list(table.index) == ["a", "b", "c"]
    np.testing.assert_allclose(table["prob[1]"], joint[:, 1] / joint.sum(1))


@pytest.mark.thorough
def test_a_bounded_latent_is_reported_in_free_coordinates():
    case, params = frailties(), {"shape": 3.0, "mean": 4.0}
    found = em.expect(case.model, case.data, params, fn=lambda _, z, obs: jnp.exp(z["frailty_free"]))
    np.testing.assert_allclose(found, (3 + case.twin_data) / (3 + 4), rtol=1e-3)
    expected = nbinom.logpmf(case.twin_data, 3, 3 / 7).sum()
    assert em.log_likelihood(case.model, case.data, params) == pytest.approx(expected, abs=5e-3)


@pytest.mark.thorough
def test_a_replaced_constraint_is_merged_with_the_program_s():
    case = mixture()
    held = {"sds": em.constraints.Fixed([6.0, 6.0])}
    fit = em.fit(case.model.replace(constraints=held), case.data)
    twin = em.fit(case.twin.replace(constraints=held), case.twin_data, fit.params)
    assert np.allclose([fit.log_likelihood, fit.aic], [twin.log_likelihood, twin.aic])

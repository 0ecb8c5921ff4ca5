"""`check` finds deliberately wrong models, and passes right ones."""

import re

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import emjax as em
from emjax.constraints import Positive, Simplex
from emjax.posteriors import MCMC, Discrete, Expectation, Sampler

_random = np.random.default_rng(0)
CENSORED = {"y": np.minimum(_random.normal(size=100), 0.3)}
CENSORED["cut"] = CENSORED["y"] == 0.3


def normal_moments(params, z, obs):
    squares = z["square"] - 2 * params["mean"] * z["value"] + params["mean"] ** 2
    return -jnp.log(params["sd"]) - squares / (2 * params["sd"] ** 2)


def censored(variance):
    def moments(params, obs):
        cut = (obs["y"] - params["mean"]) / params["sd"]
        hazard = stats.norm.pdf(cut) / stats.norm.sf(cut)
        value = jnp.where(obs["cut"], params["mean"] + params["sd"] * hazard, obs["y"])
        spread = jnp.where(obs["cut"], params["sd"] ** 2 * (1 + cut * hazard - hazard**2), 0)
        return {"value": value, "square": value**2 + variance * spread}

    model = em.Model(normal_moments, Expectation(moments), constraints={"sd": Positive()})
    return cases.Case(model, CENSORED, {"mean": 0, "sd": 1}, "")


def truncated_draw(key, params, obs):
    beyond = jax.random.truncated_normal(key, (obs["y"] - params["mean"]) / params["sd"], 30.0)
    return jnp.where(obs["cut"], params["mean"] + params["sd"] * beyond, obs["y"])


def changed(case, start=None, **changes):
    return case._replace(model=case.model.replace(**changes), start=start or case.start)


def sampling(draw, log_joint=cases.whole_scale_mixture):
    return changed(
        cases.stackloss, cases.stackloss.expected("params"), log_joint=log_joint, posterior=Sampler(draw)
    )


def gamma_draw(shape, rate):
    return lambda key, params, obs: jax.random.gamma(key, shape) / rate(cases.squared_residual(params, obs))


def closed(rates):
    def m_step(params, totals):
        return {"weights": totals[0] / totals[0].sum(), "rates": rates(*totals)}

    return changed(cases.deaths, statistics=lambda params, z, y: (1.0, y), m_step=m_step)


def student(df):
    return lambda params, obs: stats.t.logpdf(obs["y"], df, obs["x"] @ params["beta"], params["sigma"])


def one_class(log_joint, start, data=CENSORED["y"], **options):
    return cases.Case(em.Model(log_joint, Discrete(1), **options), data, start, "")


def chain(log_transition):
    model = em.markov_model(
        lambda params, y: jnp.log(jnp.full(2, 0.5)),
        log_transition,
        lambda params, y: stats.norm.logpdf(y, params["mean"]),
        constraints={"transition": Simplex()},
    )
    return cases.Case(
        model, CENSORED["y"][None], {"mean": [-1, 0], "transition": [[0.9, 0.1], [0.4, 0.6]]}, ""
    )


NEAR = cases.stackloss.expected("params")
WRONG = {
    "a forgotten variance": (censored(0), "not symmetric"),
    "a weight that grows with the residual": (
        changed(cases.stackloss, NEAR, posterior=Expectation(lambda *a: 1 + cases.squared_residual(*a))),
        "not positive semidefinite",
    ),
    "a marginal with other degrees of freedom": (
        changed(cases.stackloss, NEAR, log_marginal=student(10)),
        "log_marginal",
    ),
    "draws from the prior": (sampling(gamma_draw(2.0, lambda square: 2.0)), "not from the posterior"),
    "draws of the wrong shape": (
        sampling(gamma_draw(2.0, lambda square: 2 + square / 2)),
        "not from the posterior",
    ),
    "wrong draws for a linear joint": (
        sampling(gamma_draw(2.5, lambda square: 4 + square), lambda p, u, o: cases.scale_mixture(p, u, o)),
        "do not follow the parameters",
    ),
    "a fixed key": (sampling(lambda key, *a: cases.draw_precision(jax.random.key(0), *a)), "do not vary"),
    "an m_step over the wrong count": (closed(lambda size, total: total / size.sum()), r"m_step.*rates\["),
    "an m_step that ignores the prior": (
        changed(
            cases.deaths,
            log_prior=lambda params: -50 * params["rates"].sum(),
            statistics=lambda params, z, y: (1.0, y),
            m_step=closed(lambda size, total: total / size).model.m_step,
        ),
        "m_step does not maximise",
    ),
    "a NaN under a where": (
        one_class(lambda a, z, y: -((y - a) ** 2) + jnp.where(y > 0, jnp.sqrt(a + y), 0), 0.5),
        "gradient is NaN",
    ),
    "an unused parameter": (changed(cases.deaths, {**cases.deaths.start, "spare": 1.0}), "Unused: spare"),
    "two parameters as a product": (
        one_class(lambda p, z, y: stats.norm.logpdf(y, p["a"] * p["b"]), {"a": -1.0, "b": 0.5}),
        "Not identified: a, b",
    ),
    "no normalising term": (
        one_class(
            lambda p, z, y: -((y / p["sd"]) ** 2) / 2,
            {"sd": 1.0},
            constraints=Positive(),
            simulate=lambda key, p, y: p["sd"] * jax.random.normal(key),
        ),
        "mean zero",
    ),
    "a transposed transition matrix": (
        chain(lambda params, y: jnp.log(params["transition"].T)),
        "sum to one",
    ),
    "more classes than rates": (changed(cases.deaths, posterior=Discrete(3)), "out of range"),
    "a joint that is not linear": (
        changed(cases.stackloss, log_joint=cases.whole_scale_mixture),
        "not linear",
    ),
}
RIGHT = {
    **cases.EXACT,
    "censored": censored(1),
    "marginal": changed(cases.stackloss, log_marginal=student(4)),
    "closed form": closed(lambda size, total: total / size),
    "sampler": cases.sampled_stackloss,
    "truncated draws": changed(
        censored(1),
        log_joint=lambda p, z, obs: stats.norm.logpdf(z, p["mean"], p["sd"]),
        posterior=Sampler(truncated_draw),
    ),
    "mcmc": changed(cases.cbpp, posterior=MCMC(lambda params, obs: 0.0)),
    "chain": chain(lambda params, y: jnp.log(params["transition"])),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_model_is_caught(name):
    case, message = WRONG[name]
    report = case.call(em.check, case.start)
    assert not report.ok
    assert re.search(message, " ".join(report.problems)), report


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_model_passes(name):
    report = RIGHT[name].call(em.check, RIGHT[name].start)
    assert report.ok and "No problems found" in repr(report), report


@pytest.mark.parametrize(("variance", "ok"), [(0.9, False), (1, True)])
def test_a_small_mistake_shows_in_float32_too(variance, ok, float32):
    case = censored(variance)
    assert case.call(em.check, case.start).ok == ok and not jax.enable_x64.value

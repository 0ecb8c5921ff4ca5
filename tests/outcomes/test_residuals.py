"""Residuals, against closed forms and against data whose true model is known."""

import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import emjax as em
from emjax.models import GLMM, GLMMixture, LinearMixed, StudentTRegression
from emjax.posteriors import Discrete

matplotlib.use("Agg")


def grouped(groups, size, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"g": np.repeat(np.arange(groups), size), "x": random.normal(size=groups * size)})
    return random, frame, 1 + 0.5 * frame.x.to_numpy() + np.repeat(random.normal(0, 0.8, groups), size)


def test_quantile_residuals_are_normal_even_where_the_effects_absorb_much():
    random, frame, link = grouped(1000, 2)
    frame = frame.assign(y=random.normal(link, 0.5)).sample(frac=1, random_state=1)
    data = em.design(frame, y="y", x="x", by="g", z="1")
    call = LinearMixed(), data, {"coef": [1.0, 0.5], "cov": [[0.64]], "noise": 0.25}
    found = em.residuals(*call)
    assert found.index.equals(frame.index) and stats.kstest(found, "norm").pvalue > 0.01
    assert abs(np.corrcoef(*found.sort_index().to_numpy().reshape(-1, 2).T)[0, 1]) < 0.1
    # The effect's posterior mean is 2 · 0.64 / (2 · 0.64 + 0.25) of the group's mean residual.
    left = frame.y - 1 - 0.5 * frame.x
    expected = left - 1.28 / 1.53 * left.groupby(frame.g).transform("mean")
    np.testing.assert_allclose(em.residuals(*call, kind="response"), expected, atol=1e-9)
    np.testing.assert_allclose(em.residuals(*call, kind="pearson"), expected / 0.5, atol=1e-9)


def test_they_show_overdispersion_that_the_family_lacks():
    random, frame, link = grouped(40, 20)
    frame["y"] = random.negative_binomial(1.5, 1.5 / (1.5 + np.exp(link)))
    data, params = (
        em.design(frame, y="y", x="x", effects={"g": "1"}),
        {"coef": [1.0, 0.5], "cov": {"g": [[0.64]]}},
    )
    right = em.residuals(GLMM("negative_binomial", nodes=1), data, params | {"dispersion": 1.5})
    wrong = em.residuals(GLMM("poisson", nodes=1), data, params)
    assert stats.kstest(right, "norm").pvalue > 0.01 and stats.kstest(wrong, "norm").pvalue < 1e-6


MEAN, CHANCE = np.exp(0.7), special.expit(0.7)
FAMILIES = {
    "poisson": ({}, stats.poisson(MEAN)),
    "binomial": ({}, stats.binom(7, CHANCE)),
    "negative_binomial": ({"dispersion": [2.5]}, stats.nbinom(2.5, 2.5 / (2.5 + MEAN))),
    "gamma": ({"dispersion": [2.5]}, stats.gamma(2.5, scale=MEAN / 2.5)),
    "beta": ({"dispersion": [6.0]}, stats.beta(6 * CHANCE, 6 * (1 - CHANCE))),
    "ordinal": (
        {"cuts": [[-1.0, 2]]},
        stats.rv_discrete(values=([1, 2, 3], np.diff(special.expit([-99, -1.7, 1.3, 99])))),
    ),
}


@pytest.mark.parametrize(
    ("family", "zeros"), [(name, 0) for name in FAMILIES] + [("negative_binomial", 0.3), ("beta", 0.3)]
)
def test_each_family_is_scipys_distribution(family, zeros):
    (own, truth), random, count = FAMILIES[family], np.random.default_rng(0), 2000
    y = truth.rvs(size=count, random_state=random) * (random.random(count) >= zeros)
    data = {"y": y, "x": np.zeros(count), "offset": np.full(count, 0.7)}
    data |= {"trials": np.full(count, 7)} if family == "binomial" else {}
    data |= {"zero": np.ones(count)} if zeros else {}
    params = {"weight": [1.0], "coef": [[0.0]], **own} | ({"zero": [special.logit(zeros)]} if zeros else {})
    call = GLMMixture(1, family), data, params

    counts = hasattr(truth, "pmf")
    density = truth.pmf(y) if counts else np.where(y == 0, 0, truth.pdf(y))
    expected = np.log((1 - zeros) * density + zeros * (y == 0))
    np.testing.assert_allclose(em.log_likelihood(*call, per_unit=True), expected, atol=1e-10)

    mean, variance = (1 - zeros) * truth.mean(), (1 - zeros) * (truth.var() + zeros * truth.mean() ** 2)
    np.testing.assert_allclose(em.residuals(*call, kind="pearson"), (y - mean) / np.sqrt(variance), atol=1e-9)

    chance = stats.norm.cdf(em.residuals(*call))
    below, up_to = (
        zeros * (own >= 0) + (1 - zeros) * truth.cdf(own) for own in (y - (1 if counts else 1e-12), y)
    )
    assert np.all((below - 1e-9 < chance) & (chance < up_to + 1e-9))
    assert stats.kstest(chance, "uniform").pvalue > 0.001
    interval = em.predict(*call, {name: own[:1] for name, own in data.items()}, kind="outcome", level=0.2)
    up_to = zeros + (1 - zeros) * truth.cdf(ends := interval.iloc[0, 2:].to_numpy())
    assert np.all(up_to > [0.38, 0.58]) and np.all(
        zeros + (1 - zeros) * truth.cdf(ends - 1e-9) < [0.42, 0.62]
    )
    assert stats.ks_2samp(np.asarray(em.simulate(*call)["y"]), y).pvalue > 0.001


@pytest.mark.parametrize("size", [29.0, 31, 1e4, 1e12])
def test_a_negative_binomial_keeps_its_digits_near_the_poisson(size):
    y = np.array([0, 1, 4, 30])
    params = {"weight": [1.0], "coef": [[0.7]], "dispersion": [size]}
    found = em.log_likelihood(
        GLMMixture(1, "negative_binomial"), {"y": y, "x": np.ones(4)}, params, per_unit=True
    )
    rising = [np.log1p(np.arange(own) / size).sum() for own in y]
    expected = rising + 0.7 * y - special.gammaln(y + 1) - (y + size) * np.log1p(MEAN / size)
    np.testing.assert_allclose(found, expected, atol=1e-11)


def test_a_row_that_is_a_unit_of_a_mixture_needs_no_draw():
    y = np.array([-1.0, 0.5, 3, 4.2])
    params = {"weight": [0.3, 0.7], "coef": [[0.0], [4]], "sd": [1.0, 0.5]}
    expected = stats.norm.ppf(stats.norm.cdf(y[:, None], [0, 4], [1, 0.5]) @ [0.3, 0.7])
    np.testing.assert_allclose(
        em.residuals(GLMMixture(2), {"y": y, "x": np.ones(4)}, params), expected, atol=1e-9
    )
    found = em.residuals(
        StudentTRegression(), {"y": y, "x": np.ones(4)}, {"coef": [1.0], "scale": 2.0, "df": 3.0}
    )
    np.testing.assert_allclose(found, stats.norm.ppf(stats.t.cdf(y, 3, 1, 2)), atol=1e-9)


def test_a_numpyro_distribution_that_has_no_cdf():
    def outcome(params, z, obs):
        return dist.Bernoulli(logits=params["logit"][z] + obs["x"])

    def log_joint(params, z, obs):
        return jnp.log(jnp.array([0.2, 0.8])[z]) + outcome(params, z, obs).log_prob(obs["answer"])

    model, x = em.Model(log_joint, Discrete(2), outcome=outcome), np.linspace(-3, 3, 40)
    frame, params = pd.DataFrame({"answer": np.arange(40) % 2, "x": x}), {"logit": [-1.0, 1]}
    yes = special.expit(x[:, None] + [-1, 1]) @ [0.2, 0.8]
    np.testing.assert_array_equal(
        stats.norm.cdf(em.residuals(model, frame, params)) > 1 - yes, frame.answer == 1
    )
    np.testing.assert_allclose(em.predict(model, frame, params, frame[["x"]])["estimate"], yes)


def test_a_multilevel_model_in_numpyros_distributions():
    def outcome(params, effects, row):
        return dist.Poisson(jnp.exp(params["level"] + effects["g"]))

    def model(effect):
        return em.multilevel_model(
            lambda *own: outcome(*own).log_prob(own[2]["n"]), {"g": effect}, outcome=outcome, nodes=1
        )

    call = pd.DataFrame({"g": list("aabb"), "n": [1, 2, 5, 3]}), {"level": 1.0}, {"g": ["c"]}
    table = em.predict(model(lambda params, u: dist.Normal(0, 0.5).log_prob(u)), *call)
    np.testing.assert_allclose(table.iloc[0, [0, 2, 3]], np.exp([1.125, 1 - 0.979982, 1.979982]), rtol=1e-6)
    with pytest.raises(em.ModelError, match="not normal"):
        em.predict(model(lambda params, u: dist.StudentT(4).log_prob(u)), *call)


def test_the_plots_draw_what_the_tables_hold():
    frame = pd.DataFrame(em.datasets.sleepstudy()).assign(**{"$arm$": ["$a", "_b$"] * 90})
    model, data = LinearMixed(), em.design(frame, y="reaction", x="days + `$arm$`", by="subject", z="1")
    params = {"coef": np.array([250.0, 10, 7]), "cov": [[900.0]], "noise": 900.0}
    ax = em.plot.predictions(model, data, params, frame, "days", by="$arm$", kind="outcome")
    days = np.arange(10)
    np.testing.assert_allclose([own.get_ydata() for own in ax.lines], [250 + 10 * days, 257 + 10 * days])
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.abs(band[:, 1] - 250 - 10 * band[:, 0]), 1.959964 * np.sqrt(1800))
    ax.figure.canvas.draw()
    ax = em.plot.predictions(model, data, params, frame, "$arm$", at={"days": 0})
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [250, 257])
    assert [own.get_text() for own in ax.get_xticklabels()] == ["$a", "_b$"]
    ax = em.plot.residuals(model, data, params)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), np.sort(em.residuals(model, data, params)))
    matplotlib.pyplot.close("all")


def test_graded_answers_keep_their_codes():
    answers = pd.DataFrame({"a": [1, 3, 2], "b": [2, np.nan, 1]}, list("xyz"))
    params = {"slope": [0.0, 0.0], "cut": [[-1.0, 1], [0, 2]], "lowest": [1, 1]}
    chances = np.diff(special.expit([[-99, -1, 1, 99], [-99, 0, 2, 99]]))
    table = em.predict(em.models.ItemResponse(), answers, params, kind="probability")
    np.testing.assert_allclose(table.loc["y", "estimate"].unstack()[[1, 2, 3]], chances)
    average = em.predict(em.models.ItemResponse(), answers, params, effects="average")
    np.testing.assert_allclose(average.loc["y", "estimate"], chances @ [1, 2, 3])
    found = em.residuals(em.models.ItemResponse(), answers, params, kind="response")
    np.testing.assert_allclose(found.unstack(), answers - chances @ [1, 2, 3])

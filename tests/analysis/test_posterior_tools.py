"""Draws, filters, forecasts and censoring, against closed forms and plain recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import stats as reference

import emjax as em
from emjax.posteriors import MCMC, Censored, Discrete, Expectation, Gaussian, Quadrature, Sampler

Y, DRAWS = np.array([-1.0, 0.5, 3]), 4000
CHAIN = {
    "initial": np.array([0.6, 0.4]),
    "transition": np.array([[0.9, 0.1], [0.3, 0.7]]),
    "rate": np.array([1.0, 5]),
}
MOVE, LOADING, DRIFT = (
    np.array([[0.9, 0.3], [0, 0.6]]),
    np.array([[1.0, 0.5]]),
    np.array([[0.5, 0.1], [0.1, 0.3]]),
)


def assert_moments(draws, mean, variance):
    """To within five Monte Carlo errors."""
    assert np.all(np.abs(draws.mean(0) - mean) <= 5 * np.sqrt(variance / len(draws)) + 1e-12)
    np.testing.assert_allclose(draws.var(0), variance, rtol=0.15, atol=2e-3)


def normal(params, z, y):
    return stats.norm.logpdf(z, params) + stats.norm.logpdf(y, z)


POSTERIORS = {
    "Gaussian": Gaussian(),
    "Quadrature": Quadrature(nodes=5),
    "Sampler": Sampler(lambda key, params, y: (params + y) / 2 + jax.random.normal(key) / 2**0.5),
    "MCMC": MCMC(lambda params, y: y),
    "Censored": Censored(lambda y: -np.inf, lambda y: np.inf),
}


@pytest.mark.parametrize("name", POSTERIORS)
def test_draws_and_tables_have_the_exact_moments(name):
    model = em.Model(normal, POSTERIORS[name])
    draws = np.asarray(em.draw(model, Y, 1.0, draws=DRAWS))
    assert draws.shape == (DRAWS, 3) and len(np.unique(draws[:, 0])) > 0.9 * DRAWS
    assert_moments(draws, (1 + Y) / 2, 0.5)
    if name != "MCMC":
        np.testing.assert_allclose(
            em.latents(model, Y, 1.0), np.c_[(1 + Y) / 2, np.full(3, 0.5**0.5)], atol=0.04
        )


def test_draws_of_a_class_with_a_real_entry():
    model = em.Model(lambda p, z, y: normal(p * z["k"], z["u"], y), {"k": Discrete(2), "u": Gaussian()})
    draws, odds = em.draw(model, Y, 2.0, draws=DRAWS), np.exp((Y**2 - (Y - 2) ** 2) / 4)
    chance = odds / (1 + odds)
    assert_moments(np.asarray(draws["k"]), chance, chance * (1 - chance))
    assert_moments(np.asarray(draws["u"]), Y / 2 + chance, 0.5 + chance * (1 - chance))
    np.testing.assert_allclose(em.latents(model, Y, 2.0)["k.prob[1]"], chance)
    with pytest.raises(em.ModelError, match="only some of its moments"):
        em.draw(em.Model(lambda p, z, y: p * z, Expectation(lambda p, y: y)), Y, 1.0, draws=2)


def test_a_chain_is_filtered_forecast_and_drawn():
    model, series = em.models.PoissonHMM(2), [np.array([0, 1, np.nan, 6, 4, 0]), np.array([5.0, 7, 1])]
    past, ahead = em.expect(model, series, CHAIN, given="past"), em.forecast(model, series, CHAIN, 3)
    for i, y in enumerate(series):
        state = CHAIN["initial"]
        for t, count in enumerate(y):
            state = state * (1 if np.isnan(count) else reference.poisson.pmf(count, CHAIN["rate"]))
            np.testing.assert_allclose(past[i, t], state / state.sum())
            state = state / state.sum() @ CHAIN["transition"]
        for t in range(3):
            mean = state @ CHAIN["rate"]
            np.testing.assert_allclose(ahead.states[i, t], state)
            np.testing.assert_allclose(
                [ahead.mean[i, t, 0], ahead.cov[i, t, 0, 0]],
                [mean, mean + state @ CHAIN["rate"] ** 2 - mean**2],
            )
            state = state @ CHAIN["transition"]
    paths = np.indices([2] * 3).reshape(3, -1).T
    chances = CHAIN["initial"][paths[:, 0]] * CHAIN["transition"][paths[:, :-1], paths[:, 1:]].prod(1)
    chances *= reference.poisson.pmf(series[1], CHAIN["rate"][paths]).prod(1)
    drawn = np.asarray(em.draw(model, series, CHAIN, draws=DRAWS))[:, 1, :3] @ [4, 2, 1]
    np.testing.assert_allclose(np.bincount(drawn, minlength=8) / DRAWS, chances / chances.sum(), atol=0.03)
    assert len(em.latents(model, series, CHAIN)) == 9


def test_a_linear_state_is_filtered_forecast_and_drawn():
    model = em.state_space_model(
        lambda p, row: (np.zeros(2), np.eye(2)),
        lambda p, row: (p, row["push"] * np.array([1.0, 0]), DRIFT),
        lambda p, row: (LOADING, 0, np.eye(1)),
    )
    y, push = np.array([0.5, 2, np.nan, 1]), np.array([0, 1, -1, 0.5, 2, 0])
    data = {"y": y[None], "push": push[None, :4]}
    past, ahead = (
        em.expect(model, data, MOVE, given="past")[0],
        em.forecast(model, data, MOVE, {"push": push[None, 4:]}),
    )
    mean, cov = np.zeros(2), np.eye(2)
    for t in range(6):
        mean, cov = (MOVE @ mean + [push[t], 0], MOVE @ cov @ MOVE.T + DRIFT) if t else (mean, cov)
        spread = LOADING @ cov @ LOADING.T + 1
        if t >= 4:
            np.testing.assert_allclose(ahead.state_cov[0, t - 4], cov)
            np.testing.assert_allclose(
                [ahead.mean[0, t - 4], ahead.cov[0, t - 4, 0]], [LOADING @ mean, spread[0]]
            )
        elif not np.isnan(y[t]):
            gain = cov @ LOADING.T / spread
            mean, cov = mean + gain @ (y[t] - LOADING @ mean), cov - gain @ LOADING @ cov
        np.testing.assert_allclose(past[t] if t < 4 else ahead.states[0, t - 4], mean)
    table = em.latents(model, data, MOVE).to_numpy()
    assert_moments(np.asarray(em.draw(model, data, MOVE, draws=DRAWS))[:, 0], table[:, :2], table[:, 2:] ** 2)
    with pytest.raises(em.InputError, match="future values"):
        em.forecast(model, data, MOVE, 2)


LAWS = {
    "normal": (
        lambda p, z: stats.norm.logpdf(z, p[0], p[1]),
        lambda p: reference.norm(*p),
        [(0, 1), (1e4, 0.1), (0, 1e5)],
    ),
    "heavy": (lambda p, z: stats.t.logpdf(z, 3, p[0], p[1]), lambda p: reference.t(3, *p), [(5, 2)]),
    "gamma": (
        lambda p, z: stats.gamma.logpdf(z, p[0], scale=p[1]),
        lambda p: reference.gamma(p[0], scale=p[1]),
        [(0.4, 1e-3), (30, 500)],
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_censored_likelihood_is_a_difference_of_the_distribution_function(name):
    density, law, settings = LAWS[name]
    model = em.Model(lambda p, z, row: density(p, z), Censored(lambda row: row[0], lambda row: row[1]))
    shares = np.array(
        [[0, 0.3], [0.6, 1], [0.2, 0.21], [1e-4, 0.999], [1 - 1e-6, 1], [0, 1e-6], [0.01, 1], [0.4, 0.4]]
    )
    for params in map(np.array, settings):
        bounds = law(params).ppf(shares)
        chances = np.append(np.diff(shares[:-1])[:, 0], law(params).pdf(bounds[-1, 0]))
        found = em.log_likelihood(model, bounds, params * 1.0, per_unit=True)
        np.testing.assert_allclose(found, np.log(chances), atol=1e-5)
    draws = np.asarray(em.draw(model, bounds[:1], params * 1.0, draws=DRAWS))[:, 0]
    assert reference.kstest(law(params).cdf(draws) / 0.3, "uniform").pvalue > 1e-3
    with pytest.raises(em.InputError, match="row 0, Censored's low is"):
        em.fit(model, bounds[:, ::-1], params * 1.0)


def test_wald_tests_agree_with_least_squares():
    random = np.random.default_rng(0)
    frame = {
        "a": random.normal(size=60),
        "b <i> & c_1": random.choice(["x", "y%", "z"], 60),
        "y": random.normal(size=60),
    }
    data = em.design(frame, y="y", x=["a", "b <i> & c_1"])
    model = em.Model(
        lambda p, z, obs: stats.norm.logpdf(obs["y"], obs["x"] @ p["coef"], jnp.exp(p["log_sd"])), Discrete(1)
    )
    fit = em.fit(model, data, {"coef": np.zeros(4), "log_sd": 0.0}, tol=1e-8)
    coef, (squares,), *_ = np.linalg.lstsq(data["x"], data["y"])
    cov = np.linalg.inv(data["x"].T @ data["x"]) * squares / 60
    np.testing.assert_allclose(fit.inference.covariance()[:4, :4], cov, rtol=1e-6)
    statistic = coef[2:] @ np.linalg.solve(cov[2:, 2:], coef[2:])
    names = list(fit.summary().to_frame().index[2:4])
    for hypothesis in (
        names,
        lambda p: p["coef"][2:],
        lambda p: (p["coef"][2:], p["coef"][2] - p["coef"][3]),
    ):
        test = fit.inference.test(hypothesis)
        np.testing.assert_allclose(
            [test.statistic, test.df, test.p_value], [statistic, 2, np.exp(-statistic / 2)], rtol=1e-6
        )
    assert np.isnan(fit.inference.test(lambda p: jnp.array([p["coef"][1], p["coef"][1] - 1])).statistic)
    with pytest.raises(em.InputError, match="'slope' is not one of coef"):
        fit.inference.test(["slope"])
    assert r"b \textless{}i\textgreater{} \& c\_1[T.y\%]" in fit.summary().to_latex("coef")
    assert "<i>" not in fit.summary()._repr_html_()
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), fit)
    np.testing.assert_allclose(batch.summary().to_frame().loc[1, "estimate"][:4], coef, rtol=1e-6)
    np.testing.assert_allclose(batch.inference.test(names).statistic, [statistic] * 2, rtol=1e-6)


@pytest.mark.parametrize("x64", [True, False])
def test_censoring_in_either_precision_with_huge_bounds(x64):
    model = em.Model(
        lambda p, z, row: stats.norm.logpdf(z, p), Censored(lambda row: row[0], lambda row: row[1])
    )
    bounds = np.array([[-1e30, 0], [1, 1e20], [-np.inf, 0.5], [-1, 2]])
    with jax.enable_x64(x64):
        found, slope = jax.jvp(lambda p: em.log_likelihood(model, bounds, p, per_unit=True), (0.3,), (1.0,))
    chances = np.diff(reference.norm.cdf(bounds, 0.3))[:, 0]
    np.testing.assert_allclose(found, np.log(chances), atol=1e-6 if x64 else 1e-4)
    np.testing.assert_allclose(slope, -np.diff(reference.norm.pdf(bounds, 0.3))[:, 0] / chances, atol=1e-3)

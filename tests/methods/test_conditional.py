"""Meng and Rubin's (1993) three examples against direct maximisation, and the rest of ECM and ECME."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import digamma, polygamma
from numpy.testing import assert_allclose
from scipy import optimize, special
from scipy import stats as scipy_stats

import emjax as em
from emjax import methods
from emjax.constraints import Positive, PositiveDefinite
from emjax.methods import ECM, ECME, Holding
from emjax.posteriors import Discrete, Expectation


def directly(log_likelihood, start):
    return optimize.minimize(lambda v: -log_likelihood(v), start, jac="3-point", options={"gtol": 1e-7}).x


# Example 1: a bivariate regression whose second response is sometimes missing.


def regression_joint(params, z, obs):
    mean = obs["x"] @ params["beta"]
    squares = z["yy"] - jnp.outer(z["y"], mean) - jnp.outer(mean, z["y"]) + jnp.outer(mean, mean)
    return -(jnp.linalg.slogdet(params["cov"])[1] + jnp.sum(jnp.linalg.inv(params["cov"]) * squares)) / 2


def regression_moments(params, obs):
    mean, cov = obs["x"] @ params["beta"], params["cov"]
    guess = mean[1] + cov[1, 0] / cov[0, 0] * (obs["y"][0] - mean[0])
    y = obs["y"].at[1].set(jnp.where(obs["seen"], obs["y"][1], guess))
    spread = jnp.where(obs["seen"], 0, cov[1, 1] - cov[1, 0] ** 2 / cov[0, 0])
    return {"y": y, "yy": jnp.outer(y, y).at[1, 1].add(spread)}


def regression_statistics(params, z, obs):
    weighted, mean = obs["x"].T @ jnp.linalg.inv(params["cov"]), obs["x"] @ params["beta"]
    squares = z["yy"] - jnp.outer(z["y"], mean) - jnp.outer(mean, z["y"]) + jnp.outer(mean, mean)
    return {"n": 1.0, "xx": weighted @ obs["x"], "xy": weighted @ z["y"], "squares": squares}


def weighted_least_squares(params, totals):
    return {**params, "beta": jnp.linalg.solve(totals["xx"], totals["xy"])}


def residual_covariance(params, totals):
    return {**params, "cov": totals["squares"] / totals["n"]}


REGRESSION = em.Model(
    regression_joint,
    Expectation(regression_moments),
    constraints={"cov": PositiveDefinite()},
    statistics=regression_statistics,
)
_r = np.random.default_rng(0)
X, SEEN = _r.normal(size=(60, 2, 2)), _r.random(60) < 0.6
Y = X @ [1, -2] + _r.normal(size=(60, 2)) @ [[1, 0.8], [0, 0.6]]
UNITS, START = {"x": X, "y": Y * np.c_[np.ones(60), SEEN], "seen": SEEN}, {"beta": [0, 0], "cov": np.eye(2)}


def test_multivariate_regression():
    def log_likelihood(v):
        root, errors = np.array([[v[2], 0], [v[3], v[4]]]), Y - X @ v[:2]
        both = scipy_stats.multivariate_normal.logpdf(errors[SEEN], cov=root @ root.T)
        return both.sum() + scipy_stats.norm.logpdf(errors[~SEEN, 0], 0, abs(v[2])).sum()

    best = directly(log_likelihood, [1, -2, 1, 0.8, 0.6])
    fit = em.fit(REGRESSION, UNITS, START, method=ECM([weighted_least_squares, residual_covariance]))
    assert_allclose(fit.params["beta"], best[:2], atol=2e-5)
    assert_allclose(np.linalg.cholesky(fit.params["cov"])[np.tril_indices(2)], best[2:], atol=2e-5)


@pytest.mark.parametrize("multicycle", [False, True])
def test_closed_forms_take_the_steps_that_keys_do(multicycle):
    closed, numeric = (
        em.step(REGRESSION, UNITS, START, method=ECM(blocks, multicycle=multicycle))
        for blocks in ([weighted_least_squares, residual_covariance], ["beta", "cov"])
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), closed, numeric)
    # From a zero mean and a diagonal covariance, the E-step fills in zeros, with a variance of one.
    beta = np.linalg.lstsq(X.reshape(-1, 2), UNITS["y"].ravel())[0]
    errors = UNITS["y"] - X @ beta
    errors[~SEEN, 1] *= not multicycle
    assert_allclose(closed["beta"], beta, atol=1e-10)
    assert_allclose(closed["cov"], errors.T @ errors / 60 + np.diag([0, np.mean(~SEEN)]), atol=1e-10)


# Example 2: a 2 × 2 × 2 table with no three-way interaction, some of it classified on two factors only.

CELLS = np.array(list(np.ndindex(2, 2, 2)))
DESIGN = np.c_[CELLS, CELLS * np.roll(CELLS, 1, axis=1)]
CODES = np.r_[CELLS, np.where([0, 0, 1], -1, CELLS[::2]), np.where([1, 0, 0], -1, CELLS[:4])]
FITS = np.all((CODES[:, None] == CELLS) | (CODES[:, None] < 0), axis=2)
COUNTS = np.array([30, 12, 9, 25, 14, 20, 22, 41, 25, 11, 18, 40, 16, 9, 30, 21.0])


def table(coef):
    return jax.nn.softmax(DESIGN @ coef).reshape(2, 2, 2)


TABLE = em.Model(
    lambda coef, cell, fits: jnp.where(fits[cell], jax.nn.log_softmax(DESIGN @ coef)[cell], -jnp.inf),
    Discrete(8),
    statistics=lambda coef, cell, fits: 1.0,
)


def proportional_fit(axis):
    def update(coef, counts):
        old = table(coef)
        new = old / old.sum(axis, keepdims=True) * counts.reshape(2, 2, 2).sum(axis, keepdims=True)
        return np.linalg.pinv(DESIGN) @ jnp.log(new / new[0, 0, 0]).ravel()

    return update


def conditionals(axis):
    return Holding(lambda coef: table(coef) / table(coef).sum(axis, keepdims=True))  # 8 entries, of rank 3


def test_proportional_fitting_in_closed_form_and_by_constraint_functions():
    best = directly(lambda coef: COUNTS @ np.log(FITS @ special.softmax(DESIGN @ coef)), np.zeros(6))
    closed, held = (
        em.fit(
            TABLE,
            FITS,
            np.zeros(6),
            weights=COUNTS,
            method=ECM([make(axis) for axis in (2, 1, 0)]),
            history=True,
        )
        for make in (proportional_fit, conditionals)
    )
    assert_allclose(closed.params, best, atol=1e-4)
    assert_allclose(held.params, best, atol=1e-4)
    assert_allclose(held.history.params[:10], closed.history.params[:10], atol=1e-8)


def test_two_margins_of_three_are_not_space_filling():
    with pytest.raises(
        em.ModelError, match=r"not space filling.*no block moves the combination \+1 params\[5\],"
    ):
        em.fit(TABLE, FITS, np.zeros(6), weights=COUNTS, method=ECM([conditionals(2), conditionals(1)]))


# Example 3: a censored gamma sample.


def inverse_digamma(y):
    start = jnp.where(y > -2.2, jnp.exp(y) + 0.5, -1 / (y - digamma(1.0)))
    return jax.lax.fori_loop(0, 8, lambda _, x: x - (digamma(x) - y) / polygamma(1, x), start)


def test_censored_gamma():
    def rate(params, totals):
        return {**params, "rate": params["shape"] * totals["n"] / totals["x"]}

    def shape(params, totals):
        return {**params, "shape": inverse_digamma(totals["log_x"] / totals["n"] + jnp.log(params["rate"]))}

    def log_likelihood(v):
        gamma = scipy_stats.gamma(np.exp(v[0]), scale=np.exp(-v[1]))
        return np.where(lung.event, gamma.logpdf(lung.time), gamma.logsf(lung.time)).sum()

    lung = cases.read("lung")
    model = em.models.CensoredGamma().replace(statistics=lambda params, z, obs: {"n": 1.0, **z})
    data = {"low": lung.time, "high": np.where(lung.event, lung.time, np.inf)}
    fit = em.fit(model, data, {"shape": 1, "rate": 0.01}, method=ECM([rate, shape]))
    assert_allclose(
        [fit.params["shape"], fit.params["rate"]], np.exp(directly(log_likelihood, [0, -5])), rtol=5e-5
    )
    assert fit.passes <= fit.iterations + 1  # statistics that ignore the parameters are summed once


# With nothing missing, Q is the likelihood, so conditional maxima have closed forms.

POINT = em.Model(
    lambda theta, z, y: -jnp.sum((y - theta) ** 2) / 2 + 0 * z, Expectation(lambda theta, y: 0.0)
)
POLAR = ECM([Holding(lambda theta: theta @ theta), Holding(lambda theta: theta[0] / theta[1])])


def test_holding_follows_a_curved_surface_and_can_be_differentiated():
    def turned(y):
        return em.step(POINT, y[None], [1.0, 2.0], method=POLAR)

    # The first block turns the start to face y, and the second stretches it to y.
    value, slope = jax.jit(lambda y: (turned(y), jax.jacrev(turned)(y)))(jnp.array([4.0, 1.0]))
    assert_allclose(value, [4, 1], atol=1e-8)
    assert_allclose(slope, np.eye(2), atol=1e-7)


def test_ecme_maximises_the_likelihood_in_its_direct_block():
    def log_joint(params, z, y):
        half = params["df"] / 2
        normal = (z[1] - z[0] * (y - params["mean"]) ** 2) / 2
        return (
            normal + half * jnp.log(half) - jax.scipy.special.gammaln(half) + (half - 1) * z[1] - half * z[0]
        )

    def expected(params, y):
        shape, rate = (params["df"] + 1) / 2, (params["df"] + (y - params["mean"]) ** 2) / 2
        return jnp.array([shape / rate, digamma(shape) - jnp.log(rate)])

    y = np.random.default_rng(1).standard_t(6, 200)
    model = em.Model(log_joint, Expectation(expected), constraints={"df": Positive()})
    for known in (model, model.replace(log_marginal=lambda p, y: stats.t.logpdf(y, p["df"], p["mean"]))):
        new = em.step(known, y, {"mean": 1.0, "df": 40.0}, method=ECME(["df", "mean"], direct=["df"]))
        assert new["mean"] == pytest.approx(np.average(y, weights=1 / (40 + (y - 1) ** 2)), abs=1e-9)
        best = directly(
            lambda v, mean=float(new["mean"]): scipy_stats.t.logpdf(y, np.exp(v[0]), mean).sum(), [1.0]
        )
        assert new["df"] == pytest.approx(np.exp(best[0]), rel=1e-6)


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        (["beta"], em.ModelError, r"no block moves cov\[0,0\], cov\[1,0\], cov\[1,1\]"),
        ([residual_covariance], em.ModelError, r"no block moves beta\[0\], beta\[1\]"),
        (["cov", {"beta": [True, False]}], em.ModelError, r"no block moves beta\[1\]\."),
        (["cov", {"beta": {0: True}}], em.ModelError, r"no block moves beta\[1\]\."),
        (["cov", {"beta": {"first": True}}], em.InputError, "names 'first'"),
        (["cov", "slope"], em.InputError, "names 'slope', but params has no such key"),
        (["cov", {"beta": [True, False, True]}], em.InputError, r"params\['beta'\], of shape \(2,\)"),
        (["cov", {"beta": [1.0, 0.0]}], em.InputError, "must be a key, a list of keys"),
    ],
)
def test_bad_blocks_are_refused(blocks, error, message):
    with pytest.raises(error, match=message):
        em.step(REGRESSION, UNITS, START, method=ECM(blocks))


def test_closed_forms_need_statistics_and_cannot_be_direct():
    with pytest.raises(em.ModelError, match="needs the model's statistics"):
        em.step(POINT, np.ones((1, 2)), [1.0, 2.0], method=ECM([lambda theta, totals: theta]))
    with pytest.raises(em.InputError, match="cannot be in direct"):
        ECME(["beta"], direct=[residual_covariance])


def test_equal_settings_are_equal():
    assert ECM([["a", "b"], {"c": np.array([True, False])}]) == ECM((("b", "a"), {"c": [True, False]}))
    assert ECM(["a", "b"]) != ECM(["b", "a"])
    assert methods.SQUAREM(ECM(["a"])) == methods.SQUAREM(ECM(["a"])) != methods.SQUAREM()

"""Estimates that run to infinity, and those that share a fit with a variance of zero."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from models.ready import CAV, visits
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from trust.ways import flat, noted

import emjax as em
from emjax.constraints import Interval, Positive, Simplex
from emjax.posteriors import Discrete, Gaussian


def _logistic(coef, z, obs):
    return obs["y"] * (obs["x"] @ coef) - jax.nn.softplus(obs["x"] @ coef)


LOGISTIC = em.Model(_logistic, Discrete(1))
_random = np.random.default_rng(0)
U, V = _random.normal(size=(2, 100))
Y, RARE = (_random.random(100) < expit(U)) * 1.0, (np.arange(100) < 10) * 1.0


def logistic(u, v, y, **options):
    return em.fit(LOGISTIC, {"x": np.c_[np.ones(100), u, v], "y": y}, np.zeros(3), **options)


def by_newton(x, y):
    coef = np.zeros(x.shape[1])
    for _ in range(20):
        p = expit(x @ coef)
        covariance = np.linalg.inv(x.T * (p * (1 - p)) @ x)
        coef += covariance @ x.T @ (y - p)
    return coef, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("y", [(U > 0) * 1.0, 0 * Y], ids=["separated", "no events"])
def test_complete_separation_leaves_no_errors(y):
    fit, text = noted(logistic, U, V, y)
    assert not fit.converged and np.isnan(fit.stderr).all() and "No finite estimate" in text


@pytest.mark.parametrize("method", [em.methods.Auto(), em.methods.EM()], ids=["Auto", "EM"])
def test_a_level_with_no_events_spoils_only_its_own_coefficient(method):
    fit, text = noted(logistic, U, RARE, Y * (1 - RARE), method=method)
    coef, stderr = by_newton(np.c_[np.ones(90), U[10:]], Y[10:])
    assert "No finite estimate: params[2]." in text
    assert fit.inference.at_boundary.tolist() == fit.inference.unidentified.tolist() == [False, False, True]
    assert_allclose(fit.params[:2], coef, atol=1e-4)
    assert_allclose(fit.stderr, [*stderr, np.nan], rtol=1e-4)
    assert np.isnan(fit.inference.conf_int()[0][2])


def test_two_infinite_coefficients_can_have_a_finite_sum():
    inference = noted(logistic, U, 1 - RARE, Y * (1 - RARE))[0].inference
    coef, stderr = by_newton(np.c_[np.ones(90), U[10:]], Y[10:])
    assert inference.unidentified.tolist() == [True, False, True]
    assert inference.delta(lambda b: b[0] + b[2]) == pytest.approx((coef[0], stderr[0]), rel=1e-3)
    assert np.isnan(inference.delta(lambda b: b[0] + b[1])[1])


def test_each_member_of_a_batch_is_judged_alone_in_single_precision(float32):
    x, ys = np.c_[np.ones(100), U, RARE], np.stack([Y, Y * (1 - RARE)])
    fits = jax.vmap(lambda y: em.fit(LOGISTIC, {"x": x, "y": y}, np.zeros(3)))(ys)
    assert fits.inference.unidentified.tolist() == [[False] * 3, [False, False, True]]
    assert_allclose(fits.stderr[0], by_newton(x, Y)[1], rtol=5e-3)


def test_infer_judges_the_same():
    data = {"x": np.c_[np.ones(100), U, RARE], "y": Y * (1 - RARE)}
    coef = np.append(by_newton(data["x"][10:, :2], Y[10:])[0], -25)
    assert np.isnan(em.infer(LOGISTIC, data, coef).stderr).tolist() == [False, False, True]


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-8), (0, 1e8), (1e5, 1)])
def test_the_units_of_a_covariate_do_not_matter(shift, scale):
    fit, (coef, stderr) = logistic((U + shift) * scale, V, Y), by_newton(np.c_[np.ones(100), U, V], Y)
    assert fit.converged
    assert_allclose(fit.params[1:] * np.array([scale, 1]), coef[1:], atol=1e-4)
    assert_allclose(fit.stderr[1:] * np.array([scale, 1]), stderr[1:], rtol=1e-3)


@pytest.mark.parametrize(
    ("v", "lost"),
    [(2 * U, [False, True, True]), (0 * U, [False, False, True])],
    ids=["collinear", "no data"],
)
def test_a_column_that_adds_nothing_is_not_identified(v, lost):
    fit, text = noted(logistic, U, v, Y, max_iter=100)
    assert fit.inference.unidentified.tolist() == np.isnan(fit.stderr).tolist() == lost
    assert "Not identified" in text


@pytest.mark.parametrize("shift", [50, 100, 150])
def test_a_covariate_far_from_zero_has_the_right_error_in_float32(shift, float32):
    fit = logistic(U + shift, V, Y, max_iter=100)
    assert fit.converged
    assert_allclose(fit.stderr[1:], by_newton(np.c_[np.ones(100), U, V], Y)[1][1:], rtol=0.03)


def test_under_jit_an_error_that_rounding_would_spoil_is_withheld(float32):
    run = jax.jit(lambda x: em.fit(LOGISTIC, {"x": x, "y": Y}, np.zeros(3), max_iter=100))
    near, far = (run(np.c_[np.ones(100), U + shift, V]).stderr for shift in (50, 400))
    assert_allclose(near[1:], by_newton(np.c_[np.ones(100), U, V], Y)[1][1:], rtol=0.03)
    assert np.isnan(far[:2]).all()


def test_a_column_that_is_constant_to_within_rounding_is_not_identified():
    fit, text = noted(logistic, U, V + 2.0**30, Y, max_iter=100)
    assert fit.inference.unidentified[::2].all() and np.isnan(fit.stderr[::2]).all()
    assert "needs centring" in text


THREE_RATES = em.Model(
    lambda p, z, y: jnp.log(p["weight"][z]) + stats.poisson.logpmf(y, p["rate"][z]),
    Discrete(3),
    constraints={"weight": Simplex(), "rate": Positive()},
)


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(("weight", "rate"), [(1e-12, 5), (1e-6, 5), (1e-9, 15)])
def test_an_empty_class_is_not_identified_wherever_it_stands(place, weight, rate):
    y = np.random.default_rng(0).poisson(np.repeat([2, 9], 200))
    start = {"weight": np.roll([weight, 0.5, 0.5 - weight], place), "rate": np.roll([rate, 2, 9], place)}
    fit, text = noted(em.fit, THREE_RATES, y, start)
    assert fit.converged and "class that is empty" in text
    assert np.isnan(fit.stderr["rate"]).tolist() == [index == place for index in range(3)]


def test_a_mean_that_is_zero_in_one_class_has_a_finite_score():
    """Zero-inflated counts, whose likelihood equations are a zero-truncated mean and a share of zeros."""
    model = em.Model(
        lambda p, z, y: stats.bernoulli.logpmf(z, p["share"]) + stats.poisson.logpmf(y, z * p["rate"]),
        Discrete(2),
        constraints={"share": Interval(0, 1), "rate": Positive()},
    )
    y = np.repeat(np.arange(5), [60, 12, 15, 9, 4])
    rate = brentq(lambda rate: rate / -np.expm1(-rate) - y[y > 0].mean(), 0.1, 10)
    fit = em.fit(model, y, {"share": 0.5, "rate": 1})
    assert_allclose(flat(fit.params), [rate, y.mean() / rate], rtol=1e-4)
    assert np.isfinite(flat(fit.stderr)).all()


def test_light_tails_send_the_degrees_of_freedom_to_infinity():
    model = em.Model(
        lambda p, z, y: stats.t.logpdf(y, p["df"], p["centre"], p["scale"]),
        Discrete(1),
        constraints={"df": Positive(), "scale": Positive()},
    )
    y = np.random.default_rng(1).uniform(size=100)
    fit, text = noted(em.fit, model, y, {"df": 4, "centre": 0, "scale": 1})
    assert fit.status == em.Status.STALLED and "No finite estimate: df." in text
    assert_allclose([fit.params["centre"], fit.params["scale"]], [y.mean(), y.std()], rtol=1e-4)
    assert_allclose(flat(fit.stderr), [y.std() / 10, np.nan, y.std() / 200**0.5], rtol=1e-3)


@pytest.mark.thorough
def test_the_effect_of_sex_on_one_jump_has_no_estimate():
    fit, text = noted(em.fit, em.models.PanelMarkov(CAV), visits("sex"))
    assert fit.log_likelihood == pytest.approx(-1985.7195, abs=1e-4)
    assert np.isnan(flat(fit.stderr)).sum() == 1 and "coef[1,3,0]" in text


def _centred(params, b, y):
    rows = stats.norm.logpdf(y, b, jnp.sqrt(params["noise"]))
    return rows.sum() + stats.norm.logpdf(b, params["mean"], jnp.sqrt(params["between"]))


@pytest.mark.parametrize("shift", [0, 1e3, 1e8, 2.0**30])
def test_the_mean_of_effects_that_do_not_vary_has_its_usual_error(shift):
    model = em.Model(_centred, Gaussian(), constraints={"noise": Positive(), "between": Positive()})
    e = np.random.default_rng(23).normal(size=(12, 5))
    y = 7 + e - 0.7 * e.mean(1, keepdims=True)
    fit = em.fit(model, y + shift, {"mean": shift, "noise": 1, "between": 1})
    assert fit.converged and fit.inference.at_boundary["between"] and fit.inference.rate > 0.99
    assert fit.params["mean"] - shift == pytest.approx(y.mean(), abs=1e-3)
    assert fit.stderr["mean"] == pytest.approx(y.std() / 60**0.5, rel=2e-3)


def _groups(y):
    x = np.stack(np.broadcast_arrays(1.0, np.arange(5.0), y)[:2], axis=-1)
    return {"x": x, "z": x, "y": y}


def test_a_singular_covariance_leaves_the_other_errors():
    for seed in range(6):
        r = np.random.default_rng(seed)
        fit = em.fit(em.models.LinearMixed(), _groups(r.normal(size=(15, 1)) + r.normal(size=(15, 5))))
        x = _groups(np.zeros(5))["x"]
        information = (
            15 * x.T @ np.linalg.solve(x @ fit.params["cov"] @ x.T + fit.params["noise"] * np.eye(5), x)
        )
        assert fit.converged
        assert_allclose(fit.stderr["coef"], np.diag(np.linalg.inv(information)) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_correlation_of_one_flags_both_variances_and_delta_holds_it(order):
    r = np.random.default_rng(4)
    data = _groups(r.normal(size=(15, 1)) + r.normal(size=(15, 5)))
    z = data["z"][0][:, order]
    fit = em.fit(em.models.LinearMixed(), {**data, "z": data["z"][..., order]})
    assert fit.converged and fit.inference.at_boundary["cov"].all() and np.isnan(fit.stderr["cov"]).all()

    def log_likelihood(v):  # of the model whose covariance has rank one
        effect = z @ jnp.sqrt(v[:2])
        cov = jnp.outer(effect, effect) + v[2] * np.eye(5)
        return stats.multivariate_normal.logpdf(data["y"], data["x"][0] @ v[3:], cov).sum()

    mode = np.r_[np.diag(fit.params["cov"]), fit.params["noise"], fit.params["coef"]]
    wanted = np.diag(np.linalg.inv(-jax.jit(jax.hessian(log_likelihood))(mode)))[:2] ** 0.5
    assert_allclose(fit.inference.delta(lambda p: jnp.diag(p["cov"]))[1], wanted, rtol=0.01)


def test_one_row_a_group_determines_only_the_sum_of_the_variances():
    data = _groups(np.resize(np.random.default_rng(24).normal(size=15), (5, 15)).T)
    data["x"] = data["z"] = data["x"] * [1, 0]
    fit, text = noted(em.fit, em.models.LinearMixed(), {**data, "mask": np.tile(np.arange(5) == 0, (15, 1))})
    y = data["y"][:, 0]
    assert "Not identified" in text and np.isnan([fit.stderr["noise"], fit.stderr["cov"][0, 0]]).all()
    total = fit.inference.delta(lambda p: p["noise"] + p["cov"][0, 0])
    assert total == pytest.approx((y.var(), y.var() * (2 / 15) ** 0.5), rel=1e-3)


def test_no_restart_of_a_mixed_model_is_drawn_out_along_a_ridge():
    assert np.all(cases.sleepstudy.fit(restarts=50).restarts.status == em.Status.CONVERGED)


def test_a_chance_that_em_squares_in_each_step_does_not_underflow():
    """The states lie so far apart that the path is known, and each rate is its state's mean."""
    random = np.random.default_rng(0)
    path = np.repeat(random.permutation(12) % 3, 20)
    y = random.poisson(np.array([2, 80, 400])[path])
    fit = em.fit(em.models.PoissonHMM(3), y)
    assert fit.converged
    assert_allclose(fit.params["rate"], np.bincount(path, y) / 80, rtol=1e-4)
    assert_allclose(fit.stderr["rate"], np.sqrt(fit.params["rate"] / 80), rtol=1e-3)

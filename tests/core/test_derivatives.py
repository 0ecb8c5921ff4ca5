"""Q, its derivatives, the information and the predictions, against closed forms and direct likelihoods."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import logsumexp

import emjax as em
from emjax.posteriors import Discrete, Expectation, Quadrature, Weighted

# Genetic linkage: four cells with chances (1/2 + θ/4, (1 - θ)/4, (1 - θ)/4, θ/4), the first split in two.
CELLS, COUNTS, THETA = np.arange(4), np.array([125, 18, 20, 34]), 0.6268215


def split_cells(theta, z, cell):
    chances = jnp.array([[0.5, theta / 4], [(1 - theta) / 8] * 2, [(1 - theta) / 8] * 2, [theta / 8] * 2])
    return jnp.log(chances[cell, z])


def linear_in_share(theta, share, cell):
    return share * split_cells(theta, 1, cell) + (1 - share) * split_cells(theta, 0, cell)


def share(theta, cell):
    return jnp.where(cell == 0, theta / (2 + theta), 0.5)


def both_points(theta, cell):
    return jnp.arange(2), 7 * jnp.array([1 - share(theta, cell), share(theta, cell)])


LINKAGE = {
    "discrete": em.Model(split_cells, Discrete(2)),
    "expectation": em.Model(linear_in_share, Expectation(share)),
    "no derivative": em.Model(linear_in_share, Expectation(lambda *a: jax.lax.stop_gradient(share(*a)))),
    "weighted": em.Model(split_cells, Weighted(both_points)),
}


@pytest.mark.parametrize("name", LINKAGE)
def test_louis_s_linkage_example(name):
    call = {"model": LINKAGE[name], "data": CELLS, "params": THETA, "weights": COUNTS}
    for kind, value in {
        "complete": 435.3179,
        "missing": 57.8010,
        "observed": 377.5169,
        "sem": 377.5169,
    }.items():
        assert em.information(**call, kind=kind).item() == pytest.approx(value, abs=2e-4)
    fit = em.fit(LINKAGE[name], CELLS, 0.5, weights=COUNTS, tol=1e-7)
    assert fit.params == pytest.approx(THETA, abs=1e-7)
    assert fit.inference.rate == pytest.approx(0.132779, abs=1e-6)


def test_q_and_its_derivatives_away_from_the_e_step():
    theta, at = 0.4, 0.7
    call = {"model": LINKAGE["discrete"], "data": CELLS, "params": theta, "at": at, "weights": COUNTS}
    hidden = 125 * at / (2 + at)
    value = (
        (125 - hidden) * np.log(0.5) + hidden * np.log(theta / 4) + 38 * np.log(0.6 / 8) + 34 * np.log(0.05)
    )
    assert em.Q(**call) == pytest.approx(value)
    assert em.d10Q(**call).item() == pytest.approx((hidden + 34) / theta - 38 / (1 - theta))
    assert em.d20Q(**call).item() == pytest.approx(-(hidden + 34) / theta**2 - 38 / (1 - theta) ** 2)
    assert em.d11Q(**call).item() == pytest.approx(250 / (2 + at) ** 2 / theta)


def test_one_step_of_em_and_of_em_gradient():
    call = {"model": LINKAGE["discrete"], "data": CELLS, "params": 0.5, "weights": COUNTS}
    assert em.step(**call, method=em.methods.EM()) == pytest.approx(59 / 97)
    assert em.step(**call) == pytest.approx(0.5 + (59 - 38) / 0.5 / (97 / 0.25))


def marginal_mixture(params, x):
    return logsumexp(jnp.array([cases.normal_mixture(params, z, x) for z in range(2)]))


def marginal_slopes(params, obs):
    x = jnp.stack([jnp.ones(10), obs["days"]], axis=1)
    cov = x @ params["re_cov"] @ x.T + params["sigma"] ** 2 * jnp.eye(10)
    return stats.multivariate_normal.logpdf(obs["reaction"], x @ params["beta"], cov)


def marginal_herd(params, obs):
    grid = jnp.linspace(-8, 8, 401)
    return logsumexp(jax.vmap(lambda b: cases.herd_effects(params, b, obs))(grid)) + jnp.log(0.04)


@pytest.mark.parametrize(
    ("case", "marginal", "kinds"),
    [
        (cases.faithful, marginal_mixture, ["louis", "oakes"]),
        (cases.sleepstudy, marginal_slopes, ["observed"]),
        (cases.cbpp, marginal_herd, ["observed"]),
    ],
    ids=["discrete", "gaussian", "quadrature"],
)
def test_fisher_s_and_louis_s_identities_hold_anywhere(case, marginal, kinds):
    space = em.coordinates(case.model, case.expected("params"))

    def units(x):
        return jax.vmap(marginal, (None, 0))(space.from_free(x), case.data)

    direct = jax.jit(lambda x: (units(x), jax.jacfwd(units)(x), jax.hessian(lambda x: units(x).sum())(x)))
    for noise in np.random.default_rng(0).normal(size=(3, space.size)):
        x = space.to_free(case.expected("params")) + 0.2 * noise
        params, (values, scores, hessian) = space.from_free(x), direct(x)
        close = {"rtol": 1e-6, "atol": 1e-6}
        np.testing.assert_allclose(case.call(em.log_likelihood, params, per_unit=True), values, **close)
        np.testing.assert_allclose(case.call(em.d10Q, params), scores.sum(0), **close)
        empirical = len(scores) * np.cov(scores.T, bias=True)
        np.testing.assert_allclose(case.call(em.information, params, kind="empirical"), empirical, **close)
        for kind in kinds:
            np.testing.assert_allclose(case.call(em.information, params, kind=kind), -hessian, **close)


@pytest.mark.parametrize("case", [cases.sleepstudy, cases.stackloss], ids=["gaussian", "expectation"])
def test_louis_is_refused_where_the_points_lack_moments(case):
    with pytest.raises(em.ModelError, match="would be wrong"):
        case.call(em.information, kind="louis")


def test_expect_and_decode_follow_bayes_s_rule():
    params = cases.deaths.expected("params")
    joint = params["weights"] * stats.poisson.pmf(cases.deaths.data[:, None], params["rates"])
    chance = joint / joint.sum(1, keepdims=True)
    np.testing.assert_allclose(cases.deaths.call(em.expect), chance)
    np.testing.assert_allclose(
        cases.deaths.call(em.expect, fn=lambda p, z, y: p["rates"][z]), chance @ params["rates"]
    )
    np.testing.assert_array_equal(cases.deaths.call(em.decode), chance.argmax(1))


def test_a_gaussian_posterior_gives_the_best_linear_predictor():
    case, params = cases.sleepstudy, cases.sleepstudy.expected("params")
    x = np.c_[np.ones(10), np.arange(10)]
    gain = np.linalg.solve(x.T @ x + params["sigma"] ** 2 * np.linalg.inv(params["re_cov"]), x.T)
    predicted = (case.data["reaction"] - x @ params["beta"]) @ gain.T
    np.testing.assert_allclose(case.call(em.expect), predicted)
    np.testing.assert_allclose(case.call(em.decode), predicted)
    with pytest.raises(em.ModelError, match="degree 3 or less"):
        case.call(em.expect, fn=lambda params, b, obs: b**4)


def test_exact_zeros_are_taken_as_they_are():
    params = {"weights": [1.0, 0.0], "rates": [0.0, 2.0]}
    values = cases.deaths.call(em.log_likelihood, params, per_unit=True)
    assert values.tolist() == [0] + [-np.inf] * 9


def test_an_impossible_point_adds_nothing_to_any_derivative():
    def log_joint(params, z, y):  # inflated at zero
        plain = (1 - params["extra"]) * stats.poisson.pmf(y, params["rate"])
        return jnp.log(jnp.array([params["extra"] * (y == 0), plain])[z])

    def direct(x):
        return jnp.log(x[0] * (CELLS == 0) + (1 - x[0]) * stats.poisson.pmf(CELLS, x[1])) @ COUNTS

    model = em.Model(log_joint, Discrete(2))
    found = em.information(model, CELLS, {"extra": 0.3, "rate": 2.0}, weights=COUNTS)
    np.testing.assert_allclose(found, -jax.hessian(direct)(jnp.array([0.3, 2.0])), rtol=1e-9)


def test_infer_agrees_with_r_and_delta_with_the_chain_rule():
    result, stderr = cases.cbpp.call(em.infer), cases.cbpp.expected("stderr")
    np.testing.assert_allclose(result.stderr["beta"], stderr["beta"], rtol=1e-5)
    value, error = result.delta(lambda params: params["re_sd"] ** 2)
    assert error == pytest.approx(2 * np.sqrt(value) * stderr["re_sd"], rel=1e-5)
    low, high = result.conf_int(0.9)
    np.testing.assert_allclose(high["beta"] - low["beta"], 2 * 1.644854 * stderr["beta"], rtol=1e-5)
    assert result.conf_int(1 - 1e-9)[0]["re_sd"] > 0


def test_the_sandwich_of_a_mean_is_its_sample_error_whatever_the_model_s_variance():
    y = np.random.default_rng(0).normal(3, 5, 50)
    model = em.Model(lambda mean, z, y: stats.norm.logpdf(y, mean), Discrete(1))
    assert em.infer(model, y, y.mean(), kind="sandwich").stderr == pytest.approx(y.std() / 50**0.5)


def test_too_few_nodes_warn():
    case = cases.cbpp._replace(model=cases.cbpp.model.replace(posterior=Quadrature(nodes=3)))
    with pytest.warns(em.FitWarning, match="3 nodes are too few"):
        assert case.fit().converged

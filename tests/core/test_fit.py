"""How a fit stops, what it reports, and its restarts."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import emjax as em
from emjax.constraints import Positive, Simplex
from emjax.methods import EM
from emjax.posteriors import Discrete, Expectation


def log_joint(params, z, y):
    return jnp.log(params["weight"][z]) + stats.norm.logpdf(y, params["mean"][z], jnp.sqrt(params["var"][z]))


MODEL = em.Model(log_joint, Discrete(2), constraints={"weight": Simplex(), "var": Positive()})
_random = np.random.default_rng(10)
APART = np.r_[_random.normal(-4, 1, 100), _random.normal(4, 1, 100)]
TWINS = {"weight": [0.5, 0.5], "mean": np.full(2, APART.mean()), "var": np.full(2, APART.var())}


@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_a_slow_crawl_stops_only_within_tol_standard_errors(tol):
    fit = cases.deaths.fit(method=EM(), tol=tol)
    left = np.sqrt(2 * (cases.deaths.expected("loglik") - fit.log_likelihood))
    assert fit.converged and tol / 5 < left < 1.3 * tol


def test_the_limit_is_a_status_and_the_likelihood_is_that_of_the_result():
    with pytest.warns(em.FitWarning, match="limit of 50 iterations"):
        fit = cases.deaths.fit(method=EM(), max_iter=50)
    assert fit.status == em.Status.MAX_ITER and not fit.converged and fit.iterations == 50
    assert fit.log_likelihood == pytest.approx(
        cases.deaths.call(em.log_likelihood, fit.params).item(), abs=1e-9
    )


def test_history_holds_the_textbook_iterates():
    case = cases.deaths
    fit = case.fit(method=EM(), tol=0, max_iter=4, history=True)
    weights, rates = map(np.array, case.start.values())
    for row in range(5):
        joint = weights * stats.poisson.pmf(case.data[:, None], rates)
        np.testing.assert_allclose(fit.history.params["rates"][row], rates, rtol=1e-8)
        assert fit.history.log_likelihood[row] == pytest.approx(np.log(joint.sum(1)) @ case.weights)
        counts = joint / joint.sum(1, keepdims=True) * case.weights[:, None]
        weights, rates = counts.sum(0) / counts.sum(), case.data @ counts / counts.sum(0)
    assert fit.iterations == 4


def test_history_rises_and_is_nan_after_the_end():
    fit = cases.deaths.fit(history=True, max_iter=100)
    values, end = fit.history.log_likelihood, int(fit.iterations)
    assert np.all(np.diff(values[: end + 1]) > -1e-9) and values[end] == fit.log_likelihood
    assert np.isnan(values[end + 1 :]).all() and np.isnan(fit.history.params["rates"][end + 1 :]).all()


def test_em_reports_a_saddle_and_auto_leaves_it():
    with pytest.warns(em.FitWarning, match="not a maximum"):
        stuck = em.fit(MODEL, APART, TWINS, method=EM())
    assert stuck.status == em.Status.SADDLE and np.isnan(stuck.stderr["mean"]).all()
    assert stuck.log_likelihood == pytest.approx(-564.373162, abs=1e-6)
    assert em.fit(MODEL, APART, TWINS).log_likelihood == pytest.approx(-411.395166, abs=1e-6)


def test_a_collapse_is_degenerate_and_never_beats_a_regular_start():
    y = np.r_[np.random.default_rng(4).normal(0, 1, 100), np.full(15, 6.0)]
    with pytest.warns(em.FitWarning, match=r"unbounded.*var\[1\]"):
        fit = em.fit(MODEL, y, {"weight": [0.5, 0.5], "mean": [0, 6], "var": [1, 1]})
    assert fit.status == em.Status.DEGENERATE and np.isnan(fit.bic) and np.isnan(fit.stderr["mean"]).all()
    assert all(np.isfinite(leaf).all() for leaf in fit.params.values())

    spike = {"weight": [0.99, 0.01], "mean": [0, APART[0]], "var": [16, 1e-8]}
    model = MODEL.replace(init=lambda key, y: {**TWINS, "mean": jax.random.choice(key, y, (2,))})
    fit = em.fit(model, APART, spike, restarts=8)
    assert fit.restarts.status[0] == em.Status.DEGENERATE and fit.converged
    assert fit.log_likelihood == pytest.approx(-411.395166, abs=1e-6)


def test_an_m_step_that_lowers_the_likelihood_stalls():
    model = cases.deaths.model.replace(
        statistics=lambda params, z, y: y,
        m_step=lambda params, totals: {**params, "rates": 2 * params["rates"]},
    )
    with pytest.warns(em.FitWarning, match="m_step"):
        fit = cases.deaths._replace(model=model).fit(method=EM())
    assert fit.status == em.Status.STALLED
    np.testing.assert_allclose(fit.params["rates"], cases.deaths.start["rates"])


def test_a_closed_form_m_step_gets_totals_by_class():
    def m_step(params, totals):
        return {"weights": totals["n"] / totals["n"].sum(), "rates": totals["y"] / totals["n"]}

    model = cases.deaths.model.replace(statistics=lambda params, z, y: {"n": 1, "y": y}, m_step=m_step)
    cases.deaths.assert_agrees(cases.deaths._replace(model=model).fit(method=EM(), chunk_size=3))


def test_a_nan_gradient_is_a_status():
    model = em.Model(lambda a, z, y: -((y - a) ** 2) + jnp.where(y > 0, jnp.sqrt(a + y), 0), Discrete(1))
    with pytest.warns(em.FitWarning, match="jnp.where"):
        assert em.fit(model, [-5.0, 2.0], 1.0).status == em.Status.NON_FINITE


def test_a_prior_gives_the_mode_in_the_user_s_own_parameters():
    model = em.Model(
        lambda rate, z, y: stats.poisson.logpmf(y, rate),
        Discrete(1),
        constraints=Positive(),
        log_prior=lambda rate: stats.gamma.logpdf(rate, 5, scale=0.5),
    )
    fit = em.fit(model, [1, 2, 6], 1, tol=1e-8)
    assert fit.params == pytest.approx((9 + 4) / (3 + 2))
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(jnp.array([1, 2, 6]), 2.6).sum())


def test_restarts_are_ranked_with_no_likelihood():
    y, df = np.array([-20.0, 1, 2, 3]), 0.05  # a Student location with a mode near every point
    model = em.Model(
        lambda centre, u, y: -u * (y - centre) ** 2 / 2,
        Expectation(lambda centre, y: (df + 1) / (df + (y - centre) ** 2)),
    )
    fit = em.fit(model, y, lambda key, y: jax.random.choice(key, y), restarts=16)
    grid = np.linspace(-25, 5, 300_001)
    assert fit.params == pytest.approx(grid[np.log(df + (y - grid[:, None]) ** 2).sum(1).argmin()], abs=1e-3)
    assert "4 modes found" in fit.summary()


def test_the_first_start_is_the_user_s_and_only_drawn_starts_are_relabelled():
    def relabel(params):
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(params["mean"])], params)

    start = {"weight": [0.5, 0.5], "mean": [4, -4], "var": [1, 1]}
    drawn = em.fit(MODEL.replace(relabel=relabel), APART, lambda key, y: start, history=True, max_iter=20)
    assert np.all(drawn.history.params["mean"][: drawn.iterations + 1, 0] < 0)

    fit = em.fit(MODEL.replace(relabel=relabel), APART, start, restarts=8)
    means = fit.restarts.params["mean"]
    assert means.shape == (8, 2) and fit.params["mean"][0] > 0
    assert means[0, 0] > means[0, 1] and np.all(means[1:, 0] <= means[1:, 1])


def test_a_variance_of_zero_is_a_converged_boundary():
    def intercepts(params, b, y):
        rows = stats.norm.logpdf(y, params["mean"] + b, jnp.sqrt(params["noise"]))
        return rows.sum() + stats.norm.logpdf(b, 0, jnp.sqrt(params["between"]))

    model = em.Model(
        intercepts, em.posteriors.Gaussian(), constraints={"noise": Positive(), "between": Positive()}
    )
    e = np.random.default_rng(23).normal(size=(12, 5))
    fit = em.fit(model, 7 + e - 0.7 * e.mean(1, keepdims=True), {"mean": 0, "noise": 1, "between": 1})
    assert fit.converged and fit.inference.at_boundary["between"] and np.isnan(fit.stderr["between"])
    assert fit.log_likelihood == pytest.approx(-82.616578, abs=1e-6)
    assert fit.stderr["mean"] == pytest.approx(0.1237901, rel=1e-4)


def test_many_parameters_need_no_matrix_and_the_summary_says_how_to_ask():
    y = np.random.default_rng(0).poisson(5, (20, 250))
    model = em.Model(
        lambda rate, z, y: stats.poisson.logpmf(y, rate).sum(), Discrete(1), constraints=Positive()
    )
    fit = em.fit(model, y, np.ones(250))
    np.testing.assert_allclose(fit.params, y.mean(0), atol=1e-4)
    assert fit.converged and fit.inference is None and 'inference="observed"' in fit.summary()


def test_the_summary_takes_names():
    fit = cases.stackloss.fit()
    (line,) = (
        line
        for line in fit.summary({"beta": ["one", "air", "water", "acid"]}).splitlines()
        if "[air]" in line
    )
    assert [float(cell) for cell in line.split()[1:3]] == pytest.approx([0.857091, 0.116235], rel=1e-3)
    with pytest.raises(em.InputError, match="do not fit"):
        fit.summary({"beta": ["one"]})

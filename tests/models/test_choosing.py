"""`simulate`, `compare` and `bootstrap_test`."""

import dataclasses

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import emjax as em
from emjax import models

COUNT = 20_000
ONE, TWO = models.PoissonMixture(1), models.PoissonMixture(2)
COUNTS = np.repeat(cases.deaths.data, cases.deaths.weights)[::4]


def draws(model, unit, params):
    """Many draws like one unit, through its weight."""
    data = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None], unit, is_leaf=lambda leaf: isinstance(leaf, list)
    )
    return jax.device_get(em.simulate(model, data, params, weights=[COUNT]))


def assert_mean(values, expected):
    assert len(values) == COUNT
    assert np.all(np.abs(values.mean(0) - expected) <= 4 * values.std(0) / COUNT**0.5)


@pytest.mark.parametrize(
    ("covariance", "cov", "variance"),
    [("diag", [[1, 4], [9, 2]], [7, 2.5]), ("tied", [[2, 1], [1, 3]], [2, 3]), ("spherical", [1, 5], [4, 4])],
)
def test_simulated_normal_mixtures(covariance, cov, variance):
    params = {"weight": [0.25, 0.75], "mean": [[0, 0], [4, 0]], "cov": cov}
    y = draws(models.GaussianMixture(2, covariance=covariance), [0, 0], params)
    assert_mean(np.c_[y, y**2], [3, 0, 12 + variance[0], variance[1]])


def test_simulated_counts():
    y = draws(TWO, 0, {"weight": [0.25, 0.75], "rate": [1, 5]})
    assert_mean(np.c_[y, y * (y - 1)], [4, 19])
    group = {"x": [[1], [2]], "z": [[1], [0]], "y": [0, 0], "offset": [0, 1]}
    y = draws(models.GLMM("poisson"), group, {"coef": [0.3], "cov": [[0.5]]})["y"]
    assert_mean(y, np.exp([0.3 + 0.25, 1.6]))


def test_simulated_codes_keep_their_gaps():
    prob = [[[0.9, 0.1]] * 3, [[0.2, 0.8]] * 3]
    grid, mass = np.polynomial.hermite_e.hermegauss(40)
    item = special.expit(0.5 + 2 * grid)
    for model, params, single, both in [
        (models.LatentClass(2), {"weight": [0.5, 0.5], "prob": prob}, 0.45, 0.325),
        (models.LogLinear((2, 2, 2), [[0, 1], [2]]), {"coef": [0, 0, 1, np.log(3)]}, 2 / 3, 1 / 2),
        (
            models.ItemResponse(),
            {"intercept": [0.5] * 3, "slope": [2] * 3},
            *([item, item**2] @ mass / mass.sum()),
        ),
    ]:
        y = draws(model, [0, 0, np.nan], params)
        assert np.isnan(y[:, 2]).all()
        assert_mean(np.c_[y[:, :2], y[:, 0] * y[:, 1]], [single, single, both])


def test_simulated_vector_regression():
    unit = {"x": [[1], [2]], "y": [0, 0]}
    residual = draws(models.MultivariateRegression(), unit, {"coef": [3], "cov": [[2, 1], [1, 3]]})["y"] - [
        3,
        6,
    ]
    assert_mean(np.c_[residual, residual**2, residual.prod(1)], [0, 0, 2, 3, 1])


@pytest.mark.parametrize("elapsed", [1e-3, 1.0, 300.0])
def test_panel_transitions_match_the_matrix_exponential(elapsed):
    rate, coef = np.array([[0, 2, 0], [1, 0, 0.004], [0, 0, 0]]), np.full((3, 3, 1), 0.5)
    model, params = models.PanelMarkov(rate > 0), {"rate": rate, "coef": coef}
    exact = linalg.expm(elapsed * np.e * (rate - np.diag(rate.sum(1))))[0]
    visits = {"start": np.zeros(3), "end": np.arange(3), "elapsed": np.full(3, elapsed), "x": np.full(3, 2)}
    np.testing.assert_allclose(
        em.log_likelihood(model, visits, params, per_unit=True), np.log(exact), atol=1e-8
    )
    end = em.simulate(model, visits, params, weights=[COUNT, 0, 0])["end"]
    assert_mean(np.asarray(end), exact @ np.arange(3))


def test_simulate_refuses_what_it_cannot_draw():
    params = {"weight": [1], "rate": [2]}
    with pytest.raises(em.InputError, match=r"row 1 is 0\.5"):
        em.simulate(ONE, [0, 1], params, weights=[1, 0.5])
    with pytest.raises(em.InputError, match="outside its constraint"):
        em.simulate(ONE, [0, 1], {"weight": [1], "rate": [-2]})
    with pytest.raises(em.InputError, match="must have the shape"):
        em.simulate(TWO, [0, 1], params)
    with pytest.raises(em.ModelError, match="no simulate"):
        em.simulate(ONE.replace(simulate=None), [0, 1], params)
    with pytest.raises(em.ModelError, match="a unit like obs"):
        em.simulate(ONE.replace(simulate=lambda key, params, obs: jnp.zeros(2)), [0, 1], params)


@pytest.fixture(scope="module")
def outcome():
    return em.bootstrap_test(ONE, TWO, COUNTS, replicates=300, restarts=1)


@pytest.mark.thorough
def test_bootstrap_of_one_poisson_against_two(outcome):
    """About half of the null samples are not overdispersed, and gain nothing."""
    assert outcome.null.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, COUNTS.mean()).sum())
    assert outcome.failed == np.isnan(outcome.replicates).sum() <= 6
    good = outcome.replicates[~np.isnan(outcome.replicates)]
    assert 0.35 < np.mean(good < 1e-4) < 0.65
    assert 2.2 < np.quantile(good, 0.95) < 6
    assert outcome.p_value == (1 + np.sum(good >= outcome.statistic)) / (1 + len(good)) < 0.05


def test_compare_warns_about_an_added_component(outcome):
    fits = {"one": outcome.null, "two": outcome.alternative}
    table = em.compare(fits)
    np.testing.assert_allclose(table.bic, np.log(len(COUNTS)) * np.array([1, 3]) - 2 * table.log_likelihood)
    assert table.best == "one"
    assert np.isnan(table.p_value).all()
    with pytest.warns(em.FitWarning, match="chi-square may not hold.*bootstrap_test"):
        assert "statistic" in str(em.compare(fits, nested=True))


def test_compare_tests_an_inner_point_and_warns_at_a_boundary(outcome):
    free = outcome.alternative
    at = lambda rate: dataclasses.replace(  # noqa: E731
        free,
        params={**free.params, "rate": jnp.array(rate)},
        n_free=2,
        log_likelihood=free.log_likelihood - 2,
    )
    table = em.compare([at([1.0, 3.0]), free], nested=True)
    assert table.p_value[1] == pytest.approx(2 * stats.norm.sf(2))
    assert table.notes == ()
    with pytest.warns(em.FitWarning, match="rate on the boundary"):
        em.compare([at([0.0, 3.0]), free], nested=True)


def test_compare_refuses_or_leaves_out_what_is_not_comparable(outcome):
    small, large = outcome.null, outcome.alternative
    with pytest.raises(em.InputError, match="same data"):
        em.compare([small, dataclasses.replace(large, n_obs=large.n_obs + 1)])
    with pytest.raises(em.InputError, match="must be larger"):
        em.compare([large, small], nested=True)
    with pytest.warns(em.FitWarning, match="MAX_ITER"):
        assert em.compare([dataclasses.replace(small, status=jnp.array(1)), large]).best == 1
    with pytest.warns(em.FitWarning, match="fits worse"):
        worse = dataclasses.replace(large, log_likelihood=small.log_likelihood - 1)
        assert np.isnan(em.compare([small, worse], nested=True).p_value).all()

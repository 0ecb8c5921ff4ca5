"""The papers' worked examples, in their own parameters. The numbers were recomputed independently in NumPy."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln, polygamma
from numpy.testing import assert_allclose

import emjax as em
from emjax import methods
from emjax.constraints import Interval
from emjax.posteriors import Discrete, Expectation


def history(model, data, start, method, count, **options):
    fit = em.fit(
        model, data, start, method=method, tol=0, max_iter=count, history=True, inference=None, **options
    )
    assert fit.iterations == count
    return jax.device_get(fit.history)


# Lange (1995): the serum proteins of ducklings.


def dirichlet(params, y):
    alpha = params["alpha"]
    return gammaln(alpha.sum()) + jnp.sum((alpha - 1) * jnp.log(y) - gammaln(alpha))


def dirichlet_information(params, y):
    return jnp.diag(polygamma(1, params["alpha"])) - polygamma(1, params["alpha"].sum())


DUCKLINGS = em.Model(cases.gamma_parts, Expectation(cases.expected_log_parts), log_marginal=dirichlet)
ONES, MAXIMUM, HEIGHT = {"alpha": [1, 1, 1]}, {"alpha": [3.215447, 20.382642, 21.685426]}, 73.124994


def climb(method, count):
    """The history from (1, 1, 1), and the first iteration within 1e-5 of the maximum."""
    found = history(DUCKLINGS, cases.ducklings.data, ONES, method, count)
    near = found.log_likelihood > em.log_likelihood(DUCKLINGS, cases.ducklings.data, MAXIMUM) - 1e-5
    assert near.any()
    return found, np.argmax(near)


def test_ducklings_by_em_gradient():
    found, arrival = climb(methods.EMGradient(), 900)
    alpha = found.params["alpha"]
    assert_allclose(alpha[1], [0.211288, 1.418310, 1.456885], atol=1e-6)
    assert_allclose(alpha[10], [0.917409, 4.024010, 4.256327], atol=1e-6)
    assert_allclose(alpha[-1], MAXIMUM["alpha"], atol=1e-6)
    assert found.log_likelihood[-1] == pytest.approx(HEIGHT, abs=1e-6)
    assert arrival == 323


def test_ducklings_by_scoring():
    assert climb(methods.Scoring(dirichlet_information), 12)[1] == 8


@pytest.mark.parametrize("method", [methods.EM(), methods.EMGradient()], ids=["EM", "EMGradient"])
def test_the_measured_rate_is_the_predicted_one(method):
    predicted = em.convergence(DUCKLINGS, cases.ducklings.data, MAXIMUM)
    assert predicted.rates[0] == pytest.approx(0.978474, abs=1e-6)
    steps = np.diff(history(DUCKLINGS, cases.ducklings.data, ONES, method, 900).params["alpha"][:, 1])
    assert (steps[650] / steps[600]) ** (1 / 50) == pytest.approx(0.978474, abs=1e-6)


def test_a_doubled_step_leaves_the_domain_unless_guarded_and_then_halves_the_iterations():
    raw = em.step(
        DUCKLINGS, cases.ducklings.data, ONES, method=methods.EMGradient(step_size=2, line_search=False)
    )
    assert_allclose(raw["alpha"], 2 * np.array([0.211288, 1.418310, 1.456885]) - 1, atol=2e-6)
    assert raw["alpha"][0] < 0
    found, arrival = climb(methods.EMGradient(step_size=2), 900)
    assert found.params["alpha"].min() > 0
    assert 0.45 < arrival / 323 < 0.56


def test_the_optimal_step_size_gives_langes_rate():
    predicted = em.convergence(DUCKLINGS, cases.ducklings.data, MAXIMUM)
    alpha = np.array(MAXIMUM["alpha"])
    matrix = polygamma(1, alpha.sum()) / np.asarray(polygamma(1, alpha))[:, None] * np.ones(3)
    assert_allclose(predicted.matrix, matrix, atol=1e-9)
    assert predicted.step_size == pytest.approx(2 / (2 - 0.978474), abs=1e-5)  # the other two rates are zero
    found, _ = climb(methods.EMGradient(step_size=predicted.step_size), 900)
    errors = np.linalg.norm(found.params["alpha"] - found.params["alpha"][-1], axis=1)
    assert (errors[400] / errors[300]) ** (1 / 100) == pytest.approx(0.978474 / (2 - 0.978474), abs=1e-4)
    ((rate, direction),) = predicted.slowest()
    assert rate == pytest.approx(0.978474, abs=1e-6)
    shares = matrix[:, 0] ** 0.5 / np.linalg.norm(matrix[:, 0] ** 0.5)
    assert list(direction) == ["alpha[2]", "alpha[1]", "alpha[0]"]
    assert_allclose(list(direction.values()), shares[::-1], atol=1e-6)


# Collins (1997): three coins. The parameters are (λ, p1, p2).


def three_coins(params, z, heads):
    return jnp.log(jnp.array([params[0], 1 - params[0]])[z]) + stats.binom.logpmf(heads, 3, params[1:][z])


COINS = em.Model(three_coins, Discrete(2), constraints=Interval(0, 1))


def toss(heads, start, count):
    return history(COINS, np.arange(4), start, methods.EM(), 11, weights=np.bincount(heads)).params[
        : count + 1
    ]


@pytest.mark.parametrize(
    ("heads", "rows"),
    [
        ([3, 0, 3, 0], [(0.3738, 0.0680, 0.7578), (0.4859, 0.0004, 0.9722), (0.5, 0, 1)]),
        ([3, 0, 3, 0, 3], [(0.3092, 0.0987, 0.8244), (0.3940, 0.0012, 0.9893), (0.4, 0, 1)]),
        (
            [2, 0, 3, 0],
            [(0.4005, 0.0974, 0.63), (0.4632, 0.0148, 0.7635), (0.4924, 0.0005, 0.8205), (0.497, 0, 0.8284)],
        ),
    ],
)
def test_three_coins(heads, rows):
    assert_allclose(toss(heads, [0.3, 0.3, 0.6], len(rows))[1:], rows, atol=6e-5)


def test_three_coins_near_the_saddle():
    rows = toss([3, 0, 3, 0], [0.3, 0.7001, 0.7], 11)[[7, 8, 11]]
    assert_allclose(rows, [(0.3082, 0.6744, 0.4223), (0.3593, 0.8972, 0.2773), (0.5, 1, 0)], atol=6e-5)


def test_em_sticks_at_the_saddle_and_auto_leaves_it():
    with pytest.warns(em.FitWarning, match="SADDLE"):
        stuck = em.fit(COINS, np.array([3, 0, 3, 0]), [0.3, 0.7, 0.7], method=methods.EM())
    assert_allclose(stuck.params, [0.3, 0.5, 0.5], atol=1e-9)
    fit = em.fit(COINS, np.array([3, 0, 3, 0]), [0.3, 0.7, 0.7])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(4 * np.log(0.5), abs=1e-6)


def test_genetic_linkage():
    def log_joint(theta, counts, obs):
        return (counts + obs[3]) * jnp.log(theta) + (obs[1] + obs[2]) * jnp.log1p(-theta)

    model = em.Model(log_joint, Expectation(lambda theta, obs: obs[0] * theta / (2 + theta)))
    data = np.array([[125.0, 18, 20, 34]])
    fit = em.fit(model, data, 0.5, method=methods.LouisAitken(), tol=1e-7)
    assert fit.params == pytest.approx(0.6268215, abs=1e-7)
    assert fit.iterations <= 4
    assert fit.inference.rate == pytest.approx(0.132779, abs=1e-6)
    for kind, value in {
        "complete": 435.3179,
        "missing": 57.8010,
        "observed": 377.5169,
        "sem": 377.5169,
    }.items():
        assert em.information(model, data, fit.params, kind=kind)[0, 0] == pytest.approx(value, abs=1e-4)
    with pytest.raises(em.ModelError, match="more independent units than the 1 free"):
        em.fit(model, data, 0.5, method=methods.EmpiricalInformation())


# Meilijson (1989): an exponential variable, known only to lie in an interval.


def mean_in_interval(theta, obs):
    bounded = obs["width"] < jnp.inf
    width = jnp.where(bounded, obs["width"], 1)
    return obs["low"] + 1 / theta - jnp.where(bounded, width / jnp.expm1(theta * width), 0)


GROUPED = em.Model(lambda theta, x, obs: jnp.log(theta) - theta * x, Expectation(mean_in_interval))
EMPIRICAL = methods.EmpiricalInformation()
# Both tables have four rows, so that they share their compilations.
HALVES = {"low": np.array([0, 1, 0, 0.0]), "width": np.array([1, np.inf, 1, 1])}, np.array([0.5, 0.5, 0, 0])
FOUR = (
    {"low": np.array([0, 1, 3, 10.0]), "width": np.array([1, 2, 7, np.inf])},
    np.array([185, 266, 410, 139]) / 1000,
)


def grouped(table, start, method):
    return history(GROUPED, table[0], start, method, 30, weights=table[1]).params[1:]


def test_grouped_exponential_in_halves():
    by_em, by_empirical = grouped(HALVES, 0.5, methods.EM()), grouped(HALVES, 0.5, EMPIRICAL)
    assert by_em[0] == pytest.approx(0.578284, abs=1e-6)
    assert_allclose(by_empirical[[0, 1, -1]], [0.667666, 0.692809, np.log(2)], atol=1e-6)
    rate = em.convergence(GROUPED, HALVES[0], np.log(2), weights=HALVES[1]).rates[0]
    assert rate == pytest.approx(0.519547, abs=1e-6)
    assert (by_em[21] - np.log(2)) / (by_em[20] - np.log(2)) == pytest.approx(0.519547, abs=1e-5)


def test_grouped_exponential_in_four():
    assert_allclose(
        grouped(FOUR, 0.2, methods.EM())[[0, 1, -1]], [0.1988328, 0.1985968, 0.1985367], atol=1e-7
    )
    assert_allclose(grouped(FOUR, 0.2, EMPIRICAL)[:2], [0.1985599, 0.1985370], atol=1e-7)
    assert grouped(FOUR, 1.0, methods.EM())[0] == pytest.approx(0.270823, abs=1e-6)
    assert grouped(FOUR, 1.0, EMPIRICAL)[0] == pytest.approx(0.743899, abs=1e-6)
    assert em.convergence(GROUPED, FOUR[0], 0.1985367, weights=FOUR[1]).rates[0] == pytest.approx(
        0.203148, abs=1e-6
    )


def test_units_scores_are_those_of_the_observed_likelihood():
    def log_chances(theta):
        return np.log(np.exp(-theta * FOUR[0]["low"]) * -np.expm1(-theta * FOUR[0]["width"]))

    slopes = (log_chances(0.3 + 1e-6) - log_chances(0.3 - 1e-6)) / 2e-6
    assert_allclose(em.scores(GROUPED, FOUR[0], 0.3, weights=FOUR[1])[:, 0], slopes, rtol=1e-7)


def test_exponential_with_one_value_missing():
    """A width of 1e-9 at 5 is an exact value; the interval from 0 to infinity is a missing one."""
    table = (
        {"low": np.array([5, 0, 0, 0.0]), "width": np.array([1e-9, np.inf, 1, 1])},
        np.array([1, 1, 0, 0.0]),
    )
    theta = np.r_[1, grouped(table, 1.0, methods.EM())]
    assert_allclose(theta[1:], 2 * theta[:-1] / (5 * theta[:-1] + 1), rtol=1e-8)
    assert theta[-1] == pytest.approx(0.2, abs=1e-8)


def em_map(theta):
    """Meilijson's equation 13, for the table in halves."""
    return 1 / (1 / theta + 0.5 - 0.5 / np.expm1(theta))


def delta_squared(x):
    a, b = em_map(x), em_map(em_map(x))
    return b - (b - a) ** 2 / (b - 2 * a + x)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (methods.MinimalPolynomial(methods.EM(), line_search=False), delta_squared(0.5)),
        (methods.Epsilon(methods.EM()), delta_squared(0.5)),
        (methods.SQUAREM(methods.EM()), em_map(delta_squared(0.5))),
    ],
    ids=["MinimalPolynomial", "Epsilon", "SQUAREM"],
)
def test_with_one_parameter_a_leap_is_aitkens(method, expected):
    assert em.step(GROUPED, HALVES[0], 0.5, weights=HALVES[1], method=method) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize("method", [methods.Aitken(methods.EM()), methods.RankOne(methods.EM(), period=2)])
def test_with_one_parameter_the_first_update_is_aitkens(method):
    assert_allclose(grouped(HALVES, 0.5, method)[:2], [em_map(0.5), delta_squared(0.5)], atol=1e-9)


def test_one_step_late_is_greens_map():
    """With a Gamma(1.2, 0.1) prior, the late M-step solves 1 / θ' - E[x] + 0.2 / θ - 0.1 = 0."""
    model = GROUPED.replace(log_prior=lambda theta: 0.2 * jnp.log(theta) - 0.1 * theta)
    late = em.step(model, HALVES[0], 0.5, weights=HALVES[1], method=methods.OneStepLate())
    assert late == pytest.approx(1 / (1 / em_map(0.5) - 0.2 / 0.5 + 0.1), abs=1e-9)


def test_the_raw_empirical_step_can_leave_the_domain():
    raw = methods.EmpiricalInformation(line_search=False)
    table = HALVES[0], np.array([0.02, 0.98, 0, 0])
    assert em.step(GROUPED, table[0], 1.0, weights=table[1], method=raw) < 0
    assert 0 < grouped(table, 1.0, EMPIRICAL)[0] < 1

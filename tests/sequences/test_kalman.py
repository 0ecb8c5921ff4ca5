"""The Kalman filter and smoother, against R and against one dense normal distribution."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import block_diag
from jax.scipy.stats import multivariate_normal
from scipy.signal import lfilter

import emjax as em
from emjax.constraints import Fixed, Positive
from emjax.models import LinearGaussianSSM

PARAMS = {
    "initial_mean": np.array([1.0, -1]),
    "initial_cov": np.array([[2, 0.3], [0.3, 1]]),
    "transition": np.array([[0.8, 0.3], [-0.2, 0.5]]),
    "transition_cov": np.array([[1, -0.2], [-0.2, 0.5]]),
    "emission": np.array([[1.0, 0], [0.5, 2], [-1, 1]]),
    "emission_cov": 0.5 * np.eye(3) + 0.1,
}
Y = np.random.default_rng(0).normal(size=(7, 3))
Y[1] = Y[3, 1] = Y[6] = np.nan
SEEN = np.flatnonzero(~np.isnan(Y))


def dense(params):
    """The log-likelihood, and the mean and covariance of all the states given the data."""
    steps = len(Y)
    spread = jnp.linalg.inv(jnp.eye(2 * steps) - jnp.kron(jnp.eye(steps, k=-1), params["transition"]))
    mean = spread[:, :2] @ params["initial_mean"]
    cov = spread @ block_diag(params["initial_cov"], *[params["transition_cov"]] * (steps - 1)) @ spread.T
    look = jnp.kron(jnp.eye(steps), params["emission"])[SEEN]
    total = look @ cov @ look.T + jnp.kron(jnp.eye(steps), params["emission_cov"])[SEEN][:, SEEN]
    gain = jnp.linalg.solve(total, look @ cov).T
    value = multivariate_normal.logpdf(Y.ravel()[SEEN], look @ mean, total)
    return value, mean + gain @ (Y.ravel()[SEEN] - look @ mean), cov - gain @ look @ cov


def test_the_filter_and_the_smoother():
    model, (value, mean, cov) = LinearGaussianSSM(2), jax.jit(dense)(PARAMS)
    assert em.log_likelihood(model, [Y], PARAMS) == pytest.approx(float(value))
    np.testing.assert_allclose(em.expect(model, [Y], PARAMS).ravel(), mean)
    np.testing.assert_allclose(em.decode(model, [Y], PARAMS).ravel(), mean)
    squares = em.expect(model, [Y], PARAMS, fn=lambda params, state, row: state**2)
    np.testing.assert_allclose(squares.ravel(), np.diag(cov) + mean**2)
    with pytest.raises(em.ModelError, match="degree 3 or less"):
        em.expect(model, [Y], PARAMS, fn=lambda params, state, row: jnp.exp(state))


def test_the_score_and_the_information():
    model = LinearGaussianSSM(2)
    space = em.coordinates(model, PARAMS)
    score = jax.grad(lambda x: dense(space.from_free(x))[0])
    hessian, score = jax.jit(jax.jacfwd(lambda x: (score(x),) * 2, has_aux=True))(space.to_free(PARAMS))
    np.testing.assert_allclose(em.d10Q(model, [Y], PARAMS), score, atol=1e-10)
    np.testing.assert_allclose(em.information(model, [Y], PARAMS), -hessian, atol=1e-9)


def test_nile():
    fixed = {
        "initial_mean": Fixed(1000),
        "initial_cov": Fixed(1e6),
        "transition": Fixed(1),
        "emission": Fixed(1),
    }
    fit = em.fit(LinearGaussianSSM(1).replace(constraints=fixed), cases.read("nile")["flow"])
    case = cases.Case(None, None, None, "nile")
    assert fit.converged and fit.log_likelihood == pytest.approx(case.expected("loglik"), abs=1e-6)
    for ours, theirs in {"emission_cov": "obs_var", "transition_cov": "level_var"}.items():
        error = case.expected("stderr")[theirs]
        assert abs(fit.params[ours].item() - case.expected("params")[theirs]) < 0.01 * error
        assert fit.stderr[ours].item() == pytest.approx(error, rel=0.002)


def test_a_level_that_does_not_move_leaves_least_squares():
    one = np.eye(1)
    model = em.state_space_model(
        lambda params, row: (np.zeros(1), 1e-12 * one),
        lambda params, row: (one, 0, params["drift"] * one),
        lambda params, row: (one, params["level"] + params["slope"] * row["x"], params["noise"] * one),
        constraints={"drift": Positive(), "noise": Positive()},
    )
    r = np.random.default_rng(0)
    x = r.normal(size=80)
    y = 5 + 2 * x + np.diff(r.normal(size=81))  # neighbours differ more than by chance
    fit = em.fit(model, {"x": x[None], "y": y[None]}, {"level": [4], "slope": 0, "drift": 1, "noise": 1})
    assert fit.converged and fit.inference.at_boundary["drift"]
    np.testing.assert_allclose([fit.params["slope"], fit.params["level"][0]], np.polyfit(x, y, 1), atol=1e-3)


def test_simulated_series_have_the_stationary_moments():
    like = np.zeros((4000, 20, 3))
    last = em.simulate(LinearGaussianSSM(2), like, PARAMS)["y"][:, -1]
    a, c = PARAMS["transition"], PARAMS["emission"]
    state = np.linalg.solve(np.eye(4) - np.kron(a, a), PARAMS["transition_cov"].ravel()).reshape(2, 2)
    np.testing.assert_allclose(np.cov(last.T), c @ state @ c.T + PARAMS["emission_cov"], rtol=0.1, atol=0.15)


def test_padding_and_the_transition_into_row_0_reach_no_result():
    one = np.eye(1)
    model = em.state_space_model(
        lambda params, row: (np.zeros(1), one),
        lambda params, row: (params["growth"] * one, 0, params["drift"] * row["elapsed"] * one),
        lambda params, row: (one, 0, one),
    )
    y, elapsed, params = (
        np.array([0.3, 1, 2, 1.5]),
        np.array([np.nan, 1, 2, 1]),
        {"growth": 1.5, "drift": 0.7},
    )
    mask = np.arange(1000) < np.array([[4], [1]])  # 1.5 ** 2000 overflows
    padded = {
        "y": np.resize(y, mask.shape),
        "elapsed": np.where(mask, np.resize(elapsed, mask.shape), np.nan),
    }
    padded, whole = {**padded, "mask": mask}, {"y": y[None], "elapsed": elapsed[None]}
    np.testing.assert_allclose(em.information(model, padded, params), em.information(model, whole, params))
    np.testing.assert_allclose(em.expect(model, padded, params)[0, :4], em.expect(model, whole, params)[0])


def test_whole_steps_of_many_channels_agree_with_the_general_filter():
    """Under `jit` nobody knows that no step is partly missing, so the general filter runs."""
    y = np.random.default_rng(0).normal(size=(2, 9, 3))
    y[0, [0, 4]] = y[1, -2:] = np.nan
    model = LinearGaussianSSM(2)
    for fn in (em.log_likelihood, em.d10Q):
        general = jax.jit(lambda y, fn=fn: fn(model, y, PARAMS))(y)
        np.testing.assert_allclose(fn(model, y, PARAMS), general, rtol=1e-9)


@pytest.mark.thorough(but=["8"])
@pytest.mark.parametrize("seed", [8, 9, 11, 13])
def test_the_default_fit_of_one_series_has_a_finite_maximum(seed):
    """The model contains the local linear trend that made the data. Its first step must not be fitted exactly."""
    r = np.random.default_rng(seed)
    y = 500 + np.cumsum(1 + np.cumsum(r.normal(0, 0.1, 200)) + r.normal(0, 0.5, 200)) + r.normal(0, 2, 200)
    truth = {"initial_mean": [501, 1], "initial_cov": np.diag([0.25, 0.01]), "transition": [[1, 1], [0, 1]]}
    truth |= {"transition_cov": np.diag([0.25, 0.01]), "emission": [[1, 0]], "emission_cov": [[4]]}
    with pytest.warns(em.FitWarning, match="Not identified"):  # the basis of the state
        fit = em.fit(LinearGaussianSSM(2), y)
    loading, first, noise = (fit.params[key] for key in ("emission", "initial_cov", "emission_cov"))
    assert fit.converged and loading @ first @ loading.T + noise > 1
    assert 0 < fit.log_likelihood - em.log_likelihood(LinearGaussianSSM(2), y, truth) < 15


@pytest.mark.parametrize("seed", range(3))
def test_the_default_fit_finds_a_state_that_alternates(seed):
    r, roots = np.random.default_rng(seed), [-0.7, 0.98]
    y = sum(lfilter([sd], [1, -root], r.normal(size=300)) for sd, root in zip([1, 0.3], roots, strict=True))
    with pytest.warns(em.FitWarning, match="Not identified"):
        fit = em.fit(LinearGaussianSSM(2), y + r.normal(0, 0.5, 300))
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(fit.params["transition"])), roots, atol=0.15)


def test_a_missing_step_may_lack_its_covariates_too():
    model = em.state_space_model(
        lambda params, row: (np.zeros(1), np.eye(1)),
        lambda params, row: (params["a"] * np.eye(1), 0, np.eye(1)),
        lambda params, row: (row["x"][:, None], 0, params["noise"] * np.eye(2)),
    )
    x, y = np.random.default_rng(0).normal(size=(2, 1, 12, 2))
    y[0, 5] = np.nan
    scores = [
        em.d10Q(model, {"x": x, "y": y}, {"a": 0.3, "noise": 1.0})
        for x in (x, np.where(np.isnan(y), np.nan, x))
    ]
    assert np.isfinite(scores[0]).all() and np.allclose(*scores)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.usefixtures("cpu")
def test_series_that_share_their_covariances_give_the_fit_of_the_general_filter(gaps):
    """With weights, unequal lengths, and enough steps for the filter to settle."""
    random = np.random.default_rng(0)
    series = [random.normal(size=(steps, 3)) for steps in (70, 45, 1, 70)]
    if gaps:
        series[0][[0, 5, 50]] = np.nan
    model, options = LinearGaussianSSM(2), {"weights": [1, 2, 3, 0.5], "tol": 0, "max_iter": 0}
    pooled, general = (em.fit(model, series, PARAMS, fast_path=fast, **options) for fast in (True, False))
    assert "pooled" in pooled.details.route and "pooled" not in general.details.route
    assert pooled.log_likelihood == pytest.approx(float(general.log_likelihood), rel=1e-12)
    np.testing.assert_allclose(
        pooled.inference.free_information, general.inference.free_information, atol=1e-7
    )


def test_one_series_of_many_channels_gives_its_dynamics():
    random, move = np.random.default_rng(14), np.array([[0.9, 0.2], [-0.2, 0.9]])
    state = np.zeros((400, 2))
    for t in range(1, 400):
        state[t] = move @ state[t - 1] + random.normal(size=2)
    y = state @ random.normal(size=(2, 30)) + random.normal(size=(400, 30))
    fit = em.fit(LinearGaussianSSM(2), [y], tol=0, max_iter=100)
    root = np.linalg.eigvals(fit.params["transition"])[0]
    # Shumway and Stoffer's EM, written in NumPy, has these after 50 iterations.
    assert fit.log_likelihood > -18181.48
    np.testing.assert_allclose([root.real, abs(root.imag)], [0.902, 0.216], atol=0.01)

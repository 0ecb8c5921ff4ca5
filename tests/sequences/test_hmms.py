"""The ready-made hidden Markov models, against R, hmmlearn and closed forms."""

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emjax as em
from emjax.constraints import Fixed, Simplex
from emjax.models import CategoricalHMM, GaussianHMM, PoissonHMM

HALVES = {"initial": Fixed(0.5)}


def normal(initial, transition, mean, var=1.0):
    mean = np.array(mean, float)[:, None]
    return {
        "initial": initial,
        "transition": transition,
        "mean": mean,
        "cov": var * np.ones_like(mean)[..., None],
    }


GIVEN = normal([0.6, 0.4], [[0.8, 0.2], [0.3, 0.7]], [0, 3])


def assert_agrees(name, fit, params, stderr):
    case = cases.Case(None, None, None, name)
    assert (
        fit.converged
        and fit.fast_path
        and fit.log_likelihood == pytest.approx(case.expected("loglik"), abs=1e-6)
    )
    for key, error in case.expected("stderr").items():
        error = error.astype(float)
        np.testing.assert_allclose(stderr[key], error, rtol=0.002)
        assert np.all(
            np.abs(params[key] - case.expected("params")[key]) <= 0.01 * np.nan_to_num(error, nan=1e-6)
        )


def test_discoveries():
    fit = em.fit(PoissonHMM(2).replace(constraints=HALVES), cases.read("discoveries")["count"], restarts=8)
    assert_agrees("discoveries", fit, *fit.inference.delta(lambda p: {**p, "rates": p["rate"]}))


def test_geyser_has_a_transition_on_the_boundary():
    fit = em.fit(GaussianHMM(2).replace(constraints=HALVES), cases.read("geyser")["waiting"])
    named = fit.inference.delta(lambda p: {**p, "means": p["mean"][:, 0], "sds": p["cov"][:, 0, 0] ** 0.5})
    assert_agrees("geyser", fit, *named)
    assert fit.inference.at_boundary["transition"].tolist() == [[True, True], [False, False]]


def test_structural_zeros():
    transition = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]])
    params = normal([1, 0, 0], transition, [0, 50, 100])
    model = GaussianHMM(3).replace(
        constraints={"initial": Fixed([1, 0, 0]), "transition": Simplex(transition > 0)}
    )
    y = [0, 100, 100, 100]  # step 1 looks like a state that cannot be reached
    assert em.log_likelihood(model, y, params) == pytest.approx(
        2 * np.log(0.1) - 1250 - 2 * np.log(2 * np.pi)
    )
    assert em.decode(model, y, params).tolist() == [[0, 1, 2, 2]]
    np.testing.assert_allclose(em.expect(model, y, params)[0], np.eye(3)[[0, 1, 2, 2]], atol=1e-12)
    y = [0, 50, 0, 0]  # the filter all but rules out the state that the chain must have stayed in
    assert em.log_likelihood(model, y, params) == pytest.approx(
        3 * np.log(0.9) - 1250 - 2 * np.log(2 * np.pi)
    )

    fit = em.fit(model, np.repeat([0, 50, 100], 20) + np.random.default_rng(15).normal(size=60), params)
    np.testing.assert_allclose(
        fit.params["transition"], [[0.95, 0.05, 0], [0, 0.95, 0.05], [0, 0, 1]], rtol=1e-4
    )
    assert fit.converged and fit.n_free == 8 and all(np.isfinite(leaf).all() for leaf in fit.stderr.values())


def test_symbols():
    model = CategoricalHMM(2, 3)
    params = {
        "initial": [0.5, 0.5],
        "transition": [[0.8, 0.2], [0.3, 0.7]],
        "prob": [[0.6, 0.4, 0], [0.1, 0.9, 0]],
    }
    assert em.log_likelihood(model, [0, np.nan, 1], params) == pytest.approx(-1.615708, abs=1e-6)
    assert em.log_likelihood(model, [0, 2, 1], params) == -np.inf
    with pytest.raises(em.InputError, match=r"step 1.*impossible"):
        em.decode(model, [0, 2, 1], params)
    with pytest.raises(em.InputError, match=r"step 1.*impossible"):
        em.fit(model.replace(constraints={"prob": Simplex([1, 1, 0])}), [0, 2, 1], params)
    status = jax.jit(lambda y: em.fit(model, y, params, inference=None).status)
    for symbol in (3, -1):
        with pytest.raises(em.InputError, match=f"row 1, is {symbol}.*below 3"):
            em.log_likelihood(model, [0, symbol, 1], params)
        assert status(np.array([0, symbol, 1])) == em.Status.NON_FINITE


def test_ragged():
    r = np.random.default_rng(17)
    series = [r.normal(3.0 * (np.arange(n) // 4 % 2), 1) for n in (1, 1, 2, 9, 40)]
    by_hmmlearn = [-1.852535, -1.466796, -3.511122, -20.081327, -74.186413]
    np.testing.assert_allclose(
        em.log_likelihood(GaussianHMM(2), series, GIVEN, per_unit=True), by_hmmlearn, atol=1e-6
    )

    fit, chances = em.fit(GaussianHMM(2), series, GIVEN), em.expect(GaussianHMM(2), series, GIVEN)
    mask = np.arange(50) < np.array([len(y) for y in series[::-1]])[:, None]
    for pad in (0, 1e30, np.nan):
        y = np.full(mask.shape, float(pad))
        y[mask] = np.concatenate(series[::-1])
        other = em.fit(GaussianHMM(2), {"y": y, "mask": mask}, GIVEN)
        assert other.converged and other.n_obs == 53
        for a, b in zip(
            *(jax.tree.leaves((f.params, f.stderr, f.inference.rate)) for f in (fit, other)), strict=True
        ):
            np.testing.assert_allclose(a, b, atol=1e-7)
        np.testing.assert_allclose(
            em.expect(GaussianHMM(2), {"y": y, "mask": mask}, GIVEN)[::-1, :40], chances
        )


def test_gaps():
    y = [0.2, np.nan, np.nan, 2.5, 3.1, np.nan]
    assert em.log_likelihood(GaussianHMM(2), y, GIVEN) == pytest.approx(-4.7758336)
    chances = [0.0177954, 0.3184853, 0.5916055, 0.9737161, 0.9957401, 0.6978700]
    np.testing.assert_allclose(em.expect(GaussianHMM(2), y, GIVEN)[0, :, 1], chances, atol=1e-7)
    assert np.isfinite(em.information(GaussianHMM(2), y, GIVEN)).all()


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-6)])
def test_a_million_steps(x64, tolerance):
    y = np.random.default_rng(19).normal(size=1_000_000).astype(np.float32)
    with jax.enable_x64(x64):  # equal rows make it a plain mixture
        value = em.log_likelihood(GaussianHMM(2), y, normal([0.7, 0.3], [[0.7, 0.3]] * 2, [0, 1]))
    assert float(value) == pytest.approx(-1463764.76568, rel=tolerance)


def test_fixed_means():
    r = np.random.default_rng(20)
    y, means = np.r_[r.normal(1, 1, 100), r.normal(41, 1, 100)], np.array([[0.0], [40.0]])
    fit = em.fit(GaussianHMM(2).replace(constraints={"mean": Fixed(means)}), y, GIVEN)
    assert fit.converged and np.array_equal(fit.params["mean"], means) and fit.n_free == 5
    np.testing.assert_allclose(fit.params["cov"].ravel(), [1.9609379, 1.6498298], rtol=1e-4)


def test_baum_welch_s_iterates():
    r = np.random.default_rng(11)
    y = r.normal(1.5 * (np.cumsum(r.random(600) < 0.1) % 2), 1)
    start = normal([0.5, 0.5], np.full((2, 2), 0.5), [-1, 1])
    with pytest.warns(em.FitWarning, match="limit of 2"):
        capped = em.fit(GaussianHMM(2), y, start, method=em.methods.EM(), max_iter=2)
    assert capped.log_likelihood == pytest.approx(-984.656555, abs=1e-6)
    assert em.fit(GaussianHMM(2), y, start).log_likelihood == pytest.approx(-956.021615, abs=1e-6)


def test_the_scaled_and_the_logarithmic_recursions_agree_on_long_data():
    model = GaussianHMM(2)
    mask = np.arange(9000) < np.array([[9000], [5000]])
    data = em.simulate(model, {"y": np.zeros(mask.shape), "mask": mask}, GIVEN)
    for leave in (0.2, 1e-200):  # too rare to scale
        params = {**GIVEN, "transition": [[1 - leave, leave], [0.3, 0.7]]}
        options = {"method": em.methods.EM(), "tol": 0, "max_iter": 1, "inference": None}
        fast, generic = (em.fit(model, data, params, fast_path=flag, **options) for flag in (True, False))
        assert fast.fast_path
        for name in params:
            np.testing.assert_allclose(fast.params[name], generic.params[name], rtol=1e-9)


def test_missing_cells_are_marginalised():
    cov = np.array([[1, 0.5], [0.5, 2]])
    params = {"initial": [1], "transition": [[1]], "mean": [[0, 1]], "cov": cov[None]}
    frame = pd.DataFrame({"b": [0.3, np.nan, np.nan], "a": [2, 0, np.nan]})
    expected = stats.multivariate_normal.logpdf([0.3, 2], [0, 1], cov) + stats.norm.logpdf(0, 1, 2**0.5)
    assert em.log_likelihood(GaussianHMM(1), frame, params) == pytest.approx(expected)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "emission"),
    [
        (PoissonHMM(2), {"rate": np.array([1.0, 6])}),
        (CategoricalHMM(2, 3), {"prob": np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])}),
        (
            GaussianHMM(2),
            {"mean": np.array([[0.0, 1], [2, 0]]), "cov": np.array([[[1, 0.5], [0.5, 1]], np.eye(2)])},
        ),
    ],
    ids=["poisson", "categorical", "gaussian"],
)
def test_a_simulated_truth_is_recovered_with_no_start(model, emission):
    truth = {"initial": np.array([0.3, 0.7]), "transition": np.array([[0.9, 0.1], [0.2, 0.8]]), **emission}
    like = np.zeros((100, 30, 2 if "mean" in emission else 1))
    fit = em.fit(model, em.simulate(model, like, truth))
    assert fit.converged and fit.fast_path
    for name, value in truth.items():
        assert np.all(np.abs(fit.params[name] - value) < 4 * fit.stderr[name]), name


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (GaussianHMM(2), np.ones((5, 3)), "read two ways"),
        (GaussianHMM(2), {"y": np.ones((5, 3))}, "read two ways"),
        (GaussianHMM(2), [1, 2, np.inf], "row 2.*finite"),
        (GaussianHMM(2), [np.ones((3, 2)), np.ones((3, 1))], r"data\[1\] has \(3, 1\)"),
        (GaussianHMM(2), {"y": np.ones((2, 3)), "mask": np.ones((2, 4))}, "one flag a step"),
        (GaussianHMM(2), [np.nan, np.nan], "missing"),
        (GaussianHMM(2), [3, 3, 3], "constant"),
        (PoissonHMM(2), [[1, 2], [0, 4, -1]], r"data\[1\]\[2\].*negative"),
        (PoissonHMM(2), [1, 2.5], "row 1.*whole"),
        (PoissonHMM(2), [np.ones((4, 2))], "one number a step"),
    ],
)
def test_data_that_a_model_cannot_take(model, data, message):
    with pytest.raises(em.InputError, match=message):
        em.fit(model, data)

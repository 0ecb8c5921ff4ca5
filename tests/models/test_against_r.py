"""With no start, each ready-made model agrees with R. What reuses those compilations is tested here too."""

import json

import cases
import jax
import numpy as np
import pytest
from models.direct import assert_maximises
from models.ready import REFERENCE
from scipy import stats

import emjax as em


@pytest.mark.parametrize("name", REFERENCE)
def test_agrees_with_r(name):
    case, (file, _, part) = REFERENCE[name], name.partition("/")
    answer = json.loads((cases.DATA / f"{file}.json").read_text())
    answer = answer[part] if part else answer
    fit = case.fit()
    assert fit.converged
    assert fit.fast_path == (name in ("faithful", "faithful_waiting", "deaths", "values"))
    assert fit.log_likelihood == pytest.approx(answer["loglik"], abs=1e-5)
    values, errors = fit.inference.delta(case.to_r)
    for key, stderr in answer["stderr"].items():
        assert np.all(np.abs(values[key] - np.array(answer["params"][key])) <= 0.01 * np.array(stderr)), key
        np.testing.assert_allclose(errors[key], stderr, rtol=0.002, err_msg=key)


@pytest.mark.parametrize("name", ["faithful", "deaths", "values", "stackloss", "holzinger", "cbpp"])
def test_an_equal_model_compiles_nothing_and_takes_a_start(name, compilations):
    case = REFERENCE[name]
    assert case.make() == case.make()
    first = case.fit()
    case.fit(init=first.params)
    compilations.clear()
    again, started = case.fit(key=1), case.fit(init=first.params)
    assert compilations == []
    assert started.iterations <= 1
    np.testing.assert_allclose(
        [again.log_likelihood, started.log_likelihood], first.log_likelihood, atol=1e-6
    )


#: The keys of the data that have units (None for all of it), and whether they can be shifted.
MEASURED = {
    "faithful": (None, True),
    "airquality": (None, True),
    "holzinger": (None, True),
    "stackloss": (["y"], True),
    "sleepstudy": (["y"], True),
    "lung": (["low", "high"], False),
    "cbpp": (["x", "z"], False),
}


@pytest.mark.parametrize("name", MEASURED)
def test_units_and_offsets_do_not_matter(name):
    case, (keys, shifts) = REFERENCE[name], MEASURED[name]

    def fitted(fn):
        data = fn(case.data) if keys is None else {**case.data, **{key: fn(case.data[key]) for key in keys}}
        fit = case.fit(data)
        assert fit.converged
        return fit

    def scores(fit):
        pairs = zip(jax.tree.leaves(fit.params), jax.tree.leaves(fit.stderr), strict=True)
        return np.concatenate(
            [np.asarray(value)[error > 0] / np.asarray(error)[error > 0] for value, error in pairs]
        )

    base = case.fit()
    for scale in (1e6, 1e-6):
        fit = fitted(lambda values, scale=scale: values * scale)
        np.testing.assert_allclose(scores(fit), scores(base), atol=2e-3)
        assert abs(fit.iterations - base.iterations) <= 1
    if shifts:
        fit = fitted(lambda values: values + 2.0**30)
        assert fit.log_likelihood == pytest.approx(float(base.log_likelihood), abs=1e-3)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3), fit.stderr, base.stderr)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    ["faithful", "ducklings", "stackloss", "airquality", "lung", "holzinger", "sleepstudy", "cbpp"],
)
def test_simulated_data_follow_the_likelihood(name):
    """Twice the gain of a refit over the true parameters is about chi-square, and the refits centre on them."""
    case, count = REFERENCE[name], 10
    truth, gains = case.fit(), []
    for seed in range(count):
        data = em.simulate(case.make(), case.data, truth.params, key=seed)
        with pytest.warns(em.FitWarning, match="MAX_ITER"):
            at_truth = case.fit(data, truth.params, max_iter=0)
        gains.append(2 * (case.fit(data, truth.params).log_likelihood - at_truth.log_likelihood))
    assert 1e-4 < stats.chi2.cdf(np.sum(gains), count * int(truth.n_free)) < 1 - 1e-4


def test_latent_class_with_gaps_agrees_with_scipy():
    case = REFERENCE["values"]
    y = np.where(np.random.default_rng(0).random(case.data.shape) < 0.1, np.nan, 1 - case.data)

    def log_likelihood(p):
        chance = np.where(y[:, None] == 1, p["prob"][..., 1], np.where(y[:, None] == 0, p["prob"][..., 0], 1))
        return np.log(chance.prod(-1) @ p["weight"]).sum()

    fit = case.fit(y)
    assert fit.fast_path
    assert fit.params["prob"][0, 0, 1] < fit.params["prob"][1, 0, 1]
    assert fit.log_likelihood == pytest.approx(log_likelihood(jax.device_get(fit.params)), abs=1e-8)


@pytest.mark.parametrize("shape", [0.05, 1.0, 3000.0])
def test_every_kind_of_censoring_agrees_with_scipy(shape):
    case, random = REFERENCE["lung"], np.random.default_rng(1)
    x, cuts = random.gamma(shape, size=228), np.sort(random.gamma(shape, size=(228, 3)))
    edges, rows = np.c_[np.zeros(228), cuts, np.full(228, np.inf)], np.arange(228)
    place, exact = np.sum(cuts < x[:, None], 1), rows < 30
    low, high = np.where(exact, x, edges[rows, place]), np.where(exact, x, edges[rows, place + 1])

    def log_likelihood(p):
        law = stats.gamma(p["shape"], scale=1 / p["rate"])
        return law.logpdf(x[exact]).sum() + np.log((law.cdf(high) - law.cdf(low))[~exact]).sum()

    assert_maximises(case.make(), case.fit({"low": low, "high": high}), log_likelihood)


def test_a_row_of_weight_zero_may_hold_anything():
    case = REFERENCE["deaths"]
    weights = np.where(np.arange(10) == 9, 0, case.weights)
    spoiled, clean = (case.fit(np.r_[np.arange(9), last], weights=weights) for last in (-1.5, 9))
    assert spoiled.log_likelihood == pytest.approx(float(clean.log_likelihood), abs=1e-8)

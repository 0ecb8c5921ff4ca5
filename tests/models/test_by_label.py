"""The order of columns, rows, weights and levels changes no ready-made model's likelihood, with x64 on or off."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from models.ordinary import CASES

import emjax as em
from emjax import models

ROWS = 48
SERIES = ("GaussianHMM", "PoissonHMM", "CategoricalHMM", "LinearGaussianSSM")
VARIATIONAL = ("Topics", "PoissonLogNormal")
#: Its covariates have three axes, which no frame holds.
UNITS = [name for name in CASES if name not in (*SERIES, *VARIATIONAL, "MultivariateRegression")]

pytestmark = pytest.mark.filterwarnings("ignore::emjax.FitWarning")


def unfinished(model, data):
    """Estimates that know their columns. They need not be the best."""
    return em.fit(model, data, max_iter=0, tol=0, inference=None, fast_path=False)


def labelled(values, labels):
    if values.ndim == 1:
        return pd.Series(values, labels)
    return pd.DataFrame(values, labels, [f"column {i}" for i in range(values.shape[1])])


def shuffled(random, table):
    table = table.sample(frac=1, random_state=random)
    return table if table.ndim == 1 else table[np.roll(table.columns, 1)]


def in_two_orders(random, data):
    """The data with labels; the same with the rows and columns of each part shuffled; and the labels."""
    count = len(jax.tree.leaves(data)[0])
    units = pd.Index(2**60 + random.permutation(count))
    if not (isinstance(data, dict) and "mask" in data):
        first = jax.tree.map(lambda values: labelled(values, units), data)
        return first, jax.tree.map(lambda table: shuffled(random, table), first), units
    rows = {name: labelled(data[name][data["mask"]], None) for name in "xyz"}
    rows["id"] = pd.Series(units.repeat(data["mask"].sum(1)))
    other = {name: shuffled(random, table) for name, table in rows.items()}
    return em.group(rows, "id"), em.group(other, "id"), units


@pytest.mark.parametrize("name", UNITS)
def test_columns_rows_and_weights_in_any_order(name):
    random = np.random.default_rng(0)
    model, data, value = CASES[name](random, ROWS)
    for x64 in (True, False):
        with jax.enable_x64(x64):
            first, other, units = in_two_orders(random, data)
            fit = unfinished(model, first)
            for params in (fit, copy.deepcopy(fit.params), pickle.loads(pickle.dumps(fit)).params):
                found = em.log_likelihood(model, other, params)
                np.testing.assert_allclose(found, value(jax.device_get(fit.params)), atol=1e-3)
            each, weights = (
                em.log_likelihood(model, data, fit, per_unit=True),
                random.integers(0, 4, len(units)),
            )
            found = em.log_likelihood(model, other, fit, weights=shuffled(random, pd.Series(weights, units)))
            np.testing.assert_allclose(found, weights @ np.asarray(each), rtol=1e-10)


@pytest.mark.parametrize("name", VARIATIONAL)
def test_a_bound_on_columns_and_rows_in_any_order(name):
    random = np.random.default_rng(0)
    model, data, value = CASES[name](random, ROWS)
    first, other, _ = in_two_orders(random, data)
    fit = unfinished(model, first)
    expected = pd.DataFrame(np.asarray(em.expect(model, data, fit)), first.index).loc[other.index]
    np.testing.assert_allclose(fit.lower_bound, value(jax.device_get(fit.params)), atol=1e-3)
    np.testing.assert_allclose(em.expect(model, other, fit), expected, rtol=1e-6)


@pytest.mark.parametrize("name", SERIES)
def test_steps_that_the_dates_skip_are_missing(name):
    random = np.random.default_rng(0)
    model, data, _ = CASES[name](random, ROWS)
    series = [np.array(own, float) for own in (data if isinstance(data, list) else [data])]
    for own in series:
        own[3:-1][random.random(len(own) - 4) < 0.25] = np.nan
    fit = unfinished(model, series)
    expected = em.log_likelihood(model, series, fit)
    for x64, step in zip([True, False] * 2, ["D", "ME", "15min", "W"], strict=True):
        dated = [pd.Series(own, pd.date_range("2021-03-01", periods=len(own), freq=step)) for own in series]
        long = pd.concat([own.to_frame("y").assign(id=i) for i, own in enumerate(dated)]).dropna()
        with jax.enable_x64(x64):
            for form in ([own.dropna() for own in dated], em.design(long, y="y", by="id")):
                np.testing.assert_allclose(em.log_likelihood(model, form, fit), expected, rtol=1e-10)


ITEMS, COVARIATES = {"y": ["ill", "arm", "count"]}, {"x": ["arm", "age"]}
DESIGNS = {
    "LatentClass": (lambda: models.LatentClass(2), ITEMS),
    "gated LatentClass": (lambda: models.LatentClass(2), {"y": ["ill", "count"]} | COVARIATES),
    "ItemResponse": (models.ItemResponse, {"y": ["ill", "smokes", "sex"]}),
    "CategoricalHMM": (lambda: models.CategoricalHMM(2, 3), {"y": ["arm"]}),
    "GLMMixture": (lambda: models.GLMMixture(1, "binomial"), {"y": ["ill"]} | COVARIATES),
    "StudentTRegression": (models.StudentTRegression, {"y": ["score"]} | COVARIATES),
    "LinearMixed": (models.LinearMixed, {"y": ["score"], "by": "id", "z": ["age", "smokes"]} | COVARIATES),
    "GLMM": (lambda: models.GLMM("binomial"), {"y": ["ill"], "effects": {"id": "1"}} | COVARIATES),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_terms_and_levels_in_any_order(name):
    random, (make, formulas) = np.random.default_rng(0), DESIGNS[name]
    frame = pd.DataFrame(
        {
            "ill": pd.Categorical(random.choice(["no", "yes"], ROWS)),
            "arm": pd.Categorical(random.choice(list("abc"), ROWS)),
            "count": random.integers(1, 5, ROWS),
            "smokes": random.integers(0, 2, ROWS),
            "sex": random.integers(1, 3, ROWS),
            "id": np.arange(ROWS) % 8,
        }
        | dict(zip(["age", "score"], random.normal(size=(2, ROWS)), strict=True))
    )
    relevelled = frame.assign(
        ill=frame.ill.cat.set_categories(["yes", "unsure", "no"]),
        arm=frame.arm.cat.set_categories(list("acb")),
    )
    reversed_terms = {key: own[::-1] if isinstance(own, list) else own for key, own in formulas.items()}
    for x64 in (True, False):
        with jax.enable_x64(x64):
            model, first = make(), em.design(frame, **formulas)
            expected = em.log_likelihood(model, first, fit := unfinished(model, first))
            for other in (first.like(relevelled), em.design(relevelled, **reversed_terms)):
                np.testing.assert_allclose(em.log_likelihood(model, other, fit), expected, rtol=1e-9)

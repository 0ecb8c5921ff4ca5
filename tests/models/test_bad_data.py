"""Data that a model cannot take is an error that names the row and the cause; under `jit`, no likelihood."""

import ast
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from models.ready import CAV, REFERENCE

import emjax as em
from emjax import models

INF, NAN = np.inf, np.nan
EXAMPLES = {name: (case.make(), case.data) for name, case in REFERENCE.items()} | {
    "table": (models.LogLinear((2, 3), [[0], [1]]), np.full((5, 2), NAN)),
    "vectors": (models.MultivariateRegression(), {"x": np.ones((5, 2, 1)), "y": np.eye(5, 2)}),
}

#: The example, the key, the value for row 3, and the cause. The first for each example is also tried under `jit`.
FAULTS = [
    ("faithful", None, INF, "finite"),
    ("deaths", None, 1.5, "whole number"),
    ("deaths", None, -1, "negative"),
    ("deaths", None, NAN, "missing"),
    ("deaths", None, INF, "finite"),
    ("values", None, 2, "unknown category"),
    ("values", None, -1, "unknown category"),
    ("values", None, 0.5, "unknown category"),
    ("ducklings", None, 0.4, "sum to one"),
    ("ducklings", None, 0, "above zero"),
    ("stackloss", "y", NAN, "missing"),
    ("stackloss", "x", -INF, "finite"),
    ("airquality", None, -INF, "finite"),
    ("vectors", "x", NAN, "missing"),
    ("vectors", "y", INF, "finite"),
    ("lung", "high", 1, "above that row's high"),
    ("lung", "high", NAN, "use inf"),
    ("lung", "low", -1, "negative"),
    ("table", None, 2, "unknown level"),
    ("holzinger", None, NAN, "missing"),
    ("sleepstudy", "y", NAN, "missing"),
    ("sleepstudy", "z", INF, "finite"),
    ("sleepstudy", "mask", 2, "unknown truth value"),
    ("cbpp", "y", 0.5, "whole number"),
    ("cbpp", "y", 99, "more successes"),
    ("cbpp", "trials", -1, "negative"),
    ("lsat", None, 0.5, "unknown answer"),
    ("cav", "elapsed", -1, "negative"),
    ("cav", "end", 4, "unknown state"),
    ("cav", "start", 0.5, "unknown state"),
    ("cav", "start", 3, "forbidden transition"),
]
FIRST_FAULTS = list({fault[0]: fault for fault in reversed(FAULTS)}.values())


def spoiled(data, key, value):
    if key is not None:
        return {
            name: spoiled(data[name], None, value) if name == key else np.array(data[name]) for name in data
        }
    data = np.array(data, float)
    data[3] = value
    return data


@pytest.mark.parametrize(("name", "key", "value", "cause"), FAULTS)
def test_the_error_names_the_row_and_the_cause(name, key, value, cause):
    model, data = EXAMPLES[name]
    with pytest.raises(em.InputError, match=f"row 3, .*{cause}"):
        em.fit(model, spoiled(data, key, value))


@pytest.mark.parametrize(("name", "key", "value", "cause"), FIRST_FAULTS)
def test_under_jit_only_the_bad_unit_has_no_likelihood(name, key, value, cause):
    model, data = EXAMPLES[name]

    @jax.jit
    def each(good, bad):
        return em.log_likelihood(model, bad, model.init(jax.random.key(0), good), per_unit=True)

    values = each(model.prepare(data), spoiled(data, key, value))
    assert np.flatnonzero(~np.isfinite(values)).tolist() == [3]


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (models.GaussianMixture(2), np.ones((4, 3, 2)), "shape"),
        (models.GaussianMixture(2), [], "at least one row"),
        (models.GaussianMixture(2), {"b": [1, 2], "a": [3, 5]}, "order"),
        (models.GaussianMixture(2), pd.DataFrame({"a": [1, 2], "b": ["u", "v"]}), "row 0 holds 'u'"),
        (models.PoissonMixture(2), np.ones((4, 2)), "one number a row"),
        (models.StudentTRegression(), np.ones((4, 2)), r"keys \['x', 'y'\]"),
        (models.StudentTRegression(), {"x": np.ones(4), "y": np.ones(3)}, "differ in length"),
        (models.MultivariateRegression(), {"x": np.ones((4, 2)), "y": np.ones((4, 2))}, r"\(n, d, p\)"),
        (models.LinearMixed(), {"x": np.ones(4), "z": np.ones(4), "y": np.ones(4)}, "emjax.group"),
        (models.CensoredGamma(), {"low": [1, 2], "high": [INF, INF]}, "no maximum"),
        (models.FactorAnalysis(2), np.eye(2), "more than 2 columns"),
        (models.ItemResponse(), [[0, 1], [1, 1]], "column 1 is constant"),
        (models.PanelMarkov(CAV), {"start": [0, 0], "end": [1, 1], "elapsed": [1, 0]}, "row 1, .*takes time"),
    ],
)
def test_data_of_the_wrong_form_is_refused(model, data, message):
    with pytest.raises(em.InputError, match=message):
        em.fit(model, data)


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.GaussianMixture(0),
        lambda: models.GaussianMixture(2, covariance="dense"),
        lambda: models.GaussianMixture(2, floor=-1),
        lambda: models.LatentClass(2, categories=1),
        lambda: models.StudentTRegression(df=0),
        lambda: models.LogLinear((2, 2), [0, 1]),
        lambda: models.LogLinear((2, 2), [[0, 2]]),
        lambda: models.GLMM("weibull"),
        lambda: models.PanelMarkov(np.eye(3)),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(em.InputError):
        make()


def test_a_start_of_the_wrong_shape_is_refused():
    start = {"weight": [0.2, 0.3, 0.5], "rate": [1, 2, 3]}
    with pytest.raises(em.InputError, match=r"'weight'\] must have the shape \(2,\)"):
        em.fit(models.PoissonMixture(2), [0, 1, 5], start)


def test_the_models_use_only_the_public_api():
    """But for the three that bring a posterior of their own, and take it from one module."""
    own_posterior = ("_mixture.py", "_poisson_log_normal.py", "_topics.py")
    for file in Path(models.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.module.startswith("emjax.models"):
                if node.module == "emjax._composed_models" and file.name in own_posterior:
                    continue
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), (file.name, names)

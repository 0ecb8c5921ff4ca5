"""The families of outcomes, against R's fits and SciPy's distributions."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import emjax as em
from emjax.models import GLMM, GLMMixture

DATA = Path(__file__).parents[1] / "data"
BY_R = json.loads((DATA / "families.json").read_text())


def read(name):
    return pd.DataFrame(em.datasets.sleepstudy()) if name == "sleepstudy" else pd.read_csv(DATA / f"{name}.csv")


def by_group(name):
    return {"by": name, "z": "1"}


COUNTS, MINED = {"y": "count", "x": "mined + cover"}, {"y": "count", "x": "mined"}
RATINGS = {"y": "rating", "x": "temp + contact"}
CASES = {
    "negative_binomial": (GLMM("negative_binomial", nodes=1), "salamanders", COUNTS | by_group("site")),
    "crossed": (GLMM("negative_binomial"), "salamanders", MINED | {"effects": {"site": "1", "spp": "1"}}),
    "inflated_poisson": (GLMM("poisson", nodes=1), "salamanders", MINED | {"zero": "mined"} | by_group("site")),
    "no_effects": (GLMMixture(1, "negative_binomial"), "salamanders", COUNTS | {"zero": "mined"}),
    "gamma": (GLMM("gamma", nodes=1), "sleepstudy", {"y": "reaction", "x": "days"} | by_group("subject")),
    "hurdle_gamma": (GLMM("gamma", nodes=1), "salamanders", MINED | {"zero": "mined", "effects": {"spp": "1"}}),
    "beta": (GLMM("beta", nodes=1), "gasoline", {"y": "yield", "x": "I(endpoint / 100)"} | by_group("sample")),
    "ordinal": (GLMM("ordinal"), "wine", RATINGS | by_group("judge")),
    "plain_ordinal": (GLMMixture(1, "ordinal"), "wine", RATINGS),
}


def as_in_r(params):
    found = {name: np.ravel(params[name]) for name in ("coef", "zero", "dispersion", "cuts") if name in params}
    if "cuts" in found:  # R has no intercept
        found["coef"] = found["coef"][1:]
    return found | ({"variances": np.ravel(jax.tree.leaves(params["cov"]))} if "cov" in params else {})


def check(fit, expected):
    assert fit.converged
    assert float(fit.log_likelihood) == pytest.approx(expected["loglik"], abs=1e-4)
    params, stderr = as_in_r(fit.params), as_in_r(fit.stderr)
    assert set(params) == set(expected["params"])
    for name, values in params.items():
        assert np.all(np.abs(values - expected["params"][name]) < 0.01 * stderr[name]), name
        np.testing.assert_allclose(stderr[name], expected["stderr"][name], rtol=0.01, err_msg=name)


@pytest.mark.thorough(but=["crossed", "no_effects", "gamma", "beta", "ordinal"])
@pytest.mark.parametrize("case", CASES)
def test_a_family_matches_r(case):
    model, name, formulas = CASES[case]
    fit = em.fit(model, data := em.design(frame := read(name), **formulas))
    check(fit, expected := BY_R[case])
    if "link" in expected:
        link = em.predict(model, data, fit, frame[:12], kind="link")
        np.testing.assert_allclose(link["estimate"], expected["link"], atol=1e-3)
        np.testing.assert_allclose(link["std. error"], expected["link_error"], rtol=0.01)


@pytest.mark.parametrize("nodes", [None, 1])
def test_owls(nodes):
    reference = json.loads((DATA / "owls.json").read_text())
    own = reference if nodes else reference["exact"]
    value, error = own["params"], own["stderr"]
    chance = value["zero_prob"]
    expected = {
        "loglik": own["loglik"],
        "params": {
            "coef": value["beta"],
            "zero": special.logit(chance),
            "dispersion": value["size"],
            "variances": value["nest_sd"] ** 2,
        },
        "stderr": {
            "coef": error["beta"],
            "zero": error["zero_prob"] / (chance * (1 - chance)),
            "dispersion": error["size"],
            "variances": 2 * value["nest_sd"] * error["nest_sd"],
        },
    }
    formulas = {"y": "calls", "x": "satiated * male", "offset": "np.log(brood)", "zero": "1"}
    data = em.design(read("owls"), **formulas, **by_group("nest"))
    check(em.fit(GLMM("negative_binomial", nodes=nodes), data), expected)

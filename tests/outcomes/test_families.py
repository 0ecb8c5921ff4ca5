"""The families of outcomes, against R's fits and SciPy's distributions."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import emjax as em
from emjax.models import GLMM, GLMMixture

DATA = Path(__file__).parents[1] / "data"
BY_R = json.loads((DATA / "families.json").read_text())


def read(name):
    return (
        pd.DataFrame(em.datasets.sleepstudy()) if name == "sleepstudy" else pd.read_csv(DATA / f"{name}.csv")
    )


def by_group(name):
    return {"by": name, "z": "1"}


COUNTS, MINED = {"y": "count", "x": "mined + cover"}, {"y": "count", "x": "mined"}
RATINGS = {"y": "rating", "x": "temp + contact"}
CASES = {
    "negative_binomial": (GLMM("negative_binomial", nodes=1), "salamanders", COUNTS | by_group("site")),
    "crossed": (GLMM("negative_binomial"), "salamanders", MINED | {"effects": {"site": "1", "spp": "1"}}),
    "inflated_poisson": (
        GLMM("poisson", nodes=1),
        "salamanders",
        MINED | {"zero": "mined"} | by_group("site"),
    ),
    "no_effects": (GLMMixture(1, "negative_binomial"), "salamanders", COUNTS | {"zero": "mined"}),
    "gamma": (GLMM("gamma", nodes=1), "sleepstudy", {"y": "reaction", "x": "days"} | by_group("subject")),
    "hurdle_gamma": (
        GLMM("gamma", nodes=1),
        "salamanders",
        MINED | {"zero": "mined", "effects": {"spp": "1"}},
    ),
    "beta": (
        GLMM("beta", nodes=1),
        "gasoline",
        {"y": "yield", "x": "I(endpoint / 100)"} | by_group("sample"),
    ),
    "ordinal": (GLMM("ordinal"), "wine", RATINGS | by_group("judge")),
    "plain_ordinal": (GLMMixture(1, "ordinal"), "wine", RATINGS),
}


def as_in_r(params):
    found = {
        name: np.ravel(params[name]) for name in ("coef", "zero", "dispersion", "cuts") if name in params
    }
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


def test_ordinal_categories_may_be_coded_in_any_way():
    frame, expected = read("wine"), BY_R["plain_ordinal"]
    words = pd.Categorical.from_codes(
        frame.rating - 1, ["vile", "poor", "fair", "good", "best"], ordered=True
    )
    for rating in (frame.rating * 10 - 30, words):
        data = em.design(frame.assign(rating=rating), **RATINGS)
        check(fit := em.fit(GLMMixture(1, "ordinal"), data), expected)
    assert "cuts[0,vile|poor]" in fit.summary().to_frame().index
    # Later rows that lack the lowest and the highest rating keep their meaning.
    each = em.log_likelihood(GLMMixture(1, "ordinal"), data, fit, per_unit=True)
    middle = frame.rating.between(2, 4).to_numpy()
    later = data.like(frame.assign(rating=words)[middle])
    np.testing.assert_allclose(
        em.log_likelihood(GLMMixture(1, "ordinal"), later, fit, per_unit=True), each[middle]
    )


def test_later_ratings_on_a_scale_about_zero_are_not_taken_to_count_from_it():
    frame = read("wine").assign(rating=lambda own: own.rating - 3)
    fit = em.fit(model := GLMMixture(1, "ordinal"), data := em.design(frame, **RATINGS))
    later = em.log_likelihood(model, em.design(frame[frame.rating >= 0], **RATINGS), fit, per_unit=True)
    np.testing.assert_allclose(
        later, em.log_likelihood(model, data, fit, per_unit=True)[frame.rating.to_numpy() >= 0]
    )


def test_indicators_that_add_up_to_an_intercept_give_way_to_the_cuts():
    data = em.design(read("wine"), y="rating", x="0 + temp + contact")
    check(em.fit(GLMMixture(1, "ordinal"), data), BY_R["plain_ordinal"])


@pytest.mark.parametrize(
    ("family", "y", "more", "message"),
    [
        ("gamma", [1.0, 0, 2], {}, "row 1, is 0: a gamma outcome must be positive"),
        ("gamma", [1.0, 0, -2], {"zero": "1"}, "row 2, is -2"),
        ("beta", [0.2, 0.5, 1], {}, "row 2, is 1: a beta outcome must lie strictly"),
        ("negative_binomial", [1, 2.5, 3], {}, "whole number"),
        ("negative_binomial", [1, 2, 3], {"trials": "y"}, "does not read 'trials'"),
        ("ordinal", [1, 2.5, 3], {}, "whole number"),
        ("ordinal", ["low", "high", "mid"], {}, "'y' is text with no declared order"),
        ("ordinal", pd.Categorical(["low", "high", "mid"]), {}, "no declared order"),
        ("ordinal", [1, 1, 1], {}, "two categories"),
        ("ordinal", [1, 2, 3], {"zero": "1"}, "does not read 'zero'"),
        ("weibull", [1, 2, 3], {}, "family must be one of"),
    ],
)
def test_an_outcome_that_the_family_cannot_have_is_refused(family, y, more, message):
    frame = pd.DataFrame({"y": y, "g": [1, 2, 3]})
    for model, groups in (
        (GLMM, by_group("g")),
        (GLMM, {"effects": {"g": "1"}}),
        (lambda own: GLMMixture(1, own), {}),
    ):
        with pytest.raises(em.InputError, match=message):
            em.fit(model(family), em.design(frame, y="y", x="1", **more, **groups))


def test_a_small_fit_by_laplace_waits_for_no_compilation_of_its_passes(compilations, cpu):
    model, name, formulas = CASES["beta"]
    assert em.fit(model, em.design(read(name)[1:], **formulas)).converged
    assert not [own for own in compilations if "_pass" in own]

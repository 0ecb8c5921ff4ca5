"""Graded answers and several factors, against mirt and against a likelihood summed over a plain grid."""

import itertools
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import emjax as em
from emjax.models import ItemResponse

DATA = Path(__file__).parent.parent / "data"
SCIENCE, MIRT = pd.read_csv(DATA / "science.csv"), json.loads((DATA / "science.json").read_text())
WORDS = ["strongly disagree", "disagree", "agree", "strongly agree"]
SIMPLE = np.repeat(np.eye(2, dtype=bool), 3, 0)
# The general factor is not first, and the last item has no specific one.
BIFACTOR = np.c_[np.arange(7) < 3, np.ones(7, bool), np.arange(7) // 3 == 1]


def cuts_of(params):
    return params["cut"] if "cut" in params else -np.asarray(params["intercept"])[:, None]


def by_grid(params, y, points=25):
    """The log-likelihood of each row, over all the factors at once, by the trapezoid rule."""
    slope = np.reshape(params["slope"], (y.shape[1], -1))
    grid = np.array(list(itertools.product(np.linspace(-6, 6, points), repeat=slope.shape[1])))
    z = grid @ np.linalg.cholesky(params.get("corr", np.eye(slope.shape[1]))).T
    rows, back = np.unique(np.nan_to_num(y, nan=-1).astype(int), axis=0, return_inverse=True)
    chance = np.exp(-0.5 * (grid**2).sum(1))
    chance = np.tile(chance / chance.sum(), (len(rows), 1))
    for item, cut in enumerate(cuts_of(params)):
        under = special.expit(np.r_[-np.inf, cut, np.inf][:, None] - z @ slope[item])
        chance *= np.vstack([np.diff(under, axis=0), np.ones(len(z))])[rows[:, item]]  # the last is for a gap
    return np.log(chance.sum(1))[back.ravel()]


def answers(params, people, seed=0):
    """By thresholds on a logistic variable, with a twentieth missing."""
    random, slope = np.random.default_rng(seed), np.asarray(params["slope"])
    slope = slope.reshape(len(slope), -1)
    z = random.multivariate_normal(
        np.zeros(slope.shape[1]), params.get("corr", np.eye(slope.shape[1])), people
    )
    hidden = z @ slope.T + random.logistic(size=(people, len(slope)))
    y = np.column_stack(
        [np.searchsorted(cut, own) for cut, own in zip(cuts_of(params), hidden.T, strict=True)]
    )
    return np.where(random.random(y.shape) < 0.05, np.nan, y)


def in_words(codes):
    return codes.apply(lambda column: pd.Categorical.from_codes(column, WORDS, ordered=True))


def assert_matches_mirt(fit):
    assert fit.converged and fit.n_free == 16
    assert fit.log_likelihood == pytest.approx(MIRT["loglik"], abs=1e-3)
    for name, expected in MIRT["params"].items():
        assert np.max(np.abs(fit.params[name] - np.array(expected)) / MIRT["stderr"][name]) < 0.01
        np.testing.assert_allclose(fit.stderr[name], MIRT["stderr"][name], rtol=0.01)


@pytest.mark.parametrize("form", ["from 0", "from 1", "words", "design"])
@pytest.mark.thorough(but=["from 1", "design"])
def test_graded_answers_match_mirt_and_a_later_row_is_read_alike(form, tmp_path):
    frame = {"from 0": SCIENCE, "from 1": SCIENCE + 1}.get(form, in_words(SCIENCE))
    read = (lambda rows: em.design(rows, y=list(rows))) if form == "design" else lambda rows: rows
    model = ItemResponse()
    assert_matches_mirt(fit := em.fit(model, read(frame)))
    em.save(tmp_path / "fit", fit)
    # Alone, these rows have neither the lowest code nor the highest.
    later = em.latents(model, read(frame.iloc[1:4, ::-1]), em.load(tmp_path / "fit"))
    np.testing.assert_allclose(later, np.c_[MIRT["eap"], MIRT["eap_sd"]][1:4], atol=2e-3)
    if form == "design":
        assert {"slope[Work]", "cut[Future,2]"} <= set(fit.summary().to_frame().index)


RAGGED = tuple(map(np.array, ([0.3], [-1, 1.0], [-1.5, 0, 1.2], [-0.5], [-0.4, 0.8], [-1, 0.5])))
TRUTHS = {
    "mixed items": ({}, {"slope": np.array([1.5, -1, 1.2, 2, 1, 0.8]), "cut": RAGGED}),
    "exploratory": (
        {"factors": 2},
        {
            "slope": np.array([[1.8, 0], [0.4, 1.6], [1.5, -0.5], [1.2, 0.3], [-0.3, 1.5], [0.8, 1.2]]),
            "intercept": np.linspace(-1, 1, 6),
        },
    ),
    "confirmatory": (
        {"pattern": SIMPLE},
        {
            "slope": SIMPLE * np.c_[[1.5, -1, 1.8, 1.2, 1.6, 1.4]],
            "cut": np.linspace([-1.5, 0], [0, 1.5], 6),
            "corr": np.array([[1, -0.5], [-0.5, 1]]),
        },
    ),
    "bifactor": (
        {"pattern": BIFACTOR},
        {
            "slope": BIFACTOR * np.linspace([1.4, 1.0, 0.9], [0.7, 1.8, 1.4], 7),
            "cut": np.linspace([-1.5, 0], [0, 1.5], 7),
        },
    ),
}


@pytest.mark.parametrize("name", TRUTHS)
@pytest.mark.thorough(but=["mixed items"])
def test_a_default_fit_is_the_maximum_of_the_plain_likelihood_and_near_the_truth(name):
    settings, truth = TRUTHS[name]
    y = answers(truth, 3000 if name == "bifactor" else 1000)
    fit = em.fit(ItemResponse(**settings), y)
    params, errors = jax.device_get((fit.params, fit.stderr))
    assert fit.converged and fit.log_likelihood == pytest.approx(by_grid(params, y).sum(), abs=0.02)
    for own, error, true in zip(*map(jax.tree.leaves, (params, errors, truth)), strict=True):
        assert np.all(np.abs(own - true) <= 4 * np.nan_to_num(error) + 1e-12)
    # A small step of all the slopes and cuts loses as much one way as the other.
    random = np.random.default_rng(1)
    step = jax.tree.map(lambda error: 0.02 * np.nan_to_num(error) * random.normal(size=error.shape), errors)
    if "corr" in step:
        step["corr"] = step["corr"] + step["corr"].T
    up, here, down = (
        by_grid(jax.tree.map(lambda own, move, sign=sign: own + sign * move, params, step), y).sum()
        for sign in (1, 0, -1)
    )
    assert abs(up - down) < 0.5 * (2 * here - up - down)


@pytest.mark.parametrize("name", ["exploratory", "confirmatory", "bifactor"])
def test_the_likelihood_of_several_factors(name):
    settings, truth = TRUTHS[name]
    y, model = answers(truth, 12), ItemResponse(**settings, nodes=21)
    assert pickle.loads(pickle.dumps(model)) == model
    np.testing.assert_allclose(
        em.log_likelihood(model, y, truth, per_unit=True), by_grid(truth, y), atol=1e-4
    )


def test_a_bifactor_pattern_has_two_dimensions_however_many_factors():
    """Twelve factors at once would be 9¹² nodes. With no general slopes, the blocks are separate models."""
    pattern = np.c_[np.ones(33), np.repeat(np.eye(11), 3, 0)]
    params = {"slope": pattern * np.r_[0, np.linspace(0.5, 1, 11)], "intercept": np.linspace(-1, 1, 33)}
    y = answers(params, 5)
    blocks = [
        by_grid({"slope": params["slope"][own, i + 1], "intercept": params["intercept"][own]}, y[:, own])
        for i, own in enumerate(np.arange(33).reshape(11, 3))
    ]
    found = em.log_likelihood(ItemResponse(pattern=pattern, nodes=9), y, params, per_unit=True)
    np.testing.assert_allclose(found, sum(blocks), atol=1e-3)


@pytest.mark.parametrize("name", ["mixed items", "confirmatory", "bifactor"])
def test_simulated_answers_follow_the_likelihood(name):
    (settings, truth), people = TRUTHS[name], 20_000
    like = np.full((people, len(truth["slope"])), np.nan)
    like[:, [0, 2, 4]] = 1
    new = np.asarray(em.simulate(ItemResponse(**settings), like, truth | {"lowest": 1})) - 1
    assert np.array_equal(np.isnan(new), np.isnan(like))
    rows, counts = np.unique(np.nan_to_num(new, nan=-1), axis=0, return_counts=True)
    expected = people * np.exp(by_grid(truth, np.where(rows < 0, np.nan, rows)))
    assert expected.sum() == pytest.approx(people) and np.all(abs(counts - expected) < 4.5 * expected**0.5)


@pytest.mark.parametrize("name", ["exploratory", "confirmatory", "bifactor"])
def test_a_mirrored_factor_is_turned_back(name):
    settings, truth = TRUTHS[name]
    sign = np.r_[1, -np.ones(truth["slope"].shape[1] - 1)]
    mirrored = truth | {"slope": truth["slope"] * sign}
    if "corr" in truth:
        mirrored["corr"] = truth["corr"] * np.outer(sign, sign)
    jax.tree.map(np.testing.assert_array_equal, ItemResponse(**settings).relabel(mirrored), truth)


@pytest.mark.thorough
def test_a_bootstrap_keeps_the_signs():
    settings, truth = TRUTHS["confirmatory"]
    y, model = answers(truth, 600) + 1, ItemResponse(**settings)
    fit = em.fit(model, y)
    found = em.bootstrap(model, y, fit, replicates=30)
    assert 0.6 < found.stderr["corr"][0, 1] / fit.stderr["corr"][0, 1] < 1.6


def test_under_jit_only_an_unknown_answer_has_no_likelihood():
    truth = TRUTHS["mixed items"][1]
    y = answers(truth, 5)
    expected = by_grid(truth, y)
    y[1, 0], y[2, 1], y[3, 2] = 2, -1, 0.5
    each = jax.jit(lambda y, params: em.log_likelihood(ItemResponse(), y, params, per_unit=True))
    found = np.asarray(each(y + 1, truth | {"lowest": np.ones(6)}))
    assert not np.isfinite(found[1:4]).any()
    np.testing.assert_allclose(found[::4], expected[::4], atol=1e-4)


TEXT = in_words(SCIENCE).astype({"Work": str})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT, "'Work' holds text with no declared order"),
        (TEXT.astype({"Work": "category"}), "'Work' holds text with no declared order"),
        (em.design(TEXT, y=list(TEXT)), "'Work' holds text with no declared order"),
        (SCIENCE.replace({"Work": {2: 2.5}}), r"'Work'.* is 2\.5: .*whole numbers"),
        (
            em.design(SCIENCE.replace({"Work": {2: 2.5}}), y=list(SCIENCE)),
            r"'Work'.* is 2\.5: .*whole numbers",
        ),
        (SCIENCE.replace({"Work": {0: -1}}), "'Work'.* is -1"),
        (SCIENCE.replace({"Future": {3: 9}}), "'Future' has codes from 0 to 9, but nobody answered 3"),
        (SCIENCE.assign(Work=2), "column 1 is constant"),
    ],
)
def test_bad_answers_are_refused_by_name(data, message):
    with pytest.raises(em.InputError, match=message):
        em.fit(ItemResponse(), data)


def test_answers_outside_the_parameters_codes_are_refused():
    params = {name: np.array(own) for name, own in MIRT["params"].items()}
    with pytest.raises(em.InputError, match=r"is 4: .* from 0 to 3. .*\"lowest\": 1"):
        em.log_likelihood(ItemResponse(), SCIENCE + 1, params)
    with pytest.raises(em.InputError, match=r"is 0: .* from 1 to 4"):
        em.log_likelihood(ItemResponse(), SCIENCE, params | {"lowest": 1})
    few = in_words(SCIENCE[:3]).apply(lambda column: column.cat.remove_unused_categories())
    with pytest.raises(em.InputError, match="'Comfort' lists only the categories"):
        em.log_likelihood(ItemResponse(), few, params)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"factors": 0}, "factors"),
        ({"factors": 4}, "more than 4 items"),
        ({"pattern": [0, 0, 1, 1]}, "a row an item"),
        ({"pattern": SIMPLE}, "6 rows, but the data has 4 items"),
        ({"pattern": SIMPLE, "factors": 3}, "2 columns"),
        ({"pattern": np.ones((4, 2))}, "the same items"),
        ({"pattern": np.c_[np.ones(4), np.zeros(4)]}, "factor 1 has fewer than two"),
        ({"pattern": pd.DataFrame(SIMPLE[1:5], sorted(SCIENCE))}, "in one order"),
    ],
)
def test_a_bad_pattern_is_refused(settings, message):
    with pytest.raises(em.InputError, match=message):
        em.fit(ItemResponse(**settings), SCIENCE)

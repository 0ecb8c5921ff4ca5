"""Frames as users have them give the clean frame's matrices, or an error that names the column."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import emjax as em
from emjax.models import LatentClass

RANDOM, N = np.random.default_rng(0), 24
CLEAN = pd.DataFrame(
    {
        "score": RANDOM.normal(size=N),
        "age": RANDOM.integers(20, 70, N),
        "arm": list("bac") * 8,
        "smokes": [0, 1] * 12,
        "visit": np.repeat([1, 2, 3, 4], 6),
        "id": np.repeat(["q", "p", "s", "r"], 6),
    }
)
FORMULAS = {"y": "score", "x": "center(age) + arm + smokes + C(visit)"}
NAMES = (
    "Intercept",
    "center(age)",
    "arm[T.b]",
    "arm[T.c]",
    "smokes",
    *(f"C(visit)[T.{i}]" for i in (2, 3, 4)),
)
X = np.column_stack(
    [np.ones(N), CLEAN.age - CLEAN.age.mean(), *(CLEAN.arm == arm for arm in "bc"), CLEAN.smokes]
    + [CLEAN.visit == i for i in (2, 3, 4)]
)


def with_blank_rows(frame):
    blank = pd.DataFrame({"arm": [None, " "], "id": [None, ""]})
    return pd.concat([frame[:5], blank, frame[5:]])


VARIANTS = {
    "repeated index": lambda d: d.set_axis([7, 8] * 12),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(N)),
    "two-level index": lambda d: d.set_index(["id", "visit"], drop=False),
    "nullable": lambda d: d.convert_dtypes(),
    "objects": lambda d: d.astype(object),
    "bool": lambda d: d.astype({"smokes": bool, "arm": "string"}),
    "boolean": lambda d: d.astype({"smokes": "boolean", "visit": float}),
    "categorical": lambda d: d.astype({"visit": "category", "id": "category"}),
    "unused categories": lambda d: d.assign(arm=pd.Categorical(d.arm, ["none", "a", "b", "other", "c"])),
    "blank rows": with_blank_rows,
    "another order": lambda d: d[d.columns[::-1]],
    "unread columns": lambda d: d.assign(note=None, day=pd.Timestamp(0), C=1, center=2),
    "dict": lambda d: d.to_dict("list"),
    "polars": lambda d: pytest.importorskip("polars").DataFrame(d.to_dict("list")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_frame_as_users_have_it(name):
    frame = VARIANTS[name](CLEAN)
    first = em.design(frame, **FORMULAS)
    for data in (first, first.like(CLEAN), em.design(CLEAN, **FORMULAS).like(frame)):
        np.testing.assert_allclose(np.c_[data["y"], data["x"]], np.c_[CLEAN.score, X])
        assert data.names["x"] == NAMES and data.dropped == 0
    groups = em.design(frame, by="id", **FORMULAS)
    np.testing.assert_allclose(groups["x"], X.reshape(4, 6, -1))
    assert list(groups.index) == list("qpsr") and groups["mask"].all()


@pytest.mark.parametrize(
    "name",
    ["age at entry", "age (y)", "age-smokes", "age.1", "âge", "class", "scale", "a|b~c", "mother's age"],
)
def test_a_column_of_any_name(name):
    frame = CLEAN.assign(**{name: CLEAN.age * 2})
    for spelt in (name, f"`{name}`", f'Q("{name}")'):
        data = em.design(frame, y=spelt, x=f"smokes + {spelt} + np.log({spelt})").like(frame[:3])
        assert data.names == {"y": (name,), "x": ("Intercept", "smokes", name, f"np.log({name})")}
        np.testing.assert_allclose(data["x"][:, 2:], np.c_[data["y"], np.log(2 * CLEAN.age[:3])])


def test_a_list_takes_names_that_no_formula_could():
    frame = pd.DataFrame(values := RANDOM.normal(size=(9, 4)), columns=["0", "1", "a`b", "% 2"])
    data = em.design(frame, y=frame.columns, x=[1, 0])
    np.testing.assert_allclose(np.c_[data["y"], data["x"]], np.c_[values, np.ones(9), values[:, [1, 0]]])
    assert data.names == {"y": ("0", "1", "a`b", "% 2"), "x": ("Intercept", "1", "0")}


@pytest.mark.parametrize(
    "term",
    [
        "center(age)",
        "scale(age)",
        "poly(age, 2)",
        "bs(age, df=4)",
        "C(arm, contr.sum):age",
        "C(age // 25)",
        "C(arm, contr.treatment('c'))",
        "{age.abs()}",
        "I((age > 40) | (arm == 'a'))",
        "(age + arm)**2",
    ],
)
def test_new_rows_are_coded_as_the_first_were(term):
    data = pickle.loads(pickle.dumps(em.design(CLEAN, x=term)))
    for rows in ([5], [8, 2, 2]):
        np.testing.assert_allclose(data.like(CLEAN.iloc[rows])["x"], data["x"][rows], atol=1e-12)


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("arm", {"arm": "d"}, "'arm' has the new level 'd'"),
        ("arm", {"arm": 1}, "'arm' has the new level 1"),
        ("age:C(visit)", {"visit": 9}, "'visit' has the new level 9"),
        ("C(visit, levels=[4, 3, 2, 1])", {"visit": 9}, "'visit' has a value outside"),
        ("age", {"age": "old"}, "'age' held numbers"),
        ("center(age)", {"age": np.nan}, "'age' has a missing value"),
        ("bs(age, df=4)", {"age": 200}, r"bs\(age"),
        ("I(age - age.mean())", {}, r"age.mean\(\)\)' depends on the other rows"),
    ],
)
def test_new_rows_that_cannot_be_coded(term, change, message):
    data = em.design(CLEAN, x=term)
    with pytest.raises(em.InputError, match=message):
        data.like(CLEAN[:2].assign(**change))


dose = np.arange(N)  # no formula may find this


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"x": "dose"}, "`dose`"),
        ({"x": "np.log(dose + 1)"}, "'dose' is not defined"),
        ({"x": "age + scale"}, "scale"),
        ({"x": "age + ."}, "age"),
        ({"y": ["score", "dose"]}, "no column 'dose'"),
        ({"y": "score", "by": "dose"}, "no column 'dose'"),
        ({"x": "age + smokes + I(2 * age - 3)"}, "collinear with 'Intercept', 'age'"),
        ({"x": "id + C(visit)"}, r"'C\(visit\)\[T.2\]' is collinear with 'Intercept', 'id"),
        ({"x": "age + site"}, "'site' has only the level 'x'"),
        ({"x": "C(arm, levels=['a', 'b'])"}, "'arm' has a value outside"),
        ({"x": "np.log(smokes)"}, r"smokes\)' is -inf in the row 0"),
        ({"y": "np.log(score)"}, r"score\)' is nan"),
        ({"x": "age + (1|id)"}, "effects="),
        ({"y": "score ~ age"}, "its own argument"),
        ({"y": "score - age"}, r"I\(score - age\)"),
        ({"y": "score + 1"}, "arithmetic"),
        ({"y": "score", "offset": "np.log(age) - 1"}, "arithmetic"),
        ({"y": "typed"}, "'typed' holds numbers as text, with 'n/a'"),
        ({"x": "day"}, "'day' holds"),
    ],
)
def test_a_formula_that_is_refused(formulas, message):
    frame = CLEAN.assign(site="x", typed=[*map(str, CLEAN.score[1:]), "n/a"], day=pd.Timestamp(0))
    with pytest.raises(em.InputError, match=message):
        em.design(frame, **formulas)


@pytest.mark.parametrize("column", ["score", "age", "arm", "visit", "id"])
@pytest.mark.parametrize("variant", ["repeated index", "nullable"])
def test_a_missing_value_is_named_or_dropped(column, variant):
    frame = VARIANTS[variant](CLEAN.assign(**{column: CLEAN[column].mask(CLEAN.index == 3)}))
    with pytest.raises(em.InputError, match=f"'{column}' has a missing value in 1 of 24"):
        em.design(frame, by="id", **FORMULAS)
    with pytest.warns(UserWarning, match=f"1 of 24 rows.*{column}"):
        data = em.design(frame, by="id", missing="drop", **FORMULAS)
    kept = np.delete(X, 3, 0)
    kept[:, 1] -= kept[:, 1].mean()
    np.testing.assert_allclose(data["x"][data["mask"]], kept)
    assert data.dropped == 1 and data.names["x"] == NAMES


def test_a_missing_response_is_kept_as_missing():
    frame = pd.DataFrame({"a": [1, np.nan, 5], "b": ["u", "v", " "], "c": [1, 2, 3]})
    np.testing.assert_array_equal(em.design(frame, y="I(a > 2)", missing="keep")["y"], [0, np.nan, 1])
    data = em.design(frame, y="C(a) + b")
    np.testing.assert_array_equal(data["y"], [[0, 0], [np.nan, 1], [1, np.nan]])
    np.testing.assert_array_equal(data.like({"a": [5], "b": [np.nan]})["y"], [[1, np.nan]])
    with pytest.raises(em.InputError, match="'a' has a missing value"):
        em.design(frame, y="c", x="a", missing="keep")


def test_groups_and_effects_keep_their_labels():
    days, large = pd.to_datetime(CLEAN.visit, unit="D").dt.as_unit("ns"), 2**60 + CLEAN.visit
    for labels in (days, large, CLEAN.visit):
        assert list(em.design(CLEAN.assign(id=labels), by="id", y="score").index) == list(labels.unique())
    data = em.design(CLEAN, y="score", effects={"id": "age", "arm:smokes": "1"})
    assert data.names["effects", "id"] == ("Intercept", "age") and data["effects"]["id"].shape == (N, 2)
    assert data["levels"]["id"].labels == tuple("pqrs") and data["levels"]["arm:smokes"].labels[0] == "a:0"


CODES = pd.DataFrame(np.c_[np.arange(N) % 3, np.arange(N) // 12, np.arange(N) // 8], columns=list("abc"))
PROB = RANDOM.dirichlet(np.ones(3), (2, 3)) * [[1, 1, 1], [1, 1, 0], [1, 1, 1]]
PARAMS = {"weight": np.array([0.3, 0.7]), "prob": PROB / PROB.sum(-1, keepdims=True)}
ITEMS = {
    "from 0": CODES,
    "from 1": CODES + 1,
    "text": CODES.map(["high", "low", "no"].__getitem__),
    "ordered": CODES.apply(lambda own: pd.Categorical.from_codes(own, ["low", "high", "ever"], ordered=True)),
    "each its own way": CODES.assign(a=CODES.a + 1, c=CODES.c.astype(str)),
}


def by_unit(codes):
    each = np.log(PARAMS["prob"][:, np.arange(3), np.asarray(codes, int)]).sum(-1)
    return logsumexp(each.T + np.log(PARAMS["weight"]), 1)


@pytest.mark.parametrize("categories", [2, (3, 2, 3)])
@pytest.mark.parametrize("name", ITEMS)
def test_items_however_they_are_coded(name, categories):
    model, data = LatentClass(2, categories=categories), em.design(ITEMS[name], y=list("abc"))
    expected, weights = by_unit(CODES), np.arange(N) % 4
    np.testing.assert_allclose(em.log_likelihood(model, data, PARAMS, weights=weights), weights @ expected)
    new = data.like(ITEMS[name][-2:])
    np.testing.assert_allclose(em.log_likelihood(model, new, PARAMS), expected[-2:].sum())
    if name in ("from 1", "text"):
        traced = jax.jit(lambda data: em.log_likelihood(model, data, PARAMS))
        np.testing.assert_allclose(traced(new), expected[-2:].sum())


def test_simulated_items_are_read_as_they_were_drawn():
    data = em.design(ITEMS["from 1"], y=list("abc"))
    codes = jax.tree.leaves(em.simulate(LatentClass(2), data, PARAMS))[0]
    found = em.log_likelihood(LatentClass(2), data.drawn(codes), PARAMS)
    np.testing.assert_allclose(found, by_unit(codes).sum())


def test_items_that_are_refused():
    with pytest.raises(em.InputError, match="item 'b' has codes from -9"):
        em.fit(LatentClass(2), em.design(CODES.assign(b=[-9, 0, 1] * 8), y=list("abc")))
    with pytest.raises(em.InputError, match="also has 'w'"):
        em.fit(LatentClass(2), em.design(CODES, y=list("ab"), w="c"))


def test_tables_and_plots_show_only_the_levels_that_an_item_has():
    model, data = LatentClass(1), em.design(ITEMS["from 1"], y=list("abc"))
    fit = em.fit(model, data)
    table = fit.summary().to_frame("prob")[0]
    assert list(table["b"].index) == ["1", "2"] and len(fit.summary().to_frame()) == 1 + 8
    np.testing.assert_allclose(table, 1 / np.repeat([3, 2, 3], [3, 2, 3]))
    np.testing.assert_allclose(fit.inference.covariance(["prob[0, b, 2]"]), [[0.25 / N]])
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    em.plot.mixture(model, data, fit, columns=["c", "a"], ax=axes)
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), ITEMS["from 1"][["c", "a"]])


def test_new_rows_need_no_outcome():
    data = em.design({"y": [1.0, 2, 4], "age": [3, 5, 4]}, y="y", x="center(age)")
    new = data.like({"age": [6]})
    assert np.isnan(new["y"]).all() and new["x"].tolist() == [[1, 2]]


def test_answers_coded_one_and_two_and_simulated_items():
    y = np.random.default_rng(0).integers(0, 2, (30, 3))
    items = lambda codes: em.design(dict(zip("abc", codes.T, strict=True)), y="a + b + c")  # noqa: E731
    model, params = em.models.ItemResponse(), {"intercept": np.arange(3.0), "slope": np.ones(3)}
    np.testing.assert_allclose(
        em.log_likelihood(model, items(y + 1), params), em.log_likelihood(model, y, params)
    )
    model, params = em.models.LatentClass(1), {"weight": [1.0], "prob": np.full((1, 3, 3), 1 / 3)}
    new = em.simulate(model, items(2 * y + 1), params)
    np.testing.assert_allclose(em.log_likelihood(model, new, params), -90 * np.log(3))


def test_a_design_is_put_in_the_order_of_the_fit_s():
    frame = {"y": [1.0, 2, 4, 3, 7], "a": [3, 5, 4, 1, 0], "b": [0, 1, 0, 2, 2]}
    model = em.Model(lambda p, z, obs: -((obs["y"] - obs["x"] @ p) ** 2), em.posteriors.Discrete(1))
    fit = em.fit(model, em.design(frame, y="y", x="a + b"), np.zeros(3))
    least = np.linalg.lstsq(np.c_[np.ones(5), frame["a"], frame["b"]], frame["y"])[1].item()
    assert em.log_likelihood(model, em.design(frame, y="y", x="b + a"), fit) == pytest.approx(-least)

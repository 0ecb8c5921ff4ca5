"""Numbers stay numbers, labels keep every digit, and time keeps its gaps."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emjax as em

R = np.random.default_rng(0)
COUNTS = R.permutation(np.arange(30) % 12)
PEOPLE = pd.DataFrame({"age": R.uniform(20, 60, 30), "hours": R.normal(40, 5, 30), "count": COUNTS})


@pytest.mark.parametrize(
    "column",
    [
        COUNTS.astype(str),
        [f" {own}.0" for own in COUNTS],
        pd.Categorical(COUNTS.astype(str)),
        pd.Categorical(COUNTS, np.arange(20)[::-1]),
    ],
    ids=["text", "spaces", "categorical text", "categorical"],
)
def test_numbers_as_text_are_numbers(column):
    data = em.design({"n": column}, y="n", trials="n", x="0 + np.sqrt(n)")
    assert_allclose(np.c_[data["y"], data["trials"], data["x"] ** 2], np.c_[COUNTS, COUNTS, COUNTS])


@pytest.mark.parametrize("form", ["${:.2f}", "{:.1f}%", "{:.1f} kg", "{:,.1f}00", "<{:.2f}"])
@pytest.mark.parametrize("side", "xy")
def test_numbers_with_signs_around_them_are_refused(form, side):
    with pytest.raises(em.InputError, match="'price' holds numbers as text"):
        em.design({"price": [form.format(100 * own) for own in PEOPLE.age]}, **{side: "price"})


@pytest.mark.parametrize("formula", ["age**2", "age + age^2", "age * age", "age / hours", "age - hours"])
def test_an_operator_that_was_meant_as_arithmetic_is_refused(formula):
    with pytest.raises(em.InputError, match=r"I\("):
        em.design(PEOPLE, x=formula)


@pytest.mark.parametrize("term", ["I(age > age.median())", "I(age / age.max())", "I(age.rank())"])
def test_a_statistic_of_the_rows_is_not_taken_anew(term):
    data = em.design(PEOPLE.sort_values("age"), x=term)
    with pytest.raises(em.InputError, match="depends on the other rows"):
        data.like(PEOPLE[:9])


@pytest.mark.parametrize("twin", ["café ", " café", "cafe\u0301"])
def test_levels_that_only_look_alike_are_refused(twin):
    frame = pd.DataFrame({"place": ["café", "bar", twin] * 2})
    with pytest.raises(em.InputError, match="'place' has both"):
        em.design(frame, x="place")
    assert em.design(frame.astype("category"), x="place")["x"].shape == (6, 3)


def test_new_rows_need_not_have_the_reference_level():
    data = em.design({"arm": list("abc") * 2}, x="C(arm, contr.treatment(base='c'))")
    assert data.like({"arm": ["b"]})["x"].tolist() == [[1, 0, 1]]


@pytest.mark.parametrize("library", [pd, pl])
def test_dates_are_read_as_the_formula_says(library):
    days = np.arange(30) % 3 * 40
    frame = library.DataFrame({"wave": (np.datetime64("2023-01-15") + days).astype("M8[us]")})
    for formula in ("C(wave)", "C(wave.dt.month)"):
        assert_array_equal(em.design(frame, x=formula)["x"][:, 1:], days[:, None] == [40, 80])
    assert_array_equal(em.design(frame, y="I(wave.dt.day_of_year)")["y"], days + 15)


def test_an_enum_keeps_its_order_and_only_the_levels_that_occur():
    dose = pl.Series(["mid", "low", "high"] * 2, dtype=pl.Enum(["none", "low", "mid", "high"]))
    data = em.design(pl.DataFrame({"dose": dose}), y="dose", x="dose")
    assert data["y"].tolist() == [1, 0, 2] * 2 and data.names["x"][1:] == ("dose[T.mid]", "dose[T.high]")


def test_an_outcome_with_gaps_is_scaled_by_the_values_that_it_has():
    frame = PEOPLE.assign(age=PEOPLE.age.mask(PEOPLE.index == 7))[["age", "hours"]]
    assert_allclose(
        em.design(frame, y="scale(age) + scale(hours)")["y"], (frame - frame.mean()) / frame.std()
    )


@pytest.mark.parametrize("missing", ["raise", "drop", "keep"])
@pytest.mark.parametrize("bound", ["low", "high"])
def test_one_blank_bound_is_never_dropped(bound, missing):
    frame = pd.DataFrame({"low": [1.0, 2, 3], "high": [2.0, 3, 4]})
    frame.loc[1, bound] = np.nan
    with pytest.raises(em.InputError, match=f"leaves {bound} blank.*inf"):
        em.design(frame, low="low", high="high", missing=missing)


IDS = [2**62 + own for own in (1, 2, 3, 9) for _ in range(3)]
Y = R.normal(size=12).tolist()
LONG_LABELS = {
    "int64": pd.DataFrame({"id": IDS, "y": Y}),
    "uint64": pd.DataFrame({"id": np.array(IDS, np.uint64) + np.uint64(2**63), "y": Y}),
    "beyond 64 bits": pd.DataFrame({"id": [own + 2**70 for own in IDS], "y": Y}),
    "nullable, with a blank row": pd.DataFrame({"id": pd.array([*IDS, None]), "y": [*Y, None]}),
    "polars, with a blank row": pl.DataFrame({"id": [*IDS, None], "y": [*Y, None]}),
}
BY_ID = em.multilevel_model(
    lambda sd, effects, row: norm.logpdf(row["y"], effects["id"], sd), {"id": lambda _, u: norm.logpdf(u)}
)


@pytest.mark.parametrize("name", LONG_LABELS)
def test_long_labels_stay_apart(name, float32):
    frame, expected = (
        LONG_LABELS[name],
        stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(np.reshape(Y, (4, 3))),
    )
    assert em.design(frame, y="y", by="id")["y"].shape == (4, 3)
    assert em.design(frame, x="0 + C(id)")["x"].shape == (12, 4)
    assert em.group(frame[:12], "id")["y"].shape == (4, 3)
    assert_allclose(em.log_likelihood(BY_ID, frame, 1.0), expected.sum())
    if name == "int64":
        assert_allclose(
            jax.jit(lambda sd: em.log_likelihood(BY_ID, frame, sd))(1.0), expected.sum(), rtol=1e-5
        )


def test_labels_that_a_reader_has_rounded_are_refused():
    frame = LONG_LABELS["int64"].astype(float)
    for call in (lambda: em.group(frame, "id"), lambda: em.design(frame, y="y", effects={"id": "1"})):
        with pytest.raises(em.InputError, match="too long to hold every digit"):
            call()


HMM, MOVE = em.models.PoissonHMM(2), np.array([[0.9, 0.1], [0.2, 0.8]])
PARAMS = {"initial": np.array([0.5, 0.5]), "transition": MOVE, "rate": np.array([2.0, 9.0])}
STEPS = np.delete(np.arange(36), [4, 5, 11, 20, 21, 22])


def forward(steps):
    chances = PARAMS["initial"]
    for gap, count in zip(np.diff(steps, prepend=0), COUNTS, strict=True):
        chances = chances @ np.linalg.matrix_power(MOVE, gap) * stats.poisson.pmf(count, PARAMS["rate"])
    return np.log(chances.sum())


DAYS = pd.date_range("2022-03-10", periods=36, tz="Europe/Paris")  # the clocks change among them
CALENDARS = {
    "days": DAYS,
    "dates": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "working days": pd.bdate_range("2022-03-10", periods=36),
    "quarters": pd.period_range("2001Q1", periods=36, freq="Q"),
    "years": pd.date_range("1990", periods=36, freq="YS"),
    "durations": pd.to_timedelta(np.arange(36), "h"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_chain_advances_over_the_steps_that_an_index_skips(name):
    series = pd.Series(COUNTS, CALENDARS[name][STEPS], name="y")
    written_out = series.reindex(CALENDARS[name]).to_frame()
    for data in (series, series.to_frame(), {"y": series}, em.design(written_out, y="y", missing="keep")):
        assert_allclose(em.log_likelihood(HMM, data, PARAMS), forward(STEPS))


def test_a_dropped_row_is_a_missing_step():
    frame = pd.DataFrame({"y": COUNTS}, STEPS).reindex(range(36)).assign(note="")
    data = em.design(frame, y="y")
    assert_allclose(em.log_likelihood(HMM, data, PARAMS), forward(STEPS))
    with pytest.raises(em.InputError, match="lacks the rows of some steps"):
        jax.jit(lambda data: em.log_likelihood(HMM, data, PARAMS))(data)


@pytest.mark.parametrize(
    "index",
    [DAYS[:30][::-1], DAYS[:30] + pd.to_timedelta(COUNTS, "min"), 1990 + STEPS],
    ids=["backwards", "uneven", "numbers"],
)
def test_an_index_that_gives_no_steps_is_refused(index):
    with pytest.raises(em.InputError, match="index"):
        em.log_likelihood(HMM, pd.Series(COUNTS, index), PARAMS)


def test_a_model_of_one_s_own_refuses_groups_that_skip_steps():
    model = em.markov_model(*[lambda p, row: p] * 3)
    groups = em.group(pd.DataFrame({"y": COUNTS, "id": 0}, DAYS[STEPS]), "id")
    with pytest.raises(em.InputError, match="not consecutive steps"):
        em.log_likelihood(model, groups, np.zeros(2))


def test_a_gap_in_an_item_s_codes_adds_no_parameter():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.choice([1, 2, 9], 90), "b": random.choice([1, 2], 90)})
    with pytest.raises(em.InputError, match=r"'a' span 9 levels, but only 3 occur. Write C\(a\)"):
        em.fit(em.models.LatentClass(1), em.design(frame, y=["a", "b"]))
    assert em.fit(em.models.LatentClass(1), em.design(frame, y="C(a) + b")).n_free == 2 + 1

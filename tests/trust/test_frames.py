"""DataFrames as people have them."""

from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import emjax as em
from emjax.validation import as_array

WHOLE, GAP = [1, 0, 1, 1], [1, 0, None, 1]
COLUMNS = {
    **{dtype: lambda v, t=dtype: pd.Series(v, dtype=t) for dtype in ("Int8", "UInt64", "Float32", "boolean")},
    "object": lambda v: pd.Series(v, dtype=object),
    "category": lambda v: pd.Series(v, dtype="category"),
    "sparse": lambda v: pd.Series(v, dtype=float).astype(pd.SparseDtype(float, 0)),
    "decimal": lambda v: pd.Series([None if item is None else Decimal(item) for item in v]),
    **{f"polars {t}": lambda v, t=t: pl.Series(v).cast(t) for t in (pl.UInt8, pl.Boolean, pl.Float32)},
}
SUM = em.Model(lambda a, z, obs: a * jnp.nan_to_num(obs["a"] * 1.0, nan=7), em.posteriors.Discrete(1))


def frame(**columns):
    if any(isinstance(column, pl.Series) for column in columns.values()):
        return pl.DataFrame(columns)
    return pd.DataFrame(columns).set_axis(pd.MultiIndex.from_arrays([list("zzyx"), [9, 9, 2, 5]]))


@pytest.mark.parametrize("values", [WHOLE, GAP], ids=["whole", "gap"])
@pytest.mark.parametrize("kind", COLUMNS)
def test_any_numeric_column_is_read_and_a_gap_is_nan(kind, values):
    table, expected = frame(a=COLUMNS[kind](values), b=[2.5] * 4), np.array(values, float)
    assert_array_equal(em.log_likelihood(SUM, table, 1.0, per_unit=True), np.nan_to_num(expected, nan=7))
    assert_array_equal(em.group(table, list("ppqq"))["a"], expected.reshape(2, 2))
    assert_array_equal(as_array(table), np.c_[expected, [2.5] * 4])
    assert (
        em.log_likelihood(SUM, table, 1.0, weights=COLUMNS[kind](WHOLE))
        == np.nan_to_num(expected, nan=7).sum()
    )


@pytest.mark.parametrize("library", [pd, pl])
def test_ready_made_models_read_frames_with_gaps_and_weights(library):
    table = library.DataFrame({"b": [1, None, 3, 0], "a": [True, False, None, True]})
    params, weights = {"mean": [0, 1], "cov": np.eye(2)}, library.Series([1, 2, 1, 0])
    found = em.log_likelihood(em.models.MultivariateNormal(), table, params, weights=weights)
    assert found == pytest.approx(stats.norm.logpdf([1, 0, -1, -1, 3]).sum())


@pytest.mark.parametrize(
    ("column", "remedy"),
    [
        (pd.Series(list("abab")), "code it"),
        (pd.Series(list("abab"), dtype="string"), "code it"),
        (pd.Series(list("abab"), dtype="category"), "cat.codes"),
        (pd.Series(pd.date_range("2020", periods=4)), "days or seconds"),
        (pd.Series(pd.date_range("2020", periods=4, tz="UTC")), "days or seconds"),
        (pl.Series(list("abab")), "code it"),
        (pl.Series(list("abab"), dtype=pl.Categorical), "to_physical"),
    ],
)
def test_a_column_that_is_not_numeric_is_named_but_can_label_groups(column, remedy):
    table = frame(a=[1.0, 2, 3, 4], site=column)
    for call in (
        lambda: em.fit(SUM, table, 1.0),
        lambda: em.fit(em.models.GaussianMixture(2), table),
        lambda: em.fit(em.models.GaussianHMM(2), table),
        lambda: em.group(table, [0, 0, 1, 1]),
    ):
        with pytest.raises(em.InputError, match=rf"\['site'\] is not numeric.*{remedy}"):
            call()
    assert em.group(table, "site")["mask"].shape[0] == len(set(column.to_list()))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_column_of_vectors_is_a_matrix(library):
    groups = em.group(library.DataFrame({"x": [[1, 2], [3, 4], [5, 6]], "id": [0, 1, 0]}), "id")
    assert groups["x"].tolist() == [[[1, 2], [5, 6]], [[3, 4], [3, 4]]]


def test_a_series_of_weights_or_labels_is_read_by_label():
    table = pd.DataFrame({"a": [1.0, 2, 3, 4], "b": 0.0}, index=list("wxyz"))
    last = pd.Series([1, 0, 0, 0], index=list("zyxw"))
    assert em.log_likelihood(SUM, table, 1.0, weights=last) == 4
    assert em.log_likelihood(SUM, table[2:], 1.0, weights=last) == 4
    assert em.log_likelihood(SUM, table, 1.0, weights=last.reset_index(drop=True)) == 1
    assert em.group(table, last)["a"][1, 0] == 4
    with pytest.raises(em.InputError, match="lacks the label 'w'"):
        em.log_likelihood(SUM, table, 1.0, weights=last.set_axis([7, 5, 3, 1]))

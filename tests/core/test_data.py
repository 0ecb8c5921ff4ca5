"""Groups, weights and DataFrames."""

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.scipy import stats

import emjax as em
from emjax.constraints import Positive, Simplex


def log_joint(params, z, obs):
    return jnp.log(params["weight"][z]) + stats.norm.logpdf(obs["y"], params["mean"][z], params["sd"][z])


MODEL = em.Model(log_joint, em.posteriors.Discrete(2), constraints={"weight": Simplex(), "sd": Positive()})
START = {"weight": [0.5, 0.5], "mean": [0, 5], "sd": [1, 1]}
_random = np.random.default_rng(7)
Y = np.r_[_random.normal(0, 1, 60), _random.normal(5, 1, 60)]
WEIGHTS = _random.integers(0, 5, 120)


def test_weights_are_copies_and_weight_zero_hides_anything():
    copies = em.fit(MODEL, {"y": np.repeat(Y, WEIGHTS)}, START)
    for hidden in (np.nan, np.inf, 1e300):
        fit = em.fit(MODEL, {"y": np.where(WEIGHTS == 0, hidden, Y)}, START, weights=WEIGHTS)
        assert fit.n_obs == 256
        assert fit.log_likelihood == pytest.approx(-508.280852, abs=1e-6)
        assert fit.bic == pytest.approx(1044.287592, abs=1e-5)
        for name in START:
            np.testing.assert_allclose(fit.params[name], copies.params[name], atol=1e-5)
            np.testing.assert_allclose(fit.stderr[name], copies.stderr[name], rtol=1e-4)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"y": Y}, index=np.arange(120) + 500),
        pd.DataFrame({"y": Y}, dtype="Float64"),
        pl.DataFrame({"y": Y}),
    ],
    ids=["index", "nullable", "polars"],
)
def test_a_dataframe_is_a_dict_of_its_columns(frame):
    fit = em.fit(MODEL, frame, START, weights=pd.Series(WEIGHTS))
    assert fit.log_likelihood == pytest.approx(-508.280852, abs=1e-6)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int16])
def test_narrow_integers_do_not_overflow(dtype):
    model = em.Model(lambda a, z, y: a * (y * y - 20000), em.posteriors.Discrete(1))
    assert em.log_likelihood(model, np.array([100, 120], dtype), 1.0) == 100**2 + 120**2 - 40000


def test_group_pads_with_a_real_row_in_order_of_first_appearance():
    groups = em.group(pd.DataFrame({"who": ["b", "a", "b", "c", "b"], "y": [1, 2, 3, 4, 5]}), "who")
    assert groups["y"].tolist() == [[1, 3, 5], [2, 2, 2], [4, 4, 4]] and list(groups) == ["y", "mask"]
    assert groups["mask"].tolist() == [[True] * 3, [True, False, False], [True, False, False]]
    assert em.group({"x": np.eye(3)}, [7, 2, 7])["x"].shape == (2, 2, 3)


@pytest.mark.parametrize(
    ("data", "by", "message"),
    [
        ({"y": [1, 2]}, "id", "no column 'id'"),
        ({"y": [1, 2]}, [1, 2, 3], "each of the 2 rows"),
        ({"y": [1, 2]}, [1, np.nan], "row 1 is missing"),
        ({"y": [1, 2]}, ["a", None], "row 1 is missing"),
        ({"mask": [1, 2]}, [1, 2], "overwrite"),
        (np.eye(2), [1, 2], "dict of columns"),
    ],
)
def test_group_refuses(data, by, message):
    with pytest.raises(em.InputError, match=message):
        em.group(data, by)


def test_the_order_of_rows_changes_nothing():
    case = cases.sleepstudy
    shuffled = em.group(cases.read("sleepstudy").sample(frac=1, random_state=0), "subject")
    assert case._replace(data=shuffled).call(em.log_likelihood) == pytest.approx(case.expected("loglik"))

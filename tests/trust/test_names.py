"""Data is matched by name, and nothing in it is dropped or misread without a word."""

import copy
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emjax as em
from emjax import models
from emjax.posteriors import Discrete, Gaussian

R = np.random.default_rng(0)
FRAME = pd.DataFrame({"wait": R.normal(70, 10, 60), "length": R.normal(3, 1, 60)})
SWAPPED, NORMAL = FRAME[["length", "wait"]], models.MultivariateNormal()
MAXIMUM = stats.multivariate_normal(FRAME.mean(), FRAME.cov(ddof=0)).logpdf(FRAME).sum()


@pytest.fixture(scope="module")
def fit():
    return em.fit(NORMAL, FRAME)


def test_a_later_call_takes_the_columns_in_the_fit_s_order(fit, tmp_path):
    em.save(tmp_path / "fit", fit)
    loaded = em.load(tmp_path / "fit")
    for params in (fit, fit.params, loaded, loaded.params, pickle.loads(pickle.dumps(fit))):
        assert em.log_likelihood(NORMAL, SWAPPED, params) == pytest.approx(MAXIMUM)
    assert em.log_likelihood(NORMAL, pl.DataFrame(SWAPPED.to_dict("list")), params=fit) == pytest.approx(
        MAXIMUM
    )


@pytest.mark.parametrize("x64", [True, False])
def test_names_travel_through_copies(x64, tmp_path):
    with jax.enable_x64(x64):
        fit = em.fit(NORMAL, FRAME)
        em.save(tmp_path / "fit", jax.device_get(fit))
        for whole in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)), em.load(tmp_path / "fit")):
            own = whole.params
            for params in (whole, own, dict(own), pickle.loads(pickle.dumps(own)), jax.device_put(own)):
                assert em.log_likelihood(NORMAL, SWAPPED, params) == pytest.approx(MAXIMUM)


def test_names_that_may_be_another_fit_s_rearrange_nothing(fit):
    other, passed = em.fit(NORMAL, SWAPPED), jax.jit(lambda own: own)
    assert em.log_likelihood(NORMAL, SWAPPED, passed(fit)) == pytest.approx(MAXIMUM)
    assert em.log_likelihood(NORMAL, FRAME, passed(other)) == pytest.approx(MAXIMUM)
    with pytest.raises(em.InputError, match="have since been changed"):
        em.log_likelihood(NORMAL, SWAPPED, jax.tree.map(lambda _, leaf: leaf, fit.params, other.params))


def test_frames_and_designs_are_matched_with_each_other(fit):
    design = em.design(SWAPPED, y=list(SWAPPED)).copy()
    assert em.log_likelihood(NORMAL, design, fit) == pytest.approx(MAXIMUM)
    assert em.log_likelihood(NORMAL, FRAME, em.fit(NORMAL, design)) == pytest.approx(MAXIMUM)


def test_a_design_that_is_scaled_afresh_is_refused():
    fit = em.fit(NORMAL, em.design(FRAME, y="scale(wait) + length"))
    same = em.design(FRAME[::-1], y="length + scale(wait)")
    assert em.log_likelihood(NORMAL, same, fit) == pytest.approx(MAXIMUM + 60 * np.log(FRAME.wait.std()))
    with pytest.raises(em.InputError, match="another centre"):
        em.log_likelihood(NORMAL, em.design(FRAME[:9], y="scale(wait) + length"), fit)


def test_a_fit_from_under_a_transform_refuses_another_order():
    mean = em.Model(lambda own, z, obs: -jnp.sum((obs["y"] - own["mean"]) ** 2), Discrete(1))
    options = {
        "init": {"mean": np.zeros(2)},
        "method": em.methods.EM(),
        "tol": 0,
        "max_iter": 1,
        "inference": None,
    }
    traced = jax.eval_shape(lambda data: em.fit(mean, data, **options), em.design(FRAME, y=list(FRAME)))
    fit = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), traced)
    with pytest.raises(em.InputError, match="through a transform"):
        em.log_likelihood(mean, em.design(FRAME, y=list(SWAPPED)), fit)


def test_weights_are_matched_by_label_wherever_they_are_read(fit):
    weights = pd.Series(np.arange(60) % 3 * (FRAME.wait > 65))
    chunks, mixture = lambda: iter([FRAME[:25], FRAME[25:]]), {2: models.GaussianMixture(2)}
    each = stats.multivariate_normal(FRAME.mean(), FRAME.cov(ddof=0)).logpdf(FRAME)
    assert em.log_likelihood(NORMAL, chunks, fit, weights=weights) == pytest.approx(weights @ each)
    for data, options in ((chunks, {}), (chunks(), {"method": em.methods.Online(8)})):
        with pytest.raises(em.InputError, match="index of weights differs"):
            em.fit(NORMAL, data, weights=weights[::-1], **options)
    ours, theirs = (
        em.select(mixture, FRAME.wait, weights=own) for own in (weights[::-1], weights.to_numpy())
    )
    assert_allclose([ours.icl, ours.smallest], [theirs.icl, theirs.smallest])


def test_a_symmetric_matrix_is_listed_once(fit):
    assert list(fit.summary().to_frame().index) == ["cov[0,0]", "cov[0,1]", "cov[1,1]", "mean[0]", "mean[1]"]


def test_columns_that_cannot_be_matched_are_named(fit):
    with pytest.raises(em.InputError, match=r"\['a', 'b'\].*\['wait', 'length'\]"):
        em.log_likelihood(NORMAL, FRAME.set_axis(["a", "b"], axis=1), fit)
    with pytest.raises(em.InputError, match="The start is for the columns"):
        em.fit(NORMAL, SWAPPED, fit)


def test_the_order_of_columns_that_are_read_by_name_is_not_remarked_on():
    def log_joint(slope, z, row):
        return -((row["wait"] - slope * row["length"]) ** 2) / 2

    model = em.Model(log_joint, Discrete(1), prepare=lambda frame: {name: frame[name] for name in frame})
    first = em.fit(model, FRAME, 0.0)
    with warnings.catch_warnings(action="error"):
        again = em.fit(model, SWAPPED, first)
    assert again.params == pytest.approx(FRAME["wait"] @ FRAME["length"] / (FRAME["length"] ** 2).sum())


def test_fits_with_and_without_names_are_the_same_pytree(fit):
    jax.tree.map(assert_array_equal, fit, em.fit(NORMAL, FRAME.to_numpy()))


def test_chunks_and_series_follow_the_first():
    params = {"mean": FRAME.mean(), "cov": FRAME.cov(ddof=0).to_numpy()}
    assert em.log_likelihood(NORMAL, lambda: iter([FRAME[:25], SWAPPED[25:]]), params) == pytest.approx(
        MAXIMUM
    )
    streamed = em.fit(NORMAL, iter([FRAME[:25], SWAPPED[25:]]), method=em.methods.Online(8))
    assert em.log_likelihood(NORMAL, SWAPPED, streamed) == pytest.approx(MAXIMUM)
    one_state = {
        "initial": [1.0],
        "transition": [[1.0]],
        **{k: np.asarray(v)[None] for k, v in params.items()},
    }
    assert em.log_likelihood(models.GaussianHMM(1), [FRAME[:25], SWAPPED[25:]], one_state) == pytest.approx(
        MAXIMUM
    )


def test_a_grouped_frame_is_a_matrix_and_a_dict_of_columns():
    groups = em.group({"x": FRAME, "z": FRAME[["length"]], "y": FRAME["wait"]}, np.arange(60) // 3)
    assert_array_equal(models.LinearMixed().prepare(groups)["x"].reshape(60, 2), FRAME)
    model = em.Model(lambda coef, z, obs: jnp.sum(obs["x"] @ coef - obs["x"]["length"]), Discrete(1))
    assert em.log_likelihood(model, groups, [1.0, 0]) == pytest.approx((FRAME.wait - FRAME.length).sum())


@pytest.mark.parametrize(
    "call",
    [
        lambda: em.group({"y": FRAME.wait.sort_values(), "x": FRAME.length}, np.zeros(60)),
        lambda: em.group(FRAME.set_axis([0, 1] * 30), pd.Series(np.arange(60) % 2, [1, 0] * 30)),
        lambda: em.log_likelihood(
            NORMAL, FRAME[:30], {"mean": [0, 0], "cov": np.eye(2)}, weights=FRAME.wait[1:31]
        ),
        lambda: em.group({"y": FRAME.wait[1:], "x": FRAME.length[:-1]}, np.zeros(59)),
    ],
    ids=["columns", "labels", "weights", "shifted"],
)
def test_rows_that_cannot_be_matched_are_refused(call):
    with pytest.raises(em.InputError, match=r"index of .* (differs|is in another order)"):
        call()


def test_a_shuffled_frame_and_its_own_columns_agree():
    shuffled = FRAME.sample(frac=1, random_state=0)
    with warnings.catch_warnings(action="error"):
        assert em.group({"x": shuffled, "y": shuffled.wait}, shuffled.wait > 70)["mask"].sum() == 60


@pytest.mark.parametrize(
    ("model", "keys"),
    [(models.GLMM("poisson"), "xzy"), (models.LinearMixed(), "xzy"), (models.PoissonHMM(2), ["y", "mask"])],
)
def test_a_key_that_a_ready_made_model_does_not_read_is_named(model, keys):
    with pytest.raises(em.InputError, match="'offsets'"):
        model.prepare(dict.fromkeys([*keys, "offsets"], np.ones((3, 2))))


def test_a_mask_that_log_joint_does_not_read_is_named():
    model = em.Model(lambda mean, b, obs: -jnp.sum((obs["y"] - mean - b) ** 2) - b**2, Gaussian())
    with pytest.raises(em.ModelError, match="padding"):
        em.fit(model, em.group({"y": [1.0, 2, np.inf]}, [0, 0, 1]), 0.0)


@pytest.mark.parametrize(
    "labels", [np.ma.masked_equal([1, -9, 1], -9), [1, np.ma.masked, 1]], ids=["array", "list"]
)
def test_a_masked_label_is_missing(labels):
    with pytest.raises(em.InputError, match="row 1 is missing"):
        em.group({"y": np.arange(3.0)}, labels)


LOOK_UPS = {
    "brackets": lambda p, y: p[y],
    "take": jnp.take,
    "take_along_axis": lambda p, y: jnp.take_along_axis(p, y[None], 0)[0],
}


@pytest.mark.parametrize("code", [-1, np.nan])
@pytest.mark.parametrize("name", LOOK_UPS)
def test_a_code_for_missing_is_refused_as_an_index(name, code):
    model = em.Model(lambda p, z, y: jnp.log(LOOK_UPS[name](p, y.astype(int))), Discrete(1))
    with pytest.raises(em.InputError, match=f"row 2, index {code}"):
        em.log_likelihood(model, [0, 1, code], np.full(3, 1 / 3))


@pytest.mark.parametrize("code", [-1, np.nan])
def test_such_a_code_is_harmless_times_zero(code):
    model = em.Model(lambda p, z, y: (y >= 0) * jnp.log(jnp.take(p, y.astype(int))), Discrete(1))
    assert em.log_likelihood(model, [0, 1, code], [0.2, 0.3, 0.5]) == pytest.approx(np.log(0.06))


def test_a_fill_of_minus_infinity_is_the_author_s_choice():
    def log_joint(logs, z, y):
        return logs.at[y + z].get(mode="fill", fill_value=-jnp.inf)

    found = em.log_likelihood(em.Model(log_joint, Discrete(2)), [0, 1], np.log([0.25, 0.5]))
    assert found == pytest.approx(np.log(0.75 * 0.5))


def test_a_lone_code_among_measurements_is_named():
    with pytest.warns(UserWarning, match="-999"):
        NORMAL.prepare(FRAME.assign(length=FRAME.length.mask(FRAME.index == 7, -999)))
    with warnings.catch_warnings(action="error"):
        NORMAL.prepare(np.arange(100.0))  # 99 is an ordinary value here


def test_blank_rows_are_no_observations(fit):
    padded = em.fit(NORMAL, FRAME.reindex(range(600)))
    assert padded.n_obs == 60 and padded.bic == pytest.approx(5 * np.log(60) - 2 * MAXIMUM)
    assert_allclose(padded.stderr["mean"], FRAME.std(ddof=0) / np.sqrt(60), rtol=1e-4)


def test_items_of_unequal_levels_count_their_own_parameters():
    y = np.column_stack([R.integers(0, levels, 80) for levels in (2, 2, 5)])
    fit = em.fit(models.LatentClass(1, categories=[2, 2, 5]), y)
    counts = np.concatenate([np.bincount(column) for column in y.T])
    assert fit.n_free == 6 and fit.log_likelihood == pytest.approx(counts @ np.log(counts / 80))
    assert not fit.params["prob"][0, :2, 2:].any() and not fit.inference.at_boundary["prob"].any()
    with pytest.warns(UserWarning, match="Item 0 shows only 2 of its 5 levels"):
        models.LatentClass(1, categories=5).check_data(y * 1.0)
    with pytest.raises(em.InputError, match="unknown category"):
        em.fit(models.LatentClass(1, categories=[2, 2, 4]), y)
    with pytest.raises(em.InputError, match="lists 2 items"):
        em.fit(models.LatentClass(1, categories=[2, 2]), y)


def test_a_dict_of_columns_is_matched_with_a_frame_by_name():
    r, model = np.random.default_rng(0), em.models.MultivariateNormal()
    table = {"a": r.normal(0, 1, 100), "b": r.normal(10, 1, 100)}
    frame = pd.DataFrame(table)[["b", "a"]]
    for first, later in ((table, frame), (frame, table)):
        fit = em.fit(model, first)
        assert em.log_likelihood(model, later, fit) == pytest.approx(float(fit.log_likelihood))

"""Data on which mixtures are known to go wrong. Expected values are closed forms, or Newton's on the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose
from trust.ways import flat, mixture, noted, ways

import emjax as em

two = ways("user-Auto-plain", "ready-EM-jit")
_random = np.random.default_rng(2)
APART = np.round(np.r_[_random.normal(0, 1, 150), _random.normal(20, 1, 150)] * 64) / 64  # shifts are exact


@two
def test_a_slow_ridge_is_followed_to_its_top(way):
    r = np.random.default_rng(1)
    fit = mixture(way, np.r_[r.normal(0, 1, 1600), r.normal(2.0, 1, 400)], [-1, 1])
    assert fit.converged and fit.log_likelihood == pytest.approx(-3344.3605971, abs=1e-6)
    assert_allclose(flat(fit.params)[:5], [1.055059, 1.002961, 0.006385, 2.149075, 0.822551], atol=1e-4)
    assert_allclose(flat(fit.stderr)[:5], [0.106965, 0.313567, 0.112304, 0.427630, 0.077016], rtol=1e-3)


@two
@pytest.mark.parametrize(("shift", "scale"), [(2.0**30, 1), (0, 1e-8), (0, 1e8), (-(2.0**30), 1e-8)])
def test_a_shift_changes_only_the_means(way, shift, scale):
    fit = mixture(way, (APART + shift) * scale, (np.array([1, 18]) + shift) * scale, scale**2)
    assert fit.converged and fit.log_likelihood + 300 * np.log(scale) == pytest.approx(-636.997177, abs=1e-4)
    assert_allclose(flat(fit.params["mean"]) / scale - shift, [0.0190625, 19.8740625], atol=1e-6)
    assert_allclose(flat(fit.params["cov"]) / scale**2, [0.9271317, 1.1281876], rtol=1e-6)
    assert_allclose(flat(fit.stderr["mean"]) / scale, np.sqrt(np.array([0.9271317, 1.1281876]) / 150), 1e-5)


@ways("ready-Auto-plain", "user-Auto-plain")
@pytest.mark.parametrize(("shift", "scale"), [(2.0**15, 1), (0, 1e-8), (0, 1e8)])
def test_so_it_does_in_single_precision(way, shift, scale, float32):
    fit = mixture(way, (APART + shift) * scale, (np.array([1, 18]) + shift) * scale, scale**2)
    if way.startswith("user") and scale != 1 and not fit.converged:
        # The derivatives of this density hold powers of the variance that may be out of range.
        assert "jax_enable_x64" in fit.summary()
        return
    variances = np.array([0.9271317, 1.1281876])
    assert fit.converged
    assert_allclose(flat(fit.params["mean"]) / scale - shift, [0.0190625, 19.8740625], atol=0.008)
    assert_allclose(flat(fit.params["cov"]) / scale**2, variances, rtol=1e-3)
    assert_allclose(flat(fit.stderr["cov"]) / scale**2, variances * np.sqrt(2 / 150), rtol=2e-3)


@ways("ready-EM-jit")
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_an_error_whose_square_is_out_of_range_is_still_right(way, scale):
    fit = mixture(way, APART * scale, np.array([1, 18]) * scale, scale**2)
    assert_allclose(flat(fit.stderr["cov"]) / scale**2, np.array([0.9271317, 1.1281876]) / 75**0.5, 1e-5)


@two
def test_a_spike_is_degenerate_and_named(way):
    fit = mixture(way, np.r_[np.random.default_rng(4).normal(0, 1, 100), np.full(15, 6.0)], [0, 6])
    assert fit.status == em.Status.DEGENERATE and "collapse at cov[1" in " ".join(fit.summary().split())
    assert np.isfinite(flat(fit.params)).all() and np.isnan(flat(fit.stderr)).all() and np.isnan(fit.bic)


@two
def test_an_outlier_is_absorbed_or_takes_a_class_that_collapses(way):
    y = np.r_[APART, 1e9]
    fit = mixture(way, y, [0, 20])
    if fit.status != em.Status.DEGENERATE:
        assert fit.converged and flat(fit.params["mean"])[0] == pytest.approx(y[:150].mean(), abs=0.01)
        assert flat(fit.params["cov"])[1] == pytest.approx(y[150:].var(), rel=0.01)


@ways("user-Auto-plain")
def test_more_classes_than_values(way):
    assert mixture(way, np.repeat([1.0, 2.0], 30), [1, 1.5, 2]).status == em.Status.DEGENERATE


@ways("user-Auto-plain")
def test_a_class_that_starts_beyond_a_stray_point_collapses_on_it(way):
    r = np.random.default_rng(5)
    fit = mixture(way, np.r_[r.normal(50, 1, 100), r.normal(70, 1, 100), 80], [50, 70, 82])
    assert fit.status == em.Status.DEGENERATE and flat(fit.params["mean"])[2] == pytest.approx(80)


@ways("user-Auto-plain")
def test_an_empty_class_has_no_errors_and_leaves_the_others_alone(way):
    r = np.random.default_rng(5)
    fit = mixture(way, np.r_[r.normal(50, 1, 100), r.normal(70, 1, 100)], [50, 70, 900])
    assert fit.converged and fit.log_likelihood == pytest.approx(-410.939280, abs=1e-6)
    assert_allclose(flat(fit.params["mean"])[:2], [49.775993, 70.094146], atol=1e-5)
    assert_allclose(flat(fit.stderr["mean"]), [0.0882688, 0.101006, np.nan], rtol=1e-4)
    assert flat(fit.inference.unidentified["mean"]).tolist() == [False, False, True]
    assert "class that is empty" in " ".join(fit.summary().split())
    assert flat(fit.params["mean"])[2] == 900


@two
def test_twin_components_are_never_a_success(way):
    r = np.random.default_rng(10)
    y = np.r_[r.normal(-4, 1, 100), r.normal(4, 1, 100)]
    fit = mixture(way, y, [y.mean()] * 2, y.var())
    if fit.status == em.Status.SADDLE:
        assert "EM" in way and "curves upward along" in " ".join(fit.summary().split())
    else:
        assert fit.converged and fit.log_likelihood == pytest.approx(-411.395166, abs=1e-6)


@ways("user-Auto-plain", "ready-EM-jit")
def test_constant_data_is_refused_or_degenerate(way):
    if way.startswith("ready") and way.endswith("plain"):
        with pytest.raises(em.InputError, match="constant"):
            mixture(way, np.full(50, 3.0), [0, 6])
    else:
        assert mixture(way, np.full(50, 3.0), [0, 6]).status == em.Status.DEGENERATE


@pytest.mark.parametrize("second", [lambda x: 0 * x + 3, lambda x: 2 * x + 1], ids=["constant", "collinear"])
def test_a_column_that_adds_nothing_is_degenerate_in_a_user_s_model(second):
    r = np.random.default_rng(6)
    x = np.r_[r.normal(0, 1, 100), r.normal(8, 1, 100)]
    start = {"weight": [0.5, 0.5], "mean": [[0, 1], [8, 9]], "cov": np.array([np.eye(2) * 20] * 2)}
    fit, text = noted(em.fit, _FULL, np.c_[x, second(x)], start)
    assert fit.status == em.Status.DEGENERATE and ",1,1]" in text and ",0,0]" not in text


_FULL = em.Model(
    lambda p, z, x: jnp.log(p["weight"][z]) + stats.multivariate_normal.logpdf(x, p["mean"][z], p["cov"][z]),
    em.posteriors.Discrete(2),
    constraints={"weight": em.constraints.Simplex(), "cov": em.constraints.PositiveDefinite()},
)


def test_two_classes_on_two_items_are_not_identified():
    patterns = [[0, 0], [0, 1], [1, 0], [1, 1]]
    fit, text = noted(em.fit, em.models.LatentClass(2), patterns, weights=[70, 30, 20, 80])
    assert fit.log_likelihood == pytest.approx(-249.756109, abs=1e-6) and "Not identified" in text
    assert np.isnan(flat(fit.stderr)).all()
    # What the data do determine has its binomial error.
    share, error = fit.inference.delta(lambda p: p["weight"] @ p["prob"][:, 0, 1])
    assert (share, error) == pytest.approx((0.5, np.sqrt(0.25 / 200)), rel=1e-4)


@pytest.mark.usefixtures("cpu")
def test_memory_holds_no_array_of_units_by_classes_by_columns(float32):
    start = {
        "weight": np.full(16, 1 / 16),
        "mean": np.zeros((16, 32)),
        "cov": np.tile(np.eye(32), (16, 1, 1)),
    }

    def step(x):
        return em.step(em.models.GaussianMixture(16), x, start, method=em.methods.EM())

    program = jax.jit(step).lower(jax.ShapeDtypeStruct((50_000, 32), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60e6

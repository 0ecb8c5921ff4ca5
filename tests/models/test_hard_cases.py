"""Missing cells, fixed values, floors and batches. The expected numbers come from closed forms."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax import models


def test_cells_missing_at_random():
    r = np.random.default_rng(8)
    a = r.normal(size=300)
    y = np.c_[a, np.where(a > 0.3, np.nan, 1 + 0.8 * a + 0.6 * r.normal(size=300))]
    padded, model = np.r_[y, np.full((20, 2), np.nan)], models.MultivariateNormal()
    fit, with_empty_rows = (em.fit(model, padded, weights=np.arange(320) < n) for n in (300, 320))
    for one in (fit, with_empty_rows):
        np.testing.assert_allclose(one.params["mean"], [0.0001735, 1.0326243], atol=1e-5)
        np.testing.assert_allclose(
            one.params["cov"], [[1.0762738, 0.8566281], [0.8566281, 1.0246145]], atol=2e-5
        )
        assert one.log_likelihood == pytest.approx(-603.716108, abs=1e-6)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), fit.stderr, with_empty_rows.stderr)

    # A column that is all NaN cannot be fitted, but it can be imputed.
    new = [[2.0, np.nan]]
    with pytest.raises(em.InputError, match="column 1 is missing in every row"):
        em.fit(model, new)
    imputed = em.expect(model, new, fit.params)["y"]
    np.testing.assert_allclose(imputed, [[2, 1.0326243 + 0.8566281 / 1.0762738 * (2 - 0.0001735)]], atol=1e-4)


def test_fixed_means_come_back_exactly_and_keep_their_order():
    r = np.random.default_rng(20)
    y, held = np.r_[r.normal(1, 1, 100), r.normal(41, 1, 100)], np.array([[40.0], [0.0]])
    fit = em.fit(models.GaussianMixture(2).replace(constraints={"mean": em.constraints.Fixed(held)}), y)
    assert np.array_equal(fit.params["mean"], held)
    np.testing.assert_allclose(fit.params["cov"].ravel(), [1.6498298, 1.9609379], rtol=2e-5)
    assert fit.n_free == 3


def test_a_constant_column_needs_a_floor():
    r = np.random.default_rng(6)
    y = np.c_[np.r_[r.normal(0, 1, 100), r.normal(8, 1, 100)], np.full(200, 3.0)]
    with pytest.raises(em.InputError, match="column 1 is constant"):
        em.fit(models.GaussianMixture(2), y)
    fit = em.fit(models.GaussianMixture(2, floor=1e-3), y)
    np.testing.assert_allclose(fit.params["mean"][:, 0], [0.027184, 8.123104], atol=1e-5)
    np.testing.assert_allclose(
        fit.params["cov"], [np.diag([0.898536, 1e-3]), np.diag([1.113539, 1e-3])], atol=1e-5
    )
    assert fit.inference.at_boundary["cov"][:, 1, 1].all()
    assert not fit.inference.at_boundary["cov"][:, 0, 0].any()


def test_each_member_of_a_batch_has_its_own_status_and_path(float32):
    ys = np.random.default_rng(27).normal(size=(4, 80)) + np.repeat([0.0, 6.0], 40)
    ys = np.c_[ys[[0, 1, 2, 3, 3, 3]], np.zeros(6)]
    weights = np.ones((6, 81))
    ys[2], ys[3:, -1], weights[[0, 1, 3], -1] = 1.0, [np.inf, np.inf, np.nan], 0
    fits = jax.vmap(lambda y, w: em.fit(models.GaussianMixture(2), y, weights=w))(ys, weights)
    assert [em.Status(s).name for s in fits.status.tolist()] == [
        "CONVERGED",
        "CONVERGED",
        "DEGENERATE",
        "CONVERGED",
        "NON_FINITE",
        "CONVERGED",
    ]
    np.testing.assert_allclose(
        fits.log_likelihood[np.array([0, 1, 3, 5])],
        [-163.239791, -167.3759, -177.806749, -177.806749],
        atol=1e-3,
    )
    assert fits.fast_path.tolist() == [True, True, False, True, False, False]

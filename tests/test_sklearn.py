"""The scikit-learn estimator, against scikit-learn's own and against R."""

import pickle
import subprocess
import sys
from pathlib import Path

import cases
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import emjax as em
from emjax.sklearn import GaussianMixture

FRAME = pd.DataFrame(em.datasets.faithful())
X = FRAME.to_numpy()

pytestmark = pytest.mark.usefixtures("float32")  # JAX's default, which the estimator must not depend on


def test_it_passes_check_estimator():
    results = check_estimator(GaussianMixture(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) >= 35


def test_estimates_and_errors_are_r_s():
    fitted = GaussianMixture(2, random_state=0).fit(FRAME)
    order = np.argsort(fitted.means_[:, 0])
    for name, key in {"weights_": "weights", "means_": "means", "covariances_": "covs"}.items():
        expected, stderr = cases.faithful.expected("params")[key], cases.faithful.expected("stderr")[key]
        assert np.all(np.abs(getattr(fitted, name)[order] - expected) < 0.002 * stderr)
        assert_allclose(getattr(fitted, f"{name}stderr_")[order], stderr, rtol=1e-3)
    assert fitted.lower_bound_ * len(X) == pytest.approx(cases.faithful.expected("loglik"), abs=1e-6)
    assert fitted.means_.dtype == np.float64 and not jax.config.jax_enable_x64
    text = fitted.summary()
    assert "272 observations" in text and "cov[1,eruptions,waiting]" in text
    assert pickle.loads(pickle.dumps(fitted)).summary() == text


@pytest.mark.parametrize("kind", ["full", "diag", "tied", "spherical"])
def test_it_agrees_with_scikit_learn(kind):
    ours = GaussianMixture(2, covariance_type=kind, tol=1e-6, random_state=1).fit(FRAME)
    theirs = mixture.GaussianMixture(2, covariance_type=kind, tol=1e-13, reg_covar=0, random_state=1).fit(
        FRAME
    )
    for name in ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_", "lower_bound_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, err_msg=name)
    assert_allclose(ours.predict_proba(FRAME), theirs.predict_proba(FRAME), atol=1e-5)
    assert ours.bic(FRAME) == pytest.approx(theirs.bic(FRAME), abs=1e-6)
    assert np.array_equal(ours.fit_predict(FRAME), theirs.predict(FRAME))
    assert ours.sample(5)[0].shape == (5, 2) and "mean[0,waiting]" in ours.summary()


def test_a_search_over_folds_and_starts_compiles_nothing_new(compilations):
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(2, n_init=4, random_state=0)).fit(X)
    compilations.clear()
    grid = {"gaussianmixture__init_params": ["kmeans", "k-means++", "random", "random_from_data"]}
    scores = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X).cv_results_["mean_test_score"]
    assert np.ptp(scores) < 1e-3 and not compilations


def test_given_starts_warm_starts_and_the_limit():
    start = {"means_init": [[4, 70], [3, 65]], "weights_init": [0.5, 0.5], "precisions_init": [np.eye(2)] * 2}
    estimator = GaussianMixture(2, max_iter=2, warm_start=True, **start)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        first = estimator.fit(X).lower_bound_
    assert estimator.n_iter_ == 2 and not estimator.converged_
    estimator.set_params(max_iter=100).fit(X)
    assert estimator.converged_ and estimator.lower_bound_ > first
    assert estimator.means_[0, 0] > estimator.means_[1, 0]
    assert estimator.fit(X).n_iter_ <= 1


def test_a_constant_feature_sits_on_the_floor():
    fitted = GaussianMixture(2, random_state=0).fit(np.column_stack([X[:, 0], np.full(len(X), 7.0)]))
    assert fitted.converged_
    assert_allclose(fitted.covariances_[:, 1, 1], 1e-6, rtol=1e-3)
    assert np.isnan(fitted.covariances_stderr_[:, 1, 1]).all() and np.isfinite(fitted.means_stderr_).all()


def test_the_extras_are_optional_and_say_what_to_install():
    hidden = dict.fromkeys(["matplotlib", "sklearn", "pandas", "formulaic", "numpyro"])
    script = f"import runpy, sys; sys.modules.update({hidden}); runpy.run_path(sys.argv[1])"
    path = Path(__file__).with_name("without_extras.py")
    result = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "Every extra is named" in result.stdout, result.stderr


@pytest.mark.parametrize("scale", [1e3, 1e4])
def test_proportional_columns_in_large_units_get_the_fit_of_one(scale):
    column = scale * X[:, 0]
    fitted = GaussianMixture(2, random_state=0).fit(np.c_[column, 2 * column])
    alone = mixture.GaussianMixture(2, tol=1e-12, random_state=0).fit(column[:, None])
    assert fitted.converged_ and np.isfinite(fitted.means_stderr_).all()
    assert_allclose(np.sort(fitted.means_, 0), np.sort(alone.means_, 0) * [1, 2], rtol=1e-4)
    assert fitted.score(np.c_[column, 2 * column]) == pytest.approx(fitted.lower_bound_)

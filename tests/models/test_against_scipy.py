"""The models and settings that R's answers do not cover agree with direct maximisation."""

import cases
import numpy as np
import pytest
from models.direct import assert_maximises
from models.ordinary import seen_density
from scipy import special, stats

import emjax as em
from emjax import models


def with_gaps(values, share=0.15):
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


@pytest.mark.parametrize(
    ("covariance", "gaps"), [("full", 0.15), ("diag", 0.15), ("tied", 0), ("spherical", 0)]
)
def test_gaussian_mixture(covariance, gaps):
    y = with_gaps(cases.faithful.data / [1, 10], gaps)

    def log_likelihood(p):
        covs = p["cov"] if covariance == "full" else [p["cov"]] * 2
        covs = [np.eye(2) * cov for cov in p["cov"]] if covariance in ("diag", "spherical") else covs
        densities = [seen_density(y - mean, cov) for mean, cov in zip(p["mean"], covs, strict=True)]
        return np.log(p["weight"] @ np.exp(densities)).sum()

    model = models.GaussianMixture(2, covariance=covariance)
    fit = em.fit(model, y)
    assert fit.fast_path == (covariance != "full")
    assert_maximises(model, fit, log_likelihood)


def test_multivariate_regression():
    random = np.random.default_rng(2)
    x = random.normal(size=(80, 3, 2))
    y = with_gaps(x @ [1, -2] + random.normal(size=(80, 3)) @ [[1, 0.5, 0], [0, 1, 2], [0, 0, 3]])
    model = models.MultivariateRegression()
    fit = em.fit(model, {"x": x, "y": y})
    assert_maximises(model, fit, lambda p: seen_density(y - x @ p["coef"], p["cov"]).sum())


def test_log_linear_with_unclassified_units():
    random = np.random.default_rng(3)
    cells = np.indices((2, 3, 2)).reshape(3, -1).T
    y, weights = np.r_[cells, with_gaps(cells, 0.4)], random.integers(3, 40, 24)
    a, b, c = cells.T
    design = np.column_stack([a, b == 1, b == 2, c, a * (b == 1), a * (b == 2), (b == 1) * c, (b == 2) * c])
    fits = np.all((y[:, None] == cells) | np.isnan(y[:, None]), -1)
    model = models.LogLinear((2, 3, 2), [[0, 1], [2, 1]])
    fit = em.fit(model, y, weights=weights)
    assert fit.fast_path
    assert_maximises(model, fit, lambda p: weights @ np.log(fits @ special.softmax(design @ p["coef"])))


def test_two_factors():
    y, model = cases.read("holzinger").to_numpy(), models.FactorAnalysis(2)
    fit = em.fit(model, y)
    assert fit.n_free == 23
    assert fit.params["loading"][0, 1] == 0
    assert np.all(np.diagonal(fit.params["loading"]) > 0)

    def log_likelihood(p):
        return stats.multivariate_normal.logpdf(
            y, p["mean"], p["loading"] @ p["loading"].T + np.diag(p["noise"])
        ).sum()

    assert_maximises(model, fit, log_likelihood)


def test_poisson_glmm_with_an_offset_and_nan_in_the_padding():
    random = np.random.default_rng(4)
    x, offset = np.stack([np.ones((25, 4)), random.normal(size=(25, 4))], -1), random.normal(size=(25, 4)) / 2
    y = random.poisson(np.exp(x @ [0.5, 0.4] + offset + 0.7 * random.normal(size=(25, 1))))
    mask, grid = np.arange(4) < random.integers(1, 5, (25, 1)), np.linspace(-8, 8, 321)[:, None, None]

    def log_likelihood(p):
        rows = stats.poisson.logpmf(y, np.exp(x @ p["coef"] + offset + np.sqrt(p["cov"]) * grid))
        return np.log(0.05 * stats.norm.pdf(grid.ravel()) @ np.exp((rows * mask).sum(-1))).sum()

    model = models.GLMM("poisson")
    fit = em.fit(
        model, {"x": x, "z": x[..., 0], "y": np.where(mask, y, np.nan), "offset": offset, "mask": mask}
    )
    assert fit.n_obs == mask.sum()
    assert_maximises(model, fit, log_likelihood)


@pytest.mark.parametrize("covariance", ["full", "diag", "tied", "spherical"])
def test_the_closed_form_step_is_exact_under_an_offset(covariance):
    y, mean = np.round(cases.faithful.data * [64, 8]) / 64, np.array([[2.0, 7.0], [4.0, 9.0]])
    share = special.softmax(-np.sum((y - mean[:, None]) ** 2, -1) / 2, 0)
    size, new = share.sum(1), share @ y / share.sum(1, keepdims=True)
    full = np.array([np.cov(y.T, aweights=own, bias=True) for own in share])

    def form(covs):
        diag, tied = np.diagonal(covs, 0, 1, 2), np.average(covs, 0, size)
        return {"full": covs, "diag": diag, "tied": tied, "spherical": diag.mean(1)}[covariance]

    start = {"weight": [0.5, 0.5], "mean": mean + 2**30, "cov": form(np.array([np.eye(2)] * 2))}
    step = em.step(models.GaussianMixture(2, covariance=covariance), y + 2**30, start, method=em.methods.EM())
    np.testing.assert_allclose(step["weight"], size / len(y), rtol=1e-10)
    np.testing.assert_allclose(step["mean"] - 2**30, new, atol=1e-6)
    np.testing.assert_allclose(step["cov"], form(full), rtol=1e-10)

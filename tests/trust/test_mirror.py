"""A start from which the likelihood rises to infinity, though it has a finite maximum on the other side."""

import cases
import numpy as np
import pytest
from jax.scipy.stats import norm

import emjax as em
from emjax.constraints import Fixed, Positive


@pytest.mark.parametrize("transform", [lambda fn: fn, cases.quick_jit], ids=["plain", "jit"])
def test_a_reversed_marker_item_does_not_trap_a_factor_model(transform):
    """With three items the model is saturated, so the loadings are ratios of the sample's covariances."""
    random = np.random.default_rng(0)
    y = random.normal(size=(400, 1)) * [0.5, -1, -1] + random.normal(size=(400, 3))
    y -= y.mean(0)
    model = em.Model(
        lambda p, z, y: norm.logpdf(y, p["loading"] * z, p["sd"]).sum() + norm.logpdf(z, 0, p["spread"]),
        em.posteriors.Gaussian(),
        constraints={
            "loading": Fixed(1.0, where=[True, False, False]),
            "sd": Positive(),
            "spread": Positive(),
        },
    )
    start = {"loading": np.ones(3), "sd": np.ones(3), "spread": 1.0}
    fit = transform(lambda y: em.fit(model, y, start, history=True, max_iter=500))(y)
    cov = np.cov(y.T)
    assert fit.converged
    np.testing.assert_allclose(
        fit.params["loading"], [1, cov[1, 2] / cov[0, 2], cov[1, 2] / cov[0, 1]], rtol=1e-3
    )
    heights = np.asarray(fit.history.log_likelihood)[: fit.iterations + 1]
    assert np.diff(heights).min() > -1e-8 and heights[-1] == pytest.approx(float(fit.log_likelihood))
    assert np.isnan(fit.history.log_likelihood[fit.iterations + 1 :]).all()

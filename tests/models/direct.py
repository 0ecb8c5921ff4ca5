"""Check a fit against SciPy's maximum of a likelihood that is written apart from the model."""

import jax
import numpy as np
import pytest
from scipy import optimize

import emjax as em


def assert_maximises(model, fit, log_likelihood):
    """The same value, the same maximum, and the same information, by differences."""
    assert fit.converged
    coordinates = em.coordinates(model, fit.params)
    from_free = jax.jit(coordinates.from_free)
    mode, root = (
        np.asarray(coordinates.to_free(fit.params)),
        np.linalg.cholesky(fit.inference.free_covariance),
    )

    def loss(u):  # u is in the fit's own standard errors
        return -log_likelihood(jax.device_get(from_free(mode + root @ u)))

    zero = np.zeros(len(mode))
    assert -loss(zero) == pytest.approx(float(fit.log_likelihood), abs=1e-6)
    random = np.random.default_rng(0)
    best = optimize.minimize(loss, random.normal(size=len(mode)) / 2, options={"eps": 1e-6, "gtol": 1e-3})
    assert np.linalg.norm(best.x) < 0.01
    for u in random.normal(size=(4, len(mode))) / 100:
        assert loss(u) + loss(-u) - 2 * loss(zero) == pytest.approx(u @ u, rel=0.002)

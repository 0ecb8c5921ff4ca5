"""y = z + noise with z normal: small enough to compile quickly, and all of it is known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import emjax as em

Y = np.random.default_rng(0).normal(1, 2, 20)
START = {"mean": 0.0, "sd": 1.0}
MODE = {"mean": Y.mean(), "sd": np.sqrt(Y.var() - 1)}
STDERR = {"mean": np.sqrt(Y.var() / len(Y)), "sd": Y.var() / MODE["sd"] / np.sqrt(2 * len(Y))}
LOG_LIKELIHOOD = -len(Y) / 2 * np.log(2 * np.pi * np.e * Y.var())


def log_joint(params, z, y):
    return norm.logpdf(z, params["mean"], params["sd"]) + norm.logpdf(y, z)


def posterior(params, y):
    """The mean and standard deviation of z."""
    share = params["sd"] ** 2 / (1 + params["sd"] ** 2)
    return params["mean"] + share * (y - params["mean"]), jnp.sqrt(share)


def draw(key, params, y):
    mean, sd = posterior(params, y)
    return mean + sd * jax.random.normal(key)


def autoregression(correlation, key, params, z, y):
    """A kernel whose autocorrelation is known."""
    mean, _ = posterior(params, y)
    return mean + correlation * (z - mean) + jnp.sqrt(1 - correlation**2) * (draw(key, params, y) - mean)


def statistics(params, z, y):
    return jnp.array([1, z, z**2])


def m_step(params, totals):
    _, mean, square = totals / totals[0]
    return {"mean": mean, "sd": jnp.sqrt(square - mean**2)}


def model(posterior, **options):
    return em.Model(log_joint, posterior, constraints={"sd": em.constraints.Positive()}, **options)


def assert_right(fit):
    assert fit.converged
    for name, stderr in STDERR.items():
        assert abs(fit.params[name] - MODE[name]) < 0.12 * stderr
        assert abs(fit.stderr[name] / stderr - 1) < 0.05
        assert 0 < fit.mc_error[name] <= 0.03 * fit.stderr[name]

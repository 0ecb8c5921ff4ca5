"""Exact EM on a full-covariance Gaussian mixture, written as a plain log density, beside scikit-learn.

Run `python benchmarks/mixture.py` with the `bench` extra. Both sides take the same iterations from the same
start, and must end at the same parameters. A time is that of the whole call, checks of the input included,
divided by the iterations; it is the best of three.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import emjax as em

ITERATIONS = 30


def log_joint(params, z, x):
    return jnp.log(params["weight"][z]) + multivariate_normal.logpdf(x, params["mean"][z], params["cov"][z])


def problem(n, d, k):
    random = np.random.default_rng(0)
    centres = 3 * random.normal(size=(k, d)) / d**0.25
    shapes = np.eye(d) + 0.3 * random.normal(size=(k, d, d)) / d**0.5
    classes, x = random.integers(k, size=n), random.normal(size=(n, d))
    for j in range(k):
        x[classes == j] = centres[j] + x[classes == j] @ shapes[j]
    start = {"weight": np.full(k, 1 / k), "mean": x[:k], "cov": np.stack([np.cov(x.T)] * k)}
    constraints = {"weight": em.constraints.Simplex(), "cov": em.constraints.PositiveDefinite()}
    return em.Model(log_joint, em.posteriors.Discrete(k), constraints=constraints), x, start


def timed(fn):
    began = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - began, result


def iteration(n, d, k):
    model, x, start = problem(n, d, k)

    def ours():
        return em.fit(model, x, start, method=em.methods.EM(), tol=0, max_iter=ITERATIONS, inference=None)

    def peer(threads):
        estimator = GaussianMixture(
            k,
            tol=0,
            reg_covar=0,
            max_iter=ITERATIONS,
            init_params="random_from_data",
            weights_init=start["weight"],
            means_init=start["mean"],
            precisions_init=np.linalg.inv(start["cov"]),
        )
        with threadpool_limits(threads):
            return timed(lambda: estimator.fit(x))

    cold, fit = timed(ours)
    warm = min(timed(ours)[0] for _ in range(3))
    theirs, estimator = min((peer(threads) for threads in (1, None, None)), key=lambda run: run[0])
    pairs = {"weight": estimator.weights_, "mean": estimator.means_, "cov": estimator.covariances_}
    gap = max(np.abs(fit.params[name] - value).max() for name, value in pairs.items())
    assert fit.fast_path and gap < 1e-5, gap
    print(
        f"({n}, {d}, {k}): emjax {1e3 * warm / ITERATIONS:.1f} ms, scikit-learn {1e3 * theirs / ITERATIONS:.1f} ms "
        f"an iteration: {theirs / warm:.1f} times faster. Compilation {cold - warm:.1f} s. Largest gap {gap:.0e}."
    )


def default_fit(n, d, k):
    seconds, fit = timed(lambda: em.fit(*problem(n, d, k)))
    status = em.Status(int(fit.status)).name
    print(
        f"({n}, {d}, {k}), default fit: {status} in {fit.passes} passes and {seconds:.1f} s with compilation."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)
    iteration(200_000, 2, 4)
    iteration(100_000, 10, 8)
    default_fit(20_000, 32, 8)

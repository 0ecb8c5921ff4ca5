"""The rows of the speed table that fit Gaussian mixtures. Each first yields emjax's side, and then its rows."""

import gmmx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture
from timing import Row, at_its_best, calls, compiled, once, seconds, under_jit

import emjax as em

ITERATIONS = 50
#: (N, d, k), and the targets: the plain density and the ready-made model beside scikit-learn, then gmmx.
SIZES = {(200_000, 2, 4): (12, 15, 5), (100_000, 10, 8): (12, 15, 5), (50_000, 32, 8): (4, 5, 2)}


def log_joint(params, z, x):
    return jnp.log(params["weight"][z]) + multivariate_normal.logpdf(x, params["mean"][z], params["cov"][z])


def plain_model(k):
    constraints = {"weight": em.constraints.Simplex(), "cov": em.constraints.PositiveDefinite()}
    return em.Model(log_joint, em.posteriors.Discrete(k), constraints=constraints)


def clusters(n, d, k):
    """Correlated clusters, and a start with random rows for means."""
    random = np.random.default_rng(0)
    centres = 3 * random.normal(size=(k, d)) / d**0.25
    shapes = np.eye(d) + 0.3 * random.normal(size=(k, d, d)) / d**0.5
    classes, x = random.integers(k, size=n), random.normal(size=(n, d))
    for j in range(k):
        x[classes == j] = centres[j] + x[classes == j] @ shapes[j]
    return x, {"weight": np.full(k, 1 / k), "mean": x[:k], "cov": np.stack([np.cov(x.T)] * k)}


def estimator(start, **options):
    return GaussianMixture(
        len(start["weight"]),
        reg_covar=0,
        init_params="random_from_data",
        weights_init=start["weight"],
        means_init=start["mean"],
        precisions_init=np.linalg.inv(start["cov"]),
        **options,
    )


def iteration(size, jitted):
    """The same iterations from the same start. The gap is the largest between any two parameters."""
    x, start = clusters(*size)
    fixed = {"method": em.methods.EM(), "tol": 0, "max_iter": ITERATIONS, "inference": None}
    plain = calls(lambda x: em.fit(plain_model(size[2]), x, start, **fixed), x, jitted=jitted)

    def ready_made(x):
        return em.fit(em.models.GaussianMixture(size[2]), x, start, **fixed)

    ready = calls(ready_made, x, jitted=jitted)
    yield [plain, ready]
    theirs, found = at_its_best(
        *(lambda n=n: estimator(start, tol=0, max_iter=n).fit(x) for n in (ITERATIONS, 4))
    )

    def row(work, peer, ours, time, answer, target, allowed):
        pairs = zip(("weight", "mean", "cov"), answer, strict=True)
        gap = max(np.abs(np.asarray(ours.result.params[name]) - array).max() for name, array in pairs)
        return Row(f"EM iteration, {work}, {size}", peer, ours, time, target, gap, allowed, ITERATIONS)

    answer = (found.weights_, found.means_, found.covariances_)
    yield row("plain log density", "scikit-learn", plain, theirs, answer, SIZES[size][0], 1e-5)
    yield row("`GaussianMixture`", "scikit-learn", ready, theirs, answer, SIZES[size][1], 1e-5)

    with jax.enable_x64(False):  # gmmx has no float64
        single = jnp.asarray(x)
        narrow = under_jit(ready_made, single)  # a plain call would compute in float64
        mixture = gmmx.GaussianMixtureModelJax.from_squeezed(start["mean"], start["cov"], start["weight"])
        fitter = gmmx.EMFitter(max_iter=ITERATIONS, tol=0, reg_covar=0)
        other = compiled(lambda: fitter.fit(single, mixture))
        gmm = other.result.gmm
        answer = (gmm.weights_numpy, gmm.means_numpy, gmm.covariances.values_numpy)
    yield row("`GaussianMixture`, jitted, float32", "gmmx", narrow, other.warm, answer, SIZES[size][2], 0.05)

    n, d, k = size
    square = jnp.ones((1500, 1500))
    peak = 2 * 1500**3 / compiled(lambda: square @ square).warm
    least = 4 * n * k * (d + 1) * (d + 2) / 2 / peak
    yield (
        f"At {size}, a pass's two matrix products would take {seconds(least)} at this machine's "
        f"{peak / 1e9:.0f} GFLOP/s: {least * ITERATIONS / ready.warm:.0%} of an iteration."
    )


def overlap(jitted):
    """scikit-learn is timed up to the iteration that first comes within 0.01 of the maximum."""
    random = np.random.default_rng(0)
    x = random.normal(random.choice([0, 2, 4], 40_000, p=[0.3, 0.4, 0.3]))[:, None]
    start = {
        "weight": np.full(3, 1 / 3),
        "mean": np.quantile(x, [0.2, 0.5, 0.8], 0),
        "cov": np.full((3, 1, 1), x.var()),
    }
    ours = calls(lambda x: em.fit(em.models.GaussianMixture(3), x, start), x, jitted=jitted)
    yield [ours]
    best, peer, spent = (
        float(ours.result.log_likelihood),
        estimator(start, tol=0, max_iter=100, warm_start=True),
        0,
    )
    for _ in range(100):
        time = at_its_best(lambda: peer.fit(x), lambda: estimator(start, max_iter=5).fit(x), repeats=1)[0]
        short = best - len(x) * np.array(peer.lower_bounds_)
        spent += time * np.mean(short > 0.01)
        if short[-1] <= 0.01:
            break
    yield Row(
        "to within 0.01 of the maximum, overlapping, N 40k",
        "scikit-learn",
        ours,
        spent,
        500,
        abs(short[-1]),
        0.01,
    )


def batch(_):
    """emjax also gives standard errors, and stops nearer. The gap is the largest in log-likelihood."""
    random = np.random.default_rng(0)
    xs = random.normal(4.0 * (random.random((2000, 200, 1)) < 0.4))
    start = {"weight": np.full(2, 0.5), "mean": np.array([[-0.5], [4.5]]), "cov": np.ones((2, 1, 1))}
    ours = under_jit(jax.vmap(lambda x: em.fit(em.models.GaussianMixture(2), x, start)), xs)
    yield [ours]
    theirs, found = at_its_best(
        *(
            lambda n=n: [estimator(start, tol=1e-6, max_iter=10_000).fit(x) for x in xs[:n]]
            for n in (2000, 50)
        )
    )
    gap = np.abs(ours.result.log_likelihood - 200 * np.array([each.lower_bound_ for each in found])).max()
    yield Row(
        "2,000 data sets of 200 rows, jitted, with standard errors",
        "scikit-learn, without",
        ours,
        theirs,
        20,
        gap,
        0.02,
    )


def restarts(jitted):
    """Each side draws its own starts, by k-means. The gap is in the best log-likelihood."""
    x = clusters(5000, 2, 4)[0]
    ours = calls(lambda x: em.fit(em.models.GaussianMixture(4), x, restarts=64), x, jitted=jitted)
    yield [ours]
    options = {"tol": 1e-7, "max_iter": 10_000, "reg_covar": 0, "random_state": 0}
    theirs, found = at_its_best(
        *(lambda n=n: GaussianMixture(4, n_init=n, **options).fit(x) for n in (64, 2))
    )
    gap = abs(ours.result.log_likelihood - len(x) * found.score(x))
    yield Row("64 restarts, (5000, 2, 4)", "scikit-learn's `n_init`", ours, theirs, 20, gap, 0.01)


def information(_):
    """The peer's time is linear in N, and it is taken on 2,000 rows, in chunks, and multiplied by 50."""
    (x, params), model, some = clusters(100_000, 10, 8), plain_model(8), 2000
    ours = calls(lambda x: em.information(model, x, params, kind="louis"), x, jitted=False)
    yield [ours]
    space = em.coordinates(model, params)

    def log_likelihood(free, rows):
        joint = jax.vmap(jax.vmap(log_joint, (None, 0, None)), (None, None, 0))
        return logsumexp(joint(space.from_free(free), jnp.arange(8), rows), axis=1).sum()

    # Guarded as emjax's own code is, since this Hessian can hang an older jaxlib.
    hessian = em._runtime.compiled.compiled(
        lambda free, rows: jax.hessian(log_likelihood)(free, rows), runs=1e6
    )
    free, chunks = space.to_free(params), x[:some].reshape(-1, 250, 10)
    hessian(free, chunks[0])
    theirs, direct = once(lambda: sum(hessian(free, rows) for rows in chunks))
    gap = np.abs(em.information(model, x[:some], params) + direct).max() / np.abs(direct).max()
    yield Row(
        "Louis information, (100000, 10, 8)", "`jax.hessian`", ours, theirs * len(x) / some, 100, gap, 1e-8
    )


def large_default_fit(_):
    """From a k-means++ start. From random rows, a component can collapse onto fewer than 32 points."""
    yield []
    x = clusters(20_000, 32, 8)[0]
    time, fit = once(lambda: em.fit(plain_model(8), x, em.models.GaussianMixture(8).init))
    yield (
        f"At (20000, 32, 8), the plain density's default fit ends {em.Status(int(fit.status)).name} in "
        f"{fit.passes} passes and {seconds(time)}, compilation included."
    )

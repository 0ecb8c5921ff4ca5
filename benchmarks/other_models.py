"""The rows of the speed table that fit hidden Markov, mixed and latent class models, and the cold start."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, at_its_best, calls, compiled, once, seconds

import emjax as em

ITERATIONS = 50
STATES, CHANNELS = 5, 3
ROOT = Path(__file__).parent.parent


def switching(sequences, steps):
    """Series from a Gaussian HMM, and a start."""
    random, k, d = np.random.default_rng(0), STATES, CHANNELS
    means = 2 * random.normal(size=(k, d))
    jumps = (random.random((sequences, steps)) < 0.1) * random.integers(1, k, (sequences, steps))
    y = random.normal(means[(random.integers(k, size=(sequences, 1)) + jumps.cumsum(1)) % k])
    start = {"initial": np.full(k, 1 / k), "transition": 0.5 * np.eye(k) + 0.1}
    start |= {"mean": means + 0.5 * random.normal(size=(k, d)), "cov": np.stack([2 * np.eye(d)] * k)}
    return y, start


def markov(sequences, steps, targets, jitted):
    """The same iterations from the same start. The gap is in the means; dynamax cannot drop its small prior."""
    from dynamax.hidden_markov_model import GaussianHMM as Dynamax
    from hmmlearn.hmm import GaussianHMM

    (y, start), (k, d) = switching(sequences, steps), (STATES, CHANNELS)
    fixed = {"method": em.methods.EM(), "tol": 0, "max_iter": ITERATIONS, "inference": None}
    ours = calls(lambda y: em.fit(em.models.GaussianHMM(k), y, start, **fixed), y, jitted=jitted)
    yield [ours]

    def hmmlearn(iterations):
        options = {"tol": -np.inf, "init_params": "", "implementation": "scaling", "covars_prior": 0}
        peer = GaussianHMM(k, "full", n_iter=iterations, **options)
        peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = start.values()
        return peer.fit(y.reshape(-1, d), [steps] * sequences).means_

    peer = Dynamax(k, d, initial_probs_concentration=1 + 1e-9, transition_matrix_concentration=1 + 1e-9)
    names = ("initial_probs", "transition_matrix", "emission_means", "emission_covariances")
    params, properties = peer.initialize(**dict(zip(names, map(jnp.asarray, start.values()), strict=True)))
    run = jax.jit(
        lambda params, y: peer.fit_em(params, properties, y, num_iters=ITERATIONS, verbose=False)[0]
    )
    other = compiled(lambda: run(params, y).emissions.means)

    work = f"EM iteration, Gaussian HMM, {sequences} × {steps} steps"
    runs = {"hmmlearn": at_its_best(lambda: hmmlearn(ITERATIONS), lambda: hmmlearn(3)), "dynamax": other[::2]}
    for (name, (time, found)), target in zip(runs.items(), targets, strict=True):
        yield Row(
            work, name, ours, time, target, np.abs(ours.result.params["mean"] - found).max(), 1e-3, ITERATIONS
        )


def mixed(_):
    """Random intercepts and slopes, by maximum likelihood. The gap is in the log-likelihood."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    random, groups = np.random.default_rng(0), np.repeat(np.arange(5000), 10)
    x = np.c_[np.ones(len(groups)), random.normal(size=(len(groups), 2))]
    effects = random.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.5]], 5000)[groups]
    y = x @ [1, 2, -1] + (x[:, :2] * effects).sum(1) + random.normal(size=len(groups))
    rows = {"x": x, "z": x[:, :2], "y": y}
    ours = calls(lambda rows: em.fit(em.models.LinearMixed(), em.group(rows, groups)), rows, jitted=False)
    yield [ours]

    def peer(rows):
        return MixedLM(y[:rows], x[:rows], groups[:rows], x[:rows, :2]).fit(reml=False)

    theirs, found = at_its_best(lambda: peer(len(y)), lambda: peer(1000))
    gap = abs(ours.result.log_likelihood - found.llf)
    yield Row(
        "linear mixed model, 5,000 groups, with standard errors", "statsmodels", ours, theirs, 30, gap, 0.01
    )


def classes(jitted):
    """Four classes, each side from its own start, with no standard errors. The gap is in the log-likelihood."""
    from stepmix.stepmix import StepMix

    random = np.random.default_rng(0)
    y = 1 * (
        random.random((100_000, 20)) < random.uniform(0.2, 0.8, (4, 20))[random.integers(4, size=100_000)]
    )
    ours = calls(lambda y: em.fit(em.models.LatentClass(4), y, inference=None), y, jitted=jitted)
    yield [ours]

    def peer(iterations):
        options = {"abs_tol": 1e-9, "max_iter": iterations, "random_state": 0, "progress_bar": 0}
        return StepMix(4, measurement="binary", **options).fit(y)

    theirs, found = at_its_best(lambda: peer(10_000), lambda: peer(3))
    gap = abs(ours.result.log_likelihood - len(y) * found.score(y))
    yield Row("latent classes, N 100k, 20 items, to the maximum", "StepMix", ours, theirs, 30, gap, 0.01)


def passes(_):
    yield []
    table, deaths = (
        np.loadtxt(ROOT / "tests/data/deaths_starts.csv", delimiter=",", skiprows=1),
        em.datasets.deaths(),
    )
    starts = {"weight": np.c_[table[:, 0], 1 - table[:, 0]], "rate": table[:, 1:]}
    model = em.models.PoissonMixture(2)
    fits = jax.vmap(lambda start: em.fit(model, deaths["deaths"], start, weights=deaths["count"]))(starts)
    reached = np.sum(fits.log_likelihood > fits.log_likelihood.max() - 1e-6)
    yield (
        f"On `deaths`, {reached} of 200 starts reach the maximum, in a median of {np.median(fits.passes):g} passes. "
        "R's SQUAREM takes 78, to a tighter tolerance."
    )


def cold_start(_):
    """Whole processes, by turns, with no persistent cache."""
    yield []
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    bare = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"

    def run(program):
        return once(lambda: subprocess.run([sys.executable, "-c", program], check=True, capture_output=True))[
            0
        ]

    ours, theirs = np.min([(run(example), run(bare)) for _ in range(3)], axis=0)
    yield (
        f"The README's example takes {seconds(ours)} from a cold start, {ours / theirs:.1f} times the "
        f"{seconds(theirs)} of a bare `import jax` and one tiny `jit` (target 6)."
    )

"""emjax on a GPU, beside its peers: `python benchmarks/gpu.py`. It needs the `bench` and `cuda` extras.

Each answer is first checked against emjax's own on the same machine's CPU. With no GPU it runs the accelerator's
programs on the CPU at small sizes, which checks the answers and says nothing of speed.
"""

import argparse
import contextlib
import os
import sys
import time
import warnings
from importlib.util import find_spec
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from large_jobs import cell_types, many_states
from other_models import CHANNELS, STATES, switching
from timing import HEAD, Row, compiled, line, once, seconds

import emjax as em

ITERATIONS = 10
FIXED = {"method": em.methods.EM(), "tol": 0, "max_iter": ITERATIONS, "inference": None}
#: In standard errors: emjax's default in float64, which the hand-written EM must reach too.
TOLERANCE = 1e-4
CPU, DEVICE = jax.devices("cpu")[0], jax.devices()[0]


def on_device():
    return (
        mock.patch.dict(os.environ, EMJAX_PLATFORM="accelerator")
        if DEVICE == CPU
        else contextlib.nullcontext()
    )


def largest_gap(one, other):
    return max(
        jax.tree.leaves(jax.tree.map(lambda a, b: np.abs(np.asarray(a) - np.asarray(b)).max(), one, other))
    )


def by_hand(x, start):
    """One normal mixture by EM, until Aitken's estimate of the gain left is as small as emjax's; and its errors."""

    def logits(weight, mean, variance):
        return jnp.log(weight) - (jnp.log(2 * np.pi * variance) + (x[:, None] - mean) ** 2 / variance) / 2

    def step(state):
        params, value, gain, _, count = state
        each = logsumexp(found := logits(*params), 1)
        r = jnp.exp(found - each[:, None])
        mean = x @ r / r.sum(0)
        params = r.mean(0), mean, (r * (x[:, None] - mean) ** 2).sum(0) / r.sum(0)
        return params, each.sum(), each.sum() - value, gain, count + 1

    def going(state):
        _, _, gain, before, count = state
        return (count < 4) | (
            (gain > TOLERANCE**2 / 2 * jnp.maximum(1 - gain / before, 1e-3)) & (count < 10_000)
        )

    first = start["weight"], start["mean"][:, 0], start["cov"][:, 0]
    weight, mean, variance = jax.lax.while_loop(going, step, (first, 0.0, 0.0, 0.0, 0))[0]
    hessian = jax.hessian(lambda t: logsumexp(logits(jnp.array([t[0], 1 - t[0]]), t[1:3], t[3:]), 1).sum())
    covariance = jnp.linalg.inv(-hessian(jnp.concatenate([weight[:1], mean, variance])))
    return mean, jnp.sqrt(jnp.diagonal(covariance))[1:3]


def batch(small):
    """The CPU fits a part of the data sets, and its time is scaled up. The gap is in the means and their errors."""
    fits, part = (64, 64) if small else (100_000, 5_000)
    random = np.random.default_rng(0)
    x = random.normal(4.0 * (random.random((fits, 200)) < 0.4))
    start = {"weight": np.full(2, 0.5), "mean": np.array([[-0.5], [4.5]]), "cov": np.ones((2, 1))}

    def fit(x):
        found = em.fit(em.models.GaussianMixture(2, covariance="diag"), x, start)
        return found.params["mean"][:, 0], found.stderr["mean"][:, 0]

    def timed(fn, data):
        run = jax.jit(jax.vmap(lambda x: fn(x)))
        return compiled(lambda: run(data))

    with jax.default_device(CPU):
        host = timed(fit, jax.device_put(x[:part], CPU))
    with on_device():
        ours = timed(fit, jax.device_put(x))
    theirs = timed(lambda x: by_hand(x, start), jax.device_put(x))
    work, some = (
        f"{fits:,} data sets of 200 rows, with standard errors",
        [leaf[:part] for leaf in ours.result],
    )
    yield Row(
        work,
        "emjax on the CPU",
        ours,
        host.warm * fits / part,
        30,
        largest_gap(tuple(some), host.result),
        1e-3,
    )
    yield Row(work, "vmapped EM by hand", ours, theirs.warm, 3, largest_gap(ours.result, theirs.result), 1e-3)


def checked(model, x, start):
    """The largest gap between the device's iterates and the CPU's."""
    with jax.default_device(CPU):
        expected = em.fit(model, x, start, **FIXED).params
    with on_device():
        return largest_gap(em.fit(model, jnp.asarray(x), start, **FIXED).params, expected)


def mixture(small):
    """In float32, since gmmx has no other precision. The bandwidth is that of summing an array."""
    import gmmx
    from mixtures import clusters

    size = (5_000 if small else 10_000_000, 10, 8)
    (x, start), model = clusters(*size), em.models.GaussianMixture(8)
    work = f"EM iteration, Gaussian mixture, {size}"
    with jax.enable_x64(False):
        gap, x = checked(model, x[:100_000], start), jnp.asarray(x)
        with on_device():  # data that lies on the device keeps its precision
            ours = compiled(lambda: em.fit(model, x, start, **FIXED).params["mean"])
        first = gmmx.GaussianMixtureModelJax.from_squeezed(start["mean"], start["cov"], start["weight"])
        with jax.default_matmul_precision("highest"):
            theirs = compiled(lambda: gmmx.EMFitter(max_iter=ITERATIONS, tol=0, reg_covar=0).fit(x, first))
        large = jnp.ones(2**20 if small else 2**29)
        reading = compiled(large.sum).warm * x.size / large.size
    yield Row(work, "reading the data once", ours, reading * ITERATIONS, 0.5, gap, 0.05, ITERATIONS)
    yield Row(
        work,
        "gmmx",
        ours,
        theirs.warm,
        3,
        largest_gap(ours.result, theirs.result.gmm.means_numpy),
        0.05,
        ITERATIONS,
    )


def chain(sequences, steps):
    """dynamax at its best is the sooner of its own EM and an EM on its parallel smoother."""
    (y, start), (k, d) = switching(sequences, steps), (STATES, CHANNELS)
    model = em.models.GaussianHMM(k)
    gap, y = checked(model, y[:100, : 2**15], start), jnp.asarray(y)
    with on_device():
        ours = compiled(lambda: em.fit(model, y, start, **FIXED).params["mean"])

    work = f"EM iteration, Gaussian HMM, {sequences:,} × {steps:,} steps"
    if not find_spec("dynamax"):
        yield Row(work, "none is installed", ours, np.nan, 2, gap, 1e-2, ITERATIONS)
        return
    from dynamax.hidden_markov_model import GaussianHMM, parallel_hmm_smoother

    class Parallel(GaussianHMM):
        def e_step(self, params, emissions, inputs=None):
            found = parallel_hmm_smoother(*self._inference_args(params, emissions, inputs))
            parts = zip((self.initial_component, self.transition_component), params, strict=False)
            counts = [part.collect_suff_stats(own, found, inputs) for part, own in parts]
            emitted = self.emission_component.collect_suff_stats(params.emissions, found, emissions, inputs)
            return (*counts, emitted), found.marginal_loglik

    def timed(kind, iterations, y=y):
        peer = kind(k, d, initial_probs_concentration=1 + 1e-9, transition_matrix_concentration=1 + 1e-9)
        names = ("initial_probs", "transition_matrix", "emission_means", "emission_covariances")
        params, properties = peer.initialize(
            **dict(zip(names, map(jnp.asarray, start.values()), strict=True))
        )
        run = jax.jit(lambda y: peer.fit_em(params, properties, y, num_iters=iterations, verbose=False)[0])
        code = run.lower(y).compile()
        took, found = min((once(lambda: code(y)) for _ in range(2)), key=lambda run: run[0])
        return took, found.emissions.means

    # A sequential pass over a million steps takes a minute, so the choice is made on the first of them.
    sooner = min((GaussianHMM, Parallel), key=lambda kind: timed(kind, 2, y[:, : 2**13])[0])
    took, found = timed(sooner, ITERATIONS)
    yield Row(work, "dynamax", ours, took, 2, max(gap, largest_gap(ours.result, found)), 1e-2, ITERATIONS)


def defaults(small):
    """Whole fits with default settings, in float64, from data on the host. The gap is in the log-likelihood."""
    random, rows = np.random.default_rng(0), 2_000 if small else 1_000_000
    x = random.normal(size=(rows, 5)) + 2.5 * random.normal(size=(4, 5))[random.integers(4, size=rows)]
    jobs = {f"`GaussianMixture(4)`, {rows:,} × 5": lambda: em.fit(em.models.GaussianMixture(4), x)}
    if not small:
        jobs |= {f"`{job.__name__}`": job(np.random.default_rng(0)).fit for job in (cell_types, many_states)}
    for work, fit in jobs.items():
        with jax.default_device(CPU):
            host = compiled(fit)
        with jax.default_device(DEVICE), on_device():
            ours = compiled(fit)
        gap = abs(float(ours.result.log_likelihood) - float(host.result.log_likelihood))
        yield Row(work, f"emjax on the CPU, first in {seconds(host.cold)}", ours, host.warm, 1, gap, 1e-3)


PARTS = {
    "defaults": defaults,
    "batch": batch,
    "mixture": mixture,
    "long": lambda small: chain(1, 2**11 if small else 2**20),
    "many": lambda small: chain(*((20, 100) if small else (10_000, 500))),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--small", action="store_true", help="the sizes that a CPU gets")
    arguments, began, right = parser.parse_args(), time.perf_counter(), True
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(
        "No GPU was found, so only the gaps mean anything." if DEVICE == CPU else DEVICE.device_kind,
        end="\n\n",
    )
    print(line(HEAD), line(["---"] * len(HEAD)), sep="\n")
    for part in arguments.parts or PARTS:
        for row in PARTS[part](arguments.small or DEVICE == CPU):
            print(line(row.cells()), flush=True)
            right &= bool(row.gap <= row.allowed)
    print(f"\nIn {seconds(time.perf_counter() - began)}.")
    sys.exit(not right)

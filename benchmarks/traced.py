"""A fit under a transform: `python benchmarks/traced.py [--beside REVISION] [job ...]`.

Each job fits mixtures of two normals in a fresh process. The first call includes tracing and compilation.
"""

import argparse
import json
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from revisions import in_fresh_process, sources
from timing import once, seconds, show

import emjax as em

#: Warm calls, of which the best counts.
REPEATS = 25
SAMPLES = (random := np.random.default_rng(0)).normal(4.0 * random.integers(0, 2, (2000, 150)))
START = {"weight": [0.5, 0.5], "mean": [1.0, 3.0], "sd": [1.0, 1.0]}
MODEL = em.Model(
    lambda p, z, y: jnp.log(p["weight"][z]) + norm.logpdf(y, p["mean"][z], p["sd"][z]),
    em.posteriors.Discrete(2),
    constraints={"weight": em.constraints.Simplex(), "sd": em.constraints.Positive()},
)


def errors(y):
    return em.fit(MODEL, y, START).stderr["mean"]


JOBS = {
    "single": (errors, SAMPLES[0]),
    "batch": (jax.vmap(errors), SAMPLES),
    "gradient": (jax.grad(lambda y: em.fit(MODEL, y, START).params["mean"][0]), SAMPLES[0]),
    "restarts": (
        jax.vmap(lambda y: em.fit(em.models.GaussianMixture(2), y, restarts=4).stderr["mean"]),
        SAMPLES[:200],
    ),
}


def measure(name):
    """The first call, the best warm one, and the typical size of the answer."""
    jax.config.update("jax_enable_x64", True)
    fn, data = jax.jit(JOBS[name][0]), JOBS[name][1]
    first, value = once(lambda: fn(data))
    return first, min(once(lambda: fn(data))[0] for _ in range(REPEATS)), float(np.median(np.abs(value)))


def compare(names, revision):
    rows, ratios = [], []
    with sources(revision) as folders:
        for name in names:
            (first, warm, answer), *others = (in_fresh_process(__file__, source, name) for source in folders)
            rows.append([name, seconds(first), seconds(warm)])
            for other_first, other_warm, other_answer in others:
                if not np.isclose(answer, other_answer, rtol=1e-3):
                    raise SystemExit(f"{name} gives {answer}, and {other_answer} at {revision}.")
                ratios.append(other_first / first)
                rows[-1] += [seconds(other_first), seconds(other_warm), f"{ratios[-1]:.1f}×"]
    beside = [f"{revision}, first", f"{revision}, warm", "sooner"] if revision else []
    show(["job", "first call", "warm", *beside], *rows)
    if ratios:
        print(f"Geometric mean: {statistics.geometric_mean(ratios):.2f}× (target 4)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--beside", metavar="REVISION", help="a git revision to compare with")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(measure(arguments.jobs[0])))
    else:
        compare(arguments.jobs or JOBS, arguments.beside)

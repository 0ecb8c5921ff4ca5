"""Every method on six problems, from the same random starts: passes, time, and the share that reach the best mode.

    python benchmarks/methods.py            # everything; most of its half hour is compilation
    python benchmarks/methods.py prepare    # compile, count and save; the machine need not be quiet
    python benchmarks/methods.py time       # time what was saved, and print the tables

The time is that of the fit's loop, from a start to a verified stop. The checks that `fit` makes before and
after it cost the same for every method, and would hide the differences on small problems.
"""

import argparse
import pickle
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax.experimental import serialize_executable
from jax.scipy.special import polygamma
from jax.scipy.stats import poisson
from timing import show

import emjax as em
from emjax import methods, models
from emjax._api.fit import _plan
from emjax._api.inputs import pose, read_table
from emjax._fitting.records import Starts
from emjax._fitting.traced_driver import run_traced
from emjax._runtime.compiled import compiled

jax.config.update("jax_enable_x64", True)

DATA = Path(__file__).parents[1] / "tests" / "data"
STARTS = 60
#: A slow method runs starts for this many CPU-seconds only. Auto and EM always run them all.
PATIENCE = 1.5
TIMING_SECONDS = 0.15


class Problem(NamedTuple):
    model: em.Model
    data: object
    start: Callable  # of a NumPy generator
    weights: object = None
    information: Callable | None = None


def deaths():
    def information(params, y):
        def chances(params):
            return poisson.pmf(jnp.arange(40)[:, None], params["rate"]) @ params["weight"]

        slopes = jnp.concatenate(jax.tree.leaves(jax.jacfwd(chances)(params)), axis=1)
        return slopes.T / chances(params) @ slopes

    def start(r):
        return {"weight": r.dirichlet([2, 2]), "rate": r.uniform(0.1, 5, 2)}

    table = em.datasets.deaths()
    return Problem(models.PoissonMixture(2), table["deaths"], start, table["count"], information)


def ducklings():
    def information(params, y):
        return jnp.diag(polygamma(1, params["alpha"])) - polygamma(1, params["alpha"].sum())

    data = pd.DataFrame(em.datasets.ducklings())
    return Problem(models.Dirichlet(), data, lambda r: {"alpha": r.lognormal(0.5, 1, 3)}, None, information)


def overlap():
    r = np.random.default_rng(0)
    x = r.normal(r.choice([0, 2.5, 5], 2000, p=[0.3, 0.4, 0.3]))

    def start(r):
        return {"weight": np.ones(3) / 3, "mean": r.choice(x, (3, 1)), "cov": np.full((3, 1, 1), x.var())}

    return Problem(models.GaussianMixture(3), x, start)


def classes():
    r = np.random.default_rng(1)
    y = r.random((800, 10)) < r.uniform(0.15, 0.85, (4, 10))[r.choice(4, 800, p=[0.4, 0.3, 0.2, 0.1])]

    def start(r):
        return {"weight": np.ones(4) / 4, "prob": r.dirichlet([3, 3], (4, 10))}

    return Problem(models.LatentClass(4), 1.0 * y, start)


def lsat():
    def start(r):
        return {"intercept": r.normal(0, 1, 5), "slope": r.uniform(0.3, 2, 5)}

    table = pd.read_csv(DATA / "lsat.csv")
    return Problem(models.ItemResponse(), table.iloc[:, :5], start, table["count"])


def sleepstudy():
    def start(r):
        cov = np.diag(r.lognormal([6, 3]))
        return {"coef": r.normal([250, 10], [50, 10]), "cov": cov, "noise": r.lognormal(7)}

    table = pd.DataFrame(em.datasets.sleepstudy())
    design = np.c_[np.ones(len(table)), table.days]
    return Problem(
        models.LinearMixed(), em.group({"x": design, "z": design, "y": table.reaction}, table.subject), start
    )


PROBLEMS = {make.__name__: make for make in (deaths, ducklings, overlap, classes, lsat, sleepstudy)}


def every_method(problem):
    """Each accelerator wraps the cheaper base, and each key is a block. With no prior, OneStepLate is EM."""
    base = methods.EM() if problem.model.m_step else methods.EMGradient()
    keys = list(problem.start(np.random.default_rng(0)))
    if len(keys) == 1:
        keys = [{keys[0]: row} for row in np.eye(3, dtype=bool)]
    plain = "Auto EM EMGradient Titterington Newton LouisAitken EmpiricalInformation QuasiNewton"
    wrappers = "ConjugateGradient Aitken RankOne MinimalPolynomial Epsilon SQUAREM Anderson"
    return (
        {name: getattr(methods, name)() for name in plain.split()}
        | {"Scoring": problem.information and methods.Scoring(problem.information)}
        | {"GEM": methods.GEM(optax.adam(0.05), steps=3)}
        | {"ECM": methods.ECM(keys), "ECME": methods.ECME(keys[1:], direct=keys[:1])}
        | {name: getattr(methods, name)(base) for name in wrappers.split()}
    )


@compiled
def loop(posed, plan, x):
    ended = run_traced(posed, plan, Starts(x[None], jnp.zeros(1, bool), jnp.zeros((1, 2), jnp.uint32)))
    return ended.status[0], ended.passes[0], ended.point.log_likelihood[0]


def prepare(name, wanted, folder):
    problem, r = PROBLEMS[name](), np.random.default_rng(0)
    starts = [problem.start(r) for _ in range(STARTS)]
    coordinates = em.coordinates(problem.model, starts[0])
    xs = [np.asarray(coordinates.to_free(start)) for start in starts]
    posed = pose(
        problem.model, coordinates, read_table(problem.model, problem.data, problem.weights), fast=True
    )
    for label, method in every_method(problem).items():
        if method is None or (wanted and label not in wanted):
            continue
        plan = _plan(posed, method.prepared_for(problem.model, posed, xs[0]), None, None, None, False)
        leaves, structure = jax.tree.flatten((posed, plan))
        leaves = jax.device_get(leaves)
        program = jax.jit(lambda leaves, x: loop(*jax.tree.unflatten(structure, leaves), x))  # noqa: B023
        program, results = program.lower(leaves, xs[0]).compile(), []
        began = time.process_time()
        for x in xs:
            results.append(jax.device_get(program(leaves, x)))
            if label not in ("Auto", "EM") and time.process_time() - began > PATIENCE:
                break
        saved = serialize_executable.serialize(program), leaves, xs, np.array(results, float)
        (folder / f"{name}.{label}.pickle").write_bytes(pickle.dumps(saved))
        print(
            name, label, f"{len(results)} starts, median {np.median(saved[3][:, 1]):.0f} passes", flush=True
        )


def timed(path):
    """Milliseconds a start. If not all the starts fit in the time, the rest are reckoned by their passes."""
    program, leaves, xs, results = pickle.loads(path.read_bytes())
    program, leaves = serialize_executable.deserialize_and_load(*program), jax.device_put(leaves)
    jax.block_until_ready(program(leaves, xs[0] * np.nan))
    seconds, began = np.full(len(results), np.inf), time.perf_counter()
    for index in np.tile(np.arange(len(results)), 3):
        before = time.perf_counter()
        jax.block_until_ready(program(leaves, xs[index]))
        seconds[index] = min(seconds[index], time.perf_counter() - before)
        if time.perf_counter() - began > TIMING_SECONDS:
            break
    done, passes = np.isfinite(seconds), results[:, 1]
    return 1000 * seconds[done].sum() / passes[done].sum() * passes.mean(), results


def report(names, folder):
    jnp.linalg.cholesky(jnp.eye(2))  # loads LAPACK, which the saved programs call
    table, verdicts = {}, []
    for name in names:
        found = {path.suffixes[0][1:]: timed(path) for path in sorted(folder.glob(f"{name}.*.pickle"))}
        every = np.concatenate([results for _, results in found.values()])
        best, shares = every[every[:, 0] == em.Status.CONVERGED, 2].max(), {}
        for label, (milliseconds, results) in found.items():
            shares[label] = np.mean((results[:, 0] == em.Status.CONVERGED) & (results[:, 2] > best - 1e-3))
            few = f" of {len(results)}" if len(results) < STARTS else ""
            cell = f"{np.median(results[:, 1]):,.0f} · {float(f'{milliseconds:.2g}'):,g} · {shares[label]:.0%}{few}"
            table.setdefault(label, {})[name] = cell
        # A method that mostly gives up is not the fastest.
        rivals = [
            k for k, (_, results) in found.items() if k != "Auto" and np.mean(results[:, 0] == 0) >= 0.5
        ]
        rival = min(rivals, key=lambda label: found[label][0])
        ratio = found["Auto"][0] / found[rival][0]
        verdicts.append([name, rival, f"{ratio:.2f}", f"{shares['Auto']:.0%}", f"{shares['EM']:.0%}"])
    print(f"{platform.machine()}, jax {jax.__version__}. Median passes · mean ms · best mode reached.\n")
    order = [label for label in every_method(deaths()) if label in table]
    show(["method", *names], *([f"`{k}`", *(table[k].get(name, "") for name in names)] for k in order))
    show(["problem", "fastest other", "Auto's time / its time", "best mode: Auto", "EM"], *verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stage", nargs="?", choices=["prepare", "time"])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", help="prepare only these")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "build" / "methods")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.stage != "time":
        for name in options.problems:
            prepare(name, options.methods, options.folder)
    if options.stage != "prepare":
        report(options.problems, options.folder)

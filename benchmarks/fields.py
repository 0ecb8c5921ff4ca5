"""Effects in time, in space and in families, beside TMB: `python benchmarks/fields.py [part ...]`.

The first part needs `Rscript` with TMB and a C++ compiler. Give R a fast BLAS, such as OpenBLAS.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from jobs import has_r, in_fresh_process, main
from scipy import io, signal, sparse
from scipy.sparse.linalg import splu
from timing import line, once, seconds

import emjax as em
from emjax.constraints import Interval, Positive
from emjax.effects import AR1, Neighbours, Pedigree
from emjax.models import GLMM, LinearMixed
from emjax.posteriors import Chain, Quadrature

HERE = Path(__file__).resolve().parent


def autoregression(random, shape, rho, sd):
    """Stationary along the last axis. `sd` is that of an innovation."""
    shocks = random.normal(0, sd, shape)
    shocks[..., 0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def log_volatility(params, h, y):
    spread = jnp.full(len(h), params["sd"]).at[0].divide(jnp.sqrt(1 - params["rho"] ** 2))
    moves = norm.logpdf(h, jnp.append(0, params["rho"] * h[:-1]), spread)
    return moves + norm.logpdf(y, 0, jnp.exp((params["mean"] + h) / 2))


def volatility(steps=100_000, sd=0.25):
    """Each job gives its fit as a function; and for TMB the rows, the matrix and the same start."""
    random = np.random.default_rng(0)
    y = np.exp((autoregression(random, steps, 0.95, sd) - 1) / 2) * random.normal(size=steps)
    constraints = {"sd": Positive(), "rho": Interval(-1, 1)}
    model = em.Model(log_volatility, Chain(Quadrature(nodes=1)), constraints=constraints)
    start = {"mean": 0.0, "sd": 0.5, "rho": 0.8}
    return (
        lambda: em.fit(model, y[None], start),
        pd.DataFrame({"y": y}),
        None,
        [0, np.log(0.5), np.arctanh(0.8)],
    )


def lattice(side=100):
    random, area = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    pairs = np.vstack([np.c_[own[:-1].ravel(), own[1:].ravel()] for own in (area, area.T)])
    ends = np.tile([1.0, -1], len(pairs)), (np.repeat(np.arange(len(pairs)), 2), pairs.ravel())
    root = sparse.vstack([0.9**0.5 * sparse.csr_array(ends), 0.1**0.5 * sparse.eye_array(side**2)]) / 0.8
    effects = splu((root.T @ root).tocsc()).solve(root.T @ random.normal(size=root.shape[0]))
    frame = pd.DataFrame({"area": area.ravel(), "x": random.normal(size=side**2)})
    frame["y"] = random.poisson(np.exp(1 + 0.3 * frame.x + effects))

    def fit():
        model = GLMM("poisson", structure={"area": Neighbours(pairs)})
        return em.fit(model, em.design(frame, y="y", x="x", effects={"area": "1"}))

    return fit, frame, sparse.csr_array(ends).T @ sparse.csr_array(ends), [1, -0.5, 0, 0.3]


def pedigree(generations=10, size=2000, sires=50):
    """Half of each generation are dams. All but the founders have a record."""
    random, young = np.random.default_rng(0), np.arange(size, generations * size)
    before = (young // size - 1) * size
    sire, dam = (
        before + random.integers(sires, size=len(young)),
        before + random.integers(size // 2, size, len(young)),
    )
    family = Pedigree(np.c_[young, sire, dam].tolist() + [[founder, None, None] for founder in range(size)])
    merit = random.normal(size=generations * size)
    for animals, *parents in zip(*(own.reshape(-1, size) for own in (young, sire, dam)), strict=True):
        merit[animals] *= np.sqrt(0.5 - family.inbreeding[np.stack(parents)].sum(0) / 4)
        merit[animals] += merit[np.stack(parents)].mean(0)
    frame = pd.DataFrame({"animal": young, "x": random.normal(size=len(young))})
    frame["y"] = 5 + 0.5 * frame.x + merit[young] + random.normal(0, 1.5, len(young))
    row, column, (values,) = family.coupling
    inverse = sparse.coo_array((np.where(row == column, values / 2, values), (row, column)))

    def fit():
        return em.fit(
            LinearMixed(structure={"animal": family}), em.design(frame, y="y", x="x", effects={"animal": "1"})
        )

    return fit, frame, inverse + inverse.T, [5, 0.2, 0.2, 0.5]


def reference(name):
    def read(name):
        return pd.read_csv(HERE.parent / "tests" / "data" / f"{name}.csv")

    def polio():
        data = em.design(
            em.datasets.polio(), y="cases", x="trend + cos12 + sin12 + cos6 + sin6", effects={"t": "1"}
        )
        return em.fit(GLMM("poisson", structure={"t": AR1()}), data)

    def sids():
        expected = "np.log(births * 667 / 329962)"
        data = em.design(read("sids"), y="deaths", x="1", offset=expected, effects={"county": "1"})
        return em.fit(GLMM("poisson", structure={"county": Neighbours(read("sids_edges"))}), data)

    def milk():
        data = em.design(
            read("milk"), y="I(milk / 1000)", x="lact + np.log(dim)", effects={"animal": "1", "herd": "1"}
        )
        return em.fit(LinearMixed(structure={"animal": Pedigree(read("milk_pedigree"))}), data)

    return {"polio": polio, "sids": sids, "milk": milk}[name]


#: A calmer series. With the usual one, Laplace's bias is over a standard error at a million steps, and the fit says so.
_CALM = 0.1
JOBS = {"volatility": volatility, "lattice": lattice, "pedigree": pedigree}


def fit_for(job):
    """From the data to standard errors."""
    return (
        JOBS[job]()[0] if job in JOBS else volatility(int(job), _CALM)[0] if job.isdigit() else reference(job)
    )


def by_tmb(job, folder):
    _, frame, matrix, start = JOBS[job]()
    frame.to_csv(folder / "rows.csv", index=False)
    np.savetxt(folder / "start.txt", start)
    if matrix is not None:
        io.mmwrite(folder / "matrix.mtx", matrix)
    return map(float, subprocess.check_output(["Rscript", HERE / "fields.R", job], cwd=folder).split()[-3:])


def peers():
    if not has_r("TMB"):
        return print("R with TMB is not installed.")
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(HERE / "fields.cpp", folder)
        command = ["Rscript", "-e", "TMB::compile('fields.cpp', framework = 'TMBad')"]
        took, _ = once(
            lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True).returncode
        )
        print(f"TMB compiles in {seconds(took)}.\n")
        head = [
            "job",
            "TMB",
            "emjax, warm",
            "ratio",
            "first call",
            "TMB's MB",
            "emjax's",
            "gain in log-likelihood",
        ]
        print(line(head), line(["---"] * len(head)), sep="\n")
        for job in JOBS:
            theirs, value, their_memory = by_tmb(job, Path(folder))
            first, warm, reached, memory = in_fresh_process(job)
            cells = [job, seconds(theirs), seconds(warm), f"{theirs / warm:.2g}×", seconds(first)]
            print(line([*cells, int(their_memory), memory, f"{reached - value:.0e}"]), flush=True)


def alone(jobs, title):
    print(line([title, "warm", "first call", "MB"]), line(["---"] * 4), sep="\n")
    for job in jobs:
        first, warm, _, memory = in_fresh_process(job)
        print(line([job, seconds(warm), seconds(first), memory]), flush=True)


def coverage(count=300, steps=1000):
    """Counts whose rate follows an autoregression."""
    random, truth = np.random.default_rng(0), {"coef": np.array([1.0, 0.3]), "t": {"rho": 0.7, "sd": 0.5}}
    frame, model = (
        pd.DataFrame({"t": np.arange(steps), "x": random.normal(size=steps)}),
        GLMM("poisson", structure={"t": AR1()}),
    )
    links = (
        1 + 0.3 * frame.x.to_numpy() + autoregression(random, (count, steps), 0.7, 0.5 * np.sqrt(1 - 0.7**2))
    )
    fits = [
        em.fit(model, em.design(frame.assign(y=y), y="y", x="x", effects={"t": "1"}))
        for y in random.poisson(np.exp(links))
    ]
    print(f"{sum(fit.converged for fit in fits)} of {count} fits converged. 95% intervals cover:")
    covered = [
        jax.tree.map(
            lambda low, high, value: (low <= value) & (value <= high), *fit.inference.conf_int(), truth
        )
        for fit in fits
    ]
    print(jax.tree.map(lambda *own: np.mean(own, 0).round(3).tolist(), *covered))


PARTS = {
    "peers": peers,
    "first": lambda: alone(["polio", "sids", "milk"], "data"),
    "growth": lambda: alone([10**4, 10**5, 10**6], "steps of volatility"),
    "coverage": coverage,
}

if __name__ == "__main__":
    main(__doc__, PARTS, fit_for)

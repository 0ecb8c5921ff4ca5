"""Crossed and nested effects beside lme4: `python benchmarks/multilevel.py [part ...]`.

The two data sets are lme4's own, so the first part needs `Rscript` with lme4. Give R a fast BLAS, such as OpenBLAS.
"""

import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from jobs import has_r, in_fresh_process, main
from timing import seconds

import emjax as em
from emjax.constraints import Ordered, Positive

#: R's call, and the same model for emjax.
JOBS = {
    "InstEval": (
        "lmer(y ~ service + (1|s) + (1|d) + (1|dept), InstEval, REML = FALSE)",
        em.models.LinearMixed(),
        {"y": "y", "x": "service", "effects": dict.fromkeys(("s", "d", "dept"), "1")},
    ),
    "VerbAgg": (
        "glmer(r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item), VerbAgg, binomial)",
        em.models.GLMM("binomial"),
        {"y": "r2", "x": "Anger + Gender + btype + situ", "effects": dict.fromkeys(("id", "item"), "1")},
    ),
}


def nested(rows):
    random, pupil = np.random.default_rng(0), np.arange(rows)
    frame = pd.DataFrame({"room": pupil // 20, "school": pupil // 200, "x": random.normal(size=rows)})
    effects = random.normal(size=rows // 20)[frame.room] + random.normal(size=rows // 200)[frame.school]
    frame["y"] = frame.x + effects + random.normal(size=rows)
    return em.models.LinearMixed(), frame, {"y": "y", "x": "x", "effects": {"room": "1", "school": "1"}}


def fit_for(job):
    """From the DataFrame to standard errors."""
    if job.isdigit():
        model, frame, formulas = nested(int(job))
    else:
        (_, model, formulas), frame = JOBS[Path(job).stem], pd.read_csv(job)
    return lambda: em.fit(model, em.design(frame, **formulas))


def peers():
    if not has_r("lme4"):
        return print("R with lme4 is not installed.")
    print(
        "| data | lme4 | emjax, warm | ratio | first call | MB | gain in log-likelihood |\n"
        + "|---" * 7
        + "|"
    )
    for name, (call, *_) in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            script = f"""suppressMessages(library(lme4)); write.csv({name}, "{name}.csv", row.names = FALSE)
                took <- min(replicate(2, system.time(fit <<- {call})[3])); cat(took, sprintf("%.6f", logLik(fit)))"""
            theirs, value = map(float, subprocess.check_output(["Rscript", "-e", script], cwd=folder).split())
            first, warm, reached, memory = in_fresh_process(Path(folder) / f"{name}.csv")
        cells = [name, seconds(theirs), seconds(warm), f"{theirs / warm:.2g}×", seconds(first), memory]
        print("| " + " | ".join(map(str, [*cells, f"{reached - value:.0e}"])) + " |", flush=True)


def growth():
    print("| rows, in rooms in schools | warm | first call | MB |\n" + "|---" * 4 + "|")
    for rows in (10**4, 10**5, 10**6):
        first, warm, _, memory = in_fresh_process(rows)
        print(f"| {rows:,} | {seconds(warm)} | {seconds(first)} | {memory} |", flush=True)


def coverage(count=500, raters=50, items=40):
    """Ordinal ratings on four levels, by every rater of every item."""

    def log_row(p, u, row):
        link = p["slope"] * row["x"] + u["rater"] + u["item"]
        below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(p["cut"] - link), jnp.ones(1)])
        return jnp.log(jnp.diff(below) @ jax.nn.one_hot(row["y"], 4))

    effects = {name: lambda p, u, name=name: norm.logpdf(u, 0, p[name]) for name in ("rater", "item")}
    model = em.multilevel_model(
        log_row, effects, constraints={"cut": Ordered(), "rater": Positive(), "item": Positive()}
    )
    truth = {"cut": np.array([-1.0, 0.2, 1.5]), "slope": 0.5, "rater": 0.8, "item": 0.6}
    random, (rater, item) = np.random.default_rng(0), np.indices((raters, items)).reshape(2, -1)
    x, start = (
        random.normal(size=len(rater)),
        {"cut": np.array([-1.0, 0, 1]), "slope": 0.0, "rater": 1.0, "item": 1.0},
    )
    link = truth["slope"] * x + random.logistic(size=(count, len(x)))
    link += random.normal(0, truth["rater"], (count, raters))[:, rater]
    link += random.normal(0, truth["item"], (count, items))[:, item]
    fit = jax.jit(lambda y: em.fit(model, {"rater": rater, "item": item, "x": x, "y": y}, start))
    fits = jax.tree.map(lambda *own: np.stack(own), *map(fit, np.searchsorted(truth["cut"], link)))
    low, high = jax.device_get(fits.inference.conf_int())
    print(
        f"{fits.converged.sum()} of {count} fits converged.\n\n| | truth | mean estimate | 95% intervals cover |"
    )
    print("|---" * 4 + "|")
    for name, value in truth.items():
        covered = np.mean((low[name] <= value) & (value <= high[name]), 0)
        print(f"| {name} | {value} | {fits.params[name].mean(0).round(3)} | {covered} |")


PARTS = {"peers": peers, "growth": growth, "coverage": coverage}

if __name__ == "__main__":
    main(__doc__, PARTS, fit_for)

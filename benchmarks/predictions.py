"""Predictions with their errors, and the families' first answers: `python benchmarks/predictions.py [part ...]`."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from jobs import in_fresh_process, main
from scipy.special import expit
from timing import line, once, seconds

import emjax as em
from emjax.models import GLMM, GLMMixture, LinearMixed

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"
ROWS = 100_000


def rows(random, groups):
    frame = pd.DataFrame(random.normal(size=(ROWS, 4)), columns=list("abcd"))
    return frame.assign(g=random.integers(groups, size=ROWS), h=random.integers(200, size=ROWS))


def speed():
    """A tenth of the new rows have an unseen level. The target is 5 s, for the first call."""
    random = np.random.default_rng(0)
    frame, new = rows(random, 5_000), rows(random, 5_500)
    slope, level = random.normal(0, 0.4, (2, 5_000))[:, frame.g]
    link = 0.5 + 0.3 * frame.a + level + slope * frame.b + random.normal(0, 0.3, 200)[frame.h]
    frame = frame.assign(real=random.normal(link), count=random.negative_binomial(3, 3 / (3 + np.exp(link))))
    frame["yes"] = random.random(ROWS) < expit(link)
    frame["mixed"] = frame.real + 4 * (random.random(ROWS) < 0.3)
    jobs = {
        "`LinearMixed`, intercepts and slopes": (LinearMixed(), {"y": "real", "by": "g", "z": "b"}),
        "`LinearMixed`, crossed": (LinearMixed(), {"y": "real", "effects": {"g": "1", "h": "1"}}),
        "`GLMM`, negative binomial": (GLMM("negative_binomial"), {"y": "count", "by": "g", "z": "1"}),
        "`GLMM`, binomial, crossed": (GLMM("binomial"), {"y": "yes", "effects": {"g": "1", "h": "1"}}),
        "`GLMMixture(2)`": (GLMMixture(2), {"y": "mixed"}),
    }
    print(
        line([f"{ROWS:,} new rows", "rows fitted", "means, first call", "warm", "outcomes, first call"]),
        line(["---"] * 5),
        sep="\n",
    )
    for (name, (model, formulas)), groups in itertools.product(jobs.items(), (100, 5_000)):
        data = em.design(fitted := frame[frame.g < groups], x="a + b + c + d", **formulas)
        call = model, data, em.fit(model, data), new.assign(g=new.g * groups // 5_000)
        times = [once(lambda: em.predict(*call, kind=kind))[0] for kind in ("mean", "mean", "outcome")]  # noqa: B023
        print(line([name, f"{len(fitted):,}", *map(seconds, times)]), flush=True)


def fit_for(job):
    name, *laplace = job.split(", ")
    family, formulas = {
        "owls": (
            "negative_binomial",
            {"y": "calls", "x": "satiated * male", "offset": "np.log(brood)", "zero": "1", "by": "nest"},
        ),
        "salamanders": ("negative_binomial", {"y": "count", "x": "mined + cover", "by": "site"}),
        "sleepstudy": ("gamma", {"y": "reaction", "x": "days", "by": "subject"}),
        "gasoline": ("beta", {"y": "yield", "x": "I(endpoint / 100)", "by": "sample"}),
        "wine": ("ordinal", {"y": "rating", "x": "temp + contact", "by": "judge"}),
    }[name]
    frame = em.datasets.sleepstudy() if name == "sleepstudy" else pd.read_csv(DATA / f"{name}.csv")
    return lambda: em.fit(GLMM(family, nodes=1 if laplace else None), em.design(frame, z="1", **formulas))


def first():
    """The target is 8 s."""
    print(line(["data", "first call", "warm", "first call, `nodes=1`", "warm"]), line(["---"] * 5), sep="\n")
    for job in ("owls", "salamanders", "sleepstudy", "gasoline", "wine"):
        times = [took for own in (job, f"{job}, Laplace") for took in in_fresh_process(own)[:2]]
        print(line([job, *map(seconds, times)]), flush=True)


def coverage(count=200, groups=30, size=6):
    """In each data set, one new outcome for every level, and as many of unseen levels."""
    draws = {
        "normal": lambda random, link: random.normal(link, 0.5),
        "gamma": lambda random, link: random.gamma(4, np.exp(link) / 4),
        "beta": lambda random, link: random.beta(20 * expit(link), 20 * expit(-link)),
    }
    print(line(["95% intervals cover", "seen levels", "unseen levels"]), line(["---"] * 3), sep="\n")
    for family, draw in draws.items():
        random, covered, fitted = np.random.default_rng(0), [], groups * size
        model = LinearMixed() if family == "normal" else GLMM(family)
        for replicate in range(count if family == "normal" else count // 2):
            g = np.append(np.repeat(np.arange(groups), size), np.arange(2 * groups))
            frame = pd.DataFrame({"g": g, "x": random.normal(size=len(g))})
            frame["y"] = draw(random, 0.5 * frame.x + random.normal(0, 0.6, 2 * groups)[g])
            data, new = em.design(frame[:fitted], y="y", x="x", by="g", z="1"), frame[fitted:]
            table = em.predict(model, data, em.fit(model, data), new, kind="outcome", key=replicate)
            covered.append(new.y.between(table["low"], table["high"]))
        print(
            line([family, *(f"{own:.1%}" for own in np.reshape(covered, (-1, 2, groups)).mean((0, 2)))]),
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, {"speed": speed, "first": first, "coverage": coverage}, fit_for)

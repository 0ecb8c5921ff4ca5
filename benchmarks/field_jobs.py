"""Six more jobs like those of `large_jobs.py`, from other fields, each with the EM that is usual there."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.scipy.stats import binom, multivariate_normal, norm
from large_jobs import Job, chances, draw, shares
from scipy.special import gammaln

import emjax as em
from emjax.constraints import Interval, Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian


def motifs(random, count=3000, length=60, width=10):
    """Genetics: each sequence holds one copy of a motif, at an unknown place."""
    motif, places = random.dirichlet([0.4] * 4, width), length - width + 1
    x, site = random.integers(0, 4, (count, length)), random.integers(0, places, (count, 1))
    np.put_along_axis(x, site + np.arange(width), draw(random, np.tile(motif, (count, 1, 1))), 1)
    cells = (np.lib.stride_tricks.sliding_window_view(x, width, 1) + 4 * np.arange(width)).ravel()
    windows = sp.csr_matrix((np.ones(cells.size), cells, np.arange(0, cells.size + 1, width)))
    letters = np.bincount(x.ravel())
    start = {"motif": shares(motif + 1), "background": np.ones(4) / 4}

    def step(p):
        r, total = chances((windows @ np.log(p["motif"] / p["background"]).ravel()).reshape(count, places))
        counts = (windows.T @ r.ravel()).reshape(width, 4)
        value = total.sum() + letters @ np.log(p["background"]) - count * np.log(places)
        return {"motif": shares(counts), "background": shares(letters - counts.sum(0))}, value

    def log_joint(p, z, row):
        window = row[z + jnp.arange(width)]
        inside = jnp.log(p["motif"][jnp.arange(width), window]) - jnp.log(p["background"][window])
        return inside.sum() + jnp.log(p["background"][row]).sum() - jnp.log(places)

    return Job(
        partial(em.fit, em.Model(log_joint, Discrete(places), constraints=Simplex()), x, start), step, start
    )


def vaccination(random, clinics=10_000, months=120, k=6):
    """Public health: a mixture of binomials, with trials that vary and a tenth of the cells missing."""
    chance = random.beta(4, 4, months) + random.normal(0, 0.025, (k, months))
    trials = 1.0 + random.poisson(8, (clinics, months))
    y = 1.0 * random.binomial(trials.astype(int), chance.clip(0.02, 0.98)[random.integers(0, k, clinics)])
    y[random.random(y.shape) < 0.1] = np.nan
    yes, no = np.nan_to_num(y), np.nan_to_num(trials - y)
    constant = (gammaln(yes + no + 1) - gammaln(yes + 1) - gammaln(no + 1)).sum()
    start = {
        "weight": np.ones(k) / k,
        "chance": (chance + random.normal(0, 0.03, chance.shape)).clip(0.05, 0.95),
    }

    def step(p):
        r, total = chances(yes @ np.log(p["chance"]).T + no @ np.log1p(-p["chance"]).T + np.log(p["weight"]))
        a, b = r.T @ yes, r.T @ no
        return {"weight": r.mean(0), "chance": a / (a + b)}, total.sum() + constant

    def log_joint(p, z, obs):
        there = ~jnp.isnan(obs["y"])
        cells = binom.logpmf(jnp.where(there, obs["y"], 0), obs["trials"], p["chance"][z])
        return jnp.log(p["weight"][z]) + jnp.where(there, cells, 0).sum()

    model = em.Model(log_joint, Discrete(k), constraints={"weight": Simplex(), "chance": Interval(0, 1)})
    return Job(partial(em.fit, model, {"y": y, "trials": trials}, start), step, start)


def tomography(random, side=40, lines=30_000, crossed=24):
    """Medical imaging: each count came from one of the pixels that its line crosses."""
    across, down = np.indices((side, side)) / side - 0.5
    image = (
        1 + 4 * (np.hypot(across, down - 0.1) < 0.2) - 0.8 * (np.hypot(across + 0.3, down) < 0.1)
    ).ravel()
    ends = random.uniform(0, side, (2, 2, lines, 1))
    row, column = (ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, crossed)).astype(int)
    pixel, reach = row * side + column, random.uniform(0.5, 1.5, (lines, crossed))
    a = sp.csr_matrix((reach.ravel(), pixel.ravel(), np.arange(0, pixel.size + 1, crossed)), (lines, side**2))
    counts, seen = 1.0 * random.poisson(a @ image), a.T @ np.ones(lines)
    start = np.ones(side**2)

    def step(image):
        total = a @ image
        return image * (a.T @ (counts / total)) / seen, counts @ np.log(total)

    model = em.Model(
        lambda image, z, obs: jnp.log(obs["reach"][z] * image[obs["pixel"][z]]),
        Discrete(crossed),
        constraints=Positive(),
        log_prior=lambda image: -seen @ image,
    )
    return Job(partial(em.fit, model, {"pixel": pixel, "reach": reach}, start, weights=counts), step, start)


def growth(random, children=5000, covariates=10):
    """Clinical trials: a random intercept and slope. Most children have a few visits, and some have a hundred."""
    sizes = np.minimum(2 + random.lognormal(1, 1, children).astype(int), 100)
    child, firsts = np.repeat(np.arange(children), sizes), np.cumsum(sizes) - sizes
    w = np.c_[np.ones(len(child)), random.uniform(0, 2, len(child))]
    x = np.c_[w, random.normal(size=(len(child), covariates - 2))]
    effects = random.multivariate_normal([0, 0], [[1, 0.1], [0.1, 0.2]], children)
    y = x @ random.normal(size=covariates) + (w * effects[child]).sum(1) + random.normal(size=len(child))
    squares, fitted = np.add.reduceat(w[:, :, None] * w[:, None], firsts), np.linalg.pinv(x)
    start = {"coef": np.zeros(covariates), "cov": np.eye(2), "sd": 1.0}

    def step(p):
        v, residual = p["sd"] ** 2, y - x @ p["coef"]
        pull, precision = (
            np.add.reduceat(w * residual[:, None], firsts) / v,
            squares / v + np.linalg.inv(p["cov"]),
        )
        cov = np.linalg.inv(precision)
        mean = (cov @ pull[..., None])[..., 0]
        value = len(y) * np.log(2 * np.pi * v) + np.linalg.slogdet(precision @ p["cov"])[1].sum()
        value += residual @ residual / v - (mean * pull).sum()
        rest = y - (w * mean[child]).sum(1)
        coef = fitted @ rest
        sd = np.sqrt((((rest - x @ coef) ** 2).sum() + (squares * cov).sum()) / len(y))
        return {"coef": coef, "cov": mean.T @ mean / children + cov.mean(0), "sd": sd}, -value / 2

    def log_joint(p, z, obs):
        rows = norm.logpdf(obs["y"], obs["x"] @ p["coef"] + obs["x"][:, :2] @ z, p["sd"])
        return jnp.where(obs["mask"], rows, 0).sum() + multivariate_normal.logpdf(z, jnp.zeros(2), p["cov"])

    model = em.Model(log_joint, Gaussian((2,)), constraints={"cov": PositiveDefinite(), "sd": Positive()})
    return Job(
        lambda **options: em.fit(model, em.group({"x": x, "y": y}, child), start, **options), step, start
    )


def speech(random, frames=50_000, d=20, k=32):
    """Speaker recognition: a background model of many normals with diagonal covariances."""
    centre, spread = random.normal(0, 0.7, (k, d)), random.uniform(0.6, 1.4, (k, d))
    label = random.integers(0, k, frames)
    x = centre[label] + spread[label] * random.normal(size=(frames, d))
    both = np.c_[x, x**2]
    start = {
        "weight": np.ones(k) / k,
        "mean": centre + 0.4 * random.normal(size=(k, d)),
        "sd": np.ones((k, d)),
    }

    def step(p):
        v = p["sd"] ** 2
        constant = np.log(p["weight"]) - (p["mean"] ** 2 / v + np.log(2 * np.pi * v)).sum(1) / 2
        r, total = chances(both @ np.c_[p["mean"] / v, -0.5 / v].T + constant)
        mean, second = np.split(r.T @ both / r.sum(0)[:, None], 2, 1)
        return {"weight": r.mean(0), "mean": mean, "sd": np.sqrt(second - mean**2)}, total.sum()

    def log_joint(p, z, row):
        return jnp.log(p["weight"][z]) + norm.logpdf(row, p["mean"][z], p["sd"][z]).sum()

    model = em.Model(log_joint, Discrete(k), constraints={"weight": Simplex(), "sd": Positive()})
    return Job(partial(em.fit, model, x, start), step, start, many_modes=True)


def clicks(random, visits=30_000, pages=17, k=8):
    """Web analytics: a mixture of Markov chains. Most visits are short, and a few have hundreds of clicks."""
    move, kind = random.dirichlet([0.7] * pages, (k, pages)), random.integers(0, k, visits)
    sizes = np.minimum(1 + random.lognormal(1.3, 1, visits).astype(int), 300)
    page, going, steps = random.integers(0, pages, visits), np.arange(visits), []
    while len(going := going[sizes[going] > len(steps)]):
        following = draw(random, move[kind[going], page[going]])
        steps.append(np.stack([going, page[going], following]))
        page[going] = following
    visit, source, target = np.concatenate(steps, 1)
    counts = sp.csr_matrix((np.ones(len(visit)), (visit, source * pages + target)), (visits, pages**2))
    start = {"weight": np.ones(k) / k, "move": shares(move + 0.1)}

    def step(p):
        r, total = chances(counts @ np.log(p["move"]).reshape(k, -1).T + np.log(p["weight"]))
        return {"weight": r.mean(0), "move": shares((counts.T @ r).T.reshape(move.shape))}, total.sum()

    def log_joint(p, z, obs):
        terms = jnp.log(p["move"][z, obs["source"], obs["target"]])
        return jnp.log(p["weight"][z]) + jnp.where(obs["mask"], terms, 0).sum()

    model, data = (
        em.Model(log_joint, Discrete(k), constraints=Simplex()),
        em.group({"source": source, "target": target}, visit),
    )
    return Job(partial(em.fit, model, data, start), step, start)

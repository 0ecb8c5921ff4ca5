"""Jobs that people use EM for, at everyday sizes, written as a user would. None gives emjax an M-step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.scipy.special import gammaln as jgammaln
from jax.scipy.stats import multivariate_normal, norm, poisson
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, logsumexp

import emjax as em
from emjax.constraints import Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian


class Job(NamedTuple):
    fit: Callable[..., Any]  # the user's whole call, which takes further options
    step: Callable[[Any], tuple[Any, float]]  # by hand: the next parameters, and the log-likelihood of these
    start: Any
    iterations: int = 2000
    many_modes: bool = False


def shares(a):
    return (a + 1e-300) / (a + 1e-300).sum(-1, keepdims=True)


def chances(logits):
    total = logsumexp(logits, 1)
    return np.exp(logits - total[:, None]), total


def draw(random, table):
    return (table.cumsum(-1)[..., :-1] < random.random((*table.shape[:-1], 1))).sum(-1)


def crowd(random, items=20_000, workers=200, k=5):
    """Dawid and Skene's model of noisy labels: 4,004 parameters, many of them zero at the maximum."""
    truth = random.choice(k, items, p=[0.35, 0.25, 0.2, 0.12, 0.08])
    skill = [[random.dirichlet(1 + s * row) for row in np.eye(k)] for s in random.uniform(2, 20, workers)]
    item = np.repeat(np.arange(items), random.integers(3, 9, items))
    worker = random.choice(workers, len(item), p=shares(1 / np.arange(5.0, workers + 5)))
    label = draw(random, np.array(skill)[worker, truth[item]])
    votes = sp.csr_matrix((np.ones(len(item)), (item, worker * k + label)), (items, workers * k))
    start = {"prior": np.ones(k) / k, "confusion": np.tile(shares(1 + 4 * np.eye(k)), (workers, 1, 1))}

    def step(p):
        r, total = chances(votes @ np.log(p["confusion"]).mT.reshape(-1, k) + np.log(p["prior"]))
        return {"prior": r.mean(0), "confusion": shares((votes.T @ r).reshape(-1, k, k).mT)}, total.sum()

    def log_joint(p, z, obs):
        terms = jnp.log(p["confusion"][obs["worker"], z, obs["label"]])
        return jnp.log(p["prior"][z]) + jnp.where(obs["mask"], terms, 0).sum()

    model, data = (
        em.Model(log_joint, Discrete(k), constraints=Simplex()),
        em.group({"worker": worker, "label": label}, item),
    )
    return Job(partial(em.fit, model, data, start), step, start)


def documents(random, count=5000, words=5000, k=20):
    """A mixture of multinomials on sparse counts, lightly smoothed: 99,999 parameters."""
    topics = shares(random.gamma(0.3, 1, (k, words)) / np.arange(10, words + 10))
    x = sp.csr_matrix(
        random.poisson(random.integers(40, 160, (count, 1)) * (random.dirichlet([0.1] * k, count) @ topics))
        * 1.0
    )
    start = {
        "weight": np.ones(k) / k,
        "word": shares((np.asarray(x.sum(0)) + 1) * random.uniform(0.5, 1.5, (k, words))),
    }

    def step(p):
        r, total = chances(x @ np.log(p["word"]).T + np.log(p["weight"]))
        return {"weight": shares(r.sum(0)), "word": shares((x.T @ r).T + 0.01)}, total.sum()

    def log_joint(p, z, obs):
        return (
            jnp.log(p["weight"][z])
            + jnp.where(obs["mask"], obs["n"] * jnp.log(p["word"][z, obs["word"]]), 0).sum()
        )

    model = em.Model(
        log_joint, Discrete(k), constraints=Simplex(), log_prior=lambda p: 0.01 * jnp.log(p["word"]).sum()
    )
    cells = x.tocoo()
    data = em.group({"word": cells.col, "n": cells.data}, cells.row)
    return Job(partial(em.fit, model, data, start), step, start, many_modes=True)


def transcripts(random, count=20_000, isoforms=5):
    """Shares of transcripts from ambiguous reads. Two in five are not expressed."""
    abundance = random.lognormal(0, 1.5, count) * (random.random(count) > 0.4)
    ids = np.repeat(np.arange(0, count, isoforms), 3 * isoforms)[:, None] + np.arange(isoforms)
    fits = random.random(ids.shape) < 0.45
    fits[np.arange(len(ids)), random.integers(0, isoforms, len(ids))] = True
    chance = fits / np.maximum(np.bincount(ids[fits], minlength=count), 1)[ids]
    reads = random.poisson(100 * count * (chance * abundance[ids]).sum(1) / abundance.sum())
    ids, chance, reads = ids[reads > 0], chance[reads > 0], reads[reads > 0]
    a = sp.csr_matrix(
        (chance.ravel(), (np.repeat(np.arange(len(ids)), isoforms), ids.ravel())), (len(ids), count)
    )
    a.eliminate_zeros()
    start = np.ones(count) / count

    def step(share):
        total = a @ share
        return share * (a.T @ (reads / total)) / reads.sum(), reads @ np.log(total)

    model = em.Model(
        lambda share, z, o: jnp.log(share[o["id"][z]]) + jnp.log(o["chance"][z]),
        Discrete(isoforms),
        constraints=Simplex(),
    )
    return Job(partial(em.fit, model, {"id": ids, "chance": chance}, start, weights=reads), step, start, 5000)


def linkage(random, pairs=1_000_000, fields=8):
    """Fellegi and Sunter's record linkage. A million rows hold a few thousand patterns."""
    tables = np.stack([random.dirichlet([60, 3, 1.5], fields), random.dirichlet([1.5, 3, 20], fields)])
    x = draw(random, tables[(random.random(pairs) < 0.002) * 1]).astype(np.int8)
    start = {
        "weight": np.array([0.99, 0.01]),
        "prob": np.tile([[[0.8, 0.1, 0.1]], [[0.1, 0.1, 0.8]]], (1, fields, 1)),
    }

    def step(p):
        if "patterns" not in p:
            _, first, counts = np.unique(x @ 3 ** np.arange(fields), return_index=True, return_counts=True)
            p = {**p, "patterns": np.eye(3)[x[first]].reshape(len(first), -1), "counts": counts}
        r, total = chances(p["patterns"] @ np.log(p["prob"]).reshape(2, -1).T + np.log(p["weight"]))
        r *= p["counts"][:, None]
        return {**p, "weight": shares(r.sum(0)), "prob": shares((r.T @ p["patterns"]).reshape(2, -1, 3))}, p[
            "counts"
        ] @ total

    model = em.Model(
        lambda p, z, row: jnp.log(p["weight"][z]) + jnp.log(p["prob"][z, jnp.arange(fields), row]).sum(),
        Discrete(2),
        constraints=Simplex(),
    )
    return Job(partial(em.fit, model, x, start), step, start)


def digits(random, k=10, floor=0.01):
    """Full covariances on scikit-learn's 1,797 digits: 21,449 parameters, with the floor binding in many directions."""
    from sklearn.datasets import load_digits

    x, label = load_digits(return_X_y=True)
    label = np.where(random.random(len(x)) < 0.5, label, random.integers(0, k, len(x)))
    cov = np.stack([np.cov(x[label == j].T) + np.eye(64) for j in range(k)])
    start = {
        "weight": np.ones(k) / k,
        "mean": np.stack([x[label == j].mean(0) for j in range(k)]),
        "cov": cov,
    }

    def step(p):
        values, vectors = np.linalg.eigh(p["cov"])
        squares = ((x - p["mean"][:, None]) @ (vectors / np.sqrt(values)[:, None])) ** 2
        r, total = chances(np.log(p["weight"]) - (squares.sum(2).T + np.log(2 * np.pi * values).sum(1)) / 2)
        mean = shares(r.T) @ x
        residual = x - mean[:, None]
        values, vectors = np.linalg.eigh((residual * shares(r.T)[..., None]).mT @ residual)
        return {
            "weight": r.mean(0),
            "mean": mean,
            "cov": vectors * np.maximum(values, floor)[:, None] @ vectors.mT,
        }, total.sum()

    def log_joint(p, z, row):
        return jnp.log(p["weight"][z]) + multivariate_normal.logpdf(row, p["mean"][z], p["cov"][z])

    model = em.Model(
        log_joint, Discrete(k), constraints={"weight": Simplex(), "cov": PositiveDefinite(floor=floor)}
    )
    return Job(partial(em.fit, model, x, start), step, start, many_modes=True)


def heavy_tails(random, n=20_000, d=10, k=5):
    """A mixture of multivariate t. Its Q has no sufficient statistics."""
    label, centre = random.integers(0, k, n), random.normal(0, 1.5, (k, d))
    noise = np.einsum(
        "nij,nj->ni", (np.eye(d) + 0.2 * random.normal(size=(k, d, d)))[label], random.normal(size=(n, d))
    )
    x = centre[label] + noise / np.sqrt(random.gamma(2, 0.5, (n, 1)))
    start = {
        "weight": np.ones(k) / k,
        "mean": centre + 0.7 * random.normal(size=(k, d)),
        "cov": np.tile(np.cov(x.T), (k, 1, 1)),
        "df": np.full(k, 10.0),
    }

    def step(p):
        v, residual = p["df"], x - p["mean"][:, None]
        far = (residual @ np.linalg.inv(p["cov"]) * residual).sum(2).T
        constant = (
            gammaln((v + d) / 2)
            - gammaln(v / 2)
            - d / 2 * np.log(v * np.pi)
            - np.linalg.slogdet(p["cov"])[1] / 2
        )
        r, total = chances(np.log(p["weight"]) + constant - (v + d) / 2 * np.log1p(far / v))
        u = (v + d) / (v + far)
        mean = shares((r * u).T) @ x
        residual = x - mean[:, None]
        means = (shares(r.T) * (np.log(u) - u).T).sum(1) + digamma((v + d) / 2) - np.log((v + d) / 2)
        df = [brentq(lambda v, m=m: 1 - digamma(v / 2) + np.log(v / 2) + m, 0.1, 1e4) for m in means]
        cov = (residual * (shares(r.T) * u.T)[..., None]).mT @ residual
        return {"weight": r.mean(0), "mean": mean, "cov": cov, "df": np.array(df)}, total.sum()

    def log_joint(p, z, row):
        v, root = p["df"][z], jnp.linalg.cholesky(p["cov"][z])
        far = jnp.sum(jnp.linalg.solve(root, row - p["mean"][z]) ** 2)
        constant = (
            jgammaln((v + d) / 2)
            - jgammaln(v / 2)
            - d / 2 * jnp.log(v * jnp.pi)
            - jnp.log(jnp.diag(root)).sum()
        )
        return jnp.log(p["weight"][z]) + constant - (v + d) / 2 * jnp.log1p(far / v)

    model = em.Model(
        log_joint, Discrete(k), constraints={"weight": Simplex(), "cov": PositiveDefinite(), "df": Positive()}
    )
    return Job(partial(em.fit, model, x, start), step, start)


def missing_pca(random, n=5000, d=50, q=5):
    """Probabilistic principal components with a fifth of the cells missing."""
    y = (
        random.normal(size=(n, q)) @ (random.normal(size=(d, q)) * [3, 2, 1.5, 1, 0.5]).T
        + random.normal(size=d)
        + random.normal(size=(n, d))
    )
    y[random.random((n, d)) < 0.2] = np.nan
    seen, filled = 1.0 * ~np.isnan(y), np.nan_to_num(y)
    start = {"loading": random.normal(size=(d, q)), "mean": np.nanmean(y, 0), "sd": 1.0}

    def step(p):
        w, v, residual = p["loading"], p["sd"] ** 2, seen * (filled - p["mean"])
        precision = (seen @ (w[:, :, None] * w[:, None]).reshape(d, -1)).reshape(n, q, q) / v + np.eye(q)
        cov, pull = np.linalg.inv(precision), residual @ w / v
        z = np.c_[np.einsum("nij,nj->ni", cov, pull), np.ones(n)]
        value = (
            seen.sum() * np.log(2 * np.pi * v)
            + np.linalg.slogdet(precision)[1].sum()
            + (residual**2).sum() / v
            - (pull * z[:, :q]).sum()
        )
        second = z[:, :, None] * z[:, None]
        second[:, :q, :q] += cov
        cross = filled.T @ z
        coef = np.linalg.solve((seen.T @ second.reshape(n, -1)).reshape(d, q + 1, q + 1), cross[..., None])[
            ..., 0
        ]
        return {
            "loading": coef[:, :q],
            "mean": coef[:, q],
            "sd": np.sqrt(((filled**2).sum() - (coef * cross).sum()) / seen.sum()),
        }, -value / 2

    def log_joint(p, z, row):
        there = ~jnp.isnan(row)
        return (
            norm.logpdf(z).sum()
            + jnp.where(
                there, norm.logpdf(jnp.where(there, row, 0), p["loading"] @ z + p["mean"], p["sd"]), 0
            ).sum()
        )

    model = em.Model(log_joint, Gaussian((q,)), constraints={"sd": Positive()})
    return Job(partial(em.fit, model, y, start), step, start, 1000)


def dynamics(random, series=10, steps=500, q=4, d=10):
    """A linear dynamical system with every matrix free, and a first state of N(0, I)."""
    move, x = 0.95 * np.linalg.qr(random.normal(size=(q, q)))[0], random.normal(size=(steps, series, q))
    for t in range(1, steps):
        x[t] = x[t - 1] @ move.T + 0.5 * x[t]
    y = x @ random.normal(size=(q, d)) + random.normal(size=(steps, series, d))
    start = {"A": 0.5 * np.eye(q), "C": random.normal(size=(d, q)), "Q": np.eye(q), "R": np.eye(d)}

    def step(p):
        a, c, mean, cov, value, kept = p["A"], p["C"], np.zeros((series, q)), np.eye(q), 0, []
        for row in y:
            inverse, residual = np.linalg.inv(c @ cov @ c.T + p["R"]), row - mean @ c.T
            value += (
                series * np.linalg.slogdet(inverse / (2 * np.pi))[1] - (residual @ inverse * residual).sum()
            ) / 2
            gain = cov @ c.T @ inverse
            mean, cov = mean + residual @ gain.T, cov - gain @ c @ cov
            kept.append((mean, (cov + cov.T) / 2))
            mean, cov = mean @ a.T, a @ kept[-1][1] @ a.T + p["Q"]
        means, covs = map(np.array, zip(*kept, strict=True))
        lagged = 0
        for t in range(steps - 2, -1, -1):
            ahead = a @ covs[t] @ a.T + p["Q"]
            back = np.linalg.solve(ahead, a @ covs[t]).T
            means[t] += (means[t + 1] - means[t] @ a.T) @ back.T
            covs[t] += back @ (covs[t + 1] - ahead) @ back.T
            lagged += series * covs[t + 1] @ back.T + means[t + 1].T @ means[t]
        second, cross = series * covs + means.mT @ means, (y.mT @ means).sum(0)
        a, c = lagged @ np.linalg.inv(second[:-1].sum(0)), cross @ np.linalg.inv(second.sum(0))
        noise, drift = (
            ((y.mT @ y).sum(0) - c @ cross.T) / (series * steps),
            (second[1:].sum(0) - a @ lagged.T) / (series * (steps - 1)),
        )
        return {"A": a, "C": c, "Q": (drift + drift.T) / 2, "R": (noise + noise.T) / 2}, value

    model = em.state_space_model(
        lambda p, row: (np.zeros(q), np.eye(q)), lambda p, row: (p["A"], 0, p["Q"]), lambda p, row: (p["C"], 0, p["R"]),
        constraints={"Q": PositiveDefinite(), "R": PositiveDefinite()},
    )  # fmt: skip
    return Job(partial(em.fit, model, y.swapaxes(0, 1), start), step, start, 300)


def many_states(random, k=50, d=4, series=40, steps=500):
    """A Gaussian hidden Markov model with 50 states and sparse transitions."""
    move, centre = 0.8 * np.eye(k) + 0.2 * random.dirichlet([0.1] * k, k), random.normal(0, 2.5, (k, d))
    state = np.tile(random.integers(0, k, series), (steps, 1))
    for t in range(1, steps):
        state[t] = draw(random, move[state[t - 1]])
    y = centre[state] + random.normal(size=(steps, series, d))
    start = {
        "initial": np.ones(k) / k,
        "transition": 0.5 * np.eye(k) + 0.5 / k,
        "mean": centre + 0.5 * random.normal(size=(k, d)),
        "cov": np.tile(2 * np.eye(d), (k, 1, 1)),
    }
    flat = y.reshape(-1, d)
    squares = (flat[:, :, None] * flat[:, None]).reshape(len(flat), -1)

    def step(p):
        inverse = np.linalg.inv(p["cov"])
        pull = np.einsum("kij,kj->ki", inverse, p["mean"])
        logs = (
            flat @ pull.T
            - (
                squares @ inverse.reshape(k, -1).T
                + (pull * p["mean"]).sum(1)
                + np.linalg.slogdet(2 * np.pi * p["cov"])[1]
            )
            / 2
        )
        emit, ahead, behind, scale = (
            np.exp(logs).reshape(steps, series, k),
            np.empty((steps, series, k)),
            np.ones((steps, series, k)),
            np.empty((steps, series, 1)),
        )
        for t in range(steps):
            ahead[t] = (ahead[t - 1] @ p["transition"] if t else p["initial"]) * emit[t]
            scale[t] = ahead[t].sum(1, keepdims=True)
            ahead[t] /= scale[t]
        emit /= scale
        for t in range(steps - 1, 0, -1):
            behind[t - 1] = emit[t] * behind[t] @ p["transition"].T
        jumps = p["transition"] * (ahead[:-1].reshape(-1, k).T @ (emit * behind)[1:].reshape(-1, k))
        r = shares((ahead * behind).reshape(-1, k).T)
        mean = r @ flat
        cov = (r @ squares).reshape(k, d, d) - mean[:, :, None] * mean[:, None]
        return {
            "initial": shares((ahead * behind)[0].sum(0)),
            "transition": shares(jumps),
            "mean": mean,
            "cov": cov,
        }, np.log(scale).sum()

    return Job(
        partial(em.fit, em.models.GaussianHMM(k), list(y.swapaxes(0, 1)), start),
        step,
        start,
        500,
        many_modes=True,
    )


def unequal_groups(random, small=2000, large=5000):
    """A random intercept: one site of 5,000 rows beside 2,000 of one or two."""
    site = np.repeat(np.arange(small + 1), np.append(large, random.integers(1, 3, small)))
    x, sizes = np.c_[np.ones(len(site)), random.normal(size=len(site))], np.bincount(site)
    y = x @ [2, 0.5] + random.normal(0, 0.8, small + 1)[site] + random.normal(size=len(site))
    start = {"coef": np.zeros(2), "spread": 1.0, "sd": 1.0}

    def step(p):
        between, within, residual = p["spread"] ** 2, p["sd"] ** 2, y - x @ p["coef"]
        variance, sums = 1 / (sizes / within + 1 / between), np.bincount(site, residual) / within
        effect = variance * sums
        value = (
            len(y) * np.log(2 * np.pi * within)
            + np.log(between / variance).sum()
            + residual @ residual / within
            - effect @ sums
        )
        coef = np.linalg.lstsq(x, y - effect[site])[0]
        sd = np.sqrt(np.mean((y - x @ coef - effect[site]) ** 2 + variance[site]))
        return {"coef": coef, "spread": np.sqrt(np.mean(effect**2 + variance)), "sd": sd}, -value / 2

    def log_joint(p, z, obs):
        rows = norm.logpdf(obs["y"], obs["x"] @ p["coef"] + z, p["sd"])
        return jnp.where(obs["mask"], rows, 0).sum() + norm.logpdf(z, 0, p["spread"])

    model = em.Model(log_joint, Gaussian(), constraints={"spread": Positive(), "sd": Positive()})
    return Job(
        lambda **options: em.fit(model, em.group({"x": x, "y": y}, site), start, **options), step, start
    )


def cell_types(random, cells=10_000, genes=500, k=12):
    """A mixture of Poissons with a size factor for each row."""
    size, rate = (
        random.lognormal(0, 0.3, cells),
        random.gamma(0.5, 1, genes) * random.lognormal(0, 0.25, (k, genes)),
    )
    y = random.poisson(size[:, None] * rate[random.integers(0, k, cells)]) * 1.0
    start = {"weight": np.ones(k) / k, "rate": (rate + 0.01) * random.lognormal(0, 0.3, (k, genes))}
    constant = poisson.logpmf(y, size[:, None]).sum() + genes * size.sum()

    def step(p):
        r, total = chances(
            y @ np.log(p["rate"] + 1e-300).T - size[:, None] * p["rate"].sum(1) + np.log(p["weight"])
        )
        return {"weight": r.mean(0), "rate": r.T @ y / (size @ r)[:, None]}, total.sum() + float(constant)

    model = em.Model(
        lambda p, z, o: jnp.log(p["weight"][z]) + poisson.logpmf(o["y"], o["size"] * p["rate"][z]).sum(),
        Discrete(k),
        constraints={"weight": Simplex(), "rate": Positive()},
    )
    return Job(partial(em.fit, model, {"y": y, "size": size}, start), step, start)


def factor_mixture(random, n=5000, d=30, q=3, k=4):
    """A mixture of factor analysers: a class and a normal vector for each row."""
    label, centre = random.integers(0, k, n), random.normal(size=(k, d))
    y = (
        np.einsum("ndq,nq->nd", random.normal(size=(k, d, q))[label], random.normal(size=(n, q)))
        + centre[label]
        + random.normal(size=(n, d))
    )
    start = {
        "weight": np.ones(k) / k,
        "loading": 0.3 * random.normal(size=(k, d, q)),
        "mean": centre + 0.5 * random.normal(size=(k, d)),
        "noise": y.var(0),
    }

    def step(p):
        w, residual = p["loading"], y - p["mean"][:, None]
        cov = w @ w.mT + np.diag(p["noise"])
        inverse = np.linalg.inv(cov)
        pull = residual @ inverse
        r, total = chances(
            np.log(p["weight"]) - (np.linalg.slogdet(2 * np.pi * cov)[1] + (pull * residual).sum(2).T) / 2
        )
        z = np.concatenate([pull @ w, np.ones((k, n, 1))], 2)
        second, cross = (z * r.T[..., None]).mT @ z, y.T @ (z * r.T[..., None])
        second[:, :q, :q] += r.sum(0)[:, None, None] * (np.eye(q) - w.mT @ inverse @ w)
        coef = cross @ np.linalg.inv(second)
        return {
            "weight": r.mean(0),
            "loading": coef[..., :q],
            "mean": coef[..., q],
            "noise": ((y**2).sum(0) - (coef * cross).sum((0, 2))) / n,
        }, total.sum()

    def log_joint(p, z, row):
        mean = p["loading"][z["k"]] @ z["f"] + p["mean"][z["k"]]
        return (
            jnp.log(p["weight"][z["k"]])
            + norm.logpdf(z["f"]).sum()
            + norm.logpdf(row, mean, jnp.sqrt(p["noise"])).sum()
        )

    model = em.Model(
        log_joint,
        {"k": Discrete(k), "f": Gaussian((q,))},
        constraints={"weight": Simplex(), "noise": Positive()},
    )
    return Job(partial(em.fit, model, y, start), step, start, 1000)

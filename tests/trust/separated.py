"""Well-separated data for the ready-made models that have several modes, with the parameters that made it.

Each function takes a generator, and gives the model, the data, those parameters, and the weights.
"""

import functools

import numpy as np
from scipy import special

from emjax import models


def classes(random, k, n):
    """Unequal shares, of which the least is a few per cent."""
    weight = 0.85 * random.dirichlet(np.full(k, 1.5)) + 0.15 / k
    return weight, random.choice(k, n, p=weight)


def centres(random, k, d, layout):
    """Six standard deviations apart or more."""
    if layout == "line":  # the other columns are noise
        return np.outer(6.0 * np.arange(k), np.eye(d)[random.integers(d)])
    if layout == "grid":
        return 6.0 * np.pad(np.divmod(np.arange(k), 3), ((0, d - 2), (0, 0))).T
    points = random.normal(size=(k, d))
    return 7 * points / (np.linalg.norm(points - points[:, None], axis=2) + 99 * np.eye(k)).min()


def normal(random, k, d, layout, covariance="full", *, uneven=False, slanted=False, gaps=0, weighted=False):
    n = 150 * k + 200
    (weight, z), mean = classes(random, k, n), centres(random, k, d, layout)
    sd = np.exp(random.uniform(-1.5, 0, k) * uneven)
    units = np.eye(d) if covariance == "spherical" else np.diag(10 ** random.uniform(-4, 4, d))
    units = (np.eye(d) + slanted * random.normal(size=(d, d))) @ units
    y = (mean[z] + sd[z, None] * random.normal(size=(n, d))) @ units
    y[:, 1:] = np.where(random.random((n, d - 1)) < gaps, np.nan, y[:, 1:])
    full = sd[:, None, None] ** 2 * (units.T @ units)
    cov = {"full": full, "diag": np.diagonal(full, 0, 1, 2), "tied": full[0], "spherical": sd**2}[covariance]
    truth, weights = (
        {"weight": weight, "mean": mean @ units, "cov": cov},
        random.poisson(2, n) if weighted else None,
    )
    return models.GaussianMixture(k, covariance=covariance), y, truth, weights


def rates(random, k):
    return (1 + np.cumsum(random.uniform(2.5, 4, k)) - 2.5) ** 2


def poisson(random, k, *, table=False):
    (weight, z), rate = classes(random, k, 20_000 if table else 150 * k), rates(random, k)
    y, truth = random.poisson(rate[z]), {"weight": weight, "rate": rate}
    if table:
        return models.PoissonMixture(k), np.arange(1000), truth, np.bincount(y, minlength=1000)
    return models.PoissonMixture(k), y, truth, None


def draw_codes(random, prob):
    return (prob.cumsum(-1) < random.random(prob.shape[:-1])[..., None]).sum(-1)


def latent_class(random, k, items, categories, gaps=0):
    weight, z = classes(random, k, 200 * k + 200)
    while True:
        usual = random.integers(categories, size=(k, items))
        if ((usual != usual[:, None]).mean(2) + np.eye(k)).min() >= 0.35:
            break
    prob = 0.8 * np.eye(categories)[usual] + 0.2 / categories
    y = np.where(random.random((len(z), items)) < gaps, np.nan, draw_codes(random, prob[z]))
    return models.LatentClass(k, categories=categories), y, {"weight": weight, "prob": prob}, None


def regressions(random, k, p, family, layout):
    weight, z = classes(random, k, n := 200 * k)
    x = np.column_stack([np.ones(n), random.normal(size=(n, p - 1))])
    level = np.outer(6.0 * (np.arange(k) - k / 2), np.eye(p)[0]) + 0.5 * random.normal(size=(k, p))
    coef = level if layout == "levels" else centres(random, k, p, "anywhere")
    data, truth = {}, {"weight": weight}
    if family == "normal":
        data["y"], truth["sd"] = random.normal(np.sum(x * coef[z], 1)), np.ones(k)
    else:
        coef = coef * (1.5 if layout == "anywhere" else 2.5) / np.abs(coef).max()
        coef[:, 0] += 4 * (family == "poisson")
        link = np.sum(x * coef[z], 1)
        trials = {"trials": np.full(n, 200)} if family == "binomial" else {}
        data = trials | {
            "y": random.binomial(200, special.expit(link)) if trials else random.poisson(np.exp(link))
        }
    units = 10 ** random.uniform(-4, 4, p)
    return models.GLMMixture(k, family), data | {"x": x * units}, truth | {"coef": coef / units}, None


def chain(random, k, stay):
    moves = stay * np.eye(k) + (1 - stay) * (0.9 * random.dirichlet(np.ones(k), k) + 0.1 / k)
    path = [0]
    for uniform in random.random(250 * k - 1):
        path.append(np.searchsorted(moves[path[-1]].cumsum(), uniform))
    return {"initial": np.full(k, 1 / k), "transition": moves}, np.array(path)


def gaussian_hmm(random, k, d, layout):
    (truth, z), mean, units = (
        chain(random, k, 0.8),
        centres(random, k, d, layout),
        10 ** random.uniform(-4, 4, d),
    )
    truth |= {"mean": mean * units, "cov": np.tile(np.diag(units**2), (k, 1, 1))}
    return models.GaussianHMM(k), [random.normal(mean[z]) * units], truth, None


def poisson_hmm(random, k):
    (truth, z), rate = chain(random, k, 0.8), rates(random, k)
    return models.PoissonHMM(k), random.poisson(rate[z]), truth | {"rate": rate}, None


def categorical_hmm(random, k, each, stay):
    """Each state has some symbols that are mostly its own."""
    (truth, z), own = (
        chain(random, k, max(stay, 0)),
        np.eye(k).repeat(each, 1)[:, random.permutation(k * each)],
    )
    if stay < 0:  # the states mostly take turns
        z = np.cumsum(np.where(random.random(len(z)) < -stay, 1, random.integers(k, size=len(z)))) % k
        truth["transition"] = -stay * np.roll(np.eye(k), 1, 1) + (1 + stay) / k
    prob = 0.85 * own / each + 0.15 / (k * each)
    return models.CategoricalHMM(k, k * each), draw_codes(random, prob[z]), truth | {"prob": prob}, None


def factors(random, k, each, idle):
    """Each factor drives some columns, and `idle` others are noise."""
    loading = np.tile(np.eye(k), (each, 1)) * random.uniform(0.6, 0.9, (k * each, 1))
    loading = np.pad(loading + 0.1 * np.tril(random.normal(size=loading.shape), -1), ((0, idle), (0, 0)))
    units = 10 ** random.uniform(-4, 4, d := len(loading))
    y = random.normal(size=(400, k)) @ loading.T + 0.6 * random.normal(size=(400, d))
    truth = {"mean": np.zeros(d), "loading": loading * units[:, None], "noise": 0.36 * units**2}
    return models.FactorAnalysis(k), y * units, truth, None


def case(make, *args, **options):
    name = " ".join(map(str, [make.__name__, *args, *options]))
    return name, functools.partial(lambda random: make(random, *args, **options))


CASES = dict(
    [
        case(normal, 2, 6, "line"),
        case(normal, 5, 2, "grid"),
        case(normal, 5, 2, "grid", weighted=True),
        case(normal, 3, 3, "line", slanted=True),
        case(normal, 5, 4, "anywhere", uneven=True, gaps=0.2),
        case(normal, 10, 1, "line", uneven=True),
        case(normal, 10, 2, "line"),
        case(normal, 10, 2, "grid", "tied", slanted=True),
        case(normal, 8, 3, "grid", "diag", uneven=True),
        case(normal, 8, 3, "anywhere", "spherical", uneven=True),
        case(normal, 6, 20, "anywhere", "diag"),
        case(poisson, 8),
        case(poisson, 5, table=True),
        case(latent_class, 3, 8, 2),
        case(latent_class, 8, 20, 2, gaps=0.1),
        case(latent_class, 5, 8, 4),
        case(regressions, 3, 2, "normal", "anywhere"),
        case(regressions, 5, 3, "normal", "anywhere"),
        case(regressions, 6, 4, "normal", "levels"),
        case(regressions, 4, 2, "poisson", "anywhere"),
        case(regressions, 4, 3, "poisson", "levels"),
        case(regressions, 4, 3, "binomial", "anywhere"),
        case(gaussian_hmm, 5, 2, "grid"),
        case(poisson_hmm, 5),
        case(categorical_hmm, 3, 2, 0.9),
        case(categorical_hmm, 5, 3, 0.8),
        case(categorical_hmm, 4, 2, -0.8),
        case(factors, 2, 3, 2),
        case(factors, 4, 3, 6),
    ]
)

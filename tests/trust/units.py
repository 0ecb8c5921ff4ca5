"""Each ready-made model's data with one quantity in other units, and what that must do to the parameters.

A quantity v becomes `origin + unit * v`. The likelihood is the same but for a Jacobian, so the estimates follow by
algebra, and their errors by the delta method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import emjax as em
from emjax import models

ROWS, GROUPS = 240, 30


class Case(NamedTuple):
    model: em.Model
    data: Callable  # of the origin and the unit
    params: Callable  # of the parameters at (0, 1), the origin and the unit
    densities: int = 0  # how many times the unit divides the likelihood
    shifts: bool = True  # whether the model can follow a change of origin


def line(t):
    return np.stack([np.ones_like(t), t], -1)


def turn(origin, unit):
    """From an intercept and a slope on v, to those on the new quantity."""
    return jnp.array([[1, -origin / unit], [0, 1 / unit]])


def covariate(*leaves):
    return lambda p, origin, unit: p | {name: p[name] @ turn(origin, unit).T for name in leaves}


def outcome(**powers):
    """For an outcome: `coef` has an intercept first, and the other leaves are in these powers of the unit."""

    def params(p, origin, unit):
        scaled = {name: p[name] for name in p if name not in powers}
        for name, power in powers.items():
            leaf = p[name]
            scaled[name] = (
                {key: own * unit**power for key, own in leaf.items()}
                if isinstance(leaf, dict)
                else leaf * unit**power
            )
        return scaled | {"coef": p["coef"] * unit + jnp.array([origin, 0])}

    return params


def random_slope(p, origin, unit):
    matrix = turn(origin, unit)
    cov = p["cov"]["g"] if isinstance(p["cov"], dict) else p["cov"]
    cov = matrix @ cov @ matrix.T
    return p | {"coef": matrix @ p["coef"], "cov": {"g": cov} if isinstance(p["cov"], dict) else cov}


def first_column(y, origin, unit):
    return np.concatenate([origin + unit * y[..., :1], y[..., 1:]], -1)


def normal_column(p, origin, unit):
    """For the first column of a matrix, with `mean` and whichever leaves hold its spread."""
    d = p["mean"].shape[-1]
    first = np.arange(d) == 0
    scale = jnp.where(first, unit, 1.0)
    new = {"mean": p["mean"] * scale + origin * first}
    if "loading" in p:
        return p | new | {"loading": p["loading"] * scale[:, None], "noise": p["noise"] * scale**2}
    square = p["cov"].shape[-2:] == (d, d)
    return p | new | {"cov": p["cov"] * (jnp.outer(scale, scale) if square else scale**2)}


def cases(seed):
    random = np.random.default_rng(seed)
    t, noise = random.normal(size=(2, ROWS))
    g, second = np.arange(ROWS) % GROUPS, random.random(ROWS) < 0.4
    h = random.integers(0, 8, ROWS)
    level, slope = random.normal(size=(2, GROUPS))[:, g]
    y = 1 + 0.5 * t + level + 0.7 * slope * t + 0.7 * noise
    crossed = y + random.normal(size=8)[h]
    count = random.poisson(np.exp(1 + 0.3 * t + 0.5 * level + 0.4 * slope * t))
    # Classes are ordered by their intercepts. The second has the lower slope, so a later origin keeps it second.
    heavy, two = 1 + 0.5 * t + random.standard_t(3, ROWS), 0.5 * t + (6 - t) * second + noise
    visits = random.poisson(np.exp(0.5 + 0.3 * t + (2.5 - 0.4 * t) * second))
    cloud = random.normal(size=(ROWS, 3)) + np.outer(second, [6, 3, 0])
    gaps = np.where(random.random((ROWS, 3)) < [0, 0.1, 0.1], np.nan, cloud)
    factor = np.outer(noise, [0.9, 0.8, 0.7, 0.6]) + 0.6 * random.normal(size=(ROWS, 4))
    gated = random.random(ROWS) < 1 / (1 + np.exp(-t))
    items = (random.random((ROWS, 5)) < np.where(gated, 0.85, 0.15)[:, None]) * 1.0
    path = random.normal(size=(ROWS, 3)) + np.outer(np.arange(ROWS) // 20 % 2, [5, 2, 0])
    life, limit = random.gamma(3, size=(2, ROWS))
    elapsed, start = random.uniform(0.5, 1.5, ROWS), random.integers(0, 2, ROWS)
    end = start ^ (random.random(ROWS) < (1 - np.exp(-0.8 * elapsed * np.exp(0.3 * t))) / 2)
    pair = np.column_stack([heavy, y])

    def groups(y, x, z):
        return em.group({"y": y, "x": line(x), "z": np.ones((ROWS, 1)) if z is None else line(z)}, g)

    def design(y, t, **effects):
        frame = pd.DataFrame({"y": y, "t": t, "g": g, "h": h})
        return em.design(frame, y="y", x="t", effects=effects)

    def mixed(name, model, y):
        return {
            f"{name}, covariate": Case(model, lambda o, u: groups(y, o + u * t, None), covariate("coef")),
            f"{name}, random slope": Case(model, lambda o, u: groups(y, o + u * t, o + u * t), random_slope),
        }

    def columns(model, y):
        return Case(model, lambda o, u: first_column(y, o, u), normal_column, ROWS)

    def regression(model, y):
        return Case(model, lambda o, u: {"x": line(o + u * t), "y": y}, covariate("coef"))

    def response(model, y, **powers):
        return Case(model, lambda o, u: {"x": line(t), "y": o + u * y}, outcome(**powers), ROWS)

    variances, jumps = outcome(cov=2, noise=2), [[0, 1], [1, 0]]
    linear, restricted = models.LinearMixed(), models.LinearMixed(reml=True)
    return {
        **mixed("LinearMixed", linear, y),
        **mixed("GLMM", models.GLMM("poisson"), count),
        # The flat prior of REML is on the coefficients, so the slope's unit enters its likelihood.
        **{name: case._replace(densities=1) for name, case in mixed("REML", restricted, y).items()},
        "LinearMixed, outcome": Case(linear, lambda o, u: groups(o + u * y, t, t), variances, ROWS),
        "crossed, covariate": Case(
            linear, lambda o, u: design(crossed, o + u * t, g="1", h="1"), covariate("coef")
        ),
        "crossed, outcome": Case(
            linear, lambda o, u: design(o + u * crossed, t, g="1", h="1"), variances, ROWS
        ),
        "StudentTRegression, covariate": regression(models.StudentTRegression(), heavy),
        "StudentTRegression, outcome": response(models.StudentTRegression(), heavy, scale=1),
        "GLMMixture, covariate": Case(
            models.GLMMixture(2), lambda o, u: {"x": line(o + u * t), "y": two}, covariate("coef")
        ),
        "GLMMixture, outcome": response(models.GLMMixture(2), two, sd=1),
        "GLMMixture, counts": regression(models.GLMMixture(2, "poisson"), visits),
        "LatentClass, covariate": Case(
            models.LatentClass(2), lambda o, u: {"x": line(o + u * t), "y": items}, covariate("gate")
        ),
        "MultivariateRegression, covariate": Case(
            models.MultivariateRegression(),
            lambda o, u: {"x": np.stack([line(o + u * t)] * 2, 1), "y": pair},
            covariate("coef"),
        ),
        **{
            f"GaussianMixture, {kind}": columns(models.GaussianMixture(2, covariance=kind), cloud)
            for kind in ("full", "diag", "tied")
        },
        "MultivariateNormal": columns(models.MultivariateNormal(), gaps),
        "FactorAnalysis": columns(models.FactorAnalysis(1), factor),
        "GaussianHMM": Case(
            models.GaussianHMM(2), lambda o, u: [first_column(path, o, u)], normal_column, ROWS
        ),
        "CensoredGamma": Case(
            models.CensoredGamma(),
            lambda o, u: {
                "low": u * np.minimum(life, limit),
                "high": np.where(life < limit, u * life, np.inf),
            },
            lambda p, o, u: p | {"rate": p["rate"] / u},
            int(np.sum(life < limit)),
            shifts=False,
        ),
        "PanelMarkov, time": Case(
            models.PanelMarkov(jumps),
            lambda o, u: {"start": start, "end": end, "elapsed": u * elapsed, "x": t},
            lambda p, o, u: p | {"rate": p["rate"] / u},
            shifts=False,
        ),
        "PanelMarkov, covariate": Case(
            models.PanelMarkov(jumps),
            lambda o, u: {"start": start, "end": end, "elapsed": elapsed, "x": o + u * t},
            lambda p, o, u: {"rate": p["rate"] * jnp.exp(-p["coef"][..., 0] * o / u), "coef": p["coef"] / u},
            shifts=False,
        ),
    }

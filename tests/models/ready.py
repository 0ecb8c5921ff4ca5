"""Each ready-made model with data for it, and R's answer where there is one."""

from collections.abc import Callable
from typing import NamedTuple

import cases
import numpy as np
import pandas as pd

import emjax as em
from emjax import models


class Ready(NamedTuple):
    make: Callable  # the model, built anew each time
    data: object
    to_r: Callable | None = None  # the parameters in R's terms
    weights: object = None

    def fit(self, data=None, init=None, **options):
        options.setdefault("weights", self.weights)
        return em.fit(self.make(), self.data if data is None else data, init, **options)


def renamed(**names):
    return lambda params: {theirs: params[ours] for theirs, ours in names.items()}


def grouped(table, by, x, z, y, **others):
    return em.group({"x": np.column_stack(x), "z": np.column_stack(z), "y": y, **others}, table[by])


def visits(covariate=None):
    table = cases.read("cav")
    before, after = table[:-1].reset_index(drop=True), table[1:].reset_index(drop=True)
    pairs = {"start": before.state - 1, "end": after.state - 1, "elapsed": after.years - before.years}
    pairs |= {"x": before[covariate]} if covariate else {}
    return pd.DataFrame(pairs)[before.subject == after.subject]


CAV = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]], bool)
CAV_SEX = CAV & ~(np.outer(np.arange(4) == 1, np.arange(4) == 3))


def sex_model():
    held = em.constraints.Fixed(0, where=~CAV_SEX[..., None])
    return models.PanelMarkov(CAV).replace(constraints={"coef": held})


def msm(params):
    rates = {f"q{i + 1}{j + 1}": params["rate"][i, j] for i, j in np.argwhere(CAV)}
    jumps = np.argwhere(CAV_SEX) if params["coef"].size else []
    return rates | {f"beta{i + 1}{j + 1}": params["coef"][i, j, 0] for i, j in jumps}


lung, sleep, cbpp, lsat = map(cases.read, ("lung", "sleepstudy", "cbpp", "lsat"))
faithful = pd.DataFrame(em.datasets.faithful())
days, periods = (
    [np.ones(len(sleep)), sleep.days],
    [np.ones(len(cbpp)), *(cbpp.period == p for p in (2, 3, 4))],
)

REFERENCE = {
    "faithful": Ready(
        lambda: models.GaussianMixture(2), faithful, renamed(weights="weight", means="mean", covs="cov")
    ),
    "faithful_waiting": Ready(
        lambda: models.GaussianMixture(2),
        faithful.waiting,
        lambda p: {"weights": p["weight"], "means": p["mean"][:, 0], "sds": p["cov"][:, 0, 0] ** 0.5},
    ),
    "deaths": Ready(
        lambda: models.PoissonMixture(2),
        cases.deaths.data,
        renamed(weights="weight", rates="rate"),
        cases.deaths.weights,
    ),
    "values": Ready(
        lambda: models.LatentClass(2),
        cases.read("values"),
        lambda p: {"weights": p["weight"], "probs": p["prob"][..., 1]},
    ),
    "ducklings": Ready(models.Dirichlet, cases.read("ducklings"), renamed(alpha="alpha")),
    "stackloss": Ready(
        lambda: models.StudentTRegression(df=4), cases.stackloss.data, renamed(beta="coef", sigma="scale")
    ),
    "stackloss/estimated_nu": Ready(
        models.StudentTRegression, cases.stackloss.data, renamed(beta="coef", sigma="scale", nu="df")
    ),
    "airquality": Ready(models.MultivariateNormal, cases.read("airquality"), renamed(mean="mean", cov="cov")),
    "lung": Ready(
        models.CensoredGamma,
        pd.DataFrame({"low": lung.time, "high": np.where(lung.event, lung.time, np.inf)}),
        renamed(shape="shape", rate="rate"),
    ),
    "holzinger": Ready(
        lambda: models.FactorAnalysis(1),
        cases.read("holzinger"),
        lambda p: {"mean": p["mean"], "loadings": p["loading"][:, 0], "uniquenesses": p["noise"]},
    ),
    "sleepstudy": Ready(
        models.LinearMixed,
        grouped(sleep, "subject", days, days, sleep.reaction),
        lambda p: {"beta": p["coef"], "re_cov": p["cov"], "sigma": p["noise"] ** 0.5},
    ),
    "cbpp": Ready(
        lambda: models.GLMM("binomial"),
        grouped(cbpp, "herd", periods, periods[:1], cbpp.incidence, trials=cbpp["size"]),
        lambda p: {"beta": p["coef"], "re_sd": p["cov"][0, 0] ** 0.5},
    ),
    "lsat": Ready(
        models.ItemResponse, lsat.iloc[:, :5], renamed(intercept="intercept", slope="slope"), lsat["count"]
    ),
    "cav": Ready(lambda: models.PanelMarkov(CAV), visits(), msm),
    "cav_sex": Ready(sex_model, visits("sex"), msm),
}

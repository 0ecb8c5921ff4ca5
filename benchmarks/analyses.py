"""Analyses of public data, as a user would write them. Each takes the table of its name, and returns the fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import emjax as em
from emjax.constraints import Fixed, Ordered, Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian, Quadrature


def deaths(d, **options):
    model = em.Model(
        lambda p, z, y: jnp.log(p["weight"][z]) + stats.poisson.logpmf(y, p["rate"][z]),
        Discrete(2),
        constraints={"weight": Simplex(), "rate": Positive()},
    )
    return em.fit(
        model,
        d["deaths"],
        {"weight": [0.3, 0.7], "rate": [1.0, 2.5]},
        weights=d["count"],
        **{"restarts": 32} | options,
    )


def faithful(d, **options):
    return em.fit(em.models.GaussianMixture(2), d, **options)


def diabetes(d, **options):
    return em.fit(em.models.GaussianMixture(3), d, **{"restarts": 10} | options)


def sleepstudy(d, **options):
    x = np.c_[np.ones(len(d)), d["days"]]
    return em.fit(
        em.models.LinearMixed(), em.group({"x": x, "z": x, "y": d["reaction"]}, d["subject"]), **options
    )


def geyser(d, **options):
    start = {
        "initial": [0.5, 0.5],
        "transition": np.full((2, 2), 0.5),
        "mean": [[55], [80]],
        "cov": np.full((2, 1, 1), 50),
    }
    return em.fit(
        em.models.GaussianHMM(2).replace(constraints={"initial": Fixed([0.5, 0.5])}),
        d["waiting"],
        start,
        **options,
    )


def science(d, **options):
    def log_joint(p, ability, y):  # graded responses
        above = jnp.pad(
            jax.nn.sigmoid(p["slope"][:, None] * ability - p["cut"]),
            ((0, 0), (1, 1)),
            constant_values=((0, 0), (1, 0)),
        )
        return jnp.log(above[jnp.arange(4), y] - above[jnp.arange(4), y + 1]).sum() + stats.norm.logpdf(
            ability
        )

    model = em.Model(log_joint, Quadrature(), constraints={"cut": Ordered()})
    return em.fit(model, d.to_numpy(), {"slope": np.ones(4), "cut": np.tile([-1, 0, 1], (4, 1))}, **options)


def theoph(d, **options):
    def log_joint(p, z, obs):
        ke, ka, clearance = jnp.exp(p["mean"] + jnp.append(0, z))
        level = (
            obs["dose"]
            * ke
            * ka
            / (clearance * (ka - ke))
            * (jnp.exp(-ke * obs["time"]) - jnp.exp(-ka * obs["time"]))
        )
        rows = jnp.where(obs["mask"], stats.norm.logpdf(obs["conc"], level, p["sd"]), 0)
        return rows.sum() + stats.norm.logpdf(z, 0, p["spread"]).sum()

    model = em.Model(log_joint, Quadrature((2,)), constraints={"spread": Positive(), "sd": Positive()})
    return em.fit(
        model, em.group(d, "subject"), {"mean": [-2.5, 0.5, -3], "spread": [1, 1], "sd": 1}, **options
    )


def election(d, **options):
    def log_joint(p, z, obs):  # latent classes, with a covariate on their weights
        seen, gate = (
            ~jnp.isnan(obs["y"]),
            jax.nn.log_softmax(jnp.append(0, p["gate"] @ jnp.array([1, obs["party"]]))),
        )
        return (
            gate[z]
            + jnp.where(
                seen, jnp.log(p["prob"][z, jnp.arange(12), jnp.where(seen, obs["y"], 0).astype(int)]), 0
            ).sum()
        )

    model, data = (
        em.Model(log_joint, Discrete(3), constraints={"prob": Simplex()}),
        {"y": d.iloc[:, :12].to_numpy(), "party": d["PARTY"]},
    )
    return em.fit(
        model,
        data,
        {"gate": np.zeros((2, 2)), "prob": np.full((3, 12, 4), 0.25)},
        **{"restarts": 5} | options,
    )


def fev(d, **options):
    def log_transition(p, row):  # a hidden chain in continuous time; 999 is a death, seen at its exact time
        rates = jnp.zeros((3, 3)).at[[0, 0, 1], [1, 2, 2]].set(jnp.exp(p["log_rate"]))
        move = jax.scipy.linalg.expm((rates - jnp.diag(rates.sum(1))) * row["gap"])
        return jnp.log(jnp.where(row["fev"] == 999, move.at[:, 2].set(move @ rates[:, 2]), move))

    def log_emission(p, row):
        alive = stats.norm.logpdf(row["fev"], p["mean"] + p["acute"] * row["acute"], jnp.exp(p["log_sd"]))
        return jnp.where(row["fev"] == 999, jnp.log(jnp.array([0, 0, 1.0])), jnp.append(alive, -jnp.inf))

    model = em.markov_model(lambda p, row: jnp.log(jnp.array([1.0, 0, 0])), log_transition, log_emission)
    data = em.group(d.assign(gap=d.groupby("ptnum")["days"].diff().fillna(0)), "ptnum")
    return em.fit(
        model,
        data,
        {"log_rate": [-6, -9, -6], "mean": [100, 54], "log_sd": np.log([16, 18]), "acute": 0},
        **options,
    )


def bfi_cfa(d, **options):
    def log_joint(p, factors, y):  # some items are keyed in reverse, so the obvious start has wrong signs
        seen = ~jnp.isnan(y)
        rows = stats.norm.logpdf(
            jnp.where(seen, y, 0), p["mean"] + p["loading"] * jnp.repeat(factors, 5), jnp.sqrt(p["noise"])
        )
        return jnp.where(seen, rows, 0).sum() + stats.multivariate_normal.logpdf(
            factors, jnp.zeros(5), p["cov"]
        )

    constraints = {
        "loading": Fixed(1.0, where=np.arange(25) % 5 == 0),
        "noise": Positive(),
        "cov": PositiveDefinite(),
    }
    start = {"mean": d.mean().to_numpy(), "loading": np.ones(25), "noise": np.ones(25), "cov": np.eye(5)}
    return em.fit(
        em.Model(log_joint, Gaussian((5,)), constraints=constraints), d.to_numpy(), start, **options
    )

"""The reference cases: real data, models written as a user would write them, and R's answers."""

import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from jax.scipy.special import digamma, gammaln

import emjax as em
from emjax._runtime import tiers
from emjax.constraints import Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Expectation, Gaussian, Quadrature, Sampler

DATA = Path(__file__).parent / "data"


def quick_jit(fn):
    """`jax.jit` with little optimisation, for a test of the loop's logic. A whole fit compiles four times sooner."""
    return jax.jit(fn, compiler_options=tiers.options_for(tiers.QUICK))


class Case(NamedTuple):
    model: em.Model
    data: object
    start: dict
    answer: str  # the file of R's results, whose parameter names the models use
    weights: object = None

    def fit(self, **options):
        return em.fit(self.model, self.data, options.pop("init", self.start), weights=self.weights, **options)

    def call(self, fn, /, params=None, **options):
        return fn(self.model, self.data, params or self.expected("params"), weights=self.weights, **options)

    def expected(self, what):
        value = json.loads((DATA / f"{self.answer}.json").read_text())[what]
        return {name: np.array(leaf) for name, leaf in value.items()} if isinstance(value, dict) else value

    def assert_agrees(self, fit, estimates=0.01, errors=0.002):
        """Estimates to within `estimates` standard errors, and standard errors to a fraction `errors`."""
        assert fit.converged
        for name, stderr in self.expected("stderr").items():
            assert np.all(np.abs(fit.params[name] - self.expected("params")[name]) <= estimates * stderr), (
                name
            )
            np.testing.assert_allclose(fit.stderr[name], stderr, rtol=errors, err_msg=name)


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def read(name):
    if not (DATA / f"{name}.csv").exists():
        return pd.DataFrame(getattr(em.datasets, name)())
    return pd.read_csv(DATA / f"{name}.csv")


def poisson_mixture(params, z, y):
    return jnp.log(params["weights"][z]) + stats.poisson.logpmf(y, params["rates"][z])


def normal_mixture(params, z, x):
    return jnp.log(params["weights"][z]) + stats.multivariate_normal.logpdf(
        x, params["means"][z], params["covs"][z]
    )


def gamma_parts(params, log_x, y):
    return jnp.sum((params["alpha"] - 1) * log_x - gammaln(params["alpha"]))


def expected_log_parts(params, y):
    return jnp.log(y) + digamma(params["alpha"].sum())


DF = 4


def squared_residual(params, obs):
    return ((obs["y"] - obs["x"] @ params["beta"]) / params["sigma"]) ** 2


def scale_mixture(params, u, obs):
    return -jnp.log(params["sigma"]) - u * squared_residual(params, obs) / 2


def expected_precision(params, obs):
    return (DF + 1) / (DF + squared_residual(params, obs))


def whole_scale_mixture(params, u, obs):
    normal = stats.norm.logpdf(obs["y"], obs["x"] @ params["beta"], params["sigma"] / jnp.sqrt(u))
    return normal + stats.gamma.logpdf(u, DF / 2, scale=2 / DF)


def draw_precision(key, params, obs):
    return jax.random.gamma(key, (DF + 1) / 2) * 2 / (DF + squared_residual(params, obs))


def random_slopes(params, b, obs):
    intercept, slope = params["beta"] + b
    rows = stats.norm.logpdf(obs["reaction"], intercept + slope * obs["days"], params["sigma"])
    return jnp.where(obs["mask"], rows, 0).sum() + stats.multivariate_normal.logpdf(
        b, jnp.zeros(2), params["re_cov"]
    )


def herd_effects(params, b, obs):
    logit = params["beta"][0] + jnp.append(0, params["beta"][1:])[obs["period"] - 1] + b
    rows = stats.binom.logpmf(obs["incidence"], obs["size"], jax.nn.sigmoid(logit))
    return jnp.where(obs["mask"], rows, 0).sum() + stats.norm.logpdf(b, 0, params["re_sd"])


def item_response(params, ability, y):
    chance = jax.nn.sigmoid(params["intercept"] + params["slope"] * ability)
    return stats.bernoulli.logpmf(y, chance).sum() + stats.norm.logpdf(ability)


_table = em.datasets.deaths()
deaths = Case(
    em.Model(poisson_mixture, Discrete(2), constraints={"weights": Simplex(), "rates": Positive()}),
    _table["deaths"],
    {"weights": [0.3, 0.7], "rates": [1.0, 2.5]},
    "deaths",
    _table["count"],
)
faithful = Case(
    em.Model(normal_mixture, Discrete(2), constraints={"weights": Simplex(), "covs": PositiveDefinite()}),
    np.column_stack(list(em.datasets.faithful().values())),
    {"weights": [0.5, 0.5], "means": [[2, 55], [4, 80]], "covs": [[[1, 0], [0, 100]]] * 2},
    "faithful",
)
ducklings = Case(
    em.Model(gamma_parts, Expectation(expected_log_parts), constraints={"alpha": Positive()}),
    read("ducklings").to_numpy(),
    {"alpha": [1, 1, 1]},
    "ducklings",
)
_table = read("stackloss")
stackloss = Case(
    em.Model(scale_mixture, Expectation(expected_precision), constraints={"sigma": Positive()}),
    {"x": np.column_stack([np.ones(21), _table.iloc[:, :3]]), "y": _table["stack_loss"].to_numpy()},
    {"beta": [0, 0, 0, 0], "sigma": 1},
    "stackloss",
)
sampled_stackloss = stackloss._replace(
    model=stackloss.model.replace(log_joint=whole_scale_mixture, posterior=Sampler(draw_precision))
)
sleepstudy = Case(
    em.Model(random_slopes, Gaussian((2,)), constraints={"sigma": Positive(), "re_cov": PositiveDefinite()}),
    em.group(read("sleepstudy"), "subject"),
    {"beta": [0, 0], "re_cov": np.eye(2), "sigma": 1},
    "sleepstudy",
)
cbpp = Case(
    em.Model(herd_effects, Quadrature(), constraints={"re_sd": Positive()}),
    em.group(read("cbpp"), "herd"),
    {"beta": [0, 0, 0, 0], "re_sd": 1},
    "cbpp",
)
_table = read("lsat")
lsat = Case(
    em.Model(item_response, Quadrature()),
    _table.iloc[:, :5].to_numpy(),
    {"intercept": np.zeros(5), "slope": np.ones(5)},
    "lsat",
    _table["count"],
)

EXACT = {case.answer: case for case in (deaths, faithful, ducklings, stackloss, sleepstudy, cbpp, lsat)}

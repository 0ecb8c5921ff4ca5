"""Ordinary data for each ready-made model, and its likelihood in NumPy, written apart from the model.

    python tests/models/ordinary.py [--seeds 20] [--sizes 20] [model ...]

That makes each model's default fit, compiled as a user's would be, to data sets of several seeds and sizes. It
fails if a fit raises, or if one that says it converged is not at a maximum of the likelihood here.
"""

import argparse
import sys
import warnings
from collections import Counter

import jax
import numpy as np
from scipy import linalg, optimize, special, stats

import emjax as em
from emjax import models

#: The log-likelihood that may be left to gain: a fit with less is within a twentieth of a standard error.
MOST_GAIN = 1e-3
#: Nodes and weights for a standard normal, by the trapezium rule.
GRID = np.linspace(-8, 8, 321)
MASS = 0.05 * stats.norm.pdf(GRID)


def with_gaps(r, values):
    return np.where(r.random(values.shape) < 0.1, np.nan, values)


def seen_density(residual, cov):
    """Each row's normal log density, on the cells that it has."""
    result, seen = np.zeros(len(residual)), ~np.isnan(residual)
    for pattern in np.unique(seen[seen.any(1)], axis=0):
        rows, part = (seen == pattern).all(1), cov[pattern][:, pattern]
        cells = residual[rows][:, pattern]
        squares = np.sum(cells * np.linalg.solve(part, cells.T).T, 1)
        result[rows] = -(squares + np.linalg.slogdet(2 * np.pi * part)[1]) / 2
    return result


def gaussian_mixture(r, n, d=1):
    y = r.normal(size=(n, d)) + 4 * (r.random((n, 1)) < 0.4)

    def value(p):
        densities = [seen_density(y - mean, cov) for mean, cov in zip(p["mean"], p["cov"], strict=True)]
        return np.log(p["weight"] @ np.exp(densities)).sum()

    return models.GaussianMixture(2), y.squeeze(), value


def poisson_mixture(r, n):
    y = r.poisson(r.choice([2, 9], n))
    return (
        models.PoissonMixture(2),
        y,
        lambda p: np.log(stats.poisson.pmf(y[:, None], p["rate"]) @ p["weight"]).sum(),
    )


def latent_class(r, n):
    y = (r.random((n, 5)) < r.choice([0.2, 0.8], (n, 1))).astype(int)
    return (
        models.LatentClass(2),
        y,
        lambda p: np.log(p["weight"] @ p["prob"][:, np.arange(5), y].prod(-1)).sum(),
    )


def glm_mixture(r, n):
    x = np.c_[np.ones(n), r.normal(size=n)]
    y = (x * np.array([[0, 1], [4, -1]])[r.integers(2, size=n)]).sum(1) + r.normal(size=n)
    return (
        models.GLMMixture(2),
        {"x": x, "y": y},
        lambda p: np.log(stats.norm.pdf(y[:, None], x @ p["coef"].T, p["sd"]) @ p["weight"]).sum(),
    )


def dirichlet(r, n):
    y = r.dirichlet([2, 3, 5], n)
    return models.Dirichlet(), y, lambda p: stats.dirichlet.logpdf(y.T, p["alpha"]).sum()


def student_t_regression(r, n):
    x = np.c_[np.ones(n), r.normal(size=n)]
    y = x @ [1, 2] + r.standard_t(3, n)
    return (
        models.StudentTRegression(),
        {"x": x, "y": y},
        lambda p: stats.t.logpdf(y, p["df"], x @ p["coef"], p["scale"]).sum(),
    )


def multivariate_normal(r, n):
    y = with_gaps(r, r.normal(size=(n, 3)) @ np.tri(3))
    return models.MultivariateNormal(), y, lambda p: seen_density(y - p["mean"], p["cov"]).sum()


def multivariate_regression(r, n):
    x = r.normal(size=(n, 2, 2))
    y = with_gaps(r, x @ [1, -2] + r.normal(size=(n, 2)) @ np.tri(2))
    return (
        models.MultivariateRegression(),
        {"x": x, "y": y},
        lambda p: seen_density(y - x @ p["coef"], p["cov"]).sum(),
    )


def censored_gamma(r, n):
    time, end = r.gamma(2, 3, n), r.uniform(2, 20, n)
    low, exact = np.minimum(time, end), time < end

    def value(p):
        gamma = (low, p["shape"], 0, 1 / p["rate"])
        return np.where(exact, stats.gamma.logpdf(*gamma), stats.gamma.logsf(*gamma)).sum()

    return models.CensoredGamma(), {"low": low, "high": np.where(exact, time, np.inf)}, value


def log_linear(r, n):
    y, cells = with_gaps(r, r.integers(0, 2, (n, 3))), np.indices((2, 2, 2)).reshape(3, -1).T
    design = np.c_[cells, cells[:, 0] * cells[:, 1]]
    fits = np.all((y[:, None] == cells) | np.isnan(y[:, None]), -1)
    return (
        models.LogLinear((2, 2, 2), [[0, 1], [2]]),
        y,
        lambda p: np.log(fits @ special.softmax(design @ p["coef"])).sum(),
    )


def factor_analysis(r, n):
    y = r.normal(size=(n, 1)) * [1, 0.8, 0.9, 0.7] + 0.7 * r.normal(size=(n, 4))
    return (
        models.FactorAnalysis(1),
        y,
        lambda p: seen_density(y - p["mean"], p["loading"] @ p["loading"].T + np.diag(p["noise"])).sum(),
    )


def groups(r, n):
    """A design with four rows a group, and the linear predictor under a random intercept."""
    x = np.stack([np.ones((n // 4, 4)), r.normal(size=(n // 4, 4))], -1)
    return {"x": x, "z": x[..., :1], "mask": np.ones((n // 4, 4), bool)}, x @ [0.3, 0.6] + r.normal(
        size=(n // 4, 1)
    )


def linear_mixed(r, n):
    data, link = groups(r, n)
    y = link + r.normal(size=link.shape)
    return (
        models.LinearMixed(),
        data | {"y": y},
        lambda p: seen_density(y - data["x"] @ p["coef"], p["cov"] + p["noise"] * np.eye(4)).sum(),
    )


def glmm(r, n):
    data, link = groups(r, n)
    y = r.random(link.shape) < special.expit(link)

    def value(p):
        links = data["x"] @ p["coef"] + np.sqrt(p["cov"]) * GRID[:, None, None]
        return np.log(MASS @ special.expit(np.where(y, links, -links)).prod(-1)).sum()

    return models.GLMM("binomial"), data | {"y": y}, value


def item_response(r, n):
    y = r.random((n, 6)) < special.expit(np.linspace(-1, 1, 6) + r.normal(size=(n, 1)))

    def value(p):
        links = p["intercept"] + p["slope"] * GRID[:, None]
        return np.log(np.exp(y @ links.T - np.logaddexp(0, links).sum(1)) @ MASS).sum()

    return models.ItemResponse(), y, value


def sticky_states(r, n):
    return np.cumsum(r.random(n) < 0.1) % 2


def forward(p, densities):
    """An HMM's log-likelihood, from each step's density in each state."""
    belief, total = p["initial"], 0.0
    for density in densities:
        joint = belief * density
        total, belief = total + np.log(joint.sum()), joint / joint.sum() @ p["transition"]
    return total


def gaussian_hmm(r, n):
    y = r.normal(3 * sticky_states(r, n))
    return (
        models.GaussianHMM(2),
        y,
        lambda p: forward(p, stats.norm.pdf(y[:, None], p["mean"].ravel(), np.sqrt(p["cov"].ravel()))),
    )


def poisson_hmm(r, n):
    y = r.poisson(2 + 6 * sticky_states(r, n))
    return models.PoissonHMM(2), y, lambda p: forward(p, stats.poisson.pmf(y[:, None], p["rate"]))


def categorical_hmm(r, n):
    y = r.binomial(3, 0.2 + 0.6 * sticky_states(r, n))
    return models.CategoricalHMM(2, 4), y, lambda p: forward(p, p["prob"].T[y])


def linear_gaussian_ssm(r, n):
    state = np.zeros((3, n // 3))
    for t in range(n // 3):
        state[:, t] = 0.8 * state[:, t - 1] + r.normal(size=3) * (1 if t else 3)
    y = state + 0.7 * r.normal(size=state.shape)

    def value(p):
        p = {name: leaf.item() for name, leaf in p.items()}
        mean, cov, total = p["initial_mean"], p["initial_cov"], 0.0
        for seen in y.T:
            miss, spread = seen - p["emission"] * mean, p["emission"] ** 2 * cov + p["emission_cov"]
            total -= np.sum(miss**2 / spread + np.log(2 * np.pi * spread)) / 2
            mean = p["transition"] * (mean + cov * p["emission"] * miss / spread)
            cov = p["transition"] ** 2 * cov * p["emission_cov"] / spread + p["transition_cov"]
        return total

    return models.LinearGaussianSSM(1), list(y), value


def panel_markov(r, n):
    def moves(rate):
        return np.array([linalg.expm((rate - np.diag(rate.sum(1))) * gap) for gap in (1, 2, 3)])[elapsed - 1]

    start, elapsed = r.integers(0, 2, n), r.integers(1, 4, n)
    end = (r.random(n) < moves(np.array([[0, 0.3], [0.2, 0]]))[np.arange(n), start, 1]).astype(int)
    return (
        models.PanelMarkov(~np.eye(2, dtype=bool)),
        {"start": start, "end": end, "elapsed": elapsed},
        lambda p: np.log(moves(p["rate"])[np.arange(n), start, end]).sum(),
    )


def mixture(r, n):
    y = r.normal(size=(n, 1)) + 4 * (r.random((n, 1)) < 0.4)

    def value(p):
        densities = [seen_density(y - mean, p["shared"]["cov"]) for mean in p["component"]["mean"]]
        return np.log(p["weight"] @ np.exp(densities)).sum()

    return models.Mixture(models.MultivariateNormal(), 2, shared=["cov"]), y, value


def topics(r, n):
    """Its value is the variational bound, as is that of the next."""
    y = r.multinomial(40, r.dirichlet([1.5, 1], n) @ (np.kron(np.eye(2), np.full(3, 0.3)) + 0.1 / 6))

    def value(p):
        sizes, prior = np.ones((n, 2)), p["concentration"]
        for _ in range(500):
            shares = np.exp(logs := special.digamma(sizes) - special.digamma(sizes.sum(1, keepdims=True)))
            sizes = prior + shares * (y / (shares @ p["topics"]) @ p["topics"].T)
        betas = special.betaln(*sizes.T) - special.betaln(*prior)
        return np.sum(y * np.log(shares @ p["topics"])) + np.sum((prior - sizes) * logs) + betas.sum()

    return models.Topics(2), y, value


def poisson_log_normal(r, n):
    y = r.poisson(np.exp(1.5 + 0.7 * r.normal(size=(n, 2)) @ np.tri(2)))

    def value(p):
        precision, mean, variance = np.linalg.inv(p["cov"]), np.log(y + 0.5), 1 / (y + 1)
        for _ in range(100):
            rate = np.exp(mean + variance / 2)
            slope, variance = y - rate - (mean - p["mean"]) @ precision, 1 / (rate + np.diag(precision))
            mean = mean + np.linalg.solve(precision + rate[..., None] * np.eye(2), slope[..., None])[..., 0]
        own = (
            y * mean
            - rate
            - special.gammaln(y + 1)
            + (np.log(2 * np.pi * variance) + 1 - variance * np.diag(precision)) / 2
        )
        return own.sum() + seen_density(mean - p["mean"], p["cov"]).sum()

    return models.PoissonLogNormal(), y, value


CASES = {
    "GaussianMixture": gaussian_mixture,
    "GaussianMixture-2d": lambda r, n: gaussian_mixture(r, n, 2),
    "PoissonMixture": poisson_mixture,
    "LatentClass": latent_class,
    "GLMMixture": glm_mixture,
    "Dirichlet": dirichlet,
    "StudentTRegression": student_t_regression,
    "MultivariateNormal": multivariate_normal,
    "MultivariateRegression": multivariate_regression,
    "CensoredGamma": censored_gamma,
    "LogLinear": log_linear,
    "FactorAnalysis": factor_analysis,
    "LinearMixed": linear_mixed,
    "GLMM": glmm,
    "ItemResponse": item_response,
    "GaussianHMM": gaussian_hmm,
    "PoissonHMM": poisson_hmm,
    "CategoricalHMM": categorical_hmm,
    "LinearGaussianSSM": linear_gaussian_ssm,
    "PanelMarkov": panel_markov,
    "Mixture": mixture,
    "Topics": topics,
    "PoissonLogNormal": poisson_log_normal,
}


def outcome(name, seed, size):
    """The default fit's status, or `WRONG` with the reason."""
    model, data, value = CASES[name](np.random.default_rng(seed), size)
    fit = em.fit(model, data)
    if not fit.converged:
        return em.Status(int(fit.status)).name
    params = jax.device_get(fit.params)
    reached = fit.log_likelihood if fit.lower_bound is None else fit.lower_bound
    if not abs(value(params) - reached) < MOST_GAIN:
        return f"WRONG: the log-likelihood is {value(params)}, not {reached}"
    coordinates = em.coordinates(model, params)
    from_free = jax.jit(coordinates.from_free)
    mode = np.asarray(coordinates.to_free(params))
    nearby = np.c_[mode - 0.5, mode + 0.5]  # only a local maximum is claimed
    best = optimize.minimize(lambda x: -value(jax.device_get(from_free(x))), mode, bounds=nearby)
    gain = -best.fun - value(params)
    return "CONVERGED" if gain < MOST_GAIN else f"WRONG: {gain:.2g} below a point nearby"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="model")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--sizes", type=int, default=20)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    sizes = np.geomspace(101, 1999, options.sizes).round().astype(int) if options.sizes > 1 else [299]
    wrong = False
    for name in options.names:
        outcomes = Counter()
        for seed in range(options.seeds):
            size = int(sizes[seed * len(sizes) // options.seeds])
            result = outcome(name, seed, size)
            outcomes[result if result == "CONVERGED" else f"{result} (seed {seed}, size {size})"] += 1
            wrong |= result.startswith("WRONG")
        print(name, dict(outcomes), flush=True)
        jax.clear_caches()
    sys.exit(wrong)


if __name__ == "__main__":
    main()

"""Do 95% intervals cover the truth, and is a converged fit at a maximum?

    python benchmarks/coverage.py [--sets 1000] [mixture] [hmm] [glmm] [censored]

Data sets are simulated with NumPy and fitted under `vmap`, from the models' own starts. Each converged fit is
then polished by Newton's method on a likelihood written here, which shares no code with emjax. An interval
that is missing, as at a boundary or after a failed fit, counts as a miss. The script fails if a model's mean
coverage is outside 93% to 97%, or if a converged fit is more than 0.01 standard errors from the maximum.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import emjax as em

jax.config.update("jax_enable_x64", True)

BATCH = 20


class Study(NamedTuple):
    model: em.Model
    truth: dict[str, Any]
    simulate: Callable[[np.random.Generator], Any]
    pick: Callable[[Any], Any]  # the parameters as a vector, with no redundant entry
    log_likelihood: Callable[[Any, Any], Any]  # of that vector and a data set


def mixture() -> Study:
    weight, mean, variance = np.array([0.35, 0.65]), np.array([0.0, 3.5]), np.array([1.0, 1.5])

    def simulate(random):
        z = random.choice(2, 600, p=weight)
        return random.normal(mean[z], np.sqrt(variance[z]))

    def log_likelihood(v, y):
        return jnp.log(
            stats.norm.pdf(y[:, None], v[1:3], jnp.sqrt(v[3:])) @ jnp.array([v[0], 1 - v[0]])
        ).sum()

    return Study(
        em.models.GaussianMixture(2),
        {"weight": weight, "mean": mean, "cov": variance},
        simulate,
        lambda p: jnp.concatenate([p["weight"][:1], p["mean"].ravel(), p["cov"].ravel()]),
        log_likelihood,
    )


def hmm() -> Study:
    initial, transition, rate = (
        np.array([0.6, 0.4]),
        np.array([[0.85, 0.15], [0.25, 0.75]]),
        np.array([2.0, 7.0]),
    )

    def simulate(random):
        path = [random.random(50) < initial[1]]
        for _ in range(11):
            path.append(random.random(50) < transition[path[-1] * 1, 1])
        return {"y": random.poisson(rate[np.transpose(path) * 1]), "mask": np.ones((50, 12), bool)}

    def log_likelihood(v, data):
        rows = jnp.stack([v[:3], 1 - v[:3]], axis=1)

        def step(prior, y):
            joint = prior * stats.poisson.pmf(y[:, None], v[3:])
            return joint / joint.sum(1, keepdims=True) @ rows[1:], jnp.log(joint.sum(1))

        return jax.lax.scan(step, jnp.tile(rows[0], (50, 1)), data["y"].T)[1].sum()

    return Study(
        em.models.PoissonHMM(2),
        {"initial": initial, "transition": transition, "rate": rate},
        simulate,
        lambda p: jnp.concatenate([p["initial"][:1], p["transition"][:, 0], p["rate"]]),
        log_likelihood,
    )


def glmm() -> Study:
    coef, variance, trials, grid = np.array([-0.5, 0.8]), 1.0, 4, np.linspace(-7, 7, 85)

    def simulate(random):
        x = np.stack([np.ones((60, 4)), random.normal(size=(60, 4))], axis=-1)
        link = x @ coef + random.normal(0, np.sqrt(variance), (60, 1))
        y = random.binomial(trials, 1 / (1 + np.exp(-link)))
        return {"x": x, "z": x[..., :1], "y": y, "trials": np.full(y.shape, trials)}

    def log_likelihood(v, data):  # by the trapezoid rule, up to a constant
        link = (data["x"] @ v[:2])[..., None] + jnp.sqrt(v[2]) * grid
        rows = data["y"][..., None] * link - trials * jnp.log1p(jnp.exp(link))
        return special.logsumexp(rows.sum(1) - grid**2 / 2, axis=1).sum()

    return Study(
        em.models.GLMM("binomial"),
        {"coef": coef, "cov": np.array(variance)},
        simulate,
        lambda p: jnp.append(p["coef"], p["cov"]),
        log_likelihood,
    )


def censored() -> Study:
    shape, rate = 2.0, 0.5

    def simulate(random):
        life, end = random.gamma(shape, 1 / rate, 150), random.uniform(1, 10, 150)
        return {"low": np.minimum(life, end), "high": np.where(life < end, life, np.inf)}

    def log_likelihood(v, data):
        density = stats.gamma.logpdf(data["low"], v[0], scale=1 / v[1])
        survival = jnp.log(special.gammaincc(v[0], v[1] * data["low"]))
        return jnp.where(data["high"] < np.inf, density, survival).sum()

    return Study(
        em.models.CensoredGamma(),
        {"shape": np.array(shape), "rate": np.array(rate)},
        simulate,
        lambda p: jnp.stack([p["shape"], p["rate"]]),
        log_likelihood,
    )


def distance_to_maximum(study: Study, estimate: Any, data: Any) -> Any:
    """In standard errors. Infinite unless Newton's method ends at a strict local maximum."""
    score, steps = jax.vmap(jax.grad(study.log_likelihood), (0, None)), 1e-5 * jnp.eye(len(estimate))

    def newton(v, _):
        scores = score(jnp.concatenate([v[None], v - steps, v + steps]), data)
        behind, ahead = jnp.split(scores[1:], 2)
        information = (behind - ahead + (behind - ahead).T) / 4e-5
        move = jnp.linalg.solve(information, scores[0])
        return v + move, (information, scores[0] @ move)

    maximum, (information, decrement) = jax.lax.scan(newton, estimate, length=3)
    found = (jnp.abs(decrement[-1]) < 1e-14) & (jnp.linalg.eigvalsh(information[-1])[0] > 0)
    return jnp.where(found, jnp.sqrt((maximum - estimate) @ information[-1] @ (maximum - estimate)), jnp.inf)


def run(study: Study, sets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each data set: whether its fit converged, which intervals cover, and the distance to the maximum."""

    def analyse(data):
        fit = em.fit(study.model, data)
        return fit.converged, study.pick(fit.params), *map(study.pick, fit.inference.conf_int())

    fit, polish = jax.jit(jax.vmap(analyse)), jax.jit(jax.vmap(lambda *a: distance_to_maximum(study, *a)))
    random, truth, results = np.random.default_rng(0), study.pick(study.truth), []
    for _ in range(-(-sets // BATCH)):
        data = jax.tree.map(lambda *leaves: np.stack(leaves), *(study.simulate(random) for _ in range(BATCH)))
        converged, estimate, low, high = fit(data)
        covered = converged[:, None] & (low <= truth) & (truth <= high)
        results.append(jax.device_get((converged, covered, polish(estimate, data))))
    return tuple(np.concatenate(column)[:sets] for column in zip(*results, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=1000, help="data sets for each model")
    parser.add_argument("models", nargs="*", help="by default, all four")
    options, studies = parser.parse_args(), {make.__name__: make for make in (mixture, hmm, glmm, censored)}
    if unknown := set(options.models) - set(studies):
        parser.error(f"unknown models {sorted(unknown)}; choose from {list(studies)}")
    sets, passed = options.sets, True
    print(
        f"{'model':10}{'converged':>12}{'coverage':>10}{'by parameter':>18}{'farthest, in SE':>17}{'seconds':>9}"
    )
    for make in map(studies.get, options.models or studies):
        began = time.perf_counter()
        converged, covered, distance = run(make(), sets)
        shares, farthest = covered.mean(0), distance[converged].max()
        spread = f"{shares.min():.1%} to {shares.max():.1%}"
        print(
            f"{make.__name__:10}{f'{converged.sum()}/{sets}':>12}{shares.mean():>10.1%}{spread:>18}"
            f"{farthest:>17.1e}{time.perf_counter() - began:>9.0f}",
            flush=True,
        )
        passed &= 0.93 <= shares.mean() <= 0.97 and farthest <= 0.01
    sys.exit(0 if passed else "A target was missed.")


if __name__ == "__main__":
    main()

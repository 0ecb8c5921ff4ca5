"""NumPyro programs, fitted by emjax and by NumPyro's SVI, to the same estimates.

    python benchmarks/programs.py

SVI is at its best: the whole run is one compiled loop, whose compilation is not counted, and it has the learning rate
and the number of steps that reach the maximum soonest. Its guide is a normal for each effect. The mixture needs none,
since `MixtureSameFamily` sums the classes out. emjax's time includes reading and checking the program, and standard
errors.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
from numpyro import param, plate, sample
from numpyro.distributions.constraints import positive, simplex
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from timing import compiled, once, seconds, show

import emjax as em

jax.config.update("jax_enable_x64", True)

#: SVI has arrived when every estimate is within so many standard errors of the maximum. emjax comes within 1e-4.
ACCURACY = 0.1
RATES = (0.03, 0.1, 0.3)
#: The search doubles the steps from the first number, until SVI arrives or one run takes so many seconds.
FIRST_STEPS, LONGEST_RUN = 100, 3.0
TARGET = 10


def mixture(y):
    weight = param("weight", jnp.ones(3) / 3, constraint=simplex)
    mean, sd = param("mean", jnp.array([-1.0, 1.0, 3.0])), param("sd", jnp.ones(3), constraint=positive)
    with plate("points", len(y)):
        sample("y", dist.MixtureSameFamily(dist.Categorical(weight), dist.Normal(mean, sd)), obs=y)


def intercepts(group, x, y, groups):
    with plate("groups", groups):
        effect = sample("effect", dist.Normal(param("mean", 0.0), param("spread", 1.0, constraint=positive)))
    with plate("rows", len(y)):
        mean = effect[group] + param("slope", 0.0) * x
        sample("y", dist.Normal(mean, param("sd", 1.0, constraint=positive)), obs=y)


def items(answers):
    persons, count = answers.shape
    slope, intercept = param("slope", jnp.ones(count)), param("intercept", jnp.zeros(count))
    with plate("persons", persons, dim=-2):
        ability = sample("ability", dist.Normal())
        with plate("items", count, dim=-1):
            sample("answers", dist.Bernoulli(logits=slope * ability + intercept), obs=answers)


def jobs():
    random = np.random.default_rng(0)
    y = random.normal(random.choice([-2.0, 1.0, 4.0], 100_000, p=[0.2, 0.3, 0.5]), 1.2)
    yield "a mixture of 3 normals, 100,000 points", mixture, {"y": y}, False
    group, x = random.integers(0, 5000, 100_000), random.normal(size=100_000)
    y = random.normal(2 + 0.5 * x + random.normal(0, 0.7, 5000)[group], 1.5)
    data = {"group": group, "x": x, "y": y, "groups": 5000}
    yield "random intercepts, 100,000 rows in 5,000 groups", intercepts, data, True
    logits = random.uniform(0.7, 1.5, 20) * random.normal(size=(2000, 1)) + random.normal(size=20)
    answers = (random.logistic(size=logits.shape) < logits).astype(float)
    yield "item responses, 2,000 persons by 20 items", items, {"answers": answers}, True


def by_svi(program, data, guided):
    """`run(rate, steps)` gives the estimates. The rate falls to zero, which averages out the guide's noise."""
    guide = AutoNormal(program) if guided else lambda **_: None

    @jax.jit
    def run(rate, steps):
        optimiser = optax.adam(lambda step: rate * (1 + jnp.cos(jnp.pi * step / steps)) / 2)
        svi = SVI(program, guide, optimiser, Trace_ELBO(), **data)
        last = jax.lax.fori_loop(0, steps, lambda _, state: svi.update(state)[0], svi.init(jax.random.key(0)))
        return svi.get_params(last)

    SVI(program, guide, optax.adam(0.1), Trace_ELBO(), **data).init(jax.random.key(0))  # sets the guide up
    return run


def best_of_svi(run, fit):
    """Its time, its steps and its distance from the maximum in standard errors: on arrival, or when it is given up."""

    def tried(rate, steps):
        time, found = once(functools.partial(run, rate, steps))
        gap = max(np.max(np.abs(found[name] - own) / fit.stderr[name]) for name, own in fit.params.items())
        return np.nan_to_num(gap, nan=np.inf), time, rate, steps

    tried(RATES[0], 1)
    best = min(tried(rate, FIRST_STEPS) for rate in RATES)
    while best[0] > ACCURACY and best[1] < LONGEST_RUN:
        best = min(tried(rate, 2 * best[3]) for rate in RATES)
    gap, time, rate, steps = best
    if gap <= ACCURACY:  # half as many steps were too few, but some number between may do
        fewer = (tried(rate, eighths * steps // 8) for eighths in (5, 6, 7))
        gap, time, rate, steps = next((own for own in fewer if own[0] <= ACCURACY), best)
    return time, steps, gap


def main():
    rows = []
    for work, program, data, guided in jobs():
        ours = compiled(functools.partial(em.fit, em.from_numpyro(program), data))
        assert ours.result.converged
        time, steps, gap = best_of_svi(by_svi(program, data, guided), ours.result)
        ratio, arrived = time / ours.warm, gap <= ACCURACY
        verdict = f"{ratio:.1f}×" + " missed" * (ratio < TARGET) if arrived else f"over {ratio:.1f}×"
        theirs = f"{seconds(time)}, {steps:,} steps" + ", not arrived" * (not arrived)
        rows.append([work, theirs, f"{gap:.2f}", seconds(ours.warm), verdict, seconds(ours.cold)])
    show(["work", "SVI", "its gap", "emjax, warm", f"ratio (target {TARGET}×)", "first call"], *rows)


if __name__ == "__main__":
    main()

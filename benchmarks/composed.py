"""Composed models beside their peers: `python benchmarks/composed.py [part ...]`. It needs the `bench` extra.

`coverage` and `topics` take some minutes each.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import dirichlet, norm
from scipy import sparse
from timing import line, once, seconds

import emjax as em
from emjax.constraints import Interval, Positive, Simplex
from emjax.posteriors import Chain, Discrete, Each, Proportions, Quadrature, Variational


def row(work, fit, peer="", theirs=None):
    """`theirs(fit)` gives the peer's seconds to as good an answer."""
    (first, _), (warm, found) = once(fit), once(fit)
    took = theirs and theirs(found)
    against = [peer, seconds(took), f"{took / warm:.2g}×"] if took else [""] * 3
    status = "" if found.converged else f", {em.Status(int(found.status)).name}"
    print(line([work, seconds(first), seconds(warm) + status, *against]), flush=True)


def pupils_in_schools(p, z, obs):
    chance = p["prob"][z["pupil"]]
    answers = jnp.where(obs["y"] == 1, jnp.log(chance), 0) + jnp.where(obs["y"] == 0, jnp.log1p(-chance), 0)
    return {
        "school": jnp.log(p["school"][z["school"]]),
        "pupil": jnp.log(p["pupil"][z["school"], z["pupil"]]) + answers.sum(1),
    }


def two_levels(classes):
    constraints = {"school": Simplex(), "pupil": Simplex(), "prob": Interval(0, 1)}
    return em.Model(
        pupils_in_schools, {"school": Discrete(2), "pupil": Each(Discrete(classes))}, constraints=constraints
    )


def tobacco():
    table = pd.DataFrame(em.datasets.tobacco())
    data = em.group({"y": table.iloc[:, 1:].to_numpy(float)}, table["school"])
    start = {
        "school": [0.5, 0.5],
        "pupil": [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3]],
        "prob": np.repeat([[0.1], [0.4], [0.8]], 5, 1),
    }

    row("`tobacco`, ten starts and errors", lambda: em.fit(two_levels(3), data, start, restarts=10))


def bifactor():
    random, people = np.random.default_rng(0), 1500
    link = random.normal(size=(4, 4)) + random.uniform(0.8, 2, (4, 4)) * random.normal(size=(people, 1, 1))
    link += random.uniform(0.6, 1.4, (4, 4)) * random.normal(size=(people, 4, 1))

    def log_joint(p, z, y):
        link = p["easiness"] + p["general"] * z["general"] + p["specific"] * z["specific"][:, None]
        answers = jax.nn.log_sigmoid((2 * y - 1) * link).sum(1)
        return {"general": norm.logpdf(z["general"]), "specific": norm.logpdf(z["specific"]) + answers}

    model = em.Model(log_joint, {"general": Quadrature(), "specific": Each(Quadrature(), 4)})
    start = {"easiness": np.zeros((4, 4)), "general": np.ones((4, 4)), "specific": np.full((4, 4), 0.7)}
    y = 1.0 * (random.logistic(size=link.shape) < link)
    row("bifactor, 16 items and 1,500 people", lambda: em.fit(model, y, start))


def mixed_chains_by_hand(y, p, goal):
    """Scaled forward-backward for all the series and classes at once, until the log-likelihood reaches the goal."""
    weight, (initial, move, mean, variance) = (
        p["weight"],
        (p["component"][k] for k in ("initial", "transition", "mean", "cov")),
    )
    mean, variance, y = mean.reshape(4, 1, 2), variance.reshape(4, 1, 2), y.T[:, None, :, None]
    for _ in range(5000):
        emitted = np.exp(-((y - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        ahead, scale, behind = np.empty_like(emitted), np.empty_like(emitted[..., :1]), np.ones_like(emitted)
        for t in range(len(y)):
            joint = (ahead[t - 1] @ move if t else initial[:, None]) * emitted[t]
            scale[t] = joint[..., :1] + joint[..., 1:]
            ahead[t] = joint / scale[t]
        emitted /= scale
        for t in range(len(y) - 2, -1, -1):
            behind[t] = (emitted[t + 1] * behind[t + 1]) @ move.mT
        logs = np.log(weight)[:, None, None] + np.log(scale).sum(0)
        if (each := np.logaddexp.reduce(logs)).sum() >= goal:
            return
        ahead *= (chance := np.exp(logs - each))
        states, pairs = ahead * behind, move * (ahead[:-1].mT @ (emitted * behind)[1:]).sum(0)
        sizes, sums, squares = ((own.mT @ states).sum(0) for own in (np.ones_like(y), y, y**2))
        weight, initial, move = (
            chance.mean((1, 2)),
            states[0].sum(1) / chance.sum(1),
            pairs / pairs.sum(2, keepdims=True),
        )
        mean, variance = sums / sizes, squares / sizes - (sums / sizes) ** 2


def hmms():
    random = np.random.default_rng(0)
    kind = random.integers(4, size=(1000, 1))
    states = np.cumsum(random.random((1000, 200)) < np.array([0.05, 0.1, 0.2, 0.3])[kind], 1) % 2
    y = random.normal(np.array([[0, 2], [0, 3.5], [-1, 1.5], [1, 3]])[kind, states])
    model = em.models.Mixture(em.models.GaussianHMM(2), 4)
    start = jax.tree.map(np.asarray, em.fit(model, y[..., None], tol=0, max_iter=0, inference=None).params)

    def by_hand(fit):
        return once(lambda: mixed_chains_by_hand(y, start, float(fit.log_likelihood) - 1e-3))[0]

    for inference, work in (("auto", "with errors"), (None, "without")):
        fit = lambda inference=inference: em.fit(model, y[..., None], start, inference=inference)  # noqa: E731
        row(f"a mixture of four HMMs, 1,000 × 200 steps, {work}", fit, "EM in NumPy, without errors", by_hand)


def chain():
    start = {
        "initial": np.full(3, 1 / 3),
        "move": np.eye(3) / 2 + 1 / 6,
        "mean": 2.0 * np.arange(3) + 0.3,
        "sd": 1.3,
    }
    options = {"constraints": {"initial": Simplex(), "move": Simplex(), "sd": Positive()}}

    def log_joint(p, s, y):
        return jnp.log(jnp.append(p["initial"][s[0]], p["move"][s[:-1], s[1:]])) + norm.logpdf(
            y, p["mean"][s], p["sd"]
        )

    ours = em.Model(log_joint, Chain(Discrete(3)), **options)
    markov = em.markov_model(
        lambda p, y: jnp.log(p["initial"]),
        lambda p, y: jnp.log(p["move"]),
        lambda p, y: norm.logpdf(y, p["mean"], p["sd"]),
        **options,
    )
    for steps in (500, 5000):
        random = np.random.default_rng(0)
        y = random.normal(
            2.0 * (np.cumsum((random.random((50, steps)) < 0.1) * random.integers(1, 3, (50, steps)), 1) % 3)
        )
        theirs = min(once(lambda y=y: em.fit(markov, y, start))[0] for _ in range(2))
        program = jax.jit(lambda y: em.d10Q(ours, y, start)).lower(y[:1]).compile()
        held = program.memory_analysis().temp_size_in_bytes // 1000
        work = f"`Chain(Discrete(3))`, 50 × {steps:,} steps; a series' score holds {held:,} kB"
        row(work, lambda y=y: em.fit(ours, y, start), "`markov_model`", lambda _, theirs=theirs: theirs)


def topics(documents=10_000, k=20, words=2000):
    """scikit-learn's batch fit, with its defaults. The same fit is one that predicts the words as well."""
    from sklearn.decomposition import LatentDirichletAllocation

    random = np.random.default_rng(0)
    truth = random.dirichlet(np.full(k, 0.2), documents) @ random.dirichlet(np.full(words, 0.05), k)
    counts = sparse.csr_array(random.multinomial(100, truth))

    def of_words(shares, table):
        rows, columns = counts.nonzero()
        return counts.data @ np.log(
            np.sum(shares[rows] * (table / table.sum(1, keepdims=True)).T[columns], 1)
        )

    peer, model = LatentDirichletAllocation(k, random_state=0), em.models.Topics(k)
    theirs, _ = once(lambda: peer.fit(counts).n_iter_)
    goal = of_words(peer.transform(counts), peer.components_)
    for iterations in (2, 3, 4, 6, 9, 14, 20):
        took, fit = once(lambda n=iterations: em.fit(model, counts, tol=0, max_iter=n))
        if of_words(em.expect(model, counts, fit), fit.params["topics"]) >= goal:
            break
    work = f"`Topics({k})`, {documents:,} documents, {iterations} iterations"
    print(
        line([work, "", seconds(took), "scikit-learn", seconds(theirs), f"{theirs / took:.2g}×"]), flush=True
    )

    def log_joint(p, z, words):
        chances = z["share"][z["topic"]] * p["topics"][z["topic"], words]
        return {"share": dirichlet.logpdf(z["share"], p["concentration"]), "topic": jnp.log(chances)}

    plain = em.Model(
        log_joint,
        Variational({"share": Proportions(k), "topic": Each(Discrete(k))}),
        constraints=model.constraints,
    )
    some = np.repeat(counts[:100].indices, counts[:100].data).reshape(100, -1)
    each = [
        min(once(lambda own=own: em.d10Q(*own, fit))[0] for _ in range(2))
        for own in ((plain, some), (model, counts[:100]))
    ]
    print(
        line(
            [
                "the same as a plain log-joint: one pass over 100 documents",
                "",
                seconds(each[0]),
                "`Topics`",
                seconds(each[1]),
                f"{each[1] / each[0]:.2g}×",
            ]
        )
    )


def coverage(sets=500):
    """Of 95% intervals, for two classes of pupil within two of school: 100 schools of 20 pupils, and five items."""
    truth = {
        "school": np.array([0.6, 0.4]),
        "pupil": np.array([[0.85, 0.15], [0.3, 0.7]]),
        "prob": np.repeat([[0.2], [0.75]], 5, 1),
    }
    random = np.random.default_rng(0)
    school = (random.random((sets, 100, 1)) < truth["school"][1]).astype(int)
    pupil = (random.random((sets, 100, 20)) < truth["pupil"][school, 1]).astype(int)
    y = 1.0 * (random.random((sets, 100, 20, 5)) < truth["prob"][pupil])
    fits = jax.vmap(lambda y: em.fit(two_levels(2), {"y": y}, truth))(y)
    low, high = fits.inference.conf_int()
    covered = np.concatenate(
        [np.mean((low[name] < own) & (own < high[name]), 0).ravel() for name, own in truth.items()]
    )
    print(
        f"\n{fits.converged.sum()} of {sets} converged. "
        f"Intervals cover {covered.mean():.1%}: from {covered.min():.1%} to {covered.max():.1%}."
    )


PARTS = {fn.__name__: fn for fn in (tobacco, bifactor, hmms, chain, topics, coverage)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    names = parser.parse_args().parts or PARTS
    print(line(["work", "first call", "warm", "peer", "peer's", "ratio"]), line(["---"] * 6), sep="\n")
    for name in names:
        PARTS[name]()

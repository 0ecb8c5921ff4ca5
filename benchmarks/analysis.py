"""The tools of an analysis, against their peers: choosing a model, Wald's test, and a mixture of networks.

python benchmarks/analysis.py [select] [wald] [experts]

`select` needs `Rscript` on the PATH, with poLCA, for its peer's row. Run one part a process to see its first call.
"""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from timing import compiled, once, seconds, show

import emjax as em
from emjax.methods import Online
from emjax.posteriors import Discrete

ELECTION = Path(__file__).parents[1] / "tests" / "data" / "election.csv"
CLASSES, RESTARTS = range(1, 6), 8
POLCA = """
if (!suppressMessages(require(poLCA))) quit()
d <- read.csv(commandArgs(TRUE)[1])
d <- d[!is.na(d$PARTY), ]
items <- as.matrix(d[, 1:12]) + 1
d[, 1:12] <- items
both <- paste0("cbind(", paste(names(d)[1:12], collapse = ","), ") ~ ")
set.seed(0)
took <- system.time(found <- sapply(1:5, function(k) poLCA(
  as.formula(paste(both, if (k > 1) "PARTY" else "1")), d, k, nrep = 8, na.rm = FALSE, verbose = FALSE)$llik))
cat("RESULT", took[["elapsed"]], sprintf("%.4f", found), "\\n")
"""
NULL_SETS = 2000
UNITS, EXPERTS, WIDTH, BATCH, RATE, EPOCHS = 20_000, 3, 32, 200, 3e-3, 40


def select():
    """One to five classes on `election`, with the covariate PARTY, which one class does not use."""
    frame = pd.read_csv(ELECTION).dropna(subset="PARTY")

    def ours():
        data = em.design(frame, y=list(frame.columns[:12]), x="PARTY")
        models = {k: em.models.LatentClass(k) for k in CLASSES}
        return [float(fit.log_likelihood) for fit in em.select(models, data, restarts=RESTARTS).fits.values()]

    rows = {"emjax, first call": once(ours), "emjax, warm": once(ours)}
    if shutil.which("Rscript"):
        run = subprocess.run(
            ["Rscript", "-", ELECTION], input=POLCA, capture_output=True, text=True, check=True
        )
        if "RESULT" in run.stdout:
            took, *heights = map(float, run.stdout.partition("RESULT")[2].split())
            rows["poLCA"] = took, heights
    peer = rows.get("poLCA", [np.nan])[0]
    show(
        ["", "time", "times poLCA's", *(f"log-likelihood, k = {k}" for k in CLASSES)],
        *(
            [name, seconds(took), f"{took / peer:.2f}", *(f"{height:.2f}" for height in heights)]
            for name, (took, heights) in rows.items()
        ),
    )


def wald():
    """The test's size where two coefficients are zero, and its statistic against statsmodels."""
    import statsmodels.api as sm

    random, n = np.random.default_rng(0), 400
    x = np.c_[np.ones(n), random.normal(size=(n, 3))]
    link = x @ [0.3, 0.5, 0, 0]

    def tested(model, y, init=None):
        fit = em.fit(model, {"x": x, "y": y}, init, inference="observed")
        return fit.inference.test(lambda params: params["coef"][:, 2:])

    def mixed(sets):
        return link + 3 * (random.random((sets, n)) < 0.4) + random.normal(size=(sets, n))

    cases = {
        "logistic": (1, "binomial", sm.Logit, lambda sets: random.random((sets, n)) < jax.nn.sigmoid(link)),
        "Poisson": (1, "poisson", sm.Poisson, lambda sets: random.poisson(np.exp(link), (sets, n))),
        "two normal regressions": (2, "normal", None, mixed),
    }
    rows = []
    for name, (k, family, peer, draw) in cases.items():
        model, sets = em.models.GLMMixture(k, family), np.asarray(draw(NULL_SETS), float)
        # A batch runs until its slowest fit ends, so the data sets are vmapped a hundred at a time.
        batch = jax.jit(jax.vmap(lambda y, model=model: tested(model, y)))
        tests = [batch(part) for part in np.split(sets, NULL_SETS // 100)]
        p_values, gap = np.concatenate([test.p_value for test in tests]), ""
        if peer is not None:
            theirs = [
                peer(y, x).fit(disp=0).wald_test(np.eye(4)[2:], scalar=True).statistic for y in sets[:100]
            ]
            gap = f"{np.max(np.abs(tests[0].statistic - np.array(theirs))):.0e}"
        rows.append([name, f"{np.mean(p_values < 0.05):.2%}", np.isnan(p_values).sum(), gap])
    show(["model", f"rejected at 5%, of {NULL_SETS}", "no test", "largest gap to statsmodels, of 100"], *rows)


def experts():
    """A gate and three networks, to the log-likelihood that plain Adam has after its epochs."""
    import equinox as eqx
    import optax

    random, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), EXPERTS + 1)
    x = random.uniform(-2, 2, (UNITS, 2))
    curves = np.c_[3 + np.sin(2 * x[:, 0]), x[:, 0] * x[:, 1] / 2, -3 - np.cos(2 * x[:, 1])]
    chosen = np.argmax(x @ [[0.5, 0, -0.5], [0, 0.5, 0]] + random.gumbel(size=(UNITS, EXPERTS)), 1)
    data = jax.device_put({"x": x, "y": curves[np.arange(UNITS), chosen] + 0.3 * random.normal(size=UNITS)})
    start = {
        "experts": [eqx.nn.MLP(2, "scalar", WIDTH, 2, jnp.tanh, key=key) for key in keys[1:]],
        "gate": eqx.nn.Linear(2, EXPERTS, key=keys[0]),
        "log_sd": jnp.zeros(EXPERTS),
    }

    def by_class(params, obs):
        means = jnp.stack([expert(obs["x"]) for expert in params["experts"]])
        shares = jax.nn.log_softmax(params["gate"](obs["x"]))
        return shares + norm.logpdf(obs["y"], means, jnp.exp(params["log_sd"]))

    arrays, rest = eqx.partition(start, eqx.is_inexact_array)
    optimizer = optax.adam(RATE)

    def mean_loss(arrays, rows):
        return -jax.vmap(lambda obs: logsumexp(by_class(eqx.combine(arrays, rest), obs)))(rows).mean()

    @jax.jit
    def adam(data):
        def step(state, rows):
            slope = jax.grad(mean_loss)(state[0], jax.tree.map(lambda leaf: leaf[rows], data))
            move, inner = optimizer.update(slope, state[1])
            return (optax.apply_updates(state[0], move), inner), None

        def epoch(state, key):
            return jax.lax.scan(step, state, jax.random.permutation(key, UNITS).reshape(-1, BATCH))[0], None

        last = jax.lax.scan(epoch, (arrays, optimizer.init(arrays)), jax.random.split(keys[0], EPOCHS))[0][0]
        return -UNITS * mean_loss(last, data)

    model = em.Model(lambda params, z, obs: by_class(params, obs)[z], Discrete(EXPERTS))

    def fitted(data, epochs, **options):
        return em.fit(model, data, start, method=Online(BATCH, optimizer), tol=0, max_iter=epochs, **options)

    theirs = compiled(lambda: adam(data))
    course = np.asarray(fitted(data, EPOCHS, history=True).history.log_likelihood)
    needed = int(np.argmax(course >= theirs.result)) or EPOCHS
    jax.clear_caches()
    train = jax.jit(lambda data: fitted(data, needed).log_likelihood)
    ours = compiled(lambda: train(data))
    show(
        ["", "epochs", "log-likelihood", "first call", "warm"],
        *(
            [name, epochs, f"{own.result:.1f}", seconds(own.cold), seconds(own.warm)]
            for name, epochs, own in (("plain Adam", EPOCHS, theirs), ("emjax", needed, ours))
        ),
    )


PARTS = {"select": select, "wald": wald, "experts": experts}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}; got {', '.join(unknown)}.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", em.FitWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()

"""The M-step that the default method derives, against closed forms in NumPy and a numerical maximum of Q."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy import optimize
from scipy import stats as scipy_stats
from scipy.special import logsumexp, softmax

import emjax as em
from emjax._passes import sparse_design
from emjax.constraints import Interval, Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Gaussian

CLASSES, ITEMS, LEVELS, ROWS = 3, 9, 3, 400
COLUMNS = np.arange(ITEMS)
SEEDS = range(3)


def mixture(density, constraints, **options):
    return em.Model(
        lambda p, z, y: jnp.log(p["weight"][z]) + density(p, z, y),
        Discrete(CLASSES),
        constraints={"weight": Simplex(), **constraints},
        **options,
    )


def first_step(model, data, start):
    return em.fit(model, data, start, tol=0, max_iter=1, inference=None)


def shares(table):
    return table / table.sum(-1, keepdims=True)


def assert_close(found, expected, tolerance=1e-7):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=tolerance, atol=tolerance, err_msg=name)


def answers(seed, sharpness=1.0):
    """Categorical items, and a random start."""
    random = np.random.default_rng(seed)
    truth = random.dirichlet([sharpness] * LEVELS, (CLASSES, ITEMS))
    y = (
        truth[random.integers(CLASSES, size=ROWS)].cumsum(-1)[..., :-1] < random.random((ROWS, ITEMS, 1))
    ).sum(-1)
    return y, {"weight": random.dirichlet([5] * CLASSES), "prob": shares(truth + random.random(truth.shape))}


def table_logits(p, y):
    return np.log(p["weight"]) + np.log(np.maximum(p["prob"], 1e-300))[:, COLUMNS, y].sum(-1).T


def table_step(p, y, extra=0.0):
    r = softmax(table_logits(p, y), 1)
    return {"weight": r.mean(0), "prob": shares(np.einsum("nk,njl->kjl", r, np.eye(LEVELS)[y]) + extra)}


TABLES = {
    "log of a look-up": lambda p, z, y: jnp.log(p["prob"][z, COLUMNS, y]).sum(),
    "look-up of a log": lambda p, z, y: jnp.log(p["prob"])[z, COLUMNS, y].sum(),
    "one-hot": lambda p, z, y: jnp.sum(jax.nn.one_hot(y, LEVELS) * jnp.log(p["prob"][z])),
    "xlogy": lambda p, z, y: special.xlogy(jax.nn.one_hot(y, LEVELS), p["prob"][z]).sum(),
    "along an axis": lambda p, z, y: jnp.log(jnp.take_along_axis(p["prob"][z], y[:, None], 1)).sum(),
    "log of a product": lambda p, z, y: jnp.log(p["prob"][z, COLUMNS, y].prod()),
}


@pytest.mark.parametrize("spelling", TABLES)
def test_a_table_gets_its_normalised_counts(spelling):
    model = mixture(TABLES[spelling], {"prob": Simplex()})
    for y, start in map(answers, SEEDS):
        fit = first_step(model, y, start)
        assert_close(fit.params, table_step(start, y))
    assert "prob, weight by normalised counts" in str(fit.summary())


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.usefixtures("cpu")
def test_sparse_products_give_the_same_counts(by_class, monkeypatch):
    """With weights, a mask over codes that are out of range, two starts; and look-ups that differ by class."""
    monkeypatch.setattr(sparse_design, "_FEWEST_NUMBERS", 0)
    monkeypatch.setattr(sparse_design, "_LOGITS", 64)
    passes, sums = [], sparse_design.SparseDesign.sums
    monkeypatch.setattr(sparse_design.SparseDesign, "sums", lambda *args: passes.append(1) or sums(*args))
    random, words = np.random.default_rng(0), 5000
    word, n = random.integers(words, size=(ROWS, 6)), random.integers(1, 4, (ROWS, 6))
    mask, weights = random.random((ROWS, 6)) < 0.8, random.integers(0, 3, ROWS)
    start = {"weight": np.ones(CLASSES) / CLASSES, "prob": random.dirichlet([5] * words, CLASSES)}

    def density(p, z, y):
        found = p["prob"][z, y["word"] // (z + 1) if by_class else y["word"]]
        return jnp.where(y["mask"], y["n"] * jnp.log(found), 0).sum()

    data = {"word": np.where(mask | by_class, word, 10**6), "n": n, "mask": mask}
    model = mixture(density, {"prob": Simplex()}, log_prior=lambda p: jnp.log(p["prob"]).sum())
    fit = em.fit(model, data, start, weights=weights, tol=0, max_iter=1, restarts=2, inference=None)
    read = [word // (z + 1) if by_class else word for z in range(CLASSES)]
    logits = np.stack([(mask * n * np.log(start["prob"][z, read[z]])).sum(1) for z in range(CLASSES)])
    r = softmax(logits, 0) * weights
    counts = np.stack(
        [np.bincount(read[z].ravel(), (r[z, :, None] * mask * n).ravel(), words) for z in range(CLASSES)]
    )
    assert passes
    first = jax.tree.map(lambda leaf: leaf[0], fit.restarts.params)
    assert_close(first, {"weight": shares(r.sum(1)), "prob": shares(counts + 1)})


def test_a_dirichlet_prior_adds_to_the_counts():
    model = mixture(TABLES["xlogy"], {"prob": Simplex()}, log_prior=lambda p: 2.5 * jnp.log(p["prob"]).sum())
    y, start = answers(0)
    assert_close(first_step(model, y, start).params, table_step(start, y, 2.5))


def binary(random):
    return random.integers(0, 2, (ROWS, ITEMS)), random.uniform(0.2, 0.8, (CLASSES, ITEMS))


def counts(random):
    return random.poisson(random.gamma(2, 2, (ROWS, ITEMS))), random.uniform(2, 6, (CLASSES, ITEMS))


def reals(random):
    return random.standard_t(5, (ROWS, ITEMS)), random.uniform(0.5, 2, (CLASSES, ITEMS))


#: The data, the constraint, the density in JAX and in SciPy, and the maximum of Q from the weighted mean of y and y².
LEAVES = {
    "bernoulli": (
        binary,
        Interval(0, 1),
        stats.bernoulli.logpmf,
        scipy_stats.bernoulli.logpmf,
        lambda a, b: a,
    ),
    "chance by where": (
        *(binary, Interval(0, 1)),
        lambda y, t: jnp.log(jnp.where(y == 1, t, 1 - t)),
        *(scipy_stats.bernoulli.logpmf, lambda a, b: a),
    ),
    "poisson": (counts, Positive(), stats.poisson.logpmf, scipy_stats.poisson.logpmf, lambda a, b: a),
    "rate by hand": (
        *(counts, Positive()),
        lambda y, t: y * jnp.log(t) - t,
        *(scipy_stats.poisson.logpmf, lambda a, b: a),
    ),
    "standard deviation": (
        *(reals, Positive()),
        lambda y, t: stats.norm.logpdf(y, 0, t),
        *(lambda y, t: scipy_stats.norm.logpdf(y, 0, t), lambda a, b: np.sqrt(b)),
    ),
    "precision": (
        *(reals, Positive()),
        lambda y, t: (jnp.log(t) - t * y**2) / 2,
        *(lambda y, t: scipy_stats.norm.logpdf(y, 0, t**-0.5), lambda a, b: 1 / b),
    ),
}


@pytest.mark.parametrize("spelling", LEAVES)
def test_a_chance_a_rate_or_a_spread_gets_its_ratio_of_totals(spelling):
    draw, constraint, density, reference, maximum = LEAVES[spelling]
    model = mixture(lambda p, z, y: density(y, p["t"][z]).sum(), {"t": constraint})
    for random in map(np.random.default_rng, SEEDS):
        (y, t), weight = draw(random), random.dirichlet([5] * CLASSES)
        r = softmax(np.log(weight) + reference(y[:, None], t).sum(-1), 1)
        fit = first_step(model, y, {"weight": weight, "t": t})
        assert_close(fit.params, {"weight": r.mean(0), "t": maximum(shares(r.T) @ y, shares(r.T) @ y**2)})
    assert "Newton" not in str(fit.summary())


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(i, marks=pytest.mark.thorough) for i in range(2, 12))])
def test_a_random_log_joint_gets_the_maximum_of_its_q(seed):
    """A table and two other leaves, each in a random spelling, with a random positive multiple of its density."""
    random = np.random.default_rng(seed)
    table, spellings = (
        TABLES[random.choice(list(TABLES))],
        random.choice(list(LEAVES), 2, replace=False).tolist(),
    )
    (y, start), multiple = (
        answers(seed),
        dict(zip(["prob", *spellings], random.uniform(0.3, 2, 3), strict=True)),
    )
    data, constraints = {"prob": y}, {"prob": Simplex()}
    for name in spellings:
        (data[name], start[name]), constraints[name] = LEAVES[name][0](random), LEAVES[name][1]

    def density(p, z, y):
        others = (multiple[name] * LEAVES[name][2](y[name], p[name][z]).sum() for name in spellings)
        return multiple["prob"] * table(p, z, y["prob"]) + sum(others)

    model = mixture(density, constraints)
    logits = jax.vmap(jax.vmap(model.log_joint, (None, 0, None)), (None, None, 0))
    space, classes = em.coordinates(model, start), jnp.arange(CLASSES)
    r = softmax(logits(jax.tree.map(jnp.asarray, start), classes, data), 1)
    loss = jax.jit(jax.value_and_grad(lambda x: -jnp.sum(r * logits(space.from_free(x), classes, data))))
    best = optimize.minimize(loss, space.to_free(start), jac=True, method="L-BFGS-B", tol=1e-15)
    fit = em.fit(model, data, start, tol=0, max_iter=8, inference=None, history=True)
    step = jax.tree.map(lambda leaf: leaf[1], fit.history.params)
    assert float(loss(space.to_free(step))[0]) == pytest.approx(best.fun, abs=1e-4)
    assert (np.diff(fit.history.log_likelihood) > -1e-8).all()
    assert "Newton" not in str(fit.summary())


@pytest.mark.parametrize("floor", [0.0, 0.8])
def test_a_normal_gets_its_weighted_mean_and_clipped_covariance(floor):
    model = mixture(
        lambda p, z, y: stats.multivariate_normal.logpdf(y, p["mean"][z], p["cov"][z]),
        {"cov": PositiveDefinite(floor=floor)},
    )
    for random in map(np.random.default_rng, SEEDS):
        y = random.normal(size=(ROWS, 4)) * [0.5, 1, 2, 1] + random.integers(0, 3, (ROWS, 1))
        mean, cov = y[:CLASSES], np.eye(4) * random.uniform(2, 4, (CLASSES, 1, 1))
        r = softmax(
            [scipy_stats.multivariate_normal.logpdf(y, *each) for each in zip(mean, cov, strict=True)], 0
        )
        values, vectors = np.linalg.eigh([np.cov(y.T, aweights=own, bias=True) for own in r])
        expected = {"mean": shares(r) @ y, "cov": vectors * np.maximum(values, floor)[:, None] @ vectors.mT}
        start = {"weight": np.ones(CLASSES) / CLASSES, "mean": mean, "cov": cov}
        assert_close(first_step(model, y, start).params, expected, 1e-6)


def tied(p, z, y, xp=jnp):
    """Each item's table is read a second time, backwards, and the two are averaged."""
    return xp.log((p["prob"][z, COLUMNS, y] + p["prob"][z, COLUMNS[::-1], y] ** 2) / 2).sum(-1)


def tempered(p, z, y, xp=jnp):
    return (xp.log(p["prob"][z, COLUMNS, y]) - 0.3 * xp.log((p["prob"][z] ** 2).sum(-1))).sum(-1)


def plain(p, z, y, xp=jnp):
    return xp.log(p["prob"][z, COLUMNS, y]).sum(-1)


NEARLY_A_TABLE = {
    "tied": (tied, lambda p: 0.5 * jnp.log(p["prob"]).sum()),
    "tempered": (tempered, lambda p: 0.5 * jnp.log(p["prob"]).sum()),
    "normal prior on logs": (plain, lambda p: -0.5 * jnp.sum(jnp.log(p["prob"]) ** 2)),
}


@pytest.mark.parametrize("form", NEARLY_A_TABLE)
def test_a_form_that_is_nearly_a_table_climbs_to_a_true_maximum(form):
    (density, prior), (y, start) = NEARLY_A_TABLE[form], answers(1)

    def height(p):
        logits = jnp.stack([jnp.log(p["weight"][z]) + density(p, z, y) for z in range(CLASSES)])
        return special.logsumexp(logits, 0).sum() + prior(p)

    model = mixture(density, {"prob": Simplex()}, log_prior=prior)
    fit = em.fit(model, y, start, history=True, max_iter=500, inference=None)
    assert fit.converged
    heights = jax.jit(jax.vmap(height))(fit.history.params)[: fit.iterations + 1]
    assert np.diff(heights).min() > -1e-8

    free, unravel = jax.flatten_util.ravel_pytree(jax.tree.map(np.log, fit.params))
    loss = jax.jit(jax.value_and_grad(lambda x: -height(jax.tree.map(jax.nn.softmax, unravel(x)))))
    assert -optimize.minimize(loss, free, jac=True, method="L-BFGS-B").fun < heights[-1] + 1e-6


def test_estimates_of_zero_converge_and_are_flagged():
    y, start = answers(2, sharpness=0.15)
    fit = em.fit(mixture(TABLES["log of a look-up"], {"prob": Simplex()}), y, start)
    by_hand = start
    for _ in range(3000):
        by_hand = table_step(by_hand, y)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(logsumexp(table_logits(by_hand, y), 1).sum(), abs=1e-5)
    assert (zero := by_hand["prob"] < 1e-12).sum() > 10
    assert np.asarray(fit.inference.at_boundary["prob"])[zero].all()


def test_a_tiny_entry_that_should_be_large_comes_back():
    """EM alone multiplies it by a constant each step, and meanwhile the likelihood seems to have settled."""
    y, start = answers(0, sharpness=2)
    model = mixture(TABLES["log of a look-up"], {"prob": Simplex()})
    best = em.fit(model, y, start, inference=None)
    prob = np.array(best.params["prob"])
    prob[0, 0, prob[0, 0].argmax()] = 1e-30
    again = em.fit(model, y, {**best.params, "prob": shares(prob)}, inference=None)
    assert again.converged
    assert again.log_likelihood == pytest.approx(float(best.log_likelihood), abs=1e-5)


def test_single_precision_reaches_the_same_maximum(float32):
    y, start = answers(0, sharpness=0.5)
    fit, by_hand = em.fit(mixture(TABLES["log of a look-up"], {"prob": Simplex()}), y, start), start
    for _ in range(2000):
        by_hand = table_step(by_hand, y)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(logsumexp(table_logits(by_hand, y), 1).sum(), abs=0.01)


def test_chances_of_one_converge_in_single_precision(float32):
    random = np.random.default_rng(0)
    truth, label = random.beta(0.2, 0.2, (CLASSES, 80)), random.integers(CLASSES, size=20_000)
    y = 1.0 * (random.random((len(label), 80)) < truth[label])
    model = mixture(lambda p, z, y: stats.bernoulli.logpmf(y, p["t"][z]).sum(), {"t": Interval(0, 1)})
    fit = em.fit(model, y, {"weight": np.ones(CLASSES) / CLASSES, "t": 0.25 + truth / 2})
    assert fit.converged  # and the classes are so far apart that each gets its own rows' means
    np.testing.assert_allclose(fit.params["t"], [y[label == k].mean(0) for k in range(CLASSES)], atol=1e-4)


def test_a_large_table_has_its_value_and_derivative_under_a_transform():
    """The estimate is n / Σ n, for 250 cells."""
    model = em.Model(lambda p, z, cell: jnp.log(p[cell]), Discrete(1), constraints=Simplex())
    n = 1.0 + np.random.default_rng(0).poisson(np.geomspace(1, 1000, 250))

    def first_share(n):
        return em.fit(model, np.arange(250), np.ones(250) / 250, weights=n).params[0]

    value, slope = cases.quick_jit(jax.value_and_grad(first_share))(n)
    assert value == pytest.approx(n[0] / n.sum(), rel=1e-6)
    np.testing.assert_allclose(slope, (np.eye(250)[0] - n[0] / n.sum()) / n.sum(), rtol=1e-4)


def test_a_rule_that_is_exact_is_not_called_too_coarse():
    """Adaptive quadrature is exact for a normal random intercept. There are 221 parameters."""
    random = np.random.default_rng(0)
    y = random.normal(size=(60, 1)) + random.normal(size=(60, 110))
    model = em.Model(
        lambda p, z, y: (
            stats.norm.logpdf(y, p["mean"] + z, p["sd"]).sum() + stats.norm.logpdf(z, 0, p["spread"])
        ),
        em.posteriors.Quadrature(),
        constraints={"sd": Positive(), "spread": Positive()},
    )
    fit = em.fit(model, y, {"mean": np.zeros(110), "sd": np.ones(110), "spread": 1.0})
    assert fit.converged
    np.testing.assert_allclose(fit.params["mean"], y.mean(0), atol=1e-4)


def separated_normals():
    random = np.random.default_rng(0)
    label, centre = np.arange(600) % CLASSES, 10 * random.normal(size=(CLASSES, 11))
    y = centre[label] + random.normal(size=(600, 11)) * random.uniform(0.2, 3, 11)
    start = {"weight": np.ones(CLASSES) / CLASSES, "mean": y[:3], "matrix": np.stack([np.eye(11)] * CLASSES)}
    return y, start, np.array([np.cov(y[label == k].T, bias=True) for k in range(CLASSES)])


def by_precision(p, z, y):
    residual = y - p["mean"][z]
    return (jnp.linalg.slogdet(p["matrix"][z])[1] - residual @ p["matrix"][z] @ residual) / 2


def test_a_precision_matrix_is_not_taken_for_a_covariance():
    y, start, cov = separated_normals()
    fit = em.fit(mixture(by_precision, {"matrix": PositiveDefinite()}), y, start)
    assert fit.converged and fit.iterations < 100
    np.testing.assert_allclose(np.linalg.inv(fit.params["matrix"]), cov, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("methods._derived_em._placed", lambda objective, point, *_: point.x - point.score),
        ("_fitting.loop._DERIVED_ITERATIONS", 0.01),
    ],
    ids=["stall", "crawl"],
)
def test_a_fit_whose_derived_steps_fail_is_finished_without_them(name, fault, monkeypatch):
    monkeypatch.setattr(f"emjax.{name}", fault)
    y, start, cov = separated_normals()
    fit = em.fit(mixture(by_precision, {"matrix": PositiveDefinite()}), y, start)
    assert fit.converged and not fit.fast_path
    np.testing.assert_allclose(np.linalg.inv(fit.params["matrix"]), cov, atol=1e-3)


def test_a_factor_model_with_gaps_reaches_the_maximum_of_its_marginal_density():
    random, items = np.random.default_rng(0), 10
    y = random.normal(size=(ROWS, 1)) * random.uniform(0.5, 2, items) + random.normal(size=(ROWS, items))
    y[random.random(y.shape) < 0.1] = np.nan

    def log_joint(p, z, row):
        seen = ~jnp.isnan(row)
        terms = stats.norm.logpdf(jnp.where(seen, row, 0), p["mean"] + p["loading"] * z, p["sd"])
        return jnp.where(seen, terms, 0).sum() + stats.norm.logpdf(z)

    def marginal(p):
        """By the Sherman-Morrison formula."""
        seen = ~np.isnan(y)
        residual, loading = seen * (np.nan_to_num(y) - p["mean"]) / p["sd"], seen * p["loading"] / p["sd"]
        precision = 1 + (loading**2).sum(1)
        squares = (residual**2).sum(1) - (residual * loading).sum(1) ** 2 / precision
        return -jnp.sum(squares + jnp.log(precision) + seen @ jnp.log(2 * np.pi * p["sd"] ** 2)) / 2

    start = {"mean": np.zeros(items), "loading": np.ones(items), "sd": np.ones(items)}
    fit = em.fit(em.Model(log_joint, Gaussian(), constraints={"sd": Positive()}), y, start)
    x, unravel = jax.flatten_util.ravel_pytree(fit.params)
    flat = lambda x: marginal(unravel(x))  # noqa: E731
    errors = np.sqrt(np.diag(np.linalg.inv(-jax.jit(jax.hessian(flat))(x))))
    assert fit.converged and fit.fast_path
    assert fit.log_likelihood == pytest.approx(float(flat(x)), abs=1e-7)
    assert np.abs(jax.grad(flat)(x) * errors).max() < 1e-3
    np.testing.assert_allclose(jax.flatten_util.ravel_pytree(fit.stderr)[0], errors, rtol=1e-5)


class TestStandardErrors:
    """A mixture of independent Poisson counts, with 302 parameters."""

    model = mixture(lambda p, z, y: stats.poisson.logpmf(y, p["rate"][z]).sum(), {"rate": Positive()})

    @pytest.fixture
    def fitted(self):
        random = np.random.default_rng(0)
        rate = 3 * np.exp(0.12 * random.normal(size=(CLASSES, 100)))
        y = random.poisson(rate[random.integers(CLASSES, size=1500)])
        return y, em.fit(self.model, y, {"weight": np.ones(CLASSES) / CLASSES, "rate": rate})

    def test_they_are_those_of_the_inverse_hessian(self, fitted):
        y, fit = fitted

        def marginal(x):
            rate, weight = x[2:].reshape(CLASSES, -1), jnp.append(x[:2], 1 - x[:2].sum())
            return special.logsumexp(jnp.log(weight) + y @ jnp.log(rate).T - rate.sum(1), 1).sum()

        x = np.append(fit.params["weight"][:2], fit.params["rate"])
        covariance = np.linalg.inv(-jax.jit(jax.hessian(marginal))(x))
        value, error = em.standard_errors(self.model, y, fit, "weight")
        np.testing.assert_array_equal(value, fit.params["weight"])
        np.testing.assert_allclose(error**2, [*np.diag(covariance)[:2], covariance[:2, :2].sum()], rtol=2e-3)

        found = em.standard_errors(self.model, y, fit, lambda p: {"gap": p["rate"][0, 0] - p["rate"][1, 0]})
        contrast = np.eye(len(x))[2] - np.eye(len(x))[102]
        assert found[1]["gap"] ** 2 == pytest.approx(contrast @ covariance @ contrast, rel=2e-3)

    def test_there_are_none_away_from_a_maximum(self, fitted):
        y, fit = fitted
        with pytest.warns(em.FitWarning, match="not a maximum"):
            found = em.standard_errors(
                self.model, y, {**fit.params, "rate": 1.1 * fit.params["rate"]}, "weight"
            )
        assert np.isnan(found[1]).all()

    def test_bad_requests_are_refused(self, fitted):
        y, fit = fitted
        with pytest.raises(em.InputError, match=r"got 'rates'.*'rate'"):
            em.standard_errors(self.model, y, fit, "rates")
        with pytest.raises(em.InputError, match="1,200 numbers"):
            em.standard_errors(self.model, y, fit, lambda p: jnp.tile(p["rate"], 4))
        with pytest.raises(em.InputError, match="plain call"):
            jax.jit(lambda p: em.standard_errors(self.model, y, p, "weight"))(fit.params)


def test_an_entry_on_the_boundary_or_not_determined_has_no_error():
    """Reads that fit one of 300 transcripts, or either of the first two. The last has none."""
    reads = np.random.default_rng(0).poisson(20, 298) + 1
    fits = np.r_[[[0, 1]], np.repeat(np.arange(2, 299), 2).reshape(-1, 2)]
    model = em.Model(lambda p, z, own: jnp.log(p[own[z]]), Discrete(2), constraints=Simplex())
    fit = em.fit(model, fits, np.ones(300) / 300, weights=reads)
    share = reads[:2] / reads.sum()
    with pytest.warns(em.FitWarning, match="2 of the 4 errors are NaN") as caught:
        value, error = em.standard_errors(
            model, fits, fit, lambda p: jnp.array([p[0] + p[1], p[2], p[0], p[-1]]), weights=reads
        )
    assert caught[0].filename == __file__
    np.testing.assert_allclose(value[:2], share, rtol=1e-4)
    np.testing.assert_allclose(
        error, [*np.sqrt(share * (1 - share) / reads.sum()), np.nan, np.nan], rtol=1e-3
    )

"""The same steps and the same checks: plain or jitted, with few parameters or many, with draws or without."""

import time
import warnings

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm, poisson

import emjax as em
from emjax._runtime import cache
from emjax.constraints import Positive, Simplex
from emjax.posteriors import MCMC, Discrete, Quadrature, Sampler


def both_ways(fit, *data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", em.FitWarning)
        return fit(*data), cases.quick_jit(fit)(*data)


def binomial(link, events, trials=10):
    return events * link - trials * jax.nn.softplus(link)


BY_GROUP = em.Model(lambda odds, z, obs: binomial(odds[obs["group"]], obs["events"]), Discrete(1))
#: The first coefficient is group 0's log odds, and each other is a difference from it.
BY_CONTRAST = em.Model(
    lambda coef, z, obs: binomial(
        coef[0] + jnp.where(obs["group"] > 0, coef[obs["group"]], 0), obs["events"]
    ),
    Discrete(1),
)


@pytest.mark.parametrize(("groups", "options"), [(20, {"inference": None}), (230, {}), (1100, {})])
def test_a_group_with_no_events_has_no_finite_estimate(groups, options):
    events = np.random.default_rng(groups).integers(1, 10, groups)

    def fit(events):
        return em.fit(BY_GROUP, {"group": np.arange(groups), "events": events}, np.zeros(groups), **options)

    assert fit(events).converged
    for found in both_ways(fit, np.where(np.arange(groups) == 7, 0, events)):
        assert found.status == em.Status.STALLED
        assert "No finite estimate: params[7]." in " ".join(found.summary().split())


def test_so_has_a_baseline_with_no_events():
    events = np.append(0, np.random.default_rng(0).integers(1, 10, 229))
    with pytest.warns(em.FitWarning, match="No finite estimate"):
        assert not em.fit(BY_CONTRAST, {"group": np.arange(230), "events": events}, np.zeros(230)).converged


def test_a_weak_prior_makes_the_estimate_finite():
    model = BY_GROUP.replace(log_prior=lambda odds: norm.logpdf(odds, 0, 10).sum())
    events = np.random.default_rng(0).integers(0, 11, 230)
    fit = em.fit(model, {"group": np.arange(230), "events": events}, np.zeros(230))
    assert fit.converged
    np.testing.assert_allclose(events - 10 * jax.nn.sigmoid(fit.params), fit.params / 100, atol=1e-3)


def test_an_empty_class_among_many_parameters_is_named_and_not_counted():
    random = np.random.default_rng(0)
    y = random.poisson(np.where(random.random((300, 1)) < 0.4, 3, 9) * np.ones(80))
    model = em.Model(
        lambda p, z, y: jnp.log(p["weight"][z]) + poisson.logpmf(y, p["rate"][z]).sum(),
        Discrete(3),
        constraints={"weight": Simplex(), "rate": Positive()},
    )
    start = {"weight": np.full(3, 1 / 3), "rate": np.outer([2.0, 10, 60], np.ones(80))}
    for fit in both_ways(lambda y: em.fit(model, y, start), y):
        assert fit.converged and fit.n_free == 2 + 2 * 80
        assert "Not identified: rate[2,0]" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    "posterior",
    [MCMC(lambda coef, obs: 0.0), Sampler(lambda key, coef, obs: 1e-3 * jax.random.normal(key))],
    ids=["MCMC", "Sampler"],
)
def test_a_sampled_fit_finds_an_infinite_estimate(posterior):
    x = np.repeat([0.0, 1.0], 10)
    events = np.random.default_rng(0).binomial(4, 0.5, 20)
    spread = 0.5 if posterior.chained else 1e-3  # so narrow that the prior is the posterior
    model = em.Model(
        lambda coef, z, obs: (
            binomial(coef[0] + coef[1] * obs["x"] + z, obs["events"], 4) + norm.logpdf(z, 0, spread)
        ),
        posterior,
    )
    assert em.fit(model, {"x": x, "events": events}, np.zeros(2)).converged
    with pytest.warns(em.FitWarning, match=r"No finite estimate: params\[1\]\."):
        fit = em.fit(model, {"x": x, "events": events * (1 - x)}, np.zeros(2))
    assert fit.status == em.Status.STALLED and np.isfinite(fit.stderr[0])


def test_too_few_nodes_are_a_status_under_jit():
    model = em.Model(
        lambda p, z, events: binomial(p["mean"] + z, events, 4) + norm.logpdf(z, 0, p["sd"]),
        Quadrature(),
        constraints={"sd": Positive()},
    )
    fit = cases.quick_jit(
        lambda groups: em.fit(model, np.arange(5.0), {"mean": 0.0, "sd": 2.0}, weights=groups)
    )
    assert fit(np.array([50.0, 80, 65, 70, 30])).converged
    assert fit(np.array([5000.0, 800, 650, 700, 3000])).status == em.Status.STALLED


def test_so_is_a_mode_that_the_rule_misses():
    """Only z² is seen, so its posterior has two modes of equal mass once z is far from zero."""
    model = em.Model(
        lambda mean, z, y: norm.logpdf(z, mean, 3) + norm.logpdf(y, (z + 1) ** 2, 0.3), Quadrature()
    )
    assert (
        cases.quick_jit(lambda y: em.fit(model, y, 0.5))(np.array([9.0, 16, 12, 25])).status
        == em.Status.STALLED
    )


@pytest.mark.parametrize("method", [em.methods.Auto(), em.methods.EM()], ids=["Auto", "EM"])
def test_each_member_of_a_batch_falls_back_by_itself(method):
    """Sufficient statistics lose the digits of clusters that lie a million standard deviations apart."""
    noise, side = np.random.default_rng(0).normal(size=200), np.arange(200) % 2
    model = em.Model(
        lambda p, z, y: jnp.log(p["weight"][z]) + norm.logpdf(y, p["mean"][z], p["sd"][z]),
        Discrete(2),
        constraints={"weight": Simplex(), "sd": Positive()},
    )

    def fit(gap):
        start = {"weight": np.full(2, 0.5), "mean": jnp.array([-1, gap + 1]), "sd": np.full(2, 2.0)}
        return em.fit(model, noise + gap * side, start, method=method)

    gaps = np.array([20.0, 1e7])
    batch = cases.quick_jit(jax.vmap(fit))(gaps)
    assert batch.fast_path.tolist() == [True, False] and batch.converged.all()
    np.testing.assert_allclose(batch.params["sd"], [[noise[0::2].std(), noise[1::2].std()]] * 2, rtol=1e-4)
    assert [(one.iterations, one.fast_path) for one in map(fit, gaps)] == list(
        zip(batch.iterations, batch.fast_path, strict=True)
    )


def test_a_result_depends_on_neither_earlier_calls_nor_the_clock(monkeypatch):
    x = np.random.default_rng(0).normal(np.arange(20_000) % 2 * 3.0)

    def bits():
        fit = em.fit(em.models.GaussianMixture(2), x)
        return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(fit)]

    cache.clear()
    first = bits()
    assert all(bits() == first for _ in range(5))
    ticks = iter(range(0, 10**9, 100))
    for clock in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: next(ticks))
    assert bits() == first


@pytest.mark.parametrize("inner", ["mixture", "chain"])
def test_one_model_s_likelihood_serves_in_the_log_joint_of_another(inner):
    random, half = np.random.default_rng(0), jnp.log(jnp.full(2, 0.5))
    y = random.normal(random.normal(0, 0.4, (20, 1)) + random.choice([0, 3], (20, 10)))
    mixture = em.Model(lambda mean, k, y: half[k] + norm.logpdf(y, mean[k]), Discrete(2))
    chain = em.markov_model(
        lambda *_: half, lambda *_: jnp.stack([half, half]), lambda mean, y: norm.logpdf(y, mean)
    )

    def fit(rows):
        def log_joint(params, effect, y):
            return norm.logpdf(effect, 0, params["sd"]) + rows(params["mean"] + effect, y)

        return em.fit(
            em.Model(log_joint, Quadrature(), constraints={"sd": Positive()}), y, {"mean": [0, 3], "sd": 0.5}
        )

    by_hand = fit(lambda mean, y: logsumexp(half + norm.logpdf(y[:, None], mean), axis=1).sum())
    nested = fit(
        lambda mean, y: (
            em.log_likelihood(mixture, y, mean)
            if inner == "mixture"
            else em.log_likelihood(chain, y[None], mean)
        )
    )
    assert nested.converged and nested.passes == by_hand.passes
    assert nested.log_likelihood == pytest.approx(float(by_hand.log_likelihood), abs=1e-8)
    np.testing.assert_allclose(nested.stderr["mean"], by_hand.stderr["mean"], rtol=1e-6)


def test_an_index_that_leaves_its_range_on_the_way_is_caught():
    table = jnp.arange(3.0) / 100
    model = em.Model(
        lambda mean, z, y: norm.logpdf(y, mean) + table[jnp.round(mean).astype(int)], Discrete(1)
    )
    y = np.linspace(6, 8, 20)
    with pytest.raises(em.InputError, match="index 7 is out of range"):
        em.fit(model, y, 1.0, fast_path=False)
    fit = cases.quick_jit(lambda y: em.fit(model, y, 1.0, fast_path=False))(y)
    assert fit.status == em.Status.NON_FINITE and np.isnan(fit.params)

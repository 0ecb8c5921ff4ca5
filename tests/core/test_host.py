"""The loop is one source, which runs on the host and under a trace. Both must give one fit, at any tier."""

import time

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models.ready import REFERENCE

import emjax as em
from emjax import methods
from emjax._fitting import driver
from emjax._passes import problem

MODELS = {
    "deaths": cases.deaths.fit,
    "faithful": REFERENCE["faithful"].fit,
    "stackloss": cases.stackloss.fit,
    "sleepstudy": cases.sleepstudy.fit,
    "cbpp": cases.cbpp.fit,
    "many parameters": lambda **options: em.fit(
        em.models.GaussianMixture(3).replace(m_step=None), CLUSTERS, **options
    ),
    "series": lambda **options: em.fit(em.models.PoissonHMM(2), COUNTS, **options),
    "sampled": lambda **options: cases.sampled_stackloss.fit(tol=0.1, **options),
}
CLUSTERS = np.random.default_rng(0).normal(3 * np.eye(3, 5)[np.arange(150) % 3])
COUNTS = np.random.default_rng(0).poisson(np.repeat([1, 6, 1, 6, 1], 21))


def assert_same_fit(found, expected):
    """To rounding, which a few steps of Newton's method magnify."""
    for field in ("status", "iterations", "passes"):
        np.testing.assert_array_equal(
            getattr(found.restarts, field), getattr(expected.restarts, field), field
        )
    for own, other in zip(
        *(jax.tree.leaves((f.params, f.stderr, f.restarts.params)) for f in (found, expected)), strict=True
    ):
        np.testing.assert_allclose(own, other, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-11)
    assert jax.tree.map(jax.typeof, found.params) == jax.tree.map(jax.typeof, expected.params)


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, methods.Auto()) for name in MODELS]
    + [("deaths", methods.SQUAREM()), ("stackloss", methods.EM()), ("cbpp", methods.Newton())],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_host_and_traced_fits_agree(name, method):
    def fit(key):
        return MODELS[name](method=method, restarts=3, key=key)

    traced = cases.quick_jit(fit)
    for key in map(jax.random.key, range(3)):
        assert_same_fit(fit(key), traced(key))


@pytest.mark.parametrize("tier", ["interpreted", "quick", "moderate", "optimised"])
def test_a_tier_changes_nothing_beyond_rounding(tier, monkeypatch):
    expected = cases.deaths.fit(restarts=2)
    monkeypatch.setenv("EMJAX_TIER", tier)
    assert_same_fit(cases.deaths.fit(restarts=2), expected)


def test_an_unknown_tier_is_refused(monkeypatch):
    monkeypatch.setenv("EMJAX_TIER", "fastest")
    with pytest.raises(em.InputError, match="EMJAX_TIER"):
        cases.deaths.fit()


def test_a_long_fit_moves_to_the_compiled_loop(monkeypatch):
    blocks, run_block = [], driver.run_block
    expected = cases.stackloss.fit(method=methods.EM())
    monkeypatch.setattr(
        driver, "run_block", lambda *args: blocks.append(args[2][0].evaluations[0]) or run_block(*args)
    )
    monkeypatch.setattr(driver, "_HOST_EVALUATIONS", 5)
    assert_same_fit(cases.stackloss.fit(method=methods.EM()), expected)
    assert blocks[0] == 5


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_threads_share_a_pass(threads, monkeypatch):
    random = np.random.default_rng(threads)
    y, weights = random.poisson(random.choice([1, 6], 1201)), random.integers(0, 3, 1201)
    model = em.models.PoissonMixture(2).replace(log_prior=lambda params: -params["rate"].sum() * threads)
    expected = em.fit(model, y, weights=weights, chunk_size=99)
    monkeypatch.setattr(problem, "_NUMBERS_A_THREAD", 1)
    monkeypatch.setattr(problem, "thread_count", lambda: threads)
    assert_same_fit(em.fit(model, y, weights=weights, chunk_size=100), expected)


def test_a_method_may_keep_a_key():
    class Jittered(methods.Method):
        def init(self, objective, x):
            return jax.random.key(0)

        def step(self, objective, x, key):
            key, own = jax.random.split(key)
            return x + jax.random.uniform(own, minval=0.9) * (objective.e_step(x).maximize() - x), key

    for restarts in (1, 2):
        cases.stackloss.assert_agrees(cases.stackloss.fit(method=Jittered(), restarts=restarts))


class Crawling(methods.Method):
    """EM, but all but still wherever the mean is negative."""

    def step(self, objective, x, state):
        return x + jnp.where(x < 0, 1e-7, 1) * (objective.e_step(x).maximize() - x), state


def crawl(start, **options):
    model = em.Model(
        lambda mean, z, y: -((y - mean) ** 2) / 2, em.posteriors.Discrete(1), init=lambda key, y: 1.0
    )
    return em.fit(model, np.array([2.0, 4.0]), start, method=Crawling(), **options)


@pytest.mark.parametrize("transform", [lambda fn: fn, cases.quick_jit], ids=["plain", "jit"])
def test_a_start_that_crawls_far_below_a_mode_is_dropped_and_reported(transform):
    fit = transform(lambda start: crawl(start, restarts=2))(-5.0)
    assert fit.converged and fit.params == pytest.approx(3)
    assert fit.restarts.status[0] == em.Status.MAX_ITER and 100 < fit.restarts.iterations[0] < 500
    assert "1 dropped" in fit.summary()


def test_a_slow_start_is_kept_while_it_may_still_be_the_best(monkeypatch):
    monkeypatch.setenv("EMJAX_TIER", "quick")
    with pytest.warns(em.FitWarning, match="limit of 600 iterations"):
        crawl(-5.0, max_iter=600)
    starts = cases.deaths.fit(
        method=methods.EM(), restarts=3, tol=0.01
    ).restarts  # EM takes thousands of iterations here
    assert np.all(starts.status == em.Status.CONVERGED)


def test_max_seconds_ends_a_fit_at_its_best_point_and_a_checkpoint_goes_on(tmp_path):
    options = {
        "method": methods.EMGradient(),
        "history": True,
        "max_iter": 300,
        "checkpoint": tmp_path / "record",
    }
    with pytest.warns(em.FitWarning, match="max_seconds"):
        cut = cases.faithful.fit(max_seconds=1e-9, **options)
    assert cut.status == em.Status.MAX_ITER and cut.iterations == 0
    np.testing.assert_allclose(cut.params["means"], cases.faithful.start["means"])
    assert cut.log_likelihood == pytest.approx(cases.faithful.call(em.log_likelihood, cases.faithful.start))
    cases.faithful.assert_agrees(cases.faithful.fit(**options))
    cases.faithful.assert_agrees(cases.faithful.fit(max_seconds=1e9))


@pytest.mark.usefixtures("cpu")
def test_max_seconds_keeps_what_has_converged_and_begins_no_more_starts(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks))
    with pytest.warns(em.FitWarning, match="max_seconds ended 101 of the 200"):
        fit = crawl(-5.0, restarts=200, max_seconds=50)
    assert fit.converged and fit.params == pytest.approx(3) and "101 out of time" in fit.summary()
    assert fit.restarts.iterations[-1] == 0 and np.isnan(fit.restarts.log_likelihood[-1])


@pytest.mark.parametrize("limit", [0, -1, np.nan, "1", True])
def test_a_bad_max_seconds_is_refused(limit):
    with pytest.raises(em.InputError, match="max_seconds must be"):
        cases.deaths.fit(max_seconds=limit)


def test_max_seconds_is_refused_under_a_transform():
    with pytest.raises(em.InputError, match="plain call"):
        jax.jit(lambda: cases.deaths.fit(max_seconds=1))()

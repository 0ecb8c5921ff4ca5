"""What is traced and compiled again, and what is not. A function counts for what it computes."""

import gc
import pickle

import cases
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from models.ready import REFERENCE

import emjax as em
from emjax._runtime import cache, tiers

Y = np.random.default_rng(0).normal(3, 1, 64)
ONE_CLASS = em.posteriors.Discrete(1)


@pytest.fixture
def programs(monkeypatch):
    """A list that grows by one with each program that emjax traces."""
    names, trace = [], tiers.Program.__init__

    def counted(self, fn, leaves):
        names.append(fn.__name__)
        trace(self, fn, leaves)

    monkeypatch.setattr(tiers.Program, "__init__", counted)
    return names


def cell(data=cases.faithful.data, **options):
    """As in a notebook: every function is made anew."""

    def log_joint(params, z, x):
        chance = jax.nn.sigmoid(jnp.where(z == 0, params["odds"], -params["odds"]))
        return jnp.log(chance) + stats.norm.logpdf(x, params["mean"][z], params["sd"]).sum()

    model = em.Model(
        log_joint,
        em.posteriors.Discrete(2),
        constraints={"sd": em.constraints.Bijection(lambda x: jnp.exp(x), lambda sd: jnp.log(sd))},
        log_prior=lambda params: -(params["odds"] ** 2) / 100,
    )
    fit = em.fit(model, data, {"odds": 0, "mean": [[2, 55], [4, 80]], "sd": [1, 10]}, **options)
    assert fit.converged and "odds" in fit.summary()
    return fit


def test_a_first_fit_keeps_to_its_budget(programs, compilations):
    cache.clear()
    cell()
    assert len(programs) <= 20, programs
    assert len([name for name in compilations if "lambda" not in name]) <= 2, compilations


def test_small_changes_to_a_call_trace_nothing_again(programs):
    first = cell()
    programs.clear()
    np.testing.assert_allclose(cell().params["mean"], first.params["mean"], rtol=1e-10)
    assert cell(cases.faithful.data[1:]).n_obs == 271
    assert np.isfinite(cell(history=True, tol=1e-6, max_iter=50).history.log_likelihood[1])
    assert programs == []
    cell(restarts=4)
    assert "_pass" not in programs


@pytest.mark.parametrize("name", ["faithful", "deaths", "cbpp"])
def test_a_ready_made_model_serves_a_row_fewer_and_its_pickled_copy(name, programs):
    ready = REFERENCE[name]
    ready.fit()
    programs.clear()
    copy, shorter = pickle.loads(pickle.dumps(ready.make())), jax.tree.map(lambda leaf: leaf[:-1], ready.data)
    assert copy == ready.make()
    assert em.fit(copy, shorter, weights=None if ready.weights is None else ready.weights[:-1]).converged
    assert programs == []


def test_a_series_that_is_a_step_shorter_traces_nothing_again(programs):
    counts = np.random.default_rng(0).poisson(np.repeat([1, 7, 1, 7], 25))
    em.fit(em.models.PoissonHMM(2), counts)
    programs.clear()
    assert em.fit(em.models.PoissonHMM(2), counts[1:]).n_obs == 99
    assert programs == []


def test_a_user_s_function_is_traced_once_a_call():
    chex.clear_trace_counter()
    once = chex.assert_max_traces(cases.poisson_mixture, n=1)
    cases.deaths.assert_agrees(
        cases.deaths._replace(model=cases.deaths.model.replace(log_joint=once)).fit(restarts=3)
    )


def changes():
    """Each way in which one function object can come to compute something else. It is given a value, the sd."""
    held, array = {}, np.zeros(3)

    @jax.custom_jvp
    def square(x):  # its value is wrong but for the rule, which alone decides the error
        return x**2 / 2

    square.defjvp(lambda primals, tangents: (square(*primals), primals[0] * tangents[0] / held["sd"] ** 2))
    yield lambda mean, z, y: stats.norm.logpdf(y, mean, held["sd"]), lambda sd: held.update(sd=sd)
    yield lambda mean, z, y: stats.norm.logpdf(y, mean, array)[1], array.fill
    yield (
        lambda mean, z, y: stats.norm.logpdf(y, mean, held["sd"][0]),
        lambda sd: held.update(sd=jnp.full(2, sd)),
    )
    yield lambda mean, z, y: -square(y - mean), lambda sd: held.update(sd=sd)


@pytest.mark.parametrize("way", range(4), ids=["number", "array in place", "device array", "derivative rule"])
def test_a_changed_global_gives_the_new_answer(way):
    log_joint, change = list(changes())[way]
    model = em.Model(log_joint, ONE_CLASS)
    for sd in (1.0, 5.0, 1.0):
        change(sd)
        assert em.fit(model, Y, Y.mean()).stderr == pytest.approx(sd / 8)
        assert em.infer(model, Y, Y.mean()).stderr == pytest.approx(sd / 8)


def test_every_function_of_a_call_is_read_again():
    held = {}
    model = em.Model(
        lambda mean, z, y: -((y - mean) ** 2) / 2,
        em.posteriors.Expectation(lambda mean, y: mean),
        log_prior=lambda mean: -held["n"] * mean**2 / 2,
        count=lambda y: held["n"],
        init=lambda key, data: held["n"],
        simulate=lambda key, mean, y: y * 0 + held["n"],
    )
    for held["n"] in (1.0, 3.0):
        n, fit = held["n"], em.fit(model, Y, history=True)
        assert (
            fit.params == pytest.approx(Y.sum() / (64 + n))
            and fit.n_obs == 64 * n
            and fit.history.params[0] == n
        )
        assert em.simulate(model, Y, 0.0)[0] == em.expect(model, Y, 0.0, fn=lambda *_: held["n"])[0] == n


def test_functions_that_differ_only_in_a_callback_are_told_apart():
    def shifted(by):
        def log_joint(mean, z, y):
            return -((jax.pure_callback(lambda y: y + by, y, y, vmap_method="expand_dims") - mean) ** 2) / 2

        return em.Model(log_joint, ONE_CLASS)

    for by in (0.0, 2.0):
        assert em.log_likelihood(shifted(by), Y, 0.0) == pytest.approx(-np.sum((Y + by) ** 2) / 2)


def test_the_cache_is_bounded_and_frees_what_it_drops(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_OPERATIONS", 3000)
    for sd in np.linspace(1, 2, 12):
        model = em.Model(lambda mean, z, y, sd=sd: stats.norm.logpdf(y, mean, sd), ONE_CLASS)
        assert em.fit(model, Y, 0.0).stderr == pytest.approx(sd / 8)
    gc.collect()
    assert sum(type(item) is tiers.Program for item in gc.get_objects()) <= 30

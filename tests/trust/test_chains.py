"""Data on which hidden Markov models are known to go wrong. Expected values are closed forms, or hmmlearn's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose
from trust.ways import flat, hmm, markov, noted, ways

import emjax as em
from emjax.constraints import Positive

two = ways("ready-Auto-plain")


@two
def test_a_shift_changes_only_the_means(way):
    r = np.random.default_rng(2)
    y = np.round(np.r_[r.normal(0, 1, 150), r.normal(20, 1, 150)] * 64) / 64
    fit = hmm(way, y + 2.0**30, np.array([1, 18]) + 2.0**30)
    assert fit.converged
    assert_allclose(flat(fit.params["mean"]) - 2.0**30, [y[:150].mean(), y[150:].mean()], atol=1e-6)
    assert_allclose(flat(fit.params["cov"]), [y[:150].var(), y[150:].var()], rtol=1e-6)
    assert_allclose(fit.params["transition"], [[149 / 150, 1 / 150], [0, 1]], atol=1e-6)


@two
def test_small_units_need_no_hidden_prior(way):
    r = np.random.default_rng(12)
    y = r.normal(5.0 * (np.cumsum(r.random(400) < 0.05) % 2), 1)
    small, large = hmm(way, 1e-3 * y, [0, 5e-3], 1e-6, stay=0.95), hmm(way, y, [0, 5], stay=0.95)
    assert small.converged and small.log_likelihood == pytest.approx(2123.398664, abs=1e-6)
    assert small.log_likelihood == pytest.approx(large.log_likelihood + 400 * np.log(1000), abs=1e-6)
    assert_allclose(flat(small.params["cov"]), [9.43904e-7, 9.94275e-7], rtol=2e-5)


@two
def test_new_data_and_starts_compile_nothing(way, compilations):
    ys = np.random.default_rng(28).normal(size=(4, 200)) + np.repeat([0.0, 4.0], 100)
    hmm(way, ys[0], [0, 4])
    compilations.clear()
    assert all(hmm(way, y, [y.min(), y.max()]).converged for y in ys[1:])
    assert compilations == []


@ways("user-EM-plain")
def test_an_empty_state_keeps_its_parameters(way):
    r = np.random.default_rng(5)
    fit = hmm(way, np.r_[r.normal(50, 1, 100), r.normal(70, 1, 100)], [50, 70, 900])
    assert fit.converged and np.isfinite(flat(fit.params)).all()
    assert_allclose(flat(fit.params["mean"]), [49.775993, 70.094146, 900], atol=1e-5)
    assert_allclose(flat(fit.stderr["mean"]), [0.0882688, 0.101006, np.nan], rtol=1e-4)
    assert_allclose(fit.params["transition"].sum(1), 1)
    assert fit.inference.unidentified["mean"][2].all() and np.isnan(fit.stderr["transition"][2]).all()


def _regression(params, row):
    return stats.norm.logpdf(
        row["y"], params["intercept"] + params["slope"] * row["u"], jnp.sqrt(params["var"])
    )


@ways("user-Auto-plain")
def test_a_flat_stretch_is_degenerate_until_there_is_a_floor(way):
    r = np.random.default_rng(14)
    u = r.normal(size=300)
    y = np.where(np.arange(300) // 100 == 1, 0, 2 + u + 0.5 * r.normal(size=300))
    start = {"intercept": [0, 2], "slope": [0, 1], "var": [1, 1], "initial": [0.5, 0.5]}
    start["transition"] = [[0.95, 0.05], [0.05, 0.95]]
    model, (_, method, call) = markov(_regression), way.split("-")

    def fit(floor):
        floored = model.replace(constraints={"var": Positive(floor=floor)})
        return em.fit(floored, {"u": u[None], "y": y[None]}, start, method=getattr(em.methods, method)())

    fit = jax.jit(fit) if call == "jit" else fit
    collapsed, floored = noted(fit, 0.0)[0], noted(fit, 1e-6)[0]
    assert collapsed.status == em.Status.DEGENERATE and np.isfinite(flat(collapsed.params)).all()
    assert "collapse at var[0]." in " ".join(collapsed.summary().split())
    assert floored.converged and floored.inference.at_boundary["var"].tolist() == [True, False]
    assert_allclose(
        [floored.params[name][1] for name in ("intercept", "slope")], [1.97137, 0.94724], atol=1e-4
    )


def test_memory_holds_no_array_of_steps_by_states_by_states(float32):
    start = {"initial": np.full(64, 1 / 64), "transition": np.full((64, 64), 1 / 64)}
    start |= {"mean": np.zeros((64, 1)), "cov": np.ones((64, 1, 1))}

    def step(y):
        return em.step(em.models.GaussianHMM(64), y, start, method=em.methods.EM())

    program = jax.jit(step).lower(jax.ShapeDtypeStruct((20_000,), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 60e6

"""What the user has set or overridden is followed, or is harmless."""

import contextlib

import cases
import jax
import numpy as np
import pytest

import emjax as em
from emjax import methods

SETTINGS = {
    "rbg": [lambda: jax.default_prng_impl("rbg")],
    "debugging": [
        jax.disable_jit,
        lambda: jax.debug_nans(True),
        lambda: jax.debug_infs(True),
        lambda: jax.debug_key_reuse(True),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.transfer_guard("disallow"),
    ],
}


@pytest.mark.parametrize("name", SETTINGS)
def test_jax_s_settings_change_no_answer(name):
    with contextlib.ExitStack() as stack:
        for setting in SETTINGS[name]:
            stack.enter_context(setting())
        fit = cases.deaths.fit()
        summary, ends, value = fit.summary(), fit.inference.conf_int(), cases.deaths.call(em.log_likelihood)
    cases.deaths.assert_agrees(fit)
    assert "CONVERGED" in summary and np.all(ends[0]["rates"] < ends[1]["rates"])
    assert value == pytest.approx(cases.deaths.expected("loglik"))


PARENTS = {
    "EMGradient": (methods.EMGradient, {}),
    "Auto": (methods.Auto, {}),
    "SQUAREM": (methods.SQUAREM, {}),
    "Online": (methods.Online, {"batch_size": 2}),
    "constrained": (methods.ConstrainedEMGradient, {"lower": -10}),
}


@pytest.mark.parametrize("name", PARENTS)
def test_a_subclass_s_step_is_the_one_that_runs(name):
    parent, settings = PARENTS[name]

    class Timid(parent):
        def step(self, objective, x, state):
            new, state = super().step(objective, x, state)
            return (x + new) / 2, state

    model = em.Model(lambda mean, z, y: -((y - mean) ** 2), em.posteriors.Discrete(1))
    fit = em.fit(model, [8.0] * 4, 0.0, method=Timid(**settings), tol=0, max_iter=3, inference=None)
    assert fit.params == pytest.approx(7)  # half of the way to 8, three times

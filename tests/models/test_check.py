"""`check` passes the ready-made models, which have every optional function."""

import jax
import numpy as np
import pytest
from models.ready import REFERENCE, Ready

import emjax as em

_SERIES = np.random.default_rng(0).poisson(np.repeat([1, 5, 1, 5], 25))
MODELS = {
    **{
        name: REFERENCE[name]
        for name in ("faithful", "values", "stackloss", "airquality", "lung", "sleepstudy")
    },
    "hmm": Ready(lambda: em.models.PoissonHMM(2), _SERIES),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_ready_made_model_passes(name):
    case = MODELS[name]
    model = case.make()
    start = jax.jit(model.init)(jax.random.key(0), model.prepare(case.data))
    report = em.check(model, case.data, start, weights=case.weights)
    assert report.ok and "simulate" in report.tested, report

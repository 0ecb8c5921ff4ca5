"""With no start, each ready-made model agrees with R. What reuses those compilations is tested here too."""

import json

import cases
import numpy as np
import pytest
from models.ready import REFERENCE


@pytest.mark.parametrize("name", REFERENCE)
def test_agrees_with_r(name):
    case, (file, _, part) = REFERENCE[name], name.partition("/")
    answer = json.loads((cases.DATA / f"{file}.json").read_text())
    answer = answer[part] if part else answer
    fit = case.fit()
    assert fit.converged
    assert fit.fast_path == (name in ("faithful", "faithful_waiting", "deaths", "values"))
    assert fit.log_likelihood == pytest.approx(answer["loglik"], abs=1e-5)
    values, errors = fit.inference.delta(case.to_r)
    for key, stderr in answer["stderr"].items():
        assert np.all(np.abs(values[key] - np.array(answer["params"][key])) <= 0.01 * np.array(stderr)), key
        np.testing.assert_allclose(errors[key], stderr, rtol=0.002, err_msg=key)

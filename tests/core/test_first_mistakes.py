"""What a new user is likely to try, and what they are told."""

import math

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import emjax as em

DATA, START = {"y": np.arange(4.0)}, {"mean": [0, 1]}


def fit(log_joint):
    return em.fit(em.Model(log_joint, em.posteriors.Discrete(2)), DATA, START)


@pytest.mark.parametrize(
    ("log_joint", "advice"),
    [
        (lambda params, z, obs: 0.0 if z == 0 else obs["y"], "jnp.where"),
        (lambda params, z, obs: [0.0, obs["y"]][z], "jnp.array"),
        (lambda params, z, obs: math.log(params["mean"][z]), "math module"),
        (lambda params, z, obs: np.log(params["mean"][z]), "Use jax.numpy"),
    ],
)
def test_code_that_cannot_be_traced(log_joint, advice):
    with pytest.raises(em.ModelError, match=advice):
        fit(log_joint)


@pytest.mark.parametrize(
    "log_joint",
    [
        lambda params, z, obs: obs["mask"],
        lambda params, obs: 0.0,
        lambda params, z, obs: jnp.ones(3)[obs["y"]],
    ],
)
def test_any_other_error_shows_the_arguments(log_joint):
    with pytest.raises(
        (KeyError, TypeError), match=r"(?s)log_joint\(params, z, obs\).*'mean': 'float64\[2\]'.*'y'"
    ):
        fit(log_joint)


@pytest.mark.parametrize("data", [np.arange(4), DATA, pd.DataFrame(DATA)])
def test_the_start_before_the_data(data):
    with pytest.raises(em.InputError, match=r"fit\(model, data, init\)"):
        em.fit(cases.deaths.model, cases.deaths.start, data)


def test_a_fit_stands_for_its_parameters():
    found = cases.deaths.fit()
    assert cases.deaths.fit(init=found).iterations <= 1
    assert cases.deaths.call(em.log_likelihood, found) == pytest.approx(cases.deaths.expected("loglik"))

"""A code that is out of range, in a step still to come, never stands for another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import emjax as em

STAY, ONE = np.arange(4.0) / 4, np.ones((1, 1))
CHAIN = em.markov_model(
    lambda stay, row: jnp.log(jnp.full(2, 0.5)),
    lambda stay, row: jax.nn.log_softmax(stay[row["season"]] * jnp.eye(2)),
    lambda stay, row: norm.logpdf(row["y"], jnp.array([0.0, 3.0])),
)
DRIFTING = em.state_space_model(
    lambda shift, row: (np.zeros(1), ONE),
    lambda shift, row: (ONE, shift[row["season"]], ONE),
    lambda shift, row: (ONE, 0, ONE),
)
SEASONAL = em.state_space_model(
    lambda shift, row: (np.zeros(1), ONE),
    lambda shift, row: (ONE, 0, ONE),
    lambda shift, row: (ONE, shift[row["season"]], ONE),
)
DATA = {"season": np.arange(8)[None] % 4, "y": np.random.default_rng(0).normal(size=(1, 8))}


@pytest.mark.parametrize("model", [CHAIN, SEASONAL], ids=["transition", "emission"])
def test_a_forecast_refuses_it(model):
    assert np.isfinite(em.forecast(model, DATA, STAY, {"season": np.array([[0, 1, 3]])}).states).all()
    for code in (4, -1):
        with pytest.raises(em.InputError, match=rf"step 1 .* out of range.*steps\['season'\] is {code}"):
            em.forecast(model, DATA, STAY, {"season": np.array([[0, code, 3]])})


def test_under_a_transform_the_forecast_ends_there():
    ahead = jax.jit(lambda future: em.forecast(DRIFTING, DATA, STAY, future))(
        {"season": np.array([[1, 4, 2]])}
    )
    assert np.isnan(ahead.mean[0, :, 0]).tolist() == [False, True, True]


@pytest.mark.parametrize("model", [CHAIN, DRIFTING], ids=["chain", "state space"])
def test_results_through_masked_rows_end_there(model):
    data = {**DATA, "season": np.array([[0, 1, 2, 3, 0, 1, 4, 3]]), "mask": np.arange(8)[None] < 5}
    means, paths = em.expect(model, data, STAY), em.draw(model, data, STAY, draws=2)
    np.testing.assert_allclose(means[0, :6], em.expect(model, {**data, **DATA}, STAY)[0, :6])
    assert np.isnan(means[0, 6:]).all()
    known = np.reshape(paths >= 0 if model is CHAIN else np.isfinite(paths), (2, 8))
    assert known[:, :6].all() and not known[:, 6:].any()


def test_future_groups_are_matched_by_label():
    past = em.group({"y": np.zeros(4), "season": np.zeros(4, int)}, ["a", "a", "b", "b"])
    in_order, swapped = (
        em.forecast(SEASONAL, past, STAY, em.group({"season": seasons}, labels)).mean
        for seasons, labels in (([1, 3], ["a", "b"]), ([3, 1], ["b", "a"]))
    )
    np.testing.assert_allclose(in_order.ravel(), STAY[[1, 3]], atol=1e-12)  # the states are zero
    np.testing.assert_array_equal(swapped, in_order)
    with pytest.raises(em.InputError, match="steps lacks the group b"):
        em.forecast(SEASONAL, past, STAY, em.group({"season": [1, 3]}, ["a", "c"]))

"""`markov_model` against sums over every path of states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import logsumexp

import emjax as em
from emjax.constraints import Positive, Simplex

STEPS = 6
PATHS = np.array(list(itertools.product(range(2), repeat=STEPS)))


def log_initial(params, row):
    return jnp.log(params["initial"])


def steady(params, row):
    return jax.nn.log_softmax(params["stay"] * jnp.eye(2))


def driven(params, row):
    return jax.nn.log_softmax((params["stay"] + params["push"] * row["x"]) * jnp.eye(2))


def regression(params, row):
    return stats.norm.logpdf(row["y"], params["mean"] + params["slope"] * row["x"], params["sd"])


CONSTRAINTS = {"initial": Simplex(), "sd": Positive()}
PARAMS = {"initial": [0.6, 0.4], "stay": [1.5, 0.5], "mean": [0.0, 3], "slope": [1.0, -1], "sd": [1.0, 0.7]}
MODELS = {
    "steady": (em.markov_model(log_initial, steady, regression, constraints=CONSTRAINTS), PARAMS),
    "driven": (
        em.markov_model(log_initial, driven, regression, constraints=CONSTRAINTS),
        {**PARAMS, "push": 1.0},
    ),
}


def sequences(seed, count=60):
    """Ragged, with gaps. Padding holds NaN, and so does y in a gap."""
    r = np.random.default_rng(seed)
    z, x = (
        np.cumsum(r.random((count, STEPS)) < 0.3, axis=1) % 2 ^ r.integers(2, size=(count, 1)),
        r.normal(size=(count, STEPS)),
    )
    inside = np.arange(STEPS) < r.integers(0, STEPS + 1, (count, 1))
    mask = inside & (r.random(z.shape) < 0.85)
    y = r.normal(3 * z + (1 - 2 * z) * x, 1 - 0.3 * z)
    return {"x": np.where(inside, x, np.nan), "y": np.where(mask, y, np.nan), "mask": mask}


def by_path(name, params, obs, upto=STEPS):
    """The log-joint of every path, with the emissions before step `upto`."""
    rows = jax.tree.map(jnp.nan_to_num, obs)
    moves = jax.vmap({"steady": steady, "driven": driven}[name], (None, 0))(params, rows)
    emitted = (
        jax.vmap(regression, (None, 0))(params, rows) * (obs["mask"] & (jnp.arange(STEPS) < upto))[:, None]
    )
    t = np.arange(STEPS)
    return (
        jnp.log(params["initial"])[PATHS[:, 0]]
        + moves[t[1:], PATHS[:, :-1], PATHS[:, 1:]].sum(1)
        + emitted[t, PATHS].sum(1)
    )


@pytest.fixture(scope="module", params=MODELS)
def example(request):
    model, params = MODELS[request.param]
    space = em.coordinates(model, params)

    def running(x, data):
        """On axes (steps + 1, sequences): the log-likelihood so far."""
        each = jax.vmap(
            lambda obs, t: logsumexp(by_path(request.param, space.from_free(x), obs, t)), (0, None)
        )
        return jax.vmap(each, (None, 0))(data, jnp.arange(STEPS + 1))

    @jax.jit
    def direct(x, data):
        hessian = jax.hessian(lambda x: running(x, data)[-1].sum())(x)
        return running(x, data)[-1], jnp.diff(jax.jacfwd(running)(x, data), axis=0), hessian

    return request.param, model, space, space.to_free(params), direct


def test_the_likelihood_and_its_derivatives(example):
    _, model, space, x, direct = example
    for seed in range(3):
        data, x = sequences(seed), x + 0.2 * np.random.default_rng(seed).normal(size=len(x))
        params, (values, increments, hessian) = space.from_free(x), direct(x, data)
        np.testing.assert_allclose(em.log_likelihood(model, data, params, per_unit=True), values, atol=1e-10)
        np.testing.assert_allclose(em.d10Q(model, data, params), increments.sum((0, 1)), atol=1e-9)
        np.testing.assert_allclose(em.information(model, data, params), -hessian, atol=1e-8)
        steps = increments[data["mask"].T]
        empirical = em.information(model, data, params, kind="empirical")
        np.testing.assert_allclose(empirical, len(steps) * np.cov(steps.T, bias=True), atol=1e-8)


def test_smoothing_and_viterbi(example):
    name, model, space, x, _ = example
    data, params = sequences(0), space.from_free(x)
    data = {**data, "x": np.nan_to_num(data["x"])}
    joint = jax.vmap(lambda obs: by_path(name, params, obs))(data)
    np.testing.assert_allclose(
        em.expect(model, data, params)[..., 1], jax.nn.softmax(joint) @ PATHS, atol=1e-12
    )
    means = em.expect(model, data, params, fn=lambda params, state, row: params["mean"][state] * row["x"])
    np.testing.assert_allclose(means, jax.nn.softmax(joint) @ params["mean"][PATHS] * data["x"], atol=1e-12)
    whole = data["mask"][:, -1]
    np.testing.assert_array_equal(em.decode(model, data, params)[whole], PATHS[joint.argmax(1)][whole])


def test_the_fit_is_a_maximum_of_the_direct_likelihood(example):
    name, model, space, x, direct = example
    data = sequences(1)
    fit = em.fit(model, data, space.from_free(x), restarts=3)
    _, increments, hessian = direct(space.to_free(fit.params), data)
    score = increments.sum((0, 1))
    assert fit.converged and score @ np.linalg.solve(-hessian, score) < 1e-8
    assert fit.fast_path == (name == "steady") and fit.n_obs == data["mask"].sum()
    np.testing.assert_allclose(fit.inference.free_information, -hessian, atol=1e-6)


def test_the_transition_into_row_0_is_not_read_through_padding():
    model = em.markov_model(
        log_initial,
        lambda params, row: driven(params, {"x": row["lag"]}),
        regression,
        constraints=CONSTRAINTS,
    )
    data, params = sequences(0), MODELS["driven"][1]
    scores = [
        em.d10Q(model, {**data, "lag": np.where(np.arange(STEPS) == 0, first, data["x"])}, params)
        for first in (0, np.nan)
    ]
    np.testing.assert_allclose(*scores, equal_nan=False)


def test_the_solution_is_differentiable():
    (model, params), data = MODELS["steady"], sequences(1)

    def mean(shift):
        return em.fit(model, {**data, "y": data["y"] + shift}, params, fast_path=False).params["mean"].sum()

    assert jax.grad(mean)(0.0) == pytest.approx(2, abs=1e-4)


def test_a_closed_form_gets_the_expected_counts():
    (model, params), data = MODELS["steady"], sequences(0)
    data["mask"][:], data["y"], data["x"] = True, np.nan_to_num(data["y"]), np.nan_to_num(data["x"])

    def m_step(params, totals):  # only carries the totals out
        return {
            **params,
            "mean": totals["initial"],
            "stay": totals["transition"][0],
            "slope": totals["emission"],
        }

    model = model.replace(statistics=lambda params, state, row: row["y"], m_step=m_step)
    new = em.step(model, data, params, method=em.methods.EM())
    chance = jax.nn.softmax(
        jax.vmap(
            lambda obs: by_path(
                "steady", jax.tree.map(jnp.array, params, is_leaf=lambda v: isinstance(v, list)), obs
            )
        )(data)
    )
    assert new["mean"][1] == pytest.approx(float(chance.sum(0) @ PATHS[:, 0]))
    assert new["stay"][1] == pytest.approx(float(chance.sum(0) @ (np.diff(PATHS) == 1).sum(1)))
    assert new["slope"][1] == pytest.approx(float(np.sum(chance @ PATHS * data["y"])))


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"x": np.ones(5), "y": np.ones(5)}, em.InputError, r"\(sequences, time"),
        ({"x": np.ones((2, 5)), "y": np.ones((2, 4))}, em.InputError, r"data\['y'\] has 4"),
        (
            {"x": np.ones((2, 3)), "y": [[1, 2, 3], [1, np.nan, 3]]},
            em.InputError,
            r"row 1, step 1.*holds nan",
        ),
        ({"x": np.ones((2, 3, 1, 1)), "y": np.ones((2, 3))}, em.ModelError, r"\(K,\), \(K, K\) and \(K,\)"),
    ],
)
def test_bad_sequences(data, error, message):
    with pytest.raises(error, match=message):
        em.fit(MODELS["steady"][0], data, PARAMS)


def test_a_symbol_out_of_range_in_a_user_s_model():
    model = em.markov_model(log_initial, steady, lambda params, y: jnp.log(params["prob"][:, y]))
    with pytest.raises(em.InputError, match="row 0, step 2, index 3 is out of range for an axis of size 3"):
        em.log_likelihood(model, [[0, 1, 3, 2]], {**PARAMS, "prob": np.full((2, 3), 1 / 3)})

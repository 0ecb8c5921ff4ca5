"""The EM-gradient step under bounds and linear constraints."""

import itertools

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import emjax as em
from emjax._solvers.polytope import Polytope
from emjax.methods import SQUAREM, ConstrainedEMGradient
from emjax.posteriors import Discrete, Expectation

SHARES = cases.ducklings.data
MODEL = em.Model(cases.gamma_parts, Expectation(cases.expected_log_parts))


def on_face(origin, along):
    """The Dirichlet's maximum over `origin + along @ v`, and its covariance there, in closed form."""

    def score(v):
        alpha = origin + along @ v
        return (special.digamma(alpha.sum()) - special.digamma(alpha) + np.log(SHARES).mean(0)) @ along

    alpha = origin + along @ optimize.root(score, np.full(along.shape[1], 2.0), tol=1e-13).x
    information = len(SHARES) * (np.diag(special.polygamma(1, alpha)) - special.polygamma(1, alpha.sum()))
    return alpha, along @ np.linalg.inv(along.T @ information @ along) @ along.T


def fit(start=(1.0, 1.0, 1.0), inference="auto", **limits):
    method = ConstrainedEMGradient(**limits)
    return em.fit(MODEL, SHARES, {"alpha": list(start)}, method=method, inference=inference)


@pytest.mark.parametrize(
    "start", [(1.0, 1.0, 1.0), (3.215447, 20.382642, 21.685426)], ids=["inside", "outside"]
)
def test_the_estimate_sits_exactly_on_an_active_bound(start):
    result = fit(start, lower=0.01, upper={"alpha": [np.inf, 12.3, 100]})
    alpha, covariance = on_face(np.array([0, 12.3, 0]), np.eye(3)[:, [0, 2]])
    assert result.converged and result.n_free == 3
    assert result.params["alpha"][1] == 12.3
    assert_allclose(result.params["alpha"], alpha, rtol=1e-4)
    assert result.inference.at_boundary["alpha"].tolist() == [False, True, False]
    assert_allclose(result.stderr["alpha"], np.sqrt(np.diag(covariance)) * [1, np.nan, 1], rtol=1e-4)


def test_bounds_that_are_left_behind_change_nothing():
    result = fit(lower=1, upper={"alpha": [np.inf, 50, 100]})
    cases.ducklings.assert_agrees(result)
    assert not result.inference.at_boundary["alpha"].any()


def twins(params):
    return jnp.array([1, 2]) * (params["alpha"][1] - params["alpha"][2])  # the same equality twice


def test_an_equality_removes_a_parameter():
    result = fit((1.0, 2.0, 3.0), zero=twins, inference="sem")
    alpha, covariance = on_face(np.zeros(3), np.array([[1, 0], [0, 1], [0, 1]]))
    assert result.converged and result.n_free == 2
    assert_allclose(result.params["alpha"], alpha, rtol=1e-4)
    assert_allclose(result.stderr["alpha"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    assert not result.inference.at_boundary["alpha"].any()


def test_an_inequality_under_jit_vmap_and_grad_in_single_precision(float32):
    method = ConstrainedEMGradient(nonnegative=lambda params: params["alpha"][1] - params["alpha"][2] - 1)

    def solve(start, weights):
        result = em.fit(MODEL, SHARES, {"alpha": start}, weights=weights, method=method)
        return result.params["alpha"][1] - result.params["alpha"][2], result

    starts = jnp.array([[1.0, 1, 1], [5, 40, 20]])
    slopes, results = jax.jit(jax.vmap(jax.grad(solve, 1, has_aux=True), (0, None)))(
        starts, jnp.ones(len(SHARES))
    )
    alpha, covariance = on_face(np.array([0, 1, 0]), np.array([[1, 0], [0, 1], [0, 1]]))
    assert np.all(results.converged)
    assert_allclose(results.params["alpha"], [alpha] * 2, rtol=5e-3)
    assert results.inference.at_boundary["alpha"].tolist() == [[False, True, True]] * 2
    assert_allclose(results.stderr["alpha"][:, 0], np.sqrt(covariance[0, 0]), rtol=1e-2)
    _, total = results.inference.delta(lambda params: params["alpha"].sum())
    assert_allclose(total, np.sqrt(covariance.sum()), rtol=1e-2)
    assert_allclose(slopes, 0, atol=1e-3)  # the solution stays on the face


def test_a_weight_that_q_keeps_from_zero_is_still_found_at_its_bound():
    def log_joint(weight, z, y):
        return jnp.log(weight[z]) + jax.scipy.stats.poisson.logpmf(y, jnp.array([1.0, 2.6, 9])[z])

    method = ConstrainedEMGradient(lower=0, zero=lambda weight: weight.sum() - 1)
    table = {"data": cases.deaths.data, "weights": cases.deaths.weights}
    result = em.fit(em.Model(log_joint, Discrete(3)), init=[0.3, 0.3, 0.4], method=method, **table)
    assert result.converged and result.inference.at_boundary.tolist() == [False, False, True]
    assert result.params[2] < 1e-9 and result.params.sum() == pytest.approx(1, abs=1e-12)
    assert result.stderr[0] == pytest.approx(result.stderr[1]) and result.stderr[0] > 0


def test_the_programme_agrees_with_a_search_of_every_face():
    @jax.jit
    def climb(rows, offsets, gradient, curvature):
        polytope = Polytope(rows, offsets, jnp.arange(len(rows)) == 0, 1)
        return polytope.climb(jnp.zeros(3), gradient, lambda v: jnp.linalg.solve(curvature, v))[0]

    r = np.random.default_rng(0)
    for _ in range(60):
        rows, root, gradient = r.normal(size=(7, 3)), r.normal(size=(4, 3)), 5 * r.normal(size=3)
        rows[5:] = rows[1] + rows[2], np.eye(3)[0]
        offsets = np.r_[0, r.exponential(size=6) * r.integers(0, 2, 6)] - rows @ r.normal(size=3)
        curvature, best = root.T @ root, (-np.inf, None)
        for face in itertools.chain(*(itertools.combinations(range(1, 7), k) for k in range(3))):
            a, b = rows[[0, *face]], offsets[[0, *face]]
            system = np.block([[curvature, a.T], [a, np.zeros((len(a), len(a)))]])
            x = np.linalg.lstsq(system, np.r_[gradient, -b])[0][:3]
            if np.all(rows @ x + offsets > -1e-9) and abs(rows[0] @ x + offsets[0]) < 1e-9:
                best = max(best, (gradient @ x - x @ curvature @ x / 2, x), key=lambda pair: pair[0])
        assert_allclose(climb(rows, offsets, gradient, curvature), best[1], atol=1e-7)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"lower": 2, "upper": 1}, "No parameters meet"),
        ({"lower": 2, "zero": lambda params: params["alpha"].sum() - 1}, "No parameters meet"),
        ({"nonnegative": lambda params: 9 - params["alpha"] ** 2}, "must be a linear function"),
        ({"lower": {"beta": 0}}, "lower names 'beta'"),
        ({"lower": np.nan}, "must be numbers"),
        ({}, "nothing that constrains"),
    ],
)
def test_bad_constraints_are_refused(limits, message):
    with pytest.raises(em.InputError, match=message):
        fit(**limits)


def test_what_would_leave_the_constraints_is_refused():
    method = ConstrainedEMGradient(upper=10)
    with pytest.raises(em.InputError, match=r"alpha\[0\] is in a bound.*Positive"):
        cases.ducklings.fit(method=method)
    with pytest.raises(em.InputError, match="SQUAREM cannot wrap ConstrainedEMGradient"):
        em.fit(MODEL, SHARES, {"alpha": [1, 1, 1]}, method=SQUAREM(method))
    with pytest.raises(em.InputError, match="must be concrete"):
        jax.grad(lambda bound: fit(upper=bound).params["alpha"][0])(10.0)

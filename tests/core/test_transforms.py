"""`fit` is a pure function: under jit, vmap and grad, in both precisions, with no needless compilation."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import emjax as em
from emjax.constraints import Positive, Simplex


def log_joint(params, z, y):
    return jnp.log(params["weight"][z]) + stats.norm.logpdf(y, params["mean"][z], jnp.sqrt(params["var"][z]))


MODEL = em.Model(log_joint, em.posteriors.Discrete(2), constraints={"weight": Simplex(), "var": Positive()})
START = {"weight": [0.5, 0.5], "mean": [0.0, 6.0], "var": [1.0, 1.0]}
BATCH = np.random.default_rng(27).normal(size=(4, 80)) + np.repeat([0.0, 6.0], 40)
BATCH[2] = 1.0  # has no maximum


def central(fn, x, direction, h=1e-4):
    return float(fn(x + h * direction) - fn(x - h * direction)) / (2 * h)


def test_a_degenerate_member_of_a_batch_leaves_the_others_alone():
    fits = jax.jit(jax.vmap(lambda y: em.fit(MODEL, y, START)))(BATCH)
    assert fits.status.tolist() == [0, 0, em.Status.DEGENERATE, 0]
    by_scikit_learn = [-163.239791, -167.375900, -177.806749]
    np.testing.assert_allclose(np.delete(fits.log_likelihood, 2), by_scikit_learn, atol=2e-6, rtol=0)
    assert np.isfinite(fits.params["var"]).all() and np.isnan(fits.stderr["var"][2]).all()
    table = fits.summary().to_frame()
    assert set(table.loc[2, "note"]) == {"DEGENERATE"} and set(table.loc[3, "note"]) == {""}


def test_grad_by_data_and_weights_matches_finite_differences():
    r = np.random.default_rng(0)
    both = np.stack([r.normal(size=80) + np.repeat([0.0, 3.0], 40), r.uniform(0.5, 2, 80)])

    def loss(both):
        fit = em.fit(MODEL, both[0], START, weights=both[1], tol=1e-9)
        return (
            fit.params["mean"][1] * fit.params["var"][0] + fit.params["weight"][0] + 0.01 * fit.log_likelihood
        )

    gradient = jax.grad(loss)(both)
    for direction in r.normal(size=(3, 2, 80)):
        assert np.sum(gradient * direction) == pytest.approx(central(loss, both, direction), rel=1e-5)


def test_two_derivatives_by_a_closed_over_value_pass_through_the_e_step():
    case = cases.stackloss

    @jax.jit
    def scale(df):
        posterior = em.posteriors.Expectation(lambda p, obs: (df + 1) / (df + cases.squared_residual(p, obs)))
        return em.fit(case.model.replace(posterior=posterior), case.data, case.start, tol=1e-10).params[
            "sigma"
        ]

    both = jax.jit(lambda df: jax.jvp(jax.grad(scale), (df,), (1.0,)))
    slope, curvature = both(4.0)
    assert slope == pytest.approx(central(scale, 4.0, 1.0), rel=1e-5)
    assert curvature == pytest.approx(central(lambda df: both(df)[0], 4.0, 1.0), rel=1e-4)


def test_a_failed_member_once_masked_adds_nothing_to_a_shared_gradient():
    def total(shift):
        fits = jax.vmap(lambda y: em.fit(MODEL, y + shift, START))(BATCH)
        return jnp.where(fits.converged, fits.params["mean"][:, 0], 0).sum()

    assert jax.grad(total)(0.0) == pytest.approx(3, abs=1e-4)  # each mean moves with the data


def test_a_fixed_number_of_iterations_has_no_implicit_derivative():
    with pytest.raises(em.InputError, match="unroll"):
        jax.grad(lambda y: em.fit(MODEL, y, START, tol=0, max_iter=3).params["mean"][0])(BATCH[0])


def test_an_unrolled_step_is_differentiable():
    def moved(y):
        return em.step(MODEL, y, START, method=em.methods.EM())["mean"][0]

    direction = np.random.default_rng(0).normal(size=80)
    assert jax.grad(moved)(BATCH[0]) @ direction == pytest.approx(
        central(moved, BATCH[0], direction), rel=1e-4
    )


def test_new_values_of_the_same_shape_compile_nothing(compilations, monkeypatch):
    monkeypatch.setenv("EMJAX_TIER", "quick")  # or the first call would compile nothing either

    def fit(y, shift, **options):
        constraints = {"weight": Simplex(), "var": Positive(floor=shift / 1000)}
        model = em.Model(log_joint, em.posteriors.Discrete(2), constraints=constraints)
        result = em.fit(model, y, {**START, "mean": [shift, 6]}, restarts=3, **options)
        return result.summary(), em.expect(model, y, result.params), result.converged

    fit(BATCH[0], 0.1)
    assert compilations
    compilations.clear()
    assert fit(BATCH[1], 0.5, tol=1e-5, max_iter=500, key=7)[2]
    assert compilations == []


def test_values_in_a_partial_compile_nothing(compilations):
    def prior(centre, params):
        return -1e8 * jnp.sum((params["mean"] - centre) ** 2)

    for centre in ([0.0, 6.0], [0.5, 5.0]):
        compilations.clear()
        model = MODEL.replace(log_prior=jax.tree_util.Partial(prior, np.array(centre)))
        np.testing.assert_allclose(
            np.asarray(em.fit(model, BATCH[0], START).params["mean"]), centre, atol=1e-5
        )
    assert compilations == []


@pytest.mark.parametrize("name", ["deaths", "faithful", "ducklings", "stackloss", "sleepstudy", "cbpp"])
def test_float32_agrees_with_r(name, float32):
    fit = cases.quick_jit(cases.EXACT[name].fit)()
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves((fit.params, fit.stderr)))
    cases.EXACT[name].assert_agrees(fit, estimates=0.03, errors=0.02)


def test_jit_agrees_with_r():
    case = cases.cbpp
    case.assert_agrees(jax.jit(lambda data: case._replace(data=data).fit())(case.data))


def test_bad_weights_under_jit_are_a_status():
    run = jax.jit(lambda w: em.fit(MODEL, BATCH[0], START, weights=w, fast_path=False).status)
    assert run(np.ones(80)) == em.Status.CONVERGED
    assert run(np.r_[-1.0, np.ones(79)]) == run(np.zeros(80)) == em.Status.NON_FINITE

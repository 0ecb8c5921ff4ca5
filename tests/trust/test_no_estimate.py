"""An estimate that is infinite or not identified gets no error, at any `tol` and by any route."""

import warnings

import jax
import numpy as np
import pytest
from models import ordinary
from trust.ways import noted

import emjax as em

pytestmark = pytest.mark.filterwarnings("default::emjax.FitWarning")


def log_joint(coef, z, obs):
    link = obs["x"] @ coef
    return obs["y"] * link - jax.nn.softplus(link)


MODEL, Y = em.Model(log_joint, em.posteriors.Discrete(1)), np.array([0.0, 1, 0, 1])
GROUPS = {"x": np.array([[1.0, 0], [1, 0], [1, 1], [1, 1]]), "y": Y}
FIRST_GROUP = np.sqrt(1 / 30 + 1 / 10)  # the error of its log odds
#: The data, the weights, and which coefficients have no estimate.
CASES = {
    "separated": (GROUPS, [30, 10, 20, 0], [False, True]),
    "collinear": ({"x": np.ones((4, 2)), "y": Y}, [30, 10, 12, 8], [True, True]),
}
each_case = pytest.mark.parametrize(("data", "weights", "lost"), CASES.values(), ids=CASES)


@each_case
@pytest.mark.parametrize("tol", [3, 0.1, 1e-4, 1e-10])
def test_by_the_information_and_the_sandwich(data, weights, lost, tol):
    fit, text = noted(em.fit, MODEL, data, [0, 0], weights=weights, tol=tol)
    assert "params[1]" in text
    for inference in (fit.inference, em.infer(MODEL, data, fit, weights=weights, kind="sandwich")):
        assert inference.unidentified.tolist() == np.isnan(inference.stderr).tolist() == lost


@each_case
@pytest.mark.parametrize("whole", [True, False], ids=["fit", "params"])
def test_by_the_bootstrap(data, weights, lost, whole):
    fit, _ = noted(em.fit, MODEL, data, [0, 0], weights=weights)
    with pytest.warns(em.FitWarning, match="infinite or not identified"):
        again = em.bootstrap(MODEL, data, fit if whole else fit.params, weights=weights, replicates=64)
    assert np.isnan(again.stderr).tolist() == np.isnan(again.conf_int()[0]).tolist() == lost
    assert lost[0] or again.stderr[0] == pytest.approx(FIRST_GROUP, rel=0.3)


def test_replicates_that_run_to_infinity_are_infinite_and_named():
    weights = [30, 10, 19, 1]  # about a third of the replicates miss the one event
    fit = em.fit(MODEL, GROUPS, [0, 0], weights=weights)
    with pytest.warns(em.FitWarning, match=r"replicates of params\[1\] are infinite"):
        effect = em.bootstrap(MODEL, GROUPS, fit, weights=weights, replicates=64).params[:, 1]
    assert 12 < np.sum(effect == -np.inf) < 36 and effect[np.isfinite(effect)].min() > -5


@each_case
def test_by_the_profile(data, weights, lost):
    fit, _ = noted(em.fit, MODEL, data, [0, 0], weights=weights)
    with pytest.warns(em.FitWarning) as caught:
        assert em.profile(MODEL, data, fit, "params[1]", weights=weights).low == -np.inf
    assert "infinite or not identified" in str(caught[0].message)


def test_a_sandwich_needs_more_than_one_unit():
    model = em.Model(lambda mean, z, obs: -((obs["y"] - obs["x"] @ mean) ** 2), em.posteriors.Discrete(1))
    data = {"x": np.eye(2)[[0, 0, 0, 1]], "y": np.array([1.0, 2, 6, 5])}
    errors = em.infer(model, data, [3.0, 5], weights=np.ones(4), kind="sandwich").stderr
    np.testing.assert_allclose(errors, [np.sqrt(14) / 3, np.nan])
    assert np.isnan(em.infer(model, data, [1.0, 5], weights=[1, 0, 0, 0], kind="sandwich").stderr).all()


def test_components_that_coincide_leave_their_weights_unidentified():
    """Counts that vary less than a Poisson's gain nothing from a second component."""
    model, start, tried = em.models.PoissonMixture(2), {"weight": [0.5, 0.5], "rate": [2.0, 4.0]}, 0
    for y in np.random.default_rng(0).poisson(3, (60, 50)):
        if y.var() < 0.9 * y.mean():
            with warnings.catch_warnings(record=True, action="always") as caught:
                fit = em.fit(model, y, start)
            np.testing.assert_allclose(fit.params["rate"], y.mean(), rtol=1e-3)
            assert (
                fit.inference.unidentified["weight"].all() and not fit.inference.at_boundary["weight"].any()
            )
            tried += "Not identified: weight[0], weight[1]" in str(caught[0].message)
    assert tried > 15


def test_a_maximum_that_only_the_default_quadrature_has_is_left_behind():
    model, answers, log_likelihood = ordinary.item_response(
        np.random.default_rng(3), 101
    )  # one item is a step
    fit, text = noted(em.fit, model, answers)
    assert fit.converged and not text and abs(log_likelihood(fit.params) - fit.log_likelihood) < 0.01

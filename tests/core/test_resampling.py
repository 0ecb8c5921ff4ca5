"""Profile likelihoods and the bootstrap, against closed forms."""

import cases
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.optimize import brentq
from scipy.stats import chi2

import emjax as em
from emjax._analysis.alignment import aligner
from emjax._analysis.simulate import replicated
from emjax._api.inputs import read_table
from emjax.constraints import Fixed, Interval, Positive
from emjax.posteriors import Discrete

NORMAL = em.Model(
    lambda p, z, y: stats.norm.logpdf(y, p["mean"], p["sd"]), Discrete(1), constraints={"sd": Positive()}
)
Y = np.random.default_rng(0).normal(3, 2, 12)
MLE = {"mean": Y.mean(), "sd": Y.std()}


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_the_profiles_of_a_normal_sample(level):
    cut = chi2.ppf(level, 1)
    mean = em.profile(NORMAL, Y, MLE, "mean", level=level)
    half = Y.std() * np.sqrt(np.expm1(cut / 12))
    assert (mean.low, mean.high) == pytest.approx((Y.mean() - half, Y.mean() + half), rel=1e-5)
    curve = -6 * np.log(2 * np.pi * np.e * (Y.var() + (mean.values - Y.mean()) ** 2))
    np.testing.assert_allclose(mean.log_likelihood, curve, atol=1e-4)

    ends = [
        brentq(lambda r: 12 * (np.log(r) + 1 / r - 1) - cut, *side) * Y.var() for side in [(0.1, 1), (1, 20)]
    ]
    variance = em.profile(NORMAL, Y, MLE, squared_sd, level=level)
    assert (variance.low, variance.high) == pytest.approx(ends, rel=1e-4)


def squared_sd(params):
    return params["sd"] ** 2


def test_a_profile_from_a_boundary():
    model = em.Model(lambda p, z, y: stats.bernoulli.logpmf(y, p), Discrete(1), constraints=Interval(0, 1))
    found = em.profile(model, np.zeros(20), 0.1, "params")
    assert (found.low, found.high) == pytest.approx((0, -np.expm1(-chi2.ppf(0.95, 1) / 40)), abs=1e-5)


def test_a_profile_that_never_falls_has_an_infinite_end():
    model = em.Model(lambda a, z, y: stats.norm.logpdf(y, a / (1 + jnp.abs(a))), Discrete(1))
    found = em.profile(model, np.full(4, 0.5), 1.0, "params")
    edge = 0.5 - 1.959964 / 2
    assert found.high == np.inf and found.low == pytest.approx(edge / (1 + edge), rel=1e-4)


def test_profile_refuses():
    with pytest.raises(em.InputError, match="one of mean, sd"):
        em.profile(NORMAL, Y, MLE, "sigma")
    with pytest.raises(em.ModelError, match="log_marginal"):
        cases.stackloss.call(em.profile, of="sigma")


def test_the_bootstrap_of_a_mean_has_its_known_error():
    weights = np.arange(12) % 4 * 5
    copies = np.repeat(Y, weights)
    found = em.bootstrap(NORMAL, np.where(weights > 0, Y, np.nan), MLE, weights=weights, replicates=2000)
    assert found.failed == 0 and found.stderr["mean"] == pytest.approx(copies.std() / 90**0.5, rel=0.06)
    low, high = found.conf_int(0.9)
    assert high["mean"] - low["mean"] == pytest.approx(3.29 * copies.std() / 90**0.5, rel=0.08)


def test_failed_replicates_are_counted():
    y = np.r_[np.zeros(11), 1.0]  # a third of the resamples are constant, and have no maximum
    with pytest.warns(em.FitWarning, match="replicates failed"):
        found = em.bootstrap(NORMAL, y, {"mean": 0.1, "sd": 0.3}, weights=np.ones(12), replicates=2000)
    assert found.failed / 2000 == pytest.approx((11 / 12) ** 12, abs=0.04)
    assert np.isnan(found.params["sd"]).sum() == found.failed and np.isnan(found.stderr["sd"])


@pytest.mark.thorough
def test_the_parametric_bootstrap_agrees_with_r_s_errors():
    y = em.datasets.faithful()["waiting"]
    case, model = cases.Case(None, None, None, "faithful_waiting"), em.models.GaussianMixture(2)
    best = {name: value[::-1] for name, value in case.expected("params").items()}  # not the model's own order
    params = {
        "weight": best["weights"],
        "mean": best["means"][:, None],
        "cov": best["sds"][:, None, None] ** 2,
    }
    found = em.bootstrap(model, y, params, kind="parametric", replicates=300)
    np.testing.assert_allclose(found.stderr["mean"][::-1, 0], case.expected("stderr")["means"], rtol=0.15)


def test_labels_are_aligned_on_every_axis_that_runs_over_states():
    model, y = em.models.PoissonHMM(3), np.repeat([0, 5, 20, 5], 10)
    transition = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]])
    params = {
        "initial": np.array([0.5, 0.3, 0.2]),
        "transition": transition,
        "rate": np.array([20.0, 0.5, 5]),
    }
    order = np.array([2, 0, 1])
    moved = {name: leaf[order] for name, leaf in {**params, "transition": transition[:, order]}.items()}
    table = read_table(model, y, None)
    for name, leaf in aligner(model, table, params)(moved, moved).items():
        np.testing.assert_array_equal(leaf, params[name])
    held = model.replace(constraints={"initial": Fixed(moved["initial"])})
    assert aligner(held, table, params)(moved, moved) is moved


@pytest.mark.usefixtures("cpu")
def test_an_interrupted_bootstrap_has_begun_no_later_batch():
    begun = []

    class Pending:
        """A batch's result, on which the user presses Ctrl-C while waiting."""

        def __array__(self, dtype=None, copy=None):
            raise KeyboardInterrupt

    def batch(indices):
        begun.extend(indices)
        return Pending()

    with pytest.raises(KeyboardInterrupt):
        replicated(batch, np.zeros(5000), 1000)
    assert 0 < len(begun) <= 32

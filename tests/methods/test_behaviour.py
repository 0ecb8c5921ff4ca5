"""What the papers report on data that they do not print, shown on other data; and Auto's choice of mode."""

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import emjax as em
from emjax import methods
from emjax.posteriors import Discrete


def test_t_regression_em_gradient_keeps_pace_with_em():
    """Lange's t regression, on the stack loss data. Titterington's information is simulated."""

    def simulate(key, params, obs):
        return {**obs, "y": obs["x"] @ params["beta"] + params["sigma"] * jax.random.t(key, cases.DF)}

    case = cases.stackloss._replace(model=cases.stackloss.model.replace(simulate=simulate))
    fits = [case.fit(method=m) for m in (methods.EM(), methods.EMGradient(), methods.Titterington())]
    for fit in fits:
        case.assert_agrees(fit)
    assert 0.7 < fits[1].iterations / fits[0].iterations < 1.5
    with pytest.raises(em.ModelError, match=r"pass information.*or give the model a simulate"):
        cases.stackloss.call(em.step, method=methods.Titterington())
    with pytest.raises(em.ModelError, match=r"must return a \(5, 5\) matrix"):
        cases.stackloss.call(em.step, method=methods.Scoring(lambda params, obs: jnp.eye(4)))


def test_two_geometric_variables():
    """Meilijson's mixture, on 5,000 draws at his estimates. He starts the fast methods five EM steps in."""
    r, y = np.random.default_rng(0), np.arange(1, 31)
    counts = np.bincount(r.geometric(np.where(r.random(5000) < 0.40647, 0.35466, 0.90334)), minlength=31)[1:]

    def log_joint(theta, z, y):
        chance = theta[1:][z]
        return jnp.log(jnp.array([theta[0], 1 - theta[0]])[z] * chance) + (y - 1) * jnp.log1p(-chance)

    def fall(theta):
        parts = theta[1:] * (1 - theta[1:]) ** (y[:, None] - 1)
        return -counts @ np.log(parts @ [theta[0], 1 - theta[0]])

    best = optimize.minimize(fall, [0.4, 0.35, 0.9], method="Nelder-Mead", options={"xatol": 1e-9}).x
    model, options = em.Model(log_joint, Discrete(2)), {"weights": counts, "inference": None}
    slow = em.fit(model, y, [0.2, 0.1, 0.2], method=methods.EM(), history=True, **options)
    assert_allclose(slow.params, best, atol=1e-5)
    for method in (methods.EmpiricalInformation(), methods.RankOne(methods.EM())):
        fast = em.fit(model, y, slow.history.params[5], method=method, **options)
        assert_allclose(fast.params, best, atol=1e-5)
        assert fast.iterations < slow.iterations / 3


def test_panel_markov_em_gradient_outruns_ecm_one_rate_at_a_time():
    """Lange's survival chain, on the first 300 intervals of the heart transplant data."""
    table = cases.read("cav")[:360]
    kept = np.diff(table.subject) == 0
    state, elapsed = table.state.to_numpy() - 1, np.diff(table.years)
    data = {"start": state[:-1][kept][:300], "end": state[1:][kept][:300], "elapsed": elapsed[kept][:300]}
    allowed = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]], bool)
    blocks = [{"rate": np.arange(16).reshape(4, 4) == entry} for entry in np.flatnonzero(allowed)]
    start = {"rate": 0.2 * allowed, "coef": np.zeros((4, 4, 0))}
    options = {"tol": 0, "max_iter": 8, "inference": None}
    gradient, conditional = (
        em.fit(em.models.PanelMarkov(allowed), data, start, method=method, **options)
        for method in (methods.EMGradient(), methods.ECM(blocks))
    )
    assert gradient.log_likelihood == pytest.approx(float(conditional.log_likelihood), abs=0.05)
    assert conditional.passes > 10 * gradient.passes


def test_auto_keeps_to_the_mode_on_the_side_of_its_start():
    """Negating the slopes gives a mirror mode. From positive slopes, EM never crosses to it."""
    r = np.random.default_rng(0)
    for _ in range(12):
        start = {"intercept": r.normal(size=5), "slope": r.uniform(0.3, 2, 5)}
        cases.lsat.assert_agrees(cases.lsat.fit(init=start))


@pytest.mark.parametrize(
    "make",
    [
        lambda: methods.SQUAREM(methods.EM),
        lambda: methods.Anderson(order=0),
        lambda: methods.Newton(line_search="no"),
        lambda: methods.EMGradient(step_size=0),
        lambda: methods.GEM(0.1, steps=2),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(em.InputError):
        make()

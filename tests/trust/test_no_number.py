"""Where there is no derivative, interval or count, the answer is NaN or infinite, and never a quiet zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import emjax as em
from emjax._symbolic.unknown_slope import with_unknown_slope
from emjax.constraints import Fixed, Positive

ONE = em.posteriors.Discrete(1)
NORMAL = em.Model(lambda p, z, y: norm.logpdf(y, p["mean"], p["sd"]), ONE, constraints={"sd": Positive()})
LINEAR = em.Model(lambda coef, z, obs: -((obs["y"] - obs["x"] @ coef) ** 2) / 2, ONE)
LOGISTIC = em.Model(lambda b, z, obs: obs["y"] * (obs["x"] @ b) - jax.nn.softplus(obs["x"] @ b), ONE)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev, jax.hessian])
def test_an_unknown_slope_is_nan_only_where_it_is_used(derivative):
    def squares(x):
        return jax.vmap(lambda bad: with_unknown_slope(x**2, x, bad))(jnp.array([False, True]))

    found = derivative(squares)(3.0)
    assert found[0] == (2 if derivative is jax.hessian else 6) and np.isnan(found[1])
    assert (
        jax.jit(derivative(lambda x: jnp.where(jnp.array([True, False]), squares(x), 0).sum()))(3.0)
        == found[0]
    )


def test_a_failed_member_has_no_derivative_and_once_masked_spoils_nothing():
    batch = np.random.default_rng(0).normal(size=(3, 20))
    batch[1] = 1.0  # has no maximum

    def results(shift, scale):
        fits = jax.vmap(lambda y: em.fit(NORMAL, scale * y + shift, {"mean": 0, "sd": 1}, fast_path=False))(
            batch
        )
        kept = jnp.where(fits.converged, fits.params["mean"] + fits.log_likelihood, 0).sum()
        return jnp.stack(
            [kept, fits.params["mean"][1], fits.stderr["mean"][0], fits.restarts.params["sd"][0, 0]]
        )

    by_shift, by_scale = jax.jit(jax.jacrev(results, (0, 1)))(0.0, 1.0)
    assert by_shift[0] == pytest.approx(2) and by_scale[0] == pytest.approx(batch[::2].mean(1).sum() - 40)
    assert np.isnan(by_scale[1:]).all()


@pytest.mark.parametrize("inference", ["auto", None])
@pytest.mark.parametrize("seed", range(3))
def test_only_determined_parameters_are_counted(seed, inference):
    random = np.random.default_rng(seed)
    x = random.normal(size=(40, 3)) @ random.normal(size=(3, 4 + seed))
    data = {"x": x, "y": random.normal(size=40)}
    with pytest.warns(em.FitWarning, match="Not identified"):
        fit = em.fit(LINEAR, data, np.zeros(4 + seed), inference=inference)
    squares = np.sum((data["y"] - x @ np.linalg.lstsq(x, data["y"])[0]) ** 2)
    assert fit.n_free == 3 and fit.aic == pytest.approx(squares + 6)


@pytest.mark.filterwarnings("ignore:Not identified:emjax.FitWarning")
def test_a_likelihood_ratio_has_the_degrees_of_the_ranks():
    arm = np.repeat([0.0, 1.0], 10)
    x, y = np.column_stack([np.ones(20), arm, 1 - arm]), arm + np.tile([-1.0, 1.0], 10)
    fits = [em.fit(LINEAR, {"x": x[:, :size], "y": y}, np.zeros(size)) for size in (1, 3)]
    assert em.compare(fits, nested=True).p_value[1] == pytest.approx(stats.chi2.sf(5, 1))


@pytest.mark.filterwarnings("ignore:Not identified:emjax.FitWarning")
def test_there_is_no_chi_square_for_a_parameter_that_the_null_does_not_identify():
    t = np.arange(50.0)
    data = {"t": t, "y": 2 * np.exp(-t / 10) + np.random.default_rng(0).normal(size=50)}
    decay = em.Model(lambda p, z, obs: norm.logpdf(obs["y"], p["size"] * jnp.exp(-p["rate"] * obs["t"])), ONE)
    models = [decay.replace(constraints={"size": Fixed(0)}), decay]
    fits = [em.fit(model, data, {"size": 1.0, "rate": 0.1}) for model in models]
    with pytest.warns(em.FitWarning, match="only the larger model identifies"):
        table = em.compare(fits, nested=True)
    assert table.statistic[1] > 0 and np.isnan(table.p_value[1])


def test_a_bootstrap_keeps_infinite_replicates_and_blanks_undetermined_ones():
    # 2 events in 50; 20 in 50; and a group of two, which 13% of the resamples lack, and others have one outcome of.
    data = {"x": np.repeat(np.eye(3), 2, 0), "y": np.array([0.0, 1, 0, 1, 0.3, 0.6])}
    weights = [48, 2, 30, 20, 1, 1]
    with pytest.warns(em.FitWarning, match=r"params\[0\] are infinite"):
        again = em.bootstrap(
            LOGISTIC,
            data,
            em.fit(LOGISTIC, data, np.zeros(3), weights=weights),
            weights=weights,
            replicates=600,
        )
    low, high = again.conf_int()
    assert again.failed == 0 and np.isinf(again.params[:, 0]).mean() == pytest.approx(0.13, abs=0.04)
    assert low[0] == -np.inf and -3 < high[0] < -1.5 and again.stderr[0] == np.inf
    assert again.stderr[1] == pytest.approx(np.sqrt(1 / 30 + 1 / 20), rel=0.15)
    assert np.isnan([low[2], high[2], again.stderr[2]]).all()


def test_a_profile_that_meets_a_higher_mode_is_taken_about_that():
    def height(a):
        return -((a**2 - 1) ** 2) + 0.6 * a

    grid = np.linspace(-3, 3, 600_001)
    inside = grid[height(grid) > height(grid).max() - stats.chi2.ppf(0.95, 1) / 2]
    with pytest.warns(em.FitWarning, match="taken about that mode"):
        found = em.profile(em.Model(lambda a, z, y: y * height(a), ONE), np.ones(1), -1.0, "params")
    assert_allclose(
        [found.estimate, found.low, found.high], [grid[height(grid).argmax()], *inside[[0, -1]]], atol=2e-3
    )


def test_each_model_of_a_search_has_its_own_checkpoint(tmp_path):
    counts = np.random.default_rng(0).poisson(np.repeat([2, 9], 100))
    models = {k: em.models.PoissonMixture(k) for k in (1, 2)}
    for _ in range(2):
        choice = em.select(models, counts, checkpoint=tmp_path / "search")
        assert choice.best == 2
        assert choice.log_likelihood[0] == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).sum())
    assert {path.name for path in tmp_path.iterdir()} == {"search", "search.1"}

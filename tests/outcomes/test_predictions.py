"""Predictions, against Henderson's equations, closed forms, dense integration and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson
from scipy import linalg, special, stats

import emjax as em
from emjax.constraints import Positive
from emjax.models import GLMM, GLMMixture, LinearMixed, Mixture, PoissonHMM
from emjax.posteriors import Discrete, Gaussian, Quadrature

SLEEP = pd.DataFrame(em.datasets.sleepstudy())
NEW = pd.DataFrame({"subject": [999, 308, 335, 308, 998], "days": [5, 2.5, 12, 0, 1]}, index=list("edcba"))
Z95 = stats.norm.ppf(0.975)


def henderson(x, z, y, cov, noise, new_x, new_z):
    """The predictions and their errors. `cov` is that of all the effects, those of unseen levels too."""
    w, new = np.hstack([x, z]), np.hstack([new_x, new_z])
    inverse = np.linalg.inv(
        w.T @ w / noise + linalg.block_diag(np.zeros((x.shape[1],) * 2), np.linalg.inv(cov))
    )
    return new @ inverse @ w.T @ y / noise, np.sqrt(np.sum(new @ inverse * new, 1))


def by_henderson(params, new):
    labels = np.union1d(SLEEP.subject, new.subject)

    def matrices(frame):
        x = np.c_[np.ones(len(frame)), frame.days]
        return x, ((frame.subject.to_numpy()[:, None] == labels)[:, :, None] * x[:, None]).reshape(len(x), -1)

    cov = np.kron(np.eye(len(labels)), jax.tree.leaves(params["cov"])[0])
    return henderson(*matrices(SLEEP), SLEEP.reaction.to_numpy(), cov, float(params["noise"]), *matrices(new))


def check(table, estimate, error, rtol=1e-4):
    assert list(table.columns) == ["estimate", "std. error", "low", "high"]
    expected = np.c_[estimate, error, estimate - Z95 * error, estimate + Z95 * error]
    np.testing.assert_allclose(table, expected, rtol=rtol, atol=rtol * np.max(error))


@pytest.fixture(scope="module")
def sleep():
    data = em.design(SLEEP, by="subject", y="reaction", x="days", z="days")
    return LinearMixed(), data, em.fit(LinearMixed(), data)


@pytest.mark.parametrize(
    ("reml", "groups"), [(False, {"effects": {"subject": "days"}}), (True, {"by": "subject", "z": "days"})]
)
def test_errors_are_hendersons_whatever_the_order_of_the_rows(reml, groups):
    frame = SLEEP.sample(frac=1, random_state=0)
    model, data = LinearMixed(reml=reml), em.design(frame, y="reaction", x="days", **groups)
    fit = em.fit(model, data)
    for new, rows in ((None, frame), (NEW, NEW)):
        table = em.predict(model, data, fit, new)
        assert table.index.equals(rows.index)
        check(table, *by_henderson(fit.params, rows))


def test_a_new_outcome_adds_the_noise(sleep):
    estimate, error = by_henderson(sleep[2].params, NEW)
    check(em.predict(*sleep, NEW, kind="outcome"), estimate, np.sqrt(error**2 + sleep[2].params["noise"]))


@pytest.mark.parametrize("effects", ["zero", "average"])
def test_without_its_own_effects_a_row_needs_no_label(sleep, effects):
    expected = sleep[2].inference.delta(
        lambda params: params["coef"][0] + params["coef"][1] * NEW.days.to_numpy()
    )
    check(em.predict(*sleep, NEW[["days"]], effects=effects), *map(np.asarray, expected))


def test_bare_parameters_count_as_known(sleep):
    model, data, fit = sleep
    effects = em.latents(model, data, fit).loc[308]
    table = em.predict(model, data, fit.params, {"subject": [308], "days": [0]})
    check(
        table,
        np.array([fit.params["coef"][0] + effects["mean[Intercept]"]]),
        np.array([effects["sd[Intercept]"]]),
    )


def test_crossed_factors_in_new_combinations_and_a_forecast():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"rater": random.integers(12, size=150), "year": random.integers(2000, 2020, 150)})
    frame["y"] = random.normal(size=12)[frame.rater] + np.sin(frame.year / 3) + random.normal(size=150)
    model = LinearMixed(structure={"year": em.effects.AR1()})
    fit = em.fit(model, data := em.design(frame, y="y", x="1", effects={"rater": "1", "year": "1"}))
    new = pd.MultiIndex.from_product(
        [[0, 5, 12], [1998, 2003, 2019, 2022]], names=["rater", "year"]
    ).to_frame()
    years, own = np.arange(1998, 2023), fit.params["year"]
    in_time = float(own["sd"]) ** 2 * float(own["rho"]) ** np.abs(years[:, None] - years)
    cov = linalg.block_diag(np.eye(13) * fit.params["cov"]["rater"][0, 0], in_time)

    def matrices(rows):
        return np.ones((len(rows), 1)), np.hstack([np.eye(13)[rows.rater], np.eye(25)[rows.year - 1998]])

    expected = henderson(
        *matrices(frame), frame.y.to_numpy(), cov, float(fit.params["noise"]), *matrices(new)
    )
    # The design is unbalanced, so the intercept's own error also reflects the variances', by a little.
    check(em.predict(model, data, fit, new), *expected, rtol=2e-3)


def test_very_unequal_groups_are_never_padded(sleep):
    new = pd.DataFrame({"subject": np.r_[np.full(30_000, 308), 1000 + np.arange(30_000)], "days": 5})
    table = em.predict(*sleep, new)
    check(table.iloc[[0, -1]], *by_henderson(sleep[2].params, new.iloc[[0, -1]]))


@pytest.fixture(scope="module")
def counts():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"site": np.repeat(list("abcdefghijkl"), 4), "x": random.normal(size=48)})
    return frame.assign(
        y=random.poisson(np.exp(0.5 + 0.4 * frame.x + np.repeat(random.normal(0, 0.8, 12), 4)))
    )


def by_a_fine_grid(frame, params, site, x):
    """The posterior mean of a Poisson's rate, and its variance."""
    b, rows = jnp.linspace(-9, 9, 2001), frame[frame.site == site]
    rates = jnp.exp(params["coef"][0] + params["coef"][1] * rows.x.to_numpy()[:, None] + b)
    weight = jax.nn.softmax(
        poisson.logpmf(rows.y.to_numpy()[:, None], rates).sum(0) - b**2 / 2 / params["cov"][0, 0]
    )
    rate = jnp.exp(params["coef"][0] + params["coef"][1] * x + b)
    return weight @ rate, weight @ rate**2 - (weight @ rate) ** 2


@pytest.mark.parametrize("groups", [{"by": "site", "z": "1"}, {"effects": {"site": "1"}}])
def test_a_rate_is_its_posterior_mean_with_the_delta_method(counts, groups):
    model, data = GLMM("poisson"), em.design(counts, y="y", x="x", **groups)
    fit, new = em.fit(model, data), pd.DataFrame({"site": ["c", "unseen"], "x": [1.0, -0.5]})
    table = em.predict(model, data, fit, new)

    def moments(params, site, x):
        return by_a_fine_grid(counts, {**params, "cov": jax.tree.leaves(params["cov"])[0]}, site, x)

    for (site, x), (estimate, error, low, high) in zip(new.to_numpy(), table.to_numpy(), strict=True):
        (mean, variance), (spread, _) = fit.inference.delta(lambda params: moments(params, site, x))  # noqa: B023
        np.testing.assert_allclose([estimate, error], [mean, np.sqrt(variance + spread**2)], rtol=1e-4)
        assert 0 < low < estimate < high
    link = em.predict(model, data, fit, new, kind="link")
    np.testing.assert_allclose(np.exp(link[["low", "high"]]), table[["low", "high"]], rtol=1e-6)
    average = em.predict(model, data, fit, new, effects="average")
    mean, error = fit.inference.delta(lambda params: moments(params, "unseen", 1.0)[0])
    np.testing.assert_allclose(average.iloc[0, :2], [mean, error], rtol=1e-4)


def test_an_interval_for_a_count_has_the_quantiles_of_its_mixture(counts):
    params = {"coef": np.array([3.0, 0.4]), "cov": np.array([[0.25]])}
    data = em.design(counts, y="y", x="x", by="site", z="1")
    table = em.predict(
        GLMM("poisson"), data, params, {"site": ["unseen"], "x": [0]}, kind="outcome", level=0.9
    )
    rates = np.exp(3 + 0.5 * stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    low, high = (stats.poisson.cdf(table[end].item(), rates).mean() for end in ("low", "high"))
    assert 0.045 < low < 0.08 and 0.94 < high < 0.96
    assert table["std. error"].item() == pytest.approx(np.sqrt(rates.mean() + rates.var()), rel=0.005)


def test_zero_inflation_that_runs_to_nothing_leaves_the_interval_alone():
    data = em.design({"y": np.random.default_rng(0).poisson(30, 200)}, y="y", x="1", zero="1")
    with pytest.warns(em.FitWarning, match="No finite estimate"):
        fit = em.fit(GLMMixture(1, "poisson"), data)
    table = em.predict(GLMMixture(1, "poisson"), data, fit, {"row": [0]}, kind="outcome")
    np.testing.assert_allclose(table.iloc[0, 2:], stats.poisson.interval(0.95, data["y"].mean()), atol=1)


def test_classes_are_weighed_by_the_gate_and_an_interval_spans_them():
    params = {"coef": [[0.0, 1], [8, -1]], "sd": [1.0, 0.5], "gate": [[-1.0, 0.5]]}
    data = em.design({"x": [0.0, 1, 2, 3], "y": [0.0, 7, 2, 5]}, y="y", x="x", w="x")
    table = em.predict(GLMMixture(2), data, params, {"x": [1.0]}, kind="outcome")
    share, classes = special.expit([0.5, -0.5]), stats.norm([1, 7], [1, 0.5])
    assert table["estimate"].item() == pytest.approx(share @ [1, 7])
    np.testing.assert_allclose(
        [share @ classes.cdf(table[end].item()) for end in ("low", "high")], [0.025, 0.975]
    )
    with pytest.raises(em.ModelError, match="needs a real z"):
        em.predict(GLMMixture(2), data, params, effects="zero")


def test_the_chances_of_ordered_categories():
    rating = pd.Categorical(["poor", "good", "fair"], ["poor", "fair", "good"], ordered=True)
    data = em.design({"rating": rating, "x": [0, 2, 1.0]}, y="rating", x="x")
    params = {"weight": [1.0], "coef": [[0, 0.5]], "cuts": [[-1.0, 1]]}
    table = em.predict(
        GLMMixture(1, "ordinal"), data, params, pd.DataFrame({"x": 4.0}, ["a"]), kind="probability"
    )
    assert table.index.tolist() == [("a", "poor"), ("a", "fair"), ("a", "good")]
    np.testing.assert_allclose(table["estimate"], np.diff([0, *special.expit([-3, -1]), 1]))


class Normal:
    """A user's own, with no more than is asked for."""

    def __init__(self, mean, sd):
        self.mean, self.variance, self.sd = mean, sd**2, sd

    def cdf(self, y):
        return norm.cdf(y, self.mean, self.sd)

    def sample(self, key):
        return self.mean + self.sd * jax.random.normal(key, self.mean.shape)


def line(params, b, obs):
    return Normal(b[0] + b[1] * obs["days"], jnp.sqrt(params["noise"]))


@pytest.mark.parametrize("masked", [True, False])
def test_a_model_of_ones_own_whose_effects_are_centred_on_the_mean(sleep, masked):
    def log_joint(params, b, obs):
        rows = norm.logpdf(obs["reaction"], line(params, b, obs).mean, jnp.sqrt(params["noise"]))
        prior = jax.scipy.stats.multivariate_normal.logpdf(b, params["coef"], params["cov"])
        return prior + jnp.sum(jnp.where(obs["mask"], rows, 0) if masked else rows)

    constraints = {"cov": em.constraints.PositiveDefinite(), "noise": Positive()}
    model = em.Model(log_joint, Gaussian((2,)), constraints=constraints, outcome=line)
    data = em.group(SLEEP.assign(y=1.0), "subject")  # nothing reads this y
    fit = em.fit(model, data, jax.tree.map(np.asarray, dict(sleep[2].params)))
    table = em.predict(model, data, fit, NEW)
    assert table.index.equals(NEW.index)
    check(table, *by_henderson(fit.params, NEW))


def test_an_outcome_whose_global_has_changed_is_traced_again():
    shift = [0.0]
    model = em.Model(lambda params, z, y: norm.logpdf(y, params), Discrete(1))
    model = model.replace(outcome=lambda params, z, y: Normal(params + shift[0], 1.0))
    for shift[0] in (0.0, 2.0):
        np.testing.assert_allclose(em.predict(model, np.zeros(2), 1.0)["estimate"], 1 + shift[0])


def test_rows_that_depend_on_earlier_ones_are_predicted_together():
    def level(params, b, obs):
        return b + params["gain"] * jnp.cumsum(obs["dose"])

    def log_joint(params, b, obs):
        return norm.logpdf(b) + jnp.where(obs["mask"], norm.logpdf(obs["y"], level(params, b, obs)), 0).sum()

    data = em.group({"id": [1, 1, 2], "dose": [1.0, 1, 1], "y": [2.0, 7, 0]}, "id")
    new = {"id": [1, 3, 1, 1], "dose": [1.0, 5, 0, 2]}
    table = em.predict(em.Model(log_joint, Gaussian()), data, {"gain": 2.0}, new, fn=level)
    check(table, np.array([3.0, 10, 3, 7]), np.sqrt([1 / 3, 1, 1 / 3, 1 / 3]))


def test_one_dosed_group_among_many_is_enough_to_keep_the_rows_together():
    model = em.Model(
        lambda params, b, obs: norm.logpdf(b) + norm.logpdf(obs["y"], params) @ obs["mask"], Gaussian()
    )
    frame = pd.DataFrame({"id": np.arange(200) // 2, "dose": 1.0 * (np.arange(200) == 2), "y": 0.0})
    table = em.predict(model, em.group(frame, "id"), 0.0, fn=lambda params, b, obs: jnp.cumsum(obs["dose"]))
    np.testing.assert_array_equal(table["estimate"], frame.id == 1)


@pytest.mark.parametrize("centre", [lambda w: w[0], jnp.mean], ids=["a group's covariate", "its rows' mean"])
def test_a_prior_that_reads_covariates_and_whose_spread_follows_its_mean(centre):
    def log_joint(params, b, obs):
        prior = norm.logpdf(b, params["a"] + params["c"] * centre(obs["w"]), params["a"] * params["cv"])
        return prior + norm.logpdf(obs["y"], b, 1) @ obs["mask"]

    random, group = np.random.default_rng(0), np.arange(90) // 3
    w = random.normal(size=30)[group] + (centre is jnp.mean) * random.normal(size=90)
    depth = random.normal(10 + 2 * w + random.normal(0, 2, 30)[group])
    data = em.group({"w": w, "y": depth}, group)
    model = em.Model(log_joint, Gaussian(), constraints={"cv": Positive()})
    fit = em.fit(model, data, {"a": 10.0, "c": 0.0, "cv": 0.3})
    table = em.predict(model, data, fit, {"w": [-2.0, 1]}, effects="average", fn=lambda params, b, obs: b)
    at = np.full(2, -0.5) if centre is jnp.mean else np.array([-2, 1])
    check(table, *map(np.asarray, fit.inference.delta(lambda params: params["a"] + params["c"] * at)))


def test_new_rows_may_bring_an_offset_and_hold_one_value_for_all():
    params, data = {"weight": [1.0], "coef": [[0.5]]}, {"x": np.ones(3), "y": np.arange(3)}
    table = em.predict(GLMMixture(1, "poisson"), data, params, {"x": 1.0, "offset": np.log([1, 10])})
    np.testing.assert_allclose(table["estimate"], np.exp(0.5) * np.array([1, 10]))


def test_a_forecast_keeps_the_datas_own_step():
    days = pd.bdate_range("2024-01-01", periods=60)
    data = em.design({"day": days, "y": np.arange(60.0)}, y="y", x="1", effects={"day": "1"})
    params = {"coef": [0.0], "noise": 1.0, "day": {"sd": 1.0, "rho": 0.5}}
    call = LinearMixed(structure={"day": em.effects.AR1()}), data, params
    friday, monday = em.predict(*call, {"day": pd.to_datetime(["2024-03-22", "2024-03-25"])})["estimate"]
    assert monday == pytest.approx(friday / 2)
    with pytest.raises(em.InputError, match="not on the data's steps"):
        em.predict(*call, {"day": pd.date_range("2024-03-23", periods=3)})


def test_a_fresh_effect_need_not_be_normal():
    def log_joint(params, b, obs):  # the logarithm of a gamma variable
        rows = poisson.logpmf(obs["y"], jnp.exp(b))
        return params["shape"] * b - jnp.exp(b) + jnp.where(obs["mask"], rows, 0).sum()

    model, data = em.Model(log_joint, Quadrature()), em.group({"id": [1, 1, 2], "y": [2, 7, 0]}, "id")
    table = em.predict(model, data, {"shape": 3.0}, {"id": [1, 5]}, fn=lambda params, b, obs: jnp.exp(b))
    check(table, np.array([12 / 3, 3]), np.sqrt([12 / 9, 3]))


def test_a_posterior_that_is_known_by_draws_agrees_with_an_exact_one(sleep):
    model, data, fit = sleep
    params = {
        "weight": [0.3, 0.7],
        "component": jax.tree.map(lambda leaf: np.stack([leaf] * 2), dict(fit.params)),
    }
    exact, drawn = em.predict(model, data, fit.params, NEW), em.predict(Mixture(model, 2), data, params, NEW)
    assert np.all(np.abs(drawn - exact).max(axis=1) < 0.15 * exact["std. error"])


def test_a_series_keeps_its_dates():
    series = pd.Series([0, 1, 9, 12, 4, 0], pd.date_range("2020-01-01", periods=6))
    params = {"initial": [0.5, 0.5], "transition": [[0.8, 0.2], [0.2, 0.8]], "rate": [1.0, 9]}
    table = em.predict(PoissonHMM(2), series, params)
    assert table.index.equals(series.index)
    np.testing.assert_allclose(
        table["estimate"], em.expect(PoissonHMM(2), series, params)[0] @ np.array([1, 9]), atol=0.25
    )
    with pytest.raises(em.ModelError, match="forecast"):
        em.predict(PoissonHMM(2), series, params, {"x": [1]})


def test_what_the_data_do_not_determine_has_no_error():
    def mean(params, z, obs):
        return params["a"] + params["b"] * obs["x"]

    model = em.Model(lambda params, z, obs: norm.logpdf(obs["y"], mean(params, z, obs)), Discrete(1))
    data = {"x": np.ones(4), "y": np.arange(4.0)}
    with pytest.warns(em.FitWarning, match="Not identified"):
        fit = em.fit(model, data, {"a": 0.0, "b": 0.0})
    table = em.predict(model, data, fit, {"x": [1.0, 2.0]}, fn=mean)
    np.testing.assert_allclose(table["std. error"], [0.5, np.nan])


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        ({"subject": [308], "arm": ["a"]}, {}, "no column 'days'"),
        ({"days": [1], "arm": ["a"]}, {}, "no column 'subject'"),
        ({"subject": [308], "days": [1], "arm": ["c"]}, {}, "'arm' has the new level 'c'"),
        ({"subject": ["308"], "days": [1], "arm": ["a"]}, {}, "'subject' are text in the new rows"),
        ({"subject": [308], "days": [np.nan], "arm": ["a"]}, {}, "'days' has a missing value"),
        (np.ones(3), {}, "new must be a DataFrame"),
        (None, {"kind": "median"}, "kind"),
        (None, {"level": 95}, "level"),
    ],
)
def test_bad_input_is_refused_by_name(new, options, message):
    data = em.design(SLEEP.assign(arm=["a", "b"] * 90), by="subject", y="reaction", x="days + arm", z="1")
    params = {"coef": [250.0, 10, 0], "cov": [[900.0]], "noise": 900.0}
    with pytest.raises(em.InputError, match=message):
        em.predict(LinearMixed(), data, params, new, **options)


def test_an_outcome_that_is_not_the_log_joints_gives_no_fresh_class():
    def outcome(params, z, obs):
        return Normal(params["mean"][z], 3.0)

    model = em.Model(lambda params, z, obs: norm.logpdf(obs["y"], params["mean"][z]), Discrete(2))
    call = {"y": np.arange(3.0)}, {"mean": [0.0, 2]}
    with pytest.raises(em.ModelError, match="needs the model's outcome"):
        em.predict(model, *call)
    with pytest.raises(em.ModelError, match="prior of z"):
        em.predict(model.replace(outcome=outcome), *call, effects="average")


@pytest.mark.thorough
@pytest.mark.parametrize("model", [LinearMixed(), GLMM("gamma")], ids=["normal", "gamma"])
def test_intervals_cover_new_outcomes_of_seen_and_unseen_levels(model):
    random, covered = np.random.default_rng(0), []
    for replicate in range(40):
        frame = pd.DataFrame(
            {"g": np.r_[np.repeat(np.arange(40), 5), np.arange(80)], "x": random.normal(size=280)}
        )
        link = 1 + 0.5 * frame.x + random.normal(0, 0.7, 80)[frame.g]
        frame["y"] = random.normal(link, 0.5) if model == LinearMixed() else random.gamma(4, np.exp(link) / 4)
        data, new = em.design(frame[:200], y="y", x="x", by="g", z="1"), frame[200:]
        table = em.predict(model, data, em.fit(model, data), new, kind="outcome", key=replicate)
        covered.append(new.y.between(table["low"], table["high"]))
    np.testing.assert_allclose(np.reshape(covered, (40, 2, 40)).mean((0, 2)), 0.95, atol=0.02)


def test_a_factor_named_in_backticks_keeps_its_levels():
    renamed = {"subject": "the subject"}
    data = em.design(SLEEP.rename(columns=renamed), y="reaction", x="days", effects={"`the subject`": "days"})
    params = {"coef": [250.0, 10], "cov": {"`the subject`": np.diag([600.0, 30])}, "noise": 650.0}
    fit = em.fit(LinearMixed(), data, params)
    check(em.predict(LinearMixed(), data, fit, NEW.rename(columns=renamed)), *by_henderson(fit.params, NEW))

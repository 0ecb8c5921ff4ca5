"""Crossed and nested effects, against lme4 and against the same likelihoods written densely in NumPy."""

import dataclasses
import shutil

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson
from jax.scipy.stats import t as student
from scipy import optimize
from scipy.stats import multivariate_normal

import emjax as em
from emjax._data import nesting
from emjax._passes import problem
from emjax._sparse import dense as core
from emjax._sparse import schedule
from emjax.constraints import Fixed, Positive
from emjax.models import GLMM, LinearMixed
from emjax.posteriors import Quadrature


def normal_effects(*factors):
    return {
        name: lambda p, u, name=name: norm.logpdf(u, 0, p["sd_" + name.split(":")[-1]]) for name in factors
    }


def variance_components(name, outcome, *factors):
    spreads = dict.fromkeys(["sd", *("sd_" + factor.split(":")[-1] for factor in factors)], Positive())
    model = em.multilevel_model(
        lambda p, u, row: norm.logpdf(row[outcome], p["mean"] + sum(u.values()), p["sd"]),
        normal_effects(*factors),
        constraints=spreads,
        simulate=lambda key, p, u, row: (
            row | {outcome: p["mean"] + sum(u.values()) + p["sd"] * jax.random.normal(key)}
        ),
    )
    return cases.Case(model, cases.read(name), {"mean": 0.0, **dict.fromkeys(spreads, 1.0)}, name)


PENICILLIN = variance_components("penicillin", "diameter", "plate", "sample")
PASTES = variance_components("pastes", "strength", "batch", "batch:cask")


@pytest.mark.parametrize(
    ("case", "profiled"), [(PENICILLIN, "sd_sample"), (PASTES, "sd_batch")], ids=["crossed", "nested"]
)
def test_a_hand_written_model_agrees_with_lmer(case, profiled):
    case.assert_agrees(fit := case.fit())
    np.testing.assert_allclose(fit.log_likelihood, case.expected("loglik"), atol=1e-6)
    assert "Laplace" not in fit.summary() and fit.n_obs == len(case.data)
    interval = em.profile(case.model, case.data, fit, profiled)
    np.testing.assert_allclose([interval.low, interval.high], case.expected(f"profile_{profiled}"), atol=3e-3)


def test_the_ready_made_model_takes_a_frame_as_users_have_it():
    frame = PENICILLIN.data.assign(plate=lambda d: "p" + d.plate.astype(str).str.zfill(2)).sample(
        frac=1, random_state=0
    )
    frame = pd.concat([frame, pd.DataFrame(index=[0, 1])])
    data = em.design(frame, y="diameter", x="1", effects={"sample": "1", "plate": "1"})
    fit = em.fit(LinearMixed(), data)
    value, error = fit.inference.delta(lambda p: jnp.sqrt(p["cov"]["sample"][0, 0]))
    np.testing.assert_allclose(
        [value, error], [PENICILLIN.expected(k)["sd_sample"] for k in ("params", "stderr")], rtol=1e-4
    )
    for table in (
        em.latents(LinearMixed(), data, fit),
        em.latents(PENICILLIN.model, frame, PENICILLIN.expected("params")),
    ):
        assert table.index[0] == ("plate", "p00") and table.index[-1] == ("sample", 5)
        np.testing.assert_allclose(
            table, np.c_[PENICILLIN.expected("blup"), PENICILLIN.expected("blup_sd")], atol=1e-4
        )
    draws = em.draw(LinearMixed(), data, fit, draws=4000)["sample"][:, 0, :, 0]
    np.testing.assert_allclose([draws.mean(0), draws.std(0)], table.loc["sample"].T, atol=0.015)


def test_a_nested_poisson_model_agrees_with_glmer():
    frame, answer = cases.read("grouseticks"), cases.Case(None, None, None, "grouseticks").expected("laplace")
    data = em.design(frame, y="ticks", x="C(year) + height", effects={"location": "1", "brood": "1"})
    fit = em.fit(GLMM("poisson"), data)
    np.testing.assert_allclose(fit.log_likelihood, answer["loglik"], atol=1e-4)
    np.testing.assert_allclose(fit.params["coef"], answer["coef"], atol=1e-3)
    np.testing.assert_allclose(fit.params["cov"]["brood"] ** 0.5, answer["sd_brood"], atol=1e-3)
    assert "approximate, by Laplace's method" in fit.summary()
    by_hand = em.multilevel_model(
        lambda p, u, row: poisson.logpmf(
            row["y"], jnp.exp(row["x"] @ p["coef"] + u["location"] + u["brood"])
        ),
        normal_effects("location", "brood"),
    )
    params = {name: answer[name] for name in ("coef", "sd_brood", "sd_location")}
    np.testing.assert_allclose(em.log_likelihood(by_hand, data, params), answer["loglik"], atol=1e-4)


def test_reml_agrees_with_lmer(tmp_path):
    """R 4.2.2, lme4 1.1-31: `lmer(Reaction ~ Days + (Days | Subject), sleepstudy)`."""
    frame, model = cases.read("sleepstudy"), LinearMixed(reml=True)
    fit = em.fit(model, em.design(frame, y="reaction", x="days", z="days", by="subject"))
    np.testing.assert_allclose(fit.log_likelihood, -871.814135979, atol=1e-6)
    np.testing.assert_allclose(fit.params["cov"], [[612.089747, 9.604334], [9.604334, 35.071663]], rtol=1e-3)
    np.testing.assert_allclose(
        [*fit.stderr["coef"], fit.params["noise"]], [6.824556, 1.545789, 654.941041], rtol=1e-4
    )
    em.save(tmp_path / "fit", fit)
    assert (
        "REML" in em.load(tmp_path / "fit").summary()
        and em.compare([fit, em.load(tmp_path / "fit")]).best == 0
    )
    other = em.fit(model, em.design(frame, y="reaction", x="I(days ** 2)", z="days", by="subject"))
    with pytest.raises(em.InputError, match="fixed effects differ"):
        em.compare([em.load(tmp_path / "fit"), other])


def test_one_node_is_the_approximation_of_glmer():
    """R 4.2.2, lme4 1.1-31: `glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)`."""
    data = em.design(cases.read("cbpp"), by="herd", y="incidence", trials="size", x="C(period)", z="1")
    fit = em.fit(GLMM("binomial", nodes=1), data)
    np.testing.assert_allclose(
        [fit.log_likelihood, fit.params["cov"][0, 0]], [-92.0262818715, 0.4125], atol=1e-4
    )
    np.testing.assert_allclose(fit.stderr["coef"], [0.232472, 0.306642, 0.326638, 0.427436], rtol=1e-4)


def test_one_node_on_binary_pairs_is_not_converged():
    random = np.random.default_rng(0)
    y = 1.0 * (random.logistic(size=(600, 2)) < 2 * random.normal(size=(600, 1)))
    model = em.Model(
        lambda sd, z, y: jnp.sum(y * z - jax.nn.softplus(z)) + norm.logpdf(z, 0, sd),
        Quadrature(nodes=1),
        constraints=Positive(),
    )
    with pytest.warns(em.FitWarning, match="Laplace's approximation is poor"):
        assert em.fit(model, y, 1.0).status == em.Status.STALLED


def layout(seed):
    """Three nested factors and two that cross them, some with vector effects; and each factor's design, densely."""
    random, count = np.random.default_rng(seed), 90
    pupil = random.integers(24, size=count)
    labels = {
        "a": pupil,
        "b": pupil // 3,
        "c": pupil // 9,
        "d": random.integers(5, size=count),
        "e": random.integers(4, size=count),
    }
    z = {name: random.normal(size=(count, size)) for name, size in zip(labels, (2, 1, 2, 2, 1), strict=True)}
    dense = {
        name: (np.equal.outer(own, np.unique(own))[..., None] * z[name][:, None]).reshape(count, -1)
        for name, own in labels.items()
    }
    return {**labels, "z": z, "y": random.normal(size=count) * 3}, dense


def with_slopes(density):
    return em.multilevel_model(
        lambda p, u, row: density(row["y"] - p["mean"] - sum(row["z"][name] @ u[name] for name in u)),
        {name: lambda p, u, i=i: norm.logpdf(u, 0, p["sd"][i]) for i, name in enumerate("abcde")},
        dict(zip("abcde", (2, 1, 2, 2, 1), strict=True)),
    )


@pytest.mark.parametrize("by_pairs", [False, True])
def test_any_layout_has_the_likelihood_and_information_of_its_marginal_normal(by_pairs, monkeypatch):
    monkeypatch.setattr(nesting, "_SMALL_CORE", 24)
    monkeypatch.setattr(schedule, "_PRODUCTS_AN_UPDATE", 0 if by_pairs else 10**9)
    monkeypatch.setattr(core, "_SMALL", 3 if by_pairs else 192)
    (data, dense), params = layout(by_pairs), {"mean": 0.3, "sd": np.array([0.5, 1, 1.5, 0.7, 2])}
    model, terms = with_slopes(norm.logpdf), np.stack([own @ own.T for own in dense.values()])
    cov = np.eye(90) + np.tensordot(params["sd"] ** 2, terms, 1)
    np.testing.assert_allclose(
        em.log_likelihood(model, data, params), multivariate_normal.logpdf(data["y"] - 0.3, cov=cov)
    )

    def marginal(x):
        return jax.scipy.stats.multivariate_normal.logpdf(
            data["y"], jnp.full(90, x[0]), np.eye(90) + jnp.tensordot(x[1:] ** 2, terms, 1)
        )

    expected = -jax.jit(jax.hessian(marginal))(np.append(0.3, params["sd"]))
    np.testing.assert_allclose(em.information(model, data, params), expected, atol=1e-8)


def test_heavy_tails_have_the_value_and_score_of_a_dense_approximation():
    (data, dense), params = layout(2), {"mean": 0.3, "sd": np.array([0.3, 0.4, 0.5, 0.3, 0.4])}
    model, z = (
        with_slopes(lambda residual: student.logpdf(residual, 4, scale=1.5)),
        np.hstack(list(dense.values())),
    )

    def laplace(x):
        sd = np.repeat(x[1:], [own.shape[1] for own in dense.values()])

        def parts(u):
            r = data["y"] - x[0] - z @ u
            value = student.logpdf(r, 4, scale=1.5).sum() + norm.logpdf(u, 0, sd).sum()
            return (
                value,
                u / sd**2 - (5 * r / (9 + r**2)) @ z,
                (z.T * 5 * (9 - r**2) / (9 + r**2) ** 2) @ z + np.diag(sd**-2),
            )

        value, _, precision = parts(optimize.root(lambda u: parts(u)[1:], 0 * sd, jac=True, tol=1e-13).x)
        return float(value) - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2

    x = np.append(0.3, params["sd"])
    np.testing.assert_allclose(em.log_likelihood(model, data, params), laplace(x))
    slopes = [(laplace(x + step) - laplace(x - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(em.d10Q(model, data, params), slopes, rtol=1e-5)


def test_kept_information_reaches_the_same_maximum(monkeypatch):
    monkeypatch.setattr(problem, "_LARGE_UNIT", 0)
    case = variance_components("pastes", "strength", "batch:cask", "batch")
    case.assert_agrees(case.fit(restarts=2))


def test_it_fits_under_transforms():
    labels, y = (
        {name: PASTES.data[name].to_numpy() for name in ("batch", "cask")},
        PASTES.data["strength"].to_numpy(),
    )

    def mean(y):
        return em.fit(
            PASTES.model, {**labels, "strength": y}, PASTES.expected("params"), inference=None
        ).params["mean"]

    # In a balanced design the estimate is the plain mean.
    values, slopes = cases.quick_jit(jax.vmap(jax.value_and_grad(mean)))(
        np.stack([y, y + np.arange(60) / 30])
    )
    np.testing.assert_allclose(values, y.mean() + np.array([0, 59 / 60]), atol=1e-3)
    np.testing.assert_allclose(slopes, 1 / 60, rtol=1e-4)
    with pytest.raises(em.InputError, match="'batch' are traced"):
        jax.jit(lambda data: em.fit(PASTES.model, data, PASTES.start))({**labels, "strength": y})


def test_simulated_data_has_the_model_s_covariance():
    params = PASTES.expected("params")
    draw = jax.vmap(
        lambda key: em.simulate(PASTES.model, PASTES.data, params, key=key)["rows"]["strength"][0]
    )
    cov = np.cov(np.asarray(draw(jax.random.split(jax.random.key(0), 4000))).T)
    parts = np.cumsum([0, params["sd_batch"] ** 2, params["sd_cask"] ** 2, params["sd"] ** 2])
    np.testing.assert_allclose(
        [np.diagonal(cov[::6, own::6]).mean() for own in (2, 1, 0)], parts[1:], atol=0.2
    )


@pytest.mark.thorough
def test_the_parametric_bootstrap_agrees_with_the_information():
    found = em.bootstrap(PENICILLIN.model, PENICILLIN.data, PENICILLIN.expected("params"), kind="parametric")
    for name in ("mean", "sd", "sd_plate"):
        np.testing.assert_allclose(found.stderr[name], PENICILLIN.expected("stderr")[name], rtol=0.2)


def test_a_variance_of_zero_and_one_that_cannot_be_told_from_noise_are_flagged():
    frame = PENICILLIN.data
    level = frame.assign(diameter=frame.diameter - frame.groupby("plate").diameter.transform("mean"))
    fit = PENICILLIN._replace(data=level).fit()
    assert fit.converged and fit.inference.at_boundary["sd_plate"] and fit.stderr["sd"] > 0
    with pytest.warns(em.FitWarning, match="Not identified: sd, sd_plate"):
        PENICILLIN._replace(data=frame.assign(plate=range(len(frame)))).fit()


def test_reml_tells_apart_the_factors_of_a_balanced_design():
    frame, model = PENICILLIN.data, LinearMixed(reml=True)
    frame = frame.assign(a=frame["sample"] % 2, b=frame["sample"] // 3)
    a, b, shuffled = (
        em.fit(model, em.design(rows, y="diameter", x=x, effects={"plate": "1"}))
        for rows, x in [(frame, "a"), (frame, "b"), (frame.sample(frac=1, random_state=0), "a")]
    )
    em.compare([a, shuffled])
    with pytest.raises(em.InputError, match="fixed effects differ"):
        em.compare([a, b])


def test_reml_refuses_to_integrate_a_fixed_coefficient():
    model = LinearMixed(reml=True)
    model = dataclasses.replace(model, constraints={**model.constraints, "coef": Fixed(np.array([23.0]))})
    with pytest.raises(em.ModelError, match="cannot be fixed"):
        em.fit(model, em.design(PENICILLIN.data, y="diameter", x="1", effects={"plate": "1"}))


def test_check_passes_a_sound_model_and_finds_a_wrong_simulate():
    model, frame, params = PENICILLIN.model, PENICILLIN.data, PENICILLIN.expected("params")
    assert em.check(model, frame, params).ok
    (problem,) = em.check(model, frame.assign(plate=range(len(frame))), params).problems
    assert problem.startswith("Not identified: sd, sd_plate")
    wide = dataclasses.replace(
        model, simulate=lambda key, p, obs: model.simulate(key, p | {"sd": 5 * p["sd"]}, obs)
    )
    assert "On data from simulate" in em.check(wide, frame, params).problems[0]


@pytest.mark.parametrize("kind", ["date", "nanoseconds", "month"])
def test_dates_are_labels(kind):
    frame, params = PENICILLIN.data, PENICILLIN.expected("params")
    days = pd.to_datetime(40 * frame.plate, unit="D").astype("datetime64[ns]")
    labels = {"date": days.dt.date, "nanoseconds": days, "month": days.dt.to_period("M")}[kind]
    frame = frame.assign(plate=labels, unused=labels)
    for data in (frame, em.design(frame, diameter="diameter", effects={"plate": "1", "sample": "1"})):
        assert PENICILLIN.model.prepare(data)["nesting"].factors[0].labels == tuple(sorted(set(labels)))
    table = em.latents(PENICILLIN.model, frame, params)
    np.testing.assert_allclose(table["mean"], PENICILLIN.expected("blup"), atol=1e-4)


def test_bad_input_is_refused_by_name():
    model, frame, params = PENICILLIN.model, PENICILLIN.data, PENICILLIN.expected("params")
    count, tangle = np.arange(300_000), np.random.default_rng(0).integers(12_000, size=300_000)
    for data, message in [
        (frame.assign(plate="a"), "'plate' has only one level"),
        (frame.assign(plate=frame.plate.where(frame.index != 7)), "'plate' is missing in row 7"),
        (frame.drop(columns="sample"), "no column 'sample'"),
        (frame.assign(diameter=frame.diameter.where(frame.index != 9)), r"row 9.*diameter"),
        ({"diameter": count * 1.0, "plate": count // 20, "sample": tangle}, "12,000 effects"),
    ]:
        with pytest.raises(em.InputError, match=message):
            em.fit(model, data, params)
    for call in [
        lambda: em.fit(model, frame, params, inference="sandwich"),
        lambda: em.fit(model, frame, params, weights=np.ones(144)),
        lambda: em.infer(model, frame, params, kind="empirical"),
        lambda: em.scores(model, frame, params),
        lambda: em.bootstrap(model, frame, params),
        lambda: em.log_likelihood(model, frame, params, per_unit=True),
    ]:
        with pytest.raises(em.ModelError, match="needs independent units"):
            call()


def test_a_checkpoint_goes_on_although_its_elimination_was_planned_otherwise(tmp_path):
    path = shutil.copy(cases.DATA / "format-6" / "crossed.checkpoint", tmp_path / "record")
    with pytest.raises(em.InputError, match="its data or weights"):
        PENICILLIN._replace(data=PENICILLIN.data[1:]).fit(checkpoint=path)
    PENICILLIN.assert_agrees(PENICILLIN.fit(checkpoint=path))

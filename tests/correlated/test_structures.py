"""The structures of `em.effects`: against TMB and pedigreemm, and against their definitions written densely."""

import datetime

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson
from scipy import optimize, sparse
from scipy.stats import multivariate_normal

import emjax as em
from emjax.constraints import Fixed, Positive
from emjax.effects import AR1, Neighbours, Pedigree, Precision
from emjax.models import GLMM, LinearMixed


def assert_agrees(fit, name, translated):
    """`translated(params)` has the reference's own parameters."""
    answer = cases.reference(name)
    assert fit.converged and fit.log_likelihood == pytest.approx(answer["loglik"], abs=1e-5)
    values, errors = fit.inference.delta(translated)
    for key, error in answer["stderr"].items():
        assert np.all(np.abs(values[key] - np.array(answer["params"][key])) < 0.01 * np.array(error)), key
        np.testing.assert_allclose(errors[key], error, rtol=1e-3)


def test_polio_agrees_with_tmb():
    frame = cases.read("polio").sample(frac=1, random_state=0)
    frame["month"] = pd.period_range("1970-01", periods=168, freq="M")[frame.t - 1]
    data = em.design(frame, y="cases", x="trend + cos12 + sin12 + cos6 + sin6", effects={"month": "1"})
    fit = em.fit(GLMM("poisson", structure={"month": AR1()}), data)

    def translated(params):
        sd, rho = params["month"]["sd"], params["month"]["rho"]
        return {"beta": params["coef"], "phi": rho, "sigma": sd * jnp.sqrt(1 - rho**2)}

    assert_agrees(fit, "polio", translated)
    assert "Laplace" in fit.summary()


def test_sids_agrees_with_tmb_from_a_start_that_leaves_the_structure_out():
    model = em.multilevel_model(
        lambda p, u, row: poisson.logpmf(
            row["deaths"], row["births"] * 667 / 329962 * jnp.exp(p["intercept"] + u["county"])
        ),
        {"county": Neighbours(cases.read("sids_edges"))},
    )
    fit = em.fit(model, cases.read("sids"), {"intercept": 0.0})
    assert_agrees(
        fit,
        "sids",
        lambda p: {"intercept": p["intercept"], "sigma": p["county"]["sd"], "rho": p["county"]["rho"]},
    )


def test_milk_agrees_with_pedigreemm():
    table = cases.read("milk_pedigree")
    family = Pedigree(table.sample(frac=1, random_state=0)[["dam", "animal", "sire"]])
    np.testing.assert_allclose(family.inbreeding, table.inbreeding, atol=1e-7)
    data = em.design(
        cases.read("milk"), y="I(milk / 1000)", x="lact + np.log(dim)", effects={"animal": "1", "herd": "1"}
    )
    fit = em.fit(LinearMixed(structure={"animal": family}), data)

    def translated(params):
        spreads = {"herd_sd": params["cov"]["herd"][0, 0] ** 0.5, "resid_sd": params["noise"] ** 0.5}
        return {"beta": params["coef"], "animal_sd": params["animal"]["sd"], **spreads}

    assert_agrees(fit, "milk", translated)


def relationships(parents):
    """By the tabular method. Parents come before their offspring, and -1 is unknown."""
    table = np.zeros((len(parents) + 1,) * 2)
    for i, (sire, dam) in enumerate(parents):
        table[i, :i] = table[:i, i] = (table[sire, :i] + table[dam, :i]) / 2
        table[i, i] = 1 + table[sire, dam] / 2
    return table[:-1, :-1]


def random_parents(random, count):
    """Closely bred, with some selfing, and some parents unknown."""
    parents = np.arange(count)[:, None] - random.integers(1, 7, (count, 2))
    return np.where((parents < 0) | (random.random((count, 2)) < 0.1), -1, parents)


def as_table(random, parents):
    rows = [[f"a{own:02}" if own >= 0 else None for own in (i, *pair)] for i, pair in enumerate(parents)]
    return pd.DataFrame(rows).sample(frac=1, random_state=random)


@pytest.mark.parametrize("seed", range(5))
def test_any_pedigree_has_the_inverse_of_its_relationship_matrix(seed):
    parents = random_parents(random := np.random.default_rng(seed), 60)
    family, expected = Pedigree(as_table(random, parents)), relationships(parents)
    row, column, (values,) = family.coupling
    np.testing.assert_allclose(
        sparse.coo_array((values, (row, column))).toarray(), np.tril(np.linalg.inv(expected)), atol=1e-9
    )
    np.testing.assert_allclose(family.inbreeding, np.diagonal(expected) - 1, atol=1e-12)


def test_a_pedigree_s_columns_are_found_by_name():
    table = pd.DataFrame({"row": [1, 2, 3], "Dam_ID": [2, 3, 2], "animal": [3, 5, 4], "Sire_ID": 1})
    for given in (table, table.set_index("animal")):
        assert Pedigree(given).inbreeding.tolist() == [0, 0, 0, 0, 0.25]


def test_a_map_may_be_written_in_several_ways():
    pairs = [("a", "b"), ("c", "b"), ("d", None)]
    frame = pd.DataFrame([*pairs, ("b", "a"), (None, None)])
    neighbours = {"d": None, "a": ["b"], "b": {"a", "c"}, "c": ["b"]}
    for given in (pairs, set(pairs), frame, frame.astype("category"), frame.to_dict("list"), neighbours):
        found = Neighbours(given)
        row, column, (laplacian, _) = found.coupling
        assert found.labels == ("a", "b", "c", "d")
        assert sparse.coo_array((laplacian, (row, column))).toarray().tolist() == [
            [1, 0, 0, 0],
            [-1, 2, 0, 0],
            [0, -1, 1, 0],
            [0] * 4,
        ]


def four_structures():
    """A model with them all and an independent factor; its data and parameters; and each factor's covariance."""
    random, count = np.random.default_rng(0), 120
    parents, pairs = random_parents(random, 40), [(0, 1), (1, 2), (2, 0), (1, 0), (2, 3), (4, 5), (6, None)]
    marks = np.zeros((7, 7))
    for i, j in pairs[:-1]:
        marks[i, j] = marks[j, i] = 1
    bends = np.diff(np.eye(9), 2, axis=0)
    knots = random.permutation(9)
    structures = {
        "year": AR1(),
        "area": Neighbours(pairs),
        "animal": Pedigree(as_table(random, parents)),
        "knot": Precision(
            knots, [sparse.csr_array(bends.T @ bends), sparse.eye_array(9)], lambda p: [p["stiff"], 0.5]
        ),
    }
    model = em.multilevel_model(
        lambda p, u, row: norm.logpdf(row["y"], p["mean"] + sum(u.values()), 0.7),
        structures | {"plot": lambda p, u: norm.logpdf(u)},
        simulate=lambda key, p, u, row: (
            row | {"y": p["mean"] + sum(u.values()) + 0.7 * jax.random.normal(key)}
        ),
    )
    codes = {
        "year": np.append([0, 29], random.choice([1, 2, 5, 6, 7, 12, 20, 21], count - 2)),
        "area": random.choice([0, 1, 3, 4, 5, 6], count),
        "animal": random.integers(15, 40, count),
        "knot": random.integers(8, size=count),
        "plot": random.integers(6, size=count),
    }
    labels = {
        "year": 1990.0 + codes["year"],
        "animal": [f"a{own:02}" for own in codes["animal"]],
        "knot": knots[codes["knot"]],
    }

    def covariances(p):
        leroux = p["area"]["rho"] * (np.diag(marks.sum(1)) - marks) + (1 - p["area"]["rho"]) * np.eye(7)
        return {
            "year": p["year"]["sd"] ** 2
            * p["year"]["rho"] ** np.abs(np.subtract.outer(*[np.arange(30)] * 2)),
            "area": p["area"]["sd"] ** 2 * jnp.linalg.inv(leroux),
            "animal": p["animal"]["sd"] ** 2 * relationships(parents),
            "knot": jnp.linalg.inv(p["stiff"] * bends.T @ bends + 0.5 * np.eye(9)),
            "plot": np.eye(6),
        }

    params = {
        "mean": 0.2,
        "stiff": 2.0,
        "year": {"sd": 0.8, "rho": -0.6},
        "area": {"sd": 1.2, "rho": 0.7},
        "animal": {"sd": 0.9},
    }
    frame = pd.DataFrame(codes | labels | {"y": 2 * random.normal(size=count)})
    return model, frame, params, codes, covariances


MODEL, FRAME, PARAMS, CODES, COVARIANCES = four_structures()


def of_rows(params):
    return 0.49 * np.eye(len(FRAME)) + sum(
        own[CODES[name]][:, CODES[name]] for name, own in COVARIANCES(params).items()
    )


def test_the_likelihood_and_its_information_are_those_of_the_marginal_normal():
    expected = multivariate_normal.logpdf(FRAME.y - 0.2, cov=of_rows(PARAMS))
    assert em.log_likelihood(MODEL, FRAME, PARAMS) == pytest.approx(expected, abs=1e-9)
    coordinates = em.coordinates(MODEL, PARAMS)

    def marginal(x):
        params = coordinates.from_free(x)
        return jax.scipy.stats.multivariate_normal.logpdf(
            FRAME.y.to_numpy() - params["mean"], np.zeros(120), of_rows(params)
        )

    expected = -cases.quick_jit(jax.hessian(marginal))(coordinates.to_free(PARAMS))
    np.testing.assert_allclose(em.information(MODEL, FRAME, PARAMS), expected, atol=1e-8)


def test_latents_and_draws_cover_the_levels_that_have_no_rows():
    table, draws = em.latents(MODEL, FRAME, PARAMS), em.draw(MODEL, FRAME, PARAMS, draws=4000)
    assert table.loc["year"].index.tolist() == list(range(1990, 2020))
    for name, cov in COVARIANCES(PARAMS).items():
        gain = np.linalg.solve(of_rows(PARAMS), cov[CODES[name]]).T
        mean, cov = gain @ (FRAME.y.to_numpy() - 0.2), cov - gain @ cov[CODES[name]]
        np.testing.assert_allclose(table.loc[name], np.c_[mean, np.diagonal(cov) ** 0.5], atol=1e-9)
        white = np.linalg.solve(np.linalg.cholesky(cov), (draws[name][:, 0] - mean).T)
        np.testing.assert_allclose(white @ white.T / 4000, np.eye(len(cov)), atol=0.09)


def test_simulated_rows_have_the_model_s_covariance():
    draw = jax.vmap(lambda key: em.simulate(MODEL, FRAME, PARAMS, key=key)["rows"]["y"][0])
    rows = cases.quick_jit(draw)(jax.random.split(jax.random.key(0), 8000))
    white = np.linalg.solve(np.linalg.cholesky(of_rows(PARAMS)), (rows - 0.2).T)
    np.testing.assert_allclose(white @ white.T / 8000, np.eye(120), atol=0.07)


def noisy_series(rho, seed=0, count=150):
    cov = rho ** np.abs(np.subtract.outer(*[np.arange(count)] * 2)) + 0.5 * np.eye(count)
    y = 500 + 100 * np.linalg.cholesky(cov) @ np.random.default_rng(seed).normal(size=count)
    return em.design({"t": np.arange(count), "y": y}, y="y", x="1", effects={"t": "1"})


@pytest.mark.parametrize("rho", [-0.8, 0.9])
def test_the_default_start_finds_either_sign_and_reml_is_the_dense_one(rho):
    fit = em.fit(LinearMixed(reml=True, structure={"t": AR1()}), data := noisy_series(rho))
    own = fit.params["t"]
    assert fit.converged and abs(own["rho"] - rho) < 3 * fit.stderr["t"]["rho"] < 0.3
    cov = own["sd"] ** 2 * own["rho"] ** np.abs(np.subtract.outer(*[np.arange(150)] * 2)) + fit.params[
        "noise"
    ] * np.eye(150)
    spread = np.log(2 * np.pi / np.linalg.inv(cov).sum()) / 2
    assert fit.log_likelihood == pytest.approx(
        multivariate_normal.logpdf(data["y"] - fit.params["coef"], cov=cov) + spread
    )


def test_labels_that_are_far_apart_give_the_same_fit_with_a_root_of_rho():
    model = em.multilevel_model(lambda p, u, row: norm.logpdf(row["y"], p["mean"] + u["t"], 70), {"t": AR1()})
    near, far = (
        em.fit(model, {"t": gap * np.arange(60), "y": noisy_series(0.8, count=60)["y"]}, {"mean": 500})
        for gap in (1, 30)
    )
    assert far.log_likelihood == pytest.approx(float(near.log_likelihood), abs=1e-6)
    assert far.params["t"]["rho"] ** 30 == pytest.approx(float(near.params["t"]["rho"]), abs=1e-3)


def test_a_correlation_of_minus_one_is_a_boundary():
    """The effects are then one number with alternating signs. Rounding grows on the way there."""
    for seed in (10, 14, 35, 42):
        y = (-1.0) ** np.arange(30) + 0.5 * np.random.default_rng(seed).normal(size=30)
        fit = em.fit(
            LinearMixed(structure={"t": AR1()}),
            em.design({"t": range(30), "y": y}, y="y", x="1", effects={"t": "1"}),
        )
        assert fit.converged and fit.inference.at_boundary["t"]["rho"]
        assert fit.params["coef"][0] == pytest.approx(y.mean(), abs=1e-4)


def test_a_profile_closes_in_on_an_end_where_it_is_steep():
    """That of rho, near one. At its end the dense likelihood has fallen by half of χ²'s quantile."""
    pairs, y = [(i, i + 1) for i in range(19)], np.sin(np.arange(20) / 2) + np.cos(np.arange(20) * 2.5) / 4
    model = em.multilevel_model(
        lambda p, u, row: norm.logpdf(row["y"], p["mean"] + u["a"], 0.2), {"a": Neighbours(pairs)}
    )
    fit = em.fit(model, data := {"a": np.arange(20), "y": y}, {"mean": 0.0})
    rho, steps = em.profile(model, data, fit, "a.rho").high, np.diff(np.eye(20), axis=0)
    cov = np.linalg.inv(rho * steps.T @ steps + (1 - rho) * np.eye(20))
    best = optimize.minimize(
        lambda x: -multivariate_normal.logpdf(y - x[0], cov=x[1] ** 2 * cov + 0.04 * np.eye(20)), [0, 1]
    )
    assert fit.log_likelihood + best.fun == pytest.approx(1.9207, abs=5e-3)


def test_a_precision_brings_its_start_and_a_user_may_hold_a_structure_s_parameter():
    """With rho held at zero, and with the identity for a precision, the effects are plainly independent."""
    data = em.design(cases.read("pastes"), y="strength", x="1", effects={"batch": "1"})
    identity = Precision(
        data["levels"]["batch"].labels,
        [np.eye(10)],
        lambda p: [p["tau"]],
        start={"tau": 1},
        constraints={"tau": Positive()},
    )
    means = cases.read("pastes").groupby("batch").strength.agg(["mean", "var"])
    answer = means["mean"].var(ddof=0) - means["var"].mean() / 6  # of a balanced design
    assert 1 / em.fit(LinearMixed(structure={"batch": identity}), data).params["tau"] == pytest.approx(
        answer, rel=1e-4
    )
    held = LinearMixed(structure={"batch": AR1()}).replace(constraints={"batch": {"rho": Fixed(0.0)}})
    assert em.fit(held, data, restarts=2).params["batch"]["sd"] ** 2 == pytest.approx(answer, rel=1e-4)


CALENDARS = {
    "days": pd.date_range("2024-02-26", periods=8),
    "days in a zone": pd.date_range("2024-03-27", periods=8, tz="Europe/Oslo"),
    "hours": pd.date_range("2024-02-26", periods=8, freq="6h"),
    "weeks": pd.date_range("2024-02-26", periods=8, freq="W").date,
    "month ends": pd.date_range("2023-10-31", periods=8, freq="ME"),
    "quarters": pd.period_range("2023Q1", periods=8, freq="Q"),
    "years": [datetime.date(year, 7, 1) for year in range(2001, 2009)],
    "working days": pd.bdate_range("2024-02-01", periods=25),
    "text": [f"2024-{month:02}" for month in range(1, 9)],
}


@pytest.mark.parametrize("name", CALENDARS)
def test_dates_that_skip_some_steps_have_them_written_out(name):
    dates, model = (
        pd.Series(CALENDARS[name]),
        em.multilevel_model(lambda p, u, row: -(u["t"] ** 2), {"t": AR1()}),
    )
    frame = pd.DataFrame({"t": dates, "y": 0.0}).drop([2, 4]).iloc[::-1]
    for data in (frame, em.design(frame, y="y", effects={"t": "1"})):
        nesting = model.prepare(data)["nesting"]
        assert nesting.codes["t"][0].tolist() == frame.index.tolist()
        assert (
            pd.Index(nesting.factors[0].labels).astype(str).tolist() == pd.Index(dates).astype(str).tolist()
        )

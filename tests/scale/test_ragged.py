"""Units of very unequal length: the answers are those of the padded arrays, which are never made."""

import copy
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson
from scipy import sparse, special

import emjax as em
from emjax._data import cutting
from emjax._data import group as grouping
from emjax._data.cutting import read_ragged
from emjax._data.padded import Padded
from emjax._data.ragged import bucket_members
from emjax.constraints import Positive, Simplex
from emjax.posteriors import Discrete


@pytest.fixture(autouse=True)
def small_data_is_ragged_too(monkeypatch):
    for module in (cutting, grouping):
        monkeypatch.setattr(module, "LITTLE_PADDING", 0)


def visits():
    """Two people come often, and sixty seldom. The rows are shuffled."""
    random = np.random.default_rng(0)
    person = random.permutation(np.repeat(np.arange(62), [3, 90, *random.integers(1, 4, 59), 40]))
    year = 2000 + random.uniform(0, 5, len(person))
    level = random.normal(size=(62, 2))[person]
    y = level[:, 0] + level[:, 1] * (year - 2002) / 2 + random.normal(size=len(person))
    return pd.DataFrame(
        {"person": person, "year": year, "y": y, "count": random.poisson(1 + 6 * (person % 2))}
    )


def written(groups):
    return {key: np.asarray(leaf) for key, leaf in copy.deepcopy(groups).items()}


def is_unwritten(groups):
    return all(isinstance(leaf, Padded) and not leaf.is_written for leaf in groups.values())


def same(one, other, tolerance=1e-8):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, tolerance, tolerance), one, other)


def counts_model(total=jnp.sum):
    def log_joint(p, z, obs):
        return jnp.log(p["weight"][z]) + total(
            jnp.where(obs["mask"], poisson.logpmf(obs["count"], p["rate"][z]), 0)
        )

    return em.Model(log_joint, Discrete(2), constraints={"weight": Simplex(), "rate": Positive()})


START = {"weight": np.array([0.4, 0.6]), "rate": np.array([2.0, 5.0])}


def logits(frame, params):
    rows = np.asarray(poisson.logpmf(frame["count"].to_numpy()[:, None], params["rate"]))
    return np.log(params["weight"]) + pd.DataFrame(rows).groupby(frame["person"], sort=False).sum().to_numpy()


@pytest.mark.parametrize("seed", range(20))
def test_buckets_hold_each_unit_once_and_in_order_of_length(seed):
    lengths = np.minimum(np.random.default_rng(seed).zipf(1.8, 3000), 10**5)
    members = bucket_members(lengths)
    assert sorted(np.concatenate(members)) == list(range(3000))
    assert all(lengths[a].max() < lengths[b].min() for a, b in itertools.pairwise(members))
    assert sum(len(rows) * lengths[rows].max() for rows in members) <= 3000 * lengths.max() / 4


def test_groups_of_like_size_get_no_buckets():
    assert bucket_members(np.arange(5, 50)) is None


def test_unwritten_groups_act_as_their_arrays():
    frame = visits()
    groups = em.group(frame[["person", "y"]], "person")
    assert is_unwritten(groups) and groups["y"].shape == groups["mask"].shape == (62, 90)
    rows = [own.to_numpy() for _, own in frame.groupby("person", sort=False)["y"]]
    wanted = np.array([np.append(own, np.full(90 - len(own), own[0])) for own in rows])
    copied = pickle.loads(pickle.dumps(groups))
    assert is_unwritten(copied)
    same(jax.jit(lambda groups: groups["y"])(copied), wanted, 0)
    same(
        [2 * groups["y"], jnp.exp(groups["y"]), groups["y"][3], groups["y"].T],
        [2 * wanted, np.exp(wanted), wanted[3], wanted.T],
    )
    assert groups["mask"].sum(1).tolist() == list(map(len, rows))


def test_a_change_to_a_group_reaches_the_fit():
    frame = visits()
    groups = em.group(frame[["person", "count"]], "person")
    groups["count"][0, 0] = frame.loc[0, "count"] = 30
    wanted = special.logsumexp(logits(frame, START), 1).sum()
    assert em.log_likelihood(counts_model(), groups, START) == pytest.approx(wanted, abs=1e-8)


def test_every_unit_read_back_from_its_bucket_is_the_padded_one():
    groups = em.group(visits(), "person") | {"age": np.arange(62.0)}
    ragged = read_ragged(groups, None, None, sequential=False).data
    same(ragged.rows(np.arange(62)), written(groups), 0)
    same(ragged.shortened()["y"], written(groups)["y"][:, : ragged.shortened()["y"].shape[1]], 0)


def test_a_weighted_fit_of_groups_and_all_that_follows_it():
    frame, model = visits(), counts_model()
    frame.loc[frame["person"] == 5, "count"] = -1  # which has weight zero
    groups = em.group(frame[["person", "count"]], "person")
    weights = pd.Series(np.arange(62) % 5.0)
    in_order, whole = weights[frame["person"].unique()].to_numpy(), written(groups)
    fit, padded = em.fit(model, groups, START, weights=weights), em.fit(model, whole, START, weights=in_order)
    same(
        (fit.params, fit.stderr, fit.n_obs),
        (padded.params, padded.stderr, padded.n_obs),
        1e-4,
    )
    own = logits(frame, jax.device_get(fit.params))[in_order > 0]
    assert fit.log_likelihood == pytest.approx(in_order[in_order > 0] @ special.logsumexp(own, 1), abs=1e-8)
    same(em.d20Q(model, groups, fit, weights=weights), em.d20Q(model, whole, fit.params, weights=in_order))
    assert em.check(model, groups, fit, weights=weights).ok
    assert is_unwritten(groups)


def test_results_by_unit_come_in_the_order_of_the_groups():
    frame, model = visits(), counts_model()
    groups, wanted = em.group(frame[["person", "count"]], "person"), special.softmax(logits(frame, START), 1)
    same(em.decode(model, groups, START), wanted.argmax(1))
    same(em.expect(model, groups, START, fn=lambda p, z, obs: z * 1.0), wanted[:, 1])
    by_row = em.expect(model, groups, START, fn=lambda p, z, obs: z * obs["count"])
    same(by_row, wanted[:, 1:] * written(groups)["count"])
    assert em.latents(model, groups, START).index.tolist() == frame["person"].unique().tolist()
    assert is_unwritten(groups)


@pytest.mark.parametrize("total", [lambda rows: 90 * rows.mean(), lambda rows: rows @ np.ones(90)])
def test_a_model_that_knows_the_padded_length_gets_it(total):
    frame = visits()
    found = em.log_likelihood(counts_model(total), em.group(frame[["person", "count"]], "person"), START)
    assert found == pytest.approx(special.logsumexp(logits(frame, START), 1).sum(), abs=1e-8)


@pytest.mark.parametrize("forgets", [lambda obs: 0, lambda obs: obs["mask"].sum()])
def test_a_forgotten_mask_is_still_refused(forgets):
    model = em.Model(lambda p, z, obs: norm.logpdf(obs["y"], p[z]).sum() - forgets(obs), Discrete(2))
    with pytest.raises(em.ModelError, match="mask"):
        em.fit(model, em.group(visits(), "person"), np.array([0.0, 1.0]))


def test_an_error_names_the_group_and_a_users_start_sees_them_all():
    frame, seen = visits(), []
    frame.loc[frame["person"] == frame["person"].unique()[47], "count"] = -1

    def init(key, data):
        seen.append(data["count"].shape)
        return START

    with pytest.raises(ValueError, match=r"\b47\b"):
        em.fit(counts_model(), em.group(frame, "person"), init)
    assert set(seen) == {(62, 90)}


def test_a_design_with_a_slope_on_the_calendar_year():
    design = em.design(visits(), y="y", x="year", z="year", by="person")
    fit, padded = (em.fit(em.models.LinearMixed(), data) for data in (design, written(design)))
    assert is_unwritten(design) and fit.converged and "year" in str(fit.summary())
    same((fit.log_likelihood, fit.n_obs), (padded.log_likelihood, padded.n_obs), 1e-8)
    same(fit.params, padded.params, 1e-3)


def test_a_list_of_series_has_the_likelihood_of_its_members():
    random, model = np.random.default_rng(0), em.models.PoissonHMM(2)
    series = [random.poisson(np.where(np.arange(n) % 9 < 4, 2, 9)) * 1.0 for n in [2, 200, *[3, 5, 4] * 12]]
    series[1][7] = series[3][-1] = np.nan
    assert read_ragged(series, None, model.prepare, sequential=True)
    fit = em.fit(model, series)
    whole = np.stack([np.pad(own, (0, 200 - len(own)), constant_values=np.nan) for own in series])[..., None]
    assert fit.converged and fit.n_obs == np.isfinite(whole).sum()
    same(fit.log_likelihood, em.log_likelihood(model, whole, fit))
    assert np.abs(em.d10Q(model, whole, fit)).max() < 1e-2
    same(em.decode(model, series, fit), em.decode(model, whole, fit))


@pytest.mark.parametrize("dense", [False, True])
def test_one_long_document_among_short_ones(dense):
    random, words = np.random.default_rng(0), 120
    topics = random.dirichlet([0.3] * words, 2)
    counts = random.poisson(np.append(900, [4] * 300)[:, None] * topics[random.integers(2, size=301)])

    def log_joint(p, z, row):
        return jnp.log(p["weight"][z]) + (row.toarray() if dense else row) @ jnp.log(p["word"][z])

    model = em.Model(
        log_joint, Discrete(2), constraints=Simplex(), log_prior=lambda p: jnp.log(p["word"]).sum()
    )
    assert read_ragged(sparse.csr_array(counts), None, None, sequential=False)
    fit = em.fit(
        model,
        sparse.csr_array(counts),
        {"weight": np.full(2, 0.5), "word": topics / 2 + 0.5 / words},
        tol=1e-6,
    )
    own = counts @ np.log(fit.params["word"]).T + np.log(fit.params["weight"])
    expected = special.softmax(own, 1).T @ counts + 1
    same(fit.log_likelihood, special.logsumexp(own, 1).sum())
    same(fit.params["word"], expected / expected.sum(1, keepdims=True), 1e-6)

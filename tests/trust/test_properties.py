"""Invariances, and the promise about any finite input. Shapes are fixed, so each model compiles once."""

import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from trust.ways import flat, noted

import emjax as em
from emjax import models

N = 48
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EMJAX_EXAMPLES", 20)),
    suppress_health_check=list(HealthCheck),
)
seeds = st.integers(0, 2**32 - 1)
both = pytest.mark.parametrize("name", ["mixture", "regression"])  # on the fast path, and on the generic one

#: For each model, its data from three columns of numbers.
MODELS = {
    "mixture": (models.GaussianMixture(2), lambda y, u, v: y),
    "regression": (models.StudentTRegression(df=4), lambda y, u, v: {"y": y, "x": np.c_[u, v]}),
    "mixed": (
        models.LinearMixed(),
        lambda y, u, v: {"y": y.reshape(-1, 4), "x": u.reshape(-1, 4), "z": v.reshape(-1, 4)},
    ),
}
LOCATIONS = {"mixture": {"mean": 1}, "regression": {"coef": np.array([0, 1])}}
POWERS = {"mean": 1, "cov": 2, "weight": 0, "coef": 1, "scale": 1, "df": 0}


def columns(seed):
    r = np.random.default_rng(seed)
    u = r.normal(size=N)
    y = r.normal(size=N) + 12 * (np.arange(N) % 2)
    return np.round(np.stack([y, u + 4 * (np.arange(N) % 2), np.ones(N)]) * 256) / 256  # shifts are exact


def fitted(name, table, weights=None, **options):
    model, form = MODELS[name]
    data = form(*table)
    weights = np.ones(len(jax.tree.leaves(data)[0])) if weights is None else weights
    return noted(em.fit, model, data, weights=weights, max_iter=300, **options)[0]


def assert_same(fit, params, stderr, log_likelihood):
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert np.all(np.abs(flat(fit.params) - flat(params)) <= 1e-3 * flat(stderr))
    assert_allclose(flat(fit.stderr), flat(stderr), rtol=1e-3)


@both
@seeded
@given(seed=seeds, shift=st.integers(-(2**30), 2**30))
def test_a_shift_moves_only_the_locations(name, seed, shift):
    table = columns(seed)
    base, moved = fitted(name, table), fitted(name, table + np.array([[shift], [0], [0]]))
    params = {key: value + shift * LOCATIONS[name].get(key, 0) for key, value in base.params.items()}
    assert_same(moved, params, base.stderr, base.log_likelihood)


@both
@seeded
@given(seed=seeds, digits=st.floats(-12, 12))
def test_estimates_and_errors_follow_the_units(name, seed, digits):
    table, scale = columns(seed), 10**digits
    base, scaled = fitted(name, table), fitted(name, table * np.array([[scale], [1], [1]]))
    params, stderr = ({k: v * scale ** POWERS[k] for k, v in t.items()} for t in (base.params, base.stderr))
    assert_same(scaled, params, stderr, base.log_likelihood - N * np.log(scale))


@both
@seeded
@given(seed=seeds, order=st.permutations(range(N)))
def test_the_order_of_units_changes_nothing(name, seed, order):
    base = fitted(name, columns(seed))
    assert_same(fitted(name, columns(seed)[:, order]), base.params, base.stderr, base.log_likelihood)


@both
@seeded
@given(seed=seeds)
def test_the_chunk_size_changes_nothing(name, seed):
    base = fitted(name, columns(seed))
    assert_same(fitted(name, columns(seed), chunk_size=7), base.params, base.stderr, base.log_likelihood)


@both
@seeded
@given(seed=seeds, counts=arrays(int, N // 3, elements=st.integers(0, 3), fill=st.nothing()))
def test_weights_are_copies(name, seed, counts):
    assume(min(np.count_nonzero(counts[::2]), np.count_nonzero(counts[1::2])) >= 4)
    table, rows = columns(seed), np.repeat(np.arange(len(counts)), counts)
    weighted = fitted(name, table, np.pad(counts, (0, N - len(counts))))
    copies = fitted(name, table[:, np.resize(rows, N)], np.arange(N) < len(rows), init=weighted.params)
    assert_same(copies, weighted.params, weighted.stderr, weighted.log_likelihood)
    assert copies.bic == pytest.approx(weighted.bic)


finite = st.one_of(st.floats(-10, 10), st.floats(allow_nan=False, allow_infinity=False))


@st.composite
def any_table(draw):
    """Arbitrary numbers, with many ties; or ordinary data in any units, with a few of them among it."""
    wild = draw(arrays(float, (3, N), elements=finite))
    share, scale = draw(st.sampled_from([0, 0.02, 0.5, 1])), draw(arrays(float, (3, 1), elements=finite))
    with np.errstate(over="ignore"):
        usual = np.nan_to_num(columns(seed := draw(seeds)) * np.where(scale == 0, 1, scale))
    return np.where(np.random.default_rng(seed).random((3, N)) < share, wild, usual)


@pytest.mark.thorough(but=["mixture"])
@pytest.mark.parametrize("name", MODELS)
def test_finite_input_gives_an_input_error_or_an_honest_status(name):
    endings = []

    @settings(seeded, max_examples=3 * seeded.max_examples)
    @given(table=any_table())
    @example(table=columns(0))
    @example(table=columns(1) * 1e6)
    def check(table):
        try:
            fit = fitted(name, table)
        except em.InputError:
            endings.append("refused")
            return
        endings.append(int(fit.status))
        assert fit.summary()
        if fit.converged:
            assert np.isfinite(flat(fit.params)).all() and np.isfinite(fit.log_likelihood)
            flagged = flat(fit.inference.at_boundary) | flat(fit.inference.unidentified)
            assert np.array_equal(np.isnan(flat(fit.stderr)), flagged)

    check()
    assert endings[:2] == [em.Status.CONVERGED] * 2 and endings.count("refused") < 0.75 * len(endings)

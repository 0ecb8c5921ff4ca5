"""Online EM, on data that can be read again and on a stream."""

import cases
import numpy as np
import pytest
from scipy import optimize, stats

import emjax as em
from emjax._data import chunks
from emjax.methods import Online

RANDOM = np.random.default_rng(0)
COUNTS = RANDOM.poisson(np.where(RANDOM.random(30_000) < 0.3, 1, 6))
MODEL, START = cases.deaths.model, cases.deaths.start


@pytest.fixture(autouse=True, scope="module")
def short_head():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_SAMPLE_UNITS", 2000)
        yield


def maximum(counts):
    """The first weight and the rates, and their standard errors, by SciPy."""
    values, frequency = np.unique(counts, return_counts=True)

    def loss(p):
        return -frequency @ np.log(stats.poisson.pmf(values[:, None], p[1:]) @ [p[0], 1 - p[0]])

    best = optimize.minimize(
        loss, [0.3, 1, 6], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-9}
    ).x
    steps = 1e-4 * np.eye(3)
    second = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.array(second) / 4e-8)))


def flat(tree):
    return np.append(tree["weights"][0], tree["rates"])


def stream(counts):
    return iter(np.array_split(counts, 17))


def test_one_pass_comes_near_and_the_fit_ends_at_the_maximum():
    best, stderr = maximum(COUNTS)
    fit = em.fit(MODEL, COUNTS, START, method=Online(100), history=True, max_iter=50)
    one_pass = flat({name: leaf[1] for name, leaf in fit.history.params.items()})
    assert np.all(np.abs(one_pass - best) < 3 * stderr)
    assert fit.converged and fit.passes < 15 and np.all(np.abs(flat(fit.params) - best) < 1e-3 * stderr)


def test_statistics_that_are_centred_on_the_parameters_are_not_averaged():
    """One component has no missing data, so the pass must end near the sample's moments, however it starts."""
    x = RANDOM.normal(50, 2, 20_000)
    start = {"weight": [1.0], "mean": [[0.0]], "cov": [[[1.0]]]}
    found = em.step(em.models.GaussianMixture(1), x, start, method=Online(100))
    assert abs(found["mean"][0, 0] - x.mean()) < 0.04 and abs(found["cov"][0, 0, 0] - x.var()) < 0.12


@pytest.mark.parametrize("fast", [True, False])
def test_a_stream_is_read_once_and_gives_the_maximum_and_its_errors(fast):
    (best, stderr), data = maximum(COUNTS), stream(COUNTS)
    fit = em.fit(MODEL, data, START, method=Online(100), fast_path=fast)
    assert next(data, None) is None and fit.passes == 1 and fit.n_obs == len(COUNTS) and fit.fast_path == fast
    assert fit.status == em.Status.MAX_ITER and np.isnan(fit.log_likelihood) and "Online" in fit.summary()
    assert np.all(np.abs(flat(fit.params) - best) < 0.3 * stderr)
    np.testing.assert_allclose(flat(fit.stderr), stderr, rtol=0.03)


def test_a_stream_that_drifts_gets_a_warning_and_no_errors():
    with pytest.warns(em.FitWarning, match="did not settle"):
        fit = em.fit(
            MODEL, stream(np.append(COUNTS[:15_000], 2 * COUNTS[15_000:])), START, method=Online(100)
        )
    assert np.isnan(flat(fit.stderr)).all()


def test_a_short_stream_is_fitted_exactly():
    fit, (best, stderr) = (
        em.fit(MODEL, stream(COUNTS[:2000]), START, method=Online(100)),
        maximum(COUNTS[:2000]),
    )
    assert fit.converged and np.all(np.abs(flat(fit.params) - best) < 1e-3 * stderr)


def test_bad_streams():
    with pytest.raises(em.InputError, match=r"row 30000\. That unit is data = -1"):
        em.fit(MODEL, stream(np.append(COUNTS, -1)), START, method=Online(100))
    with pytest.raises(em.InputError, match="no units"):
        em.fit(MODEL, iter([]), START, method=Online(100))
    with pytest.raises(em.InputError, match="history is not defined"):
        em.fit(MODEL, stream(COUNTS), START, method=Online(100), history=True)
    with pytest.raises(em.InputError, match="batch_size"):
        Online(0)

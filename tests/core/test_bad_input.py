"""Bad input gets an error that names the leaf and the row, or the cause."""

import cases
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.constraints import Fixed, Interval, Positive, PositiveDefinite, Simplex
from emjax.posteriors import Discrete, Expectation, Gaussian, Quadrature, Weighted

MODEL, Y, START = cases.deaths[:3]
ONES = np.ones(10)


def changed(array, row, value):
    array = np.array(array, float)
    array[row] = value
    return array


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": {"x": ONES, "y": ONES[:9]}}, r"data\['x'\] has 10, data\['y'\] has 9"),
        ({"data": np.zeros(0)}, "no units"),
        ({"data": {}}, "no units"),
        ({"data": {"y": Y, "df": 4}}, r"data\['df'\] is a scalar"),
        ({"data": pd.DataFrame({"y": [1, 2], "town": ["a", "b"]})}, r"data\['town'\] is not numeric: row 0"),
        ({"data": pd.Series([1, 2, "three"])}, "row 2 holds 'three'"),
        ({"data": pd.DataFrame({"day": pd.date_range("2020", periods=3)})}, r"data\['day'\] is not numeric"),
        ({"data": [[1, 2], [3]]}, "ragged"),
        ({"data": changed(Y, 4, np.nan)}, "row 4.*data holds nan"),
        ({"data": changed(Y, 6, -1)}, "row 6"),
        ({"weights": changed(ONES, 3, -1)}, "row 3 is -1"),
        ({"weights": changed(ONES, 5, np.nan)}, "row 5 is nan"),
        ({"weights": changed(ONES, 5, np.inf)}, "row 5 is inf"),
        ({"weights": 0 * ONES}, "all zero"),
        ({"weights": ONES[:9]}, "9 entries, but the data has 10"),
        ({"weights": ONES[:, None]}, r"shape \(10, 1\)"),
        ({"init": {**START, "rates": [1, -2]}}, r"init\['rates'\]\[1\] is -2.*Positive"),
        ({"init": {**START, "rates": [np.nan, 2]}}, r"init\['rates'\]\[0\] is nan"),
        ({"init": {**START, "weights": [0.5, 0.7]}}, r"init\['weights'\].*summing to one"),
        ({"init": None}, "needs a start"),
        ({"restarts": 0}, "restarts"),
        ({"tol": -1}, "tol"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"inference": "fisher"}, "inference must be one of"),
        ({"method": em.methods.EM}, r"write EM\(\)"),
        ({"method": "em"}, "method must be"),
        ({"key": "seed"}, "key must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(em.InputError, match=message):
        em.fit(MODEL, **{"data": Y, "init": START, **options})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": {"rate": Positive()}}, r"constraint on 'rate'.*\['rates', 'weights'\]"),
        ({"constraints": {"rates": PositiveDefinite()}}, r"params\['rates'\] has shape \(2,\)"),
        ({"constraints": {"rates": Fixed([1, 2, 3])}}, "does not broadcast"),
        ({"constraints": {"rates": Fixed(1), "weights": Fixed(0.5)}}, "nothing to estimate"),
        ({"log_joint": lambda params, z, y: params["rates"] * y}, r"scalar, but it returned shape \(2,\)"),
        ({"log_joint": lambda params, z, y: None}, "scalar, but it returned NoneType"),
        ({"posterior": Discrete(3)}, "index 2 is out of range for an axis of size 2"),
        ({"posterior": Weighted(lambda params, y: (jnp.arange(2), jnp.ones(3)))}, "2 points, but weights"),
    ],
)
def test_bad_models(changes, message):
    with pytest.raises(em.ModelError, match=message):
        em.fit(MODEL.replace(**changes), Y, START)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: em.Model(cases.poisson_mixture, 2), "posterior must be"),
        (lambda: em.Model(None, Discrete(2)), "log_joint must be a function"),
        (lambda: MODEL.replace(constraints={"rates": Positive}), r"Did you mean Positive\(\)"),
        (lambda: MODEL.replace(m_step=lambda params, totals: params), "needs statistics"),
        (lambda: MODEL.replace(prior=None), "no argument 'prior'"),
        (lambda: Discrete(0), "count"),
        (lambda: Discrete(2**30), "limit"),
        (lambda: Quadrature(nodes=2), "3 or more"),
        (lambda: Quadrature((20,)), "limit"),
        (lambda: Interval(1, 0), "low < high"),
        (lambda: Positive(floor=-1), "floor"),
        (lambda: Simplex([0.5, 0.5]), "mask"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((em.ModelError, em.InputError), match=message):
        build()


@pytest.mark.parametrize("code", [3, -1])
def test_a_code_out_of_range(code):
    model = em.Model(lambda params, z, y: jnp.log(params[z, y]), Discrete(2), constraints=Simplex())
    for fn in (em.fit, em.log_likelihood, em.decode):
        with pytest.raises(em.InputError, match=f"row 2, index {code} is out of range for an axis of size 3"):
            fn(model, [0, 1, code, 2], np.full((2, 3), 1 / 3))


def test_a_start_with_no_finite_likelihood():
    model = em.Model(cases.poisson_mixture, Discrete(2))
    with pytest.raises(em.InputError, match="not finite at the start, first at row 1"):
        em.fit(model, Y, {**START, "rates": [0, 0]})


def test_a_log_joint_that_is_not_linear_in_the_expectation():
    case = cases.stackloss
    with pytest.raises(em.ModelError, match="not linear in z"):
        case._replace(model=case.model.replace(log_joint=cases.whole_scale_mixture)).fit()


def test_a_bend_that_vanishes_at_the_start_is_still_found():
    model = em.Model(lambda a, x, y: (a - 1) * jnp.log(x) - x, Expectation(lambda a, y: y))
    with pytest.raises(em.ModelError, match="not linear in z"):
        em.fit(model, [1.0, 2.0], 1.0)


def test_a_log_joint_that_is_not_quadratic_in_a_gaussian():
    case = cases.cbpp
    with pytest.raises(em.ModelError, match="not quadratic in z"):
        case._replace(model=case.model.replace(posterior=Gaussian())).fit()


def test_both_errors_are_value_errors():
    assert issubclass(em.InputError, ValueError) and issubclass(em.ModelError, ValueError)

"""The arithmetic that stands in for special functions on long arrays, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from emjax._symbolic.jaxprs import substitute, trace
from emjax._symbolic.vectorised import vectorised

RANDOM = np.random.default_rng(0)
POSITIVE = np.concatenate(
    [10 ** RANDOM.uniform(-100, 100, 3000), RANDOM.uniform(0, 30, 3000), np.arange(1.0, 30)]
)
#: Each with its reference, and the size of the terms that cancel near its zeros.
FUNCTIONS = {
    "log": (lax.log, np.log, 0),
    "log1p": (lax.log1p, np.log1p, 0),
    "lgamma": (lax.lgamma, special.gammaln, 20),
    "digamma": (lax.digamma, special.digamma, 3),
    "polygamma": (lambda x: lax.polygamma(jnp.ones(()), x), lambda x: special.polygamma(1, x), 0),
}


def rewritten(fn, x):
    traced = trace(fn, x)
    new = traced._replace(jaxpr=substitute(traced.jaxpr, vectorised, by_kind=True))
    assert "bitcast" in str(new.jaxpr) or "cond" in str(new.jaxpr)
    return jax.jit(lambda x: new.run(new.consts, x))(x)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_right_to_the_last_few_bits(name):
    ours, theirs, cancelling = FUNCTIONS[name]
    x = np.append(POSITIVE, -(10 ** RANDOM.uniform(-100, 0, 500)) if name == "log1p" else [np.inf, np.nan])
    np.testing.assert_allclose(rewritten(ours, x), theirs(x), rtol=2e-15, atol=1e-15 * cancelling)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("odd", [[0.0, -0.0], [-1.0, -2.5, -np.inf]])
def test_zero_and_negative_arguments_give_what_jax_gives(name, odd):
    x, ours = np.append(POSITIVE, odd), FUNCTIONS[name][0]
    np.testing.assert_allclose(rewritten(ours, x)[-len(odd) :], ours(jnp.array(odd)), rtol=1e-13)


def test_a_higher_derivative_is_left_to_jax():
    x = RANDOM.uniform(0.1, 30, 5000)
    np.testing.assert_allclose(
        rewritten(lambda x: lax.polygamma(2.0, x), x), special.polygamma(2, x), rtol=1e-10
    )

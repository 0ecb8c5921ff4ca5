"""A row of a sparse matrix gives what the dense row gives, in value and in slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import emjax as em
from emjax._data.sparse import SparseRows

COUNTS = np.random.default_rng(0).poisson(0.6, (7, 4))
W, TABLE = np.array([1.0, 0.0, -2.0, 0.5]), np.arange(8.0).reshape(4, 2)


def uses(row, v):
    dense = row.toarray() if isinstance(row, SparseRows) else row
    products = (row * v) @ W, (row * W) @ v, (row * v) @ v, (row * v) @ TABLE, (row * v[0]) @ W, v @ row
    others = (row * v * v).sum(), (1 - row * v) @ W, (1 - row) @ v, (row == row) @ v, dense @ v
    flags = (~(row > 0)) @ v, ((row & row) if dense.dtype.kind in "bi" else row % 2) @ v
    return jnp.hstack([*products, *others, *flags])


@pytest.mark.parametrize("dtype", [bool, int, float])
def test_every_operation_has_the_dense_value_and_derivatives(dtype):
    def everything(rows, v):
        def each(v):
            return jax.vmap(uses, (0, None))(rows, v)

        return each(v), jax.jacfwd(each)(v), jax.jacfwd(jax.jacfwd(each))(v)

    dense = COUNTS.astype(dtype)
    rows = SparseRows.of(scipy.sparse.csr_array(dense), "x")
    both = jax.jit(lambda v: [everything(jax.tree.map(jnp.asarray, own), v) for own in (rows, dense)])
    for v in (np.zeros(4), np.array([0.0, 2.0, 0.0, -1.0])):
        for found, expected in zip(*both(v), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_fit_of_a_product_leaves_a_start_at_zero():
    random = np.random.default_rng(0)
    x, w = random.poisson(0.5, (60, 3)).astype(float), np.array([1.0, 2.0, 0.5])
    y = x * [1.0, -1.0, 2.0] @ w + random.normal(size=60)
    model = em.Model(lambda v, z, obs: -((obs["y"] - (obs["x"] * v) @ w) ** 2) / 2, em.posteriors.Discrete(1))
    fit = em.fit(model, {"x": scipy.sparse.csr_array(x), "y": y}, np.zeros(3))
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(x * w, y)[0], atol=1e-4)


def test_a_computed_zero_times_infinity_is_zero():
    model = em.Model(lambda v, z, row: (row * v) @ jnp.log(v), em.posteriors.Discrete(1))
    value = em.log_likelihood(model, scipy.sparse.csr_array(COUNTS), np.array([0.0, 2.0, 1.0, 0.0]))
    assert value == pytest.approx(COUNTS[:, 1].sum() * 2 * np.log(2))

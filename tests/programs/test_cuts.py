"""One row's cut of a computation gives that row of the whole, and a computation that mixes the rows is not cut."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from emjax._numpyro.cuts import Cutter, Mixes
from emjax._symbolic.graph import Graph

RANDOM = np.random.default_rng(0)
U, MATRIX, GROUP = RANDOM.normal(size=(4, 3)), RANDOM.normal(size=(3, 3)), np.array([2, 0, 3, 3, 1])

ROW_BY_ROW = {
    "look-up": lambda u: u[GROUP, 1] * GROUP,
    "two indices": lambda u: u[GROUP, GROUP % 3],
    "along an axis": lambda u: jnp.take_along_axis(u, GROUP[:4, None] % 3, 1),
    "products": lambda u: jnp.einsum("ij,ij->i", (MATRIX @ u.T).T, U),
    "solve": lambda u: jax.scipy.linalg.solve_triangular(MATRIX, u.T).T,
    "repeat and tile": lambda u: jnp.repeat(u[:, 0], 2) + jnp.tile(u[:, 1], 2).reshape(2, 4).T.ravel(),
    "reversed slice": lambda u: u[::-1][1::2, :2],
    "joined": lambda u: jnp.stack(jnp.split(jnp.pad(u.cumsum(1), ((0, 0), (1, 0))), 2, 1), 1),
    "updated": lambda u: jnp.zeros((4, 5)).at[:, 1:4].set(u).at[:, 0].add(jnp.sin(u[:, 0])),
    "own derivative": lambda u: jax.nn.softplus(u).max(1),
    "scan": lambda u: jax.lax.scan(lambda c, x: (c * x + u[:, 1], c), u[:, 0], U.T)[1].T,
}
MIXING = {
    "cumulative": lambda u: u.cumsum(0),
    "sorted": lambda u: jnp.sort(u, 0),
    "reshaped": lambda u: u.reshape(3, 4),
    "scanned": lambda u: jax.lax.scan(lambda c, x: (c + x, c), u[0], u)[1],
}


def cut_of(fn):
    graph = Graph(lambda _, u: fn(u), (), U)
    cutter = Cutter(graph)
    return cutter, cutter.cut(graph.output, {0: np.arange(graph.output.shape[0])}, {graph.data[0]: (0,)})


@pytest.mark.parametrize("name", ROW_BY_ROW)
def test_a_cut_gives_each_row(name):
    cutter, cut = cut_of(ROW_BY_ROW[name])

    def row(i, u):
        return cut(
            lambda part: (
                u[jnp.asarray(part.place[0])[i]] if part.node.on_data else jnp.asarray(cutter.column(part))[i]
            )
        )

    @jax.jit
    def both(u):
        whole = ROW_BY_ROW[name](u)
        return jax.vmap(row, (0, None))(jnp.arange(len(whole)), u)[:, 0], whole

    np.testing.assert_allclose(*both(U))


@pytest.mark.parametrize("name", MIXING)
def test_rows_that_mix_are_not_cut(name):
    with pytest.raises(Mixes):
        cut_of(MIXING[name])

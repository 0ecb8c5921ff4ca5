"""Parameters that are a network, and fits by minibatches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import emjax as em
from emjax.methods import Online
from emjax.posteriors import Discrete

RANDOM = np.random.default_rng(0)
X = np.sort(RANDOM.uniform(-2, 2, (2000, 1)), 0)
Y = np.where(RANDOM.random(2000) < 0.5, 2 + np.sin(2 * X[:, 0]), -1 - X[:, 0] ** 2) + 0.2 * RANDOM.normal(
    size=2000
)
DATA = {"x": X, "y": Y}
MODEL = em.Model(lambda net, z, obs: jnp.log(0.5) + norm.logpdf(obs["y"], net(obs["x"])[z], 0.2), Discrete(2))
#: With the true curves.
TRUTH = np.logaddexp(
    norm.logpdf(Y, 2 + np.sin(2 * X[:, 0]), 0.2), norm.logpdf(Y, -1 - X[:, 0] ** 2, 0.2)
).sum()
TRUTH += 2000 * np.log(0.5)


def network():
    return eqx.nn.MLP(1, 2, 16, 2, jnp.tanh, key=jax.random.key(0))


def test_a_module_trains_inside_jit_and_comes_back_whole():
    start, method = network(), Online(50, optax.adam(0.01))
    fit = jax.jit(lambda data: em.fit(MODEL, data, start, method=method, tol=0, max_iter=30))(DATA)
    assert fit.n_free == 338 and fit.iterations == 30 and abs(fit.log_likelihood - TRUTH) < 40
    assert isinstance(fit.params, eqx.nn.MLP) and fit.params.activation is start.activation
    np.testing.assert_allclose(em.log_likelihood(MODEL, DATA, fit.params), fit.log_likelihood)
    assert "layers.0.weight[0,0]" in fit.summary()


def test_an_iterator_gets_one_pass_of_the_optimiser():
    orders = (np.random.default_rng(i).permutation(2000) for i in range(30))
    chunks = ({"x": X[order], "y": Y[order]} for order in orders)
    fit = em.fit(MODEL, chunks, network(), method=Online(50, optax.adam(0.01)))
    assert fit.n_obs == 60_000 and abs(em.log_likelihood(MODEL, DATA, fit) - TRUTH) < 40


def test_what_is_no_parameter_passes_through(tmp_path):
    def log_joint(p, z, obs):
        assert p["kind"] == "line"
        return norm.logpdf(obs["y"], p["link"](p["net"](obs["x"])))

    start = {
        "net": eqx.nn.MLP(1, "scalar", 0, 0, key=jax.random.key(0)),
        "kind": "line",
        "link": jnp.negative,
    }
    fit = em.fit(em.Model(log_joint, Discrete(1)), DATA, start, method=Online(200, optax.sgd(0.1)))
    design = np.c_[X, np.ones(2000)]
    em.save(tmp_path / "fit", fit)
    for own in (fit, em.load(tmp_path / "fit", like=start)):
        layer, errors = own.params["net"].layers[0], own.stderr["net"].layers[0]
        assert own.converged and own.params["link"] is jnp.negative
        np.testing.assert_allclose(
            np.append(layer.weight, layer.bias), -np.linalg.lstsq(design, Y)[0], atol=1e-5
        )
        np.testing.assert_allclose(
            np.append(errors.weight, errors.bias) ** 2, np.diag(np.linalg.inv(design.T @ design))
        )

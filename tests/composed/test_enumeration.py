"""Small compositions beside brute force: every value of z is written out, or the whole of it is one normal."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import emjax as em
from emjax.posteriors import Chain, Discrete, Each, Gaussian, Quadrature

RANDOM = np.random.default_rng(0)
PARAMS = {"table": RANDOM.normal(size=(3, 3, 3)), "slope": 0.7}
Y = RANDOM.normal(size=(5, 3))


def before(z):
    return jnp.concatenate([jnp.zeros_like(z[..., :1]), z[..., :-1]], -1)


def term(p, a, b, c, y):
    return p["table"][a, b, c] + jnp.cos(p["slope"] * y * (c + 1) + b)


#: The posterior, the log-joint, and the number of classes and the shape of each entry.
FINITE = {
    "each": (Each(Discrete(3)), lambda p, z, y: term(p, 0, 1, z, y), (3, (3,))),
    "chain": (Chain(Discrete(3)), lambda p, z, y: term(p, 0, before(z), z, y), (3, (3,))),
    "a class over a chain and parts": (
        {"c": Discrete(2), "e": Each(Discrete(2), 2), "s": Chain(Discrete(3))},
        lambda p, z, y: {
            "own": term(p, 2, 2, z["c"], y[0]),
            "e": term(p, 1, z["c"], z["e"], y[:2]),
            "s": term(p, z["c"], before(z["s"]), z["s"], y),
        },
        {"c": (2, ()), "e": (2, (2,)), "s": (3, (3,))},
    ),
    "parts that each have a class and a chain": (
        Each({"c": Discrete(2), "s": Chain(Discrete(2), 3)}, 2),
        lambda p, z, y: {
            "c": term(p, 2, 2, z["c"], y[:2]),
            "s": term(p, z["c"][:, None], before(z["s"]), z["s"], jnp.stack([y, -y])),
        },
        {"c": (2, (2,)), "s": (2, (2, 3))},
    ),
    "a factorial chain": (
        Chain({"a": Discrete(2), "b": Each(Discrete(2), 2)}),
        lambda p, z, y: term(
            p, before(z["b"][:, 0]), before(z["a"]) + z["b"][:, 1], z["a"] + z["b"][:, 0], y
        ),
        {"a": (2, (3,)), "b": (2, (3, 2))},
    ),
}


def every_value(layout):
    entries, tree = jax.tree.flatten(layout, is_leaf=lambda own: isinstance(own, tuple))
    each = [
        np.reshape(list(np.ndindex(*[k] * int(np.prod(shape)))), (-1, *shape)) if shape else np.arange(k)
        for k, shape in entries
    ]
    rows = np.array(list(itertools.product(*(range(len(own)) for own in each))))
    return tree.unflatten([own[rows[:, i]] for i, own in enumerate(each)])


def total(log_joint):
    return lambda *call: sum(map(jnp.sum, jax.tree.leaves(log_joint(*call))))


def assert_alike(found, expected, **tolerances):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(lambda a, b: assert_allclose(a, b, **tolerances), found, expected)


@pytest.mark.parametrize("name", FINITE)
def test_finite_compositions(name):
    posterior, log_joint, layout = FINITE[name]
    model, every, (x, unravel) = em.Model(log_joint, posterior), every_value(layout), ravel_pytree(PARAMS)
    joints = jax.vmap(jax.vmap(total(log_joint), (None, 0, None)), (None, None, 0))
    logs = np.asarray(jax.jit(joints)(PARAMS, every, Y))
    chances = softmax(logs, 1)
    assert_allclose(em.log_likelihood(model, Y, PARAMS, per_unit=True), logsumexp(logs, 1))
    expected = jax.tree.map(lambda z: np.tensordot(chances, np.eye(z.max() + 1)[z], 1), every)
    assert_alike(em.expect(model, Y, PARAMS), expected, atol=1e-12)
    hessian = jax.jit(jax.hessian(lambda x: jax.nn.logsumexp(joints(unravel(x), every, Y), 1).sum()))(x)
    assert_allclose(em.information(model, Y, PARAMS), -hessian, atol=1e-9)

    # Each entry of a draw, and the whole of it, are as likely as they should be.
    draws = em.draw(model, Y, PARAMS, draws=2000)
    assert_alike(jax.tree.map(lambda z: np.eye(z.max() + 1)[z].mean(0), draws), expected, atol=0.05)
    heights = jax.jit(jax.vmap(jax.vmap(total(log_joint), (None, 0, 0)), (None, 0, None)))(PARAMS, draws, Y)
    assert_allclose(heights.mean(0), (chances * logs).sum(1), atol=0.15)

    decoded = em.decode(model, Y, PARAMS)
    if "c" in jax.tree.map(lambda _: 0, decoded if isinstance(decoded, dict) else {}):
        assert_allclose(decoded["c"], expected["c"].argmax(-1))
        agree = (every["c"] == np.asarray(decoded["c"])[:, None]).reshape(*logs.shape, -1).all(2)
        logs = np.where(agree, logs, -np.inf)
    assert_alike(decoded, jax.tree.map(lambda z: z[logs.argmax(1)], every))


def walk(p, z, y):
    """A random intercept, and a state of two entries that turns as it moves."""
    turn = jnp.array([[p["slope"], 0.3], [-0.2, 0.5]])
    ahead = jnp.concatenate([jnp.zeros((1, 2)), z["x"][:-1] @ turn.T])
    seen = norm.logpdf(y, z["x"] @ jnp.array([1, 0.5]) + z["u"], p["sd"])
    return {"u": norm.logpdf(z["u"], p["slope"]), "x": norm.logpdf(z["x"], ahead, p["sd"]).sum(1) + seen}


def nested_effects(p, z, y):
    return {
        "u": norm.logpdf(z["u"], p["slope"]),
        "x": norm.logpdf(z["x"], z["u"], p["sd"]) + norm.logpdf(y, z["x"]),
    }


def wander(p, z, y):
    moves = norm.logpdf(z["x"], p["slope"] * before(z["x"]), p["sd"])
    return {"x": moves + norm.logpdf(y, z["x"])}


NORMAL = {
    "a normal chain": (
        walk,
        {"u": Gaussian(), "x": Chain(Gaussian(2))},
        {"u": Gaussian(), "x": Gaussian((3, 2))},
    ),
    "normal parts": (
        nested_effects,
        {"u": Gaussian(), "x": Each(Gaussian())},
        {"u": Gaussian(), "x": Gaussian(3)},
    ),
    "parts by a rule": (
        nested_effects,
        {"u": Gaussian(), "x": Each(Quadrature())},
        {"u": Gaussian(), "x": Gaussian(3)},
    ),
    "a chain on a grid": (wander, {"x": Chain(Quadrature())}, {"x": Gaussian(3)}),
}


@pytest.mark.parametrize("name", NORMAL)
def test_normal_compositions_are_one_normal(name):
    log_joint, composed, whole = NORMAL[name]
    params, ours, theirs = (
        {"slope": 0.7, "sd": 0.8},
        em.Model(log_joint, composed),
        em.Model(log_joint, whole),
    )
    for fn in (em.log_likelihood, em.information, em.decode):
        assert_alike(fn(ours, Y, params), fn(theirs, Y, params), rtol=1e-6, atol=1e-7)
    table, draws = em.latents(ours, Y, params, of="x"), em.draw(ours, Y, params, draws=2000)["x"]
    mean, squares = em.expect(theirs, Y, params, fn=lambda p, z, y: (z["x"], z["x"] ** 2))
    assert_allclose(table.filter(like="mean"), mean.reshape(15, -1), atol=1e-6)
    assert_allclose(table.filter(like="sd") ** 2, (squares - mean**2).reshape(15, -1), atol=1e-6)
    assert_allclose(draws.mean(0), mean, atol=0.08)
    assert_allclose(draws.var(0), squares - mean**2, rtol=0.15)
    assert len(np.unique(draws[:, 0, 0])) > 1900


@pytest.mark.parametrize("kind", [Each, Chain])
@pytest.mark.parametrize("inner", [Discrete(3), Gaussian()], ids=["classes", "normal"])
def test_padding_never_counts(kind, inner):
    def log_joint(p, z, obs):
        earlier = before(z) if kind is Chain else 0
        if isinstance(inner, Discrete):
            return term(p, 0, earlier, z, obs["y"])
        return norm.logpdf(z, p["slope"] * earlier) + norm.logpdf(obs["y"], p["slope"] * z)

    model, mask = em.Model(log_joint, kind(inner)), np.arange(3) < np.c_[[3, 2, 2, 3, 2]]
    short, long = {"y": Y[~mask[:, 2], :2]}, {"y": Y[mask[:, 2]]}
    score = em.d10Q(model, short, PARAMS) + em.d10Q(model, long, PARAMS)
    value = em.log_likelihood(model, short, PARAMS) + em.log_likelihood(model, long, PARAMS)
    for padding in (50.0, np.nan):
        data = {"y": np.where(mask, Y, padding), "mask": mask}
        assert_allclose(em.log_likelihood(model, data, PARAMS), value)
        assert_allclose(em.d10Q(model, data, PARAMS), score, atol=1e-10)
    decoded = np.asarray(em.decode(model, data, PARAMS))
    assert np.all(np.isnan(decoded[~mask]) | (decoded[~mask] == -1))
    assert_allclose(decoded[~mask[:, 2], :2], em.decode(model, short, PARAMS))


def test_a_chain_is_a_markov_model_with_zeros_and_gaps():
    mask = np.array([[1, 1, 0, 1, 1, 1], [0, 1, 1, 1, 0, 0]], bool)
    data = {"y": np.array([[0, 1, 9, 4, 3, 8], [9, 0, 2, 5, 9, 9]]), "mask": mask}
    params = {"move": np.array([[0.8, 0.2, 0], [0, 0.7, 0.3], [0, 0, 1]]), "rate": np.array([1.0, 3, 6])}
    options, first = (
        {"constraints": {"move": em.constraints.Simplex(params["move"] > 0)}},
        jnp.array([1.0, 0, 0]),
    )

    def log_joint(p, s, obs):
        moves = jnp.log(jnp.append(first[s[0]], p["move"][s[:-1], s[1:]]))
        return moves + jnp.where(obs["mask"], poisson.logpmf(obs["y"], p["rate"][s]), 0)

    chain = em.Model(log_joint, Chain(Discrete(3)), **options)
    markov = em.markov_model(
        lambda p, row: jnp.log(first),
        lambda p, row: jnp.log(p["move"]),
        lambda p, row: poisson.logpmf(row["y"], p["rate"]),
        **options,
    )
    for fn in (em.log_likelihood, em.d10Q, em.d20Q, em.information):
        assert_allclose(fn(chain, data, params), fn(markov, data, params), rtol=1e-9, atol=1e-12)
    rates = em.expect(chain, data, params, fn=lambda p, s, obs: p["rate"][s])
    assert_allclose(rates[0], em.expect(markov, data, params)[0] @ params["rate"])
    assert em.fit(chain, data, params, tol=0, max_iter=0, inference=None).n_obs == 8


def test_an_effect_that_trades_against_the_states_has_all_its_modes_counted():
    """A series that stays put may be in the low state with a high effect, or in the high one with a low effect."""

    def log_joint(p, z, y):
        moves = jnp.log(jnp.where(z["s"] == before(z["s"]), 0.9, 0.1).at[0].set(0.5))
        return {"u": norm.logpdf(z["u"]), "s": moves + norm.logpdf(y, p * z["s"] + z["u"], 0.1)}

    y, grid = np.array([[0.9, 1.1, 1.0]]), np.linspace(-4, 4, 4001)
    heights = jax.jit(
        jax.vmap(jax.vmap(lambda u, s: total(log_joint)(2.0, {"u": u, "s": s}, y[0]), (0, None)), (None, 0))
    )
    expected = logsumexp(heights(grid, every_value((2, (3,))))) + np.log(grid[1] - grid[0])
    model = em.Model(log_joint, {"u": Quadrature(), "s": Chain(Discrete(2))})
    assert_allclose(em.log_likelihood(model, y, 2.0), expected, atol=1e-3)

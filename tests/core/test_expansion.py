"""Each rule of the fast path holds for all inputs, or declines. No audit stands behind the rules here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import emjax as em
from emjax._density.features import Features
from emjax._symbolic import primitives
from emjax._symbolic.graph import Graph

ROWS = 40
ODD = np.array([0, 1, 5], np.int32)


@jax.custom_jvp
def xlogy(x, y):  # a user's namesake of JAX's function
    return y * jnp.log(x + 1)


xlogy.defjvp(lambda primals, tangents: jax.jvp(lambda x, y: y * jnp.log(x + 1), primals, tangents))


def in_support(o, density):
    return jnp.where(o["u"] > 0, density, -jnp.inf)


#: Terms of parameters `p` and a row `o`. Those named with "!" are common, and must be rewritten.
TERMS = {
    "!normal": lambda p, o: stats.norm.logpdf(o["y"], p["a"], p["s"]),
    "!poisson": lambda p, o: stats.poisson.logpmf(o["count"], p["s"]),
    "!binomial": lambda p, o: stats.binom.logpmf(o["code"], 2, p["q"]),
    "!gamma": lambda p, o: stats.gamma.logpdf(o["u"], p["s"], scale=p["q"]),
    "!table": lambda p, o: jnp.log(p["q"][o["code"]]),
    "!table of a function": lambda p, o: (
        special.logit(p["q"][o["code"]]) + special.log_ndtr(p["a"][o["code"]])
    ),
    "!mask": lambda p, o: jnp.where(o["flag"], (o["y"] - p["a"]) ** 2, 0),
    "!product": lambda p, o: o["square"] @ p["a"],
    "!clipped": lambda p, o: jnp.take(p["a"], o["count"] - 1, mode="clip"),
    "!filled": lambda p, o: p["a"].at[o["count"]].get(mode="fill", fill_value=-3.0),
    "!filled twice": lambda p, o: p["m"].at[o["count"], o["code"]].get(mode="fill", fill_value=0.5),
    "!wrapped": lambda p, o: jnp.take(p["a"], o["count"], mode="wrap"),
    "!log of a square": lambda p, o: jnp.log((p["a"] * o["y"]) ** 2),
    "root of a square": lambda p, o: jnp.sqrt((p["a"] * o["y"]) ** 2),
    "data filled": lambda p, o: (o["y"] * p["a"]).at[ODD].get(mode="fill", fill_value=0),
    "data filled with one": lambda p, o: (o["y"] * p["a"]).at[ODD].get(mode="fill", fill_value=1),
    "xlogy by rows": lambda p, o: jax.vmap(special.xlogy)(o["square"], p["s"]).sum(0),
    "xlogy by columns": lambda p, o: jax.vmap(special.xlogy, (1, 0))(o["square"], p["m"]).sum(1),
    "xlogy crossed": lambda p, o: jax.vmap(special.xlogy, (0, None))(o["u"], p["s"]).sum(0),
    "a namesake": lambda p, o: xlogy(o["u"], p["s"]),
    "table by rows": lambda p, o: jax.vmap(jnp.logaddexp)(p["m"][o["code"]].T, p["a"][o["code"]]).sum(1),
    "zero or": lambda p, o: jnp.where(o["flag"] | (p["a"] * o["code"] == 0), 1.0, p["a"] * o["y"]),
    "narrow index": lambda p, o: p["a"][(o["code"] + 256).astype(jnp.int8).astype(int)],
    "truncated power": lambda p, o: (o["u"] * p["s"]) ** jnp.asarray(2.5).astype(int).astype(float),
    "case by number": lambda p, o: lax.select_n(o["code"].astype(jnp.int32), p["a"], p["s"], p["a"] * o["y"]),
    "one test twice": lambda p, o: jnp.where(
        o["flag"], jnp.where(o["flag"], p["a"] * o["y"], jnp.nan), p["s"]
    ),
    "running sum": lambda p, o: jnp.cumsum(o["y"] * p["a"], 0)[::-1] ** 2,
    "padded": lambda p, o: jnp.pad(o["y"] * p["a"], 1, constant_values=2.0)[:3],
    "solve": lambda p, o: jnp.linalg.solve(p["m"] + 3 * jnp.eye(3), o["y"]) * o["u"],
    "exponential": lambda p, o: jnp.exp(p["a"] + o["y"]) / (p["s"] * o["u"]),
    "held": lambda p, o: lax.stop_gradient(p["a"][o["code"]]) * p["s"] * o["y"],
    "support": lambda p, o: in_support(o, jnp.log(jnp.where(o["u"] > 0, o["u"] * p["s"], 1))),
}
JOINS = [
    lambda a, b, p, o: a + b,
    lambda a, b, p, o: a - p["q"] * b,
    lambda a, b, p, o: jnp.where(o["flag"], a, b),
    lambda a, b, p, o: jnp.where(p["a"] > 0, a, b[::-1]),
    lambda a, b, p, o: a * o["y"] + jnp.flip(b),
]


def drawn(r):
    params = {
        "a": r.normal(size=3),
        "s": r.uniform(0.5, 2, 3),
        "q": r.uniform(0.2, 0.8, 3),
        "m": r.uniform(0.2, 1, (3, 3)),
    }
    shape = (ROWS, 3)
    rows = {"y": r.normal(size=shape), "u": r.gamma(3, size=shape), "square": r.gamma(2, size=(*shape, 3))}
    rows |= {"count": r.poisson(2, shape), "code": r.integers(0, 3, shape), "flag": r.random(shape) < 0.6}
    return jax.tree.map(jnp.asarray, (params, rows))


def is_rewritten(term, r):
    """Whether it is, after checking that the rewrite has the value and the slope of every row."""
    (params, rows), direction, mixing = drawn(r), drawn(r)[0], r.normal(size=3)

    def log_joint(p, o):
        return jnp.sum(term(p, o) * mixing)

    features = Features.find(Graph(log_joint, params, jax.tree.map(lambda leaf: leaf[0], rows)), params)
    if features is None:
        return False

    @jax.jit
    def both(params, rows):
        scaling = features.scaling(rows)

        def values(p):
            return jax.vmap(log_joint, (None, 0))(p, rows), features.coefficients(p, scaling) @ features(
                rows, scaling
            )

        return jax.jvp(values, (params,), (direction,))

    for plain, fast in both(params, rows):
        assert np.isfinite(plain).all()
        np.testing.assert_allclose(fast, plain, atol=1e3 * np.finfo(plain.dtype).eps * np.abs(plain).max())
    return True


@pytest.mark.parametrize("name", TERMS)
def test_a_spelling_is_rewritten_rightly_or_declined(name):
    assert is_rewritten(TERMS[name], np.random.default_rng(0)) or not name.startswith("!")


@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("count", [10, pytest.param(150, marks=pytest.mark.thorough)])
def test_random_log_joints(double, count):
    r, rewritten = np.random.default_rng([double, count]), 0
    for _ in range(count):
        (first, second), join = r.choice(list(TERMS.values()), 2), r.choice(JOINS)
        with jax.enable_x64(double):
            rewritten += is_rewritten(lambda p, o: join(first(p, o), second(p, o), p, o), r)  # noqa: B023
    assert rewritten >= count / 4


def test_the_audit_sees_a_wrong_slope_where_the_values_agree(monkeypatch):
    monkeypatch.setattr("emjax._density.expansion.is_entrywise", lambda *_: True)
    y = np.random.default_rng(0).poisson([[1.0], [2], [6]], (20, 3, 3))
    model = em.Model(
        lambda rate, z, y: jax.vmap(stats.poisson.logpmf)(y, rate).sum(), em.posteriors.Discrete(1)
    )
    np.testing.assert_allclose(np.diag(em.information(model, y, [3.0] * 3)), y.sum((0, 2)) / 9)


def test_the_audit_sees_one_wrong_row_among_many(monkeypatch, float32):
    monkeypatch.setattr("emjax._density.expansion.beyond_range", lambda _: None)
    model = em.Model(lambda a, z, i: -((jnp.take(a, i, mode="clip") - 1) ** 2), em.posteriors.Discrete(1))
    information = em.information(model, [0, 1, 2], [0.5, 2], weights=[1e6, 1, 1])
    np.testing.assert_allclose(np.diag(information), [2e6, 4])


def test_jax_s_operations_still_have_the_names_that_emjax_knows():
    def only(fn, *args):
        (eqn,) = jax.make_jaxpr(fn)(*args).eqns
        return eqn

    x = jnp.ones(3)
    assert [primitives.name_of(only(fn, x, x)) for fn in (special.xlogy, special.xlog1py)] == [
        "xlogy",
        "xlog1py",
    ]
    assert primitives.is_take(only(jnp.take, x, 1))
    assert all(
        only(wrap(jnp.sin), x).primitive.name in primitives.CALLS for wrap in (jax.jit, jax.checkpoint)
    )
    for fn in (special.logit, special.log_ndtr, jax.nn.softplus, jax.nn.log_sigmoid):
        assert all(primitives.is_entrywise(e.primitive.name, e.params) for e in jax.make_jaxpr(fn)(x).eqns), (
            fn
        )

"""A program gives the same numbers in NumPy as XLA gives it, at the edges too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats

from emjax._runtime.compiled import compiled
from emjax._runtime.cost import INTERPRETED
from emjax._runtime.tiers import Program

ODD = np.array([0.0, -0.0, 1.0, -1.0, -2.0, 0.5, -2.5, 1e-6, 3e9, -3e19, np.inf, -np.inf, np.nan])
UNARY = "exp exp2 expm1 log log1p sqrt cbrt square abs sign floor ceil tanh atan asinh atanh rsqrt logistic is_finite"


def positive(a):
    return a @ a.mT + jnp.eye(a.shape[-2])


def whole_numbers(a, i, key):
    j = i[::-1]
    return (
        lax.div(i, j),
        lax.rem(i, j),
        i // 2,
        i % 3,
        i & j,
        i | j,
        i ^ j,
        ~i,
        i << 2,
        lax.shift_right_logical(i, 1),
    )


def solves(a, i, key):
    matrix, right = a[:, :, :4] + 3 * jnp.eye(4), a[:, :, 1:]
    flags = [
        dict(zip(("left_side", "lower", "transpose_a", "unit_diagonal"), map(bool, bits), strict=True))
        for bits in np.ndindex(2, 2, 2, 2)
    ]
    return [lax.linalg.triangular_solve(matrix, right, **each) for each in flags]


def draws(a, i, key):
    keys = jax.random.split(jax.random.fold_in(key, i[0]), 3)
    each = jax.vmap(lambda key: jax.random.normal(key, (2, 3)))(keys)
    others = (
        jax.random.uniform(keys[1], (5,)),
        jax.random.randint(keys[2], (9,), 0, 77),
        jax.random.permutation(key, 6),
    )
    seeded = jax.random.key_data(jax.random.key(i[0]))
    return each, others, seeded, jax.random.categorical(key, a), jax.random.bits(key, (3,), jnp.uint8)


def loops(a, i, key):
    scanned = [lax.scan(lambda c, x: (c + x.sum(), c * x), 1.0, a, reverse=way) for way in (False, True)]
    halved = jax.vmap(lambda x: lax.while_loop(lambda s: s[0] > 0.1, lambda s: (s[0] / 2, s[1] + 1), (x, 0)))(
        a[0, 0]
    )
    return scanned, halved, [lax.switch(n, [jnp.sin, jnp.cos, jnp.exp], a) for n in i]


PROGRAMS = {
    "odd values": lambda a, i, key: [getattr(lax, name)(ODD + 0 * a[0, 0, 0]) for name in UNARY.split()],
    "special": lambda a, i, key: [
        f(x) for f in (lax.lgamma, lax.erf, lax.erfc, lax.erf_inv) for x in (a, ODD)
    ],
    "pairs": lambda a, i, key: [
        f(ODD[:, None], ODD) for f in (jnp.maximum, jnp.minimum, jnp.divide, jnp.less_equal)
    ],
    "rounding": lambda a, i, key: (
        jnp.round(ODD),
        lax.round(ODD),
        jnp.asarray(ODD).astype(jnp.int32),
        a.astype(int),
    ),
    "powers": lambda a, i, key: (
        a**2,
        a**-3,
        jnp.abs(a) ** a,
        2.0**i,
        lax.clamp(-0.5, a, 0.5),
        special.digamma(a**2),
        special.polygamma(1, a**2),
        special.polygamma(3, a**2 + 0.1),
    ),
    "whole numbers": whole_numbers,
    "shapes": lambda a, i, key: (
        (
            a[1, ::2, -1:0:-2],
            a.T.reshape(-1, 6),
            jnp.tile(a, (2, 1, 1)),
            jnp.split(a, [1, 3], 2),
            jnp.unstack(a, axis=1),
        ),
        lax.pad(a, 7.0, [(1, -1, 0), (-2, 2, 1), (0, 0, 2)]),
        jnp.stack([a, a], 2),
    ),
    "reductions": lambda a, i, key: (
        (a.sum((0, 2)), a.prod(1), a.max(-1), a[:0].max(0, initial=-jnp.inf), (a > 0).any(0), (a > 0).all(1)),
        (a.argmax(1), jnp.argmin(ODD), jnp.cumsum(a, 1), lax.cummax(a, 2, True), jnp.cumprod(a, 0)),
        (
            jnp.sort(a, 1),
            jnp.argsort(ODD),
            jnp.searchsorted(jnp.sort(ODD), a),
            jnp.searchsorted(jnp.sort(ODD), ODD, "right"),
        ),
    ),
    "products": lambda a, i, key: (
        jnp.einsum("abc,adc->dab", a, a),
        jnp.einsum("abc,de->abcde", a, a[0]),
        i @ i,
    ),
    "look-ups": lambda a, i, key: (
        (
            a[i],
            a[:, i],
            a[i, :, i[::-1]],
            a.at[i].get(mode="fill", fill_value=9),
            jnp.take(a, i, 1),
            a[i[0], i[1]],
        ),
        jax.vmap(lambda row, n: lax.dynamic_slice(row, (n, 1), (2, 3)))(a, i[:3]),
        jnp.take_along_axis(a, jnp.argsort(a, 1), 1),
    ),
    "updates": lambda a, i, key: (
        (
            a.at[i].add(1.0),
            a.at[:, i].mul(2.0),
            a.at[i, 0].max(a[0, 0]),
            a.at[..., i].min(0.1),
            a.at[i].add(1, mode="clip"),
        ),
        (a.at[i[0]].set(a[0] * 3), lax.dynamic_update_slice(a, a[:1, :2, :2], tuple(i[:3]))),
        jax.vmap(lambda row, n: row.at[n].add(1.0))(a, i[:3]),
    ),
    "factors": lambda a, i, key: (
        (
            jnp.linalg.cholesky(positive(a)),
            jnp.linalg.cholesky(positive(a).at[1].mul(-1)),
            jnp.linalg.eigvalsh(positive(a)),
        ),
        (
            jnp.linalg.inv(positive(a)),
            jnp.linalg.slogdet(a[..., :4]),
            lax.linalg.lu(a),
            linalg.expm(a[0, :, :4]),
        ),
    ),
    "triangular solves": solves,
    "draws": draws,
    "loops": loops,
    "derivatives": lambda a, i, key: jax.hessian(
        lambda x: stats.multivariate_normal.logpdf(a[1, :, :4], x[i[:4]], positive(a[0] * x)).sum()
    )(a[2, 0]),
}


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", PROGRAMS)
def test_numpy_gives_what_xla_gives(name, double):
    def flat(*args):
        return jax.tree.leaves(PROGRAMS[name](*args))

    with jax.enable_x64(double), np.errstate(all="ignore"):
        reference, program = jax.jit(flat), None
        for seed in range(4):
            random = np.random.default_rng(seed)
            args = (
                jnp.asarray(random.normal(size=(3, 4, 5))),
                jnp.asarray(random.integers(-7, 7, 5)),
                jax.random.key(seed),
            )
            program = program or Program(flat, args)
            (found,) = program.run(INTERPRETED, [args], to_host=True)
            assert program.tier(0, args) == INTERPRETED, "The program was left to XLA."
            for number, (own, theirs) in enumerate(zip(found, reference(*args), strict=True)):
                close = {"rtol": 1e-10, "atol": 1e-12} if double else {"rtol": 2e-3, "atol": 1e-4}
                np.testing.assert_allclose(own * 1.0, theirs * 1.0, **close, err_msg=f"output {number}")
                assert own.dtype == theirs.dtype and own.shape == theirs.shape, number


def test_an_operation_with_no_rule_is_left_to_xla(compilations):
    assert float(compiled(lambda x: jnp.fft.fft(x).real[0])(np.arange(4.0))) == 6
    assert compilations


def test_a_loop_that_runs_long_is_left_to_xla(compilations):
    count = compiled(
        lambda n: lax.while_loop(lambda s: s[0] < n, lambda s: (s[0] + 1, s[1] + s[0]), (0, 0))[1]
    )
    assert int(count(np.array(10))) == 45 and not compilations
    assert int(count(np.array(10**8))) == 10**8 * (10**8 - 1) // 2 and compilations

"""Calls of every operation that the interpreter runs, over its parameters and at the edges of its types.

A case is a function and its arguments. They are arguments so that XLA does not work the result out as it compiles.
"""

import itertools
from functools import partial
from inspect import signature

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy import special

RANDOM = np.random.default_rng(0)
BOTH = (False, True)
MODES = ("clip", "fill", "promise_in_bounds")
BLOCK, SQUARES = RANDOM.normal(size=(3, 4, 5)), RANDOM.normal(size=(2, 4, 4)) + 3 * np.eye(4)
#: With ties, both zeros, infinities and NaN.
TIED = RANDOM.choice([0.0, -0.0, 1.0, 1.0, -2.0, 3.0, np.inf, -np.inf, np.nan], (3, 4, 5))
WHOLE = RANDOM.integers(-100, 100, (3, 4, 5))


def floats(dtype):
    below_half, odd = np.nextafter(dtype(0.5), dtype(0)), 2 ** np.finfo(dtype).nmant + 1
    sizes = np.array([0, 1e-6, below_half, 0.5, 1, 1.5, 2, 2.5, 7.3, 300, odd, 3e9, 3e19, np.inf], dtype)
    return np.r_[sizes, -sizes, dtype(np.nan)]


def integers(dtype):
    least, most, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, np.iinfo(dtype).bits
    values = [0, 1, 2, 7, bits - 1, bits, most - 1, most, -1, -2, -7, least + 1, least]
    return np.array([value for value in values if value >= least], dtype)


def pairs(values):
    return np.meshgrid(values, values)


def each(names, *args, **options):
    return [getattr(lax, name)(*args, **options) for name in names.split()]


def of_one_float(x):
    accuracies = (None, lax.AccuracyMode.DEFAULT)
    moderate = jnp.where(jnp.isfinite(x) & (abs(x) > 100), 3, x)
    return (
        [each("exp exp2 expm1 log log1p logistic sqrt rsqrt cbrt tanh", x, accuracy=a) for a in accuracies],
        [each("sin cos tan", moderate, accuracy=a) for a in accuracies],
        [each("log2", x, accuracy=a) for a in accuracies if hasattr(lax, "log2")],
        each("abs neg sign floor ceil square is_finite sinh cosh asin acos atan asinh acosh atanh", x),
        each("lgamma digamma erf erfc erf_inv", moderate),
        [lax.polygamma(jnp.asarray(order, moderate.dtype), jnp.abs(moderate) + 0.25) for order in (1, 2)],
        [lax.round(x, method) for method in lax.RoundingMethod],
        [lax.integer_pow(moderate, y) for y in (-3, -2, 0, 1, 2, 3)],
        1 / lax.sign(x),
        [lax.erfc(moderate, accuracy=a) for a in accuracies if "accuracy" in signature(lax.erfc).parameters],
        jax.vmap(jax.grad(lambda x: lax.asin(x) + x * x))(moderate / 8),
    )


def of_two_floats(x, y):
    return (
        each("add sub mul div max min atan2 eq ne lt le gt ge", x, y),
        lax.rem(x, y),
        lax.pow(x, jnp.where(abs(y) > 10, y * jnp.inf, y)),
        lax.pow(jnp.clip(x, -9, 9), jnp.clip(y, -3, 3).astype(int)),
        lax.nextafter(x + 0.25, y) > x + 0.25,  # XLA flushes the neighbours of zero to zero
        lax.clamp(x, x[::-1, ::-1] / 2, y),
        [p.bind(x, y) for name in ("lt_to_p", "le_to_p") if (p := getattr(lax, name, None))],
    )


def of_integers(x, y):
    signed = each("abs", x) if x.dtype.kind == "i" else []
    return (
        each("add sub mul div rem max min eq ne lt le gt ge shift_left shift_right_logical", x, y),
        each("bitwise_and bitwise_or bitwise_xor", x, y),
        each("neg sign square bitwise_not", x) + signed,
        [lax.integer_pow(x, power) for power in (0, 3, 300)],
        lax.clamp(x, x[::-1, ::-1], y),
        [lax.select_n(y.astype(int) % count, *[x + n for n in range(count)]) for count in (1, 3, 70)],
    )


def of_flags(x, y):
    return (
        each("max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor", x, y),
        (~x, lax.select_n(x, y), lax.select_n(x, y, ~y), lax.select_n(x[0, 0], x, y), x @ y),
    )


def conversions(*arrays):
    kinds = (bool, "int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64")
    return (
        [lax.convert_element_type(x, kind) for x in arrays for kind in kinds],
        [lax.bitcast_convert_type(arrays[0], kind) for kind in ("int32", "uint32")],
        jnp.sin(jnp.asarray(2)) * jnp.full_like(1.5, arrays[0][1]),
    )


def shapes(x):
    paddings = [(1, -1, 0), (-2, 2, 1), (0, 0, 2)], [(-3, 1, 0), (5, -6, 1), (0, 0, 0)]
    return (
        (
            lax.broadcast_in_dim(x[:1], (2, 3, 4, 5), (1, 2, 3)),
            lax.broadcast_in_dim(x, (3, 40, 4, 5), (0, 2, 3)),
        ),
        (lax.reshape(x, (6, 10)), lax.reshape(x, (60,), (2, 0, 1)), x.T, x.mT),
        (lax.squeeze(x[:1, :1], (0,)), lax.squeeze(x[:1, :1], (0, 1)), lax.rev(x, (0, 2)), lax.rev(x, (1,))),
        (lax.slice(x, (0, 1, 2), (3, 3, 2)), lax.slice(x, (1, 0, 0), (3, 4, 5), (1, 3, 2))),
        [lax.tile(x, reps) for reps in ((2, 1, 3), (1, 0, 1))],
        [(lax.concatenate([x, x + 1], a), jnp.stack([x, x + 1], a), jnp.unstack(x, axis=a)) for a in (0, 2)],
        (lax.split(x, (1, 0, 2), 0), lax.split(x, (4, 1), 2)),
        [lax.pad(x, x[0, 0, 0], config) for config in paddings]
        + [lax.pad(x[:0, 0, 0], x[0, 0, 1], [(1, 2, 1)])],
        (lax.broadcasted_iota("int8", (2, 300), 1), lax.broadcasted_iota("float32", (3, 2), 0)),
        (lax.empty((2,), "int32").at[:].set(1), lax.empty((1, 3), "float64").at[:].set(2)),
        (jnp.copy(x), lax.stop_gradient(x), lax.optimization_barrier((x, x))),
        (checkpoint_name(x, "one"), checkpoint_name(x, "other")),
    )


def reductions(x, whole):
    subsets, small = ((), (1,), (2, 0)), whole.astype("int8")
    return (
        [each("reduce_sum reduce_prod reduce_max reduce_min", own, a) for own in (x, small) for a in subsets],
        [each("reduce_or reduce_and", own, axes) for own in (x > 0, small) for axes in subsets[1:]],
        each("reduce_sum reduce_prod reduce_max reduce_min", x[:0], (0,)),
        each("reduce_or reduce_and", x[:0] > 0, (0,)),
        [each("argmax argmin", own, *way) for own in (x, x > 0) for way in ((0, "int32"), (2, "uint8"))],
        [each("cumsum cumprod cummax", own, *way) for own in (x, small) for way in ((0, True), (2, False))],
    )


def sorts(x, whole):
    return (
        [lax.sort((x, whole % 2, whole), axis, True, keys) for axis, keys in ((0, 1), (2, 2))],
        (lax.sort(whole, 1, False), lax.sort(x > 0), lax.sort(x[:, :0], 1)),
    )


def gathers(x, index):
    window = lax.GatherDimensionNumbers(offset_dims=(0, 2), collapsed_slice_dims=(1,), start_index_map=(2, 1))
    both = jnp.stack([index, index[::-1]], 1)
    promised = {"unique_indices": True, "indices_are_sorted": True}
    return (
        [lax.gather(x, both, window, (2, 1, 3), mode=mode) for mode in MODES],
        [jnp.take(x, index, 1, fill_value=fill) for fill in (None, 1)],
        x.at[jnp.arange(2)].get(**promised),
        jax.vmap(lambda row, i: jnp.take(row, i, 1, mode="clip"), (1, 0))(x, both[:4]),
        [
            lax.dynamic_slice(x, (i, i, index[1]), s)
            for i, s in ((index[2], (2, 1, 3)), (index[-1], (1, 0, 5)))
        ],
        [lax.dynamic_update_slice(x, x[:1, :2, 1:3], (i, i, index[1])) for i in (index[2], index[-1])],
    )


def scatters(x, index):
    window = lax.ScatterDimensionNumbers((0, 2), (1,), (2, 1))
    both, updates = jnp.stack([index, index[::-1]], 1), x.ravel()[: 6 * len(index)].reshape(2, -1, 3)
    promised = {"unique_indices": True, "indices_are_sorted": True}
    combining = "scatter_add scatter_sub scatter_mul scatter_min scatter_max"
    rows = lax.ScatterDimensionNumbers((1, 2), (0,), (0,))
    return (
        [each(combining, x, both, updates, window, mode=mode) for mode in MODES],
        each(f"scatter {combining}", x, jnp.array([[0], [2]]), x[::-2], rows, **promised),
        [x.at[:, index].set(x[:, :1], mode=mode) for mode in MODES],  # the same value, in whichever order
        jax.vmap(lambda row, i: row.at[i].add(1), (1, 0))(x, both[:4]),
    )


def products(x, whole):
    small, narrow = whole.astype("int8"), x.astype("float32")
    numbers = [(((2,), (2,)), ((0,), (0,))), (((2, 0), (2, 0)), ((), ())), (((), ()), ((2, 1), (2, 1)))]
    return (
        [
            lax.dot_general(x, x + 1, own, p)
            for own, p in zip(numbers, (None, "highest", "high"), strict=True)
        ],
        [lax.dot_general(small, small, numbers[0], None, kind) for kind in (None, "int32", "float32")],
        lax.dot_general(narrow, narrow, numbers[0], preferred_element_type="float64").astype("float32"),
        x[0, :, :0] @ x[0, :0],
    )


def factors(a):
    positive, names = a @ a.mT, ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
    unread = jnp.where(jnp.tri(4, dtype=bool), positive, jnp.nan)
    spectra = [lax.linalg.eigh(unread, symmetrize_input=False, sort_eigenvalues=flag) for flag in BOTH]
    return (
        [lax.linalg.cholesky(own, symmetrize_input=False) for own in (unread, positive.at[1].mul(-1))],
        [lax.linalg.lu(own) for own in (a, a[0, :3], a[..., :2], a.at[:, :, 1].set(0))],
        [(values, vectors * vectors[:, :1]) for vectors, values in spectra],  # a vector's sign is arbitrary
        [
            lax.linalg.triangular_solve(own, own.mT, **dict(zip(names, flags, strict=True)))
            for own in (a, a[0])
            for flags in itertools.product(BOTH, BOTH, BOTH, [own.ndim == 2], BOTH)
        ],
    )


def draws(*seeds):
    keys = [jax.random.key(seed) for seed in seeds]
    several = jax.random.split(jax.random.wrap_key_data(jax.random.key_data(keys[0])), (2, 3))
    others = [several, jax.random.split(jax.random.clone(keys[1])), jax.random.fold_in(keys[1], seeds[0])]
    return (
        [jax.random.key_data(key) for key in keys + others],
        [jax.random.bits(keys[0], (bits // 8,), f"uint{bits}") for bits in (8, 16, 32, 64)],
        jax.vmap(lambda key: jax.random.bits(key, (2, 2)))(several[0]),
    )


def loops(x, index):
    def halve(start, limit, by):
        return lax.while_loop(lambda s: s[0] > limit, lambda s: (s[0] / by, s[1] + 1), (start, 0))

    def step(state, row):
        return (state[0] + row.sum(), state[1] * x[0, 0, 0]), (state[0] * row, index)

    return (
        [lax.scan(step, (1.0, 2.0), x[:n], reverse=n == 3, unroll=n) for n in (1, 3)],
        lax.scan(lambda state, _: (state * 2, state), x, length=2),
        lax.scan(lambda state, row: (state + row, row > 0), x[0], x[:0]),
        (halve(x.max(), 0.1, 2.0), jax.vmap(halve, (0, None, None))(x[0, 0], x.max() / 9, x.max())),
        [lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], x) for i in index[:3]],
        jax.grad(lambda x: lax.cond(index[0] > 0, lambda: jnp.sin(x[index % 3]).sum(), x.sum))(x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        lax.platform_dependent(x, cuda=jnp.sin, tpu=jnp.exp, default=jnp.cos),
    )


def calls(x):
    def with_rules(closed, zeros):
        fn = (lambda y: y * x) if closed else (lambda y: y * 2)
        forward, backward = jax.custom_jvp(fn), jax.custom_vjp(fn)
        forward.defjvp(lambda y, t: (fn(*y), fn(*t)), symbolic_zeros=zeros)
        backward.defvjp(lambda y: (fn(y), None), lambda _, g: (fn(g),), symbolic_zeros=zeros)
        return forward(x), backward(x)

    def solve(b, by):
        return lax.custom_linear_solve(lambda y: y * by, b, lambda _, y: y / by, symmetric=True)

    everything = jax.checkpoint_policies.everything_saveable
    return (
        (jax.jit(jnp.sin, keep_unused=True)(x), jax.jit(jnp.cos)(x), special.xlogy(x, x * x)),
        jax.checkpoint(jnp.sin, prevent_cse=False, policy=everything)(x),
        jax.value_and_grad(lambda x: jax.checkpoint(jnp.sin)(x).sum())(x),
        (with_rules(False, False), with_rules(True, True), solve(x, 2.0), solve(x, x + 9)),
        jax.custom_batching.sequential_vmap(jnp.sin)(x),
        jax.custom_batching.sequential_vmap(lambda a, b: (a + b, a * x))(x, x),
    )


INDEX = np.array([0, 1, 3, 1, -1, 4, 2, 9])
INTERPRETED = {
    **{f"one {kind.__name__}": (of_one_float, floats(kind)) for kind in (np.float32, np.float64)},
    **{f"two of {kind.__name__}": (of_two_floats, *pairs(floats(kind))) for kind in (np.float32, np.float64)},
    **{kind: (of_integers, *pairs(integers(kind))) for kind in ("int8", "uint32", "int64")},
    "flags": (of_flags, *pairs(BOTH)),
    "conversions": (
        conversions,
        floats(np.float32),
        floats(np.float64),
        integers("int64"),
        integers("uint32"),
    ),
    "shapes": (shapes, BLOCK),
    "reductions": (reductions, TIED, WHOLE),
    "sorts": (sorts, TIED, WHOLE),
    "gathers": (gathers, BLOCK, INDEX),
    "gathers of flags": (gathers, BLOCK > 0, INDEX.astype("int8")),
    "gathers at huge indices": (gathers, WHOLE, INDEX.astype("uint64")),
    "scatters": (scatters, np.where(WHOLE % 9, BLOCK, TIED), INDEX),
    "scatters of integers": (scatters, WHOLE.astype("int8"), INDEX.astype("uint32")),
    "products": (products, BLOCK, WHOLE),
    "factors": (factors, SQUARES),
    "draws": (draws, np.int32(-5), np.int64(-(2**40) - 1), np.int8(-3), np.uint32(2**32 - 1)),
    "loops": (loops, BLOCK, np.array([1, -4, 7])),
    "calls": (calls, BLOCK),
}

#: Values of parameters that no rule covers.
LEFT_TO_XLA = {
    "apply": (lambda x: x.at[1].apply(jnp.exp), BLOCK),
    "one-hot": (
        lambda x, i: lax.gather(
            x, i, lax.GatherDimensionNumbers((), (0,), (0,)), (1,), mode=lax.GatherScatterMode.ONE_HOT
        ),
        BLOCK[0, 0],
        INDEX[:, None],
    ),
    "an algorithm": (lambda x: jnp.dot(x, x, precision="F32_F32_F32"), SQUARES[0]),
    "a narrow product": (
        lambda x: lax.dot(x, x, preferred_element_type="float32"),
        WHOLE.astype("int32")[0, :, :4],
    ),
    "a typed product": (lambda x: lax.mul(x, x, out_dtype="int32"), WHOLE.astype("int8")),
    "a tolerance": (partial(lax.exp, accuracy=lax.Tolerance(atol=1e-2)), BLOCK),
    "the upper triangle": (partial(lax.linalg.eigh, lower=False, symmetrize_input=False), SQUARES),
    "some eigenvalues": (partial(lax.linalg.eigh, subset_by_index=(0, 4)), SQUARES),
    "another eigensolver": (
        partial(lax.linalg.eigh, implementation=lax.linalg.EighImplementation.QR),
        SQUARES,
    ),
    "another generator": (lambda seed: jax.random.key_data(jax.random.key(seed, impl="rbg")), np.int32(1)),
    "another generator's key": (
        lambda x: jax.random.key_data(jax.random.wrap_key_data(x, impl="rbg")),
        np.ones(4, "uint32"),
    ),
    "a split of bits": (lambda x: lax.bitcast_convert_type(x, "uint8"), BLOCK),
    "half precision": (lambda x: (x.astype("bfloat16") * 3).astype(float), BLOCK),
}

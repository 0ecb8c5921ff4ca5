"""JAX's operations in NumPy. A rule takes an equation, and returns a function of its inputs.

A rule sees only the values of parameters that `parameters.py` allows. An operation that has no rule, or whose rule
returns None, leaves the whole program to XLA.
"""

import functools
import importlib
import inspect
import itertools
import math
import operator
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import lax

from emjax._arrays.keys import is_key
from emjax._arrays.linalg import numpy_cholesky, numpy_eigh, numpy_solve_triangular
from emjax._runtime import numpy_indexing as indexing
from emjax._runtime import numpy_random as random
from emjax._symbolic.jaxprs import JaxprEqn, shape_of

Rule = Callable[[JaxprEqn], Callable[..., Any] | None]


def _dtype(eqn: JaxprEqn) -> Any:
    return numpy_dtype(eqn.outvars[0].aval)


def numpy_dtype(aval: Any) -> np.dtype:
    return np.dtype(np.uint64 if is_key(aval) else aval.dtype)


def _converted(eqn: JaxprEqn) -> Callable[..., Any]:
    dtype = _dtype(eqn)
    if dtype.kind not in "iu" or numpy_dtype(eqn.invars[0].aval).kind != "f":
        return lambda x: x.astype(dtype)
    least, most = (dtype.type(end) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))
    # XLA makes NaN zero, and saturates.
    return lambda x: np.where(x >= most, most, np.where(x <= least, least, np.nan_to_num(x).astype(dtype)))


def _divide(x: Any, y: Any) -> Any:
    """Whole numbers are rounded towards zero."""
    if x.dtype.kind == "f":
        return x / y
    return np.where(y == 0, ~x.dtype.type(0), (x - np.fmod(x, y)) // y)


def _remainder(x: Any, y: Any) -> Any:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _select(which: Any, *cases: Any) -> Any:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        result = np.where(which if which.dtype == bool else which >= number, case, result)
    return result


def _power(x: Any, y: int) -> Any:
    if y == 2:
        return x * x
    # The exponent may not fit in a narrow integer, and a float may not hold whether it is odd.
    wide = np.uint64 if x.dtype.kind in "iu" else np.float64
    return (x.astype(wide) ** y).astype(x.dtype)


def _round_away(x: Any) -> Any:
    """Adding a half would itself round."""
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _rank(x: Any) -> Any:
    """In the total order of floats, in which -0 is below 0, and NaN lies beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"int{8 * x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _shift_right(x: Any, by: Any) -> Any:
    unsigned = f"uint{8 * x.itemsize}"
    return (x.astype(unsigned) >> by.astype(unsigned)).astype(x.dtype)


def _broadcast(eqn: JaxprEqn) -> Callable[..., Any]:
    shape, dtype = eqn.params["shape"], _dtype(eqn)
    sizes = dict(zip(eqn.params["broadcast_dimensions"], shape_of(eqn.invars[0]), strict=True))
    spread = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def filled(x: Any) -> np.ndarray:
        result = np.empty(shape, dtype)
        result[...] = x.reshape(spread)
        return result

    if spread == shape:
        return lambda x: x.reshape(shape)
    # A view takes longer to make than a small array does to fill.
    return filled if math.prod(shape) < 2048 else lambda x: np.broadcast_to(x.reshape(spread), shape)


def _dot(eqn: JaxprEqn) -> Callable[..., Any]:
    (summed, batched), shape, dtype = eqn.params["dimension_numbers"], shape_of(eqn.outvars[0]), _dtype(eqn)

    def layout(side: int) -> tuple[list[int], list[int]]:
        own = shape_of(eqn.invars[side])
        rest = [axis for axis in range(len(own)) if axis not in (*summed[side], *batched[side])]
        groups = (batched[1], summed[1], rest) if side else (batched[0], rest, summed[0])
        return [axis for axes in groups for axis in axes], [
            math.prod(own[axis] for axis in axes) for axes in groups
        ]

    (left_order, left), (right_order, right) = layout(0), layout(1)
    product = np.multiply if left[2] == 1 else np.matmul
    return lambda a, b: product(
        a.transpose(left_order).reshape(left), b.transpose(right_order).reshape(right), dtype=dtype
    ).reshape(shape)


def _reduction(ufunc: np.ufunc, empty: float | None = None) -> Rule:
    def rule(eqn: JaxprEqn) -> Callable[..., Any] | None:
        dtype = _dtype(eqn)
        if empty is not None and not math.prod(shape_of(eqn.invars[0])):
            return (lambda _: np.full(shape_of(eqn.outvars[0]), empty, dtype)) if dtype.kind == "f" else None
        return functools.partial(ufunc.reduce, axis=tuple(eqn.params["axes"]), dtype=dtype)

    return rule


def _running(ufunc: np.ufunc) -> Rule:
    def run(x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
        turned = (axis,) * reverse
        return np.flip(ufunc.accumulate(np.flip(x, turned), axis, x.dtype), turned)

    return _given(run)


def _sort(*operands: np.ndarray, dimension: int, num_keys: int) -> list[np.ndarray]:
    order = np.lexsort(operands[:num_keys][::-1], dimension)
    return [np.take_along_axis(operand, order, dimension) for operand in operands]


def _triangular_solve(
    a: np.ndarray,
    b: np.ndarray,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> np.ndarray:
    if transpose_a == left_side:  # x a = b is aᵀ xᵀ = bᵀ
        a, lower = a.mT, not lower
    a = np.where(np.eye(a.shape[-1], dtype=bool), 1, a) if unit_diagonal else a
    return (
        numpy_solve_triangular(a, b, lower=lower)
        if left_side
        else numpy_solve_triangular(a, b.mT, lower=lower).mT
    )


def _lu(matrices: np.ndarray) -> list[np.ndarray]:
    """Elimination with row exchanges: both factors in one matrix, the exchanges, and the order that they give."""
    batch, (rows, columns) = matrices.shape[:-2], matrices.shape[-2:]
    a = matrices.reshape(math.prod(batch), rows, columns).copy()
    each, order = np.arange(len(a)), np.tile(np.arange(rows, dtype=np.int32), (len(a), 1))
    pivots = np.zeros((len(a), min(rows, columns)), np.int32)
    for k in range(min(rows, columns)):
        pivots[:, k] = pivot = k + np.abs(a[:, k:, k]).argmax(1)
        for table in (a, order):
            table[each, k], table[each, pivot] = table[each, pivot], table[each, k]
        a[:, k + 1 :, k] /= np.where(a[:, k, k] == 0, 1, a[:, k, k])[:, None]
        a[:, k + 1 :, k + 1 :] -= a[:, k + 1 :, k, None] * a[:, None, k, k + 1 :]
    return [part.reshape(batch + part.shape[1:]) for part in (a, pivots, order)]


def _each(fn: Callable[[float], float], x: Any) -> Any:
    """For the standard library's special functions. Importing SciPy's takes as long as a small fit."""
    return np.asarray(np.frompyfunc(fn, 1, 1)(x), x.dtype)


def _log_gamma(x: Any) -> Any:
    pole = (x <= 0) & (x == np.floor(x)) | (np.abs(x.astype(float)) > 1e305)
    return np.where(pole, np.inf, _each(math.lgamma, np.where(pole, 1, x)))


def _inverse_erf(x: Any) -> Any:
    size = np.abs(x.astype(float))
    tail = -_each(NormalDist().inv_cdf, np.where(size < 1, (1 - size) / 2, 0.5)) / math.sqrt(2)
    # 1 - size has rounded.
    tail = np.where(size < 1e-4, math.sqrt(math.pi) / 2 * (size + math.pi / 12 * size**3), tail)
    return np.copysign(np.where(size < 1, tail, np.where(size == 1, np.inf, np.nan)), x).astype(x.dtype)


def _polygamma(order: Any, x: Any) -> Any:
    """Only a positive argument is sure to be read as XLA reads it."""
    if not (x > 0).all():
        return np.asarray(lax.polygamma(order, x))
    return importlib.import_module("scipy.special").polygamma(order, x).astype(x.dtype)


def _digamma(x: Any) -> Any:
    """At zero, releases of XLA differ."""
    return (
        np.asarray(lax.digamma(x)) if (x == 0).any() else importlib.import_module("scipy.special").digamma(x)
    )


def _fixed(fn: Callable[..., Any]) -> Rule:
    return lambda eqn: fn


def _random_bits(eqn: JaxprEqn) -> Any:
    shape, width = eqn.params["shape"], eqn.params["bit_width"]
    if eqn.primitive.multiple_results:
        return lambda keys: [random.bits(keys, shape, width)]
    return lambda keys: random.bits(keys, shape, width)


def _given(fn: Callable[..., Any]) -> Rule:
    """For a function that takes, by name, those of the equation's parameters that bear on its result."""
    names = inspect.signature(fn).parameters.keys()
    return lambda eqn: functools.partial(fn, **{name: eqn.params[name] for name in names & eqn.params.keys()})


def _slice(eqn: JaxprEqn) -> Callable[..., Any]:
    first, last = eqn.params["start_indices"], eqn.params["limit_indices"]
    return operator.itemgetter(tuple(map(slice, first, last, eqn.params["strides"] or [1] * len(first))))


def _reshape(eqn: JaxprEqn) -> Callable[..., Any]:
    shape, order = shape_of(eqn.outvars[0]), eqn.params["dimensions"]
    if eqn.primitive.name == "squeeze" or order is None:
        return lambda x: x.reshape(shape)
    return lambda x: x.transpose(order).reshape(shape)


def _bitcast(eqn: JaxprEqn) -> Callable[..., Any] | None:
    dtype = _dtype(eqn)
    return (lambda x: x.view(dtype)) if shape_of(eqn.invars[0]) == shape_of(eqn.outvars[0]) else None


def own_branch(platforms: Any) -> np.int32:
    """Of a choice by platform: the CPU's, or else the default."""
    return np.int32(next(i for i, names in enumerate(platforms) if names is None or "cpu" in names))


def _iota(dtype: Any, shape: Any, dimension: int) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, sparse=True)[dimension].astype(dtype), shape)


_SAME_NAME = "add exp exp2 expm1 log log2 log1p sqrt cbrt square abs floor ceil sin cos tan sinh cosh tanh"
_SAME_NAME += " asin acos atan atan2 asinh acosh atanh nextafter"
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **dict(
        add_any=np.add,
        mul=np.multiply,
        sub=np.subtract,
        neg=np.negative,
        div=_divide,
        rem=_remainder,
        max=np.maximum,
    ),
    **dict(min=np.minimum, eq=np.equal, ne=np.not_equal, lt=np.less, le=np.less_equal, gt=np.greater),
    **{
        "ge": np.greater_equal,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
        "not": np.invert,
    },
    **dict(
        is_finite=np.isfinite, shift_left=np.left_shift, shift_right_logical=_shift_right, select_n=_select
    ),
    **dict(lgamma=_log_gamma, erf_inv=_inverse_erf, random_fold_in=random.folded_in),
    **dict(erf=functools.partial(_each, math.erf), erfc=functools.partial(_each, math.erfc)),
    "pow": lambda x, y: np.power(x, y, dtype=x.dtype),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),
    "lt_to": lambda x, y: _rank(x) < _rank(y),
    "le_to": lambda x, y: _rank(x) <= _rank(y),
    "digamma": _digamma,
    "polygamma": _polygamma,
}
_SCATTERS = {
    "": None,
    "-add": np.add,
    "-sub": np.subtract,
    "-mul": np.multiply,
    "-max": np.maximum,
    "-min": np.minimum,
}

RULES: dict[str, Rule] = {
    **{name: _fixed(fn) for name, fn in _ENTRYWISE.items()},
    "integer_pow": _given(_power),
    "convert_element_type": _converted,
    "bitcast_convert_type": _bitcast,
    "round": lambda eqn: np.rint if eqn.params["rounding_method"] else _round_away,
    "platform_index": _given(own_branch),
    **dict.fromkeys(("empty", "empty2"), lambda eqn: lambda: np.zeros(shape_of(eqn.outvars[0]), _dtype(eqn))),
    # Shapes
    **dict(broadcast_in_dim=_broadcast, reshape=_reshape, squeeze=_reshape, slice=_slice, iota=_given(_iota)),
    "transpose": _given(lambda x, permutation: x.transpose(permutation)),
    "rev": _given(lambda x, dimensions: np.flip(x, dimensions)),
    "tile": _given(lambda x, reps: np.tile(x, reps)),
    "concatenate": _given(lambda *parts, dimension: np.concatenate(parts, dimension)),
    "stack": _given(lambda *parts, axis: np.stack(parts, axis)),
    "unstack": _given(lambda x, axis: list(np.moveaxis(x, axis, 0))),
    "split": _given(lambda x, sizes, axis: np.split(x, list(itertools.accumulate(sizes[:-1])), axis)),
    "dynamic_slice": _given(lambda x, *starts, slice_sizes: x[indexing.window(x, starts, slice_sizes)]),
    "dynamic_update_slice": _fixed(indexing.update_slice),
    **dict(pad=indexing.pad, gather=indexing.gather, sort=_given(_sort)),
    **{f"scatter{name}": functools.partial(indexing.scatter, ufunc) for name, ufunc in _SCATTERS.items()},
    # Reductions
    **dict(reduce_sum=_reduction(np.add), reduce_prod=_reduction(np.multiply)),
    **dict(reduce_max=_reduction(np.maximum, -np.inf), reduce_min=_reduction(np.minimum, np.inf)),
    **dict(reduce_or=_reduction(np.bitwise_or), reduce_and=_reduction(np.bitwise_and)),
    **dict(cumsum=_running(np.add), cumprod=_running(np.multiply), cummax=_running(np.maximum)),
    "argmax": _given(lambda x, axes, index_dtype: x.argmax(*axes).astype(index_dtype)),
    "argmin": _given(lambda x, axes, index_dtype: x.argmin(*axes).astype(index_dtype)),
    # Linear algebra
    **dict(dot_general=_dot, cholesky=_fixed(numpy_cholesky), lu=_fixed(_lu)),
    "eigh": _fixed(lambda a: numpy_eigh(np.tril(a))[::-1]),
    "triangular_solve": _given(_triangular_solve),
    # Random numbers
    **dict(random_seed=_fixed(random.seeded), random_wrap=_fixed(random.packed)),
    **dict(random_unwrap=_fixed(random.unpacked), random_split=_given(random.split)),
    "random_bits": _random_bits,
}

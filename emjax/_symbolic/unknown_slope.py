"""A derivative that is NaN wherever it is used, and that spoils nothing where it is not.

To multiply a tangent by NaN would spoil every gradient that it is a part of, even behind a `where` that discards it,
since zero times NaN is NaN. So a primitive stands in for that product: it is zero if either factor is, and else NaN.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
_PRODUCT = Primitive("emjax_unknown_product")


def with_unknown_slope(values: T, sources: Any, unknown: Any = True) -> T:
    """`values`, whose derivative by anything that moves `sources` is NaN, if the scalar `unknown` holds."""
    zeros = [_zero(leaf).sum() for leaf in jax.tree.leaves(sources) if is_differentiable(leaf)]
    if not zeros:
        return values
    zero = jnp.where(unknown, sum(zeros), 0)

    def marked(leaf: Any) -> Any:
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            return leaf
        return leaf + _zero(jnp.broadcast_to(zero.astype(dtype), jnp.shape(leaf)))

    return jax.tree.map(marked, values)


def is_differentiable(value: Any) -> bool:
    """Whether a transform may ask for a derivative by this."""
    return isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating)


@jax.custom_jvp
def _zero(value: Array) -> Array:
    """It reads the value, so that `vmap` batches it wherever it batches its derivative."""
    return jnp.asarray(value > 0, jnp.result_type(value)) * 0


@_zero.defjvp
def _slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero = _zero(*primals)
    return zero, _PRODUCT.bind(*tangents, 1 + zero)  # so the higher derivatives are unknown too


def _product(first: Array, second: Array) -> Array:
    return jnp.where((first == 0) | (second == 0), jnp.zeros_like(first), jnp.nan)


def _transposed(change: Any, first: Any, second: Any) -> list[Any]:
    change = ad.instantiate_zeros(change)
    if ad.is_undefined_primal(first):
        return [_PRODUCT.bind(change, second), None]
    return [None, _PRODUCT.bind(first, change)]


def _batched(factors: Any, axes: Any) -> tuple[Array, int]:
    pairs = zip(factors, axes, strict=True)
    stacked = (own[None] if axis is None else jnp.moveaxis(own, axis, 0) for own, axis in pairs)
    return _PRODUCT.bind(*jnp.broadcast_arrays(*stacked)), 0


_PRODUCT.def_impl(_product)
_PRODUCT.def_abstract_eval(lambda first, second: first)
ad.defjvp(
    _PRODUCT,
    lambda change, _, second: _PRODUCT.bind(change, second),
    lambda change, first, _: _PRODUCT.bind(first, change),
)
ad.primitive_transposes[_PRODUCT], batching.primitive_batchers[_PRODUCT] = _transposed, _batched
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_product, multiple_results=False))

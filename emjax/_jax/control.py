"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")


def is_plain() -> bool:
    """Whether this call is outside every JAX transform, so that values can be read."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here == get_opaque_trace_state())


def float_type() -> Any:
    """The floating dtype that JAX's setting asks for."""
    return jax.dtypes.canonicalize_dtype(float)


def epsilon() -> float:
    """The spacing of `float_type()` at one."""
    return float(jnp.finfo(float_type()).eps)


def by_precision(double: T, single: T) -> T:
    """The one of two constants that suits `float_type()`."""
    return double if epsilon() < 1e-10 else single


def impossible() -> float:
    """Stands for the log of zero: its exponential is zero too, but zero times it is zero."""
    return by_precision(-1e100, -1e15)


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`where` over pytrees, with one scalar condition."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(condition, *_alike(a, b)), chosen, otherwise)


def _alike(a: Any, b: Any) -> tuple[Array, Array]:
    dtype = jnp.result_type(a, b)
    return jnp.asarray(a, dtype), jnp.asarray(b, dtype)


def cast_like(tree: T, like: T) -> T:
    """`tree` with the dtypes of `like`, as a loop's carry needs."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, like)


def once_if(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, else `otherwise`.

    Under `vmap` it runs only if some lane needs it. A batched `cond` would run both branches, and XLA
    lifts the body out of a batched loop of zero or one trips.
    """
    if isinstance(condition, bool):
        return compute() if condition else otherwise
    otherwise = cast_like(otherwise, otherwise)

    def only_if(condition: Array) -> T:  # the pass counter knows it by this name
        result = lax.cond(_in_any_lane(condition), lambda: cast_like(compute(), otherwise), lambda: otherwise)
        return select(condition, result, otherwise)

    return jax.jit(only_if)(condition)


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


_in_any_lane.def_vmap(lambda size, batched, flags: (_in_any_lane(flags.any()), False))


def materialised(array: Array) -> Array:
    """The array, stored before it is used. On a CPU, XLA fuses across a barrier, but not across a branch."""
    return lax.cond(lax.optimization_barrier(jnp.array(True)), lambda: array, lambda: jnp.zeros_like(array))


def map_in_batches(fn: Callable[[Any], T], xs: Any, limit: int) -> T:
    """`vmap(fn)(xs)`, at most `limit` at a time. The last batch is padded, so `fn` is compiled once."""
    count = len(jax.tree.leaves(xs)[0])
    if count <= limit:
        return jax.vmap(fn)(xs)
    if limit <= 1:
        return lax.map(fn, xs)
    batches = -(-count // limit)
    size = -(-count // batches)

    def split(x: Array) -> Array:
        padding = [(0, batches * size - count)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(batches, size, *x.shape[1:])

    results = lax.map(jax.vmap(fn), jax.tree.map(split, xs))
    return jax.tree.map(lambda y: y.reshape(batches * size, *y.shape[2:])[:count], results)


def all_finite(tree: Any) -> Array:
    """Whether every entry of a pytree is finite."""
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)], bool))


def take(tree: T, index: Any) -> T:
    """One index into the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def along_rows(flags: Array, leaf: Array) -> Array:
    """Give `flags` trailing axes, so that it broadcasts against the leading axes of `leaf`."""
    return flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))


@jax.custom_jvp
def change_in(value: Array) -> Array:
    """Zero, with the derivatives of `value`. Subtracting a copy might not give zero: XLA may round the two apart."""
    return jnp.zeros_like(value)


change_in.defjvp(lambda primals, tangents: (change_in(*primals), tangents[0]))


def same_to_rounding(first: Array, second: Array) -> Array:
    """Whether two computations of one vector agree. They need not be equal, even within one compiled program."""
    return jnp.all(jnp.abs(first - second) <= 16 * epsilon() * jnp.maximum(jnp.abs(first), jnp.abs(second)))

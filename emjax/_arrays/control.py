"""Branches, loops and selection, for the host and for a trace alike.

On the host they are Python's own, so a branch that is not taken is never traced. Under `vmap` they stay cheap.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.host import host, on_host, xp
from emjax._arrays.keys import is_key
from emjax._arrays.lanes import Lanes, lane_by_lane, vmap_on_host
from emjax._arrays.platform import platform
from emjax._arrays.precision import float_type

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    """Whether some leaf has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`where` over pytrees, with one scalar condition."""
    if (here := host()) is None:
        return jax.tree.map(
            lambda a, b: a if a is b else lax.select(condition, *_alike(a, b)), chosen, otherwise
        )
    if type(condition) is not Lanes:
        return chosen if condition else otherwise
    flags = condition.array[here.active]
    if flags.all() or not flags.any():
        return chosen if flags.all() else otherwise
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), chosen, otherwise)


def _alike(a: Any, b: Any) -> tuple[Array, Array]:
    dtype = jnp.result_type(a, b)
    return jnp.asarray(a, dtype), jnp.asarray(b, dtype)


def cast_like(tree: T, like: T) -> T:
    """`tree` with the dtypes of `like`, as a loop's carry needs."""
    if host() is None:
        return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, like)
    return jax.tree.map(_cast_on_host, tree, like)


def _cast_on_host(value: Any, like: Any) -> Any:
    dtype = like.dtype if hasattr(like, "dtype") else np.result_type(like)
    dtype = float_type() if dtype.kind == "f" and dtype.itemsize == 8 else dtype
    if not hasattr(value, "dtype"):
        return dtype.type(value)
    return value if value.dtype == dtype else value.astype(dtype)


def once_if(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, else `otherwise`.

    Under `vmap` it runs only if some lane needs it. A batched `cond` would run both branches, and XLA
    lifts the body out of a batched loop of zero or one iterations.
    """
    if type(condition) is Lanes:
        if not (wanted := condition.array & host().active).any():
            return otherwise
        with host().only(wanted):
            result = compute()
        return select(condition, result, otherwise)
    if isinstance(condition, bool) or host() is not None:
        return compute() if condition else otherwise
    return _only_if(condition, compute, otherwise, keeping=True)


def _only_if(condition: Array, compute: Callable[[], T], otherwise: T, *, keeping: bool) -> T:
    """Without `keeping`, a lane in which the condition fails may get either value."""
    otherwise = cast_like(otherwise, otherwise)

    def only_if(condition: Array) -> T:  # the pass counter knows it by this name
        result = lax.cond(in_any_lane(condition), lambda: cast_like(compute(), otherwise), lambda: otherwise)
        return select(in_own_lane(condition), result, otherwise) if keeping else result

    return jax.jit(only_if)(condition)


def only_where(condition: Any, compute: Callable[[], T], otherwise: T) -> T:
    """`once_if` for cheap arithmetic: the host skips it, and a compiled program is faster without the branch."""
    return once_if(condition, compute, otherwise) if host() else select(condition, compute(), otherwise)


def unless_host_can_skip(needed: Any, compute: Callable[[], T], shortcut: T) -> T:
    """`compute()`, which equals the shortcut wherever it is not `needed`."""
    return once_if(needed, compute, shortcut) if host() else compute()


def soonest(fn: Callable[..., T], *args: Any) -> T:
    """For a public result's own arithmetic: on the host if the values are at hand, and so with nothing to compile."""
    leaves = jax.tree.leaves(args)
    if is_traced(leaves) or not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return fn(*args)
    with on_host():
        return jax.device_put(fn(*jax.device_get(args)))


def either(condition: Any, first: Callable[[], T], second: Callable[[], T]) -> T:
    """`first()` if the condition holds, else `second()`. On the host, the starts must not differ in it."""
    if host() is not None:
        return first() if condition else second()
    first, second = jax.jit(first), jax.jit(second)
    blank = zeros_for(jax.eval_shape(second))
    return once_if(condition, first, _only_if(~condition, second, blank, keeping=False))


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    if (here := host()) is None:
        return lax.while_loop(going, body, state)
    while True:
        flag = going(state)
        if not ((flag.array & here.active).any() if type(flag) is Lanes else flag):
            return state
        state = once_if(flag, lambda: cast_like(body(state), state), state)  # noqa: B023


def vmap(fn: Callable[..., T], *args: Any) -> T:
    """`jax.vmap(fn)(*args)`; but one row alone runs unbatched, which is sooner traced and faster."""
    if len(jax.tree.leaves(args)[0]) == 1:
        return jax.tree.map(
            lambda leaf: (leaf if is_key(leaf) else xp.asarray(leaf))[None], fn(*take(args, 0))
        )
    return jax.vmap(fn)(*args) if host() is None else vmap_on_host(fn, *args)


def assigned(array: Any, index: Any, value: Any) -> Any:
    """A copy of the array, with `value` at an index that is in range."""
    if host() is None:
        return jnp.asarray(array).at[index].set(value, mode="promise_in_bounds")

    def assign(array: Any, index: Any, value: Any) -> np.ndarray:
        result = np.array(array)
        result[index] = value
        return result

    return lane_by_lane(assign, array, index, value)


def overwritten(rows: Any, index: Any, row: Any) -> Any:
    """The matrix with one row replaced. The host spares itself a copy, so the caller must not use the old one again."""
    if host() is None or any(type(part) is Lanes for part in (rows, index, row)):
        return xp.where((np.arange(len(rows)) == index)[:, None], row, rows)
    rows = rows if rows.flags.writeable else rows.copy()
    rows[index] = row
    return rows


def zeros_for(shapes: T) -> T:
    return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """Under `vmap`, whether the flag holds in some lane."""
    return flag


@jax.custom_batching.custom_vmap
def in_own_lane(flag: Array) -> Array:
    """For code that runs only if the flag holds in some lane. With no `vmap` it is true, and XLA drops the test."""
    return jnp.ones(jnp.shape(flag), bool)


in_any_lane.def_vmap(lambda size, batched, flags: (in_any_lane(flags.any()), False))
in_own_lane.def_vmap(lambda size, batched, flags: (flags, True))


def materialised(array: Array) -> Array:
    """The array, stored before it is used. On a CPU, XLA fuses across a barrier, but not across a branch."""
    if platform() != "cpu":
        return lax.optimization_barrier(array)
    return lax.cond(lax.optimization_barrier(jnp.array(True)), lambda: array, lambda: jnp.zeros_like(array))


def map_in_batches(fn: Callable[[Any], T], xs: Any, limit: int) -> T:
    """`vmap(fn)(xs)`, at most `limit` at a time. The last batch is padded, so `fn` is compiled once."""
    count = len(jax.tree.leaves(xs)[0])
    if host() is not None:
        return vmap(fn, xs)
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
    return functools.reduce(
        operator.and_, [xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], xp.array(True)
    )


def take(tree: T, index: Any) -> T:
    """One index into the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def along_rows(flags: Any, leaf: Any) -> Any:
    """Give `flags` trailing axes, so that it broadcasts against the leading axes of `leaf`."""
    return flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))


def blank_unless(kept: Any, tree: Any) -> Any:
    """`tree`, with NaN, -1 or False, by each leaf's type, where `kept` is false on its leading axes."""

    def blanked(leaf: Any) -> Any:
        filler = {"f": jnp.nan, "i": -1}.get(leaf.dtype.kind, False)
        return jnp.where(along_rows(kept, leaf), leaf, filler)

    return jax.tree.map(blanked, tree)

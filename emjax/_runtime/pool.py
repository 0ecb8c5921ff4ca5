"""Loops over many jobs in which a finished job costs nothing.

A batched `while_loop` computes every lane until the slowest ends. Here each sweep lists the jobs that go on,
and takes one step for each, a few lanes at a time. So the lanes of a group are at the same stage, too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import assigned, select, take
from emjax._arrays.host import host
from emjax._runtime.guards import guarded
from emjax._symbolic.jaxprs import substitute, trace
from emjax._symbolic.tiny import written_out

T = TypeVar("T")


def sweep(going: Array, lanes: int, visit: Callable[[Array, T], T], state: T) -> T:
    """`state = visit(jobs, state)` for groups of `lanes` jobs, until each that is going has been in one.

    The last group is filled by repeating its last job.
    """
    jobs, count = jnp.argsort(~going, stable=True), going.sum()

    def group(index: Array, state: T) -> T:
        return visit(jobs[jnp.minimum(index * lanes + jnp.arange(lanes), count - 1)], state)

    return lax.fori_loop(0, -(-count // lanes), group, state)


def put(tree: T, jobs: Any, rows: T) -> T:
    """`tree` with these rows replaced. On the host, an array of its own is changed in place."""

    def replace(leaf: Any, new: Any) -> Any:
        if host() is None:
            return assigned(leaf, jobs, new)
        leaf = leaf if leaf.flags.owndata and leaf.flags.writeable else leaf.copy()
        leaf[jobs] = new
        return leaf

    return jax.tree.map(replace, tree, rows)


def pooled_while(going: Callable[[T], Array], body: Callable[[T], T], state: T, lanes: int) -> T:
    """`lax.while_loop`, which under `vmap` runs at most `lanes` of its jobs at once. It has no derivative."""
    traced = trace(body, state)
    # The rule for `vmap` keeps this jaxpr, which the rewrites of an enclosing `compiled` do not reach.
    consts, traced = traced.consts, traced._replace(jaxpr=substitute(traced.jaxpr, written_out), consts=[])

    @jax.custom_batching.custom_vmap
    def loop(consts: list[Any], state: T) -> T:
        return lax.while_loop(going, lambda state: traced.run(consts, state), state)

    @loop.def_vmap
    def _(size: int, batched: Any, consts: list[Any], state: T) -> tuple[T, Any]:
        flags = batched[0]
        state = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), state, batched[1]
        )

        def step(consts: list[Any], state: T) -> T:
            return jax.vmap(traced.run, ([0 if has else None for has in flags], 0))(consts, state)

        def visit(jobs: Array, state: T) -> T:
            own = [const[jobs] if has else const for const, has in zip(consts, flags, strict=True)]
            return put(state, jobs, step(own, take(state, jobs)))

        def everyone(state: T) -> T:
            if size > lanes:
                return sweep(jax.vmap(going)(state), lanes, visit, state)
            return jax.vmap(select)(jax.vmap(going)(state), step(consts, state), state)

        def run(state: T) -> T:
            return lax.while_loop(lambda state: jax.vmap(going)(state).any(), everyone, state)

        return guarded(run, state, batched_later=True), jax.tree.map(lambda _: True, state)

    return loop(consts, state)

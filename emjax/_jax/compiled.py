"""The one way in which the library compiles a function."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from emjax._jax.control import is_plain
from emjax._jax.explain import traceable
from emjax._jax.guards import guard
from emjax._jax.jaxprs import substitute, trace
from emjax._jax.tiny import by_inverse, written_out

#: Up to this much work, optimising the machine code would take far longer than it saves.
_LIGHT = 2**18


def compiled(fn: Callable[..., Any], *, heavy: bool = False) -> Any:
    """`jit` with full-precision matrix products, tiny factorisations written out, and the guards of `guards.py`.

    Positional arguments are pytrees of arrays. Keyword-only arguments are static. On a CPU, a plain call with
    little work compiles in a third of the time, to slower code. Its work is the size of its arrays, or the
    `workload` of an argument that has one. A `heavy` function has more work than its arguments show.
    """

    @functools.wraps(fn)
    def run(*args: Any, **static: Any) -> Any:
        with jax.default_matmul_precision("highest"), traceable():
            traced = trace(functools.partial(fn, **static), *args)
            edited = substitute(
                substitute(traced.jaxpr, lambda eqn: written_out(eqn) or by_inverse(eqn)), guard
            )
            return traced._replace(jaxpr=edited).run(traced.consts, *args)

    @functools.cache
    def jitted(quick: bool) -> Any:
        code = fn.__code__
        names = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
        return jax.jit(run, static_argnames=names, compiler_options=_quick_options() if quick else None)

    @functools.wraps(fn)
    def call(*args: Any, **static: Any) -> Any:
        # Only the outermost `jit` can take options.
        return jitted(not heavy and is_plain() and _work(args) <= _LIGHT)(*args, **static)

    return call


def _work(args: Any) -> int:
    leaves = jax.tree.leaves(args, is_leaf=lambda node: hasattr(type(node), "workload"))
    stated = [leaf.workload for leaf in leaves if hasattr(type(leaf), "workload")]
    return max(stated) if stated else 16 * sum(getattr(leaf, "size", 1) for leaf in leaves)


@functools.cache
def _quick_options() -> dict[str, Any]:
    """The first set that this XLA accepts, since its options come and go."""
    lowest = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    if jax.default_backend() == "cpu":
        for options in ({**lowest, "xla_cpu_use_fusion_emitters": False}, lowest):
            try:
                jax.jit(lambda: (), compiler_options=options).lower().compile()
            except jax.errors.JaxRuntimeError:
                continue
            return options
    return {}

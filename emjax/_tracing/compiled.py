"""The one way in which the library compiles a function."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from emjax._tracing.deadlock import guarded


def compiled(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` with full-precision matrix products and the deadlock guard.

    Positional arguments are pytrees of arrays. Keyword-only arguments are static.
    """

    @functools.wraps(fn)
    def run(*args: Any, **static: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return guarded(functools.partial(fn, **static), *args)

    code = fn.__code__
    return jax.jit(run, static_argnames=code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount])

"""Rewrites that keep a program clear of faults in older jaxlibs, on a CPU: a deadlock, and reads out of bounds.

They depend on the final shapes, so the rewrites go outermost, after `vmap` and `grad`. On newer versions they
do nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from emjax._arrays.platform import is_certain, on_platform, platform
from emjax._runtime.deadlock import in_safe_batches
from emjax._runtime.ynnpack import product_apart, with_few_axes
from emjax._symbolic.jaxprs import JaxprEqn, Replacement, bind, substitute, trace

#: The fault with products is in 0.11.2 too, and not in 0.12.2. The other two were mended in 0.11.1.
_AFFECTED, _BY_ALL = jax.__version_info__ < (0, 12, 2), jax.__version_info__ < (0, 11, 1)


def guarded(fn: Callable[..., Any], *args: Any, batched_later: bool = False) -> Any:
    """`fn(*args)` with no operation at risk.

    With `batched_later`, a caller's own `vmap` is guarded too, but the result has no derivative.
    """
    if not _needed():
        return fn(*args)
    traced = trace(fn, *args)
    jaxpr = substitute(traced.jaxpr, functools.partial(guard, batched_later=batched_later))
    return traced._replace(jaxpr=jaxpr).run(traced.consts, *args)


def guard(eqn: JaxprEqn, batched_later: bool = False) -> Replacement | None:
    """A rule for `substitute`."""
    if not _AFFECTED:
        return None
    safe = product_apart(eqn) or (_BY_ALL and (with_few_axes(eqn) or in_safe_batches(eqn, batched_later)))
    if not (safe and _needed()):
        return None
    if platform() == "cpu":
        return safe
    # A machine with an accelerator may still be asked to run this program on its CPU.
    return lambda *args: lax.platform_dependent(
        *args, cpu=on_platform("cpu")(safe), default=functools.partial(bind, eqn)
    )


def _needed() -> bool:
    return _AFFECTED and (platform() == "cpu" or not is_certain())

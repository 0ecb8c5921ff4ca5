"""A way round a CPU deadlock in jaxlib below 0.11.1.

A batched LAPACK call with enough work spreads over the thread pool and waits there. Two at once can
leave no thread to do the work. So each such call is cut into batches too small to be spread.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from emjax._arrays.control import map_in_batches
from emjax._symbolic.jaxprs import JaxprEqn, Replacement, bind
from emjax._symbolic.tiny import written_out

_LAPACK = frozenset({"triangular_solve", "cholesky", "lu", "eigh", "qr", "geqrf", "svd"})

#: jaxlib spreads a call when (batch - 1) × cost reaches 200,000. Half of that leaves room for the
#: calls that a later derivative adds.
_SAFE_WORK = 100_000


def in_safe_batches(eqn: JaxprEqn, batched_later: bool) -> Replacement | None:
    """A rule for `substitute`."""
    if eqn.primitive.name not in _LAPACK:
        return None
    if (arithmetic := written_out(eqn)) is not None:
        return arithmetic
    call = functools.partial(bind, eqn)
    shapes = [v.aval.shape for v in eqn.invars]  # type: ignore[attr-defined]
    if batched_later:
        return _under_any_vmap(eqn)
    return None if math.prod(shapes[0][:-2]) <= _safe_batch(eqn, shapes) else _in_batches(eqn, call)


def _safe_batch(eqn: JaxprEqn, shapes: list[tuple[int, ...]]) -> int:
    rows, columns = shapes[-1][-2:]
    side = shapes[0][-1] if eqn.primitive.name == "triangular_solve" else max(rows, columns)
    factor = 10 if eqn.primitive.name in ("eigh", "svd") else 1
    return 1 + _SAFE_WORK // max(1, factor * side * rows * columns)


def _in_batches(eqn: JaxprEqn, call: Replacement) -> Replacement:
    def run(*args: Any) -> list[Any]:
        batch = args[0].shape[:-2]
        limit = _safe_batch(eqn, [arg.shape for arg in args])
        if math.prod(batch) <= limit:
            return list(call(*args))
        flat = [arg.reshape(-1, *arg.shape[-2:]) for arg in args]
        results = map_in_batches(lambda matrices: call(*matrices), flat, limit)
        return [result.reshape(batch + result.shape[1:]) for result in results]

    return run


def _under_any_vmap(eqn: JaxprEqn) -> Replacement:
    run = jax.custom_batching.custom_vmap(_in_batches(eqn, functools.partial(bind, eqn)))

    @run.def_vmap
    def _(size: int, batched: list[bool], *args: Any) -> tuple[list[Any], list[bool]]:
        pairs = zip(args, batched, strict=True)
        results = run(*(a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in pairs))
        return results, [True] * len(results)

    return lambda *args: run(*args)

"""A program inside a caller's transform, whose form is settled only when it is lowered.

`lax.platform_dependent` would trace a whole fit once for each platform. This operation holds the trace for the
platform at hand, and a way to trace again, which is used only if it is lowered for another. Derivatives are taken
of the trace at hand.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir

from emjax._arrays.control import map_in_batches
from emjax._arrays.platform import for_accelerator, on_platform, platform, working_bytes
from emjax._arrays.precision import by_precision
from emjax._arrays.process import no_garbage_collection
from emjax._runtime.cost import peak_bytes
from emjax._runtime.settings import usual_settings
from emjax._runtime.user_functions import keep_functions_of_call
from emjax._symbolic.jaxprs import Jaxpr, Primitive, Traced, trace

#: From the arguments' leaves to the results' leaves.
Flat = Callable[..., Sequence[Any]]


class _Deferred(Primitive):
    multiple_results = True

    def is_high(self, *_: Any, **__: Any) -> bool:
        """Newer releases ask whether it must be spelt out before it is lowered. Its own lowering does that."""
        return False


_DEFERRED = _Deferred("emjax_program")


def deferred(traced: Traced, again: Flat, leaves: Sequence[Any]) -> Any:
    """`traced` at these leaves. `again` must compute the same, by tracing anew."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in leaves)]
    # Another trace could not reach the tracers that it closes over, and a mesh names its devices already.
    if not traced.is_closed() or traced.jaxpr.effects or not all(mesh.empty for mesh in meshes):
        keep_functions_of_call()
        return traced.run(traced.consts, *leaves)
    outputs = _DEFERRED.bind(
        *traced.consts,
        *leaves,
        jaxpr=traced.jaxpr,
        again=again,
        on_cpu=platform() == "cpu",
        wide=by_precision(True, False),
    )
    return traced.result.unflatten(outputs)


def _run(*operands: Any, jaxpr: Jaxpr, **_: Any) -> list[Any]:
    count, result = len(jaxpr.constvars), jax.tree.structure(list(range(len(jaxpr.outvars))))
    return Traced(jaxpr, [], result).run(operands[:count], *operands[count:])


@usual_settings()
@no_garbage_collection()
def _run_on(
    target: str, *operands: Any, jaxpr: Jaxpr, again: Flat, on_cpu: bool, wide: bool
) -> Sequence[Any]:
    if on_cpu == (target == "cpu"):
        return _run(*operands, jaxpr=jaxpr)
    with on_platform(target), jax.enable_x64(wide):
        return again(*operands[len(jaxpr.constvars) :])


@usual_settings()
@no_garbage_collection()
def _batch(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr, again: Flat, **_: Any) -> Any:
    """Only the leaves can be batched: the constants are no tracers."""
    count = len(jaxpr.constvars)
    consts, axes = operands[:count], axes[count:]
    pairs = zip(operands[count:], axes, strict=True)
    leaves = [leaf if axis is None else jax.numpy.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    at_hand = functools.partial(_run, *consts, jaxpr=jaxpr)
    outputs = deferred(trace(_mapped(at_hand, batched), *leaves), _mapped(again, batched), leaves)
    return outputs, [0] * len(outputs)


def _mapped(fn: Flat, batched: list[int]) -> Flat:
    """`vmap` over these leaves; but on an accelerator, in as few parts as its memory allows."""

    def run(*leaves: Any) -> Sequence[Any]:
        def one(own: Sequence[Any]) -> list[Any]:
            changed = dict(zip(batched, own, strict=True))
            return list(fn(*(changed.get(i, leaf) for i, leaf in enumerate(leaves))))

        rows = [leaves[i] for i in batched]
        if not for_accelerator():
            return jax.vmap(one)(rows)
        each = trace(one, [row[0] for row in rows])
        limit = working_bytes() // max(1, peak_bytes(each.jaxpr))
        return map_in_batches(functools.partial(each.run, each.consts), rows, limit)

    return run


@no_garbage_collection()
def _derivative(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr, **_: Any) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    still = [True] * len(jaxpr.outvars)

    # `jax.jvp` writes out zeros for results that do not move, and a later program would take them for derivatives.
    def note(values: Any, changes: Any) -> Any:
        still[:] = [isinstance(change, SymbolicZero) for change in changes]
        return list(values), list(changes)

    noted = jax.custom_jvp(lambda *values: list(values))
    noted.defjvp(note, symbolic_zeros=True)

    def of_moving(*values: Any) -> list[Any]:
        changed = dict(zip(moving, values, strict=True))
        return noted(*_run(*(changed.get(i, primal) for i, primal in enumerate(primals)), jaxpr=jaxpr))

    values, changes = jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
    zeros = (ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values)
    return values, [
        zero if flag else change for zero, flag, change in zip(zeros, still, changes, strict=True)
    ]


def _register() -> None:
    _DEFERRED.def_impl(_run)
    _DEFERRED.def_abstract_eval(lambda *_, jaxpr, **__: [variable.aval for variable in jaxpr.outvars])
    batching.primitive_batchers[_DEFERRED], ad.primitive_jvps[_DEFERRED] = _batch, _derivative
    for target, name in (("cpu", "cpu"), ("accelerator", None)):
        lowering = mlir.lower_fun(functools.partial(_run_on, target), multiple_results=True)
        mlir.register_lowering(_DEFERRED, lowering, platform=name)


_register()

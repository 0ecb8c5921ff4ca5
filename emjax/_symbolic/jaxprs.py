"""Trace a function, edit its jaxpr, and run it again."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, get_opaque_trace_state
from jax.extend.core import Primitive as Primitive  # for `_runtime`

from emjax._arrays.host import host, on_host
from emjax._arrays.platform import for_accelerator
from emjax._arrays.process import no_garbage_collection
from emjax._settings import Static

Replacement = Callable[..., Sequence[Any]]


_HOLDERS = (tuple, Jaxpr, ClosedJaxpr)
_TRACING = contextvars.ContextVar("tracing", default=False)


class Traced(NamedTuple):
    """A traced function. `consts` are the values that it closed over, tracers included."""

    jaxpr: Jaxpr
    consts: list[Any]
    result: Any

    def is_closed(self) -> bool:
        """Whether it holds no value of an enclosing trace, and so may outlive it."""
        return not any(isinstance(const, jax.core.Tracer) for const in self.consts)

    def run(self, consts: Sequence[Any], *args: Any) -> Any:
        variables = [*self.jaxpr.constvars, *self.jaxpr.invars]
        values = dict(zip(variables, [*consts, *jax.tree.leaves(args)], strict=True))

        def read(v: Any) -> Any:
            return v.val if isinstance(v, Literal) else values[v]

        for eqn in self.jaxpr.eqns:
            values.update(zip(eqn.outvars, bind(eqn, *map(read, eqn.invars)), strict=True))
        outputs = list(map(read, self.jaxpr.outvars))
        return jax.tree.unflatten(self.result, outputs)


def trace(fn: Callable[..., Any], *args: Any) -> Traced:
    """Trace `fn` at arguments like `args`."""
    # JAX keeps a function's traces, and does not know that those for a CPU differ.
    fn = functools.partial(fn) if for_accelerator() else fn
    closed, shape = jax.make_jaxpr(fn, return_shape=True)(*args)
    return Traced(*opened(closed), jax.tree.structure(shape))


def without_gradient(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, never differentiated: not by its arguments, nor by what it closes over."""
    if host() is not None:
        return fn(*args)
    traced = trace(fn, *args)
    return traced.run(*jax.lax.stop_gradient((traced.consts, args)))


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """The setting in which every program is traced.

    Tracing makes millions of objects and frees few, so Python's search for garbage would take a quarter of its time.
    """
    token = _TRACING.set(True)
    try:
        with no_garbage_collection(), on_host(False), jax.default_matmul_precision("highest"):
            yield
    finally:
        _TRACING.reset(token)


def is_plain() -> bool:
    """Whether this call is outside every JAX transform, so that values can be read."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here == get_opaque_trace_state())


def is_tracing() -> bool:
    """Whether one of emjax's own programs is being traced."""
    return _TRACING.get()


def outside_any_mesh() -> Any:
    """For a trace that is replayed both inside a `shard_map` and outside."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def opened(jaxpr: Any) -> tuple[Jaxpr, list[Any]]:
    """An open or closed jaxpr as its equations and its constants. Newer releases have one class for both."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, list(getattr(jaxpr, "consts", ()))


def inner_jaxprs(value: Any) -> list[Any]:
    """The jaxprs in an equation's parameters."""
    if isinstance(value, _HOLDERS[1:]):
        return [value]
    items = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else ()
    return [jaxpr for item in items if isinstance(item, _HOLDERS) for jaxpr in inner_jaxprs(item)]


def bind(eqn: JaxprEqn, *args: Any) -> list[Any]:
    """Apply an equation's primitive to new inputs."""
    mesh = jax.sharding.get_abstract_mesh()  # an equation from outside a `shard_map` may be applied inside it
    with eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh) if mesh.manual_axes else nullcontext():
        result = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def substitute(jaxpr: Any, rule: Callable[[JaxprEqn], Replacement | None], *, by_kind: bool = False) -> Any:
    """Swap each equation for `rule(eqn)`, a function of its inputs, at any depth.

    Calls, loops and custom derivatives stay in place around the edit. If nothing matches, the very
    same object is returned. `by_kind` says that the rule treats equal operations on equal types alike.
    """
    seen: dict[int, Any] = {}
    calls: dict[Any, JaxprEqn] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, tuple) and value and not isinstance(value[0], int):
            items = [visit(item) for item in value]
            if all(new is old for new, old in zip(items, value, strict=True)):
                return value
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        if not isinstance(value, _HOLDERS[1:]):
            return value
        if id(value) not in seen:
            seen[id(value)] = rewrite(value)
        return seen[id(value)]

    def rewrite(value: Any) -> Any:
        if not isinstance(value, Jaxpr):
            inner = visit(value.jaxpr)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        eqns = [edit(eqn) for eqn in value.eqns]
        same = all(new is old for new, old in zip(eqns, value.eqns, strict=True))
        return value if same else value.replace(eqns=eqns)

    def edit(eqn: JaxprEqn) -> JaxprEqn:
        replacement = rule(eqn)
        if replacement is not None:
            avals = [v.aval for v in eqn.invars]
            kind = (eqn.primitive, *avals, *map(Static, eqn.params.values())) if by_kind else id(eqn)
            if kind not in calls:
                with eqn.ctx.manager:  # it may lie inside a `shard_map`
                    (calls[kind],) = jax.make_jaxpr(jax.jit(replacement))(*avals).eqns
            return calls[kind].replace(invars=eqn.invars, outvars=eqn.outvars)
        held = [
            (name, value, visit(value)) for name, value in eqn.params.items() if isinstance(value, _HOLDERS)
        ]
        changes = {name: new for name, old, new in held if new is not old}
        return eqn.replace(params=eqn.params | changes) if changes else eqn

    return visit(jaxpr)

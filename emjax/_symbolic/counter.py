"""Count how often a marked line runs, through loops and branches, with no state in the caller's code.

This is how a fit knows the passes over the data that any method made, a user's own included.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from emjax._arrays.control import along_rows
from emjax._arrays.host import Array, host
from emjax._arrays.lanes import Lanes
from emjax._symbolic.jaxprs import bind, inner_jaxprs, opened, substitute, trace
from emjax._symbolic.primitives import CALLS, CUSTOM_DERIVATIVE, name_of, scan_counts


@jax.jit
def tick() -> None:
    """Add one to the count of the enclosing `counted`. It compiles to nothing."""


def counted(fn: Callable[..., Any], *args: Any) -> tuple[Any, Any]:
    """`fn(*args)` and the number of times that it ran `tick`."""
    if (here := host()) is not None:
        before, result = here.passes, fn(*args)
        count = np.asarray(here.passes - before)
        return result, Lanes(count) if count.ndim else count
    traced = trace(fn, *args)
    counter = _Counter()
    outputs, count = counter.run(traced.jaxpr, traced.consts, jax.tree.leaves(args), jnp.int32(0))
    return jax.tree.unflatten(traced.result, outputs), count


def uncounted(jaxpr: Any) -> Any:
    """For a user's function. If it calls emjax, as for the likelihood of a part of one unit, that is no pass."""
    return substitute(jaxpr, lambda eqn: (lambda: []) if _is_tick(eqn) else None)


def fixed_count(jaxpr: Any) -> int | None:
    """The count, if no loop or branch has a say in it."""
    total = 0
    for eqn in opened(jaxpr)[0].eqns:
        if not (inner := [fixed_count(each) for each in inner_jaxprs(eqn.params)]):
            continue
        if None in inner or (any(inner) and eqn.primitive.name not in CALLS):
            return None
        total += _is_tick(eqn) + sum(filter(None, inner))
    return total


class _Counter:
    def __init__(self) -> None:
        self.known: dict[int, bool] = {}

    def ticks(self, eqn: JaxprEqn) -> bool:
        if id(eqn) not in self.known:
            inner = (e for jaxpr in inner_jaxprs(eqn.params) for e in jaxpr.eqns)
            self.known[id(eqn)] = _is_tick(eqn) or any(map(self.ticks, inner))
        return self.known[id(eqn)]

    def call(self, closed: Any, args: Any, count: Array) -> tuple[list[Any], Array]:
        return self.run(*opened(closed), args, count)

    def run(self, jaxpr: Any, consts: Any, args: Any, count: Array) -> tuple[list[Any], Array]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else values[variable]

        for eqn in jaxpr.eqns:
            inputs = [read(variable) for variable in eqn.invars]
            outputs, count = self.equation(eqn, inputs, count)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars], count

    def equation(self, eqn: JaxprEqn, inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
        name = name_of(eqn)
        if not self.ticks(eqn):
            return bind(eqn, *inputs), count
        if _is_tick(eqn):
            return [], count + 1
        if eqn.params.get("name") == "only_if":  # it may have run for another lane's sake
            outputs, after = self.call(inner_jaxprs(eqn.params)[0], inputs, count)
            return outputs, jnp.where(inputs[-1], after, count)
        if name in CALLS or name == CUSTOM_DERIVATIVE:
            return self.call(inner_jaxprs(eqn.params)[0], inputs, count)
        if name == "cond":
            branches = [functools.partial(self.call, branch) for branch in eqn.params["branches"]]
            return lax.switch(inputs[0], branches, inputs[1:], count)
        if name == "while":
            return self.while_loop(eqn.params, inputs, count)
        if name == "scan":
            return self.scan(eqn, inputs, count)
        return bind(eqn, *inputs), count + 1

    def while_loop(self, params: Any, inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def test(carry: list[Any], count: Array) -> tuple[Any, list[Any], Array]:
            (more,), count = self.call(params["cond_jaxpr"], inputs[:first] + carry, count)
            return more, carry, count

        def body(state: Any) -> Any:
            new, count = self.call(params["body_jaxpr"], inputs[first:second] + state[1], state[2])
            if state[0].ndim:  # it has been through `vmap`, and has a flag for each lane
                new = [jnp.where(along_rows(state[0], a), a, b) for a, b in zip(new, state[1], strict=True)]
            return test(new, count)

        return lax.while_loop(lambda state: state[0].any(), body, test(inputs[second:], count))[1:]

    def scan(self, eqn: JaxprEqn, inputs: list[Any], count: Array) -> tuple[list[Any], Array]:
        body, (fixed, kept) = eqn.params["jaxpr"], scan_counts(eqn)
        whole = fixed + kept

        def step(state: Any, xs: list[Any]) -> Any:
            outputs, count = self.call(body, inputs[:fixed] + state[0] + xs, state[1])
            return (outputs[:kept], count), outputs[kept:]

        start = (inputs[fixed:whole], count)
        (carry, count), ys = lax.scan(
            step, start, inputs[whole:], eqn.params["length"], eqn.params["reverse"]
        )
        return carry + ys, count


def _is_tick(eqn: JaxprEqn) -> bool:
    return eqn.params.get("name") == "tick" and not eqn.invars and not eqn.outvars

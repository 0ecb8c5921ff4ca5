"""What emjax knows of JAX's operations by name. Releases rename them, so the names stand here alone, under test."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, primitives

from emjax._symbolic.jaxprs import bind, inner_jaxprs, opened, shape_of
from emjax._symbolic.parameters import is_understood

#: Primitives that only call their one jaxpr, so inlining them changes no value and no derivative.
CALLS = frozenset(
    call.name for call in (primitives.jit_p, primitives.call_p, primitives.closed_call_p, primitives.remat_p)
)
CUSTOM_DERIVATIVE = primitives.custom_jvp_call_p.name
_WITH_A_DERIVATIVE = (CUSTOM_DERIVATIVE, "xlogy", "xlog1py")
#: Newer releases keep `searchsorted` and some other functions as this one operation, until they are lowered.
HIGH_LEVEL = "call_hi_primitive"
#: Begins the name of an operation with a parameter that the rules do not cover.
UNKNOWN = "unknown"

#: Operations whose result holds only entries of their floating-point inputs, moved about.
MOVES = frozenset(
    {
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "transpose",
        "slice",
        "rev",
        "split",
        "unstack",
        "tile",
        "stack",
    }
    | {"gather", "dynamic_slice", "dynamic_update_slice", "concatenate", "pad", "select_n", "copy"}
    | {"convert_element_type"}
)
_ENTRYWISE = frozenset(
    {"add", "sub", "mul", "div", "neg", "abs", "max", "min", "exp", "expm1", "log", "log1p", "logistic"}
    | {"tanh", "sqrt", "rsqrt", "square", "pow", "integer_pow", "polynomial", "lgamma", "erf", "erfc"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "convert_element_type"}
    | {"clamp", "sign", "is_finite"}
)
#: Those that `vectorised.py` writes out as arithmetic.
VECTORISED = frozenset({"log", "log1p", "lgamma", "digamma", "polygamma"})
#: JAX's own `xlogy` and `xlog1py`, or emjax's wrapper of them. A user's function of that name could be anything.
_XLOGY = re.compile(r"_?(xlogy|xlog1py) at .*[\\/](jax[\\/]_src|emjax[\\/]_symbolic)[\\/]")


def name_of(eqn: JaxprEqn) -> str:
    """The name by which every rule knows an equation: its primitive's, if `parameters.py` allows its parameters.

    `xlogy` and `xlog1py` are functions with a derivative of their own.
    """
    if not is_understood(eqn):
        return f"{UNKNOWN} {eqn.primitive.name}"
    if eqn.primitive.name == CUSTOM_DERIVATIVE:
        source = opened(eqn.params["call_jaxpr"])[0].debug_info.func_src_info
        if found := _XLOGY.match(source):
            return found[1]
    return eqn.primitive.name


def plain_name(name: str, params: dict[str, Any]) -> str:
    """For a function with a derivative of its own that is a single operation, such as a guarded `log`: that one's."""
    if name == CUSTOM_DERIVATIVE and len(body := opened(params["call_jaxpr"])[0].eqns) == 1:
        return name_of(body[0]) if len(body[0].invars) == 1 else name
    return name


def is_entrywise(name: str, params: dict[str, Any]) -> bool:
    """Whether an operation acts on each entry alone, with its inputs lined up by their last axes.

    A function that does so as written may not once it has been through `vmap`, so its body is read.
    """
    if name == "broadcast_in_dim":
        axes, rank = tuple(params["broadcast_dimensions"]), len(params["shape"])
        return axes == tuple(range(rank - len(axes), rank))
    if name in CALLS or name in _WITH_A_DERIVATIVE:
        return all(map(_acts_on_entries, opened(inner_jaxprs(params)[0])[0].eqns))
    return name in _ENTRYWISE


def _acts_on_entries(eqn: JaxprEqn) -> bool:
    if name_of(eqn) == "bitcast_convert_type":  # to a type of another width, it splits or joins entries
        arrays: list[Any] = [eqn.invars[0].aval, eqn.outvars[0].aval]
        return bool(arrays[0].shape == arrays[1].shape)
    return is_entrywise(name_of(eqn), eqn.params)


def is_take(eqn: JaxprEqn) -> bool:
    """Whether this is a call of `jnp.take`."""
    return eqn.primitive.name in CALLS and eqn.params.get("name") == "_take"


def beyond_range(gather: dict[str, Any]) -> str | None:
    """What the author of a gather asked for at an index that is out of range: `"clip"`, `"fill"` or nothing."""
    if gather["mode"] == lax.GatherScatterMode.CLIP:
        return "clip"
    fill = gather["fill_value"]
    if gather["mode"] != lax.GatherScatterMode.FILL_OR_DROP or fill is None:
        return None
    # JAX's own fill is NaN, or the most extreme integer.
    by_default = abs(int(fill)) >= 2**31 - 1 if np.asarray(fill).dtype.kind in "iu" else fill != fill
    return None if by_default else "fill"


def called(eqn: JaxprEqn) -> tuple[Any, Sequence[int]]:
    """The one jaxpr that gives an equation's value, if there is one; and which of its inputs that takes."""
    name, inputs = name_of(eqn), range(len(eqn.invars))
    if name == "custom_linear_solve":
        lengths = eqn.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return eqn.params["jaxprs"].solve, [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
    if name in CALLS or name in (*_WITH_A_DERIVATIVE, "custom_vjp_call", "custom_vmap_call"):
        return inner_jaxprs(eqn.params)[0], inputs
    return None, inputs


def spelt_out(eqn: JaxprEqn) -> Any:
    """The jaxpr of ordinary operations that gives the value of a `HIGH_LEVEL` one."""
    traced: Any = jax.jit(functools.partial(bind, eqn)).trace(*(variable.aval for variable in eqn.invars))
    return traced.lojax.jaxpr


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constant, and how many are carried."""
    # What is scanned over has one more axis outside the body than inside it.
    body = opened(eqn.params["jaxpr"])[0]
    whole, carried = (
        sum(len(shape_of(a)) == len(shape_of(b)) for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.invars), (eqn.outvars, body.outvars))
    )
    return whole - carried, carried

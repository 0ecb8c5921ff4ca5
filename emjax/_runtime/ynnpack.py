"""Ways round two reads out of bounds in jaxlib 0.10 and 0.11, which crash or give a wrong number.

On a CPU, XLA hands a reduction, and the arithmetic that feeds it, to the YNNPACK library. That goes wrong

- once a float32 array has seven axes, as a library's density soon does under `vmap` and second derivatives;
- and if the arithmetic includes a matrix product with a broadcast operand, as the slope of a normal density does.

An array that is stored first ends what is handed over.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import materialised
from emjax._symbolic.jaxprs import JaxprEqn, Replacement, bind
from emjax._symbolic.parameters import is_understood

#: One fewer than crash, which leaves room for a caller's own `vmap`.
_MANY_AXES = 6
#: XLA keeps arrays of fewer numbers than this to itself, with room to spare.
_SMALL = 512
_REDUCTIONS: dict[str, Any] = {"reduce_sum": jnp.sum, "reduce_max": jnp.max, "reduce_min": jnp.min}


def product_apart(eqn: JaxprEqn) -> Replacement | None:
    """A rule for `substitute`. XLA moves broadcasts about, so any product may come to have one."""
    if eqn.primitive.name != "dot_general":
        return None
    arrays: list[Any] = [variable.aval for variable in (*eqn.invars, *eqn.outvars)]
    if not jnp.issubdtype(arrays[-1].dtype, jnp.floating) or max(array.size for array in arrays) < _SMALL:
        return None
    return lambda *operands: [materialised(bind(eqn, *operands)[0])]


def with_few_axes(eqn: JaxprEqn) -> Replacement | None:
    """A rule for `substitute`."""
    name = eqn.primitive.name
    if (name != "reshape" and name not in _REDUCTIONS) or not is_understood(eqn):
        return None
    operand: Any = eqn.invars[0].aval
    if operand.ndim < _MANY_AXES or operand.dtype != jnp.float32 or not operand.size:
        return None
    if name == "reshape":  # XLA sees through it, from a later reduction back to the many axes
        flatter = len(eqn.params["new_sizes"]) < _MANY_AXES
        return (lambda x: [materialised(bind(eqn, x)[0])]) if flatter else None

    reduced = eqn.params["axes"]
    kept = [axis for axis in range(operand.ndim) if axis not in reduced]
    shape = [operand.shape[axis] for axis in kept]

    def reduce(x: Array) -> list[Array]:
        rows = materialised(x.transpose(*kept, *reduced).reshape(math.prod(shape), -1))
        return [materialised(_REDUCTIONS[name](rows, axis=1)).reshape(shape)]

    return reduce

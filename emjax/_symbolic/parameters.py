"""The operations that emjax has rules for, and the values of their parameters for which those rules hold.

The interpreter, the analyses and the rewrites all ask `primitives.name_of` what an equation is. One with another value,
or with a parameter that a later JAX adds, is then an operation that none of them knows, and is left to XLA. JAX gives
an option that is not in use the value None, which passes.
"""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from emjax._arrays.keys import GENERATOR
from emjax._symbolic.jaxprs import opened

Test = Callable[[Any, JaxprEqn], bool]

#: Where an array lies changes none of its values, whatever the operation.
PLACEMENT = frozenset(
    {"sharding", "out_sharding", "in_shardings", "out_shardings", "in_layouts", "out_layouts", "ctx_mesh"}
    | {"memory_space", "donated_invars"}
)


def is_understood(eqn: JaxprEqn) -> bool:
    """Whether the rules hold for every parameter of this equation. An operation with no rule has nothing to break."""
    tests = PARAMETERS.get(eqn.primitive.name)
    return tests is None or all(
        tests[name](value, eqn) if name in tests else value is None or name in PLACEMENT
        for name, value in eqn.params.items()
    )


def _any_value(value: Any, eqn: JaxprEqn) -> bool:
    return True


def _one_of(*values: Any) -> Test:
    return lambda value, _: value in values


def _only(operation: str) -> Test:
    """For the function with which a scatter combines two entries."""
    return lambda jaxpr, _: (
        jaxpr is not None and [eqn.primitive.name for eqn in opened(jaxpr)[0].eqns] == [operation]
    )


def _is_no_algorithm(precision: Any, eqn: JaxprEqn) -> bool:
    """An algorithm may round the factors of a product."""
    parts = precision if isinstance(precision, tuple) else (precision,)
    return all(part is None or isinstance(part, lax.Precision) for part in parts)


def _holds_the_factors(_: Any, eqn: Any) -> bool:
    return all(np.can_cast(factor.aval.dtype, eqn.outvars[0].aval.dtype) for factor in eqn.invars)


def _taking(names: str = "", **tests: Test) -> dict[str, Test]:
    """Any value of each of `names`, and the values that pass the test of each of the others."""
    return dict.fromkeys(names.split(), _any_value) | tests


def _each(operations: str, tests: dict[str, Test]) -> dict[str, dict[str, Test]]:
    return dict.fromkeys(operations.split(), tests)


_UNSET, _MODES = _one_of(None), lax.GatherScatterMode
_INDEXING = _taking(
    "dimension_numbers indices_are_sorted unique_indices",
    mode=_one_of(_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
)
_SCATTER = _INDEXING | _taking(update_consts=lambda consts, _: not len(consts))

PARAMETERS: dict[str, dict[str, Test]] = {
    # Entry by entry
    **_each("add add_any sub neg div rem max min abs sign floor ceil square one_minus_square pow", {}),
    **_each("sinh cosh asin acos atan atan2 asinh acosh atanh lgamma digamma erf erf_inv nextafter", {}),
    "polygamma": {},
    **_each("eq ne lt le gt ge lt_to le_to is_finite and or xor not shift_left shift_right_logical", {}),
    **_each("clamp select_n copy stop_gradient optimization_barrier", {}),
    **_each(
        "exp exp2 expm1 log log2 log1p logistic sqrt rsqrt cbrt sin cos tan tanh erfc",
        _taking(accuracy=_one_of(None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)),
    ),
    "mul": _taking(out_dtype=_UNSET),
    "integer_pow": _taking("y"),
    "polynomial": _taking("unroll"),
    "round": _taking(
        rounding_method=_one_of(lax.RoundingMethod.AWAY_FROM_ZERO, lax.RoundingMethod.TO_NEAREST_EVEN)
    ),
    "convert_element_type": _taking("new_dtype weak_type"),
    "bitcast_convert_type": _taking("new_dtype"),
    "name": _taking("name"),
    # Shapes
    "empty": _taking("shape dtype"),
    "empty2": _taking("dtype"),
    "iota": _taking("dtype shape dimension"),
    "broadcast_in_dim": _taking("shape broadcast_dimensions"),
    "reshape": _taking("new_sizes dimensions"),
    **_each("squeeze rev", _taking("dimensions")),
    "transpose": _taking("permutation"),
    "tile": _taking("reps"),
    "concatenate": _taking("dimension"),
    **_each("stack unstack", _taking("axis")),
    "split": _taking("sizes axis"),
    "pad": _taking("padding_config"),
    "slice": _taking("start_indices limit_indices strides"),
    # Indexing
    "dynamic_slice": _taking("slice_sizes"),
    "dynamic_update_slice": {},
    "gather": _INDEXING
    | _taking(
        "slice_sizes", fill_value=lambda fill, _: fill is None or isinstance(fill, numbers.Real | np.bool_)
    ),
    "scatter": _SCATTER | _taking(update_jaxpr=_UNSET),  # `.at[].apply` has a function here
    **{
        f"scatter-{name}": _SCATTER | _taking(update_jaxpr=_only(name))
        for name in ("add", "sub", "mul", "max", "min")
    },
    "sort": _taking("dimension is_stable num_keys"),
    # Reductions
    **_each("reduce_sum reduce_prod reduce_max reduce_min reduce_or reduce_and", _taking("axes")),
    **_each("cumsum cumprod cummax", _taking("axis reverse")),
    **_each("argmax argmin", _taking("axes index_dtype")),
    # Linear algebra
    "dot_general": _taking(
        "dimension_numbers", precision=_is_no_algorithm, preferred_element_type=_holds_the_factors
    ),
    **_each("cholesky lu", {}),
    "eigh": _taking("sort_eigenvalues", lower=_one_of(True), subset_by_index=_UNSET, algorithm=_UNSET),
    "triangular_solve": _taking("left_side lower transpose_a conjugate_a unit_diagonal"),
    # Random numbers
    **_each("random_seed random_wrap", _taking(impl=lambda impl, _: impl.name == GENERATOR)),
    **_each("random_unwrap random_fold_in random_clone", {}),
    "random_split": _taking("shape"),
    "random_bits": _taking("shape bit_width", num_streams=_one_of(1)),
    # Loops and calls
    "cond": _taking("branches branches_platforms"),
    "platform_index": _taking("platforms"),
    "while": _taking("cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "scan": _taking("jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    "jit": _taking("jaxpr name keep_unused inline", compiler_options_kvs=_one_of(())),
    **_each("call closed_call eval_jaxpr", _taking("call_jaxpr jaxpr name")),
    "remat2": _taking("jaxpr prevent_cse differentiated policy"),
    "custom_jvp_call": _taking("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": _taking("call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"),
    "custom_vmap_call": _taking("call rule in_tree out_tree"),
    "custom_linear_solve": _taking("jaxprs const_lengths"),
}

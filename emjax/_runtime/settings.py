"""What a public call sets up on entry, and puts back on leaving: its precision, and JAX's other settings.

JAX computes in 32 bits unless told otherwise, which is too few for statistics. So a plain call computes in
64. With x64 off JAX would round such a result at its next use, and so the caller then gets NumPy's arrays.
"""

import contextlib
import contextvars
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from emjax._arrays.host import on_host
from emjax._arrays.keys import is_key
from emjax._arrays.platform import can_widen, on_platform, on_suited_device, platform_of
from emjax._arrays.precision import by_precision
from emjax._runtime.user_functions import during_a_call
from emjax._symbolic.jaxprs import is_plain

F = TypeVar("F", bound=Callable[..., Any])

#: Whether a public call is under way. The calls that it makes keep its precision.
_IN_CALL = contextvars.ContextVar("in_call", default=False)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Sets aside the settings that emjax's programs cannot run under. The device and the random generator stay."""
    with (
        on_host(False),  # as when a user's function calls emjax in the middle of a fit
        jax.default_matmul_precision("highest"),  # an accelerator would round a product's factors
        jax.disable_jit(False),  # traced programs are read and rewritten, so they must be traced
        jax.debug_nans(False),  # NaN and infinity are results here, as for a withheld standard error
        jax.debug_infs(False),
        jax.debug_key_reuse(False),  # a Monte Carlo E-step draws the same points again on purpose
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),  # values are checked on the host
    ):
        yield


def with_usual_settings(fn: F, *, wide: Callable[..., Any] = lambda *_, **__: True) -> F:
    """For a public function. `wide(*args, **options)` says whether a plain call should have 64 bits."""

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        data = args[1:2] or options.get("data")  # a public function takes the data second
        with usual_settings(), on_platform(platform_of(data)), during_a_call():
            if _IN_CALL.get() or not is_plain():
                return fn(*args, **options)
            with on_suited_device(data, (args, options)):
                widening = by_precision(False, True) and can_widen(data) and wide(*args, **options)
                token = _IN_CALL.set(True)
                try:
                    with jax.enable_x64(True) if widening else contextlib.nullcontext():
                        result = fn(*args, **options)
                finally:
                    _IN_CALL.reset(token)
                return _each_array(_as_numpy if widening else _settled, result)

    return cast(F, call)


def in_own_precision(method: F) -> F:
    """For a method of a result. One that was computed in float32 is read with float32's tolerances."""

    def wide(result: Any, *_: Any, **__: Any) -> bool:
        return any(leaf.dtype == np.float64 for leaf in jax.tree.leaves(result) if hasattr(leaf, "dtype"))

    return with_usual_settings(method, wide=wide)


def _each_array(change: Callable[[Any], Any], result: Any) -> Any:
    """As `jax.tree.map`, but also into results that are no pytrees; and labels that JAX would drop are kept."""

    def is_labelled(node: Any) -> bool:
        own = type(node).__module__.startswith("emjax.")
        return own and (isinstance(node, dict) or dataclasses.is_dataclass(node))

    def visit(node: Any) -> Any:
        if not is_labelled(node):
            return change(node) if isinstance(node, jax.Array | np.ndarray) else node
        other = copy.copy(node)
        parts = other if isinstance(other, dict) else vars(other)
        parts.update({key: _each_array(change, part) for key, part in parts.items()})
        return other

    if type(result) is dict:  # JAX would sort its keys
        return {key: _each_array(change, part) for key, part in result.items()}
    return jax.tree.map(visit, result, is_leaf=is_labelled)


def _settled(array: Any) -> Any:
    """Ready, so that JAX no longer reads the caller's arrays; and no view of one, as it may be on a CPU."""
    if isinstance(array, np.ndarray):
        return array.copy()
    if isinstance(array, jax.core.Tracer):
        return array
    shared = array.is_fully_addressable and all(device.platform == "cpu" for device in array.devices())
    return jax.block_until_ready(jax.device_put(array, may_alias=False) if shared else array)


def _as_numpy(array: Any) -> Any:
    """With no axes, a scalar. An array that other processes hold a part of stays where it is."""
    if isinstance(array, np.ndarray):
        return array.copy()
    here = array.is_fully_addressable or array.is_fully_replicated
    return np.array(array)[()] if here and not is_key(array) else array

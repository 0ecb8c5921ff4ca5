"""JAX's own settings that emjax's programs cannot run under, set aside for the length of a call."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from emjax._jax.host import on_host
from emjax._jax.platform import on_platform, platform_of

F = TypeVar("F", bound=Callable[..., Any])


def with_usual_settings(fn: F) -> F:
    """For a public function. The precision, the device and the random generator stay the caller's."""

    @functools.wraps(fn)
    def call(*args: Any, **options: Any) -> Any:
        with (
            on_host(False),  # as when a user's function calls emjax in the middle of a fit
            on_platform(
                platform_of(args[1:2] or options.get("data"))
            ),  # a public function takes the data second
            jax.default_matmul_precision("highest"),  # an accelerator would round a product's factors
            jax.disable_jit(False),  # traced programs are read and rewritten, so they must be traced
            jax.debug_nans(False),  # NaN and infinity are results here, as for a withheld standard error
            jax.debug_infs(False),
            jax.debug_key_reuse(False),  # a Monte Carlo E-step draws the same points again on purpose
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.transfer_guard("allow"),  # values are checked on the host
        ):
            return fn(*args, **options)

    return cast(F, call)

"""The platform that a program is being traced for, on which its chunks, its lanes and its recursions depend.

In a plain call that is where the data lies; or, for data on the host, the device that suits its size. Under a
transform it is not known until the program is lowered: see `deferred.py`.
"""

import contextlib
import contextvars
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from emjax._errors import InputError

_PLATFORM: contextvars.ContextVar[str | None] = contextvars.ContextVar("platform", default=None)
#: In bytes: the memory of an accelerator that cannot be asked, as when a program is exported for it.
_USUAL_MEMORY = 2**35
#: The share of it that a program may plan to use. The rest is for the data, the results and XLA's own needs.
_WORKING_SHARE = 0.5
#: With fewer numbers in the data, a CPU has usually finished before an accelerator's programs are compiled.
_WORTH_AN_ACCELERATOR = 2**20


def platform() -> str:
    """`"cpu"`, or the name of an accelerator."""
    if known := _PLATFORM.get():
        return known
    device = getattr(jax.config, "jax_default_device", None)
    return getattr(device, "platform", device) or jax.default_backend()


def is_certain() -> bool:
    """Whether the program is sure to run on `platform()`."""
    return _PLATFORM.get() is not None


def for_accelerator() -> bool:
    """Whether to make the program that suits an accelerator. `EMJAX_PLATFORM` asks for it on a CPU too."""
    asked = os.environ.get("EMJAX_PLATFORM")
    if asked and asked != "accelerator":
        raise InputError(f"EMJAX_PLATFORM must be 'accelerator', or not be set; got {asked!r}.")
    return bool(asked) or platform() != "cpu"


@contextlib.contextmanager
def on_platform(name: str | None) -> Iterator[None]:
    """None changes nothing."""
    token = _PLATFORM.set(name or _PLATFORM.get())
    try:
        yield
    finally:
        _PLATFORM.reset(token)


def platform_of(data: Any) -> str | None:
    """Where the caller has put the data, if they have."""
    return next((next(iter(array.devices())).platform for array in _arrays_in(data) if array.committed), None)


def on_suited_device(data: Any, arguments: Any) -> contextlib.AbstractContextManager:
    """For a plain call: the CPU for small data on the host, unless the caller has chosen a device."""
    if platform() == "cpu" or getattr(jax.config, "jax_default_device", None) is not None:
        return contextlib.nullcontext()
    placed = _arrays_in(data) or platform_of(tuple(jax.tree.leaves(arguments)))
    if placed or _numbers_in(data) >= _WORTH_AN_ACCELERATOR:
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return contextlib.nullcontext()


def _numbers_in(data: Any) -> float:
    """A source of chunks counts as endless."""
    return sum(
        math.inf
        if callable(leaf)
        or (isinstance(leaf, Iterable) and not hasattr(leaf, "shape") and not isinstance(leaf, str))
        else getattr(leaf, "nnz", math.prod(getattr(leaf, "shape", ())))
        for leaf in jax.tree.leaves(data)
    )


def can_widen(data: Any) -> bool:
    """Whether a call on this data can have 64 bits. A TPU has none, and data on a device is not copied to get them."""
    return platform() in ("cpu", "gpu") and not any(map(is_on_accelerator, _arrays_in(data)))


def _arrays_in(data: Any) -> list[jax.Array]:
    leaves = jax.tree.leaves(data, is_leaf=lambda node: not isinstance(node, dict | tuple))
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)]


def is_on_accelerator(value: Any) -> bool:
    """Whether NumPy could read this array only by copying it to the host."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return False
    with on_platform(next(iter(value.devices())).platform):
        return for_accelerator()


def working_bytes() -> int:
    """The memory that a program for an accelerator may plan to use."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return int(_WORKING_SHARE * limit)

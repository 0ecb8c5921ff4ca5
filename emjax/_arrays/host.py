"""Arithmetic of parameter size, written once for two places: NumPy on the host, and JAX under a trace.

Such code calls `xp` where it would call `jax.numpy`, and branches and loops through `control.py`. Inside
`with on_host():` it then runs at once, with nothing to trace or compile. NumPy differs in one way that matters:
`a += b` changes `a` in place, so this code writes `a = a + b`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
#: JAX's under a trace, and NumPy's on the host. Code that may meet either annotates with this, not with `jax.Array`.
Array: TypeAlias = Any


class Host:
    """The state of code that runs on the host."""

    def __init__(self) -> None:
        self.active: Any = None  # where several starts run at once: those that the present branch is for
        self.passes: Any = 0  # over the data, by start
        # In the loop: the starts, and about how many evaluations they have had.
        self.stage: tuple[int, int] | None = None
        self.eagerness = 1  # the factor by which programs are expected to run more often than usual
        self.known: dict[Any, Any] = {}  # what has been looked up, by the identity of its arguments

    def add_passes(self, count: Any) -> None:
        self.passes = self.passes + (count if self.active is None else count * self.active)

    @contextlib.contextmanager
    def only(self, active: Any) -> Iterator[None]:
        """Within the block, only these starts' values matter."""
        before, self.active = self.active, active
        try:
            yield
        finally:
            self.active = before


_HOST: contextvars.ContextVar[Any] = contextvars.ContextVar("host", default=None)
#: The `Host` inside `on_host`, and elsewhere None.
host = _HOST.get


@contextlib.contextmanager
def on_host(where: bool = True) -> Iterator[None]:
    """Within the block `xp` is NumPy, in which NaN and infinity are then values like any other. False leaves it."""
    token = _HOST.set((host() or Host()) if where else None)
    try:
        with np.errstate(all="ignore" if where else None):
            yield
    finally:
        _HOST.reset(token)


def remembered(fn: Callable[[Any], T], constant: Any) -> T:
    """`fn(constant)`, which the host works out once and not in every iteration."""
    if (here := host()) is None:
        return fn(constant)
    if (key := (fn, id(constant))) not in here.known:
        here.known[key] = fn(constant), constant
    return here.known[key][0]


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(jnp if host() is None else np, name)


xp: Any = _Namespace()

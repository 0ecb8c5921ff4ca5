"""Warnings that point at the caller's line, and that a function of emjax can collect from the calls that it makes.

`warnings.catch_warnings` swaps state that the whole process shares, so calls that overlap in threads would restore each
other's filters. emjax never uses it.
"""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

from emjax._errors import FitWarning

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("collected", default=None)


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """From the innermost line of code that is not emjax's own."""
    if category is FitWarning and (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "emjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """The messages of this thread's `FitWarning`s, which are not shown."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)

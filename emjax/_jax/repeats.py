"""Calls that a program makes in a loop, as in a simulation study. They are worth every compilation.

A person who runs a cell again pauses first, and would rather not wait for faster code.
"""

import contextlib
import math
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax

from emjax._jax.cache import cached
from emjax._jax.tiers import at_full_speed

#: So many calls in a row make a loop. Two are often a fit and its refinement.
_IN_A_ROW = 3
#: In seconds: less than a person takes to read an answer.
_PAUSE = 1.0


@dataclass
class _Calls:
    in_a_row: int = 0
    ended: float = -math.inf


@contextlib.contextmanager
def faster_in_a_loop(name: Hashable, arguments: Any) -> Iterator[None]:
    """Around a call. From the third in a row with arguments of this structure and shape, it runs at full speed."""
    leaves, structure = jax.tree.flatten(arguments)
    calls = cached(name, structure, leaves, _Calls, lambda _: 0)
    if calls.in_a_row < _IN_A_ROW:
        calls.in_a_row = 1 + calls.in_a_row * (time.monotonic() - calls.ended < _PAUSE)
    with at_full_speed(calls.in_a_row == _IN_A_ROW):
        yield
    calls.ended = time.monotonic()

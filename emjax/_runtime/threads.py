"""Work for other threads. XLA releases Python's lock as it compiles and as it runs."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import float_type
from emjax._arrays.process import one_blas_thread

T = TypeVar("T")
#: Seconds of work, as `cost.py` reckons them, below which waking a thread takes longer than it saves.
_WORTH_A_THREAD = 5e-4
#: A pass soon reads memory as fast as it can be read, and more threads then only get in each other's way.
_MOST_THREADS = 8
#: NumPy multiplies smaller matrices on one thread anyway.
_THREADED_SIZE = 48
#: A larger matrix takes so long to factor that it gains from threads all the same.
_NEEDS_THREADS = 2048


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 if for_accelerator() else min(cores or 1, _MOST_THREADS)


def in_background(fn: Callable[[], T], pool: str = "compile") -> Future[T]:
    """With the caller's precision, which JAX keeps for each thread."""
    wide = float_type() == np.float64

    def run() -> T:
        with jax.enable_x64(wide):
            return fn()

    return _pool(pool, os.getpid()).submit(run)


def in_threads(fn: Callable[[Sequence[Any]], list[T]], items: Sequence[Any], seconds_each: float) -> list[T]:
    """`fn(items)`, which gives a result for each, with a run of the items on each thread."""
    count = min(len(items), thread_count()) if len(items) * seconds_each > 2 * _WORTH_A_THREAD else 1
    first, *rest = (items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count))
    others = [in_background(functools.partial(fn, own), "run") for own in rest]
    return [*fn(first), *(result for future in others for result in future.result())]


def alone_on_a_core(size: int, core: int = 0) -> Any:
    """A context for NumPy's work on matrices of this size between passes, and LAPACK's on a `core` within them.

    Their own threads spin while they wait for more, and would take the cores from XLA's.
    """
    in_the_way = max(size, core) >= _THREADED_SIZE and core <= _NEEDS_THREADS
    return one_blas_thread() if in_the_way else contextlib.nullcontext()


@functools.cache
def _pool(purpose: str, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so it gets a pool of its own."""
    return ThreadPoolExecutor(_MOST_THREADS, f"emjax-{purpose}")

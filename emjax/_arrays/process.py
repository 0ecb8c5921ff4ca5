"""Settings of the whole process that emjax changes for a while, for speed.

A call that began while another thread's change was in force would take that for the caller's setting, and restore it
for good. So one thread at a time makes a change, and undoes it. Any other goes on without.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Iterator
from typing import Any

#: Held by the thread that may change the number of BLAS threads.
BLAS_LOCK = threading.RLock()
_GC_LOCK = threading.RLock()


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    with _if_free(_GC_LOCK) as ours, contextlib.ExitStack() as undo:
        if ours and gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        yield


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _if_free(BLAS_LOCK) as ours, _blas().limit(limits=1) if ours else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def _if_free(lock: "threading.RLock") -> Iterator[bool]:
    ours = lock.acquire(blocking=False)
    try:
        yield ours
    finally:
        if ours:
            lock.release()


@functools.cache
def _blas() -> Any:
    """It takes some hundredths of a second to find the libraries."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")

"""Rows by their number, from chunks that can be read only in order, but again and again."""

import contextlib
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from emjax._data.chunks import Form, Prepare, check_by_row, for_any_values, prepared, unlike
from emjax._errors import InputError

Leaves = list[np.ndarray]

#: Passes that may be under way at once, and look-ups that are remembered.
_KEPT = 4


class Reader:
    """A first scan checks every chunk and counts the units. Each later one must give the same units."""

    def __init__(
        self, chunks: Callable[[], Iterable[Any]], weights: np.ndarray | None, prepare: Prepare
    ) -> None:
        self._chunks, self._weights, self._prepare = chunks, weights, prepare
        self._x64, self._lock = bool(jax.config.jax_enable_x64), threading.Lock()  # type: ignore[attr-defined]
        self._passes: list[tuple[int, Iterator[Leaves]]] = []
        self._found: dict[bytes, Leaves] = {}
        # After the scan, one thread does all the reading, so that no two parts of a user's source ever run at once.
        self._worker = ThreadPoolExecutor(1, "emjax-read")
        self._ahead: dict[tuple[int, int], Future[Leaves]] = {}
        self.error: Exception | None = None
        self.checksum: list[int] | None = None
        if (conflict := self._scan()) and prepare is not None:
            self._prepare = for_any_values(prepare)
            conflict = self._scan()
        if conflict:
            raise conflict

    @contextlib.contextmanager
    def serving(self) -> Iterator[None]:
        """For a call from compiled code, which comes on any thread, and cannot pass an error on."""
        with self._lock:
            try:
                yield
            except Exception as error:
                self.error = self.error or error
                raise

    def window(self, start: int, size: int) -> Leaves:
        """`size` units from `start`, a multiple of it. The next window is read while these are in use."""
        leaves = (self._ahead.pop((start, size), None) or self._begin(self._window, start, size)).result()
        if start + size < self.length and (following := (start + size, size)) not in self._ahead:
            self._ahead = dict([*self._ahead.items()][1 - _KEPT :])
            self._ahead[following] = self._begin(self._window, *following)
        return leaves

    def rows(self, index: np.ndarray) -> Leaves:
        return self._begin(self._rows, index).result()

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)

    def _begin(self, read: Callable[..., Leaves], *args: Any) -> Future[Leaves]:
        def run() -> Leaves:
            with jax.enable_x64(self._x64):
                return read(*args)

        return self._worker.submit(run)

    def _window(self, start: int, size: int) -> Leaves:
        waiting = [item for item in self._passes if item[0] == start]
        if waiting:
            self._passes.remove(waiting[-1])
        position, windows = waiting[-1] if waiting else (0, in_windows(self._pieces(), size))
        while position <= start:
            leaves, position = next(windows), position + size
        if position < self.length:
            self._passes = [*self._passes[1 - _KEPT :], (position, windows)]
        else:
            next(windows, None)  # to the end, where the pass is compared with the first
        return filled(leaves, size)

    def _rows(self, index: np.ndarray) -> Leaves:
        if (key := index.tobytes()) not in self._found:
            result, first = self.form.zeros(len(index)), 0
            for leaves in self._pieces():
                here = np.flatnonzero((first <= index) & (index < first + len(leaves[0])))
                for column, leaf in zip(result, leaves, strict=True):
                    column[here] = leaf[index[here] - first]
                first += len(leaves[0])
            self._found = dict([*self._found.items()][1 - _KEPT :]) | {key: result}
        return self._found[key]

    def _scan(self) -> InputError | None:
        """Finds the form and the length; or returns the error for two forms that do not agree."""
        form, self.length = None, 0
        for chunk in self._chunks():
            data, count = prepared(chunk, self._weights, self._prepare, self.length)
            if data is not None:
                if form is None:
                    check_by_row(chunk, self._prepare)
                before = form or Form.of(data)
                if (form := before.merged(Form.of(data))) is None:
                    return unlike(before, Form.of(data), self.length)
            self.length += count
        if self._weights is not None and len(self._weights) != self.length:
            raise InputError(
                f"weights has {len(self._weights)} entries, but the data has {self.length} units."
            )
        if form is None:
            raise InputError("The data has no units: the source gave no chunk that has a row.")
        self.form = form
        for _ in self._pieces():  # a source that cannot be read twice is best found out here
            pass
        return None

    def _pieces(self) -> Iterator[Leaves]:
        first, checksum = 0, [0] * len(self.form.leaves)
        for chunk in self._chunks():
            data, count = prepared(chunk, self._weights, self._prepare, first)
            if (first := first + count) > self.length:
                raise _changed(f"more than {self.length} units")
            if data is not None and self.form.merged(Form.of(data)) != self.form:
                raise _changed(f"units with {Form.of(data)}")
            leaves = self.form.zeros(count) if data is None else jax.tree.leaves(data)
            leaves = [np.ascontiguousarray(a, d) for a, (_, d) in zip(leaves, self.form.leaves, strict=True)]
            checksum = [zlib.crc32(a.data, before) for a, before in zip(leaves, checksum, strict=True)]
            yield leaves
        if first < self.length:
            raise _changed(f"{first} units, not {self.length}")
        if checksum != (self.checksum or checksum):
            raise _changed("other values, or another order")
        self.checksum = checksum


def in_windows(pieces: Iterable[Leaves], size: int) -> Iterator[Leaves]:
    """Pieces of any lengths, cut and joined into windows of `size` units. The last may be shorter."""
    held: list[Leaves] = []
    count = 0
    for leaves in pieces:
        while len(leaves[0]):
            held.append([leaf[: size - count] for leaf in leaves])
            leaves, count = [leaf[size - count :] for leaf in leaves], count + len(held[-1][0])
            if count == size:
                yield [np.concatenate(parts) for parts in zip(*held, strict=True)]
                held, count = [], 0
    if held:
        yield [np.concatenate(parts) for parts in zip(*held, strict=True)]


def filled(leaves: Leaves, size: int) -> Leaves:
    """With the last unit repeated, up to `size`."""
    return [a if len(a) == size else a[np.minimum(np.arange(size), len(a) - 1)] for a in leaves]


def _changed(what: str) -> InputError:
    return InputError(
        f"The data changed between passes: read again, it gave {what}. A source must give the same units in the "
        "same order each time. For a stream that can be read only once, pass an iterator and methods.Online."
    )

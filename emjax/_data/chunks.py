"""Data that comes in pieces: recognise it, and check and prepare it a piece at a time."""

import contextlib
import math
import mmap
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax._arrays.platform import for_accelerator
from emjax._data.padded import Padded
from emjax._data.read import count_units, read_data
from emjax._data.sparse import is_sparse
from emjax._data.trees import as_arrays, is_frame, path_name
from emjax._errors import InputError

Prepare = Callable[[Any], Any] | None

#: A window fills a CPU's cache; or is large enough that an accelerator does not wait on the copy's overhead.
_CPU_WINDOW, _ACCELERATOR_WINDOW = 2**18, 2**23
_SAMPLE_UNITS, _SAMPLE_NUMBERS = 2**14, 2**22
_PROBE_ROWS = 64


class Form(NamedTuple):
    """The structure of a unit, and the shape and dtype of each leaf."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, data: Any) -> "Form":
        leaves, structure = jax.tree.flatten(data)
        return cls(structure, tuple((leaf.shape[1:], np.dtype(leaf.dtype)) for leaf in leaves))

    def unit(self) -> Any:
        return jax.tree.unflatten(self.structure, [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves])

    def zeros(self, count: int) -> list[np.ndarray]:
        return [np.zeros((count, *shape), dtype) for shape, dtype in self.leaves]

    def window(self) -> int:
        """The most units to read at once."""
        return max(1, (_ACCELERATOR_WINDOW if for_accelerator() else _CPU_WINDOW) // self._numbers())

    def sample(self) -> int:
        """The most units that are brought together in memory, to find a start."""
        return max(1, min(_SAMPLE_UNITS, _SAMPLE_NUMBERS // self._numbers()))

    def merged(self, other: "Form") -> "Form | None":
        """A form that holds both, as when a column is whole numbers in one chunk and not in the next."""
        if self.structure != other.structure or [a[0] for a in self.leaves] != [b[0] for b in other.leaves]:
            return None
        pairs = zip(self.leaves, other.leaves, strict=True)
        widest = [max(a, b, key=lambda leaf: "bif".find(leaf[1].kind)) for a, b in pairs]
        return Form(self.structure, tuple(widest))

    def __str__(self) -> str:
        leaves = jax.tree.leaves_with_path(self.unit())
        return ", ".join(f"{path_name('data', path)} of shape {leaf.shape}" for path, leaf in leaves)

    def _numbers(self) -> int:
        return max(1, sum(math.prod(shape) for shape, _ in self.leaves))


class Windowed:
    """Units that are read in equal windows. A subclass has a `length` and a `form`, and gives `window` and `rows`."""

    @property
    def windows(self: Any) -> int:
        return -(-self.length // self.form.window())

    @property
    def window_size(self: Any) -> int:
        return -(-self.length // self.windows)


def is_source(data: Any) -> bool:
    """Whether it gives chunks: a function, or an iterable that is neither an array nor a container."""
    if isinstance(data, jax.Array | Mapping | str | bytes | range | set | frozenset) or is_frame(data):
        return False
    if isinstance(data, Iterator):
        return True
    if hasattr(data, "__array__") or is_sparse(data) or not jax.tree_util.all_leaves([data]):
        return False
    if isinstance(data, Iterable):
        with contextlib.suppress(TypeError):
            return not memoryview(data)  # type: ignore[arg-type]
        return True
    return callable(data)


def is_mapped(data: Any) -> bool:
    """Whether it is arrays of one length, of which some are memory-mapped."""
    if is_frame(data) or isinstance(data, Iterator):
        return False
    leaves = jax.tree.leaves(data, is_leaf=lambda leaf: isinstance(leaf, list | Padded))
    if not any(map(_mapping, leaves)):
        return False
    return (
        all(isinstance(leaf, np.ndarray) and leaf.ndim for leaf in leaves) and len(set(map(len, leaves))) == 1
    )


def slices(data: Any) -> Iterator[Any]:
    """Memory-mapped arrays as chunks. Pages that have been read go back to the operating system."""
    leaves, size = jax.tree.leaves(data), Form.of(data).window()
    for start in range(0, len(leaves[0]), size):
        chunk = jax.tree.map(lambda leaf: np.asarray(leaf[start : start + size]).copy(), data)  # noqa: B023
        for leaf in leaves:
            # A copy-on-write map would lose its changes.
            if (pages := _mapping(leaf)) and leaf.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
                pages.madvise(mmap.MADV_DONTNEED)
        yield chunk


def count_rows(chunk: Any) -> int | None:
    """The length of a chunk as the user gave it, if it has one."""
    leaves = jax.tree.leaves(chunk, is_leaf=lambda leaf: isinstance(leaf, list | Mapping))
    if leaves and isinstance(leaves[0], Mapping):
        return count_rows(tuple(leaves[0].values()))
    with contextlib.suppress(TypeError, IndexError):
        return len(leaves[0])
    return None


def prepared(chunk: Any, weights: np.ndarray | None, prepare: Prepare, first: int) -> tuple[Any, int]:
    """A chunk's units, which begin at row `first`, and their number. None, if they all have weight zero."""
    count = count_rows(chunk)
    if count == 0:
        return None, 0
    if weights is not None and count is not None:
        if first + count > len(weights):
            raise InputError(f"weights has {len(weights)} entries, but the data has more units than that.")
        weights = weights[first : first + count]
        if prepare is not None and not weights.any():
            return None, count
    with counting_from(first):
        data = jax.device_get(read_data(chunk, weights if prepare else None, prepare).data)
    return data, count_units(data)


def for_any_values(prepare: Prepare) -> Prepare:
    """A `prepare` that checks the values, and then gives the form that it gives when they are not known."""
    if prepare is None:
        return None
    traced = jax.jit(prepare)

    def both(chunk: Any) -> Any:
        prepare(chunk)
        if is_frame(chunk):  # a matrix, if `prepare` takes one, and otherwise its columns
            with contextlib.suppress(ValueError, TypeError, LookupError):
                return traced(as_arrays(chunk.to_numpy(), "data"))
        return traced(as_arrays(chunk, "data"))

    return both


def by_row(chunk: Any, prepare: Prepare) -> bool | None:
    """Whether `prepare` treats each row by itself. None, if it does not make one unit of each row."""
    if prepare is None:
        return True
    count = min(count_rows(chunk) or 0, _PROBE_ROWS)

    def head(count: int) -> Any:
        def cut(leaf: Any) -> Any:
            return getattr(leaf, "iloc", leaf)[:count]

        rows = jax.tree.map(cut, chunk, is_leaf=lambda leaf: isinstance(leaf, list))
        return jax.device_get(read_data(rows, None, prepare).data)

    try:
        many, few = head(count), head(-(-count // 2))
    except (ValueError, TypeError):  # the full check will name the fault, or hide a row of weight zero
        return True
    if count_units(many) != count:
        return None
    if Form.of(many) != Form.of(few):
        return True
    pairs = zip(jax.tree.leaves(many), jax.tree.leaves(few), strict=True)
    return all(np.allclose(a[: len(b)], b, rtol=1e-6, atol=0, equal_nan=True) for a, b in pairs)


def check_by_row(chunk: Any, prepare: Prepare) -> None:
    if by_row(chunk, prepare) is False:
        raise InputError(
            "The model's prepare gives a row values that depend on the other rows, so it cannot be applied to one "
            "chunk at a time. Transform the data with fixed constants instead."
        )


def unlike(form: Form, other: Form, row: int) -> InputError:
    return InputError(
        f"The chunks differ in form: a unit first has {form}, but at row {row} it has {other}. "
        "Give every chunk the same keys, and pad to one shape."
    )


@contextlib.contextmanager
def counting_from(first: int) -> Iterator[None]:
    """Makes an error that names a row of a chunk name the row of the data."""
    try:
        yield
    except ValueError as error:
        if first and len(error.args) == 1 and isinstance(error.args[0], str):
            rows = r"(?<=\brow )\d+|(?<=\[)\d+(?=[\d,]*\](, in row| is \S+, too large))"
            text, found = re.subn(rows, lambda match: str(int(match[0]) + first), error.args[0])
            error.args = (text if found else f"In the chunk that begins at row {first}: {text}",)
        raise


def _mapping(leaf: Any) -> mmap.mmap | None:
    base: Any = leaf if isinstance(leaf, np.memmap) else None
    while isinstance(base, np.ndarray):
        base = base.base
    return base if isinstance(base, mmap.mmap) else None

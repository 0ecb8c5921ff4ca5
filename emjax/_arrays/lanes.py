"""`vmap` for NumPy: code that is written for one start runs on many at once, each in a lane of its own.

A `Lanes` looks like one start's array, and hides a last axis that runs over the starts. Since NumPy lines axes up
from the last, broadcasting then works as it does for one start. A function with no rule here runs lane by lane.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax._arrays.host import host


class Lanes:
    __slots__ = ("array",)

    def __init__(self, array: Any) -> None:
        self.array = array

    @classmethod
    def of(cls, stacked: np.ndarray) -> "Lanes":
        """From an array with the starts on its first axis."""
        return cls(stacked.transpose(*range(1, stacked.ndim), 0))

    def stacked(self) -> np.ndarray:
        return self.array.transpose(-1, *range(self.ndim))

    shape = property(lambda self: self.array.shape[:-1])
    ndim = property(lambda self: self.array.ndim - 1)
    dtype = property(lambda self: self.array.dtype)
    T = mT = property(lambda self: Lanes(self.array.swapaxes(-2, -3)) if self.ndim > 1 else self)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("The starts may differ in this value. Branch with once_if or xp.where.")

    def __getitem__(self, index: Any) -> "Lanes":
        parts = index if isinstance(index, tuple) else (index,)
        if type(index) is Lanes and index.ndim == self.ndim == 1 and index.dtype.kind == "i":
            return Lanes(np.take_along_axis(self.array, index.array, 0))
        if any(type(part) is Lanes for part in parts):
            return lane_by_lane(operator.getitem, self, index)
        return Lanes(self.array[(*parts, slice(None))])

    def astype(self, dtype: Any) -> "Lanes":
        return Lanes(self.array.astype(dtype, copy=False))

    def reshape(self, *shape: int) -> "Lanes":
        return Lanes(self.array.reshape(*shape, self.array.shape[-1]))

    def transpose(self, *axes: int) -> "Lanes":
        return Lanes(self.array.transpose(*axes, -1))

    def __matmul__(self, other: Any) -> "Lanes":
        return _matmul(self, other)

    def __array_ufunc__(self, ufunc: np.ufunc, _: str, *inputs: Any) -> "Lanes":
        return _matmul(*inputs) if ufunc is np.matmul else Lanes(ufunc(*map(_lifted, inputs)))

    def __array_function__(self, fn: Any, _: Any, args: Any, options: Any) -> Any:
        rule = _RULES.get(fn)
        return rule(*args, **options) if rule else lane_by_lane(functools.partial(fn, **options), *args)


def vmap_on_host(fn: Callable[..., Any], *args: Any) -> Any:
    """`jax.vmap(fn)(*args)` for NumPy arrays."""
    here, count = host(), len(jax.tree.leaves(args)[0])
    before, here.passes = here.passes, 0
    with here.only(np.ones(count, bool)):
        result = fn(*jax.tree.map(Lanes.of, args))
    here.passes = before
    return jax.tree.map(lambda leaf: _stacked(leaf, count), result)


def lane_by_lane(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` for each start that is active."""
    leaves, structure = jax.tree.flatten(args)
    if not any(type(leaf) is Lanes for leaf in leaves):
        return fn(*args)
    results = [fn(*jax.tree.unflatten(structure, row)) for row in by_lane(leaves)]
    return jax.tree.map(lambda *rows: as_lanes(np.array(rows)), *results)


def over_active(fn: Callable[..., Any], *arrays: Any) -> Any:
    """For a function that takes leading axes of its own, as those of linear algebra do."""
    if not any(type(array) is Lanes for array in arrays):
        return fn(*arrays)
    active = host().active
    return jax.tree.map(as_lanes, fn(*(_stacked(array, len(active))[active] for array in arrays)))


def by_lane(values: list[Any]) -> list[list[Any]]:
    """The values as each active start has them."""
    stacks = [value.stacked() if type(value) is Lanes else None for value in values]
    return [
        [value if stack is None else stack[lane] for value, stack in zip(values, stacks, strict=True)]
        for lane in np.flatnonzero(host().active)
    ]


def as_lanes(rows: np.ndarray) -> Lanes:
    """From one row for each active start. The others get zeros."""
    active = host().active
    if len(rows) == len(active):
        return Lanes.of(rows)
    every = np.zeros((len(active), *rows.shape[1:]), rows.dtype)
    every[active] = rows
    return Lanes.of(every)


def _stacked(value: Any, count: int) -> np.ndarray:
    return value.stacked() if type(value) is Lanes else np.repeat(np.asarray(value)[None], count, 0)


def _lifted(value: Any) -> Any:
    """Any value with a last axis for the starts. A scalar needs none."""
    if type(value) is Lanes:
        return value.array
    return value[..., None] if type(value) is np.ndarray else value


def _matmul(left: Any, right: Any) -> Lanes:
    rank = max(left.ndim, right.ndim, 2)

    def matrices(value: Any) -> np.ndarray:
        return value.stacked()[:, *[None] * (rank - value.ndim)] if type(value) is Lanes else value

    product = matrices(left if left.ndim > 1 else left[None]) @ matrices(
        right if right.ndim > 1 else right[:, None]
    )
    return Lanes.of(product[..., slice(None) if left.ndim > 1 else 0, slice(None) if right.ndim > 1 else 0])


def _operator(ufunc: np.ufunc, order: int) -> Any:
    return lambda self, *other: Lanes(ufunc(*(self.array, *map(_lifted, other))[::order]))


def _reduction(ufunc: np.ufunc) -> Any:
    def reduce(value: Lanes, axis: int | None = None, **options: Any) -> Lanes:
        axes = tuple(range(value.ndim)) if axis is None else axis % value.ndim
        return Lanes(ufunc.reduce(value.array, axes, **options))

    return reduce


def _concatenate(values: Any, axis: int = 0) -> Lanes:
    count = len(host().active)
    return Lanes.of(np.concatenate([_stacked(value, count) for value in values], axis + (axis >= 0)))


def _entrywise(fn: Any) -> Any:
    return lambda *args: Lanes(fn(*map(_lifted, args)))


_sum = _reduction(np.add)
_RULES: dict[Any, Any] = {
    **{fn: _entrywise(fn) for fn in (np.where, np.clip, np.nan_to_num, np.zeros_like, np.ones_like)},
    np.concatenate: _concatenate,
    np.argmin: lambda vector: Lanes(vector.array.argmin(0)),
    np.argmax: lambda vector: Lanes(vector.array.argmax(0)),
    np.diagonal: lambda matrices, **_: Lanes.of(matrices.stacked().diagonal(0, -2, -1)),
    np.linalg.norm: lambda value, axis=None: np.sqrt(_sum(value * value, axis)),
}
for _name, _ufunc in dict(
    sum=np.add, max=np.maximum, min=np.minimum, any=np.logical_or, all=np.logical_and
).items():
    _RULES[getattr(np, _name)] = _reduction(_ufunc)
    setattr(Lanes, _name, _reduction(_ufunc))
for _name, _operation in {
    **dict(
        add=np.add, sub=np.subtract, mul=np.multiply, truediv=np.divide, floordiv=np.floor_divide, mod=np.mod
    ),
    **dict(pow=np.power, neg=np.negative, invert=np.invert, eq=np.equal, ne=np.not_equal, lt=np.less),
    **{
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
    },
}.items():
    setattr(Lanes, f"__{_name}__", _operator(_operation, 1))
    setattr(Lanes, f"__r{_name}__", _operator(_operation, -1))

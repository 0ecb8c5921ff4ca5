"""A `scipy.sparse` matrix as data: each row's stored entries, padded with zeros to those of the fullest row."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._arrays.control import is_traced
from emjax._errors import InputError
from emjax._limits import check_padding


def is_sparse(value: Any) -> bool:
    """Recognised without importing SciPy's module."""
    return hasattr(value, "tocsr") and hasattr(value, "nnz")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseRows:
    """What `log_joint` sees of one row. Products and sums cost only its stored entries; others make it dense."""

    indices: Any
    data: Any
    width: int = field(metadata={"static": True})
    #: Of a product with a traced factor: the entries that were not zero before. Their zeros still have a slope.
    support: Any = None
    __array_ufunc__ = None  # so that NumPy leaves `array * row` to this class

    @classmethod
    def of(cls, matrix: Any, name: str, length: int | None = None) -> "SparseRows":
        """Padded to this `length`, if one is given."""
        if len(matrix.shape) != 2:
            raise InputError(
                f"{name} is sparse, so it needs two axes, with a row for each unit; got {matrix.shape}."
            )
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        sizes = np.diff(rows.indptr)
        longest = length or int(sizes.max(initial=1))
        check_padding(len(sizes), longest, rows.nnz, 2)
        stored = np.arange(longest) < sizes[:, None]
        indices, data = np.zeros(stored.shape, int), np.zeros(stored.shape, rows.dtype)
        indices[stored], data[stored] = rows.indices, rows.data
        return cls(indices, data, rows.shape[1])

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.data.shape[:-1], self.width)

    @property
    def _columns(self) -> Any:
        if (
            self.indices.dtype == jax.dtypes.float0
        ):  # a function with its own derivative took the row for a pytree
            raise TypeError("This function cannot take a sparse row. Pass row.toarray().")
        return self.indices

    def toarray(self) -> Any:
        def dense(indices: Any, data: Any) -> Any:
            places = jnp.zeros(self.width, data.dtype).at[indices]
            return places.max(data) if data.dtype == bool else places.add(data)

        return jnp.vectorize(dense, signature="(m),(m)->(n)")(self._columns, self.data)

    __jax_array__ = toarray

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.toarray(), dtype)

    def __getitem__(self, index: Any) -> Any:
        return self.toarray()[index]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return iter(self.toarray())

    def __bool__(self) -> bool:
        raise TypeError("A sparse row is neither true nor false.")

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A sparse row has no {name}. Use row.toarray().{name}.")

    def sum(self) -> Any:
        return self.data.sum()

    def __mul__(self, other: Any) -> "SparseRows":
        """By a number, or by a vector with an entry for each column. Zero times anything is zero."""
        factor = jnp.asarray(other) if jnp.ndim(other) == 0 else self._matching(other, 1)[self._columns]
        support = self.data != 0 if self.support is None and is_traced(other) else self.support
        return dataclasses.replace(self, data=self._times(factor), support=support)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Any:
        if jnp.ndim(other) == 1:
            return (self * other).data.sum(-1)
        return self._times(self._matching(other, 2)[self._columns], np.s_[..., None]).sum(-2)

    def _times(self, factor: Any, spread: Any = ...) -> Any:
        """The stored entries, indexed by `spread` to line up with the factor, times the factor."""
        data = self.data[spread]
        void = data == 0
        if self.support is not None:
            void = ~self.support[spread] | (void & ~jnp.isfinite(factor))
        return data * jnp.where(void, 0, factor)

    def _matching(self, other: Any, rank: int) -> Any:
        if jnp.ndim(other) != rank or len(other) != self.width:
            raise TypeError(
                f"A sparse row of {self.width} columns cannot be multiplied by shape {jnp.shape(other)}."
            )
        return jnp.asarray(other)


def _on_dense(name: str) -> Any:
    def method(*operands: Any) -> Any:
        first, *others = (jnp.asarray(x.toarray()) if isinstance(x, SparseRows) else x for x in operands)
        return getattr(first, name)(*others)

    return method


# Python would otherwise answer `row == 1` by identity, with a silent False.
_BINARY = ("add", "sub", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_OTHERS = ("eq", "ne", "lt", "le", "gt", "ge", "neg", "pos", "abs", "invert", "rmatmul")
for _name in (*_OTHERS, *_BINARY, *(f"r{name}" for name in _BINARY)):
    setattr(SparseRows, f"__{_name}__", _on_dense(f"__{_name}__"))

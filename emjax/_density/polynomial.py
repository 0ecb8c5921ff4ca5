"""Arrays whose entries are sparse polynomials in values of the data.

Which monomials occur is known while tracing, and kept in NumPy. Their coefficients depend on the
parameters, and are JAX arrays.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ONE, ZERO = 0, -1  # the ids of the constant monomial, and of no monomial at all

MAX_FEATURES = 4096
_MAX_COEFFICIENTS = 2**22


class NotPolynomial(Exception):
    """The function is not a short polynomial in the data, or is written in a way that has no rule."""


class Monomials:
    """Numbers the products of atoms. Indicator atoms in one group exclude each other, and square to themselves."""

    def __init__(self) -> None:
        self.factors: list[tuple[int, ...]] = [()]
        self._ids: dict[tuple[int, ...], int] = {(): ONE}
        self._groups: list[int | None] = []

    def new_atoms(self, size: int, levels: int | None) -> np.ndarray:
        """The ids, on axes (levels, size), of new real atoms, or of indicators of `levels` values each."""
        first, count = len(self._groups), size * (levels or 1)
        if count > 16 * MAX_FEATURES:
            raise NotPolynomial
        self._groups += [None if levels is None else first + i % size for i in range(count)]
        return np.array([self._id((first + i,)) for i in range(count)], int).reshape(levels or 1, size)

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        base = len(self.factors) + 1
        codes = (left + 1) * base + (right + 1)
        pairs, inverse = np.unique(codes, return_inverse=True)
        if len(pairs) > 16 * MAX_FEATURES:
            raise NotPolynomial
        products = [self._product(int(pair) // base - 1, int(pair) % base - 1) for pair in pairs]
        return np.array(products, int)[inverse].reshape(codes.shape)

    def _product(self, left: int, right: int) -> int:
        if ZERO in (left, right):
            return ZERO
        atoms = self.factors[left] + self.factors[right]
        indicators = {atom for atom in atoms if self._groups[atom] is not None}
        if len({self._groups[atom] for atom in indicators}) < len(indicators):
            return ZERO
        return self._id(tuple(sorted([*indicators, *(atom for atom in atoms if atom not in indicators)])))

    def _id(self, atoms: tuple[int, ...]) -> int:
        if atoms not in self._ids:
            self._ids[atoms] = len(self.factors)
            self.factors.append(atoms)
        return self._ids[atoms]


class Terms(NamedTuple):
    """Σ over the first axis of coefficient × monomial. The other axes are the array's own."""

    ids: np.ndarray
    coefficient: Array

    def same_along(self, axis: int) -> bool:
        return bool(np.all(self.ids == self.ids.take([0], axis)))


class Polynomial(NamedTuple):
    """A sum of `terms`. In a `table`, exactly one monomial of each entry is one and the rest are zero."""

    shape: tuple[int, ...]
    terms: list[Terms]
    table: bool = False

    def is_constant(self) -> bool:
        return len(self.terms) == 1 and len(self.terms[0].ids) == 1 and bool(np.all(self.terms[0].ids == ONE))

    def map(self, fn: Callable[[Array], Array]) -> "Polynomial":
        """Apply a linear function that acts on each entry alone."""
        return Polynomial(self.shape, [Terms(ids, fn(coefficient)) for ids, coefficient in self.terms])

    def move(self, on_ids: Callable[[np.ndarray], np.ndarray], fn: Callable[[Array], Array]) -> "Polynomial":
        """Apply a function that only rearranges entries, given for NumPy and for JAX."""
        source = on_ids(np.arange(math.prod(self.shape)).reshape(self.shape))
        for ids, _ in self.terms:
            check_size((len(ids), *source.shape))
        terms = [Terms(ids.reshape(len(ids), -1)[:, source], jax.vmap(fn)(c)) for ids, c in self.terms]
        return Polynomial(source.shape, terms, self.table)

    def reshape(self, shape: Sequence[int], order: Sequence[int] | None = None) -> "Polynomial":
        """Transpose to `order`, then reshape."""
        return self.move(*[lambda x: (x if order is None else x.transpose(tuple(order))).reshape(shape)] * 2)

    def broadcast(self, shape: tuple[int, ...]) -> "Polynomial":
        if shape == self.shape:
            return self
        return self.move(lambda x: np.broadcast_to(x, shape), lambda x: jnp.broadcast_to(x, shape))


def constant(value: Any) -> Polynomial:
    value = jnp.asarray(value, float)
    return Polynomial(value.shape, [Terms(np.full((1, *value.shape), ONE), value[None])])


def table(ids: np.ndarray, values: Array) -> Polynomial:
    return Polynomial(values.shape[1:], [Terms(np.broadcast_to(ids, values.shape), values)], table=True)


def add(*parts: Polynomial) -> Polynomial:
    shape = np.broadcast_shapes(*(part.shape for part in parts))
    return _collect(shape, [terms for part in parts for terms in part.broadcast(shape).terms])


def total(polynomial: Polynomial, axes: Sequence[int]) -> Polynomial:
    """The sum over some axes."""
    kept = [axis for axis in range(len(polynomial.shape)) if axis not in axes]
    shape = tuple(polynomial.shape[axis] for axis in kept)
    flat = polynomial.reshape((math.prod(polynomial.shape[axis] for axis in axes), *shape), [*axes, *kept])

    def fold(terms: Terms) -> Terms:
        if terms.same_along(1):
            return Terms(terms.ids[:, 0], terms.coefficient.sum(1))
        return Terms(terms.ids.reshape(-1, *shape), terms.coefficient.reshape(-1, *shape))

    return _collect(shape, [fold(terms) for terms in flat.terms])


def contract(monomials: Monomials, left: Polynomial, right: Polynomial) -> Polynomial:
    """The product of shapes (batch, rows, k) and (batch, columns, k), summed over k."""
    (batch, rows, inner), columns = left.shape, right.shape[1]
    shape, products = (batch, rows, columns), []
    for a in left.terms:
        for b in right.terms:
            depth = 1 if a.same_along(-1) and b.same_along(-1) else inner
            check_size((len(a.ids), len(b.ids), depth, *shape))
            ids = monomials.multiply(_spread(a.ids[..., :depth], 0), _spread(b.ids[..., :depth], 1))
            if depth == inner:
                coefficient = _spread(a.coefficient, 0) * _spread(b.coefficient, 1)
            else:
                coefficient = jnp.einsum("sbrk,tbck->stbrc", a.coefficient, b.coefficient)
            products.append(Terms(ids.reshape(-1, *shape), coefficient.reshape(-1, *shape)))
    return _collect(shape, products)


def multiply(monomials: Monomials, left: Polynomial, right: Polynomial) -> Polynomial:
    shape = np.broadcast_shapes(left.shape, right.shape)
    if right.is_constant():
        return left.broadcast(shape).map(lambda coefficient: coefficient * right.terms[0].coefficient[0])
    if left.is_constant():
        return multiply(monomials, right, left)
    flat = [part.broadcast(shape).reshape((-1, 1, 1)) for part in (left, right)]
    return contract(monomials, *flat).reshape(shape)


def mix(polynomial: Polynomial, fn: Callable[[Array], Array], shape: tuple[int, ...]) -> Polynomial:
    """Apply any linear function. Every entry of the result may hold every monomial."""
    ids, dense = gathered(polynomial)
    ids = np.broadcast_to(ids.reshape((-1,) + (1,) * len(shape)), (len(ids), *shape))
    return Polynomial(shape, [Terms(ids, jax.vmap(fn)(dense))])


def gathered(polynomial: Polynomial) -> tuple[np.ndarray, Array]:
    """The monomials that occur, the constant first, and their coefficients on axes (monomials, *shape)."""
    size = math.prod(polynomial.shape)
    parts = [*polynomial.terms, *constant(jnp.zeros(polynomial.shape)).terms]
    ids = np.concatenate([terms.ids.reshape(-1, size) for terms in parts])
    present = np.unique(ids[ids != ZERO])
    check_size((len(present), size))
    target = np.where(ids == ZERO, -1, np.searchsorted(present, ids) * size + np.arange(size)).ravel()
    values = jnp.concatenate([terms.coefficient.ravel() for terms in parts])
    dense = jax.ops.segment_sum(values, target, len(present) * size)
    return present, dense.reshape(len(present), *polynomial.shape)


def _spread(x: Any, side: int) -> Any:
    """(slots, batch, n, k) onto the axes (left slots, right slots, k, batch, rows, columns)."""
    x = x.transpose(0, 3, 1, 2)
    return x[None, :, :, :, None, :] if side else x[:, None, :, :, :, None]


def _collect(shape: tuple[int, ...], terms: list[Terms]) -> Polynomial:
    """Drop the slots that hold no monomial, and add up terms that hold the same ones."""
    merged: dict[bytes, Terms] = {}
    for ids, coefficient in terms:
        used = np.flatnonzero((ids != ZERO).reshape(len(ids), -1).any(1))
        if len(used) < len(ids):
            ids, coefficient = ids[used], coefficient[used]
        if len(ids):
            twin = merged.get(ids.tobytes())
            merged[ids.tobytes()] = Terms(
                ids, coefficient if twin is None else twin.coefficient + coefficient
            )
    if len(merged) > 256:
        raise NotPolynomial
    return Polynomial(shape, list(merged.values()))


def check_size(shape: Sequence[int]) -> None:
    if not 0 < math.prod(shape) <= _MAX_COEFFICIENTS:
        raise NotPolynomial

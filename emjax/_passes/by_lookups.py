"""Passes for a log-joint that is linear in tables of the parameters: see `_density/lookups.py`.

A pass looks the logits up, and adds each unit's responsibilities back into the entries that it read. Those sums
are the statistics: `Q = Σ tables · statistics` but for a constant, so its derivatives need no further pass.
"""

import math
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import take
from emjax._arrays.precision import impossible
from emjax._density.lookups import Lookups
from emjax._passes.e_step import user_totals
from emjax._passes.parts import Chunk
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._passes.sums import Linear, Sums
from emjax._symbolic.logarithm import quick_log
from emjax.posteriors._points import weighted_sum

T = TypeVar("T")
#: Each chunk clears and adds up whole tables. It should read at least this many times as many entries.
_READS_AN_ENTRY = 8


class Terms(NamedTuple):
    """What units read from each table: on axes (units, reads) if the classes share it, else (units, classes, reads)."""

    offset: Any  # (units, classes)
    coefficients: list[Any]
    positions: list[Any]  # rows of the table if the classes share them, else entries of the flattened table


class ByLookups(Pointwise):
    """The information is still found point by point."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, None)
        assert problem.lookups is not None
        self._lookups, self._support = problem.lookups, problem.model.posterior.stacked()
        #: The shapes of the tables and of their statistics. With the classes last, one look-up reads them all.
        self.shapes = [
            (read.size, problem.classes if read.table_by_class else 1) for read in self._lookups.reads
        ]
        #: For each table, whether all the classes read the same places in it, with the same coefficients.
        self.shared = [
            self._lookups.coefficients_shared and not read.positions_by_class for read in self._lookups.reads
        ]

    def sums(self, x: Array, totals: bool) -> Sums:
        tables, pull = jax.vjp(self.tables, x)

        def part(chunk: Chunk) -> Sums:
            logits, back = jax.vjp(lambda tables: self._logits(tables, chunk.obs), tables)
            top = jax.lax.stop_gradient(logits.max(1, keepdims=True))
            mass = jnp.exp(logits - top)
            total = mass.sum(1)
            weight, each = mass * (chunk.weight / total)[:, None], top[:, 0] + quick_log(total)
            each = jnp.where(each < impossible() / 1e3, -jnp.inf, each)
            own = user_totals(self.model, None, weight.T, chunk, self.params(x)) if totals else None
            value, size = (weighted_sum(chunk.weight, terms) for terms in (each, jnp.abs(each)))
            return Sums(value, size, jnp.zeros(()), back(weight)[0], own)

        sums = self.problem.units.sum(part, self._limit())
        return sums._replace(score=pull(sums.statistics)[0])

    def over_q(self, at: Array, statistics: Any, linear: Linear[T], tangents: int) -> T:
        def q(x: Array) -> Array:
            return sum(map(weighted_sum, statistics, self.tables(x)), jnp.zeros(()))

        return linear(q)

    def score(self, x: Array) -> Array:
        return self.sums(x, False).score

    def tables(self, x: Array) -> list[Array]:
        axes = [1 if read.table_by_class else None for read in self._lookups.reads]
        tables = jax.vmap(self._lookups.tables, (None, 0), axes)(self.params(x), self._support)
        # An entry of -inf may have the coefficient zero, as under a mask.
        return [
            jnp.where(t == -jnp.inf, impossible(), t).reshape(shape)
            for t, shape in zip(tables, self.shapes, strict=True)
        ]

    def terms(self, obs: Any) -> Terms:
        lookups, classes = self._lookups_for(obs), jnp.arange(self.problem.classes, dtype=jnp.int32)
        offset, *by_class = jax.vmap(jax.vmap(lookups.terms, (0, None)), (None, 0))(self._support, obs)
        common = jax.vmap(lookups.terms, (None, 0))(take(self._support, 0), obs)[1:]
        found = Terms(offset, [], [])
        for i, (read, shape, shared) in enumerate(zip(lookups.reads, self.shapes, self.shared, strict=True)):
            coefficients, places = (part[i] for part in cast(Any, common if shared else by_class))
            places = jnp.arange(read.size, dtype=jnp.int32) if places is None else places
            places = places if shared else places * shape[1] + classes[:, None] * read.table_by_class
            found.coefficients.append(coefficients)
            found.positions.append(jnp.broadcast_to(places, coefficients.shape))
        return found

    def _logits(self, tables: list[Array], obs: Any) -> Array:
        """On axes (units, classes)."""
        logits, *parts = self.terms(obs)
        for read, shared, table, coefficients, positions in zip(
            self._lookups_for(obs).reads, self.shared, tables, *parts, strict=True
        ):
            if shared and read.sparse:
                logits += _combined(coefficients, _rows(table, positions))
            elif read.sparse:
                logits += jnp.sum(coefficients * _rows(table.ravel(), positions), 2)
            else:
                logits += coefficients @ table if shared else jnp.sum(coefficients * table.T, 2)
        return logits

    def _lookups_for(self, obs: Any) -> Lookups:
        """Shorter units read the same tables, in fewer places."""
        return cast(Lookups, self.problem.for_chunk(obs).lookups)

    def _limit(self) -> int:
        problem = self.problem
        reads = problem.classes * sum(leaf.size for leaf in jax.tree.leaves(problem.units.unit))
        enough = _READS_AN_ENTRY * sum(map(math.prod, self.shapes)) // reads
        return max(problem.chunk(2 * reads), 0 if problem.chunk_size else enough)


def _rows(table: Array, positions: Array) -> Array:
    return table.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _combined(coefficients: Array, rows: Array) -> Array:
    return jnp.einsum("nm,nmk->nk", coefficients, rows)


# The transpose of the product itself would come out with its axes swapped, and copying it takes a third of a pass.
_combined.defjvps(
    lambda tangent, _, coefficients, rows: _combined(tangent, rows),
    lambda tangent, _, coefficients, rows: jnp.sum(coefficients[..., None] * tangent, 1),
)

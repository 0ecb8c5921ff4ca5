"""A log-joint split as `W(params, z) · features(obs)`, when it can be."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import all_finite, materialised
from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import impossible
from emjax._density.data_terms import with_data_terms_apart
from emjax._density.expansion import Expansion, Source
from emjax._density.polynomial import MAX_FEATURES, NotPolynomial, gathered
from emjax._density.without_nan import without_nan
from emjax._symbolic.graph import Graph, Node, Values

#: For each source of atoms, the centre and scale of its entries.
Scaling = list[tuple[Array, Array]]

#: Numbers a unit from which transposing a chunk first is faster than reading it in strides.
_WORTH_COPYING = 3


class Features:
    """The split of a graph whose parameter inputs are like `inputs`.

    It holds for units in which no `tested` node is NaN. The features of any other unit are NaN.
    """

    def __init__(self, graph: Graph, inputs: Any, tested: Sequence[Node] = ()) -> None:
        width, self._graph, self.tested = graph.width(), graph, tested
        self._output = with_data_terms_apart(graph, graph.output)
        jax.eval_shape(lambda inputs: self._expand(inputs, lambda _: (0.0, 1.0)), inputs)
        self.count = len(self.factors)
        # Features cost time too. With many more of them than the density has terms, they are no gain.
        if self.count > min(MAX_FEATURES, 64 + 16 * width):
            raise NotPolynomial

    @classmethod
    def find(cls, graph: Graph, inputs: Any) -> "Features | None":
        with contextlib.suppress(NotPolynomial, RecursionError):
            return cls(graph, inputs)
        with contextlib.suppress(NotPolynomial, RecursionError):
            graph, tested = without_nan(graph)
            return cls(graph, inputs, tested) if tested else None
        return None

    def coefficients(self, inputs: Any, scaling: Scaling) -> Array:
        """W, one entry a feature. The first feature is the constant."""
        coefficients = self._expand(inputs, scaling.__getitem__)
        return jnp.where(coefficients == -jnp.inf, impossible(), coefficients)

    def scaling(self, obs: Any) -> Scaling:
        """Centres and scales from some typical units, which spare the monomials from cancelling."""
        values = self._values(obs, self._nodes)
        used = jnp.split(self._unmasked(values), np.cumsum([source.size for source in self._sources])[:-1])
        return [
            _standardised(own, True if source.levels else mask.reshape(own.shape))
            for source, own, mask in zip(self._sources, values, used, strict=False)
        ]

    def _unmasked(self, values: list[Array]) -> Array:
        """On axes (atoms, units): whether some feature that holds the atom has all its indicators on."""
        indicator = np.repeat([bool(s.levels) for s in self._sources], [s.size for s in self._sources])
        gates = [tuple(atom for atom in atoms if indicator[atom]) for atoms in self.factors]
        pairs = {
            (a, gate)
            for atoms, gate in zip(self.factors, gates, strict=True)
            for a in atoms
            if not indicator[a]
        }
        units = values[0].shape[-1] if values else 0
        if not any(gate for _, gate in pairs):
            return jnp.ones((len(indicator), units), bool)
        atoms, gates = zip(*sorted(pairs), strict=True)  # type: ignore[assignment]
        table = [
            _atoms(source, own, jnp.zeros(()), jnp.ones(()))
            for source, own in zip(self._sources, values, strict=True)
        ]
        width = max(map(len, gates))
        index = np.array([gate + (-1,) * (width - len(gate)) for gate in gates])
        on = jnp.concatenate([*table, jnp.ones((1, units))])[index].prod(1)
        return jax.ops.segment_sum(on, np.array(atoms), len(indicator)) > 0

    def ordinary(self, obs: Any, scaling: Scaling) -> Array:
        """Whether in all these units every code is in range, and every number is finite and not extreme."""
        fine = jnp.array(True)
        for source, values, (centre, scale) in zip(
            self._sources, self._values(obs, self._nodes), scaling, strict=True
        ):
            if source.levels is None:
                fine &= jnp.all(jnp.abs(values - centre[..., None]) < 1e3 * scale[..., None])
            else:
                fine &= jnp.all((values >= 0) & (values < source.levels))
        return fine & all_finite(self._values(obs, self.tested))

    def __call__(self, obs: Any, scaling: Scaling) -> Array:
        """The features of many units, on axes (features, units)."""
        units = len(jax.tree.leaves(obs)[0])
        used = {atom for atoms in self.factors for atom in atoms}
        one = jnp.ones((1, units))
        found = self._values(obs, [*self._nodes, *self.tested])
        for values in found[len(self._nodes) :]:
            one = jnp.where(jnp.isnan(values).reshape(-1, units).any(0), jnp.nan, one)
        rows, position, first = [one], {-1: 0}, 0
        for source, values, (centre, scale) in zip(self._sources, found, scaling, strict=False):
            atoms = range(first, first + source.size)
            first = atoms.stop
            if used.intersection(atoms):
                position.update(zip(atoms, range(len(position), len(position) + len(atoms)), strict=True))
                rows.append(_atoms(source, values, centre, scale))
        degree = max(1, *map(len, self.factors))
        index = np.array(
            [[position[a] for a in atoms + (-1,) * (degree - len(atoms))] for atoms in self.factors]
        )
        table = jax.lax.optimization_barrier(jnp.concatenate(rows))
        features = table[index[:, 0]]
        for column in index.T[1:]:
            features *= table[column]
        # An accelerator would compute them again for each product, in that product's own layout.
        return materialised(features) if for_accelerator() else features

    def _expand(self, inputs: Any, standardise: Callable[[int], tuple[Any, Any]]) -> Array:
        expansion = Expansion(self._graph, self._output, inputs, standardise)
        ids, coefficients = gathered(expansion(self._output))
        self._sources = list(expansion.sources)
        self._nodes = [source.node for source in self._sources]
        self.factors = [expansion.monomials.factors[i] for i in ids]
        return coefficients

    def _values(self, obs: Any, nodes: Sequence[Node]) -> list[Array]:
        """The nodes' values, with the units on the last axis, along which a CPU's loops then run."""

        def unit(obs: Any) -> list[Array]:
            value = Values(self._graph.data, jax.tree.leaves(obs))
            return [value(node) for node in nodes]

        return jax.vmap(unit, -1, -1)(jax.tree.map(_units_last, obs))


def _units_last(leaf: Array) -> Array:
    moved = jnp.moveaxis(leaf, 0, -1)
    worthwhile = not for_accelerator() and moved.size >= _WORTH_COPYING * len(leaf)
    return materialised(moved) if worthwhile else moved


def _atoms(source: Source, values: Array, centre: Array, scale: Array) -> Array:
    units = values.shape[-1]
    if source.levels is not None:
        matches = jnp.arange(source.levels)[:, None, None] == values.reshape(-1, units)
        return matches.reshape(-1, units).astype(float)
    atoms = ((values - centre[..., None]) * (1 / scale)[..., None]).reshape(-1, units)
    # A NaN is harmless under a mask. Anywhere else, the comparison with the plain density finds it.
    return jnp.where(jnp.isfinite(atoms), atoms, jnp.where(atoms == -jnp.inf, impossible(), 0))


def _standardised(values: Array, used: Any) -> tuple[Array, Array]:
    values = values.astype(float)
    finite = jnp.isfinite(values) & used  # what lies under a mask may be any number
    values, count = jnp.where(finite, values, 0), jnp.maximum(finite.sum(-1), 1)
    # Counts that include zero stay uncentred, so that a total near zero keeps its relative accuracy.
    counts = jnp.all((values >= 0) & (values == jnp.floor(values)), -1) & jnp.any(finite & (values == 0), -1)
    centre = jnp.where(counts, 0, values.sum(-1) / count)
    spread = jnp.where(finite, jnp.abs(values - centre[..., None]), 0).sum(-1) / count
    return centre, jnp.where(spread > 0, spread, 1)

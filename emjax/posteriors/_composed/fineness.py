"""How many nodes the real entries of a composed z get. One number says how often they have all been refined."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from emjax.posteriors._normal.grids import hermite, stretched
from emjax.posteriors._rules.quadrature import FEWEST_STRETCHED, Quadrature, Refined, default_nodes

#: A chain's first grid reaches nearly 8 standard deviations, with a node at every half of one.
_GRID_NODES = 31
#: Each refinement of that grid takes so many times the nodes, and the square of that in time.
_GRID_GROWTH = 1.6
#: A coarser rule has this share of the nodes.
_COARSER = 0.75


class Fineness(NamedTuple):
    dimensions: int = 0  # that need a rule, on the longest path from the outside in
    level: int = 0  # -1 for a coarser rule than the first
    modes: int = 0  # that the unit's own real entries are to cover

    def rule(self, size: int, parts: Iterable[Any], *, of_the_unit: bool) -> Quadrature:
        nodes = max(getattr(part, "nodes", None) or 0 for part in parts) or default_nodes(self.dimensions)
        modes = self.modes * of_the_unit
        if not (self.level or modes):
            return Quadrature((size,), nodes=nodes)
        nodes = self._grown(nodes, 1 + 1 / self.dimensions)
        # An element's nodes sit around one mode, so its finer rules reach far enough to meet another.
        if self.level > 0 and size == 1 and not of_the_unit:
            nodes = max(nodes, FEWEST_STRETCHED - 1 + 2 * self.level)
        far = self.level > 0 and nodes >= FEWEST_STRETCHED
        return Refined((size,), nodes=nodes, grid=stretched if far else hermite, modes=modes)

    def grid_nodes(self, part: Quadrature) -> int:
        return self._grown(part.nodes or _GRID_NODES, _GRID_GROWTH)

    def _grown(self, nodes: int, factor: float) -> int:
        if self.level < 0:
            return math.floor(_COARSER * nodes)
        return max(math.ceil(nodes * factor**self.level), nodes + 2 * self.level)

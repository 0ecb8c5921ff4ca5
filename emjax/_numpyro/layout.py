"""Divide a program's terms among independent units.

Each term is cut into rows along its axes. The positions at which a row reads the latents say which unit it belongs to.
A row that reads two units' latents, or all of them, shows that the units are not independent.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emjax._errors import ModelError
from emjax._numpyro.cuts import Cut, Cutter, Mixes
from emjax._numpyro.program import Latent, Program, Term
from emjax._numpyro.rules import operation
from emjax._symbolic.graph import Node

#: Of axes, for the latents that are in no plate. Each choice cuts the program anew.
_MOST_CHOICES = 32
_ESTIMATE = "If it is a parameter, name it in estimate."
_MULTILEVEL = "Effects that cross or nest must all be real, with no by=; else see emjax.multilevel_model"


class Piece(NamedTuple):
    """Some of a term, cut into rows."""

    name: str
    cut: Cut
    rows: int
    units: np.ndarray | None  # each row's unit, if the latents that it reads say
    parts: bool  # whether it reads latents that belong to single rows


@dataclass
class Block:
    """The pieces that have the same rows."""

    units: np.ndarray
    pieces: list[Piece] = field(default_factory=list)

    @property
    def cuts(self) -> list[tuple[str, Cut]]:
        return [(piece.name, piece.cut) for piece in self.pieces]


@dataclass
class Layout:
    """Every term but the priors, in blocks of rows.

    Attributes:
        count: The number of units.
        axes: For each latent, its axes that run over units or rows.
        of_rows: The latents that have an entry for each row of the first of `blocks`, and not for each unit.
        own: The block with one row a unit.
        blocks: The other blocks.
    """

    count: int
    axes: dict[str, tuple[int, ...]]
    of_rows: list[str]
    own: Block
    blocks: list[Block]

    def has_the_units_of(self, other: "Layout") -> bool:
        """As when intercepts and slopes stand in two plates over the same groups."""
        if not self.axes or (self.axes, self.count, self.of_rows) != (other.axes, other.count, other.of_rows):
            return False
        return not self.of_rows or np.array_equal(self.blocks[0].units, other.blocks[0].units)


class Coupled(Exception):
    """This choice of units leaves them dependent."""


def laid_out(program: Program, cutter: Cutter, by: str | None) -> Layout:
    """By the plate `by`; or by the only plate that makes the units independent."""
    _check_latents(program)
    plates = {name: site["args"][0] for name, site in program.sites.items() if site["type"] == "plate"}
    if by is not None:
        if by not in plates:
            raise ModelError(f"by is {by!r}, but the program's plates are {list(plates)}.")
        return _by_some_axes(program, cutter, by, plates[by])
    found, failures = {}, []
    for name, size in sorted(_candidates(program, plates).items(), key=lambda item: item[1]):
        try:
            found[name] = _by_some_axes(program, cutter, name, size)
        except Coupled as failure:
            failures.append(failure)
    if not found:
        raise failures[-1]
    first, *others = found.values()
    if not all(first.has_the_units_of(other) for other in others):
        raise ModelError(
            f"Each of the plates {list(found)} could hold the independent units. Choose one, with by=."
        )
    return first


def axes_to_try(program: Program) -> Iterator[dict[str, int]]:
    """For each latent that is in no plate, an axis that may run over its units or levels. The first axes come first."""
    options = {
        name: [axis for axis, size in enumerate(own.shape) if size > 1] or [0]
        for name, own in program.latents.items()
        if not own.plates
    }
    for axes in itertools.islice(itertools.product(*options.values()), _MOST_CHOICES):
        yield dict(zip(options, axes, strict=True))


def _by_some_axes(program: Program, cutter: Cutter, by: str, count: int) -> Layout:
    """`by` names a plate of this size; or a latent that is in none, whose chosen axis then gives the size."""
    failures = []
    for axes in axes_to_try(program):
        size = program.latents[by].shape[axes[by]] if by in axes else count
        try:
            return _Divider(program, cutter, by, size, axes).layout()
        except Coupled as failure:
            failures.append(failure)
    raise failures[0]


def _check_latents(program: Program) -> None:
    if shared := [name for name, own in program.latents.items() if not own.shape]:
        names = [*program.estimate, *(name for name, own in program.latents.items() if not own.plates)]
        raise ModelError(
            f"Site {shared[0]!r} is unobserved and lies in no plate, so all the units share it. To fit such sites as "
            f"parameters, with their priors, pass estimate={names}."
        )
    for name in program.latents:
        if (scale := program.sites[name]["scale"]) is not None and np.any(np.asarray(scale) != 1):
            raise ModelError(
                f"Site {name!r} is unobserved and has a scale, so it has no density to integrate. To weight the "
                "units, remove the scale and pass weights= to the fit."
            )


def _candidates(program: Program, plates: dict[str, int]) -> dict[str, int]:
    """The sizes of the plates that may hold the units. A site that is in none stands for one."""
    if latents := program.latents.values():
        inside = {name: plates[name] for latent in latents for name in latent.plates if name in plates}
        return inside or {latent.name: latent.shape[0] for latent in latents}
    terms = [term for term in program.terms if term.kind != "prior"]
    largest = max(terms, key=lambda term: (term.kind == "observed", _largest_summand(term.node).size))
    inside = {name: plates[name] for name in largest.plates if name in plates}
    return inside or {largest.name: (*_largest_summand(largest.node).shape, 1)[0]}


def _summands(node: Node) -> list[Node]:
    """Nodes with the same grand sum, as for a site that `to_event` or a `factor` has summed over the rows."""
    name = operation(node)
    if name == "reduce_sum" or (
        name in ("broadcast_in_dim", "reshape", "squeeze") and node.inputs[0].size == node.size
    ):
        return node.inputs
    return node.inputs if name == "add" and all(part.size == node.size for part in node.inputs) else []


def _largest_summand(node: Node) -> Node:
    """The largest node of which a single number is the sum."""
    inner = _summands(node) if node.size == 1 else []
    return max(map(_largest_summand, inner), key=lambda own: own.size, default=node)


def unsummed(node: Node) -> Node:
    """The one node of which a single number is the sum."""
    inner = _summands(node) if node.size == 1 else []
    return unsummed(inner[0]) if len(inner) == 1 else node


class _Divider:
    """For one choice of the units: `count` of them, in the plate `by`. `chosen` is from `axes_to_try`."""

    def __init__(self, program: Program, cutter: Cutter, by: str, count: int, chosen: dict[str, int]) -> None:
        self.program, self.cutter, self.by, self.count, self.chosen = program, cutter, by, count, chosen
        self.names = {node: name for name, node in program.nodes.items()}
        self.axes: dict[str, tuple[int, ...]] = {}
        self.of_rows: list[str] = []

    def layout(self) -> Layout:
        """A latent in a further plate has an entry for each row, if it can; or else one array for each unit."""
        try:
            return self._layout(nested=True)
        except Coupled:
            if not any(
                self.by in own.plates and len(own.plates) > 1 for own in self.program.latents.values()
            ):
                raise
            return self._layout(nested=False)

    def _layout(self, *, nested: bool) -> Layout:
        self.axes, self.of_rows = {}, []
        for name, latent in self.program.latents.items():
            axis = self._unit_axis(latent)
            if axis is None or (nested and len(latent.plates) > 1):
                self.of_rows.append(name)
                self.axes[name] = tuple(sorted(latent.plates.values())) or (self.chosen[name],)
            else:
                self.axes[name] = (axis,)
        terms = (term for term in self.program.terms if term.kind != "prior")
        pieces = [piece for term in terms for piece in self._pieces(term, term.node)]
        return Layout(self.count, self.axes, self.of_rows, *self._blocks(pieces))

    def _unit_axis(self, latent: Latent) -> int | None:
        """Another plate of the same size will do, if every row reads both at the same position."""
        if self.by in latent.plates:
            return latent.plates[self.by]
        axes = latent.plates.values() or [self.chosen[latent.name]]
        return next((axis for axis in axes if latent.shape[axis] == self.count), None)

    def _pieces(self, term: Term, node: Node) -> list[Piece]:
        failures: list[Coupled] = []
        # As one row, a sum over the rows would lie in one unit. If it reads several units' latents, that fails below.
        if node.size == 1 and not node.on_data and _largest_summand(node).size > 1:
            return [piece for part in _summands(node) for piece in self._pieces(term, part)]
        for axes in self._row_axes(term, node):
            try:
                return [self._piece(term, node, axes)]
            except Coupled as failure:
                failures.append(failure)
        if not (inner := _summands(node)):
            raise failures[0]
        return [piece for part in inner for piece in self._pieces(term, part)]

    def _row_axes(self, term: Term, node: Node) -> Iterator[tuple[int, ...]]:
        """The axes that may run over rows, the likeliest first."""
        axes = [axis for axis, size in enumerate(node.shape) if size > 1]
        plates = term.plates if node is term.node else {}
        if self.count == 1 and not self.of_rows and len(axes) != 1:
            yield ()
        for axis in sorted(
            axes, key=lambda axis: (axis != plates.get(self.by), node.shape[axis] != self.count)
        ):
            yield (axis,)
        if len(axes) != 1:
            yield tuple(axes)

    def _piece(self, term: Term, node: Node, axes: tuple[int, ...]) -> Piece:
        sizes = [node.shape[axis] for axis in axes]
        rows = math.prod(sizes)
        place = dict(zip(axes, np.indices(sizes).reshape(len(axes), rows), strict=True))
        try:
            cut = self.cutter.cut(
                node, place, {self.program.nodes[name]: own for name, own in self.axes.items()}
            )
        except Mixes as mixes:
            raise Coupled(
                f"Site {term.name!r} reads {self._listed(self.program.latents_in(mixes.node))} through the operation "
                f"`{operation(mixes.node)}`, which emjax cannot divide among the units of {self.by!r}. Read a "
                f"latent entry by entry, or as effect[group]. {_ESTIMATE} For a chain, use emjax.markov_model."
            ) from None
        units: dict[str, np.ndarray] = {}
        reads = [(self.names[part.node], part) for part in cut.inputs if part.node in self.names]
        for name, part in reads:
            latent, own = self.program.latents[name], self.axes[name]
            at = {axis: np.zeros(rows, int) for axis in own if latent.shape[axis] == 1} | part.place
            if len(at) < len(own) and _largest_summand(term.node).size == 1:
                raise Coupled(
                    f"Site {term.name!r} has a single entry, so emjax cannot tell which of the units of {self.by!r} it "
                    f"reads in {name!r}. Give one site all the rows, at least two, and read {name}[group]."
                )
            if len(at) < len(own):
                raise Coupled(
                    f"One entry of site {term.name!r} may read any entry of {name!r}, so the units of {self.by!r} are "
                    f"not independent. {_ESTIMATE} If it is an effect, read it as {name}[group], and not by a product "
                    "with indicators."
                )
            shape = [latent.shape[axis] for axis in own]
            flat = np.ravel_multi_index([at[axis] for axis in own], shape)
            if name in self.of_rows and not np.array_equal(flat, np.arange(math.prod(shape))):
                raise Coupled(
                    f"Site {name!r} is unobserved, and belongs neither to the units of {self.by!r} nor to single rows "
                    f"of {term.name!r}. {_ESTIMATE} {_MULTILEVEL}."
                )
            if (axis := self._unit_axis(latent)) is not None:
                if units and not np.array_equal(at[axis], next(iter(units.values()))):
                    raise Coupled(
                        f"One entry of site {term.name!r} reads {self._listed({name, *units})} of different units "
                        f"of {self.by!r}, so the units are not independent. For neighbours or a series, use "
                        "emjax.multilevel_model with a structure of emjax.effects."
                    )
                units[name] = at[axis]
        parts = any(name in self.of_rows for name, _ in reads)
        if not reads and node is term.node and term.plates.get(self.by) in place:
            units[term.name] = place[term.plates[self.by]]
        return Piece(term.name, cut, rows, next(iter(units.values()), None), parts)

    def _blocks(self, pieces: list[Piece]) -> tuple[Block, list[Block]]:
        own, blocks = Block(np.arange(self.count)), []
        if parts := [piece for piece in pieces if piece.parts]:
            known = [piece.units for piece in parts if piece.units is not None]
            if not known or not all(np.array_equal(units, known[0]) for units in known) or (
                any(piece.rows != len(known[0]) for piece in parts)
            ):  # fmt: skip
                raise Coupled(
                    f"The entries of {self._listed(set(self.of_rows))} do not each belong to one unit of {self.by!r}, "
                    f"in one plate of rows. {_ESTIMATE}"
                )
            blocks.append(Block(known[0], parts))
        # A row that reads no latent may go with any unit, so it joins a block of its length if there is one.
        for piece in sorted(
            (piece for piece in pieces if not piece.parts), key=lambda piece: piece.units is None
        ):
            same = (
                block
                for block in (own, *blocks)
                if len(block.units) == piece.rows
                and (piece.units is None or np.array_equal(block.units, piece.units))
            )
            if (block := next(same, None)) is None:
                blocks.append(
                    block := Block(np.arange(piece.rows) % self.count if piece.units is None else piece.units)
                )
            block.pieces.append(piece)
        return own, blocks

    def _listed(self, names: set[str]) -> str:
        return " and ".join(map(repr, sorted(names)))

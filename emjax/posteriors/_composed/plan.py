"""From nested parts, and the shapes of a unit, to the steps that integrate z."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._errors import InputError, ModelError
from emjax.posteriors._base import MAX_POINTS
from emjax.posteriors._composed.chains import GridChain, StateChain
from emjax.posteriors._composed.entries import Combinations, Vectors
from emjax.posteriors._composed.fineness import Fineness
from emjax.posteriors._composed.layers import ClassLayer, NormalLayer, RuleLayer
from emjax.posteriors._composed.nodes import Group, Node
from emjax.posteriors._composed.parts import Chain, Each, Path, Repeated, is_laplace, leaves_of, name_of
from emjax.posteriors._composed.real_chains import NormalChain
from emjax.posteriors._composed.sites import Site
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._rules.quadrature import Quadrature


class Plan:
    """`root` is the outermost step. With no `obs`, every length that is left to the data counts as one."""

    def __init__(self, parts: Any, fineness: Fineness, obs: Any) -> None:
        self._obs, self.fineness = obs, fineness
        self._mask = obs["mask"] != 0 if isinstance(obs, dict) and "mask" in obs else None
        self.sites: dict[Path, Site] = {}
        #: Each entry's part, and the shape of its elements.
        self.entries: dict[Path, tuple[Any, tuple[int, ...]]] = {}
        #: The entries in which the terms must be quadratic.
        self.normal: list[Path] = []
        #: The chains that are taken by Laplace's approximation.
        self.expanded: dict[Path, NormalChain] = {}
        #: The paths of each `Each` to which the mask applies only because its given length is the same.
        self.masked_by_length: list[Path] = []
        #: The evaluations of the log-joint in an E-step.
        self.evaluations = 0
        self._seen: list[Array] = []
        self.root = self._node(parts, (), np.ones((), bool), 1)
        if self.evaluations > MAX_POINTS:
            raise ModelError(
                f"This composition takes {self.evaluations:,} evaluations of log_joint for each unit, above the limit "
                f"of {MAX_POINTS:,}. Make parts that are independent an Each, use fewer nodes, or use Variational or "
                "MCMC."
            )

    @property
    def searched(self) -> list[Path]:
        """The entries of the `expanded` chains."""
        return [path for chain in self.expanded.values() for path in chain.site.entries]

    def observations(self) -> Array:
        """For BIC: the steps of a chain, or the parts that are rows of the data. With neither, the unit is one."""
        return jnp.array([seen.sum() for seen in self._seen] or [1]).max() * 1.0

    def _node(self, part: Any, path: Path, counted: Any, outer: int) -> Node:
        """`counted` has the shape of the elements so far, and each has so many `outer` points."""
        if isinstance(part, Each):
            return self._node(part.inner, path, self._extended(part, path, counted), outer)
        if isinstance(part, Chain):
            return self._chain(part, path, self._extended(part, path, counted), outer)
        named = part if isinstance(part, dict) else {}
        inner = {name: own for name, own in named.items() if isinstance(own, Repeated | dict)}
        plain = (
            {(*path, name): own for name, own in named.items() if name not in inner}
            if named
            else {path: part}
        )
        site = self.sites[path] = Site(path, tuple(plain), counted.shape, counted, tuple(inner))
        self.entries |= {own: (entry, site.shape) for own, entry in plain.items()}
        layers, count = self.layers(site, plain, inner)
        node: Node = Group(
            site, tuple(self._node(own, (*path, name), counted, outer * count) for name, own in inner.items())
        )
        self.evaluations = max(self.evaluations, outer * count)
        for layer in reversed(layers):
            node = layer(node)
        return node

    def layers(self, site: Site, plain: dict[Path, Any], inner: dict[Any, Any]) -> tuple[list[Any], int]:
        """What makes each of a site's layers from the rest, outermost first; and their points together."""
        normal = normal_entries(plain, inner)
        classes = Combinations(
            {path: (part, ()) for path, part in plain.items() if isinstance(part, Discrete)}
        )
        rough = {
            path: part for path, part in plain.items() if path not in normal and path not in classes.entries
        }
        layers: list[Any] = [lambda rest: ClassLayer(site, rest, classes)] * bool(classes.entries)
        count = classes.count
        if rough:
            vectors = Vectors({path: part.shape for path, part in rough.items()}, site.shape)
            rule = self.fineness.rule(vectors.size, rough.values(), of_the_unit=not site.shape)
            layers, count = [*layers, lambda rest: RuleLayer(site, rest, vectors, rule)], count * rule.size()
        if normal:
            exact, self.normal = (
                Vectors({path: plain[path].shape for path in normal}, site.shape),
                self.normal + normal,
            )
            layers, count = [*layers, lambda rest: NormalLayer(site, rest, exact)], count * 2 * exact.size
        return layers, count

    def _chain(self, chain: Chain, path: Path, counted: Any, outer: int) -> Node:
        leaves = list(leaves_of(chain.inner, path))
        site = self.sites[path] = Site(
            path, tuple(own for own, *_ in leaves), counted.shape, counted, chained=True
        )
        within = {own: tuple(each.length or 0 for each in around) for own, _, around in leaves}
        self.entries |= {own: (part, site.shape + within[own]) for own, part, _ in leaves}
        kinds, rest = {type(part) for _, part, _ in leaves}, Group(site)
        nested = [each for *_, around in leaves for each in around]
        if any(isinstance(each, Chain) or each.length is None for each in nested) or (
            nested and kinds != {Discrete}
        ):
            raise ModelError(
                f"Within the Chain {name_of(path)}, only an Each of Discrete with a length can be repeated. For "
                "several series that are independent, use Each(Chain(...))."
            )
        node: Node
        if kinds == {Discrete}:
            states = Combinations({own: (part, within[own]) for own, part, _ in leaves})
            node, count = StateChain(site, rest, states), states.count**2
            if count > MAX_POINTS:
                raise ModelError(
                    f"The Chain {name_of(path)} has {states.count:,} states, and so {count:,} pairs of them, above "
                    f"the limit of {MAX_POINTS:,}. For series that are independent, use Each(Chain(...)); or use MCMC."
                )
        else:
            vectors = Vectors({own: getattr(part, "shape", ()) for own, part, _ in leaves}, site.shape)
            if kinds == {Gaussian}:
                node, count = NormalChain(site, rest, vectors, quadratic=True), 8 * vectors.size**2
                self.normal += site.entries
            elif all(is_laplace(part) for _, part, _ in leaves):
                node = self.expanded[path] = NormalChain(site, rest, vectors, quadratic=False)
                count = 8 * vectors.size**2
            elif kinds == {Quadrature} and vectors.size == 1:
                nodes = self.fineness.grid_nodes(leaves[0][1])
                node, count = GridChain(site, rest, vectors, nodes), nodes**2
            else:
                raise ModelError(
                    f"The Chain {name_of(path)} must hold Discrete parts alone, Gaussian ones alone, one scalar "
                    "Quadrature, or only Quadrature(nodes=1). For any other state, use MCMC."
                )
        self.evaluations = max(self.evaluations, outer * count)
        return node

    def _extended(self, part: Repeated, path: Path, counted: Any) -> Array:
        """With this part's own axis."""
        shape, mask = (*counted.shape, part.length or self._length(part, path, counted.shape)), self._mask
        counted = seen = (np if isinstance(counted, np.ndarray) else jnp).broadcast_to(
            counted[..., None], shape
        )
        if mask is not None and mask.shape[: len(shape)] == shape:
            seen = counted & mask.any(tuple(range(len(shape), mask.ndim)))
            self.masked_by_length += [path] * (isinstance(part, Each) and part.length is not None)
            # A chain moves on through a gap.
            counted = jnp.cumsum(seen[..., ::-1], -1)[..., ::-1] > 0 if isinstance(part, Chain) else seen
        if part.length is None or isinstance(part, Chain):
            self._seen.append(seen)
        return counted

    def _length(self, part: Repeated, path: Path, outer: tuple[int, ...]) -> int:
        """That of the next axis of the unit's mask; or else of its leaves."""
        if self._obs is None:
            return 1

        def lengths(tree: Any) -> set[int]:
            shapes = map(jnp.shape, jax.tree.leaves(tree))
            return {shape[len(outer)] for shape in shapes if shape[:-1][: len(outer)] == outer and shape}

        if len(found := lengths(self._mask) or lengths(self._obs)) != 1:
            cause = f"have the lengths {sorted(found)}" if found else "have no such axis"
            raise InputError(
                f"The {type(part).__name__} {name_of(path)} takes its length from axis {len(outer)} of a unit's "
                f"leaves, but they {cause}. Give it a length. For one series, add a first axis to the data: y[None]."
            )
        return found.pop()


def normal_entries(plain: dict[Path, Any], inner: dict[Any, Any]) -> list[Path]:
    """The plain entries whose posterior is normal. It is not once anything but a normal inside them is integrated."""
    stays_normal = all(isinstance(part, Gaussian) for _, part, _ in leaves_of(inner))
    return [path for path, part in plain.items() if isinstance(part, Gaussian) and stays_normal]


def rough_dimensions(parts: Any) -> int:
    """The most real entries that need a rule, on any path from the outside in."""
    if isinstance(parts, Repeated):
        return rough_dimensions(parts.inner)
    named = parts if isinstance(parts, dict) else {None: parts}
    inner = {name: part for name, part in named.items() if isinstance(part, Repeated | dict)}
    plain = {
        (name,): part
        for name, part in named.items()
        if isinstance(part, Gaussian | Quadrature) and not is_laplace(part)
    }
    own = sum(
        math.prod(part.shape) for path, part in plain.items() if path not in normal_entries(plain, inner)
    )
    return own + max(map(rough_dimensions, inner.values()), default=0)

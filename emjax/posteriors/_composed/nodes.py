"""The steps that integrate a composed z, from the outside in.

A step works on all its elements at once. Element i of a term reads only element i of z, so one evaluation with every
element at its own j-th point gives that point's term for them all. That keeps the cost linear in their number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import along_rows
from emjax.posteriors._composed.parts import Path
from emjax.posteriors._composed.sites import Known, Site, Terms

#: A function to average, for each site. Its values have the site's elements on their first axes.
Visit = Callable[[Site, Known], Any]


class Node:
    """`known` holds the entries that outer steps have set."""

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        """The posterior of what is inside, as a pytree of arrays; and each element's log evidence."""
        raise NotImplementedError

    def averaged(self, state: Any, known: Known, visit: Visit) -> dict[Path, Any]:
        """For each site inside: the mean of `visit` under that posterior."""
        raise NotImplementedError

    def mode(self, terms: Terms, known: Known) -> Known:
        """With the entries inside: each at its likeliest given the outer ones, and with the inner ones integrated."""
        raise NotImplementedError

    def drawn(self, terms: Terms, known: Known, key: Array) -> Known:
        raise NotImplementedError

    def searched(self, search: Callable[..., Array], terms: Terms, known: Known) -> Array:
        """What a `Search` of `peaks.py` finds in the density of the unit's own real entries."""
        return jnp.zeros((), int)

    def moments(self, state: Any) -> Known:
        """The mean and the variance of each entry for which `averaged` cannot give them."""
        return {}


@dataclass(frozen=True, eq=False)
class Group(Node):
    """A site's own terms, and the parts beside it. Given the site's entries, those are independent."""

    site: Site
    parts: tuple[Node, ...] = ()

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        found, total = [part.infer(terms, known) for part in self.parts], terms(known)[self.site.path]
        for _, value in found:
            total += value.sum(tuple(range(len(self.site.shape), value.ndim)))
        return [state for state, _ in found], total

    def averaged(self, state: Any, known: Known, visit: Visit) -> dict[Path, Any]:
        found = {self.site.path: visit(self.site, known)}
        for part, own in zip(self.parts, state, strict=True):
            found |= part.averaged(own, known, visit)
        return found

    def mode(self, terms: Terms, known: Known) -> Known:
        return known | {path: z for part in self.parts for path, z in part.mode(terms, known).items()}

    def drawn(self, terms: Terms, known: Known, key: Array) -> Known:
        each = (part.drawn(terms, known, jax.random.fold_in(key, i)) for i, part in enumerate(self.parts))
        return known | {path: z for found in each for path, z in found.items()}

    def moments(self, state: Any) -> Known:
        each = (part.moments(own) for part, own in zip(self.parts, state, strict=True))
        return {path: pair for found in each for path, pair in found.items()}


@dataclass(frozen=True, eq=False)
class Layer(Node):
    """Some of a site's entries, as weighted points. Its state is its own, and that of the `rest` at each point."""

    site: Site
    rest: Node

    def points(self, own: Any) -> tuple[Known, Array]:
        """The entries, stacked; and their weights, on the axes (points, *elements)."""
        raise NotImplementedError

    def own_mode(self, terms: Terms, known: Known) -> Known:
        raise NotImplementedError

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        raise NotImplementedError

    def at_points(self, terms: Terms, known: Known, points: Known) -> tuple[Any, Array]:
        """`rest.infer` at each of them."""
        return jax.vmap(lambda z: self.rest.infer(terms, known | z))(points)

    def averaged(self, state: Any, known: Known, visit: Visit) -> dict[Path, Any]:
        points, weight = self.points(state[0])
        values = jax.vmap(lambda z, inner: self.rest.averaged(inner, known | z, visit))(points, state[1])
        return weighted(weight, values)

    def mode(self, terms: Terms, known: Known) -> Known:
        return self.rest.mode(terms, known | self.own_mode(terms, known))

    def drawn(self, terms: Terms, known: Known, key: Array) -> Known:
        first, second = jax.random.split(key)
        return self.rest.drawn(terms, known | self.own_draw(terms, known, first), second)

    def normalised(self, logits: Array) -> tuple[Array, Array]:
        """The weights, and their logarithmic total. Padding has a total of zero."""
        top = jax.lax.stop_gradient(logits.max(0))
        mass = jnp.exp(logits - top)
        total = mass.sum(0)
        return mass / total, jnp.where(self.site.counted, top + jnp.log(total), 0)


def weighted(weight: Array, values: Any) -> Any:
    """The mean over the first axis of each leaf."""
    return jax.tree.map(lambda leaf: jnp.sum(along_rows(weight, leaf) * leaf, 0), values)

"""The terms of a log-joint, sorted by the part of z that they belong to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.precision import float_type, impossible
from emjax._errors import ModelError
from emjax.posteriors._composed.parts import Path

#: Some entries of z, by their paths.
Known = dict[Path, Any]
#: Each site's terms at these entries. An entry that is left out has some value that those terms do not read.
Terms = Callable[[Known], dict[Path, Array]]


@dataclass(frozen=True, eq=False)
class Site:
    """Some entries of z with the same elements, and the terms that belong to those elements."""

    path: Path
    entries: tuple[Path, ...]
    shape: tuple[int, ...]  # an axis for each Each or Chain around it
    counted: Array  # of that shape: false in the padding
    inner: tuple[Any, ...] = ()  # the keys here that lead to other sites
    chained: bool = False  # whether an element reads the one before it on the last axis

    @property
    def name(self) -> str:
        return f"the term {'.'.join(map(str, self.path))!r}" if self.path else "log_joint's result"

    def terms_in(self, returned: Any) -> dict[str, Array]:
        """Its own part of what the log-joint returned, by the names of the terms."""
        for key in self.path:
            if not (isinstance(returned, Mapping) and key in returned):
                has = f"the keys {list(returned)}" if isinstance(returned, Mapping) else "no dict"
                raise ModelError(
                    f"log_joint must return a dict of unsummed terms, with a vector under {key!r} for the Each or "
                    f"Chain of that name; but it has {has} there."
                )
            returned = returned[key]
        if self.inner and isinstance(returned, Mapping):
            returned = {key: term for key, term in returned.items() if key not in self.inner}
        found = {}
        for keys, term in jax.tree.leaves_with_path(returned):
            label = ".".join(
                map(str, (*self.path, *(jax.tree_util.keystr((key,), simple=True) for key in keys)))
            )
            name = f"the term {label!r}" if label else self.name
            if jnp.shape(term)[: len(self.shape)] != self.shape:
                raise ModelError(
                    f"In this model, {name} has the shape {jnp.shape(term)}, but its Each or Chain has {self.shape}. "
                    "Leave it unsummed, with one entry for each element; or set length."
                )
            found[name] = self.by_element(jnp.asarray(term, float_type()))
        return found

    def by_element(self, term: Array) -> Array:
        """Summed over any further axes, and zero in the padding."""
        return jnp.where(self.counted, term.sum(tuple(range(len(self.shape), term.ndim))), 0)

    def total_in(self, returned: Any) -> Array:
        """Of each element. What is impossible is made finite, so that a weight of zero cancels it."""
        total = sum(self.terms_in(returned).values(), jnp.zeros(self.shape))
        return jnp.where(total < impossible(), impossible(), total)


def with_infinity(value: Array) -> Array:
    """A sum of terms, with -inf again for what is impossible."""
    return jnp.where(value < impossible() * 1e-3, -jnp.inf, value)


def grand_total(terms: Mapping[Path, Array]) -> Array:
    return with_infinity(sum(map(jnp.sum, terms.values()), jnp.zeros(())))

"""A latent variable with finitely many values: Bayes's rule, exactly."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, take
from emjax._data.trees import as_wide_arrays
from emjax._errors import ModelError
from emjax._settings import whole_number
from emjax._symbolic.graph import Graph
from emjax.posteriors._base import MAX_POINTS, Posterior, count_points
from emjax.posteriors._belief import Belief, Function, Means
from emjax.posteriors._points import LogJoint, Points, self_weighted, totals_by_class


class Classes(Belief):
    """The probabilities of the same few values in every unit."""

    def mean(self, fn: Function | None) -> Means:
        if fn is not None or not self.posterior.class_entries():
            return super().mean(fn)
        chances = self.cloud(through=True).weight.T
        return Means(chances, jnp.zeros(len(chances), bool))

    def class_sizes(self) -> Array:
        return self.cloud().weight.T

    def typical_terms(self) -> tuple[Array, Callable[[Any], Array]]:
        """Classes are weighted equally, so that one that starts far from the data is measured too."""
        each = jax.vmap(jax.vmap(self.density, (None, None, 0)), (None, 0, None))
        return jnp.ones(()), lambda params: each(params, self.posterior.stacked(), self.obs)

    def _arranged(self, points: Points) -> Any:
        """The unit is swapped, not the class, so that work on a class's parameters is done once and not once a unit."""
        weight = jnp.where(points.weight.T > 0, points.weight.T, 0)  # it is NaN at an impossible unit
        classes = jnp.where(
            jnp.any(weight != 0, axis=1), jnp.arange(len(weight)), jnp.argmax(weight.max(axis=1))
        )
        z, spare = (
            take(self.posterior.stacked(), classes),
            take(self.obs, jnp.argmax(weight, axis=1)[classes]),
        )
        obs = jax.tree.map(
            lambda own, top: jnp.where(along_rows(weight == 0, own[None]), top[:, None], own), self.obs, spare
        )
        return lambda fn, params: jax.vmap(jax.vmap(functools.partial(fn, params), (None, 0)))(z, obs)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Discrete(Posterior):
    """Enumerates z. Exact, and derives the log-likelihood.

    Args:
        support: A count K, for z in 0, ..., K - 1; or a pytree of values stacked on the first axis.
    """

    _size: int
    _values: Any
    _arrays = ("_values",)
    derives_likelihood = enumerated = True
    _belief = Classes
    fast_form, known_as = "classes", "points"

    def __init__(self, support: Any) -> None:
        if np.isscalar(support) or getattr(support, "shape", None) == ():
            size, values = whole_number("Discrete's count", support, 1), None
        else:
            values = jax.tree.map(lambda leaf: leaf.copy(), as_wide_arrays(support, "support"))
            size = count_points(values, "Discrete's support")
        if size > MAX_POINTS:
            raise ModelError(
                f"Discrete has {size:,} points, above the limit of {MAX_POINTS:,}. Use a Sampler."
            )
        self._set(_size=size, _values=values)

    @property
    def support(self) -> Any:
        """The count or the values, as given."""
        return self._size if self._values is None else self._values

    def __repr__(self) -> str:
        return f"Discrete({self.support!r})"

    def effort(self) -> int:
        return self._size

    def stacked(self) -> Any:
        return jnp.arange(self._size) if self._values is None else jax.tree.map(jnp.asarray, self._values)

    def example(self, density: LogJoint, params: Any, obs: Any) -> Any:
        return self.stacked()

    def graph(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Graph:
        return self.linear_part(density, params, point, obs)[0]

    def class_count(self, point: Any) -> int:
        return self._size

    def class_entries(self) -> dict[Any, int]:
        return {None: self._size} if self._values is None else {}

    def indicators(self, z: Any) -> Any:
        return jax.nn.one_hot(z, self._size) if self._values is None else z

    def totals(self, statistics: Any, params: Any, cloud: Any, weight: Array, obs: Any) -> Any:
        return totals_by_class(statistics, params, self.stacked(), obs, weight)

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        return self_weighted(log_joint, params, obs, self.stacked(), jnp.zeros(self._size))

    drawn = Posterior.resampled

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        return take(self.stacked(), jnp.argmax(self.points(log_joint, params, obs, None).weight))

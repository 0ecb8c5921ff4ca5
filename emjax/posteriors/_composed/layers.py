"""The plain entries of a site: classes are enumerated, normal entries are exact, and other real ones get a rule."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.precision import impossible
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._composed.entries import Combinations, Vectors
from emjax.posteriors._composed.nodes import Layer
from emjax.posteriors._composed.sites import Known, Terms
from emjax.posteriors._normal.gaussian import covariance_root
from emjax.posteriors._normal.mode import climb_each, expand_each
from emjax.posteriors._rules.quadrature import MOVES, STRIDE, Quadrature

#: A node whose log weight is this far below the heaviest is left out, since its derivatives may overflow.
_WEIGHTLESS = 100


@dataclass(frozen=True, eq=False)
class ClassLayer(Layer):
    """Its state is the classes' probabilities. The classes are not in it, so that all the units share them."""

    classes: Combinations

    def _every(self) -> Known:
        return jax.vmap(lambda index: self.classes.at(jnp.full(self.site.shape, index)))(
            jnp.arange(self.classes.count)
        )

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        states, logits = self.at_points(terms, known, self._every())
        weight, evidence = self.normalised(logits)
        return (weight, states), evidence

    def points(self, own: Array) -> tuple[Known, Array]:
        return self._every(), own

    def own_mode(self, terms: Terms, known: Known) -> Known:
        return self.classes.at(jnp.argmax(self.at_points(terms, known, self._every())[1], 0))

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        weight = self.infer(terms, known)[0][0]
        return self.classes.at(jax.random.categorical(key, jnp.log(weight), 0))

    def searched(self, search: Callable[..., Array], terms: Terms, known: Known) -> Array:
        return jax.vmap(lambda z: self.rest.searched(search, terms, known | z))(self._every()).max()


@dataclass(frozen=True, eq=False)
class RealLayer(Layer):
    vectors: Vectors

    def density(self, terms: Terms, known: Known) -> Callable[[Array], Array]:
        """Of each row, with the rest integrated out. Where there is nothing to integrate, it is a standard normal."""

        def own(rows: Array) -> Array:
            return self.rest.infer(terms, known | self.vectors.at(rows))[1].ravel()

        def density(rows: Array) -> Array:
            value = own(rows)
            # Only a class that is ruled out is impossible at zero, since z ranges over the whole line.
            void = ~self.site.counted.ravel() | ((value < impossible() / 2) & jnp.all(rows == 0, 1))
            return jnp.where(void, -jnp.sum(rows**2, 1) / 2, value)

        return density


@dataclass(frozen=True, eq=False)
class NormalLayer(RealLayer):
    """As `Gaussian`: its points have the posterior's first three moments."""

    def _normal(self, terms: Terms, known: Known) -> tuple[Array, Array, Array]:
        """The means, the roots of the covariances, and their log determinants."""
        _, slope, precision = expand_each(self.density(terms, known), self.vectors.zeros())
        root, log_volume = jax.vmap(covariance_root)(precision)
        return jnp.sum(root * jnp.sum(root * slope[:, None], 2)[..., None], 1), root, log_volume

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        (mean, root, log_volume), size = self._normal(terms, known), self.vectors.size
        nodes = mean + math.sqrt(size) * jnp.concatenate([root, -root], 1).swapaxes(0, 1)
        states, values = self.at_points(terms, known, self.vectors.stacked(nodes))
        entropy = log_volume.reshape(self.site.shape) + size / 2 * math.log(2 * math.pi * math.e)
        return (nodes, states), jnp.where(self.site.counted, values.mean(0) + entropy, 0)

    def points(self, own: Array) -> tuple[Known, Array]:
        return self.vectors.stacked(own), jnp.full((len(own), *self.site.shape), 1 / len(own))

    def own_mode(self, terms: Terms, known: Known) -> Known:
        return self.vectors.at(self._normal(terms, known)[0])

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        mean, root, _ = self._normal(terms, known)
        return self.vectors.at(mean + _noise(key, root))


@dataclass(frozen=True, eq=False)
class RuleLayer(RealLayer):
    """As `Quadrature`: a grid about each element's own mode. The nodes are held still, and only their weights vary."""

    rule: Quadrature

    def _adapted(self, terms: Terms, known: Known) -> tuple[Array, Array, Array]:
        """The modes, the roots of the covariances there, and their log determinants."""

        def adapted() -> tuple[Array, Array, Array]:
            mode, precision = climb_each(self.density(terms, known), self.vectors.zeros())
            return mode, *jax.vmap(covariance_root)(precision)

        return without_gradient(adapted)

    def _nodes(self, terms: Terms, known: Known) -> tuple[Array, Array]:
        """On the axes (nodes, elements, entries); and their log measures."""
        if getattr(self.rule, "modes", 0):
            density = self.density(terms, known)
            nodes, measure = self.rule.adapted_nodes(lambda _, z, __: density(z[None])[0], None, None)
            return nodes[:, None], measure[:, None]
        (mode, root, log_volume), (standard, log_weight) = (
            self._adapted(terms, known),
            self.rule.standard_grid(),
        )
        return mode + jnp.sum(standard[:, None, :, None] * root, 2), log_volume + log_weight[:, None]

    def infer(self, terms: Terms, known: Known) -> tuple[Any, Array]:
        nodes, measure = self._nodes(terms, known)
        if self.rule.far_out:
            logits = without_gradient(jax.vmap(self.density(terms, known)), nodes) + measure
            logits = jnp.where(logits < np.inf, logits, -np.inf)
            kept = logits > logits.max(0) - _WEIGHTLESS
            heaviest = jnp.take_along_axis(nodes, logits.argmax(0)[None, :, None], 0)
            nodes, measure = (
                jnp.where(kept[..., None], nodes, heaviest),
                jnp.where(kept, measure, impossible()),
            )
        states, values = self.at_points(terms, known, self.vectors.stacked(nodes))
        weight, evidence = self.normalised(values + measure.reshape(values.shape))
        return ((nodes, weight), states), evidence

    def points(self, own: Any) -> tuple[Known, Array]:
        return self.vectors.stacked(own[0]), own[1]

    def own_mode(self, terms: Terms, known: Known) -> Known:
        if not getattr(self.rule, "modes", 0):
            return self.vectors.at(self._adapted(terms, known)[0])
        density = self.density(terms, known)
        return self.vectors.at(self.rule.mode(lambda _, z, __: density(z[None])[0], None, None)[None])

    def own_draw(self, terms: Terms, known: Known, key: Array) -> Known:
        """Nodes drawn by weight have the posterior's moments. Metropolis steps then move them off the grid."""
        (nodes, weight), root = self.infer(terms, known)[0][0], self._adapted(terms, known)[1]
        density, (first, second) = self.density(terms, known), jax.random.split(key)

        def move(state: Any, key: Array) -> Any:
            for_step, for_test = jax.random.split(key)
            new = state[0] + STRIDE / math.sqrt(self.vectors.size) * _noise(for_step, root)
            taken = jax.random.exponential(for_test, state[1].shape) > state[1] - (height := density(new))
            return (jnp.where(taken[:, None], new, state[0]), jnp.where(taken, height, state[1])), None

        chosen = jax.random.categorical(first, jnp.log(weight.reshape(len(nodes), -1)), 0)
        rows = nodes[chosen, jnp.arange(len(chosen))]
        return self.vectors.at(lax.scan(move, (rows, density(rows)), jax.random.split(second, MOVES))[0][0])

    def searched(self, search: Callable[..., Array], terms: Terms, known: Known) -> Array:
        if self.site.shape:
            return jnp.zeros((), int)
        density, (mode, root, _) = self.density(terms, known), self._adapted(terms, known)
        return search(lambda z: density(z[None])[0], mode[0], root[0])


def _noise(key: Array, root: Array) -> Array:
    """A normal draw for each of these roots of covariances."""
    return jnp.sum(jax.random.normal(key, root.shape[:2])[..., None] * root, 1)

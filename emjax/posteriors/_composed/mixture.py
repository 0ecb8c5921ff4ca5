"""A class over any model's own posterior. Each class has its own parameters, and its own E-step under them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, take
from emjax._arrays.derivatives import change_in
from emjax._errors import InputError
from emjax._symbolic.graph import Graph
from emjax._symbolic.indices import Report
from emjax.posteriors._base import Posterior
from emjax.posteriors._belief import Belief, Function, Means, Scatter, unit_points
from emjax.posteriors._degree import exceeds_degree
from emjax.posteriors._points import LogJoint, Points, weighted_sum
from emjax.posteriors._sequences.sequential import Steps


class Within(NamedTuple):
    """On a first axis by class."""

    chance: Array
    z: Any  # the inner posterior's points
    weight: Array


class ByClass(Belief):
    """z is a dict of the `"class"`, and the model's own `"z"`."""

    def class_sizes(self) -> Array:
        return self._points().z.chance[:, 0]

    def _each(self, fn: Callable[[Belief, Array], Any]) -> Any:
        """`fn` of each class's own belief and its number, on the axes (units, classes, ...)."""
        own = self.posterior

        def one(params: Any, number: Array) -> Any:
            return fn(own.inner.infer(own.density, params, self.obs), number)

        return jax.tree.map(
            lambda leaf: leaf.swapaxes(0, 1), own.by_class(one, self.params, jnp.arange(own.k))
        )

    def _ended(self, z: Any, axis: int = 1) -> Any:
        """Of sequences: blank after the last step that emits."""
        if not self.posterior.inner.sequential:
            return z
        active = jnp.expand_dims(jax.vmap(Steps.of)(self.obs).active, tuple(range(1, axis)))
        return jax.tree.map(
            lambda leaf: jnp.where(along_rows(active, leaf), leaf, {"i": -1}.get(leaf.dtype.kind, np.nan)), z
        )

    def mean(self, fn: Function | None) -> Means:
        def of_class(belief: Belief, number: Array) -> Means:
            return belief.mean(fn and (lambda _, z, obs: fn(self.params, {"class": number, "z": z}, obs)))

        chance, found = self.class_sizes(), self._each(of_class)

        def mixed(tree: Any) -> Any:
            return jax.tree.map(
                lambda leaf: jnp.sum(
                    along_rows(chance, leaf) * jnp.where(along_rows(chance == 0, leaf), 0, leaf), 1
                ),
                tree,
            )

        mean, spread = mixed(found.mean), found.spread and Scatter(*mixed(tuple(found.spread)))
        if fn is not None:
            return Means(self._ended(mean), found.beyond.any(1), None, spread)
        variance = None
        if found.variance is not None:
            squares = jax.tree.map(
                lambda own, v, centre: v + (own - centre[:, None]) ** 2, found.mean, found.variance, mean
            )
            variance = {"class": chance * (1 - chance), "z": self._ended(mixed(squares))}
        return Means({"class": chance, "z": self._ended(mean)}, found.beyond.any(1), variance, spread)

    def mode(self) -> tuple[Any, Array]:
        """The likeliest class, with its z integrated out; and given that class, the likeliest z."""
        chance = self.class_sizes()
        z, possible = jax.vmap(take)(
            self._each(lambda belief, _: belief.mode()), best := jnp.argmax(chance, 1)
        )
        return {"class": best, "z": self._ended(z)}, possible & jnp.isfinite(chance).all(1)

    def draw(self, keys: Array, count: int) -> Any:
        first, second = jax.vmap(jax.random.split, out_axes=1)(keys)
        classes = jax.vmap(lambda key, own: jax.random.categorical(key, jnp.log(own), shape=(count,)))(
            first, self.class_sizes()
        )
        each = self._each(lambda belief, _: belief.draw(second, count))
        z = jax.vmap(lambda own, chosen: take(own, (chosen, jnp.arange(count))))(each, classes)
        return {"class": classes, "z": self._ended(z, 2)}


@dataclass(frozen=True, eq=False)
class Mixing(Posterior):
    """Its one point holds every class's points."""

    inner: Posterior
    density: Any  # the inner model's
    marginal: Any  # its `log_marginal`, if it has one
    k: int
    shared: tuple[Any, ...]
    derives_likelihood = in_pieces = True
    identities, _belief = ("oakes",), ByClass

    def __post_init__(self) -> None:
        traits = (
            "exact",
            "bound",
            "reads_terms",
            "rows_are_steps",
            "hint",
            "has_forms",
            "may_miss_modes",
            "crosses",
            "by_user",
        )
        self._set(**{name: getattr(self.inner, name) for name in traits})
        # Only Laplace's approximation needs that trait here. A mixture of normals is not itself normal.
        self._set(real_z=self.inner.real_z and not self.inner.has_forms)

    def display_name(self) -> str:
        return "Mixture"

    def by_class(self, fn: Callable[..., Any], params: Any, *others: Any) -> Any:
        """`fn` of each class's own parameters, and of its row of the `others`."""
        keys = {"weight", "component", *["shared"] * bool(self.shared)}
        if not isinstance(params, dict) or set(params) != keys:
            found = list(params) if isinstance(params, dict) else type(params).__name__
            raise InputError(f"A Mixture's parameters are a dict of {sorted(keys)}; got {found}.")
        stacked = jax.tree.leaves(params["component"])
        if jnp.shape(params["weight"]) != (self.k,) or any(
            jnp.shape(leaf)[:1] != (self.k,) for leaf in stacked
        ):
            raise InputError(
                f"In a Mixture of {self.k}, params['weight'] and every leaf of params['component'] need a first axis "
                f"of {self.k}; got the shapes {jax.tree.map(jnp.shape, params)}."
            )

        def one(own: Any, *others: Any) -> Any:
            return fn({**own, **params["shared"]} if self.shared else own, *others)

        return jax.vmap(one, axis_size=self.k)(params["component"], *others)

    def of_class(self, params: Any, number: Any) -> Any:
        """The inner model's parameters in one class."""
        return take(self.by_class(lambda own: own, params), number)

    def of_path(self, params: Any, z: Any, obs: Any) -> Array:
        """The log-joint."""
        own = self.of_class(params, z["class"])
        return jnp.log(params["weight"][z["class"]]) + self.density(own, z["z"], obs)

    def _within(self, params: Any, obs: Any) -> tuple[Any, Array, Array]:
        """One class's points, weights and evidence, with the derivatives of those."""
        z, weight, evidence, measure = unit_points(self.inner, self.density, params, obs, None)
        evidence = jnp.asarray(evidence if self.marginal is None else self.marginal(params, obs))
        if len(weight) > 1:  # a point of weight zero may have no slope, so the heaviest stands in for it
            z = take(z, jnp.where(weight == 0, jnp.argmax(weight), jnp.arange(len(weight))))
        if measure is not None:
            weight = weight * jnp.exp(change_in(self._joints(params, z, obs) + measure))
            if self.marginal is None:
                evidence += jnp.where(jnp.isfinite(evidence), jnp.log(weight.sum()), 0)
            weight /= weight.sum()
        return z, weight, evidence

    def _joints(self, params: Any, z: Any, obs: Any) -> Array:
        return jax.vmap(lambda z: self.inner.joint(self.density, params, z, obs))(z)

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        z, weight, evidence = self.by_class(lambda own: self._within(own, obs), params)
        logits = jnp.log(params["weight"]) + evidence
        # A class that is impossible for this unit has no posterior.
        z, weight = jax.tree.map(
            lambda leaf: jnp.where(along_rows(logits == -np.inf, leaf), jnp.zeros_like(leaf), leaf),
            (z, weight),
        )
        point = Within(jax.nn.softmax(logits), z, weight)
        return Points.single(point, jax.nn.logsumexp(logits))

    def joint(self, density: LogJoint, params: Any, z: Within, obs: Any) -> Array:
        each = self.by_class(
            lambda own, points, weight: weighted_sum(weight, self._joints(own, points, obs)),
            params,
            z.z,
            z.weight,
        )
        return weighted_sum(z.chance, jnp.log(params["weight"]) + each)

    def latent(self, point: Within) -> Any:
        def first(leaf: Any) -> Any:
            return jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype)

        inner = jax.tree.map(first, point.z)
        own = jax.ShapeDtypeStruct((), int) if self.inner.sequential else self.inner.latent(inner)
        return {"class": jax.ShapeDtypeStruct((), int), "z": own}

    def graph(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Graph:
        """Of Q, whose size is that of all the classes together."""
        return Graph(lambda params, own: self.joint(density, params, *own), params, (point, obs))

    def terms_of_q(self, density: LogJoint, params: Any, point: Within, obs: Any) -> Array:
        own = self.of_class(params, 0)
        return jnp.log(params["weight"][0]) + self.inner.terms_of_q(
            self.density, own, take(point.z, (0, 0)), obs
        )

    def class_count(self, point: Any) -> int:
        return self.k

    def class_entries(self) -> dict[Any, int]:
        return {"class": self.k}

    def observations(self, obs: Any) -> Array | None:
        return self.inner.observations(obs)

    def layout(self, path: tuple[Any, ...]) -> tuple[bool, tuple[str, ...]]:
        return (True, ()) if path[0] == "class" else self.inner.layout(path[1:])

    def faults(self, density: LogJoint, params: Any, obs: Any, key: Any, report: Report | None) -> Any:
        index, impossible = self.by_class(
            lambda own: self.inner.faults(self.density, own, obs, key, report)[:2], params
        )
        return index.any(), impossible.all(), None

    def breaches(self, density: LogJoint, params: Any, obs: Any) -> dict[str, Array]:
        def of_class(own: Any) -> dict[str, Array]:
            found, inner = self.inner.breaches(self.density, own, obs), self.inner
            if inner.degree is None:
                return found
            z, degree = unit_points(inner, self.density, own, obs, None).z, min(inner.degree, 2)
            bent = exceeds_degree(inner, lambda z: self.density(own, z, obs)[None], z, degree, least_size=1)
            form = f"{'linear' if degree == 1 else 'quadratic'} in {inner.normal_entries()}"
            return found | {
                f"log_joint is not {form}, as {inner.display_name()} needs. Use Quadrature.": bent
            }

        found = self.by_class(of_class, params)
        return {message: flags.any() for message, flags in found.items()}

    def why_no_mean(self) -> str:
        return self.inner.why_no_mean()

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> str | None:
        return self.inner.description(self.density, self.of_class(params, 0), obs)

    def correction(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        """About what Laplace's approximation lacks."""
        each = self.by_class(lambda own: self.inner.correction(self.density, own, obs), params)
        return jax.nn.logsumexp(each, b=self.points(log_joint, params, obs, None).z.chance[0])

    def searched(self, search: Callable[..., Array], log_joint: LogJoint, params: Any, obs: Any) -> Array:
        return self.by_class(lambda own: self.inner.searched(search, self.density, own, obs), params).max()

    def sized(self, params: Any) -> Posterior:
        own = jax.eval_shape(lambda params: self.of_class(params, 0), params)
        return dataclasses.replace(self, inner=self.inner.sized(own))

    def suited(self, data: Any) -> Posterior:
        return dataclasses.replace(self, inner=self.inner.suited(data))

    def effort(self) -> int:
        return self.k * self.inner.effort()

    def accepts_laplace(self) -> bool:
        return self.inner.accepts_laplace()

    def by_default(self) -> bool:
        return self.inner.by_default()

    def resolution(self) -> str:
        return self.inner.resolution()

    def finer(self) -> Posterior | None:
        return self._over(self.inner.finer())

    def coarser(self) -> Posterior | None:
        return self._over(self.inner.coarser())

    def scattered(self, count: int) -> Posterior | None:
        return self._over(self.inner.scattered(count))

    def around_modes(self, modes: int) -> Posterior | None:
        return self._over(self.inner.around_modes(modes))

    def _over(self, inner: Posterior | None) -> Posterior | None:
        return inner and dataclasses.replace(self, inner=inner)

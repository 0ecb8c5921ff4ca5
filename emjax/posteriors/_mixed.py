"""A dict of Discrete, Quadrature and Gaussian entries, nested in that order.

The discrete entries are enumerated together. Given each combination, one adaptive rule covers all the
Quadrature entries, with the Gaussian ones integrated out. Given each of its nodes, those are exact.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import all_finite, take
from emjax._errors import ModelError
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import MAX_POINTS, ON_THE_WHOLE_LINE, Posterior
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._points import LogJoint, Points, self_weighted
from emjax.posteriors._rules.peaks import Search
from emjax.posteriors._rules.quadrature import Quadrature

_PROBES = np.array([0, 0.5, -2, 100])
#: A node whose log weight is this far below the heaviest is left out, since its derivatives may overflow.
_WEIGHTLESS = 100


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Mixed(Posterior):
    """What a Model makes of a dict of posteriors. z is the matching dict."""

    _parts: dict[Any, Any]
    _rule: Quadrature | None  # over all the Quadrature entries, flattened
    _normal: Gaussian | None  # likewise
    _arrays = ("_parts",)
    derives_likelihood = True
    hint = ON_THE_WHOLE_LINE

    def __init__(self, parts: Mapping[Any, Any]) -> None:
        if not parts:
            raise ModelError('A dict of posteriors needs an entry, such as {"class": Discrete(2)}.')
        for name, part in parts.items():
            if not isinstance(part, Discrete | Gaussian | Quadrature):
                raise ModelError(
                    f"posterior[{name!r}] is {part!r}. A dict may hold only Discrete(...), Gaussian(...) and "
                    "Quadrature(...). For anything else, use one Sampler or MCMC for the whole of z."
                )
            if isinstance(part, Quadrature) and part.nodes == 1:
                raise ModelError(
                    f"posterior[{name!r}] has one node. In a dict, a Quadrature needs 3 or more."
                )
        self._set(_parts=dict(sorted(parts.items())))
        if any(callable(getattr(part, "shape", None)) for part in parts.values()):
            return  # until `sized`
        rough, normal = (
            sum(math.prod(p.shape) for p in self._of(k).values()) for k in (Quadrature, Gaussian)
        )
        nodes = max((part.nodes or 0 for part in self._of(Quadrature).values()), default=0)
        self._set(
            _rule=Quadrature((rough,), nodes=nodes or None) if rough else None,
            _normal=Gaussian((normal,)) if normal else None,
            exact=not rough,
            may_miss_modes=bool(rough),
        )
        if normal:
            self._set(identities=Gaussian.identities, degree=Gaussian.degree)
            self._set(fast_form=None if rough else Gaussian.fast_form)
        if (count := self.size(self._rule)) > MAX_POINTS:
            raise ModelError(
                f"These posteriors have {count:,} points together, above the limit of {MAX_POINTS:,}. "
                "Use fewer nodes, a Sampler or MCMC."
            )

    def __repr__(self) -> str:
        return repr(self._parts)

    def display_name(self) -> str:
        return "a dict with a Gaussian entry" if self._normal else "a dict of posteriors"

    def sized(self, params: Any) -> "Mixed":
        if not any(callable(getattr(part, "shape", None)) for part in self._parts.values()):
            return self
        return Mixed({name: part.sized(params) for name, part in self._parts.items()})

    def _of(self, kind: type) -> dict[Any, Any]:
        return {name: part for name, part in self._parts.items() if isinstance(part, kind)}

    def size(self, rule: Quadrature | None) -> int:
        return (
            self._combinations()
            * (rule.size() if rule else 1)
            * (2 * self._normal.shape[0] if self._normal else 1)
        )

    def _with(self, rule: Quadrature | None) -> "Mixed | None":
        """With another rule, if the limits allow."""
        if rule is None or self.size(rule) > MAX_POINTS:
            return None
        other = copy.copy(self)
        other._set(_rule=rule)
        return other

    def finer(self) -> "Mixed | None":
        return self._with(self._rule and self._rule.finer())

    def coarser(self) -> "Mixed | None":
        return self._with(self._rule and self._rule.coarser())

    def scattered(self, count: int) -> "Mixed | None":
        return self._with(self._rule and self._rule.scattered(count))

    def around_modes(self, modes: int) -> "Mixed | None":
        return self._with(self._rule and self._rule.around_modes(modes))

    def searched(self, search: Search, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        def in_class(known: dict[Any, Any]) -> Array:
            assert self._rule is not None
            given = self._given(self.marginal(log_joint), known, Quadrature)
            return self._rule.searched(search, given, params, obs)

        return jax.vmap(in_class, axis_size=self._combinations())(self._classes()).max()

    def by_default(self) -> bool:
        return self._rule is None or self._rule.by_default()

    def resolution(self) -> str:
        return self._rule.resolution() if self._rule else self.display_name()

    def _combinations(self) -> int:
        return math.prod(part.class_count(None) for part in self._of(Discrete).values())

    def _classes(self) -> dict[Any, Any]:
        """Every combination of the discrete entries, stacked."""
        parts = self._of(Discrete)
        rows = np.indices([part.class_count(None) for part in parts.values()])
        return {name: take(parts[name].stacked(), row.ravel()) for name, row in zip(parts, rows, strict=True)}

    def normal_size(self) -> int:
        return self._normal.normal_size() if self._normal else 0

    def at_normal_points(self, points: Array) -> dict[Any, Any]:
        classes = jax.tree.map(lambda leaf: jnp.repeat(leaf, len(points), axis=0), self._classes())
        return classes | self.entries(Gaussian, jnp.tile(points, (self._combinations(), 1)))

    def entries(self, kind: type, flat: Array) -> dict[Any, Array]:
        """The entries of one kind, from the last axis of `flat`."""
        entries, start = {}, 0
        for name, part in self._of(kind).items():
            size = math.prod(part.shape)
            entries[name] = flat[..., start : start + size].reshape((*flat.shape[:-1], *part.shape))
            start += size
        return entries

    def _given(self, log_joint: LogJoint, known: dict[Any, Any], kind: type) -> LogJoint:
        """The log-joint as a function of the flattened entries of one kind."""
        return lambda params, flat, obs: log_joint(params, known | self.entries(kind, flat), obs)

    def marginal(self, log_joint: LogJoint) -> LogJoint:
        """With the Gaussian entries integrated out."""
        if (normal := self._normal) is None:
            return log_joint

        def marginal(params: Any, known: Any, obs: Any) -> Any:
            return normal.points(self._given(log_joint, known, Gaussian), params, obs, None).log_evidence

        return marginal

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """The classes by weight; given them, the Quadrature entries; and given those, the Gaussian ones."""
        stages = (Quadrature, self._rule, self.marginal(log_joint)), (Gaussian, self._normal, log_joint)

        def completed(known: dict[Any, Any], keys: Array) -> dict[Any, Any]:
            for (kind, part, joint), key in zip(stages, keys, strict=True):
                if part is not None:
                    known = known | self.entries(
                        kind, part.drawn(self._given(joint, known, kind), params, obs, key, 1)[0]
                    )
            return known

        first, second = jax.random.split(key)
        points = self.resampled(log_joint, params, obs, first, count)
        return jax.vmap(completed)(
            {name: points[name] for name in self._of(Discrete)}, jax.random.split(second, (count, 2))
        )

    def _outer(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[dict[Any, Any], Array]:
        """The points of all but the Gaussian entries, class by class, and their log measures."""
        classes = self._classes()
        count = self._combinations()
        rule = self._rule
        if rule is None:
            return classes, jnp.zeros(count)

        def nodes(known: dict[Any, Any]) -> tuple[Array, Array]:
            z, log_measure = rule.adapted_nodes(
                self._given(self.marginal(log_joint), known, Quadrature), params, obs
            )
            # A class with no mode spoils the unit, unless it is impossible all over a standard grid.
            return jnp.where(all_finite(z), z, np.resize(rule.standard_grid()[0], z.shape)), log_measure

        z, log_measure = without_gradient(jax.vmap(nodes, axis_size=count), classes)
        classes = jax.tree.map(lambda leaf: jnp.repeat(leaf, z.shape[1], axis=0), classes)
        return classes | self.entries(Quadrature, z.reshape(-1, z.shape[2])), log_measure.ravel()

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        outer, log_measure = self._outer(log_joint, params, obs)
        normal, each = self._normal, lambda fn: jax.vmap(fn, axis_size=len(log_measure))
        # A quadratic that is -inf anywhere is so everywhere. What is so only in places is left to be refused.
        probes = jnp.outer(_PROBES, jnp.ones(normal.shape)) if normal else jnp.zeros((1, 0))

        def probed(z: dict[Any, Any]) -> Array:
            return jax.vmap(self._given(log_joint, z, Gaussian), (None, 0, None))(params, probes, obs)

        heights, far_out = without_gradient(each(probed), outer), bool(self._rule and self._rule.far_out)
        impossible = jnp.all(heights == -jnp.inf, axis=1)
        if normal is None:
            log_measure = jnp.where(impossible, 0, log_measure)
            return self_weighted(log_joint, params, obs, outer, log_measure, far_out=far_out)

        if far_out:
            marginal = without_gradient(each(lambda z: self.marginal(log_joint)(params, z, obs)), outer)
            impossible |= ~(marginal + log_measure > jnp.nanmax(marginal + log_measure) - _WEIGHTLESS)
        outer = take(outer, jnp.where(impossible, jnp.argmin(impossible), jnp.arange(len(impossible))))
        inner = each(lambda z: normal.points(self._given(log_joint, z, Gaussian), params, obs, None))(outer)
        logits = jnp.where(impossible, -jnp.inf, inner.log_evidence + log_measure)
        count = inner.weight.shape[1]
        z = jax.tree.map(lambda leaf: jnp.repeat(leaf, count, axis=0), outer)
        z |= self.entries(Gaussian, inner.z.reshape(-1, *normal.shape))
        return Points(z, jnp.repeat(jax.nn.softmax(logits), count) / count, jax.nn.logsumexp(logits))

    def _slices(self, z: dict[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """The points by outer point: its own entries, and the Gaussian entries' points given it."""
        assert self._normal is not None
        count, names = 2 * self._normal.shape[0], self._of(Gaussian)
        outer = take({name: z[name] for name in z if name not in names}, slice(None, None, count))
        return outer, {name: z[name].reshape(-1, count, *z[name].shape[1:]) for name in names}

    def in_exact_entries(
        self, test: Callable[[Any, Any], Array], fn: Callable[[Any], Array], points: Any
    ) -> Array:
        def given(outer: Any, inner: Any) -> Array:
            return test(lambda z: fn(outer | z), inner)

        return jax.vmap(given)(*self._slices(points)).any()

    def effort(self) -> int:
        exact = (part for part in self._parts.values() if not isinstance(part, Quadrature))
        return math.prod(part.effort() for part in exact) * (self._rule.effort() if self._rule else 1)

    def class_entries(self) -> dict[Any, int]:
        return {name: count for name, part in self._parts.items() for count in part.class_entries().values()}

    def indicators(self, z: dict[Any, Any]) -> dict[Any, Any]:
        return {name: part.indicators(z[name]) for name, part in self._parts.items()}

    def normal_entries(self) -> str:
        names = [f"z[{name!r}]" for name in self._of(Gaussian)]
        return " and ".join(names) + " jointly" * (len(names) > 1)

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> dict[Any, Any]:
        """The most probable classes, with the real entries integrated out; and given them, the mode."""
        known, normal = self._classes(), self._normal
        if known:
            weight = self.points(log_joint, params, obs, None).weight
            known = take(known, jnp.argmax(weight.reshape(len(jax.tree.leaves(known)[0]), -1).sum(1)))

        def completed(params: Any, known: dict[Any, Any], obs: Any) -> dict[Any, Any]:
            if normal is None:
                return known
            mode = normal.mode(self._given(log_joint, known, Gaussian), params, obs)
            return known | self.entries(Gaussian, mode)

        def profile(params: Any, known: dict[Any, Any], obs: Any) -> Array:
            return log_joint(params, completed(params, known, obs), obs)

        if self._rule is not None:
            mode = self._rule.mode(self._given(profile, known, Quadrature), params, obs)
            known = known | self.entries(Quadrature, mode)
        return completed(params, known, obs)

"""What a `Model` makes of parts that nest. Its one point holds the whole posterior, and `joint` is the mean there."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, blank_unless, select, take, zeros_for
from emjax._errors import ModelError
from emjax._runtime.compiled import compiled_within
from emjax._symbolic.graph import Graph
from emjax._symbolic.indices import Report, index_matters
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import ON_THE_WHOLE_LINE, Posterior
from emjax.posteriors._belief import Belief, Function, Means
from emjax.posteriors._composed import promises
from emjax.posteriors._composed.far_modes import far_modes
from emjax.posteriors._composed.fineness import Fineness
from emjax.posteriors._composed.means import means_in
from emjax.posteriors._composed.parts import (
    Chain,
    Path,
    Proportions,
    is_laplace,
    leaves_of,
    mapped,
    nested,
    read_parts,
)
from emjax.posteriors._composed.plan import Plan, rough_dimensions
from emjax.posteriors._composed.real_chains import reduced
from emjax.posteriors._composed.sites import Known, Site, Terms, grand_total, with_infinity
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._normal.laplace import APPROXIMATE
from emjax.posteriors._points import LogJoint, Points

#: Refinement ends at so many evaluations a unit. Further steps would take minutes each.
_MOST_REFINED = 2**17


class Inferred(NamedTuple):
    state: Any  # of the plan's nodes
    z: Any  # any one value, for its shapes
    filled: Any  # whether the NaN in the unit's masked rows are to be replaced


class Nested(Belief):
    """Its answers follow z. An element that is left out is NaN, or -1 among integers."""

    def mean(self, fn: Function | None) -> Means:
        def one(point: Inferred, evidence: Any, obs: Any) -> Means:
            plan = self.posterior.plan(obs)
            found = means_in(
                plan,
                reduced(point.state, shift=None),
                fn and (lambda z: fn(self.params, z, obs)),
                self.posterior.exact,
            )
            unknown = jnp.where(jnp.isfinite(evidence), 0, np.nan)
            return found._replace(mean=jax.tree.map(lambda leaf: leaf + unknown, found.mean))

        points = self._points()
        return jax.vmap(one)(take(points.z, (slice(None), 0)), points.log_evidence, self.obs)

    def mode(self) -> tuple[Any, Array]:
        def one(obs: Any) -> tuple[Any, Array]:
            plan, terms, _ = self.posterior.posed(self.density, self.params, obs)
            z = plan.root.mode(terms, {})
            return _shown(plan, z), jnp.isfinite(grand_total(terms(z)))

        return jax.vmap(one)(self.obs)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Composed(Posterior):
    """`parts` is an `Each`, a `Chain`, or a dict that holds one."""

    parts: Any
    fineness: Fineness
    #: Whether the masked rows of the data may hold NaN.
    blank_padding: bool
    _arrays = ("parts",)
    derives_likelihood = reads_terms = True
    identities, _belief = ("oakes",), Nested

    def __init__(self, parts: Any) -> None:
        parts = read_parts(parts, "posterior")
        self._check(parts)
        self._set(parts=parts, fineness=Fineness(), blank_padding=True)
        if not self._is_unsized():
            self._set(fineness=self._first_fineness())
            self.plan(None)  # which refuses what is too large
            self._set(**self._traits())

    def _check(self, parts: Any) -> None:
        if any(isinstance(part, Proportions) for _, part, _ in leaves_of(parts)):
            raise ModelError(
                "Proportions is a factor of a Variational. Write Variational({...}) around the parts."
            )

    def _is_unsized(self) -> bool:
        return any(callable(getattr(part, "shape", None)) for _, part, _ in leaves_of(self.parts))

    def _first_fineness(self) -> Fineness:
        return Fineness(rough_dimensions(self.parts))

    def _traits(self) -> dict[str, Any]:
        """Those that follow from the parts."""
        leaves, rough = list(leaves_of(self.parts)), self.fineness.dimensions > 0
        real = [around for _, part, around in leaves if not isinstance(part, Discrete)]
        outermost = [around[0] for *_, around in leaves if around]
        expanded = any(is_laplace(part) for _, part, _ in leaves)
        return {
            "exact": not rough,
            "real_z": expanded,
            "has_forms": self.has_forms and not expanded,
            "rows_are_steps": any(isinstance(own, Chain) and own.length is None for own in outermost),
            "may_miss_modes": rough and () in real,
            "hint": ON_THE_WHOLE_LINE * bool(real),
        }

    def __repr__(self) -> str:
        return repr(self.parts)

    def display_name(self) -> str:
        return "a posterior with Each or Chain"

    def plan(self, obs: Any) -> Plan:
        return Plan(self.parts, self.fineness, obs)

    def posed(self, density: Any, params: Any, obs: Any, filled: Any = None) -> tuple[Plan, Terms, Any]:
        """The steps for one unit, its terms, and whether its masked rows were `filled`."""
        plan = self.plan(obs)

        def terms_of(obs: Any) -> Terms:
            def terms(known: Known) -> dict[Path, Array]:
                returned = density.terms(params, nested(_placeholder(plan) | known), obs)
                return {path: site.total_in(returned) for path, site in plan.sites.items()}

            return terms

        if not (self.blank_padding and isinstance(obs, dict) and "mask" in obs):
            return plan, terms_of(obs), None
        # A NaN in the padding adds nothing to a sum, but spoils its slope. It is replaced if no real term notices.
        other = _without_blanks(obs)
        if filled is None:
            z = promises.some_values(plan, 0)[0]
            one, two = (without_gradient(terms_of(own), z) for own in (obs, other))
            filled = jnp.array([jnp.allclose(one[path], two[path], 1e-6, 0) for path in one]).all()
        return plan, terms_of(select(filled, other, obs)), filled

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        if (shapes := self.first_guess(obs)) is None:
            return self._inferred(log_joint, params, obs, {})[0]
        return self.resumed(log_joint, params, obs, zeros_for(shapes))[0]

    def first_guess(self, obs: Any) -> Any:
        """A list, with each entry of the chains that are taken by Laplace's approximation."""
        if not self.real_z:
            return None
        plan = self.plan(obs)
        shapes = (plan.entries[path][1] + plan.entries[path][0].shape for path in plan.searched)
        return [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]

    @compiled_within
    def resumed(self, log_joint: LogJoint, params: Any, obs: Any, start: Any) -> tuple[Points, Any]:
        """Beside other latents, the next start is the mean of the likeliest paths given those."""
        paths = self.plan(obs).searched
        points, plan, state = self._inferred(log_joint, params, obs, dict(zip(paths, start, strict=True)))
        modes = plan.root.averaged(
            reduced(state, shift=None, covariance=None),
            {},
            lambda site, known: {path: known[path] for path in site.entries if path in paths},
        )
        found = {path: z for own in modes.values() for path, z in own.items()}
        return points, [jnp.nan_to_num(found[path]) for path in paths]

    def _inferred(self, log_joint: LogJoint, params: Any, obs: Any, start: Known) -> tuple[Points, Plan, Any]:
        plan, terms, filled = self.posed(log_joint, params, obs)
        state, evidence = plan.root.infer(terms, start)
        point = Inferred(state, nested(_placeholder(plan)), filled)
        return Points.single(point, with_infinity(evidence.sum())), plan, state

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> str | None:
        return APPROXIMATE if self.real_z else None

    def accepts_laplace(self) -> bool:
        return True

    def correction(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        plan, terms, _ = self.posed(log_joint, params, obs)

        def of_site(site: Site, known: Known) -> Array:
            chain = plan.expanded.get(site.path)
            return jnp.zeros(site.shape) if chain is None else chain.correction(terms, known)

        state = take(self.points(log_joint, params, obs, None).z.state, 0)
        return grand_total(plan.root.averaged(reduced(state, shift=None, covariance=None), {}, of_site))

    def joint(self, density: LogJoint, params: Any, z: Inferred, obs: Any) -> Array:
        plan, terms, _ = self.posed(density, params, obs, z.filled)
        means = plan.root.averaged(z.state, {}, lambda site, known: terms(known)[site.path])
        return grand_total(means)

    def latent(self, point: Inferred) -> Any:
        return point.z

    def graph(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Graph:
        """Of Q, whose size is that of all the points together."""
        return Graph(lambda params, own: self.joint(density, params, *own), params, (point, obs))

    def terms_of_q(self, density: LogJoint, params: Any, point: Inferred, obs: Any) -> Array:
        return density(params, point.z, obs)

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        plan, terms, _ = self.posed(log_joint, params, obs)
        return jax.vmap(lambda key: _shown(plan, plan.root.drawn(terms, {}, key)))(
            jax.random.split(key, count)
        )

    def observations(self, obs: Any) -> Array:
        return self.plan(obs).observations()

    def class_entries(self) -> dict[Any, int]:
        return {
            path[0] if path else None: count
            for path, part, _ in leaves_of(self.parts)
            if isinstance(part, Discrete) and len(path) < 2
            for count in part.class_entries().values()
        }

    def layout(self, path: Path) -> tuple[bool, tuple[str, ...]]:
        part, around = next(
            (part, around) for own, part, around in leaves_of(self.parts) if path[: len(own)] == own
        )
        axes = tuple("step" if isinstance(each, Chain) else "part" for each in around)
        return isinstance(part, Discrete) and bool(part.class_entries()), axes

    def faults(self, density: LogJoint, params: Any, obs: Any, key: Any, report: Report | None) -> Any:
        """An index is tried with every class of each entry, in turn with those of the others."""
        plan = self.plan(obs)
        classes = {path: own for path, own in plan.entries.items() if isinstance(own[0], Discrete)}
        most, some = (
            max((part.class_count(None) for part, _ in classes.values()), default=1),
            promises.some_values(plan, 0)[0],
        )

        def misread(turn: Array) -> Array:
            z = some | {
                path: take(part.stacked(), jnp.full(shape, turn % part.class_count(None)))
                for path, (part, shape) in classes.items()
            }

            def terms(own: Any, obs: Any) -> Any:
                return self._named(plan, density, own[0], obs)(own[1])

            return index_matters(terms, (params, z), obs, report)

        evidence: Any
        if plan.searched == list(plan.entries):  # the search starts at zero, and is too costly to repeat here
            evidence = grand_total(self.posed(density, params, obs)[1]({}))
        else:
            evidence = self._audited_points(density, params, obs, key).log_evidence
        return jax.vmap(misread)(jnp.arange(most)).any(), ~jnp.isfinite(evidence), None

    def breaches(self, density: LogJoint, params: Any, obs: Any) -> dict[str, Array]:
        plan, terms, _ = self.posed(density, params, obs)
        named = self._named(plan, density, params, obs)
        found = promises.overreads(plan, named) | self._form_breaches(plan, named)
        found |= far_modes(plan, terms)
        if plan.masked_by_length:
            unmasked = self._named(plan, density, params, obs | {"mask": jnp.ones_like(obs["mask"])})
            found |= promises.not_rows(plan, named, unmasked)
        return found

    def _form_breaches(self, plan: Plan, named: promises.Named) -> dict[str, Array]:
        return promises.not_quadratic(plan, named)

    def _named(self, plan: Plan, density: Any, params: Any, obs: Any) -> promises.Named:
        def named(z: Known) -> Any:
            returned = density.terms(params, nested(z), obs)
            return {path: site.terms_in(returned) for path, site in plan.sites.items()}

        return named

    def why_no_mean(self) -> str:
        return (
            "With Each or Chain, each leaf of fn's result must have the shape of one entry's elements, and read only "
            "what that entry's term may read. It must be smooth in a real entry, and at most cubic in a Gaussian one "
            "or one with nodes=1. For any other function, summarise the results of emjax.draw."
        )

    def sized(self, params: Any) -> "Composed":
        if not self._is_unsized():
            return self
        other = copy.copy(self)
        Composed.__init__(
            other,
            mapped(lambda part: Posterior.sized(part, params), self.parts),
        )
        return other

    def suited(self, data: Any) -> "Composed":
        leaves = jax.tree.leaves(data)
        if not all(isinstance(leaf, np.ndarray) for leaf in leaves):
            return self
        return self._with(
            blank_padding=any(leaf.dtype.kind == "f" and np.isnan(leaf).any() for leaf in leaves)
        )

    def effort(self) -> int:
        return 1 if self._is_unsized() else self.plan(None).evaluations

    def by_default(self) -> bool:
        chosen = any(
            getattr(part, "nodes", None) and not is_laplace(part) for _, part, _ in leaves_of(self.parts)
        )
        return not chosen or self.fineness.level != 0 or self.fineness.modes > 0

    def resolution(self) -> str:
        return f"the {self.effort():,} points of this composition"

    def finer(self) -> "Composed | None":
        return self._refined(level=self.fineness.level + 1)

    def coarser(self) -> "Composed | None":
        return self._refined(level=self.fineness.level - 1)

    def around_modes(self, modes: int) -> "Composed | None":
        return self._refined(modes=max(modes, self.fineness.modes))

    def _refined(self, **changes: int) -> "Composed | None":
        """None if it is exact, or if the limits do not allow it."""
        other = self._with(
            fineness=self.fineness._replace(**changes), modes=changes.get("modes", self.fineness.modes)
        )
        try:
            most = math.inf if other.fineness.level <= 1 else _MOST_REFINED
            return other if not self.exact and other.effort() <= most else None
        except ModelError:
            return None

    def _with(self, **fields: Any) -> "Composed":
        other = copy.copy(self)
        other._set(**fields)
        return other

    def searched(self, search: Callable[..., Array], log_joint: LogJoint, params: Any, obs: Any) -> Array:
        plan, terms, _ = self.posed(log_joint, params, obs)
        return plan.root.searched(search, terms, {})


def _placeholder(plan: Plan) -> Known:
    """A value of z that any log-joint can take."""

    def value(part: Any, shape: tuple[int, ...]) -> Any:
        if isinstance(part, Discrete):
            return take(part.stacked(), jnp.zeros(shape, int))
        return (
            jnp.full((*shape, part.k), 1 / part.k)
            if isinstance(part, Proportions)
            else jnp.zeros(shape + part.shape)
        )

    return {path: value(*entry) for path, entry in plan.entries.items()}


def _shown(plan: Plan, z: Known) -> Any:
    return nested(
        {path: blank_unless(site.counted, z[path]) for site in plan.sites.values() for path in site.entries}
    )


def _without_blanks(obs: dict[Any, Any]) -> Any:
    """With the first real row's value for each NaN in a masked row."""
    mask = obs["mask"] != 0

    def filled(leaf: Array) -> Array:
        if leaf.shape[: mask.ndim] != mask.shape or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        rows, real = leaf.reshape(mask.size, *leaf.shape[mask.ndim :]), mask.ravel()
        spare = jnp.nan_to_num(rows[jnp.argmax(real)])
        return jnp.where(jnp.isnan(rows) & ~along_rows(real, rows), spare, rows).reshape(leaf.shape)

    return jax.tree.map(filled, obs)

"""What every posterior provides. A posterior sees one unit."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._errors import ModelError
from emjax._settings import Settings, whole_number
from emjax._symbolic.graph import Graph
from emjax._symbolic.indices import Report, index_matters
from emjax.posteriors._belief import Belief, unit_points
from emjax.posteriors._points import LogJoint, Points, weighted_sum

#: Points a unit. Every pass evaluates them all, so more would exhaust memory or patience.
MAX_POINTS = 2**20


class Posterior(Settings):
    """How to infer z: settings only. `infer` is the E-step, and the rest is what it and the checks are made of.

    The library never asks for a posterior's class. It reads these traits, and calls these methods.
    """

    _belief: ClassVar[type[Belief]] = Belief
    #: Whether its points are draws; and whether those come from Markov chains.
    sampled: ClassVar[bool] = False
    chained: ClassVar[bool] = False
    #: Whether its points are the same few in every unit, as `stacked` gives them.
    enumerated: ClassVar[bool] = False
    #: Whether a unit is a sequence, and the user's functions see one step.
    sequential: ClassVar[bool] = False
    #: Whether the rows of a unit are steps in time, so that their order and their gaps matter.
    rows_are_steps: ClassVar[bool] = False
    #: Whether it holds the model's functions itself, so that the log-joint is put together from them.
    in_pieces: ClassVar[bool] = False
    #: Whether it reads the log-joint's terms one by one, so that they may come as a bare vector.
    reads_terms: ClassVar[bool] = False
    #: Whether its points come from a function of the user's, which may have no derivative.
    by_user: ClassVar[bool] = False
    #: Whether z is real and unbounded, so that a log-joint that is quadratic in it integrates as a normal.
    real_z: ClassVar[bool] = False
    #: Whether Q is a mean of the log-joint's own terms, from whose form an M-step can be derived.
    has_forms: ClassVar[bool] = True
    #: The kind of sufficient statistics that the fast path has for it, if any.
    fast_form: ClassVar[str | None] = None
    #: How a prediction learns of z: from its `"points"`, over which any smooth function can be averaged; from its
    #: `"normal"`; or from `"draws"`.
    known_as: ClassVar[str] = "draws"
    #: For a message: what else may be why a unit has no likelihood.
    hint: ClassVar[str] = ""

    #: Whether `points` gives the log-likelihood, and whether that is free of quadrature error.
    derives_likelihood: ClassVar[bool] = False
    exact: ClassVar[bool] = True
    #: Whether what it gives for the log-likelihood is only a lower bound on that.
    bound: ClassVar[bool] = False
    #: Whether the data has independent units. If not, all of it is one.
    independent: ClassVar[bool] = True
    #: The identities that give the missing information; the first is used by default.
    identities: ClassVar[tuple[str, ...]] = ("louis", "oakes")
    #: The highest power of z whose mean the points give exactly, if they give only low moments.
    degree: ClassVar[int | None] = None
    #: Whether it looks only near one mode of a real z, unless `around_modes` tells it of more.
    may_miss_modes: ClassVar[bool] = False
    #: The depth of a valley between two modes, in log density, that it crosses by itself.
    crosses: ClassVar[float] = 0.0

    def infer(
        self, density: LogJoint, params: Any, obs: Any, keys: Array | None = None, draws: Any = None
    ) -> Belief:
        """The E-step, for units that are stacked on the first axis of `obs`."""
        return self._belief(self, density, params, obs, keys, draws)

    def joint(self, density: LogJoint, params: Any, z: Any, obs: Any) -> Array:
        """The log-joint at one of its points; or, at one that holds moments, the mean of the log-joint."""
        return density(params, z, obs)

    def example(self, density: LogJoint, params: Any, obs: Any) -> Any:
        """The points of a unit, for their shapes."""
        return unit_points(self, density, params, obs, jax.random.key(0) if self.sampled else None).z

    def latent(self, point: Any) -> Any:
        """The z that one of its points stands for."""
        return point

    def graph(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Graph:
        """The user's density at a point, with its inputs parted into what all units share and what is a unit's own."""
        return Graph(lambda params, own: density(params, own[0], own[1]), params, (self.latent(point), obs))

    def linear_part(self, density: LogJoint, params: Any, point: Any, obs: Any) -> tuple[Graph, Any]:
        """For the fast path: the graph that must be linear in features of the data, and its shared inputs."""
        return Graph(lambda shared, obs: density(shared[0], shared[1], obs), (params, point), obs), (
            params,
            point,
        )

    def terms_of_q(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Array:
        """A sum in which each leaf of the parameters enters as it does in Q."""
        return density(params, point, obs)

    def stacked(self) -> Any:
        """If it is `enumerated`: the values of z."""
        raise NotImplementedError

    def normal_size(self) -> int:
        """The entries of z whose posterior, given any others, is exactly normal."""
        return 0

    def at_normal_points(self, points: Array) -> Any:
        """The values of z that have each row of `points` for those entries, stacked class by class."""
        raise NotImplementedError

    def class_count(self, point: Any) -> int:
        """The number of classes or states that Q is a sum over, if there are any."""
        return 0

    def class_entries(self) -> dict[Any, int]:
        """The entries of z that are numbered classes, under None if that is all of z; and how many, if it knows."""
        return {}

    def layout(self, path: tuple[Any, ...]) -> tuple[bool, tuple[str, ...]]:
        """Of the leaf of z at these keys: whether it is a numbered class, and the names of its elements' axes."""
        return (path[0] if path else None) in self.class_entries(), ("step",) * self.sequential

    def observations(self, obs: Any) -> Array | None:
        """For BIC: how many a unit holds, if it knows that to be more than one."""
        return None

    def indicators(self, z: Any) -> Any:
        """With each of those as an indicator vector, whose mean is the classes' probabilities."""
        return z

    def totals(self, statistics: Any, params: Any, cloud: Any, weight: Array, obs: Any) -> Any:
        """The sums of a model's own `statistics`, with these weights on axes (points, units)."""
        values = cloud.each(self.statistics_of_point(statistics), params)
        return jax.tree.map(lambda leaf: jnp.tensordot(weight, leaf * 1.0, 2), values)

    def statistics_of_point(self, statistics: Any) -> Any:
        return statistics

    def faults(
        self, density: LogJoint, params: Any, obs: Any, key: Any, report: Report | None
    ) -> tuple[Array, Array, Points | None]:
        """For the audit: whether a unit depends on an index that is out of range, and whether it is impossible.

        With the points that were tried, unless they only sum up a path or an expansion.
        """
        z, weight, value, _ = points = self._audited_points(density, params, obs, key)
        if value is None:
            value = weighted_sum(weight, jax.vmap(lambda z: density(params, z, obs))(z))
        misread = jax.vmap(
            lambda z: index_matters(lambda own, obs: density(own[0], own[1], obs), (params, z), obs, report)
        )(z)
        # An enumerated point with weight zero may owe that to the very index that is wrong.
        index = jnp.any(misread & ((weight != 0) | self.enumerated))
        if self.by_user or self.sampled:
            index |= index_matters(
                lambda params, obs: self._audited_points(density, params, obs, key)[:2], params, obs, report
            )
        return index, ~jnp.isfinite(value), points

    def breaches(self, density: LogJoint, params: Any, obs: Any) -> dict[str, Array]:
        """For the audit: each other way in which the log-joint may lack the form that it needs, and whether it does."""
        return {}

    def why_no_mean(self) -> str:
        """For a message, when a function's mean is beyond it."""
        form = "linear" if self.degree == 1 else "a polynomial of degree 3 or less"
        return (
            f"fn is not {form} in z, so the points of {self.display_name()} cannot give its mean. "
            "Use a model with Quadrature or a Sampler."
        )

    def _audited_points(self, density: LogJoint, params: Any, obs: Any, key: Any) -> Points:
        return unit_points(self, density, params, obs, key)

    def check_unit(self, unit: Any, place: str, shown: str) -> Any:
        """Of a unit that has no likelihood: raises if it knows why. Returns the unit, without any harmless infinity."""
        return unit

    def check_statistics(self) -> None:
        """Raises if a model with this posterior can have no `statistics`."""

    def normal_entries(self) -> str:
        """For a message: the part of z in which the log-joint must be quadratic."""
        return "z"

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> str | None:
        """How the likelihood differs from the exact one, if it may."""
        return None

    def correction(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        """About what Laplace's approximation lacks: by quadrature along each axis of z, with the others at the mode."""
        raise NotImplementedError

    def accepts_laplace(self) -> bool:
        """Whether the user asked for that approximation."""
        return not self.by_default()

    def first_guess(self, obs: Any) -> Any:
        """If a search for the mode is worth resuming: the shapes of its start, which is at first zero."""
        return None

    def resumed(self, log_joint: LogJoint, params: Any, obs: Any, start: Any) -> tuple[Points, Any]:
        """`points`, with that search begun at `start`; and where it ended."""
        raise NotImplementedError

    def core(self, obs: Any) -> int:
        """The side of the dense matrix that its sparse elimination ends with, if it has one."""
        return 0

    def completed(self, params: Any, data: Any) -> Any:
        """A start, with any parameters that it brings itself and the user has left out."""
        return params

    def sized(self: Any, params: Any) -> "Posterior":
        """With a `shape` that is a function of the parameters worked out."""
        shape = getattr(self, "shape", None)
        return dataclasses.replace(self, shape=shape(params)) if callable(shape) else self

    def suited(self, data: Any) -> "Posterior":
        """The same posterior, in a quicker form if this data, which may not be readable, allows one."""
        return self

    def effort(self) -> int:
        """About how many times an E-step evaluates the log-joint."""
        return 4

    def display_name(self) -> str:
        return type(self).__name__

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        raise NotImplementedError

    def by_default(self) -> bool:
        """Whether its accuracy was left to emjax, which may then raise it."""
        return True

    def resolution(self) -> str:
        """For a message: the setting that limits its accuracy."""
        return self.display_name()

    def finer(self) -> "Posterior | None":
        """The same with more nodes, if it has nodes and the limits allow."""
        return None

    def coarser(self) -> "Posterior | None":
        """The same with fewer nodes: all that the finest rule can be compared with."""
        return None

    def scattered(self, count: int) -> "Posterior | None":
        """The same with about so many points, spread evenly: for the mean of a function with steps."""
        return None

    def with_draws(self, draws: int) -> "Posterior":
        """For a posterior that draws: the same, with so many a unit."""
        raise NotImplementedError

    def around_modes(self, modes: int) -> "Posterior | None":
        """The same, covering at least so many modes in each unit, if it can."""
        return None

    def searched(self, search: Callable[..., Array], log_joint: LogJoint, params: Any, obs: Any) -> Array:
        """The most that a `Search` of `_peaks.py` finds in any density that this integrates for the unit."""
        raise NotImplementedError

    def in_exact_entries(
        self, test: Callable[[Any, Any], Array], fn: Callable[[Any], Array], points: Any
    ) -> Array:
        """`test(fn, points)`, with only those entries of z moving to which `degree` applies."""
        return test(fn, points)

    def need_units(self, what: str, remedy: str = "") -> None:
        if not self.independent:
            reason = "needs independent units, and a multilevel model has none: its rows share effects."
            raise ModelError(f"{what} {reason} {remedy}".strip())

    def need_likelihood(self, what: str) -> None:
        if self.bound:
            raise ModelError(
                f"{what} needs the log-likelihood, and a Variational gives only a lower bound on it. Use the fit's "
                "sandwich errors, or emjax.bootstrap."
            )

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        raise ModelError(
            f"decode needs the most probable z, which {type(self).__name__} does not give. "
            "Use emjax.expect for the posterior mean."
        )

    def normal(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        """If it is known as that: the mean and the covariance of z as one vector."""
        raise NotImplementedError

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """So many z from one unit's posterior, stacked."""
        raise ModelError(
            f"draw needs the whole posterior, and {self.display_name()} gives only some of its moments. "
            "Use a Sampler or MCMC."
        )

    def resampled(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """Draws of the points themselves, by their weights."""
        z, weight, *_ = self.points(log_joint, params, obs, None)
        return take(z, jax.random.choice(key, len(weight), (count,), p=weight))


#: For a z that is sought on the whole real line.
ON_THE_WHOLE_LINE = (
    " Check too that log_joint has a maximum in z, includes z's own density, and is finite for every real z: for a "
    "positive variable, let z be its logarithm."
)


def read_shape(shape: Any) -> Any:
    """The shape of a real z, or a function of the parameters that gives it."""
    if callable(shape):
        return shape
    sizes = (shape,) if isinstance(shape, numbers.Number) else shape
    if not isinstance(sizes, tuple | list):
        raise ModelError(f"The shape of z must be a tuple, such as () or (2,); got {shape!r}.")
    return tuple(whole_number("Each axis of z", size, 1) for size in sizes)


def check_function(owner: str, fn: Any, signature: str) -> None:
    if not callable(fn):
        raise ModelError(f"{owner} needs a function {signature}; got {fn!r}.")


def count_points(z: Any, what: str) -> int:
    """The length of the first axis, which the leaves of stacked points share."""
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(z)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(np.shape, z)
        raise ModelError(
            f"{what} must be stacked on a first axis of one length, not zero; got shapes {shapes}."
        )
    return next(iter(lengths))[0]

"""What every posterior provides. A posterior sees one unit."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._errors import ModelError
from emjax._jax.control import take
from emjax._settings import Settings, whole_number

LogJoint = Callable[[Any, Any, Any], Array]

#: Points a unit. Every pass evaluates them all, so more would exhaust memory or patience.
MAX_POINTS = 2**20


class Points(NamedTuple):
    """A unit's weighted points, stacked on the first axis.

    If `log_measure` is None, the weights and the log-likelihood carry their own derivatives. Otherwise
    they carry none, and vary as exp(log_joint + log_measure): the objective restores their derivatives
    once it has set aside the points of weight zero, whose own may be NaN.
    """

    z: Any
    weight: Array
    log_likelihood: Array | None = None
    log_measure: Array | None = None


class Posterior(Settings):
    """One unit to weighted points."""

    #: Whether `_points` gives the log-likelihood, and whether that is free of quadrature error.
    _derives_likelihood: ClassVar[bool] = False
    _exact: ClassVar[bool] = True
    #: Whether the data has independent units. If not, all of it is one.
    _independent: ClassVar[bool] = True
    #: The identities that give the missing information; the first is used by default.
    _identities: ClassVar[tuple[str, ...]] = ("louis", "oakes")
    #: The highest power of z whose mean the points give exactly, if they give only low moments.
    _degree: ClassVar[int | None] = None
    #: Whether it looks only near one mode of a real z, unless `_around` tells it of more.
    _may_miss_modes: ClassVar[bool] = False
    #: The depth of a valley between two modes, in log density, that it crosses by itself.
    _crosses: ClassVar[float] = 0.0

    def _sized(self: Any, params: Any) -> "Posterior":
        """With a `shape` that is a function of the parameters worked out."""
        shape = getattr(self, "shape", None)
        return dataclasses.replace(self, shape=shape(params)) if callable(shape) else self

    def _suited(self, data: Any) -> "Posterior":
        """The same posterior, in a quicker form if this data, which may not be readable, allows one."""
        return self

    def _effort(self) -> int:
        """About how many times an E-step evaluates the log-joint."""
        return 4

    def _name(self) -> str:
        return type(self).__name__

    def _points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        raise NotImplementedError

    def _by_default(self) -> bool:
        """Whether its accuracy was left to emjax, which may then raise it."""
        return True

    def _resolution(self) -> str:
        """For a message: the setting that limits its accuracy."""
        return self._name()

    def _finer(self) -> "Posterior | None":
        """The same with more nodes, if it has nodes and the limits allow."""
        return None

    def _coarser(self) -> "Posterior | None":
        """The same with fewer nodes: all that the finest rule can be compared with."""
        return None

    def _scattered(self, count: int) -> "Posterior | None":
        """The same with about so many points, spread evenly: for the mean of a function with steps."""
        return None

    def _with_draws(self, draws: int) -> "Posterior":
        """For a posterior that draws: the same, with so many a unit."""
        raise NotImplementedError

    def _around(self, modes: int) -> "Posterior | None":
        """The same, covering at least so many modes in each unit, if it can."""
        return None

    def _searched(self, search: Callable[..., Array], log_joint: LogJoint, params: Any, obs: Any) -> Array:
        """The most that a `Search` of `_peaks.py` finds in any density that this integrates for the unit."""
        raise NotImplementedError

    def _in_exact_entries(
        self, test: Callable[[Any, Any], Array], fn: Callable[[Any], Array], points: Any
    ) -> Array:
        """`test(fn, points)`, with only those entries of z moving to which `_degree` applies."""
        return test(fn, points)

    def _need_units(self, what: str, remedy: str = "") -> None:
        if not self._independent:
            reason = "needs independent units, and a multilevel model has none: its rows share effects."
            raise ModelError(f"{what} {reason} {remedy}".strip())

    def _mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        raise ModelError(
            f"decode needs the most probable z, which {type(self).__name__} does not give. "
            "Use emjax.expect for the posterior mean."
        )

    def _draws(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """So many z from one unit's posterior, stacked."""
        raise ModelError(
            f"draw needs the whole posterior, and {self._name()} gives only some of its moments. Use a Sampler or MCMC."
        )

    def _resampled(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """Draws of the points themselves, by their weights."""
        z, weight, *_ = self._points(log_joint, params, obs, None)
        return take(z, jax.random.choice(key, len(weight), (count,), p=weight))


def self_weighted(
    log_joint: LogJoint, params: Any, obs: Any, z: Any, log_measure: Array, *, far_out: bool = False
) -> Points:
    """Points weighted by the joint density. If some are `far_out`, where it may overflow, those get no weight."""
    held = jax.lax.stop_gradient((params, obs, z, log_measure))
    logits = jax.vmap(lambda point: log_joint(held[0], point, held[1]))(held[2]) + held[3]
    logits = jax.lax.stop_gradient(jnp.where(logits < jnp.inf, logits, -jnp.inf) if far_out else logits)
    top = jnp.max(logits)
    top = jnp.where(jnp.isfinite(top), top, 0)
    mass = jnp.exp(logits - top)
    total = jnp.sum(mass)
    return Points(z, mass / total, top + jnp.log(total), log_measure)


def totals_by_class(statistics: Any, params: Any, classes: Any, obs: Any, weight: Array) -> Any:
    """The sums of `statistics(params, z, obs)` over units, for each class. `weight` is (classes, units)."""

    # Statistics seldom depend on the class. Unswapped, they are computed once and summed by a matrix product.
    def total(share: Array, values: Array) -> Array:
        finite = jnp.isfinite(values)
        spoiled = jnp.any(~finite.reshape(len(share), -1).all(1) & (share != 0))
        return jnp.where(spoiled, jnp.nan, jnp.tensordot(share, jnp.where(finite, values, 0.0), 1))

    def one_class(z: Any, share: Array) -> Any:
        values = jax.vmap(lambda unit: statistics(params, z, unit))(obs)
        return jax.tree.map(lambda leaf: total(share, leaf), values)

    return jax.vmap(one_class)(classes, weight)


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

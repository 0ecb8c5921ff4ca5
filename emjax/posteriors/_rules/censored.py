"""A real z that is known only to lie in an interval.

The interval is mapped onto the whole line, by a logit or a logarithm, so that the density dies away at both ends. The
trapezoid rule is then taken in t, with u = mode + width · sinh t, which reaches far into the tails with few nodes.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import by_precision, float_type, impossible
from emjax._errors import InputError, ModelError
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import without_gradient
from emjax._symbolic.unknown_slope import with_unknown_slope
from emjax.posteriors._base import Posterior, check_function
from emjax.posteriors._points import LogJoint, Points, self_weighted
from emjax.posteriors._rules.interval import Map, highest, map_for
from emjax.posteriors._rules.peaks import Peaks, Search, find_peaks

#: The nodes lie at t up to this, where u is about a hundred widths from the mode. So many give some nine digits.
_REACH, _NODES = 5.2, 81
#: A refined rule reaches this much farther in t for each doubling of its nodes, which ends at so many.
_GROWTH, _MOST_NODES = 2.0, 6000
#: In float64 and float32: a node whose log density is this far below the peak is left out. It has no weight to speak
#: of, and the derivatives there may overflow.
_WEIGHTLESS = (100, 20)
#: About how many values of the density it takes to find its peak.
_SEARCH = 160
#: A draw is chosen among so many that are nearly right.
_CANDIDATES = 8


@dataclass(frozen=True, eq=False)
class Censored(Posterior):
    """For a scalar z between two bounds. `log_joint` is its density, smooth between them; the likelihood is derived.

    Equal bounds mean that z was observed. If z has a bound of its own, as a time has zero, give that and not -inf.

    Args:
        low: `low(obs)`, which may be `-inf`.
        high: `high(obs)`, which may be `inf`.
        nodes: Of the rule that integrates z out. By default 81, and a plain call takes more if that matters.
    """

    low: Callable[[Any], Any]
    high: Callable[[Any], Any]
    _: KW_ONLY
    nodes: int | None = None

    derives_likelihood = True
    exact = False
    may_miss_modes = True

    def __post_init__(self) -> None:
        check_function("Censored", self.low, "low(obs)")
        check_function("Censored", self.high, "high(obs)")
        if self.nodes is not None:
            self._set(nodes=whole_number("Censored's nodes", self.nodes, 9))

    def _count(self) -> int:
        return self.nodes or _NODES

    def by_default(self) -> bool:
        return self.nodes is None

    def resolution(self) -> str:
        return f"Censored's {self._count()} nodes"

    def refined(self) -> "RefinedCensored":
        return RefinedCensored(self.low, self.high, nodes=self._count())

    def finer(self) -> "RefinedCensored | None":
        own, nodes = self.refined(), 2 * self._count()
        return (
            dataclasses.replace(own, nodes=nodes, reach=own.reach + _GROWTH) if nodes <= _MOST_NODES else None
        )

    def coarser(self) -> "RefinedCensored":
        return dataclasses.replace(own := self.refined(), nodes=self._count() // 2, reach=own.reach - _GROWTH)

    def scattered(self, count: int) -> "RefinedCensored":
        return dataclasses.replace(self.refined(), nodes=count)

    def around_modes(self, modes: int) -> "RefinedCensored":
        return dataclasses.replace(own := self.refined(), modes=max(modes, own.modes))

    def effort(self) -> int:
        return self._count() + _SEARCH

    def bounds(self, obs: Any) -> tuple[Array, Array]:
        low, high = (jnp.asarray(fn(obs), float_type()) for fn in (self.low, self.high))
        if low.size != 1 or high.size != 1:
            raise ModelError(
                f"Censored's low and high must each give one number; got the shapes {[low.shape, high.shape]}."
            )
        return low.reshape(()), high.reshape(())

    def check_unit(self, unit: Any, place: str, shown: str) -> Any:
        low, high = map(float, self.bounds(unit))
        if not low <= high:
            raise InputError(
                f"At {place}, Censored's low is {low} and its high is {high}. They must be in order; write an open end "
                f"as inf or -inf. That unit is {shown}."
            )
        return jax.tree.map(lambda leaf: np.where(np.isinf(leaf), 0, leaf), unit)

    def _mapped(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Map, Callable[[Array], Array]]:
        """z(u), and the log density of one u. For a z that was observed they are harmless, and of no use."""
        low, high = self.bounds(obs)
        high = jnp.where(low < high, high, jnp.inf)
        density = jax.vmap(lambda z: log_joint(params, z, obs))
        found = without_gradient(lambda: map_for(density, low, high))._replace(low=low, high=high)

        def height(u: Array) -> Array:
            z, stretch = found.at(u.reshape(()))
            return log_joint(params, z, obs) + stretch

        return found, height

    def searched(self, search: Search, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        (low, high), (found, height) = self.bounds(obs), self._mapped(log_joint, params, obs)
        return jnp.where(low < high, search(height, jnp.zeros(1), found.width.reshape(1, 1)), 0)

    def _steps(self) -> np.ndarray:
        return np.linspace(-_REACH, _REACH, self._count())

    def _spread(self, found: Map, height: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
        """From t, with a row for each mode or one for all, to u and the logarithm of its weight."""
        return lambda t: (found.width * jnp.sinh(t), jnp.log(found.width * jnp.cosh(t)))

    def _rule(self, log_joint: LogJoint, params: Any, obs: Any) -> Callable[[Array], tuple[Array, Array]]:
        """Likewise to z. The logarithm is `impossible()` where z is too extreme to be used."""
        found, height = self._mapped(log_joint, params, obs)
        spread = self._spread(found, height)

        def rule(t: Array) -> tuple[Array, Array]:
            u, log_weight = spread(t)
            heights = without_gradient(jax.vmap(height), u.ravel()).reshape(u.shape)
            heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)
            usable = heights > heights.max() - by_precision(*_WEIGHTLESS)
            z, stretch = found.at(jnp.where(usable, u, 0))
            return z, jnp.where(usable, stretch + log_weight, impossible())

        return rule

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        (low, high), t = self.bounds(obs), self._steps()
        z, stretch = map(jnp.ravel, self._rule(log_joint, params, obs)(jnp.asarray(t)[None]))
        alone = jnp.where(np.arange(len(z)) == 0, 0, impossible())
        measure = jnp.where(low == high, alone, stretch + math.log(t[1] - t[0]))
        measure += jnp.where((low == high) | ((low < high) & (stretch.max() > impossible())), 0, jnp.nan)
        return self_weighted(log_joint, params, obs, jnp.where(low == high, low, z), measure.astype(z.dtype))

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        (low, high), density = self.bounds(obs), jax.vmap(lambda z: log_joint(params, z, obs))

        def near_the_best_node() -> Array:
            z = self.points(log_joint, params, obs, None).z
            best = z[jnp.nanargmax(density(z))]
            return highest(density, jnp.where(z < best, z, low).max(), jnp.where(z > best, z, high).min())

        mode = with_unknown_slope(without_gradient(near_the_best_node), (params, obs))
        return jnp.where(low == high, low, mode)

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        """Nodes by weight, each spread over its cell; and one of several such, by its own density."""
        t, keys = jnp.asarray(self._steps()), jax.random.split(key, 3)
        weight, (low, high) = self.points(log_joint, params, obs, None).weight, self.bounds(obs)
        node = jax.random.choice(keys[0], len(weight), (count * _CANDIDATES,), p=weight)
        mode, cell = jnp.divmod(node, len(t))
        within = t[cell] + (t[1] - t[0]) * (jax.random.uniform(keys[1], cell.shape) - 0.5)
        z, stretch = (
            own[mode, jnp.arange(len(node))] for own in self._rule(log_joint, params, obs)(within[None])
        )
        logits = jax.vmap(lambda z: log_joint(params, z, obs))(z) + stretch - jnp.log(weight[node])
        chosen = jax.random.categorical(keys[2], logits.reshape(count, -1))
        return jnp.where(low == high, low, z.reshape(count, -1)[jnp.arange(count), chosen])


@dataclass(frozen=True, eq=False)
class RefinedCensored(Censored):
    """A rule of emjax's own choice."""

    _: KW_ONLY
    reach: float = _REACH
    modes: int = 0  # zero for no search

    def __post_init__(self) -> None:
        pass

    def display_name(self) -> str:
        return "Censored"

    def by_default(self) -> bool:
        return True

    def refined(self) -> "RefinedCensored":
        return self

    def _steps(self) -> np.ndarray:
        return np.linspace(-self.reach, self.reach, self._count())

    def _spread(self, found: Map, height: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
        if not self.modes:
            return super()._spread(found, height)
        first = Peaks(jnp.zeros(1), found.width.reshape(1, 1), jnp.log(found.width), jnp.zeros(()))
        peaks = find_peaks(height, first.mode, first.root, self.modes)
        # A peak that is flat or sharp at its top has no normal approximation, but it has a width.
        peaks = jax.tree.map(
            lambda own, other: jnp.where(peaks.height[0] > -jnp.inf, own, other), peaks, first
        )

        def spread(t: Array) -> tuple[Array, Array]:
            u = peaks.mode + peaks.root[:, 0] * jnp.sinh(t)
            return u, peaks.log_volume[:, None] + jnp.log(jnp.cosh(t)) + peaks.log_shares(u[..., None])

        return spread

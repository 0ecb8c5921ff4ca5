"""A real z that is known only to lie in an interval.

The interval is mapped onto the whole line, by a logit or a logarithm, so that the density dies away at both ends. The
trapezoid rule is then taken in t, with u = mode + width · sinh t, which reaches far into the tails with few nodes.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._errors import ModelError
from emjax._jax.jaxprs import without_gradient
from emjax._jax.precision import by_precision, float_type, impossible
from emjax._settings import whole_number
from emjax.posteriors._base import LogJoint, Points, Posterior, check_function, self_weighted

#: The nodes lie at t up to this, where u is about a hundred widths from the mode. So many give some nine digits.
_REACH, _NODES = 5.2, 81
#: The mode is sought on a grid of so many steps, first over u up to this size, and then ever more finely.
_GRID, _FARTHEST = 16, 40.0
#: The distances from the mode at which the density is tried, to find its width.
_DISTANCES = tuple(2.0**power for power in range(3, -27, -1))
#: A draw is chosen among so many that are nearly right.
_CANDIDATES = 8


@dataclass(frozen=True, eq=False)
class Censored(Posterior):
    """For a scalar z between two bounds. `log_joint` is its density, smooth between them; the likelihood is derived.

    Equal bounds mean that z was observed. If z has a bound of its own, as a time has zero, give that and not -inf.

    Args:
        low: `low(obs)`, which may be `-inf`.
        high: `high(obs)`, which may be `inf`.
        nodes: Of the rule that integrates z out. `fit` warns if more would matter.
    """

    low: Callable[[Any], Any]
    high: Callable[[Any], Any]
    _: KW_ONLY
    nodes: int | None = None

    _derives_likelihood = True
    _exact = False

    def __post_init__(self) -> None:
        check_function("Censored", self.low, "low(obs)")
        check_function("Censored", self.high, "high(obs)")
        if self.nodes is not None:
            self._set(nodes=whole_number("Censored's nodes", self.nodes, 9))

    def _count(self) -> int:
        return self.nodes or _NODES

    def _by_default(self) -> bool:
        return self.nodes is None

    def _finer(self) -> "Censored":
        return Censored(self.low, self.high, nodes=2 * self._count())

    def _effort(self) -> int:
        return self._count() + 10 * _GRID

    def _interval(self, obs: Any) -> "_Interval":
        bounds = [jnp.asarray(fn(obs), float_type()) for fn in (self.low, self.high)]
        if any(bound.size != 1 for bound in bounds):
            raise ModelError(
                f"Censored's low and high must each give one number; got the shapes {[b.shape for b in bounds]}."
            )
        return _Interval(*(bound.reshape(()) for bound in bounds))

    def _rule(self, log_joint: LogJoint, params: Any, obs: Any) -> Callable[[Array], tuple[Array, Array]]:
        """From t to z, and to the logarithm of dz/dt; which is `impossible()` where z is too extreme to be used."""
        interval = self._interval(obs)

        def height(u: Array) -> Array:
            z, stretch = interval.at(u)
            value = jax.vmap(lambda z: log_joint(params, z, obs))(z) + stretch
            return jnp.where(value < jnp.inf, value, -jnp.inf)

        mode, width = without_gradient(lambda: _mode_and_width(height, interval))

        def rule(t: Array) -> tuple[Array, Array]:
            u = mode + width * jnp.sinh(t)
            usable = without_gradient(height, u) > -jnp.inf
            z, stretch = interval.at(jnp.where(usable, u, mode))
            return z, jnp.where(usable, stretch + jnp.log(width * jnp.cosh(t)), impossible())

        return rule

    def _points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        (low, high), t = (interval := self._interval(obs)).bounds, np.linspace(-_REACH, _REACH, self._count())
        z, stretch = self._rule(log_joint, params, obs)(jnp.asarray(t))
        alone = jnp.where(t == t[0], 0, impossible())
        measure = jnp.where(interval.is_point, alone, stretch + np.log(t[1] - t[0]) * 1.0)
        measure += jnp.where(low <= high, 0, jnp.nan)
        return self_weighted(
            log_joint, params, obs, jnp.where(interval.is_point, low, z), measure.astype(z.dtype)
        )

    def _mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        interval = self._interval(obs)

        def height(u: Array) -> Array:
            return jnp.nan_to_num(
                jax.vmap(lambda z: log_joint(params, z, obs))(interval.at(u)[0]), nan=-jnp.inf
            )

        mode = without_gradient(lambda: _mode_and_width(height, interval)[0])
        return jnp.where(interval.is_point, interval.bounds[0], interval.at(mode)[0])

    def _draws(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        """Nodes by weight, each spread over its cell; and one of several such, by its own density."""
        t, keys = jnp.linspace(-_REACH, _REACH, self._count()), jax.random.split(key, 3)
        weight, interval = self._points(log_joint, params, obs, None).weight, self._interval(obs)
        cell = jax.random.choice(keys[0], len(t), (count * _CANDIDATES,), p=weight)
        z, stretch = self._rule(log_joint, params, obs)(
            t[cell] + (t[1] - t[0]) * (jax.random.uniform(keys[1], cell.shape) - 0.5)
        )
        logits = jax.vmap(lambda z: log_joint(params, z, obs))(z) + stretch - jnp.log(weight[cell])
        chosen = jax.random.categorical(keys[2], logits.reshape(count, -1))
        return jnp.where(
            interval.is_point, interval.bounds[0], z.reshape(count, -1)[jnp.arange(count), chosen]
        )


class _Interval:
    def __init__(self, low: Array, high: Array) -> None:
        self.bounds, self.is_point = (low, high), low == high
        self._below, self._above = jnp.isfinite(low), jnp.isfinite(high) & ~self.is_point
        self.is_line, both = ~self._below & ~self._above, self._below & self._above
        self.span = jnp.where(both, high, 1) - jnp.where(both, low, 0)

    def at(self, u: Array) -> tuple[Array, Array]:
        """z, and the logarithm of dz/du. Each case is kept finite, so that the others' derivatives are."""
        below, above = self._below, self._above
        low, high = jnp.where(below, self.bounds[0], 0), jnp.where(above, self.bounds[1], 0)
        # Within these limits exp(u) does not underflow; and with one bound, its square does not overflow.
        least, most = by_precision((-700, 300), (-80, 40))
        span, near = self.span, jnp.clip(u, least, jnp.where(below & above, -least, most))
        between = jnp.where(u < 0, low + span * jax.nn.sigmoid(near), high - span * jax.nn.sigmoid(-near))
        z = jnp.where(below & above, between, jnp.where(below, low + jnp.exp(near), high - jnp.exp(near)))
        stretch = jnp.where(below & above, jnp.log(span) - jax.nn.softplus(u) - jax.nn.softplus(-u), u)
        return jnp.where(self.is_line, u, z), jnp.where(
            self.is_line, 0, jnp.where(u == near, stretch, -jnp.inf)
        )


def _mode_and_width(height: Callable[[Array], Array], interval: _Interval) -> tuple[Array, Array]:
    """Of a function with one peak, by its values alone. On the whole line, the grid is even in asinh u."""

    def placed(v: Array) -> Array:
        return jnp.where(interval.is_line, jnp.sinh(v), v)

    def zoom(state: Any, _: None) -> Any:
        grid = state[0] + state[1] * jnp.linspace(-1, 1, _GRID + 1)
        return (grid[jnp.argmax(height(placed(grid)))], state[1] * 2 / _GRID), None

    # Where a huge number stands for infinity, the mass lies within a tiny share of the interval from its other end.
    farthest = _FARTHEST + jnp.log(jnp.maximum(interval.span, 1))
    mode = placed(lax.scan(zoom, (jnp.zeros(()), farthest), length=by_precision(9, 7))[0][0])
    distances = jnp.array(_DISTANCES, mode.dtype)
    distances = jnp.where(
        interval.is_line, distances**2 * 2**20, distances
    )  # the line has no scale of its own
    found = height(mode + jnp.concatenate([jnp.zeros(1), distances, -distances]))
    # The width is that of a normal density which falls as much, at the farthest place where the fall is modest.
    fall = jnp.max(found[0] - found[1:].reshape(2, -1), 0)
    nearest = jnp.argmax(fall < 2)
    return mode, distances[nearest] * jnp.clip(lax.rsqrt(2 * fall[nearest]), 0.5, 4)

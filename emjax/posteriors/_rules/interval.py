"""Where a density's mass lies between two bounds, and a map of the whole line onto the interval that is centred there.

Nothing here has an origin or a unit of its own: the bounds may be huge, tiny, or far from the mass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.precision import by_precision, epsilon, float_type

#: A peak is first sought at these powers of ten from zero and from each bound, and then on grids of so many steps.
_POWERS, _GRID = (0, 1, 2, 4, 8, 16, 32, 100, 300), 16
#: Enough grids to close in from the largest float to the smallest.
_MOST_GRIDS = 700
#: A normal log density has fallen by this much at one standard deviation.
_FALL = 0.5
#: Bounds that are both so many standard deviations away are beyond the reach of the usual rule, and count as open.
_FAR = 200
#: On the scale of a logit or a logarithm, no rule is made wider than this.
_WIDEST = 4.0


class Map(NamedTuple):
    """z(u), with z(0) = centre: a logit; or a logarithm, if one bound is open; or a straight line, if both are far."""

    low: Array
    high: Array
    centre: Array
    width: Array  # of the peak, in u
    straight: Array

    def at(self, u: Array) -> tuple[Array, Array]:
        """z, and the logarithm of dz/du, which is -inf where z is out of reach.

        It is measured from the nearer bound, so that a huge one costs no digits. Each case is kept finite, so that the
        others' derivatives are.
        """
        low, high, centre, _, straight = self
        from_low = centre - low <= high - centre
        near, far = jnp.where(from_low, low, high), jnp.where(from_low, high, low)
        closed, sign = jnp.isfinite(far - near) & ~straight, jnp.where(from_low, 1, -1)
        near, far = jnp.where(straight, 0, near), jnp.where(closed, far, 0)
        gap = lax.stop_gradient(jnp.where(straight, 1, jnp.abs(centre - near)))
        span = jnp.where(closed, sign * (far - near), 1)
        share = jnp.where(closed, gap / span, 0)
        limit = by_precision(700, 80)  # within which exp(u) is neither zero nor infinite
        v = jnp.clip(sign * u, -limit, limit)
        total = 1 - share + share * jnp.exp(v)
        z = near + sign * gap * (jnp.exp(v) / total)
        z = jnp.where(total > 2 * (1 - share), far - sign * span * ((1 - share) / total), z)
        stretch = jnp.log(gap) + v + jnp.log1p(-share) - 2 * jnp.log(total)
        z, stretch = jnp.where(straight, centre + u, z), jnp.where(straight, 0, stretch)
        inside = jnp.where(straight, (low < z) & (z < high), (v == sign * u) & jnp.isfinite(z))
        return z, jnp.where(inside, stretch, -jnp.inf)


def map_for(density: Callable[[Array], Array], low: Array, high: Array) -> Map:
    """The map whose centre is the peak of the density of u. `density` takes a vector of z."""

    def height(z: Array) -> Array:
        nearer, farther = jnp.minimum(z - low, high - z), jnp.maximum(z - low, high - z)
        return density(z) + jnp.where(nearer < jnp.inf, jnp.log(nearer) - jnp.log1p(nearer / farther), 0)

    below, centre, above = _bracket(height, low, high, _FALL)
    ends = jnp.stack([below, above])
    spread = jnp.abs(ends - centre).min()
    straight = jnp.minimum(centre - low, high - centre) > _FAR * spread
    logits = jnp.log1p((ends - centre) / (centre - low)) - jnp.log1p((centre - ends) / (high - centre))
    width = jnp.minimum(jnp.nan_to_num(jnp.abs(logits), nan=_WIDEST).min(), _WIDEST)
    return Map(low, high, centre, jnp.where(straight, spread, width), straight)


def highest(density: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The mode, which may be at a bound."""
    return _bracket(density, low, high, 0)[1]


def _bracket(
    height: Callable[[Array], Array], low: Array, high: Array, fall: float
) -> tuple[Array, Array, Array]:
    """The highest point found, between the nearest two that are lower by `fall`. It takes values alone."""
    largest = np.finfo(float_type()).max
    powers = np.array([power for power in _POWERS if power < np.log10(largest)])
    steps = 10.0 ** np.concatenate([-powers[1:], powers])

    def narrowed(z: Array, below: Array, above: Array) -> tuple[Array, Array, Array]:
        inside = (low < z) & (z < high)
        values = height(jnp.where(inside, z, z[jnp.argmax(inside)]))
        values = jnp.where(inside & (values < jnp.inf), values, -jnp.inf)
        centre, top = z[jnp.argmax(values)], values.max()
        lower = inside & (values < top - fall - 16 * epsilon() * jnp.abs(top))
        return (
            jnp.where(lower & (z < centre), z, below).max(),
            centre,
            jnp.where(lower & (z > centre), z, above).min(),
        )

    def zoom(state: Any) -> Any:
        (below, centre, above), _, count = state
        share = np.arange(1, _GRID) / _GRID
        found = narrowed(jnp.append(centre, below * (1 - share) + above * share), below, above)
        return found, found[2] / 2 - found[0] / 2 < above / 4 - below / 4, count + 1

    below, above = jnp.maximum(low, -largest), jnp.minimum(high, largest)
    middle = jnp.where(jnp.isfinite(low) & jnp.isfinite(high), low / 2 + high / 2, jnp.clip(0, low, high))
    # Beside a large bound, the smaller steps round away, so some are in proportion to it.
    beside = [
        bound + sign * step for bound, sign in ((low, 1), (high, -1)) for step in (steps, abs(bound)[None])
    ]
    first = narrowed(jnp.concatenate([middle[None], steps, -steps, *beside]), below, above)
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_GRIDS), zoom, (first, True, 0))[0]

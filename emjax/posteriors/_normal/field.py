"""The mode of a log density whose Hessian is sparse, and the normal distribution that touches it there.

Crossed effects, maps, pedigrees and chains of real states all come here. Every array has a first axis by *field*:
independent vectors that share one pattern, such as the series of a unit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.control import vmap, zeros_for
from emjax._arrays.precision import by_precision, epsilon
from emjax._sparse.elimination import Factored, Factors, Inverted, Pattern
from emjax._symbolic.jaxprs import without_gradient

#: The search for the mode ends once a Newton step would gain this little for each variable. That step is still taken.
_SETTLED = (1e-13, 1e-7)
#: Where a search gives up: after so many steps, halvings of one step, or failures in a row to find a way uphill.
_MOST_STEPS, _MOST_HALVINGS, _MOST_CAUTION = 200, 40, 12


class Normal(NamedTuple):
    mode: Array
    factors: Inverted  # of the precision
    covariance: Any  # on the precision's pattern, as `Pattern.inverted` gives it


class _Search(NamedTuple):
    z: Array
    factors: Factored
    caution: Array  # how often in a row the precision has not been positive definite
    settled: Array
    steps: Array

    def going(self) -> Array:
        return ~self.settled & (self.steps < _MOST_STEPS)


@dataclass(frozen=True)
class Field:
    pattern: Pattern
    density: Callable[[Array], Array]
    #: Minus the Hessian, as the pattern's entries.
    precision: Callable[[Array], Any]
    #: `made_concave(entries, caution)`: as they are at a caution of zero, and ever more surely positive definite.
    made_concave: Callable[[Any, Array], Any]

    def slope(self, z: Array) -> Array:
        return jax.grad(lambda z: self.density(z).sum())(z)

    def solve(self, factors: Factors, vector: Array) -> Array:
        return vmap(lambda own, vector: own.solve(self.pattern.schedule, vector), factors, vector)

    def normal(self, start: Array, *, quadratic: bool) -> Normal:
        """With every derivative. A `quadratic` density needs no search."""
        mode = start if quadratic else self.mode(start)
        factors, covariance = vmap(self.pattern.inverted, self.precision(mode))
        if quadratic:
            # One step arrives from anywhere. A second takes out its rounding, and alone carries the derivatives.
            mode = without_gradient(lambda: start + self.solve(factors, self.slope(start)))
            mode += self.solve(factors, self.slope(mode))
        return Normal(mode, factors, covariance)

    def mode(self, start: Array) -> Array:
        """The one that is uphill of the start, or NaN. It has its implicit derivative."""
        found, factors = self.search(start)

        def against(hessian: Callable[[Array], Array], vector: Array) -> Array:
            return lax.custom_linear_solve(
                hessian, vector, lambda _, right: -self.solve(factors, right), symmetric=True
            )

        return lax.custom_root(self.slope, found, lambda _, z: z, against)

    def draws(self, start: Array, keys: Array) -> Array:
        """From the normal at the mode, on a new first axis: one for each key."""
        mode, factors = self.search(start)

        def noise(key: Array) -> Array:
            keys = jax.random.split(key, len(mode))
            return vmap(lambda own, key: own.noise(self.pattern.schedule, key), factors, keys)

        return mode + vmap(noise, keys)

    def search(self, start: Array) -> tuple[Array, Factored]:
        """The mode, and the precision there. Neither has a derivative."""
        return without_gradient(self._climb, start)

    def _climb(self, start: Array) -> tuple[Array, Factored]:
        """Newton's method, with each step halved until it gains."""
        enough, density = by_precision(*_SETTLED) * start.shape[1], jax.jit(self.density)

        @jax.jit
        def newton(z: Array, caution: Array) -> tuple[Array, Array, Array, Factored]:
            value, pull = jax.vjp(density, z)
            (slope,), entries = pull(jnp.ones_like(value)), self.precision(z)
            factors = vmap(lambda *own: self.pattern.factored(self.made_concave(*own)), entries, caution)
            move = self.solve(factors, slope)
            return value, move, jnp.sum(move * slope, 1), factors

        def step(state: _Search) -> _Search:
            value, move, gain, factors = newton(state.z, state.caution)
            moving, floor = jnp.isfinite(gain) & state.going(), value - 64 * epsilon() * jnp.abs(value)
            move = jnp.where(moving[:, None], move, 0)

            def halved(trial: tuple[Array, Array]) -> tuple[Array, Array]:
                length = trial[0]
                loses = moving & ~(density(state.z + length[:, None] * move) >= floor)
                return jnp.where(loses, length / 2, length), loses & (length > 0.5**_MOST_HALVINGS)

            length, _ = lax.while_loop(lambda trial: trial[1].any(), halved, (jnp.ones_like(value), moving))
            hopeful = jnp.isfinite(value) & (state.caution < _MOST_CAUTION)
            return _Search(
                state.z + length[:, None] * move,
                factors,
                jnp.where(jnp.isfinite(gain), 0, state.caution + 1),
                state.settled | ((state.caution == 0) & (gain <= enough)),
                jnp.where(hopeful, state.steps + 1, _MOST_STEPS),
            )

        zero = jnp.zeros(len(start), int)
        first = _Search(start, zeros_for(jax.eval_shape(newton, start, zero)[3]), zero, zero > 0, zero)
        last = lax.while_loop(lambda state: state.going().any(), step, first)
        return jnp.where(last.settled[:, None], last.z, jnp.nan), last.factors

"""The M-step of one leaf, from the slope of Q in the leaf's own entries and at most one count.

Where Q has the usual form in the leaf, the step is its exact maximum. Elsewhere it is a natural-gradient step, which
leads uphill. Each rule also has a chart: coordinates in which a boundary is an ordinary point, as zero is for √p,
so that steps can be extrapolated and the distance to the mode measured there.
"""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import once_if
from emjax._arrays.precision import by_precision, epsilon, smallest_normal

#: An entry with a smaller expected count is judged by the sign of its slope, as one on the boundary is.
_SMALL_COUNT = 1e-3
#: A small entry that should grow is raised at once by this share of the least that its slope calls for. Then a
#: hundred of them in one unit still do not overshoot together.
_REVIVAL = 1e-2
#: An extrapolated step may go this share of the way from zero to where EM would go, and no nearer to zero.
_NEAREST = 0.3


def _tiny() -> float:
    """Stands for a probability of zero. Its square, and the inverse of that, are still ordinary numbers."""
    return smallest_normal() ** 0.25


def _far() -> float:
    """A spread this many times too large leaves only its own logarithm in Q."""
    return by_precision(1e12, 1e6)


class Rule:
    """A leaf with no known form. Its chart is its free coordinates, and Newton's method moves it."""

    name: ClassVar[str] = "Newton's method"

    def __init__(self, constraint: Any, free: Array, value: Array, slope: Array, count: Any = None) -> None:
        self.constraint, self.free, self.value, self.slope, self.count = constraint, free, value, slope, count

    def probes(self) -> list[Array]:
        """Other values of the leaf, at which Q's slope shows the count."""
        return []

    def counted(self, slopes: list[Array]) -> Any:
        """The count, from the slopes at the probes."""
        return None

    @functools.cached_property
    def here(self) -> Array:
        """The leaf in its chart."""
        return self.free

    def value_of(self, y: Array) -> Array:
        return self.constraint.from_free(y, self.value.shape)

    def chart_of(self, value: Array) -> Array:
        """A value beyond the boundary is moved onto it."""
        return self.constraint.to_free(value, _tiny())

    def free_of(self, y: Array) -> Array:
        return y

    def maximum(self) -> Array:
        raise NotImplementedError

    def step_to(self, value: Array) -> Array:
        """In the chart: where the M-step leads, if this is the maximum of Q."""
        return self.chart_of(value)

    def limited(self, y: Array, lowest: Array) -> Array:
        """An extrapolated point, kept inside the chart. `lowest` is the lower end of the M-step."""
        return y

    def precondition(self, vector: Array) -> Array:
        """The inverse of the complete information in the chart, times a vector. It holds entries on the boundary."""
        push = jax.linearize(self.chart_of, self.value)[1]
        return push(self._natural(jax.linear_transpose(push, self.value)(vector)[0]))

    def scale(self) -> Array:
        """About one standard error of the complete data, for each coordinate of the chart."""
        return jnp.sqrt(self.precondition(jnp.ones_like(self.here)))

    def gap(self) -> Array:
        """Twice the gain that is left at the entries that `precondition` holds."""
        return jnp.zeros(())

    def _natural(self, slope: Array) -> Array:
        raise NotImplementedError


class _Roots(Rule):
    """Entries with a bound below, whose chart is the square root of their height above it."""

    def limited(self, y: Array, lowest: Array) -> Array:
        return jnp.maximum(y, _NEAREST * lowest)


def _revived(expected: Array, counts: Array) -> Array:
    """The count that a small entry should have at least, where the data hold more of it than the model expects.

    EM only multiplies an entry by that ratio, so from near zero it would take hundreds of steps to come back.
    """
    share = expected / jnp.where(counts > 0, counts, 1)
    return jnp.where((counts > expected) & (expected < _SMALL_COUNT), _REVIVAL * (1 - share) * share, 0)


def _gap(expected: Array, counts: Array, most: Array) -> Array:
    """The Karush-Kuhn-Tucker conditions, as twice a gain. `most` is the largest count that an entry could have."""
    share = expected / jnp.where(counts > 0, counts, 1)
    rise = jnp.minimum((1 - share) ** 2, 2 * most * (1 / jnp.maximum(share, _tiny()) - 1))
    return jnp.sum(
        jnp.where(expected < _SMALL_COUNT, jnp.where(counts > expected, rise, 2 * (expected - counts)), 0)
    )


class Table(_Roots):
    """Q = Σ n log p, with rows that sum to one. The counts are p · dQ/dp."""

    name = "normalised counts"

    @functools.cached_property
    def here(self) -> Array:
        return jnp.sqrt(self._shares(self.value)).ravel()

    def value_of(self, y: Array) -> Array:
        return self._normalised(y.reshape(self.value.shape) ** 2)

    def chart_of(self, value: Array) -> Array:
        return jnp.sqrt(self._normalised(jnp.maximum(self._shares(value), _tiny()))).ravel()

    def free_of(self, y: Array) -> Array:
        return self.constraint.to_free(jnp.maximum(self.value_of(y), _tiny()), _tiny())

    def maximum(self) -> Array:
        counts, total = self._counts
        return jnp.where(total > 0, counts / jnp.where(total > 0, total, 1), self._shares(self.value))

    def step_to(self, value: Array) -> Array:
        (counts, total), shares = self._counts, self._shares(self.value)
        least = _revived(total * shares, counts) / jnp.maximum(total, _REVIVAL / _SMALL_COUNT)
        return jnp.sqrt(
            self._normalised(jnp.maximum(self._shares(value), jnp.maximum(least, _tiny())))
        ).ravel()

    def precondition(self, vector: Array) -> Array:
        total, shares = self._counts[1], self._shares(self.value)
        inside = (total * shares >= _SMALL_COUNT) & ~self._pinned
        roots, vector = (jnp.where(inside, part.reshape(shares.shape), 0) for part in (self.here, vector))
        along = jnp.sum(roots * vector, -1, keepdims=True) / jnp.maximum(
            (roots**2).sum(-1, keepdims=True), _tiny()
        )
        return ((vector - along * roots) / (4 * jnp.maximum(total, _SMALL_COUNT))).ravel()

    def scale(self) -> Array:
        total = jnp.broadcast_to(self._counts[1], self._counts[0].shape)
        return jax.lax.rsqrt(4 * jnp.maximum(total, _SMALL_COUNT)).ravel()

    def gap(self) -> Array:
        counts, total = self._counts
        free = ~self._pinned
        return _gap(free * total * self._shares(self.value), free * counts, total)

    @functools.cached_property
    def _pinned(self) -> Array:
        """The entries that would be smaller if the precision allowed."""
        (counts, total), shares = self._counts, self._shares(self.value)
        return (shares <= 2 * self._least()) & (counts <= total * shares)

    def _least(self) -> Any:
        return _tiny()

    @functools.cached_property
    def _counts(self) -> tuple[Array, Array]:
        """And each row's total. If some are negative, as under a sparse prior, a multiple of p is added to all."""
        counts = jnp.where(self.value > 0, self.value * self.slope, 0)
        total = jnp.abs(counts).sum(-1, keepdims=True)
        return counts + (total - counts.sum(-1, keepdims=True)) * self.value, total

    def _shares(self, value: Array) -> Array:
        return value

    def _normalised(self, table: Array) -> Array:
        if getattr(self.constraint, "allowed", None) is not None:
            table = jnp.where(np.asarray(self.constraint.allowed), table, 0)
        return table / table.sum(-1, keepdims=True)


class Chance(Table):
    """Q = Σ a log p + b log(1 - p): a table with two columns. The count is a + b."""

    def probes(self) -> list[Array]:
        return [self._at(jnp.where(self._both[..., 0] < 0.5, 0.75, 0.25))]

    def counted(self, slopes: list[Array]) -> Any:
        there = self._shares(self.probes()[0])
        change = self._excess(there, slopes[0]) - self._excess(self._both, self.slope)
        return jnp.abs(change / (self._both - there)[..., 0])

    @functools.cached_property
    def here(self) -> Array:
        return jnp.sqrt(self._both).ravel()

    def value_of(self, y: Array) -> Array:
        return self._at(self._normalised(y.reshape(self._both.shape) ** 2)[..., 0])

    def free_of(self, y: Array) -> Array:
        first, second = jnp.maximum(y.reshape(-1, 2) ** 2, self._least()).T
        return jnp.log(first / second)

    def _least(self) -> Any:
        """The second column is 1 - p, which the user's own arithmetic cannot tell from zero any nearer than this."""
        return jnp.array([_tiny(), by_precision(64, 2) * epsilon()])

    def maximum(self) -> Array:
        return self._at(super().maximum()[..., 0])

    @functools.cached_property
    def _both(self) -> Array:
        return jax.nn.sigmoid(self.free.reshape(*self.value.shape, 1) * jnp.array([1, -1]))

    @functools.cached_property
    def _counts(self) -> tuple[Array, Array]:
        total = self.count[..., None]
        return total * self._both + self._excess(self._both, self.slope)[..., None] * jnp.array(
            [1, -1]
        ), total

    def _excess(self, shares: Array, slope: Array) -> Array:
        """a - (a + b) p."""
        return slope * (self.constraint.high - self.constraint.low) * shares.prod(-1)

    def _shares(self, value: Array) -> Array:
        if value is self.value:
            return self._both
        low, high = self.constraint.low, self.constraint.high
        return jnp.stack([(value - low) / (high - low), (high - value) / (high - low)], -1)

    def _at(self, share: Array) -> Array:
        return self.constraint.low + (self.constraint.high - self.constraint.low) * share


class Rate(_Roots):
    """Q = Σ c log t - d tᵏ / k, with k > 0, as for a rate or a precision. The count is d."""

    name = "a ratio of totals"

    def __init__(self, *args: Any, power: float) -> None:
        super().__init__(*args)
        self._power = power

    def probes(self) -> list[Array]:
        return [2 * self.value]

    def counted(self, slopes: list[Array]) -> Any:
        return jnp.abs(self.slope - 2 * slopes[0]) * self.value ** (1 - self._power) / (2**self._power - 1)

    @functools.cached_property
    def here(self) -> Array:
        return jnp.exp(self.free / 2)

    def value_of(self, y: Array) -> Array:
        return self.constraint.floor + y.reshape(self.value.shape) ** 2

    def chart_of(self, value: Array) -> Array:
        return jnp.sqrt(jnp.maximum(value - self.constraint.floor, _tiny())).ravel()

    def free_of(self, y: Array) -> Array:
        return jnp.log(jnp.maximum(y**2, _tiny()))

    def maximum(self) -> Array:
        return jnp.where(self.count > 0, self._with_count(self._counts[1]), self.value)

    def step_to(self, value: Array) -> Array:
        expected, counts = self._counts
        least = jnp.where(self.count > 0, self._with_count(_revived(expected, counts)), 0)
        return self.chart_of(jnp.maximum(value, least))

    def precondition(self, vector: Array) -> Array:
        return jnp.where(self._counts[0].ravel() >= _SMALL_COUNT, vector * self.scale() ** 2, 0)

    def scale(self) -> Array:
        """On a floor, the slope that presses on it is curvature in the chart."""
        inside = 4 * self._power * (self._counts[0] / self.value**2).ravel() * self.here**2
        return jax.lax.rsqrt(inside + 2 * jnp.abs(self.slope).ravel() + _tiny())

    def gap(self) -> Array:
        return _gap(*self._counts, jnp.array(jnp.inf))

    @functools.cached_property
    def _counts(self) -> tuple[Array, Array]:
        """The count that the model expects, and c."""
        expected = self.count * self.value**self._power
        return expected, jnp.maximum(expected + self.value * self.slope, 0)

    def _with_count(self, counts: Array) -> Array:
        return (counts / jnp.where(self.count > 0, self.count, 1)) ** (1 / self._power)


class Spread(Rule):
    """Q = -Σ n log t + s tᵏ / |k|, with k < 0, as for a variance or a standard deviation. The count is n."""

    name = "a ratio of totals"

    def __init__(self, *args: Any, power: float) -> None:
        super().__init__(*args)
        self._power = -power

    def probes(self) -> list[Array]:
        return [self.value * _far() ** (1 / self._power)]

    def counted(self, slopes: list[Array]) -> Any:
        return jnp.maximum(jnp.abs(slopes[0] * self.probes()[0]), _tiny())

    def chart_of(self, value: Array) -> Array:
        """A floor is neared step by step, as a logarithm needs."""
        least = epsilon() ** 0.25 * jnp.exp(self.free)
        return jnp.log(jnp.maximum((value - self.constraint.floor).ravel(), jnp.maximum(least, _tiny())))

    def maximum(self) -> Array:
        return self.value * jnp.maximum(1 + self.value * self.slope / self.count, 0) ** (1 / self._power)

    def precondition(self, vector: Array) -> Array:
        height = jnp.exp(self.free).reshape(self.value.shape)
        curvature = self._power * self.count * (height / self.value) ** 2 + jnp.abs(self.slope) * height
        return vector / jnp.maximum(curvature, _tiny()).ravel()


class Covariance(Rule):
    """Q = -(n log det Σ + tr S Σ⁻¹) / 2. With G for its slope, S / n = Σ + (2 / n) Σ G Σ. The count is n.

    A precision matrix, Σ⁻¹, is marked by a negative count. It gets the natural-gradient step.
    """

    name = "a residual covariance"
    #: How far the mean moves in the same M-step, if the residuals are known to be about a mean.
    shift: Any = None

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.count is not None:
            self.inverted, self.count = self.count < 0, jnp.abs(self.count)

    def probes(self) -> list[Array]:
        return [2 * self.value, _far() * self.value]

    def counted(self, slopes: list[Array]) -> Any:
        """The slope in log c, at c times the leaf, is -n + s / c - a c. So the far probe shows n, or else a.

        A precision matrix has no s. A covariance has no a, unless a prior gives it one.
        """
        values = [self.value, *self.probes()]
        here, near, far = (
            2 * jnp.sum(g * v, (-2, -1)) / v.shape[-1]
            for g, v in zip([self.slope, *slopes], values, strict=True)
        )
        grows = ~(jnp.abs(far) < math.sqrt(_far()) * (jnp.abs(here) + jnp.abs(near)))
        count = jnp.where(grows, here - 2 * near + 3 * far / _far(), jnp.abs(far))
        return jnp.where(jnp.abs(count) > _tiny(), count, _tiny())[..., None, None]

    @functools.cached_property
    def spread(self) -> Array:
        """Σ, whichever of the two the leaf is."""
        return once_if(
            self.inverted.any(),
            lambda: jnp.where(self.inverted, jnp.linalg.inv(self.value), self.value),
            self.value,
        )

    def maximum(self) -> Array:
        new = self.value + self._natural(self.slope)
        if self.shift is None:
            return new
        return new - jnp.where(self.inverted, 0, self.shift[..., None] * self.shift[..., None, :])

    def step_to(self, value: Array) -> Array:
        """Where Q has another form, the step may not be positive definite. A curved one always is."""
        change = value - self.value
        curved = value + change @ jnp.linalg.solve(self.value, change) / 2
        sound = jnp.isfinite(jnp.linalg.cholesky(value)).all((-2, -1), keepdims=True)
        return self.chart_of(jnp.where(sound, value, curved))

    def scale(self) -> Array:
        variance = jnp.diagonal(self.value, axis1=-2, axis2=-1)[..., None]
        sizes = jnp.where(np.eye(self.value.shape[-1], dtype=bool), 0.5, variance) / self.count
        return jnp.sqrt(sizes).ravel()[self.constraint.entries(self.value.shape)]

    def _natural(self, slope: Array) -> Array:
        return self.value @ (slope + slope.mT) @ self.value / self.count


class FlooredCovariance(Covariance):
    """The same, with its eigenvalues clipped at the floor. The chart is the symmetric root of what lies above."""

    @functools.cached_property
    def here(self) -> Array:
        roots, vectors = self._roots
        return (vectors * roots[..., None, :] @ vectors.mT).ravel()

    def value_of(self, y: Array) -> Array:
        root = y.reshape(self.value.shape)
        return (root + root.mT) @ (root + root.mT) / 4 + self.constraint._ridge(self.value.shape)

    def chart_of(self, value: Array) -> Array:
        roots, vectors = self._above(value)
        return (vectors * roots[..., None, :] @ vectors.mT).ravel()

    def free_of(self, y: Array) -> Array:
        """A little above the floor, so that rounding cannot make the Cholesky factor fail."""
        value, side = self.value_of(y), self.value.shape[-1]
        return self.constraint.to_free(value * (1 + 16 * side * epsilon() * np.eye(side)), _tiny())

    def step_to(self, value: Array) -> Array:
        return self.chart_of(value)

    def precondition(self, vector: Array) -> Array:
        vectors, matrix = self._roots[1], vector.reshape(self.value.shape)
        turned = vectors.mT @ (matrix + matrix.mT) @ vectors / 2
        return (vectors @ (turned / self._curvature) @ vectors.mT).ravel()

    def scale(self) -> Array:
        return jnp.broadcast_to(
            self._curvature.mean((-2, -1), keepdims=True) ** -0.5, self.value.shape
        ).ravel()

    def gap(self) -> Array:
        """A direction on the floor has no slope in the chart, even if the likelihood would rise off the floor."""
        rise = self.value_of(self.chart_of(self.value + self._natural(self.slope))) - self.value
        return jnp.maximum(jnp.sum(rise * self.slope), 0)

    @functools.cached_property
    def _roots(self) -> tuple[Array, Array]:
        return self._above(self.value)

    @functools.cached_property
    def _curvature(self) -> Array:
        roots, vectors = self._roots
        spread, pressure = (jnp.sum(vectors * (part @ vectors), -2) for part in (self.value, self.slope))
        inside = (roots[..., None] + roots[..., None, :]) ** 2 / (
            2 * spread[..., None] * spread[..., None, :]
        )
        return self.count * inside + jnp.abs(pressure[..., None]) + jnp.abs(pressure[..., None, :]) + _tiny()

    def _above(self, value: Array) -> tuple[Array, Array]:
        heights, vectors = jnp.linalg.eigh(value - self.constraint._ridge(value.shape))
        return jnp.sqrt(jnp.maximum(heights, 0)), vectors


class Mean(Rule):
    """The centre of residuals that a covariance scales. Its curvature is n Σ⁻¹."""

    name = "a weighted mean"
    covariance: Covariance

    def maximum(self) -> Array:
        return self.value + self._natural(self.slope)

    def scale(self) -> Array:
        return jnp.sqrt(
            jnp.diagonal(self.covariance.spread / self.covariance.count, axis1=-2, axis2=-1)
        ).ravel()

    def _natural(self, slope: Array) -> Array:
        return jnp.sum(self.covariance.spread / self.covariance.count * slope[..., None, :], -1)

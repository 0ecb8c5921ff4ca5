"""What is asked of a model's `outcome`. That may be a user's own class, one of NumPyro's, or a ready-made model's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.explain import explained
from emjax._arrays.precision import epsilon
from emjax._errors import ModelError
from emjax._settings import Settings

#: The least that a mean lies above its lower bound, so that its logarithm is finite.
_TINY = 1e-35


class Values(NamedTuple):
    """At one z, for each of a unit's outcomes."""

    value: Array  # what is predicted
    scaled: Array  # the same, on the scale on which its interval is symmetric
    noise: Array  # the outcome's own variance
    bounds: tuple[Array, Array]  # which set that scale


@dataclass(frozen=True, eq=False)
class Asked(Settings):
    """The quantity of a prediction: a `kind` of the model's `outcome`, or else the user's `fn`."""

    outcome: Callable[[Any, Any, Any], Any] | None
    kind: str = "mean"
    fn: Callable[[Any, Any, Any], Any] | None = None
    #: Whether a unit is a sequence, of which those functions see one step.
    sequential: bool = False
    #: The leaf of a unit that holds its outcomes, if it is a dict and that is known.
    key: Any = None

    def observed(self, obs: Any) -> Array | None:
        return obs.get(self.key) if isinstance(obs, Mapping) else obs if hasattr(obs, "shape") else None

    def of_outcome(self, ask: Callable[[Any, Any], Any], params: Any, z: Any, obs: Any) -> Any:
        """`ask(distribution, y)`, with an entry for each outcome even if some have one distribution."""

        def one(z: Any, obs: Any) -> Any:
            assert self.outcome is not None
            with explained("outcome", params=params, z=z, obs=obs):
                distribution = self.outcome(params, z, obs)
            if absent := [
                name for name in ("mean", "variance", "cdf", "sample") if name not in dir(distribution)
            ]:
                raise ModelError(
                    "The model's outcome must return a distribution, with mean, variance, cdf and sample. Its "
                    f"{type(distribution).__name__} has no {absent[0]}."
                )
            y = self.observed(obs)
            return jax.tree.map(lambda leaf: _filled(leaf, getattr(y, "shape", ())), ask(distribution, y))

        return self._by_row(one, z, obs)

    def __call__(self, params: Any, z: Any, obs: Any) -> Values:
        if self.fn is None:
            return self.of_outcome(self._values, params, z, obs)

        def one(z: Any, obs: Any) -> Values:
            assert self.fn is not None
            with explained("fn", params=params, z=z, obs=obs):
                value = self.fn(params, z, obs)
            if not isinstance(value, jax.Array | np.ndarray | float | int):
                raise ModelError(f"fn must return one array; got a {type(value).__name__}.")
            return _unbounded(jnp.asarray(value, float))

        return self._by_row(one, z, obs)

    def _values(self, distribution: Any, y: Any) -> Values:
        if self.kind == "probability":
            if not hasattr(distribution, "categories"):
                raise ModelError(
                    'kind="probability" needs an outcome with categories. For any other chance, pass fn.'
                )
            chances = distribution.probs
            return Values(chances, to_scale(chances, 0.0, 1.0), 0 * chances, (0 * chances, 0 * chances + 1))
        mean, bounds = jnp.asarray(distribution.mean, float), _bounds(distribution)
        scaled = to_scale(mean, *bounds)
        if self.kind == "link":
            return _unbounded(getattr(distribution, "link", scaled))
        noise: Any = distribution.variance if self.kind == "outcome" else 0.0
        return jax.tree.map(lambda own: _filled(own, mean.shape), Values(mean, scaled, noise, bounds))

    def _by_row(self, one: Callable[[Any, Any], Any], z: Any, obs: Any) -> Any:
        """In a group or a sequence, every result has a first axis by row."""
        if self.sequential:
            return jax.vmap(one)(z, obs)
        rows = obs["mask"].shape if isinstance(obs, Mapping) and "mask" in obs else ()
        return jax.tree.map(
            lambda leaf: (
                leaf if leaf.shape[: len(rows)] == rows else jnp.broadcast_to(leaf, rows + leaf.shape)
            ),
            one(z, obs),
        )


def _filled(leaf: Any, shape: tuple[int, ...]) -> Array:
    leaf = jnp.asarray(leaf, float)
    return leaf if leaf.ndim > len(shape) else jnp.broadcast_to(leaf, jnp.broadcast_shapes(leaf.shape, shape))


def _unbounded(value: Array) -> Values:
    return Values(
        value, value, jnp.zeros_like(value), (jnp.full_like(value, -np.inf), jnp.full_like(value, np.inf))
    )


def _bounds(distribution: Any) -> tuple[Any, Any]:
    """Of its `support`, if it has one. NumPyro's Bernoulli states none, but can be asked."""
    support = getattr(distribution, "support", None)
    support = getattr(support, "base_constraint", support)
    if hasattr(support, "lower_bound") or not getattr(support, "is_discrete", False):
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return jnp.where(support(jnp.array(-1)), -np.inf, 0), jnp.where(support(jnp.array(2)), np.inf, 1)  # type: ignore[misc]


def to_scale(value: Array, low: Any, high: Any) -> Array:
    """The logit between two bounds, the logarithm above one, and otherwise the value. These are the usual links."""
    if isinstance(low, float) and low == -np.inf:
        return value
    above = jnp.maximum(value - jnp.where(jnp.isfinite(low), low, 0), _TINY)
    below = jnp.where(jnp.isfinite(high), jnp.maximum(high - value, epsilon() * above), 1)
    return jnp.where(jnp.isfinite(low), jnp.log(above / below), value)


def from_scale(scaled: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        between = low + (high - low) / (1 + np.exp(-scaled))
        return np.where(np.isfinite(low), np.where(np.isfinite(high), between, low + np.exp(scaled)), scaled)


def chance_up_to(distribution: Any, y: Array) -> Array:
    """Its `cdf`. Many of NumPyro's distributions of counts have none, and their probabilities are added up."""
    try:
        return distribution.cdf(y)
    except NotImplementedError:
        if not getattr(distribution, "is_discrete", False):
            raise ModelError(
                f"Quantile residuals need a cdf, and {type(distribution).__name__} has none."
            ) from None

    def add(count: Array, total: Array) -> Array:
        return total + jnp.where(
            count <= y, jnp.exp(distribution.log_prob(jnp.minimum(count, y).clip(0).astype(int))), 0
        )

    return lax.fori_loop(0, jnp.nan_to_num(y).max().astype(int) + 1, add, 0.0 * y)


def log_density(distribution: Any, y: Array) -> Array:
    """Its `log_prob`; or else from its `cdf`, which has a slope unless it has a step."""
    if hasattr(distribution, "log_prob"):
        return distribution.log_prob(y)
    chance, slope = jax.jvp(distribution.cdf, (y := y * 1.0,), (jnp.ones_like(y),))
    return jnp.log(jnp.where(slope > 0, slope, chance - distribution.cdf(y - 1)))

"""The user's own rule or importance sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._data.trees import as_arrays
from emjax._errors import ModelError
from emjax.posteriors._base import Posterior, check_function, count_points
from emjax.posteriors._points import LogJoint, Points


@dataclass(frozen=True, eq=False)
class Weighted(Posterior):
    """Any weighted points.

    Args:
        fn: `fn(params, obs)` returns `(z, w)`: points stacked on the first axis, and one weight each.
            The weights need not sum to one.
    """

    fn: Callable[[Any, Any], tuple[Any, Array]]
    by_user = True
    identities = ("oakes", "louis")

    def __post_init__(self) -> None:
        check_function("Weighted", self.fn, "fn(params, obs)")

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        result = self.fn(params, obs)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ModelError("Weighted's fn must return a pair (z, w).")
        z = jax.tree.map(jnp.asarray, as_arrays(result[0], "Weighted's z"))
        weight = jnp.asarray(as_arrays(result[1], "Weighted's w", floats=True))
        count = count_points(z, "Weighted's points")
        if weight.shape != (count,):
            raise ModelError(f"Weighted's fn returned {count} points, but weights of shape {weight.shape}.")
        total = jnp.sum(weight)
        return Points(z, weight / jnp.where(total > 0, total, jnp.nan))

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """One point alone can only be a summary of the posterior."""
        single = jax.eval_shape(lambda: self.points(log_joint, params, obs, None).weight).shape == (1,)
        return (super().drawn if single else self.resampled)(log_joint, params, obs, key, count)

"""The textbook E-step: the user gives the expected sufficient statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._data.trees import as_arrays
from emjax.posteriors._base import Posterior, check_function
from emjax.posteriors._points import LogJoint, Points


@dataclass(frozen=True, eq=False)
class Expectation(Posterior):
    """One point, E[z | obs]. `log_joint` must be linear in z, and is refused if it is not.

    Args:
        fn: `fn(params, obs)` returns the expectation. Let z hold every statistic that `log_joint`
            needs, such as `{"u": ..., "log_u": ...}`.
    """

    fn: Callable[[Any, Any], Any]
    by_user = True
    identities = ("oakes",)
    degree = 1

    def __post_init__(self) -> None:
        check_function("Expectation", self.fn, "fn(params, obs)")

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        mean = as_arrays(self.fn(params, obs), "The expectation", floats=True)
        return Points(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], mean), jnp.ones(1))

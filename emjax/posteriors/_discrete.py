"""A latent variable with finitely many values: Bayes's rule, exactly."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._data.trees import as_wide_arrays
from emjax._errors import ModelError
from emjax._jax.control import take
from emjax._settings import whole_number
from emjax.posteriors._base import MAX_POINTS, LogJoint, Points, Posterior, count_points, self_weighted


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Discrete(Posterior):
    """Enumerates z. Exact, and derives the log-likelihood.

    Args:
        support: A count K, for z in 0, ..., K - 1; or a pytree of values stacked on the first axis.
    """

    _size: int
    _values: Any
    _arrays = ("_values",)
    _derives_likelihood = True

    def __init__(self, support: Any) -> None:
        if np.isscalar(support) or getattr(support, "shape", None) == ():
            size, values = whole_number("Discrete's count", support, 1), None
        else:
            values = jax.tree.map(lambda leaf: leaf.copy(), as_wide_arrays(support, "support"))
            size = count_points(values, "Discrete's support")
        if size > MAX_POINTS:
            raise ModelError(
                f"Discrete has {size:,} points, above the limit of {MAX_POINTS:,}. Use a Sampler."
            )
        self._set(_size=size, _values=values)

    @property
    def support(self) -> Any:
        """The count or the values, as given."""
        return self._size if self._values is None else self._values

    def __repr__(self) -> str:
        return f"Discrete({self.support!r})"

    def _effort(self) -> int:
        return self._size

    def _stacked(self) -> Any:
        return jnp.arange(self._size) if self._values is None else jax.tree.map(jnp.asarray, self._values)

    def _points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        return self_weighted(log_joint, params, obs, self._stacked(), jnp.zeros(self._size))

    _draws = Posterior._resampled

    def _mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        return take(self._stacked(), jnp.argmax(self._points(log_joint, params, obs, None).weight))

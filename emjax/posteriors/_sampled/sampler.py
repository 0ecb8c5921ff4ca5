"""A Monte Carlo E-step from exact draws."""

import copy
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._data.trees import as_arrays
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import Posterior, check_function
from emjax.posteriors._points import LogJoint, Points

#: Draws a unit that are held at once. More are taken in blocks, so memory does not grow with them.
_BLOCK = 64
_DRAWS_OUTSIDE_FIT = 4096


class MonteCarlo(Posterior):
    """Its points are one block of equally weighted draws. A pass takes as many blocks as it needs."""

    identities = ("louis",)
    sampled = True

    def by_default(self: Any) -> bool:
        return self.draws is None

    def with_draws(self, draws: int) -> "MonteCarlo":
        other = copy.copy(self)
        other._set(draws=draws)
        return other

    def effort(self) -> int:
        return 2**14

    def blocks(self, fitting: bool) -> int:
        raise NotImplementedError

    def block_size(self) -> int:
        raise NotImplementedError

    def equally_weighted(self, z: Any) -> Points:
        size = self.block_size()
        return Points(z, jnp.full(size, 1 / size), None, jnp.zeros(size))


@dataclass(frozen=True, eq=False)
class Sampler(MonteCarlo):
    """Equally weighted draws from the posterior.

    Args:
        fn: `fn(key, params, obs)` returns one exact draw of z.
        draws: Draws a unit outside `fit`, 4,096 by default; and the first number inside it, 64 by
            default, which then grows. Above 64, it is rounded up to fill equal blocks.
    """

    fn: Callable[[Array, Any, Any], Any]
    _: KW_ONLY
    draws: int | None = None

    def __post_init__(self) -> None:
        check_function("Sampler", self.fn, "fn(key, params, obs)")
        if self.draws is not None:
            self._set(draws=whole_number("draws", self.draws, 2))

    def blocks(self, fitting: bool) -> int:
        return -(-(self.draws or (_BLOCK if fitting else _DRAWS_OUTSIDE_FIT)) // _BLOCK)

    def block_size(self) -> int:
        return -(-(self.draws or _BLOCK) // self.blocks(True))

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        assert key is not None
        size = self.block_size()

        def draw(key: Array, params: Any, obs: Any) -> Any:
            return jax.tree.map(jnp.asarray, as_arrays(self.fn(key, params, obs), "The draw"))

        z = without_gradient(jax.vmap(draw, (0, None, None)), jax.random.split(key, size), params, obs)
        return self.equally_weighted(z)

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        return jax.vmap(lambda key: as_arrays(self.fn(key, params, obs), "The draw"))(
            jax.random.split(key, count)
        )

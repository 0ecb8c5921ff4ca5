"""Adaptive Gauss-Hermite quadrature: a product grid, centred on each unit's mode and scaled by its curvature."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._errors import InputError, ModelError
from emjax._jax.compiled import compiled_within
from emjax._settings import Settings, whole_number
from emjax.posteriors._base import MAX_POINTS, LogJoint, Points, Posterior, read_shape, self_weighted
from emjax.posteriors._gaussian import covariance_root, slope_and_precision
from emjax.posteriors._laplace import Laplace
from emjax.posteriors._mode import find_mode

_DEFAULT_NODES = {1: 25, 2: 11, 3: 7, 4: 5}
_MAX_NODES = 301  # beyond this, the outer weights underflow
#: A random walk mixes best with steps of this many standard deviations. Then few draws stay put for so many moves.
_STRIDE, _MOVES = 2.4, 32


@dataclass(frozen=True, eq=False)
class Quadrature(Posterior):
    """For a real z of few dimensions. Derives the log-likelihood. `fit` warns if more nodes would matter.

    Args:
        shape: The shape of z; or `shape(params)`, which may read the shapes of the parameters.
        nodes: Nodes a dimension, 3 or more; or 1, for Laplace's approximation, which suits any number of dimensions.
            By default 25, 11, 7 and 5 in one to four dimensions, then 3.
    """

    shape: Any = ()
    _: KW_ONLY
    nodes: int | None = None
    _derives_likelihood = True
    _exact = False

    def __post_init__(self) -> None:
        self._set(shape=read_shape(self.shape))
        if self.nodes is not None:
            self._set(nodes=whole_number("Quadrature's nodes", self.nodes, 1))
        if self.nodes == 2:
            raise InputError(
                "Quadrature's nodes must be 1, for Laplace's approximation, or 3 or more; got 2."
            )
        if not callable(self.shape) and not self._within_limits(self._count()):
            raise ModelError(
                f"Quadrature with {self._count()} nodes in each of {math.prod(self.shape)} dimensions is past the "
                f"limit of {_MAX_NODES} nodes and {MAX_POINTS:,} points. Use fewer nodes, a Sampler or MCMC."
            )

    def _sized(self, params: Any) -> Posterior:
        sized: Any = super()._sized(params)
        return Laplace(sized.shape) if self.nodes == 1 else sized

    def _count(self) -> int:
        return self.nodes or _DEFAULT_NODES.get(math.prod(self.shape), 3)

    def _by_default(self) -> bool:
        """Whether the number of nodes was left to emjax."""
        return self.nodes is None

    def _effort(self) -> int:
        return self._count() ** math.prod(self.shape) + 20

    def _within_limits(self, nodes: int) -> bool:
        return nodes <= _MAX_NODES and math.prod(self.shape) * math.log2(nodes) <= math.log2(MAX_POINTS)

    def _finer(self) -> "Quadrature | None":
        """A rule with more nodes to compare with, if the limits allow one."""
        nodes = self._count() + max(2, self._count() // math.prod(self.shape))
        return Quadrature(self.shape, nodes=nodes) if self._within_limits(nodes) else None

    def _density(self, log_joint: LogJoint, params: Any, obs: Any) -> Callable[[Array], Array]:
        return lambda z: log_joint(params, z.reshape(self.shape), obs)

    def _mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        start = jnp.zeros(math.prod(self.shape))
        return find_mode(self._density(log_joint, params, obs), start).reshape(self.shape)

    def _nodes(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        """The adapted points, and their log weights against the flat measure."""
        adapt = compiled_within(_adapted) if isinstance(log_joint, Settings) else _adapted
        mode, root, log_volume = adapt(log_joint, params, obs, shape=self.shape)
        standard, log_weight = grid(self._count(), len(mode))
        return (mode + standard @ root).reshape(-1, *self.shape), log_weight + log_volume

    def _points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        return self_weighted(log_joint, params, obs, *self._nodes(log_joint, params, obs))

    def _draws(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        """Nodes drawn by weight have the posterior's moments. Metropolis steps then move them off the grid."""
        mode, root, _ = _adapted(log_joint, params, obs, shape=self.shape)
        density, (first, second) = jax.vmap(self._density(log_joint, params, obs)), jax.random.split(key)

        def move(state: Any, key: Array) -> Any:
            for_step, for_test = jax.random.split(key)
            new = (
                state[0] + _STRIDE / math.sqrt(len(mode)) * jax.random.normal(for_step, state[0].shape) @ root
            )
            taken = jax.random.exponential(for_test, (count,)) > state[1] - (height := density(new))
            return (jnp.where(taken[:, None], new, state[0]), jnp.where(taken, height, state[1])), None

        z = self._resampled(log_joint, params, obs, first, count).reshape(count, -1)
        return lax.scan(move, (z, density(z)), jax.random.split(second, _MOVES))[0][0].reshape(
            count, *self.shape
        )


def _adapted(log_joint: LogJoint, params: Any, obs: Any, *, shape: Any) -> tuple[Array, Array, Array]:
    """The mode, the root of the covariance there, and its log determinant. They serve a rule of any size."""

    def density(z: Array) -> Array:
        return log_joint(params, z.reshape(shape), obs)

    mode = find_mode(density, jnp.zeros(math.prod(shape)))
    return mode, *covariance_root(slope_and_precision(density, mode)[1])


def grid(nodes: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and log weights that integrate against the flat measure."""
    x, weight = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices((nodes,) * dimensions).reshape(dimensions, -1).T
    return x[index], (np.log(weight) + x**2 / 2)[index].sum(axis=1)

"""Adaptive Gauss-Hermite quadrature: a product grid, centred on each unit's mode and scaled by its curvature."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._errors import InputError, ModelError
from emjax._runtime.compiled import compiled_within
from emjax._settings import Settings, whole_number
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import MAX_POINTS, ON_THE_WHOLE_LINE, Posterior, read_shape
from emjax.posteriors._normal.gaussian import covariance_root, slope_and_precision
from emjax.posteriors._normal.grids import Grid, hermite, scattered, stretched
from emjax.posteriors._normal.laplace import Laplace
from emjax.posteriors._normal.mode import find_mode
from emjax.posteriors._points import LogJoint, Points, self_weighted
from emjax.posteriors._rules.peaks import Peaks, Search, find_peaks

_DEFAULT_NODES = {1: 25, 2: 11, 3: 7, 4: 5}
_MAX_NODES = 301  # beyond this, the outer weights underflow
#: Refinement ends at so many points a unit, or nodes an axis. Further steps would take minutes each, and gain little.
_MOST_REFINED_POINTS, _MOST_REFINED_NODES = 2**17, 3200
#: The most numbers in the scattered points of one unit.
_MOST_SCATTERED = 2**22
#: With fewer nodes an axis, Gauss-Hermite is more accurate than a stretched grid.
FEWEST_STRETCHED = 24
#: A random walk mixes best with steps of this many standard deviations. Then few draws stay put for so many moves.
STRIDE, MOVES = 2.4, 32


def default_nodes(dimensions: int) -> int:
    return _DEFAULT_NODES.get(dimensions, 3)


@dataclass(frozen=True, eq=False)
class Quadrature(Posterior):
    """For a real z of few dimensions. Derives the log-likelihood.

    Args:
        shape: The shape of z; or `shape(params)`, which may read the shapes of the parameters.
        nodes: Nodes a dimension, 3 or more; or 1, for Laplace's approximation, which suits any number of dimensions.
            By default 25, 11, 7 and 5 in one to four dimensions, then 3; and a plain call takes more, and covers
            other modes, wherever that matters.
    """

    shape: Any = ()
    _: KW_ONLY
    nodes: int | None = None
    derives_likelihood = real_z = True
    hint = ON_THE_WHOLE_LINE
    exact = False
    may_miss_modes, known_as = True, "points"
    #: Whether emjax has put nodes where the user's density need not be finite.
    far_out: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(shape=read_shape(self.shape))
        if self.nodes is not None:
            self._set(nodes=whole_number("Quadrature's nodes", self.nodes, 1))
        if self.nodes == 2:
            raise InputError(
                "Quadrature's nodes must be 1, for Laplace's approximation, or 3 or more; got 2."
            )
        if not callable(self.shape) and (self._count() > _MAX_NODES or self.size() > MAX_POINTS):
            raise ModelError(
                f"Quadrature with {self._count()} nodes in each of {math.prod(self.shape)} dimensions is past the "
                f"limit of {_MAX_NODES} nodes and {MAX_POINTS:,} points. Use fewer nodes, a Sampler or MCMC."
            )

    def sized(self, params: Any) -> Posterior:
        sized: Any = super().sized(params)
        return OneNode(sized.shape) if self.nodes == 1 else sized

    def _count(self) -> int:
        return self.nodes or default_nodes(math.prod(self.shape))

    def size(self) -> int:
        """The number of points."""
        return self._count() ** math.prod(self.shape)

    def by_default(self) -> bool:
        return self.nodes is None

    def resolution(self) -> str:
        return f"Quadrature's {self._count()} nodes"

    def effort(self) -> int:
        return self.size() + 20

    def standard_grid(self) -> Grid:
        return hermite(self._count(), math.prod(self.shape))

    def _more_nodes(self) -> int:
        return self._count() + max(2, self._count() // math.prod(self.shape))

    def finer(self) -> "Refined | None":
        nodes = self._more_nodes()
        return Refined(self.shape, nodes=nodes, grid=hermite if nodes <= _MAX_NODES else stretched).within(
            MAX_POINTS
        )

    def coarser(self) -> "Refined":
        return dataclasses.replace(self.refined(), nodes=self._count() - max(1, self._count() // 4))

    def scattered(self, count: int) -> "Refined | None":
        return dataclasses.replace(self.refined(), nodes=count, grid=scattered).within(MAX_POINTS)

    def around_modes(self, modes: int) -> "Refined | None":
        own = self.refined()
        return dataclasses.replace(own, modes=max(modes, own.modes)).within(MAX_POINTS)

    def refined(self) -> "Refined":
        return Refined(self.shape, nodes=self._count())

    def searched(self, search: Search, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        return search(self.density(log_joint, params, obs), *self._normal(log_joint, params, obs)[:2])

    def _normal(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array, Array]:
        adapt = compiled_within(_adapted) if isinstance(log_joint, Settings) else _adapted
        return adapt(log_joint, params, obs, shape=self.shape)

    def density(self, log_joint: LogJoint, params: Any, obs: Any) -> Callable[[Array], Array]:
        return lambda z: log_joint(params, z.reshape(self.shape), obs)

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        start = jnp.zeros(math.prod(self.shape))
        return find_mode(self.density(log_joint, params, obs), start).reshape(self.shape)

    def adapted_nodes(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        """The adapted points, and their log weights against the flat measure."""
        (mode, root, log_volume), (standard, log_weight) = (
            self._normal(log_joint, params, obs),
            self.standard_grid(),
        )
        return (mode + standard @ root).reshape(-1, *self.shape), log_volume + log_weight

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        return self_weighted(
            log_joint, params, obs, *self.adapted_nodes(log_joint, params, obs), far_out=self.far_out
        )

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        """Nodes drawn by weight have the posterior's moments. Metropolis steps then move them off the grid."""
        mode, root, _ = _adapted(log_joint, params, obs, shape=self.shape)
        density, (first, second) = jax.vmap(self.density(log_joint, params, obs)), jax.random.split(key)

        def move(state: Any, key: Array) -> Any:
            for_step, for_test = jax.random.split(key)
            new = (
                state[0] + STRIDE / math.sqrt(len(mode)) * jax.random.normal(for_step, state[0].shape) @ root
            )
            taken = jax.random.exponential(for_test, (count,)) > state[1] - (height := density(new))
            return (jnp.where(taken[:, None], new, state[0]), jnp.where(taken, height, state[1])), None

        z = self.resampled(log_joint, params, obs, first, count).reshape(count, -1)
        return lax.scan(move, (z, density(z)), jax.random.split(second, MOVES))[0][0].reshape(
            count, *self.shape
        )


@dataclass(frozen=True, eq=False)
class Refined(Quadrature):
    """A rule of emjax's own choice."""

    _: KW_ONLY
    grid: Callable[[int, int], Grid] = hermite
    modes: int = 0  # zero for no search: the mode that is uphill of z = 0
    far_out = True

    def __post_init__(self) -> None:
        pass

    def within(self, points: int) -> "Refined | None":
        """Itself, if it has no more points than these."""
        return self if self.size() <= points else None

    def display_name(self) -> str:
        return "Quadrature"

    def by_default(self) -> bool:
        return True

    def refined(self) -> "Refined":
        return self

    def size(self) -> int:
        return max(1, self.modes) * (self._count() if self.grid is scattered else super().size())

    def standard_grid(self) -> Grid:
        return self.grid(self._count(), math.prod(self.shape))

    def finer(self) -> "Refined | None":
        if (nodes := self._more_nodes()) > _MOST_REFINED_NODES:
            return None
        finer = dataclasses.replace(
            self, nodes=nodes, grid=hermite if nodes < FEWEST_STRETCHED else stretched
        )
        return finer.within(_MOST_REFINED_POINTS)

    def _peaks(self, log_joint: LogJoint, params: Any, obs: Any) -> Peaks:
        mode, root, _ = self._normal(log_joint, params, obs)
        return find_peaks(self.density(log_joint, params, obs), mode, root, self.modes)

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        if not self.modes:
            return super().mode(log_joint, params, obs)
        peaks = self._peaks(log_joint, params, obs)
        start = peaks.mode[jnp.argmax(peaks.height)]
        return find_mode(self.density(log_joint, params, obs), start).reshape(self.shape)

    def adapted_nodes(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Array, Array]:
        """They are held still: nodes that followed the parameters would hide how the chance of a step changes."""
        if not self.modes:
            return without_gradient(lambda: Quadrature.adapted_nodes(self, log_joint, params, obs))
        peaks, (standard, log_weight) = self._peaks(log_joint, params, obs), self.standard_grid()
        z = peaks.mode[:, None] + standard @ peaks.root
        log_measure = log_weight + peaks.log_volume[:, None] + peaks.log_shares(z)
        return z.reshape(-1, *self.shape), log_measure.ravel()


class OneNode(Laplace):
    """Laplace's approximation, with the rules that stand in for it where one node cannot answer."""

    may_miss_modes = True

    def finer(self) -> Refined | None:
        size = math.prod(self.shape)
        return Refined(self.shape, nodes=default_nodes(size)).within(MAX_POINTS)

    def scattered(self, count: int) -> Refined | None:
        return Refined(self.shape, nodes=count, grid=scattered).within(
            _MOST_SCATTERED // math.prod(self.shape)
        )

    def around_modes(self, modes: int) -> Refined | None:
        rule = self.finer()
        return rule and rule.around_modes(modes)

    def searched(self, search: Search, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        density = self.density(log_joint, params, obs)
        return search(density, *self._normal(density)[:2])


def _adapted(log_joint: LogJoint, params: Any, obs: Any, *, shape: Any) -> tuple[Array, Array, Array]:
    """The mode, the root of the covariance there, and its log determinant. They serve a rule of any size."""

    def density(z: Array) -> Array:
        return log_joint(params, z.reshape(shape), obs)

    mode = find_mode(density, jnp.zeros(math.prod(shape)))
    return mode, *covariance_root(slope_and_precision(density, mode)[1])

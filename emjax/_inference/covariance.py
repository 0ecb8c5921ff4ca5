"""From the information at a point to standard errors on the user's scale."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import assigned, soonest, unless_host_can_skip
from emjax._arrays.derivatives import derivatives
from emjax._arrays.held import revealed
from emjax._arrays.host import xp
from emjax._arrays.linalg import eigh
from emjax._arrays.precision import by_precision, epsilon
from emjax._convergence.point import Point
from emjax._data.read import read_params
from emjax._data.trees import flat
from emjax._errors import InputError
from emjax._inference.intervals import Limits, limits, quantile
from emjax._inference.names import entries_named
from emjax._inference.wald import WaldTest, wald_test
from emjax._model import Model
from emjax._objective.objective import LogPosterior
from emjax._runtime.compiled import compiled
from emjax._runtime.settings import in_own_precision
from emjax._symbolic.jaxprs import without_gradient
from emjax.constraints._coordinates import Coordinates

KINDS = ("observed", "louis", "oakes", "sem", "complete", "empirical", "sandwich")

#: In float64 and float32. An entry whose sandwich error shrinks this much more than the others' may be set by one unit
#: alone. That unit's score is zero at the maximum, so it shows no spread, and the error is unknown.
_NO_SPREAD = (1e-3, 3e-2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """Standard errors and what goes with them. A pytree of arrays.

    Attributes:
        stderr: Like the parameters. Zero where an entry is fixed; NaN where it is on the boundary or not
            identified, and everywhere if the point is not a maximum.
        free_information: The information in free coordinates.
        free_covariance: Its inverse, with boundary entries held. NaN in their rows and columns, and in
            those that are not identified.
        rate: EM's rate of convergence, the largest fraction of missing information.
        at_boundary: Like the parameters. The other entries' errors are conditional on these.
        unidentified: Like the parameters: entries that the data do not determine. One whose estimate runs
            to infinity has both flags.
    """

    stderr: Any
    free_information: Array
    free_covariance: Array
    rate: Array
    at_boundary: Any
    unidentified: Any
    _params: Any
    _sliding: Array  # flagged entries that still move: along a boundary that they share, or without bound
    _root: Array  # (entries, free): times its transpose, the covariance of the flattened parameters
    _basis: Array  # (entries, free): the spectrum's directions on the user's scale
    _flat: Array  # which of them are not determined
    _limits: list[Limits]
    _names: str | None = dataclasses.field(default=None, metadata={"static": True})  # as in `names.py`

    @in_own_precision
    def conf_int(self, level: float = 0.95) -> tuple[Any, Any]:
        """`(low, high)`, each like the parameters, and inside their constraints."""
        values, structure = jax.tree.flatten(self._params)
        leaves = zip(self._limits, values, jax.tree.leaves(self.stderr), strict=True)
        interval = functools.partial(Limits.interval, z=quantile(level))
        ends = [soonest(interval, *leaf) for leaf in leaves]
        low, high = (jax.tree.unflatten(structure, side) for side in zip(*ends, strict=True))
        return low, high

    @in_own_precision
    def delta(self, fn: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`(value, stderr)` of any function of the parameters, by the delta method.

        The error is NaN if the function is not identified, or depends only on entries at the boundary.
        """
        if self.rate.ndim:
            return jax.vmap(lambda one: one.delta(fn))(self)
        value, restore, root = self._linearised(fn)
        return restore(value), restore(lengths(root))

    @in_own_precision
    def covariance(self, fn: Any = None) -> Array:
        """The covariance on your own scale: of all the entries of the parameters, in `ravel_pytree` order.

        A row is NaN where `delta` gives no error.

        Args:
            fn: A function of the parameters, whose entries to take instead; or a list of the summary's names.
        """
        if self.rate.ndim:
            return jax.vmap(lambda one: one.covariance(fn))(self)
        root = self._linearised(fn)[2]
        return root @ root.T

    @in_own_precision
    def test(self, fn: Any) -> WaldTest:
        """Wald's test that every entry of `fn(params)` is zero.

        Args:
            fn: A function of the parameters; or a list of the summary's names, in which a leaf stands for all
                its entries.
        """
        if self.rate.ndim:
            return jax.vmap(lambda one: one.test(fn))(self)
        value, _, root = self._linearised(fn)
        return wald_test(value, root)

    def _linearised(self, fn: Any) -> tuple[Array, Callable[[Array], Any], Array]:
        """The flattened value, its way back, and a root of its covariance with rows of NaN where that is unknown."""
        entries, unravel = ravel_pytree(self._params)
        if callable(fn):

            def quantity(entries: Array) -> Any:
                return read_params(fn(revealed(unravel(entries))), "The function's result")

            value, restore = ravel_pytree(quantity(entries))
            slope = jax.jacfwd(lambda entries: ravel_pytree(quantity(entries))[0])(entries)
        else:
            if fn is not None and not (
                np.iterable(fn) and len(fn := fn if isinstance(fn, str) else list(fn))
            ):
                raise InputError(
                    f"Expected a function of the parameters, or a list of their names; got {fn!r}."
                )
            chosen = (
                np.arange(len(entries))
                if fn is None
                else np.array(entries_named(self._params, fn, self._names))
            )
            value, restore, slope = (
                entries[chosen],
                jnp.asarray,
                jnp.eye(len(entries), dtype=entries.dtype)[chosen],
            )
        held = ravel_pytree(self.at_boundary)[0] & ~self._sliding
        on_edge = jnp.any(held & (slope != 0), axis=1)
        slope = jnp.where(held | jnp.all(self._basis == 0, axis=1), 0, slope)
        root, loose = slope @ self._root, ravel_pytree(self.unidentified)[0]
        stderr = lengths(root)
        unknown = _undetermined(slope @ self._basis, self._flat) | (on_edge & (stderr == 0))
        unknown |= dominated(slope, lengths(self._root) * (loose & self._sliding), stderr)
        return value, restore, jnp.where(unknown[:, None], jnp.nan, root)

    def _withheld(self, condition: Array) -> "Inference":
        """With no standard errors, if the condition holds."""
        fields = {"stderr": self.stderr, "free_covariance": self.free_covariance, "_root": self._root}
        return dataclasses.replace(
            self, **jax.tree.map(lambda leaf: xp.where(condition, np.nan, leaf), fields)
        )

    def __repr__(self) -> str:
        return f"Inference(stderr={self.stderr!r}, rate={self.rate!r})"


def error_directions(inference: Inference) -> tuple[np.ndarray, np.ndarray]:
    """Rows over the flattened parameters: those whose outer products add up to the covariance; and the flat directions.

    An entry on a boundary is held. A function that moves along a flat direction is not identified.
    """
    own = jax.device_get(inference)
    moving = ~flat(own.at_boundary) | own._sliding
    root, loose = (np.where(moving, columns.T, 0) for columns in (own._root, own._basis[:, own._flat]))
    return root[root.any(1)], loose


def usual_kind(model: Model) -> str:
    """A lower bound is no log-likelihood, so its curvature alone does not give the spread of its maximum."""
    return "sandwich" if model.posterior.bound else "observed"


def measure(objective: LogPosterior, x: Array, kind: str) -> tuple[Point, Array | None]:
    """The point with its observed information, and the other matrix that this kind needs."""
    point = objective.with_hessian(x, objective.identity(kind))
    point = point._replace(statistics=None, totals=None, imprecise=None)
    assert point.local is not None
    if kind == "sandwich":
        return point, objective.score_spread(x)
    if kind == "complete":
        return point, point.local.complete
    return point, objective.information(x, kind) if kind in ("sem", "empirical") else None


def conclude(
    coordinates: Coordinates, point: Point, other: Array | None, kind: str, usable: Any
) -> Inference:
    """The inference at a measured point. Unless it is `usable` and a maximum, every error is NaN."""
    assert point.local is not None and point.local.spectrum is not None
    spectrum, information = point.local.spectrum, point.local.observed
    assert information is not None
    root, rough, held = spectrum.root(), spectrum.rough(), spectrum.boundary.held
    usable = usable & xp.isfinite(spectrum.slope).all()
    maximum = usable & ~xp.any((spectrum.fraction < 0) & ~rough) & ~spectrum.boundary.retreating.any()
    if other is not None:
        sizes, axes = eigh(root.T @ other @ root + xp.diag(~spectrum.determined()))
        if kind == "sandwich":
            whitened, usual = root.T @ other @ root, root
            widest = xp.max(xp.diagonal(whitened))
            root = root @ axes * xp.where(widest > 0, xp.sqrt(xp.maximum(sizes, 0)), np.nan)
            # A score of zero is found as the distance that is left to the mode, and with some rounding.
            blur = 3 * point.local.proximity.distance + 10 * xp.sqrt(epsilon() * widest)
            least = usual * xp.fmin(xp.sqrt(widest) * by_precision(*_NO_SPREAD), blur)
        else:
            root, information = (
                root @ axes * xp.where(sizes > spectrum.floor.min(), sizes, np.nan) ** -0.5,
                other,
            )
    bounds = limits(coordinates, point.x, root)
    root = xp.where(maximum, root, np.nan)

    params, jacobian = coordinates.from_free(point.x), entry_jacobian(coordinates, point.x)
    at_boundary = _entries_at(coordinates, held & usable)
    on_edge, basis = flat(at_boundary), jacobian @ spectrum.basis
    sliding, face = xp.zeros_like(on_edge), point.local.face
    if face is not None:
        on_edge = on_edge | assigned(sliding, coordinates.entries(), face.pressed & usable)
        sliding = assigned(sliding, coordinates.entries(), face.pressed & ~face.pinned)
    unidentified = usable & ~on_edge & _undetermined(basis, rough)
    sharing = unless_host_can_skip(
        on_edge.any(), lambda: flat(coordinates.drawn_in(at_boundary, params)), on_edge
    )
    sharing = sharing & ~unidentified
    on_edge, sliding = on_edge | sharing, sliding | sharing
    stderr = xp.where(on_edge | unidentified, np.nan, lengths(jacobian @ root))
    if kind == "sandwich":
        stderr = xp.where(stderr < lengths(jacobian @ least), np.nan, stderr)
    unidentified = unidentified | usable & flat(_entries_at(coordinates, spectrum.boundary.infinite))
    edges = coordinates.edges(point.x).direction != 0
    single = held & (edges.sum(1) == 1)
    known = ~_undetermined(spectrum.basis, rough) & ~xp.any(edges & single[:, None], axis=0)
    if face is not None:
        known = known & ~(face.pressed & face.pinned)
    return Inference(
        stderr=coordinates.unravel(stderr),
        free_information=information,
        free_covariance=xp.where(known & known[:, None], root @ root.T, np.nan),
        rate=xp.where(usable, xp.maximum(1 - xp.min(spectrum.fraction / spectrum.stretch), 0), np.nan),
        at_boundary=coordinates.unravel(on_edge),
        unidentified=coordinates.unravel(unidentified),
        _params=params,
        _sliding=sliding,
        _root=jacobian @ root,
        _basis=basis,
        _flat=rough,
        _limits=bounds,
    )


def _entries_at(coordinates: Coordinates, edges: Array) -> Any:
    """Like the parameters: which entries are on the boundary when these edges are reached."""
    none = coordinates.tree(np.zeros(shape, bool) for shape in coordinates.shapes)
    return unless_host_can_skip(edges.any(), lambda: coordinates.at_edges(edges), none)


def monte_carlo_error(coordinates: Coordinates, point: Point) -> Any:
    """How far the noise in the score moves each entry of the mode."""
    local = point.local
    if local is None or local.noise is None or local.spectrum is None:
        return coordinates.tree(xp.zeros(shape) for shape in coordinates.shapes)
    response = entry_jacobian(coordinates, point.x) @ local.spectrum.root() @ local.spectrum.root().T
    return coordinates.unravel(xp.sqrt(xp.abs(xp.sum(response @ local.noise * response, axis=1))))


@compiled
def entry_jacobian(coordinates: Coordinates, x: Array) -> Array:
    """The derivative of the flattened parameters, on axes (entries, free)."""
    return derivatives(lambda x: ravel_pytree(coordinates.from_free(x))[0], x)[1].T


def lengths(rows: Array) -> Array:
    """The norm of each row, even where its square would overflow or underflow."""
    size = without_gradient(lambda: xp.max(xp.abs(rows), axis=1))
    size = xp.where(size > 0, size, 1)
    return size * xp.linalg.norm(rows / size[:, None], axis=1)


def dominated(slopes: Array, errors: Array, stderr: Array) -> Array:
    """Which linear functions owe their `stderr` to these `errors` of their arguments, which do not cancel."""
    largest = xp.max(xp.abs(slopes) * errors, axis=1)
    return (largest > stderr / 10) & (stderr > 0.03 * largest)


def _undetermined(rows: Array, flat: Array) -> Array:
    """Which linear functions, given in the spectrum's basis, move along a flat direction."""
    rows = xp.abs(rows)
    return xp.max(xp.where(flat, rows, 0), axis=1) > by_precision(1e-3, 3e-2) * xp.max(rows, axis=1)

"""Laplace's approximation for all the effects of a multilevel model at once. Its one unit is the whole data.

The log-joint is a sum over rows and over levels, so Q needs only the covariance of each row's own effects, and of each
level's. For a restricted likelihood, one leaf β of the parameters is integrated out too, under a flat prior. That adds
½ log det 2πV, where V⁻¹ is minus the second derivative in β with the effects following their mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._arrays.control import select, zeros_for
from emjax._arrays.precision import by_precision, epsilon
from emjax._data.nesting import Factor, Nesting
from emjax._errors import ModelError
from emjax._settings import Settings
from emjax._symbolic.degree import is_quadratic
from emjax._symbolic.indices import Report, index_matters
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._belief import Means
from emjax.posteriors._normal.elimination import ByLevel, Factored, Precision
from emjax.posteriors._normal.gaussian import covariance_root, slope_and_precision
from emjax.posteriors._normal.grids import stretched
from emjax.posteriors._normal.laplace import APPROXIMATE, Expanded, Expansion, lacking
from emjax.posteriors._points import LogJoint

RESTRICTED = "restricted (REML)"
#: The search for the mode ends once a Newton step would gain this little for each effect. That step is still taken.
_SETTLED = (1e-13, 1e-7)
_MOST_STEPS, _MOST_HALVINGS = 200, 40
#: Of the rule that checks the approximation along each axis. It reaches 80 standard deviations, to meet other modes.
_CHECK_NODES = 49


@dataclass(frozen=True, eq=False)
class Effects(Settings):
    """One factor's."""

    name: str
    shape: tuple[int, ...]
    log_density: Callable[[Any, Array], Any]


class Covariance(NamedTuple):
    """The parts that Q needs. A matrix need not be symmetric, if it gives the same trace with one that is."""

    rows: Array
    levels: ByLevel
    restricted: Any  # directions in β and the effects, whose outer products add up to what β's spread brings


@dataclass(frozen=True, eq=False)
class Multilevel(Expanded):
    log_row: Callable[[Any, Any, Any], Any]
    effects: tuple[Effects, ...]
    restricted: str | None
    nodes: int | None = None  # one, if the user has accepted Laplace's approximation

    _arrays = ("effects",)
    independent, in_pieces = False, True

    def display_name(self) -> str:
        return "multilevel_model"

    def by_default(self) -> bool:
        return self.nodes is None

    def effort(self) -> int:
        return 16

    def of_path(self, params: Any, z: Any, obs: Any) -> Array:
        """The complete-data log-likelihood."""
        return Joint(self, obs).value(params, {name: own.reshape(len(own), -1) for name, own in z.items()})

    def _expansion(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Expansion, Array]:
        joint = Joint(self, obs)

        def log_determinant(*matrices: Any) -> tuple[Array, Precision]:
            precision = Precision.of(joint.nesting, *matrices).inverted()
            return precision.log_determinant, precision

        exact = joint.is_quadratic(params)
        mode = joint.zero() if exact else joint.mode(params)
        parts, precision = jax.grad(log_determinant, (0, 1), has_aux=True)(*joint.precisions(params, mode))
        mode = joint.mode(params, precision) if exact else mode
        directions, volume = self._restriction(joint, params, mode, precision)
        cov, shift = Covariance(parts[0], parts[1], directions), None
        if not exact:
            shift = precision.solve(
                joint.nesting, jax.grad(lambda u: self._curving(joint, params, u, cov))(mode)
            )
        count = sum(factor.entries for factor in joint.nesting.factors)
        value = (
            joint.value(params, mode)
            + (count * math.log(2 * math.pi) - precision.log_determinant) / 2
            + volume
        )
        return Expansion(self._shaped(mode), shift, cov), value

    def joint(self, log_joint: LogJoint, params: Any, z: Expansion, obs: Any) -> Array:
        joint, mode = Joint(self, obs), {name: own.reshape(len(own), -1) for name, own in z.mode.items()}
        if z.shift is None:
            return joint.value(params, mode) + self._curving(joint, params, mode, z.cov)
        return sum(jax.jvp(lambda u: joint.value(params, u), (mode,), (z.shift,))) + self._curving(
            joint, params, mode, z.cov
        )

    def _curving(self, joint: "Joint", params: Any, u: ByLevel, cov: Covariance) -> Array:
        """½ Σ : ∇²f."""
        products = jax.tree.map(
            lambda a, b: jnp.sum(a * b), joint.precisions(params, u), (cov.rows, cov.levels)
        )
        total: Any = -sum(jax.tree.leaves(products))
        if cov.restricted is not None:
            total += jax.vmap(lambda own: jax.grad(jax.grad(self._along(joint, params, u, own)))(0.0))(
                cov.restricted
            ).sum()
        return total / 2

    def _along(self, joint: "Joint", params: Any, u: ByLevel, direction: Any) -> Callable[[Array], Array]:
        def value(t: Array) -> Array:
            beta, moved = jax.tree.map(lambda a, b: a + t * b, (params[self.restricted], u), direction)
            return joint.value({**params, self.restricted: beta}, moved)

        return value

    def _restriction(
        self, joint: "Joint", params: Any, mode: ByLevel, precision: Precision
    ) -> tuple[Any, Any]:
        """The directions, and what the log-likelihood gains."""
        if self.restricted is None:
            return None, 0
        if not isinstance(params, dict) or self.restricted not in params:
            raise ModelError(f"restricted is {self.restricted!r}, which is no key of the parameters.")
        if not hasattr(beta := params[self.restricted], "shape"):
            raise ModelError(f"restricted is {self.restricted!r}, which must be one array. Join its parts.")
        slopes = jax.grad(lambda beta, u: joint.value({**params, self.restricted: beta}, u), (0, 1))
        axes = jnp.eye(beta.size).reshape(-1, *beta.shape)
        own, pushes = jax.vmap(lambda axis: jax.jvp(lambda beta: slopes(beta, mode), (beta,), (axis,))[1])(
            axes
        )
        moves = jax.vmap(lambda push: precision.solve(joint.nesting, push))(pushes)
        regained = sum(jnp.tensordot(pushes[name], moves[name], ((1, 2), (1, 2))) for name in moves)
        root, log_volume = covariance_root(-own.reshape(beta.size, -1) - regained)
        directions = jax.tree.map(lambda leaf: jnp.tensordot(root, leaf, 1), (axes, moves))
        return directions, log_volume + beta.size / 2 * math.log(2 * math.pi)

    def fixed_effects(self, params: Any, obs: Any) -> Array:
        """For a restricted likelihood: numbers that differ if its fixed effects do, at the same parameters.

        They are the eigenvalues of their information, and then how well they alone fit the rows. The eigenvalues are
        not enough: they are the same for any one standardised covariate, or any one factor of a balanced design.
        """
        joint, beta = Joint(self, obs), params[self.restricted]

        def value(flat: Array) -> Array:
            return joint.rows({**params, self.restricted: flat.reshape(beta.shape)}, joint.zero()).sum()

        slope, precision = slope_and_precision(value, beta.ravel())
        best = beta.ravel() + jnp.linalg.solve(precision, slope)
        return jnp.append(jnp.linalg.eigvalsh(precision), value(best))

    def _shaped(self, by_level: ByLevel) -> dict[str, Array]:
        return {own.name: by_level[own.name].reshape(-1, *own.shape) for own in self.effects}

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        return self._expansion(log_joint, params, obs)[0].mode

    def means(self, fn: Any, log_joint: LogJoint, params: Any, obs: Any) -> Means:
        if fn is not None:
            raise ModelError(
                "For a multilevel model, expect takes no fn. Average it over the results of emjax.draw."
            )
        z = self._expansion(log_joint, params, obs)[0]
        return Means(z.mode, jnp.array(False), self._variances(z))

    def _variances(self, z: Expansion) -> Any:
        return self._shaped({name: jnp.diagonal(own, 0, 1, 2) for name, own in z.cov.levels.items()})

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        mode, precision = (joint := Joint(self, obs)).search(params)
        noise = jax.vmap(lambda key: precision.noise(joint.nesting, key))(jax.random.split(key, count))
        return jax.vmap(self._shaped)(jax.tree.map(jnp.add, mode, noise))

    def increments(self, params: Any, obs: Any) -> Array:
        """Each row's log density, with the effects at zero."""
        return (joint := Joint(self, obs)).rows(params, joint.zero())

    def misread(self, params: Any, obs: Any, report: Report | None = None) -> Array:
        """The rows that depend on an index that is out of range."""
        zero = {own.name: jnp.zeros(own.shape) for own in self.effects}
        return jax.vmap(
            lambda row: index_matters(lambda p, row: self.log_row(p, zero, row), params, row, report)
        )(obs["rows"])

    def faults(self, log_joint: LogJoint, params: Any, obs: Any, key: Any, report: Report | None) -> Any:
        """Where z is zero."""
        return (
            self.misread(params, obs, report).any(),
            ~jnp.isfinite(self.increments(params, obs)).all(),
            None,
        )

    def correction(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        joint = Joint(self, obs)
        mode, ends = joint.mode(params), np.cumsum([factor.size for factor in joint.nesting.factors])
        rows, levels = joint.precisions(params, mode)

        def of_factor(factor: Factor, end: int) -> Array:
            name, own = factor.name, slice(end - factor.size, end)

            def by_level(values: Array) -> Array:
                return jax.ops.segment_sum(values, joint.nesting.codes[name], len(factor.labels))

            def heights(move: Array) -> Array:
                u = {**mode, name: mode[name] + move}
                return by_level(joint.rows(params, u)) + joint.levels(params, u)[name]

            roots = jax.vmap(covariance_root)(by_level(rows[:, own, own]) + levels[name])[0].swapaxes(0, 1)
            return lacking(
                lambda t: jax.vmap(heights)(t.reshape(factor.size, -1, 1) * roots).ravel(),
                factor.entries,
                stretched(_CHECK_NODES, 1),
            )

        return sum(map(of_factor, joint.nesting.factors, ends), jnp.zeros(()))

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> str | None:
        kinds = [RESTRICTED] * (self.restricted is not None) + [APPROXIMATE] * (
            not Joint(self, obs).is_quadratic(params)
        )
        return "; ".join(kinds) or None


class Joint:
    """The log-joint of one data set, as a function of effects that are flat within each level."""

    def __init__(self, posterior: Multilevel, obs: Any) -> None:
        self._log_row, self._rows = posterior.log_row, obs["rows"]
        self._effects = {own.name: own for own in posterior.effects}
        self.nesting: Nesting = obs["nesting"]

    def zero(self) -> ByLevel:
        return {factor.name: jnp.zeros((len(factor.labels), factor.size)) for factor in self.nesting.factors}

    def rows(self, params: Any, u: ByLevel) -> Array:
        return jax.vmap(self._row, (None, 0, 0))(params, self._by_row(u), self._rows)

    def levels(self, params: Any, u: ByLevel) -> ByLevel:
        return {name: jax.vmap(self._level(name, params))(own) for name, own in u.items()}

    def value(self, params: Any, u: ByLevel) -> Array:
        return self.rows(params, u).sum() + sum(own.sum() for own in self.levels(params, u).values())

    def precisions(self, params: Any, u: ByLevel) -> tuple[Array, ByLevel]:
        """Minus the Hessian of each row's term, and of each level's."""

        def of_row(own: Array, row: Any) -> Array:
            return slope_and_precision(lambda own: self._row(params, own, row), own)[1]

        def of_levels(name: str) -> Array:
            return jax.vmap(lambda own: slope_and_precision(self._level(name, params), own)[1])(u[name])

        return jax.vmap(of_row)(self._by_row(u), self._rows), {name: of_levels(name) for name in u}

    def is_quadratic(self, params: Any) -> bool:
        def terms(held: Any, own: Array) -> Array:
            parts = self._split(own)
            return self._row(held[0], own, held[1]) + sum(
                self._level(name, held[0])(parts[name]) for name in parts
            )

        row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self._rows)
        size = sum(factor.size for factor in self.nesting.factors)
        return is_quadratic(terms, (params, row), jax.ShapeDtypeStruct((size,), jnp.result_type(float)))

    def mode(self, params: Any, known: Precision | None = None) -> ByLevel:
        """With its implicit derivative. If the log-joint is quadratic, its precision is `known`."""
        slope = jax.grad(lambda u: self.value(params, u))

        def by_two_steps() -> tuple[ByLevel, Precision]:
            """The second takes out the rounding of the first."""
            assert known is not None
            step = lambda _, u: jax.tree.map(jnp.add, u, known.solve(self.nesting, slope(u)))  # noqa: E731
            return lax.fori_loop(0, 2, step, self.zero()), known

        found, precision = self.search(params) if known is None else without_gradient(by_two_steps)

        def against(hessian: Callable[[ByLevel], ByLevel], vector: ByLevel) -> ByLevel:
            solve = lambda _, right: jax.tree.map(jnp.negative, precision.solve(self.nesting, right))  # noqa: E731
            return lax.custom_linear_solve(hessian, vector, solve, symmetric=True)

        return lax.custom_root(slope, found, lambda _, u: u, against)

    def search(self, params: Any) -> tuple[ByLevel, Factored]:
        """The mode that is uphill of zero, or NaN; and the precision there. Neither has a derivative."""
        return without_gradient(lambda: self._climb(params))

    def _climb(self, params: Any) -> tuple[ByLevel, Factored]:
        """Newton's method, with steps halved until they gain. Where the log-joint is not concave, it is made so."""
        value_and_slope = jax.value_and_grad(lambda u: self.value(params, u))
        enough = by_precision(*_SETTLED) * sum(factor.entries for factor in self.nesting.factors)

        @jax.jit
        def newton(u: ByLevel, caution: Array) -> tuple[Array, ByLevel, Any, Factored]:
            (value, slope), (rows, levels) = value_and_slope(u), self.precisions(params, u)
            rows, levels = jax.tree.map(lambda own: _upright(own, caution), (rows, levels))
            ridge = 10.0 ** jnp.maximum(caution - 1, 0) - 1
            levels = {
                name: own + ridge * jnp.eye(own.shape[1]) * (1 + jnp.abs(own)) for name, own in levels.items()
            }
            precision = Precision.of(self.nesting, rows, levels).factored()
            move = precision.solve(self.nesting, slope)
            return value, move, sum(jnp.vdot(move[name], slope[name]) for name in move), precision

        def step(state: Any) -> Any:
            u, _, caution, _, count = state
            value, move, gain, precision = newton(u, caution)
            moved = lambda length: jax.tree.map(lambda a, b: a + length * b, u, move)  # noqa: E731
            sound, rounding = jnp.isfinite(gain), 64 * epsilon() * jnp.abs(value)

            def loses(length: Array) -> Array:
                return (
                    sound
                    & ~(self.value(params, moved(length)) >= value - rounding)
                    & (length > 0.5**_MOST_HALVINGS)
                )

            u = select(sound, moved(lax.while_loop(loses, lambda length: length / 2, jnp.ones(()))), u)
            count = jnp.where(jnp.isfinite(value) & (caution < 12), count + 1, _MOST_STEPS)
            return u, precision, jnp.where(sound, 0, caution + 1), (caution == 0) & (gain <= enough), count

        count = jnp.zeros((), int)
        start = (
            self.zero(),
            zeros_for(jax.eval_shape(newton, self.zero(), count)[3]),
            count,
            jnp.array(False),
            count,
        )
        u, precision, _, settled, _ = lax.while_loop(
            lambda state: ~state[3] & (state[4] < _MOST_STEPS), step, start
        )
        return jax.tree.map(lambda own: jnp.where(settled, own, jnp.nan), u), precision

    def _by_row(self, u: ByLevel) -> Array:
        def at(name: str) -> Array:
            return (
                u[name]
                .at[self.nesting.codes[name]]
                .get(mode="promise_in_bounds", wrap_negative_indices=False)
            )

        return jnp.concatenate([at(factor.name) for factor in self.nesting.factors], 1)

    def _split(self, own: Array) -> ByLevel:
        parts = lax.split(own, [factor.size for factor in self.nesting.factors])
        return {factor.name: part for factor, part in zip(self.nesting.factors, parts, strict=True)}

    def _row(self, params: Any, own: Array, row: Any) -> Array:
        effects = {name: part.reshape(self._effects[name].shape) for name, part in self._split(own).items()}
        return self._log_row(params, effects, row)

    def _level(self, name: str, params: Any) -> Callable[[Array], Array]:
        own = self._effects[name]
        return lambda flat: jnp.sum(own.log_density(params, flat.reshape(own.shape)))


def _upright(precisions: Array, caution: Array) -> Array:
    """With caution, a term that curves upward counts as curving down as much."""
    return jnp.where(
        (caution > 0) & (jnp.trace(precisions, 0, 1, 2) < 0)[:, None, None], -precisions, precisions
    )

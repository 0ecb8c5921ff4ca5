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
from jax import Array

from emjax._arrays.control import take
from emjax._arrays.precision import by_precision
from emjax._data.nesting import Factor
from emjax._data.trees import with_defaults
from emjax._errors import ModelError
from emjax._runtime.compiled import compiled, compiled_within
from emjax._sparse.elimination import inner
from emjax._symbolic.indices import Report, index_matters
from emjax.posteriors._belief import Means
from emjax.posteriors._normal.effects import Correlated, Effects, alone, normalisers
from emjax.posteriors._normal.gaussian import covariance_root, slope_and_precision
from emjax.posteriors._normal.grids import stretched
from emjax.posteriors._normal.joint import ByLevel, Joint
from emjax.posteriors._normal.laplace import APPROXIMATE, Expanded, Expansion, lacking
from emjax.posteriors._points import LogJoint, Points

RESTRICTED = "restricted (REML)"
#: Of the rule that checks the approximation along each axis. It reaches 80 standard deviations, to meet other modes.
_CHECK_NODES = 49
#: A precision is singular, to rounding, if elimination leaves less than this share of some diagonal entry.
_SINGULAR = (1e-10, 1e-5)


class Covariance(NamedTuple):
    """The parts that Q needs. A matrix need not be symmetric, if it gives the same trace with one that is."""

    entries: Any  # on the nesting's pattern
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

    def posed(self, obs: Any) -> Joint:
        return Joint(self.log_row, self.effects, obs)

    def correlated(self) -> list[Correlated]:
        return [own for own in self.effects if isinstance(own, Correlated)]

    def of_path(self, params: Any, z: Any, obs: Any) -> Array:
        """The complete-data log-likelihood."""
        return self.posed(obs).kernel(params, _flat(z)) + normalisers(self.effects, params, obs["nesting"])

    def completed(self, params: Any, data: Any) -> Any:
        if not self.correlated():
            return params
        if not isinstance(params, dict):
            raise ModelError("With a structure from emjax.effects, the parameters must be a dict.")
        rough = params
        for own in self.correlated():
            rough = with_defaults(rough, own.start(jnp.ones(()), jnp.zeros(2)))
        if len(jax.tree.leaves(rough)) == len(jax.tree.leaves(params)):
            return params
        return with_defaults(params, _starts(self, rough, data))

    def core(self, obs: Any) -> int:
        return obs["nesting"].pattern.schedule.side

    def first_guess(self, obs: Any) -> Any:
        return jax.ShapeDtypeStruct((1, obs["nesting"].entries), jnp.result_type(float))

    def resumed(self, log_joint: LogJoint, params: Any, obs: Any, start: Array) -> tuple[Points, Array]:
        z, value, mode = _expanded(self, params, obs, start)
        return Points.single(z, value), mode

    def _expansion(self, log_joint: LogJoint, params: Any, obs: Any) -> tuple[Expansion, Array]:
        return _expanded(self, params, obs, self._origin(obs))[:2]

    def _origin(self, obs: Any) -> Array:
        return jnp.zeros(self.first_guess(obs).shape)

    def expanded(self, params: Any, obs: Any, start: Array) -> tuple[Expansion, Array, Array]:
        """The E-step, the log-likelihood, and the mode as a start for the next search."""
        joint, nesting = self.posed(obs), obs["nesting"]
        exact, field = joint.is_quadratic(params), joint.field(params)
        normal = field.normal(start, quadratic=exact)

        def solve(vector: ByLevel) -> ByLevel:
            return nesting.split(field.solve(normal.factors, nesting.joined(vector)[None])[0])

        mode = nesting.split(normal.mode[0])
        directions, volume = self._restriction(joint, params, mode, solve)
        cov = Covariance(take(normal.covariance, 0), directions)
        shift = None if exact else solve(jax.grad(lambda u: self._curving(joint, params, u, cov))(mode))
        volume += (nesting.entries * math.log(2 * math.pi) - normal.factors.log_determinant[0]) / 2
        return (
            Expansion(self._shaped(mode), shift, cov),
            self.of_path(params, mode, obs) + volume,
            normal.mode,
        )

    def joint(self, log_joint: LogJoint, params: Any, z: Expansion, obs: Any) -> Array:
        joint, mode = self.posed(obs), _flat(z.mode)
        rest = self._curving(joint, params, mode, z.cov) + normalisers(self.effects, params, joint.nesting)
        if z.shift is None:
            return joint.kernel(params, mode) + rest
        return sum(jax.jvp(lambda u: joint.kernel(params, u), (mode,), (z.shift,)), rest)

    def _curving(self, joint: Joint, params: Any, u: ByLevel, cov: Covariance) -> Array:
        """½ Σ : ∇²f."""
        total = -inner(joint.precisions(params, u), cov.entries)
        if cov.restricted is not None:
            total += jax.vmap(lambda own: jax.grad(jax.grad(self._along(joint, params, u, own)))(0.0))(
                cov.restricted
            ).sum()
        return total / 2

    def _along(self, joint: Joint, params: Any, u: ByLevel, direction: Any) -> Callable[[Array], Array]:
        def value(t: Array) -> Array:
            beta, moved = jax.tree.map(lambda a, b: a + t * b, (params[self.restricted], u), direction)
            return joint.kernel({**params, self.restricted: beta}, moved)

        return value

    def _restriction(
        self, joint: Joint, params: Any, mode: ByLevel, solve: Callable[[ByLevel], ByLevel]
    ) -> tuple[Any, Any]:
        """The directions, and what the log-likelihood gains."""
        if self.restricted is None:
            return None, 0
        if not isinstance(params, dict) or self.restricted not in params:
            raise ModelError(f"restricted is {self.restricted!r}, which is no key of the parameters.")
        if not hasattr(beta := params[self.restricted], "shape"):
            raise ModelError(f"restricted is {self.restricted!r}, which must be one array. Join its parts.")
        slopes = jax.grad(lambda beta, u: joint.kernel({**params, self.restricted: beta}, u), (0, 1))
        axes = jnp.eye(beta.size).reshape(-1, *beta.shape)
        own, pushes = jax.vmap(lambda axis: jax.jvp(lambda beta: slopes(beta, mode), (beta,), (axis,))[1])(
            axes
        )
        moves = jax.vmap(solve)(pushes)
        regained = sum(jnp.tensordot(pushes[name], moves[name], ((1, 2), (1, 2))) for name in moves)
        root, log_volume = covariance_root(-own.reshape(beta.size, -1) - regained)
        directions = jax.tree.map(lambda leaf: jnp.tensordot(root, leaf, 1), (axes, moves))
        return directions, log_volume + beta.size / 2 * math.log(2 * math.pi)

    def fixed_effects(self, params: Any, obs: Any) -> Array:
        """For a restricted likelihood: numbers that differ if its fixed effects do, at the same parameters.

        They are the eigenvalues of their information, and then how well they alone fit the rows. The eigenvalues are
        not enough: they are the same for any one standardised covariate, or any one factor of a balanced design.
        """
        joint, beta = self.posed(obs), params[self.restricted]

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

    def row_normals(self, params: Any, obs: Any) -> tuple[Array, Array]:
        """The mode of each row's own effects, and their covariance."""
        joint = self.posed(obs)
        normal = joint.field(params).normal(self._origin(obs), quadratic=joint.is_quadratic(params))
        lower = normal.covariance[0][0]
        return joint.by_row(joint.nesting.split(normal.mode[0])), (lower + lower.mT) / 2

    def _variances(self, z: Expansion) -> Any:
        levels = z.cov.entries[1]
        blocks = {own.name: own.blocks(levels[own.name], len(z.mode[own.name])) for own in self.effects}
        return self._shaped({name: jnp.diagonal(own, 0, 1, 2) for name, own in blocks.items()})

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        draws = self.posed(obs).field(params).draws(self._origin(obs), jax.random.split(key, count))
        return jax.vmap(lambda z: self._shaped(obs["nesting"].split(z[0])))(draws)

    def increments(self, params: Any, obs: Any) -> Array:
        """Each row's log density, with the effects at zero."""
        return (joint := self.posed(obs)).rows(params, joint.zero())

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

    def breaches(self, density: LogJoint, params: Any, obs: Any) -> dict[str, Array]:
        nesting, found = obs["nesting"], {}
        for own in (own for own in self.correlated() if not own.always_proper):
            entries = alone({own.name: own.weights(params)}, nesting)
            left = nesting.split(nesting.pattern.factored(entries).remainders(nesting.pattern.schedule))[
                own.name
            ]
            diagonal = own.blocks(entries[1][own.name], len(left))[:, 0]
            message = (
                f"The precision of {own.name!r} is not positive definite at these parameters. Constrain them so that "
                "it is. If it is singular, as a spline's penalty is, add a multiple of the identity."
            )
            found[message] = ~jnp.all(left > by_precision(*_SINGULAR) * jnp.abs(diagonal))
        return found

    def correction(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        joint = self.posed(obs)
        mode = joint.nesting.split(joint.field(params).mode(self._origin(obs))[0])
        rows, levels = joint.precisions(params, mode)

        def of_factor(factor: Factor) -> Array:
            name, own, effects = factor.name, joint.columns(factor.name), joint.effects[factor.name]

            def heights(move: Array) -> Array:
                moved = joint.summed(name, joint.rows(params, {**mode, name: mode[name] + move}))
                return moved + effects.by_level(params, mode[name], move, joint.nesting)

            precision = joint.summed(name, rows[:, own, own]) + effects.blocks(
                levels[name], len(factor.labels)
            )
            roots = jax.vmap(covariance_root)(precision)[0].swapaxes(0, 1)
            return lacking(
                lambda t: jax.vmap(heights)(t.reshape(factor.size, -1, 1) * roots).ravel(),
                factor.entries,
                stretched(_CHECK_NODES, 1),
            ).sum()

        return sum(map(of_factor, joint.nesting.factors), jnp.zeros(()))

    def description(self, log_joint: LogJoint, params: Any, obs: Any) -> str | None:
        approximate = not self.posed(obs).is_quadratic(params)
        return "; ".join([RESTRICTED] * (self.restricted is not None) + [APPROXIMATE] * approximate) or None


_expanded = compiled_within(Multilevel.expanded)


def _flat(z: Any) -> ByLevel:
    return {name: own.reshape(len(own), -1) for name, own in z.items()}


@compiled
def _starts(posterior: Multilevel, params: Any, data: Any) -> Any:
    """Of every structure. Its effects begin as spread as one row alone would leave them, whatever the rows' scale."""
    joint, found = posterior.posed(take(data, 0)), dict[str, Any]()
    slopes, precisions = joint.expanded_rows(params, joint.zero())
    for own in posterior.correlated():
        column = joint.columns(own.name).start
        slope, precision = slopes[:, column], jnp.abs(precisions[:, column, column])
        # A slope that all rows share belongs to the intercept.
        scores = joint.summed(own.name, slope - precision * slope.sum() / precision.sum())
        sd = jax.lax.rsqrt(precision.mean())
        found = with_defaults(found, own.start(jnp.where((sd > 0) & jnp.isfinite(sd), sd, 1), scores))
    return jax.lax.stop_gradient(found)

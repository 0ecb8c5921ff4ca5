"""The log posterior as a function of free coordinates: all that a method sees."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from emjax._errors import InputError, ModelError
from emjax._evaluators.chains import Chains
from emjax._evaluators.markov import fast_path
from emjax._evaluators.oakes import difference_steps
from emjax._evaluators.parts import Chunk, Sample
from emjax._evaluators.points import e_step, user_totals
from emjax._evaluators.pointwise import GenericPath
from emjax._evaluators.problem import Problem
from emjax._evaluators.sums import Matrices, Sums
from emjax._jax.control import all_finite, by_precision, epsilon, once_if
from emjax._jax.derivatives import derivatives
from emjax._limits import check_dense
from emjax._objective.blocks import blocks_for
from emjax._objective.matrix_free import read_without_matrices
from emjax._objective.point import Local, Point, Reading, read
from emjax._objective.spectrum import decompose
from emjax._objective.surrogate import Surrogate
from emjax._solvers.blocks import Blocks
from emjax._solvers.line_integral import Accuracy, integrate
from emjax._solvers.newton import Workspace, resolved_gain
from emjax._solvers.polytope import Polytope
from emjax.constraints._coordinates import Coordinates

KINDS = ("observed", "louis", "oakes", "sem", "complete", "missing", "empirical")

_WITHOUT_MATRICES = "Auto(), EM() and EMGradient() fit without one."

#: Enough to settle the sign of a gain.
_SIGN = Accuracy(relative=0.3, absolute=0.0, fewest=1, most=8)


def check_kind(kind: Any, kinds: tuple[str, ...], argument: str = "kind") -> None:
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{argument} must be one of {', '.join(map(repr, kinds))}; got {kind!r}.")


class Gain(NamedTuple):
    """A rise in the log posterior, and how far below zero Monte Carlo error could put it."""

    value: Array
    slack: Array


class Objective:
    """A model and its data, as functions of the vector x of free coordinates. The prior is included.

    `fit` and `step` pass one to a method. What the fit already knows at the method's own x costs no
    further pass over the data.
    """

    def __init__(self, problem: Problem, sample: Sample | None, *, differentiable: bool = False) -> None:
        self._problem, self._model, self._differentiable = problem, problem.model, differentiable
        self._totals = False  # whether each pass also sums the model's own statistics
        self._generic = GenericPath(problem, sample, through=differentiable)
        self._path: Any = fast_path(problem) if problem.fast else self._generic
        self._known: Point | None = None
        self._polytope: Polytope | None = None  # the linear constraints of the method, if it has any

    @property
    def coordinates(self) -> Coordinates:
        """The map between x and the parameters."""
        return self._problem.coordinates

    @property
    def n_obs(self) -> Array:
        """The sample size."""
        return self._problem.n_obs

    def value(self, x: Array) -> Array:
        """The log-likelihood plus the log prior. NaN if the model has no likelihood; `gain` still works."""
        return self._at(x).value

    def score(self, x: Array) -> Array:
        """The gradient of `value`, by Fisher's identity."""
        return self._at(x).score

    def gain(self, x: Array, y: Array) -> Array:
        """`value(y) - value(x)`, reliable in sign: where that is unknown or lost in rounding, from the score."""
        return self._gain(self._at(x), self._at(y), True).value

    def e_step(self, x: Array) -> Surrogate:
        """Q(· | x)."""
        return Surrogate(self, self._at(x))

    def information(self, x: Array, kind: str = "observed") -> Array:
        """A dense information matrix. The kinds are those of `emjax.information`."""
        check_kind(kind, KINDS)
        check_dense(len(x), "The information", _WITHOUT_MATRICES)
        if kind == "empirical":
            return self._score_spread(x) - self._prior_hessian(x)
        if kind == "complete":
            return -self.e_step(x).hessian(x)
        if kind == "sem":
            return self._by_differences(x)
        _, (complete, missing, _) = self._curvature(x, self._identity(kind))
        return missing if kind == "missing" else complete - missing

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return blocks_for(self._problem)

    @property
    def _exact(self) -> bool:
        """Whether the score is the gradient of a known value, to rounding."""
        return self._model._has_likelihood and self._model.posterior._exact and not self._problem.sampled

    def _workspace(self) -> Workspace | None:
        return None if self._model.m_step is not None else Workspace.blank(self._blocks)

    def _knowing(self, point: Point) -> "Objective":
        objective = copy.copy(self)
        objective._known = point
        return objective

    def _at(self, x: Array) -> Point:
        if self._known is not None and x is self._known.x:
            return self._known
        return self._point(x, self._path.sums(x, self._totals))

    def _prior(self, x: Array) -> Array:
        return self._model._prior(self.coordinates.from_free(x))

    def _prior_hessian(self, x: Array) -> Any:
        return 0 if self._model.log_prior is None else derivatives(jax.grad(self._prior), x)[1]

    def _score_spread(self, x: Array) -> Array:
        """The centred sum of squares of the units' scores. Exactly zero for a score that is the same in every unit."""
        count, total, products = self._generic.score_moments(x)
        spread = products - jnp.outer(total, total) / count
        varies = ~(jnp.diagonal(spread) <= 16 * epsilon() * jnp.diagonal(products))
        return jnp.where(varies & varies[:, None], spread, 0)

    def _score_through(self, x: Array) -> Array:
        """The score, with derivatives that pass through the E-step."""
        return self._path.score(x) + jax.grad(self._prior)(x)

    def _identity(self, kind: str) -> str:
        posterior = self._model.posterior
        if kind not in ("louis", "oakes"):
            return self._problem.identity
        if kind not in posterior._identities:
            reason = {
                "louis": "its points carry only low moments of z, and Louis's variance needs more",
                "oakes": "its draws have no derivative",
            }[kind]
            raise ModelError(
                f'kind="{kind}" would be wrong for {posterior._name()}: {reason}. Use "observed".'
            )
        return kind

    def _curvature(self, x: Array, identity: str) -> tuple[Sums, Matrices]:
        check_dense(len(x), "The information", _WITHOUT_MATRICES)
        path = self._path if identity == self._problem.identity else self._generic
        sums, (complete, missing, noise) = path.curvature(x, self._totals, identity)
        if identity == "louis" and self._problem.identity == "oakes":
            # Only the user knows whether their points carry the moments that Louis's variance needs.
            other = self._generic.curvature(x, False, "oakes")[1].missing
            scale = jnp.sqrt(jnp.abs(jnp.diagonal(complete)))
            missing = jnp.where(
                jnp.all(jnp.abs(missing - other) <= 0.01 * scale * scale[:, None]), missing, jnp.nan
            )
        complete -= self._prior_hessian(x)
        return sums, Matrices((complete + complete.T) / 2, (missing + missing.T) / 2, noise)

    def _by_differences(self, x: Array) -> Array:
        """Meilijson's (1989) EM-aided differentiation: differences of the scores that E-steps give."""
        if self._problem.sampled:
            raise ModelError(
                f'kind="sem" would be wrong for {self._model.posterior._name()}: differences magnify its noise. '
                'Use "observed".'
            )
        curvature = jnp.abs(jnp.diagonal(self.e_step(x).hessian(x)))
        steps = difference_steps(x, curvature, self.n_obs, self.coordinates._logarithmic())
        scores = jax.lax.map(
            lambda move: self.score(x + move), jnp.concatenate([-jnp.diag(steps), jnp.diag(steps)])
        )
        rows = (scores[: len(x)] - scores[len(x) :]) / (2 * steps[:, None])
        return (rows + rows.T) / 2

    def _point(self, x: Array, sums: Sums) -> Point:
        prior, slope = jax.value_and_grad(self._prior)(x)
        magnitude = sums.magnitude + jnp.abs(prior)
        # A density's own terms may be far larger than their sum, as with large counts. Allow for some of that.
        rounding = 16 * epsilon() * magnitude + jnp.minimum(0.1, by_precision(1e-10, 2e-4) * magnitude)
        value, score, curved = sums.log_likelihood + prior, sums.score + slope, jnp.array(False)
        return Point(
            x,
            value,
            sums.log_likelihood,
            rounding,
            score,
            sums.statistics,
            sums.totals,
            sums.imprecise,
            curved,
            None,
            sums.chains,
        )

    def _curved(self, x: Array, identity: str | None = None) -> Point:
        """The point with its dense second derivatives, in one pass."""
        sums, (complete, missing, noise) = self._curvature(x, identity or self._problem.identity)
        point = self._point(x, sums)
        return self._with_information(point, complete - missing, complete, noise)

    def _with_information(self, point: Point, observed: Array, complete: Array, noise: Array | None) -> Point:
        seen, face = (point.score, observed, complete), None
        if self._polytope is not None:
            seen, face = self._polytope.restrict(point.x, *seen)
        spectrum = decompose(point.x, *seen, self.coordinates._edges(point.x), self.n_obs)
        reading = read(point.x, seen[1], complete, noise, spectrum)
        if self._polytope is not None:
            outside = self._polytope.violated(point.x)
            reading = reading._replace(distance=jnp.where(outside, jnp.inf, reading.distance))
        local = Local(reading, observed, complete, noise, spectrum, face=face)
        return point._replace(curved=jnp.array(True), local=local)

    def _evaluate(self, x: Array, curved: Any, tol: Array, blank: Point) -> Point:
        """The point, with second derivatives if `curved`. A Python bool compiles only what it needs."""

        def plain() -> Point:
            return self._at(x)._replace(local=blank.local)

        if self._problem.dense:
            flat = not curved if isinstance(curved, bool) else ~curved
            return once_if(curved, lambda: self._curved(x), once_if(flat, plain, blank))
        point = plain()
        local = once_if(curved, lambda: self._without_matrices(point, tol), blank.local)
        return point._replace(curved=jnp.asarray(curved), local=local)

    def _without_matrices(self, point: Point, tol: Array) -> Local:
        q = Surrogate(self, point)
        factor = self._blocks.factor(q._curvature, point.x)

        def product(v: Array) -> Array:
            try:
                return -jax.jvp(self._score_through, (point.x,), (v,))[1]
            except (NotImplementedError, ValueError):  # an E-step with no derivative
                step = jnp.sqrt(epsilon() * self.n_obs / jnp.sum((v / factor.scale) ** 2))
                return (point.score - self._score_through(point.x + step * v)) / step

        precondition = functools.partial(self._blocks.solve, factor)
        return read_without_matrices(product, precondition, point.score, factor.scale, tol)

    def _blank(self, curved: bool) -> Point:
        """Zeros in the shape of a point, made without tracing a pass."""
        problem, size = self._problem, self.coordinates.size
        zero, vector, no = jnp.zeros(()), jnp.zeros(size), jnp.array(False)

        def totals(chunk: Chunk) -> Any:
            params = self.coordinates.from_free(vector)
            cloud = e_step(self._model, params, chunk)
            return user_totals(self._model, cloud, cloud.weight, chunk, params)

        def dense() -> Local | None:
            matrix = jnp.zeros((size, size))
            return self._with_information(point, matrix, matrix, matrix if problem.sampled else None).local

        def zeros(fn: Any) -> Any:
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(fn))

        statistics = jnp.zeros(self._path.shape) if problem.fast else None
        own = zeros(lambda: self._generic.sweep(totals)) if self._totals else None
        point = Point(
            vector, zero, zero, zero, vector, statistics, own, no if problem.fast else None, no, None
        )
        if problem.chained:
            point = point._replace(chains=Chains.blank(problem))
        if not curved:
            return point
        sparse = Local(Reading(zero, no, no, no, vector, zero, zero), escape=vector)
        return point._replace(local=zeros(dense) if problem.dense else sparse)

    def _finite(self, point: Point) -> Array:
        value = point.value if self._model._has_likelihood else point.rounding
        return all_finite((point.x, value, point.score))

    def _gain(self, old: Point, new: Point, needed: Any) -> Gain:
        step = new.x - old.x
        ends = old.score @ step, new.score @ step
        difference, trapezoid, slack = new.value - old.value, (ends[0] + ends[1]) / 2, jnp.zeros(())
        if old.local is not None and old.local.noise is not None:
            slack = 3 * jnp.sqrt(jnp.abs(step @ old.local.noise @ step))
        if self._model._has_likelihood and self._model.posterior._exact:
            return Gain(resolved_gain(difference, trapezoid, old.rounding + new.rounding), slack)
        # Under an approximate rule the score is not quite the gradient of the value, and the fit ends where
        # the score vanishes. So when the two disagree about a small gain, the score decides.
        agree = (jnp.abs(difference) > 1) | (jnp.abs(difference - trapezoid) <= jnp.abs(trapezoid) / 4)
        if self._problem.sampled and old.local is not None and old.local.complete is not None:
            # Within a standard error the score is straight, and one more pass would add only noise.
            short = step @ old.local.complete @ step + jnp.abs(ends[0]) + jnp.abs(ends[1]) <= 1
            difference, agree = jnp.where(short, trapezoid, difference), agree | short
        accuracy = _SIGN._replace(absolute=slack)
        integral = integrate(lambda t: self.score(old.x + t * step) @ step, ends, accuracy, needed & ~agree)
        return Gain(jnp.where(agree, difference, integral.value), slack)

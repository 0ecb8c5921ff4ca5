"""The log posterior as a function of free coordinates: all that a method sees.

This is where a fit is split. What is marked `compiled_for_host` touches the data or the user's functions, and is
traced. The rest is arithmetic of parameter size, which a plain call does in NumPy.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import either, once_if, zeros_for
from emjax._arrays.derivatives import derivatives
from emjax._arrays.host import Array, host, remembered, xp
from emjax._arrays.lanes import lane_by_lane
from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import by_precision, epsilon, float_type
from emjax._convergence.point import Local, Point, Proximity, proximity_of
from emjax._convergence.spectrum import Spectrum, decompose
from emjax._errors import InputError, ModelError
from emjax._limits import check_dense
from emjax._model import Model
from emjax._objective.blocks import blocks_for
from emjax._objective.derived import Derivation
from emjax._objective.interface import Objective
from emjax._objective.matrix_free import without_matrices
from emjax._objective.quadratic import quadratic_coordinates
from emjax._objective.surrogate import QFunction
from emjax._passes.by_lookups import ByLookups
from emjax._passes.by_moments import ByMoments
from emjax._passes.by_statistics import ByStatistics
from emjax._passes.chains import Chains
from emjax._passes.evaluator import Evaluator, evaluator_for
from emjax._passes.oakes import difference_steps
from emjax._passes.parts import Sample
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._passes.route import Passes, Route
from emjax._passes.sparse_design import SparseDesign
from emjax._passes.sums import Matrices, Sums
from emjax._passes.totals import totals_shapes
from emjax._runtime.compiled import FEW_RUNS, SOME_RUNS, Shares, begin_compiling, compiled_for_host
from emjax._solvers.blocks import Blocks
from emjax._solvers.line_integral import Accuracy, integrate
from emjax._solvers.newton import Workspace, resolved_gain
from emjax._solvers.polytope import Face, Polytope
from emjax.constraints._base import Edges
from emjax.constraints._coordinates import Coordinates
from emjax.posteriors._sequences.pooled import System

KINDS = ("observed", "louis", "oakes", "sem", "complete", "missing", "empirical")
_WITHOUT_MATRICES = "Auto(), EM() and EMGradient() fit without one."
#: Enough to settle the sign of a gain.
_SIGN = Accuracy(relative=0.3, absolute=0.0, fewest=1, most=8)


#: No guess at rounding may excuse a larger fall in the log-likelihood than this.
_MOST_ROUNDING = 0.1


def check_kind(kind: Any, kinds: tuple[str, ...], argument: str = "kind") -> None:
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"{argument} must be one of {', '.join(map(repr, kinds))}; got {kind!r}.")


class Gain(NamedTuple):
    """A rise in the log posterior, and how far below zero Monte Carlo error could put it."""

    value: Array
    slack: Array


class _Pass(NamedTuple):
    """What a pass returns. Those of several shares of the data add up to that of the whole."""

    sums: Sums
    prior: tuple[Array, Array]  # its value and its gradient
    matrices: Matrices | None
    edges: Edges | None


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["problem", "sample", "polytope", "known", "fallen_back", "start"],
    meta_fields=["differentiable"],
)
@dataclass(frozen=True, eq=False)
class LogPosterior(Objective):
    problem: Problem
    sample: Sample | None = None
    polytope: Polytope | None = None  # the linear constraints of the method, if it has any
    known: Point | None = None  # what `at` gives with no pass
    # In a compiled loop, which holds both forms of the route: whether this start is on the plain one.
    fallen_back: Array | None = None
    differentiable: bool = False
    start: Any = None  # the mode of z from which a pass searches, if the problem keeps one

    @property
    def route(self) -> Route:
        return self.problem.route

    @property
    def coordinates(self) -> Coordinates:
        return self.problem.coordinates

    @property
    def n_obs(self) -> Array:
        return remembered(_sample_size, self.problem)

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def evaluator(self) -> Evaluator:
        sample = self.sample and self.sample.typed()
        return evaluator_for(self.problem, sample, through=self.differentiable, start=self.start)

    @property
    def derivation(self) -> Derivation:
        return remembered(Derivation, self.problem)

    @property
    def by_design(self) -> bool:
        """Whether the host takes the passes itself, by sparse products."""
        wanted = host() is not None and self.route.derived and not self.route.totals and not for_accelerator()
        return wanted and remembered(SparseDesign.suits, self.problem)

    def both_ways(self) -> tuple["LogPosterior", "LogPosterior"]:
        """With the route's shortcuts, and without."""
        own = dataclasses.replace(self, fallen_back=None)
        return own, dataclasses.replace(own, problem=self.problem.fallen_back(), known=None)

    def on_own_scale(self) -> "LogPosterior":
        """As a function of the parameters' own entries, in one vector."""
        return dataclasses.replace(self, problem=self.problem.on_own_scale(), known=None)

    def entries(self, x: Array) -> Array:
        """The argument of `on_own_scale()` that x stands for."""
        return ravel_pytree(self.coordinates.from_free(x))[0]

    @property
    def pointwise(self) -> Pointwise:
        """For what sufficient statistics cannot give, such as the units' own scores."""
        return Pointwise(self.problem, self.sample and self.sample.typed(), through=self.differentiable)

    @property
    def blocks(self) -> Blocks:
        return remembered(blocks_for, self.problem)

    @property
    def exact(self) -> bool:
        """Whether the score is the gradient of a known value, to rounding."""
        return self.model.has_likelihood and self.model.posterior.exact and not self.problem.sampled

    def value(self, x: Array) -> Array:
        return self.at(x).value

    def score(self, x: Array) -> Array:
        return self.at(x).score

    def gain(self, x: Array, y: Array) -> Array:
        return self.gain_between(self.at(x), self.at(y), True).value

    def e_step(self, x: Array) -> QFunction:
        return QFunction(self, self.at(x))

    def information(self, x: Array, kind: str = "observed") -> Array:
        check_kind(kind, KINDS)
        check_dense(len(x), "The information", _WITHOUT_MATRICES)
        if kind == "empirical":
            return self.score_spread(x) - self.prior_hessian(x)
        if kind == "complete":
            return -self.e_step(x).hessian(x)
        if kind == "sem":
            return self._by_differences(x)
        _, (complete, missing, _) = self._curvature(x, self.identity(kind))
        return missing if kind == "missing" else complete - missing

    def knowing(self, point: Point) -> "LogPosterior":
        return dataclasses.replace(self, known=point)

    def workspace(self) -> Workspace | None:
        """For the first M-step, unless that has a closed form."""
        return None if self.model.m_step is not None else Workspace.blank(self.blocks)

    def at(self, x: Array) -> Point:
        """The value and the score, in one pass."""
        if self.known is not None and x is self.known.x:
            return self.known
        if self.fallen_back is not None:
            return self._either_way(lambda own: (own.at(x),))[0]
        if self.by_design:
            found = lane_by_lane(remembered(SparseDesign, self.problem).sums, _tables(self, x))
            host().add_passes(1)
            return self.point(x, *_from_statistics(self, x, *found)[:2])
        program, static = self._program(None)

        def by(objective: LogPosterior) -> Point:
            found = program(objective._started(), self._shares(), x, **static)
            return self.point(x, found.sums, found.prior)

        point = by(self)
        if self.route.passes is not Passes.CLASSES:
            return point
        # That pass does not set aside a class that is impossible for a unit.
        lacks_score = xp.isfinite(point.value) & ~xp.isfinite(point.score).all()
        return once_if(
            lacks_score,
            lambda: by(dataclasses.replace(self, problem=remembered(_by_beliefs, self.problem))),
            point,
        )

    def with_hessian(self, x: Array, identity: str | None = None) -> Point:
        """The same with the dense information, and what follows from it."""
        return self._analysed(*self._with_matrices(x, identity))

    def evaluate(self, x: Array, second_order: Any, tol: Array, before: Point) -> Point:
        """The point, with second derivatives if `second_order`. A Python bool traces only what it needs."""
        if self.route.small and host() is None:
            point, matrices, edges = self._with_matrices(x, None)
            return once_if(
                second_order,
                lambda: self._analysed(point, matrices, edges),
                point._replace(local=before.local),
            )

        def first_order() -> Point:
            return self.at(x)._replace(local=before.local)

        if self.problem.dense:
            flat = not second_order if isinstance(second_order, bool) else ~second_order
            return once_if(second_order, lambda: self.with_hessian(x), once_if(flat, first_order, before))
        point = first_order()
        if self.route.derived:  # a point that is lower will be refused
            second_order = second_order & ~(point.value < before.value - before.rounding - point.rounding)

        def measured(own: LogPosterior) -> tuple[None, Local]:
            return None, without_matrices(own, own.seen(point), tol)

        local = once_if(second_order, lambda: self._either_way(measured)[1], before.local)
        return point._replace(second_order=point.second_order | second_order, local=local)

    def seen(self, point: Point) -> Point:
        """Without what only a shortcut has, unless this route has one."""
        return (
            point
            if self.route.has_shortcut
            else point._replace(statistics=None, imprecise=None, gradient=None)
        )

    def _either_way(self, compute: Callable[["LogPosterior"], Any]) -> Any:
        """`compute` on this start's form of the route. The first of its results is a point, or None."""
        if self.fallen_back is None:
            return compute(self)
        quick, plain = self.both_ways()

        def plainly() -> Any:
            (point, *rest), blank = compute(plain), quick.blank(False)
            like = {name: getattr(blank, name) for name in ("statistics", "imprecise", "gradient")}
            return point and point._replace(**like), *rest

        return either(self.fallen_back, plainly, lambda: compute(quick))

    def _with_matrices(self, x: Array, identity: str | None) -> tuple[Point, Matrices, Edges | None]:
        def by(own: LogPosterior) -> tuple[Point, Any, Edges | None]:
            program, static = own._program(identity or own.problem.identity)
            found = program(own._started(), own._shares(), x, **static)
            point = own.at(x) if own.route.derived else own.point(x, found.sums, found.prior)
            # Only the host needs the edges from the program that it runs anyway.
            return point, found.matrices, None if host() is None else found.edges

        return self._either_way(by)

    def _analysed(self, point: Point, matrices: Matrices, edges: Edges | None) -> Point:
        complete, missing, noise = matrices
        return self.with_information(point, complete - missing, complete, noise, edges)

    def begin_compiling(self, starts: int, x: Array, second_order: bool) -> None:
        """On the host: have XLA make a pass while Python traces something else."""
        if self.by_design and not second_order:
            return
        program, static = self._program(self.problem.identity if second_order else None)
        begin_compiling(program, starts, self._started(), self._shares(), x, **static)

    def point(self, x: Array, sums: Sums, prior: tuple[Array, Array]) -> Point:
        """`prior` is the log prior and its gradient."""
        magnitude = sums.magnitude + xp.abs(prior[0])
        # A density's own terms may be far larger than their sum, as with large counts. Allow for some of that.
        rounding = 16 * epsilon() * magnitude + xp.minimum(
            _MOST_ROUNDING, by_precision(1e-10, 2e-4) * magnitude
        )
        value, score = sums.log_likelihood + prior[0], sums.score + prior[1]
        found = sums.statistics, sums.totals, sums.imprecise
        return Point(
            x,
            value,
            sums.log_likelihood,
            rounding,
            score,
            *found,
            xp.array(False),
            None,
            sums.chains,
            sums.gradient,
            sums.mode,
        )

    def with_information(
        self, point: Point, observed: Array, complete: Array, noise: Array | None, edges: Edges | None = None
    ) -> Point:
        seen, face = (point.score, observed, complete), None
        if self.polytope is not None:
            seen, face, outside = _on_face(self.polytope, point.x, *seen)
        quadratic = functools.partial(remembered, quadratic_coordinates, self.problem)
        spectrum = decompose(point.x, *seen, edges or self.coordinates.edges(point.x), self.n_obs, quadratic)
        proximity = proximity_of(point.x, seen[1], complete, noise, spectrum)
        if self.polytope is not None:
            proximity = proximity._replace(distance=xp.where(outside, np.inf, proximity.distance))
        local = Local(proximity, observed, complete, noise, spectrum, face=face)
        # A location far from zero rounds every residual by its own last bit, and the value with them.
        blur = 2 * epsilon() * xp.sum(xp.abs(point.x) * xp.sqrt(xp.abs(proximity.sharpness)))
        # A determinant in the value loses as many digits as a stretched direction's information does.
        blur = blur + 4 * epsilon() * xp.sum(spectrum.stretch)
        rounding = xp.fmax(point.rounding, xp.minimum(blur, _MOST_ROUNDING))
        return point._replace(second_order=xp.array(True), local=local, rounding=rounding)

    def blank(self, second_order: bool) -> Point:
        """Zeros in the shape of a point, made without tracing a pass."""
        problem, size = self.problem, self.coordinates.size
        zero, vector, no = np.zeros((), float_type()), np.zeros(size, float_type()), np.array(False)
        statistics, gradient = self._blank_sums()
        own = zeros_for(totals_shapes(problem)) if self.route.totals else None
        chains = Chains.blank(problem) if problem.chained else None
        local = Local(Proximity(zero, no, no, no, vector, zero, zero), escape=vector)
        if problem.dense and second_order:
            matrix, flags = jnp.zeros((size, size)), np.zeros(size, bool)
            spectrum = Spectrum.blank(size, sum(self.coordinates.edge_counts()))
            face = self.polytope and Face(flags, flags)
            local = Local(
                local.proximity, matrix, matrix, matrix if problem.sampled else None, spectrum, face=face
            )
        found = statistics, own, no if problem.fast else None
        return Point(
            vector,
            zero,
            zero,
            zero,
            vector,
            *found,
            no,
            local if second_order else None,
            chains,
            gradient,
            zeros_for(problem.first_guess),
        )

    def _blank_sums(self) -> tuple[Any, Array | None]:
        """Zeros for the statistics and the gradient."""
        evaluator, entries = self.evaluator, sum(map(math.prod, self.coordinates.shapes))
        statistics: Any = None
        if isinstance(evaluator, ByStatistics):
            statistics = np.zeros(evaluator.shape, float_type())
        elif isinstance(evaluator, ByLookups):
            statistics = [np.zeros(shape, float_type()) for shape in evaluator.shapes]
        elif isinstance(evaluator, ByMoments):
            statistics = System(*(np.zeros(shape, float_type()) for shape in evaluator.shapes))
        return statistics, np.zeros(entries, float_type()) if self.route.derived else None

    def is_finite(self, point: Point) -> Array:
        value = point.value if self.model.has_likelihood else point.rounding
        return xp.isfinite(value) & xp.isfinite(point.x).all() & xp.isfinite(point.score).all()

    def gain_between(self, old: Point, new: Point, needed: Any) -> Gain:
        """No pass is spent on it unless it is `needed`."""
        step = new.x - old.x
        ends = old.score @ step, new.score @ step
        difference, trapezoid, slack = new.value - old.value, (ends[0] + ends[1]) / 2, xp.zeros(())
        if old.local is not None and old.local.noise is not None:
            slack = 3 * xp.sqrt(xp.abs(step @ old.local.noise @ step))
        if self.model.has_likelihood and self.model.posterior.exact:
            return Gain(resolved_gain(difference, trapezoid, old.rounding + new.rounding), slack)
        # Under an approximate rule the score is not quite the gradient of the value, and the fit ends where
        # the score vanishes. So when the two disagree about a small gain, the score decides.
        agree = (xp.abs(difference) > 1) | (xp.abs(difference - trapezoid) <= xp.abs(trapezoid) / 4)
        if self.problem.sampled and old.local is not None and old.local.complete is not None:
            # Within a standard error the score is straight, and one more pass would add only noise.
            short = step @ old.local.complete @ step + xp.abs(ends[0]) + xp.abs(ends[1]) <= 1
            difference, agree = xp.where(short, trapezoid, difference), agree | short

        def integral() -> Array:
            slope = lambda t: self.score(old.x + t * step) @ step  # noqa: E731
            return integrate(slope, ends, _SIGN._replace(absolute=slack), needed & ~agree).value

        # On the host, even an integral that takes no pass would take longer than the rest of an iteration.
        return Gain(once_if(~agree, lambda: xp.where(agree, difference, integral()), difference), slack)

    def prior(self, x: Array) -> Array:
        return (
            jnp.zeros(()) if self.model.log_prior is None else self.model.prior(self.coordinates.from_free(x))
        )

    def prior_hessian(self, x: Array) -> Any:
        return 0 if self.model.log_prior is None else derivatives(jax.grad(self.prior), x)[1]

    def score_spread(self, x: Array) -> Array:
        """The centred sum of squares of the units' scores. Exactly zero for a score that is the same in every unit."""
        count, total, products = self.pointwise.score_moments(x)
        spread = products - jnp.outer(total, total) / count
        varies = ~(jnp.diagonal(spread) <= 16 * epsilon() * jnp.diagonal(products))
        return jnp.where(varies & varies[:, None], spread, 0)

    def score_through(self, x: Array) -> Array:
        """The score, with derivatives that pass through the E-step."""
        return self.evaluator.score(x) + jax.grad(self.prior)(x)

    def identity(self, kind: str) -> str:
        """The identity by which this kind of information finds the missing part."""
        posterior = self.model.posterior
        if kind not in ("louis", "oakes"):
            return self.problem.identity
        if kind not in posterior.identities:
            reason = {
                "louis": "its points carry only low moments of z, and Louis's variance needs more",
                "oakes": "its draws have no derivative",
            }[kind]
            raise ModelError(
                f'kind="{kind}" would be wrong for {posterior.display_name()}: {reason}. Use "observed".'
            )
        return kind

    def _program(self, identity: str | None) -> tuple[Callable[..., _Pass], dict[str, Any]]:
        """Where passes without the information are cheap or rare, the host spares itself a second program."""
        if host() is not None and (self.route.small or (self.route.information and not self.problem.sampled)):
            identity = identity or self.problem.identity
        with_hessian = (
            _last_pass if self.route.derived or self.problem.costly_information else _pass_with_hessian
        )
        return _plain_pass if identity is None else with_hessian, {"identity": identity}

    def _started(self) -> "LogPosterior":
        """With a start, if passes take one, so that a single program serves them all."""
        if self.start is not None or (shapes := remembered(_first_guess, self.problem)) is None:
            return self
        return dataclasses.replace(self, start=zeros_for(shapes))

    def _shares(self) -> Shares | None:
        count = 0 if host() is None else remembered(Problem.shares, self.problem)
        return Shares(count) if count else None

    def _pass(self, share: Any, x: Array, *, identity: str | None) -> _Pass:
        """With an `identity`, second derivatives too. A `share` is the number of the part of the data to sum."""
        own = self if share is None else dataclasses.replace(self, problem=self.problem.shared(share))
        prior = (
            (jnp.zeros(()), jnp.zeros_like(x))
            if self.model.log_prior is None
            else jax.value_and_grad(self.prior)(x)
        )
        first = np.True_ if share is None else share == 0  # only this share brings what is free of the data

        def once(tree: Any) -> Any:
            return (
                tree
                if share is None
                else jax.tree.map(lambda leaf: jnp.where(first, leaf, leaf.dtype.type(0)), tree)
            )

        if identity is None and self.route.derived:
            return self.with_gradient(
                x, own.on_own_scale().evaluator.sums(self.entries(x), self.route.totals), once
            )
        if identity is None:
            return _Pass(own.evaluator.sums(x, self.route.totals), once(prior), None, None)
        sums, matrices = own._curvature(x, identity, first)
        return _Pass(sums, once(prior), matrices, once(self.coordinates.edges(x)))

    def with_gradient(self, x: Array, sums: Sums, once: Callable[[Any], Any] = lambda prior: prior) -> _Pass:
        """From sums whose score is in the parameters' own entries, and has no prior."""
        entries, pull = jax.vjp(self.entries, x)
        value, slope = once(jax.value_and_grad(self.on_own_scale().prior)(entries))
        sums = sums._replace(score=pull(sums.score + slope)[0], gradient=jnp.nan_to_num(sums.score + slope))
        return _Pass(sums, (value, jnp.zeros(())), None, None)

    def _curvature(self, x: Array, identity: str, with_prior: Any = True) -> tuple[Sums, Matrices]:
        check_dense(len(x), "The information", _WITHOUT_MATRICES)
        evaluator = self.evaluator if identity == self.problem.identity else self.pointwise
        sums, (complete, missing, noise) = evaluator.curvature(x, self.route.totals, identity)
        if identity == "louis" and self.problem.identity == "oakes":
            # Only the user knows whether their points carry the moments that Louis's variance needs.
            other = self.pointwise.curvature(x, False, "oakes")[1].missing
            scale = jnp.sqrt(jnp.abs(jnp.diagonal(complete)))
            agree = jnp.all(jnp.abs(missing - other) <= 0.01 * scale * scale[:, None])
            missing = jnp.where(agree, missing, jnp.nan)
        if self.model.log_prior is not None:
            complete -= jnp.where(with_prior, self.prior_hessian(x), 0)
        return sums, Matrices((complete + complete.T) / 2, (missing + missing.T) / 2, noise)

    def _by_differences(self, x: Array) -> Array:
        """Meilijson's (1989) EM-aided differentiation: differences of the scores that E-steps give."""
        if self.problem.sampled:
            raise ModelError(
                f'kind="sem" would be wrong for {self.model.posterior.display_name()}: differences magnify its noise. '
                'Use "observed".'
            )
        curvature = jnp.abs(jnp.diagonal(self.e_step(x).hessian(x)))
        steps = difference_steps(x, curvature, self.n_obs, self.coordinates.logarithmic())
        scores = lax.map(
            lambda move: self.score(x + move), jnp.concatenate([-jnp.diag(steps), jnp.diag(steps)])
        )
        rows = (scores[: len(x)] - scores[len(x) :]) / (2 * steps[:, None])
        return (rows + rows.T) / 2


_plain_pass = compiled_for_host(LogPosterior._pass)
_pass_with_hessian = compiled_for_host(LogPosterior._pass, runs=SOME_RUNS)
# Derived steps need it only to see that they have arrived, and those of `_chord.py` once more.
_last_pass = compiled_for_host(LogPosterior._pass, runs=2 * FEW_RUNS)


@compiled_for_host
def _tables(objective: LogPosterior, x: Array) -> list[Array]:
    return ByLookups(objective.problem).tables(x)


@compiled_for_host
def _from_statistics(objective: LogPosterior, x: Array, value: Array, size: Array, statistics: Any) -> _Pass:
    pull = jax.vjp(ByLookups(objective.problem.on_own_scale()).tables, objective.entries(x))[1]
    return objective.with_gradient(x, Sums(value, size, pull(statistics)[0], statistics, None))


def _by_beliefs(problem: Problem) -> Problem:
    return dataclasses.replace(problem, route=dataclasses.replace(problem.route, passes=Passes.BELIEFS))


def _first_guess(problem: Problem) -> Any:
    return problem.first_guess


def _sample_size(problem: Problem) -> Array:
    return problem.n_obs if host() is None else np.asarray(problem.n_obs)[()]


@compiled_for_host
def _on_face(polytope: Polytope, x: Array, *derivatives: Array) -> Any:
    return *polytope.restrict(x, *derivatives), polytope.violated(x)

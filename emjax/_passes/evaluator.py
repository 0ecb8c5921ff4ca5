"""The one interface to sums over the data, and the one place where its implementation is chosen."""

from typing import Any, Protocol, TypeVar

from jax import Array

from emjax._passes.by_classes import ByClasses
from emjax._passes.by_lookups import ByLookups
from emjax._passes.by_moments import ByMoments
from emjax._passes.by_statistics import ByStatistics
from emjax._passes.gaussian import GaussianByStatistics
from emjax._passes.markov import MarkovByStatistics
from emjax._passes.parts import Sample
from emjax._passes.pointwise import Pointwise
from emjax._passes.problem import Problem
from emjax._passes.route import Passes
from emjax._passes.sums import Linear, Matrices, Sums
from emjax._passes.whole import Whole

T = TypeVar("T")


class Evaluator(Protocol):
    """Everything here is traced, and leaves out the prior. x holds free coordinates."""

    def sums(self, x: Array, totals: bool) -> Sums:
        """One pass: the log-likelihood and the score; with `totals`, those of the model's own `statistics` too."""

    def curvature(self, x: Array, totals: bool, identity: str) -> tuple[Sums, Matrices]:
        """The same, with the complete and the missing information, by `"louis"` or `"oakes"`."""

    def over_q(self, at: Array, statistics: Any, linear: Linear[T], tangents: int) -> T:
        """A linear function of Q(· | at), given the `statistics` that `sums` found there."""

    def score(self, x: Array) -> Array:
        """The score, with derivatives that pass through the E-step."""


def evaluator_for(
    problem: Problem, sample: Sample | None, *, through: bool = False, start: Any = None
) -> Evaluator:
    """That of the problem's route. With `through`, every sum can be differentiated through the E-step.

    `start` is the mode that an earlier pass found, if the problem keeps one.
    """
    if problem.fast:
        return by_statistics(problem)
    if problem.route.passes is Passes.LOOKUPS:
        return ByLookups(problem)
    if problem.route.passes is Passes.MOMENTS and not through:
        return ByMoments(problem)
    if problem.route.passes is Passes.CLASSES and not through:
        return ByClasses(problem)
    if problem.whole:
        return Whole(problem, start, through=through)
    return Pointwise(problem, sample, through=through)


def by_statistics(problem: Problem) -> ByStatistics:
    """For a problem on the fast path."""
    kinds: Any = {"classes": ByStatistics, "chain": MarkovByStatistics, "normal": GaussianByStatistics}
    return kinds[problem.model.posterior.fast_form](problem)

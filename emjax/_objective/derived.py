"""An M-step that is derived from the log-joint, leaf by leaf, as blocks of ECM. `rules.py` has each leaf's step."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.precision import float_type
from emjax._convergence.point import Point
from emjax._data.trees import leaf_name
from emjax._density.forms import SOME_POWER, LeafForm, Log
from emjax._objective import rules
from emjax._objective.blocks import blocks_for
from emjax._objective.rules import Rule
from emjax._passes.problem import Problem
from emjax._solvers.blocks import Blocks, Factor
from emjax.constraints import Interval, Positive, PositiveDefinite, Real, Simplex

_QUADRATIC = frozenset({1, 2})


class Choice(NamedTuple):
    rule: type[Rule]
    power: float | None = None
    covariance: int | None = None  # for a mean: the leaf that scales its residuals


class Metric(NamedTuple):
    """What the steps need besides the slope. It changes slowly, so it may be kept for some iterations."""

    counts: list[Any]  # by leaf
    factor: Factor | None  # of -d20Q, in the leaves that Newton's method moves


class Derivation:
    """Which step each leaf gets."""

    def __init__(self, problem: Problem) -> None:
        self.coordinates, self._forms = problem.coordinates, problem.forms
        leaves = list(self.coordinates.leaves())
        self.choices = [
            _choice(constraint, shape, form)
            for (constraint, shape), form in zip(leaves, self._forms, strict=True)
        ]
        for index, (_, shape) in enumerate(leaves):
            means = [
                i
                for i, (c, own) in enumerate(leaves)
                if type(c) is Real and own == shape[:-1] and self._forms[i].location
            ]
            alike = [i for i, (_, own) in enumerate(leaves) if own == shape and self._is_covariance(i)]
            if alike == [index] and len(means) == 1:
                self.choices[means[0]] = Choice(rules.Mean, covariance=index)
        by_newton = [choice.rule is Rule for choice in self.choices]
        #: The free coordinates that Newton's method moves.
        self.rest = np.flatnonzero(np.repeat(by_newton, self.coordinates.sizes))
        self.blocks: Blocks | None = blocks_for(problem, self.rest) if len(self.rest) else None

    @property
    def any(self) -> bool:
        return len(self.rest) < self.coordinates.size

    @property
    def needs_counts(self) -> bool:
        return any(choice.rule.probes is not Rule.probes for choice in self.choices)

    def describe(self) -> str:
        groups: dict[str, list[str]] = {}
        for path, choice, size in zip(
            self.coordinates.paths(), self.choices, self.coordinates.sizes, strict=True
        ):
            if size:
                groups.setdefault(choice.rule.name, []).append(leaf_name(path))
        return "; ".join(f"{', '.join(leaves)} by {name}" for name, leaves in groups.items())

    def blank(self) -> Metric:
        def count(choice: Choice, shape: tuple[int, ...]) -> Any:
            shape = (*shape[:-2], 1, 1) if issubclass(choice.rule, rules.Covariance) else shape
            return None if choice.rule.probes is Rule.probes else np.zeros(shape, float_type())

        factor = None if self.blocks is None else self.blocks.blank()
        return Metric(list(map(count, self.choices, self.coordinates.shapes)), factor)

    def rules_at(self, point: Point, counts: list[Any]) -> list[Any]:
        coordinates = self.coordinates
        values, slopes = map(
            jax.tree.leaves, (coordinates.from_free(point.x), coordinates.unravel(point.gradient))
        )
        made: list[Any] = []
        for choice, (constraint, _, free), *parts in zip(
            self.choices, coordinates.split(point.x), values, slopes, counts, strict=True
        ):
            options: dict[str, Any] = {} if choice.power is None else {"power": choice.power}
            made.append(choice.rule(constraint, free, *parts, **options))
        for rule, choice, form in zip(made, self.choices, self._forms, strict=True):
            if choice.covariance is not None:
                rule.covariance = made[choice.covariance]
                if counts[choice.covariance] is not None and form.terms == _QUADRATIC:
                    rule.covariance.shift = rule.maximum() - rule.value
        return made

    def counted(self, point: Point, slopes_at: Callable[[Array], Array]) -> list[Any]:
        """Each leaf's count. `slopes_at` gives d10Q on the parameters' own scale, for each row of its argument."""
        made = self.rules_at(point, [None] * len(self.choices))
        probes = [(i, probe) for i, rule in enumerate(made) for probe in rule.probes()]
        if not probes:
            return [None] * len(made)
        rows = [
            [(probe if j == i else rule.value).ravel() for j, rule in enumerate(made)] for i, probe in probes
        ]
        found = [jax.tree.leaves(self.coordinates.unravel(row)) for row in slopes_at(jnp.block(rows))]
        return [
            rule.counted([slopes[i] for slopes, (own, _) in zip(found, probes, strict=True) if own == i])
            for i, rule in enumerate(made)
        ]

    def _is_covariance(self, index: int) -> bool:
        return issubclass(self.choices[index].rule, rules.Covariance)


class Chart:
    """All the leaves' charts at one point, as one vector."""

    def __init__(self, derivation: Derivation, point: Point, metric: Metric) -> None:
        self._derivation, self._point, self._factor = derivation, point, metric.factor
        self._rules = derivation.rules_at(point, metric.counts)
        sizes = [len(rule.here) for rule in self._rules]
        self._ends = list(itertools.accumulate(sizes[:-1]))
        self.by_newton = np.repeat([type(rule) is Rule for rule in self._rules], sizes)
        self._rest = np.flatnonzero(self.by_newton)
        self.here = jnp.concatenate([rule.here for rule in self._rules])

    def values(self, y: Array) -> Array:
        """The parameters' own entries."""
        return self._each(lambda rule, own: rule.value_of(own).ravel(), y)

    def free(self, y: Array) -> Array:
        return self._each(lambda rule, own: rule.free_of(own), y)

    def pulled(self, y: Array, gradient: Any) -> Array:
        """A slope in the parameters' own entries, as one in the chart."""
        return jax.vjp(self.values, y)[1](gradient)[0]

    def logarithmic(self) -> np.ndarray:
        """The logarithms and logits that are left in the chart."""
        return np.concatenate(
            [
                rule.constraint.logarithmic(rule.value.shape)
                if rule.here is rule.free
                else np.zeros(len(rule.here), bool)
                for rule in self._rules
            ]
        )

    def m_step(self, maximum: Any = None) -> Array:
        """Where the M-step leads: to the model's own `maximum`, in free coordinates, if there is one."""
        coordinates = self._derivation.coordinates
        if maximum is not None:
            values, pieces = jax.tree.leaves(coordinates.from_free(maximum)), coordinates.split(maximum)
            parts = zip(self._rules, values, pieces, strict=True)
            return jnp.concatenate(
                [own[2] if rule.here is rule.free else rule.step_to(value) for rule, value, own in parts]
            )
        y = jnp.concatenate(
            [rule.here if type(rule) is Rule else rule.step_to(rule.maximum()) for rule in self._rules]
        )
        return (
            y
            if self._factor is None
            else y.at[self._rest].add(self._solved(self._point.score[self._derivation.rest]))
        )

    def limited(self, y: Array, lowest: Array) -> Array:
        return self._each(lambda rule, *own: rule.limited(*own), y, lowest)

    def precondition(self, vector: Array) -> Array:
        result = self._each(lambda rule, own: own if type(rule) is Rule else rule.precondition(own), vector)
        return result if self._factor is None else result.at[self._rest].set(self._solved(vector[self._rest]))

    def scale(self) -> Array:
        scale = jnp.concatenate([rule.here if type(rule) is Rule else rule.scale() for rule in self._rules])
        return scale if self._factor is None else scale.at[self._rest].set(self._factor.scale)

    def gap(self) -> Array:
        return functools.reduce(jnp.add, [rule.gap() for rule in self._rules])

    def _solved(self, vector: Array) -> Array:
        assert self._derivation.blocks is not None and self._factor is not None
        return self._derivation.blocks.solve(self._factor, vector)

    def _each(self, fn: Callable[..., Array], *vectors: Array) -> Array:
        return jnp.concatenate(
            list(map(fn, self._rules, *(jnp.split(vector, self._ends) for vector in vectors)))
        )


def _choice(constraint: Any, shape: tuple[int, ...], form: LeafForm) -> Choice:
    kind, terms = type(constraint), form.terms or frozenset()
    powers = [term for term in terms if not isinstance(term, Log)]
    if kind is Simplex and terms == {Log.PLUS}:
        return Choice(rules.Table)
    if kind is Interval and Log.OF_SUM in terms and terms <= {Log.PLUS, Log.OF_SUM}:
        return Choice(rules.Chance)
    if kind is Positive and len(powers) == 1 and abs(powers[0]) != SOME_POWER:
        rule, log = (rules.Rate, Log.PLUS) if powers[0] > 0 else (rules.Spread, Log.MINUS)
        if terms == {log, powers[0]}:
            return Choice(rule, powers[0])
    # With a floor for each variable, the eigenvalues cannot simply be clipped.
    if kind is PositiveDefinite and (not constraint.floored or np.shape(constraint.floor)[-1:] in ((), (1,))):
        return Choice(rules.FlooredCovariance if constraint.floored else rules.Covariance)
    return Choice(Rule)

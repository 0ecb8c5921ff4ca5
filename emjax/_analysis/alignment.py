"""Give refitted parameters the labels of the original fit.

Classes are matched by the units that they claim. Which axes of which leaves run over classes is not
declared anywhere, so it is found by trial: the right choice permutes the class probabilities, and no more.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from emjax._analysis.each_unit import expect
from emjax._arrays.precision import by_precision
from emjax._data.read import Table
from emjax._errors import InputError
from emjax._model import Model
from emjax._passes.units import Units
from emjax.constraints._coordinates import Coordinates, start_margin

_TYPICAL_UNITS, _TYPICAL_NUMBERS = 1024, 2**17
_MOST_TRIALS = 512

Axes = tuple[tuple[int, ...], ...]  # for each leaf


def aligner(model: Model, table: Table, estimate: Any) -> Callable[[Any, Any], Any]:
    """`align(params, marked)` relabels `marked` as other parameters need, to agree with the estimate.

    `marked` is those parameters, with NaN or infinity for any entry that has no finite estimate.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    space = Coordinates(model.constraints, estimate)

    def allowed(params: Any) -> bool:
        """Whether no fixed value or structural zero has moved."""
        return _close(space.from_free(space.checked_vector(params, margin=start_margin() ** 2)[0]), params)

    chances = _class_chances(model, table)
    if chances is not None and (original := chances(estimate)).shape[1] > 1:
        shift = np.roll(np.arange(original.shape[1]), 1)
        for axes in itertools.islice(_choices(estimate, len(shift)), _MOST_TRIALS):
            if _close(chances(_permuted(estimate, axes, shift)), original[:, shift]):
                break
        else:
            return lambda params, marked: marked

        def matched(params: Any, marked: Any) -> Any:
            order = linear_sum_assignment(original.T @ chances(params), maximize=True)[1]
            moves = np.any(order != np.sort(order)) and allowed(_permuted(params, axes, order))
            return _permuted(marked, axes, order) if moves else marked

        return matched

    relabel = model.relabel
    if relabel is None or not _close(relabel(estimate), estimate):
        return lambda params, marked: marked
    ordered = jax.jit(relabel)
    return lambda params, marked: ordered(marked) if allowed(ordered(params)) else marked


def _class_chances(model: Model, table: Table) -> Callable[[Any], np.ndarray] | None:
    """The probabilities of the classes, on axes (typical units, classes), if the model has classes."""
    names = list(model.posterior.class_entries())
    if len(names) != 1:
        return None
    units, model = Units.of(table.data, table.weights), dataclasses.replace(model, prepare=None)
    count = min(_TYPICAL_UNITS, max(1, _TYPICAL_NUMBERS * units.length // units.size))
    some = units.resample(min(count, units.length) if table.weights is None else count)
    classes: list[int] = []

    def chances(params: Any) -> np.ndarray:
        try:
            means = expect(model, some, params)
        except InputError:  # a wrong choice of axes, or a replicate that rules out some unit
            return np.zeros(classes)
        means = np.asarray(means if names[0] is None else means[names[0]])
        means = np.nan_to_num(means.reshape(-1, means.shape[-1]))
        classes[:] = means.shape
        return means

    return chances


def _choices(params: Any, classes: int) -> Iterator[Axes]:
    """Every way to choose axes of that length, with the first of each leaf tried first."""

    def subsets(leaf: Any) -> list[tuple[int, ...]]:
        axes = [axis for axis, size in enumerate(leaf.shape) if size == classes]
        return [part for count in (1, 2, 0) for part in itertools.combinations(axes, count)]

    options = [subsets(leaf) for leaf in jax.tree.leaves(params)]
    ranks = itertools.islice(itertools.product(*(range(len(each)) for each in options)), 64 * _MOST_TRIALS)
    return (tuple(each[i] for each, i in zip(options, rank, strict=True)) for rank in sorted(ranks, key=sum))


def _permuted(params: Any, axes: Axes, order: np.ndarray) -> Any:
    leaves, layout = jax.tree.flatten(params)
    for i, own in enumerate(axes):
        for axis in own:
            leaves[i] = np.take(np.asarray(leaves[i]), order, axis)
    return jax.tree.unflatten(layout, leaves)


def _close(first: Any, second: Any) -> bool:
    pairs = zip(*map(jax.tree.leaves, (first, second)), strict=True)
    return all(np.all(np.abs(a - b) <= by_precision(1e-7, 1e-3) * np.abs(b).max(initial=0)) for a, b in pairs)

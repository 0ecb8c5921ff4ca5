"""A model, its data and its estimates, arranged for prediction: the rows, and where each learns of its z."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._errors import ModelError
from emjax._model import Model
from emjax._passes.problem import Problem
from emjax._predictions.known import Certain, Source
from emjax._predictions.outcome import Asked
from emjax._predictions.part import Part
from emjax._predictions.rows import Rows
from emjax._runtime.user_functions import is_own
from emjax._symbolic.degree import is_quadratic
from emjax._symbolic.graph import leaves_read
from emjax._symbolic.jaxprs import tracing

#: A leaf does not set the mean of z if doubling it would move that by less than so many standard deviations.
_STILL = 1e-6
#: Some units to predict, by their numbers, and their part.
Share = tuple[np.ndarray, Part]


@dataclass
class Setting:
    """A subclass knows how the units, or the levels, of one kind of model meet their z."""

    model: Model  # with its `prepare`
    data: Any  # as it was passed
    problem: Problem
    params: Any
    asked: Asked

    def __post_init__(self) -> None:
        """The outcome is `y`, if the density reads that; or else the one leaf that it reads, and `outcome` does not."""
        if isinstance(self.example()[1], Mapping):
            read = self._keys_read(self.density())
            found = ["y"] if "y" in read else list(read - self._keys_read(self.asked) - {"mask"})
            self.asked = dataclasses.replace(self.asked, key=found[0] if len(found) == 1 else None)

    def example(self) -> tuple[Any, Any]:
        """A z of zeros, and one unit or row as shapes alone, as `outcome` takes them."""
        raise NotImplementedError

    def density(self) -> Any:
        """The user's function of the same."""
        raise NotImplementedError

    def rows(self, new: Any, effects: str) -> Rows:
        """The new ones, or else the data's own."""
        raise NotImplementedError

    def shares(self, rows: Rows, effects: str, key: Array) -> list[Share]:
        raise NotImplementedError

    def drawn_for(self, rows: Rows, z: Any) -> Any:
        """Each unit's own part of one draw of z for the whole data."""
        raise NotImplementedError

    def precision(self, params: Any) -> Any:
        """Minus the Hessian in z, if the posterior is exactly normal; and otherwise None."""
        raise NotImplementedError

    def prior_means(self) -> Callable[[Any], Array]:
        """Of a normal z before any outcome is seen, `standardised`, as a function of the parameters."""
        raise NotImplementedError

    def parts(self, rows: Rows, effects: str, key: Array) -> list[Share]:
        z, count = self.example()[0], len(rows.unit)
        reads_z = self.reads_z()
        if effects == "zero" and reads_z and (self.problem.model.posterior.enumerated or not self._is_real()):
            raise ModelError('effects="zero" needs a real z, and this model has classes. Use "average".')
        if effects == "zero" or not reads_z:
            return [self.share(rows, np.arange(count), Certain(z), np.zeros(count, int))]
        return [share for share in self.shares(rows, effects, key) if len(share[0])]

    def share(self, rows: Rows, chosen: np.ndarray, source: Source, entry: np.ndarray) -> Share:
        classes = self.problem.model.posterior.enumerated
        obs = rows.obs if len(chosen) == len(rows.unit) else take(rows.obs, chosen)
        return chosen, Part(self.asked, source, obs, entry, self.example()[0], self._rule(rows), classes)

    def reads(self, fn: Any) -> tuple[Any, Any, Any]:
        """Which leaves of the parameters, of z and of a unit `fn(params, z, obs)` depends on."""
        with tracing():
            return leaves_read(lambda own: fn(*own), (self.params, *self.example()))

    def reads_z(self) -> bool:
        return any(jax.tree.leaves(self.reads(self.asked)[1]))

    def only_shrinking(self) -> Any:
        """Like the parameters: the variances of a linear mixed model, which Henderson's equations take as known.

        They are the leaves that set the posterior's precision, but neither the quantity itself nor the mean of z.
        """
        none = jax.tree.map(lambda _: False, self.params)
        if not self.is_linear():
            return none
        with tracing():
            in_precision = leaves_read(lambda params: [jnp.zeros(()), self.precision(params)], self.params)
        held = jax.tree.map(lambda inner, read: inner and not read, in_precision, self.read_by_value())
        if not any(jax.tree.leaves(held)) or is_own(self.model.outcome):  # whose effects have a mean of zero
            return held
        try:
            slopes = jax.jit(jax.jacfwd(self.prior_means()))(self.params)
        except ModelError:
            return none
        moves = jax.tree.map(lambda slope, leaf: np.abs(slope * leaf).max(initial=0), slopes, self.params)
        return jax.tree.map(lambda own, move: own and bool(move < _STILL), held, moves)

    def read_by_value(self) -> Any:
        """Like the parameters: those on which the quantity itself depends."""
        return self.reads(lambda *own: self.asked(*own).value)[0]

    def is_linear(self) -> bool:
        """Whether the quantity is linear in z, on its interval's scale too, and the outcome's variance at most that."""

        def squares(held: Any, z: Any) -> Array:
            value, scaled, noise, _ = self.asked(held[0], z, held[1])
            return jnp.sum(value * value + scaled * scaled + noise * noise)

        z, obs = self.example()
        with tracing():
            return self._is_real() and is_quadratic(squares, (self.params, obs), z)

    def of_distribution(self, name: str) -> Any:
        """This attribute of the outcome's distribution, as a trace shows it; or None."""
        found: list[Any] = []

        def note(distribution: Any, _: Any) -> float:
            found.append(getattr(distribution, name, None))
            return 0.0

        if self.asked.fn is None:
            self.reads(lambda *own: self.asked.of_outcome(note, *own))
        return next(iter(found), None)

    def needed(self, labels: list[Any], effects: str) -> dict[str, Any]:
        """For `new.like`. `labels` are the columns that name a row's levels, which only `"own"` effects need."""
        obs, own = self.example()[1], self._keys_read(self.asked)
        if self.asked.key in own:
            raise ModelError(
                f"The prediction reads the outcome {self.asked.key!r}, which new rows do not have."
            )
        reads = own | (set() if effects == "zero" else self._keys_read(self.density()))
        ignores = {*(obs if isinstance(obs, Mapping) else ()), *labels} - reads
        if effects == "own":
            reads, ignores = reads | set(labels), ignores - set(labels)
        return {"outcome": self.asked.key, "reads": reads, "ignores": ignores - {"mask"}}

    def _keys_read(self, fn: Any) -> set[Any]:
        read = self.reads(fn)[2]
        return (
            {key for key in read if any(jax.tree.leaves(read[key]))} if isinstance(read, Mapping) else set()
        )

    def _is_real(self) -> bool:
        return all(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(self.example()[0]))

    def _rule(self, rows: Rows) -> str:
        if self.is_linear():
            return "linear"
        if self.of_distribution("link") is None:
            return "grid"
        with tracing():
            means = functools.partial(self.asked.of_outcome, lambda own, _: own.mean)
            return (
                "link"
                if jax.eval_shape(means, self.params, self.example()[0], take(rows.obs, 0)).size == 1
                else "grid"
            )

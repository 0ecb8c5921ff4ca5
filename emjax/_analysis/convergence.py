"""Why EM is fast or slow at given parameters, and the units' scores."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._api.anywhere import anywhere
from emjax._api.evaluate import Evaluation, evaluation_at, run_program
from emjax._limits import check_numbers
from emjax._model import Model
from emjax._objective.expected import unit_scores
from emjax._runtime.compiled import compiled
from emjax._settings import whole_number

#: A coordinate is named if it has this much of a direction's length.
_NOTABLE = 0.2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Convergence:
    """EM's behaviour near a maximum: its error is multiplied by `matrix` at each step. A pytree of arrays.

    Attributes:
        matrix: The derivative of the EM map in free coordinates, (-d20Q)⁻¹ d11Q.
        rates: Its eigenvalues, slowest first: the fractions of information that are missing. NaN, and last,
            for each direction that runs into a boundary.
        directions: Its eigenvectors, one a row.
        step_size: The `EMGradient` step size that converges fastest, 2 / (2 - slowest - fastest).
    """

    matrix: Array
    rates: Array
    directions: Array
    step_size: Array
    _scale: Array
    _names: tuple[str, ...] = field(metadata={"static": True})

    def slowest(self, count: int = 1) -> list[tuple[float, dict[str, float]]]:
        """The slowest rates, each with the parameters that make up its direction, largest first.

        A parameter's loading is in its own complete-data standard errors, and the squares sum to one.
        """
        found = []
        for rate, direction in zip(
            self.rates[: whole_number("count", count, 1)], self.directions, strict=False
        ):
            if np.isfinite(rate):
                loading = np.asarray(direction * self._scale)
                order = np.argsort(-np.abs(loading))
                loading = loading / np.linalg.norm(loading) * np.sign(loading[order[0]])
                notable = order[np.abs(loading[order]) >= _NOTABLE * loading[order[0]]]
                found.append((float(rate), {self._names[i]: float(loading[i]) for i in notable}))
        return found

    def __repr__(self) -> str:
        return f"Convergence(rates={self.rates!r}, step_size={self.step_size!r})"


@anywhere
def convergence(model: Model, data: Any, params: Any, *, weights: Any = None, key: Any = None) -> Convergence:
    """EM's rate matrix and its slowest directions, at parameters that should be a maximum."""
    return run_program(
        _convergence,
        evaluation_at(model, data, params, weights, key, fast=True, possible=True, dense="convergence"),
    )


@anywhere
def scores(model: Model, data: Any, params: Any, *, weights: Any = None, key: Any = None) -> Array:
    """Each unit's score in free coordinates, one a row, by Fisher's identity.

    They are not weighted, and leave out the prior. A unit of weight zero has a row of zeros.
    """
    call = evaluation_at(model, data, params, weights, key)
    check_numbers(call.problem.units.length * len(call.x), "The scores", "Take some units at a time.")
    return run_program(_scores, call)


@compiled
def _convergence(call: Evaluation, *, differentiable: bool) -> Convergence:
    local = call.objective(differentiable).with_hessian(call.x).local
    assert local is not None and local.spectrum is not None
    assert local.complete is not None and local.observed is not None
    stretch = local.spectrum.stretch
    basis, fraction = local.spectrum.basis / jnp.sqrt(stretch), local.spectrum.fraction / stretch
    inside = local.spectrum.determined() | local.spectrum.flat()
    rates = jnp.where(inside & jnp.isfinite(local.spectrum.slope), 1 - fraction, jnp.nan)
    return Convergence(
        matrix=jnp.where(inside, basis, 0) @ basis.T @ (local.complete - local.observed),
        rates=rates,
        directions=basis.T,
        step_size=2 / (2 - jnp.nanmax(rates) - jnp.nanmin(rates)),
        _scale=jnp.sqrt(jnp.abs(jnp.diagonal(local.complete))),
        _names=tuple(call.problem.coordinates.names),
    )


@compiled
def _scores(call: Evaluation, *, differentiable: bool) -> Array:
    rows, weights = unit_scores(call.objective(differentiable), call.x), call.problem.units.weights
    return rows if weights is None else jnp.where(weights[:, None] != 0, rows, 0)

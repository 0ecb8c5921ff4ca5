"""A stationary autoregression of order one. Its precision is tridiagonal:

(I + ρ² · the inner steps' diagonal − ρ · the neighbours) / (sd² (1 − ρ²)).
"""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._data.levels import Levels
from emjax._data.nesting import Coupling, Nesting
from emjax._errors import InputError
from emjax._steps import calendar_of
from emjax.constraints import Interval, Positive
from emjax.effects._base import Structure
from emjax.posteriors._normal.effects import Correlated

#: Every step between the first label and the last gets an effect. Beyond so many steps, and so many for each label,
#: the labels are more likely readings of a clock than numbers of steps.
_MANY_STEPS, _STEPS_A_LABEL = 100_000, 100
#: A year, and then two or four more digits.
_CALENDAR = r"(18|19|20)\d\d(\d\d){1,2}"
#: The first correlation between two labels that have rows. At zero, the effects could not be told from noise.
_FIRST_RHO = 0.5
#: Nearer to one, the precision is so ill conditioned that rounding hides the slope, and a boundary would go unseen.
_MOST_RHO = 1 - 1e-7


@dataclass(frozen=True)
class AR1(Structure):
    """Effects in time: of variance `sd`², and correlation `rho` to the power of the distance between two labels.

    The labels are whole numbers, or evenly spaced dates. Steps that have no rows get an effect too.

    Examples:
        >>> import emjax as em
        >>> from jax.scipy.stats import norm
        >>> log_row = lambda p, u, row: norm.logpdf(row["y"], u["year"], 1)
        >>> model = em.multilevel_model(log_row, {"year": em.effects.AR1()})
        >>> data, params = {"year": [2001, 2003], "y": [2, 2]}, {"year": {"sd": 1, "rho": 0.5}}
        >>> print(em.latents(model, data, params).loc["year", "mean"].round(2).to_dict())
        {2001: 1.11, 2002: 0.89, 2003: 1.11}
    """

    def effects(self, name: str, shape: tuple[int, ...]) -> Correlated:
        return Autoregressive(name, shape)

    def constraints(self, name: str) -> dict[str, Any]:
        return {name: {"sd": Positive(), "rho": Interval(-_MOST_RHO, _MOST_RHO)}}

    def laid_out(self, name: str, seen: Levels) -> tuple[Levels, Coupling]:
        steps, labels = _steps(name, seen.labels)
        step = np.arange(len(labels), dtype=np.int32)
        row, column = np.append(step, step[1:]), np.append(step, step[:-1])
        inner = (row == column) & (row > 0) & (row < step[-1])
        return Levels(steps[seen.codes], labels), Coupling(
            row, column, np.stack([row == column, inner, row != column]) * 1.0
        )


@dataclass(frozen=True, eq=False)
class Autoregressive(Correlated):
    keys = ("sd", "rho")

    def weights(self, params: Any) -> Array:
        sd, rho = self.own(params)
        return jnp.stack([jnp.ones_like(rho), rho**2, -rho]) / (sd**2 * (1 - rho) * (1 + rho))

    def kernel(self, params: Any, u: Array, nesting: Nesting) -> Array:
        """By the innovations. The precision's own terms would cancel where `rho` is near one."""
        sd, rho = self.own(params)
        return -(u[0, 0] ** 2 + jnp.sum((u[1:] - rho * u[:-1]) ** 2) / ((1 - rho) * (1 + rho))) / (2 * sd**2)

    def log_determinant(self, params: Any, count: int) -> Array:
        sd, rho = self.own(params)
        return -2 * count * jnp.log(sd) - (count - 1) * (jnp.log1p(-rho) + jnp.log1p(rho))

    def start(self, sd: Any, scores: Any) -> dict[str, Any]:
        """From the wrong sign of `rho`, or where it has died away between two labels, a fit could find no slope."""
        step, seen = jnp.arange(len(scores)), scores != 0
        before = jax.lax.cummax(jnp.where(seen, step, 0))
        gap = jnp.nan_to_num(jnp.nanmedian(jnp.where(seen[1:], step[1:] - before[:-1], jnp.nan)), nan=1)
        sign = jnp.where((scores[1:] @ scores[:-1] < 0) & (gap == 1), -1, 1)
        return {self.name: {"sd": sd, "rho": sign * _FIRST_RHO ** (1 / gap)}}


def _steps(name: str, labels: tuple[Any, ...]) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The step of each of these sorted labels, from 0; and the label of every step."""
    first, what = labels[0], f"The labels of {name!r}"
    if not isinstance(first, numbers.Real):
        if (found := calendar_of(labels, what)) is not None:
            return found
        raise InputError(f"{what} must be whole numbers or dates for an AR1, but one is {first!r}.")
    if odd := [label for label in labels if label % 1 != 0]:
        raise InputError(
            f"{what} must be whole numbers or dates for an AR1, but one is {odd[0]!r}. Count them in whole steps."
        )
    first, last = int(labels[0]), int(labels[-1])
    if (
        re.fullmatch(_CALENDAR, str(first))
        and last // 100 > first // 100
        and all(0 < own % 100 <= 53 for own in labels)
    ):
        raise InputError(
            f"{what} look like months, weeks or days written as digits, as {first} does. An AR1 would count every "
            "number between two of them as a step. Make them dates, or number the steps."
        )
    if (count := last - first + 1) > (most := max(_MANY_STEPS, _STEPS_A_LABEL * len(labels))):
        raise InputError(
            f"{what} run from {first:,} to {last:,}, and an AR1 has an effect for each of those {count:,} steps, "
            f"above the limit of {most:,} for so few labels. Divide them by the length of a step, or use dates."
        )
    return np.array([int(label) - first for label in labels]), tuple(range(first, last + 1))

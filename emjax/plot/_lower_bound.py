"""Why EM climbs: ℓ(θ) ≥ Q(θ | θn) - Q(θn | θn) + ℓ(θn), with equality at θn."""

from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._analysis.convergence import convergence
from emjax._analysis.each_unit import log_likelihood
from emjax._api.evaluate import Q, coordinates, step
from emjax._arrays.precision import by_precision
from emjax._data.trees import flat
from emjax._errors import ModelError
from emjax._inference.names import entry_names
from emjax._model import Model
from emjax._runtime.settings import with_usual_settings
from emjax.methods import EM
from emjax.plot._canvas import AS_TEXT, axes, legend_above, read_estimate

#: Positions along the line. 0 is the given point, and 1 is the next iterate.
_PLACES = np.arange(-20, 61) / 20
_HERE, _NEXT = 20, 40


@with_usual_settings
def lower_bound(model: Model, data: Any, params: Any, *, weights: Any = None, ax: Any = None) -> Any:
    """Q beneath the log-likelihood, shifted to touch it at `params`, along the line of the next EM step.

    The line is straight in free coordinates. At a maximum, where EM does not move, it is EM's slowest
    direction, and the gap in curvature is the missing information.

    Args:
        params: Any parameters, such as a start; or a `Fit`.
    """
    model, data, params = read_estimate(model, data, params)
    space = coordinates(model, params)
    model.posterior.need_likelihood("This plot")
    if not model.has_likelihood or model.posterior.sampled:
        raise ModelError(
            "This plot needs an exact log-likelihood: a log_marginal, and an E-step with no draws."
        )
    x = space.to_free(params)
    move = space.to_free(step(model, data, params, method=EM(), weights=weights)) - x

    @jax.jit
    def curves(xs: Array) -> tuple[Any, Array, Array]:
        def at(x: Array) -> tuple[Any, Array, Array]:
            moved = space.from_free(x)
            height = log_likelihood(model, data, moved, weights=weights) + model.prior(moved)
            return moved, height, Q(model, data, moved, at=params, weights=weights)

        return jax.lax.map(at, xs)

    places = _PLACES
    along, height, q = jax.device_get(curves(x + places[:, None] * move))
    climbing = q[_NEXT] - q[_HERE] > by_precision(1e-6, 1e-2)
    if not climbing:
        places = 2 * _PLACES - 2
        slowest = convergence(model, data, params, weights=weights).directions[0]
        along, height, q = jax.device_get(curves(x + places[:, None] * slowest))
    here = _HERE if climbing else _NEXT
    bound = q - q[here] + height[here]
    label = "distance, in EM steps" if climbing else "distance along EM's slowest direction"
    if len(names := entry_names(params, {})) == 1:
        places, label = flat(along), names[0]

    ax = axes(ax)
    curve = "log-likelihood" if model.log_prior is None else "log posterior"
    ax.plot(places, height, color="C0", label=curve)
    ax.plot(places, bound, color="C1", label="Q, shifted")
    ax.plot(places[here], height[here], "o", color="k", markersize=5, label="given point")
    if climbing:
        ax.vlines(places[_NEXT], bound[_NEXT], height[_NEXT], color="k", linewidth=0.8, linestyle=":")
        ends = [bound[_NEXT], height[_NEXT]]
        ax.plot(places[[_NEXT] * 2], ends, "o", color="k", fillstyle="none", markersize=5, label="EM step")
        if np.isfinite(rise := np.nanmax(height) - height[here]):  # a steep side would flatten the rest
            ax.set_ylim(max(height[here] - rise, ax.get_ylim()[0]), height[here] + 1.1 * rise)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlabel(label, **AS_TEXT)
    ax.set_ylabel(curve)
    legend_above(ax, 4)
    return ax

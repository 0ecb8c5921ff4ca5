"""The profile likelihood of one quantity g(params), and the interval that it gives.

The maximum of log-likelihood - (g - target)² / 2s² is also the maximum among all parameters with its own
value of g, whatever s is. So each point of the profile is an ordinary fit, with that penalty as a prior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from emjax._api.fit import fit
from emjax._api.inputs import adapted, check_model
from emjax._arrays.precision import by_precision
from emjax._convergence.status import Status
from emjax._data.columns import ColumnOrder
from emjax._data.read import read_params
from emjax._data.trees import flat
from emjax._errors import InputError, ModelError
from emjax._inference.covariance import Inference
from emjax._inference.intervals import quantile
from emjax._inference.names import entries_named
from emjax._model import Model
from emjax._reports.result import Fit, names_of
from emjax._runtime.settings import with_usual_settings
from emjax._settings import Settings
from emjax._symbolic.jaxprs import is_plain
from emjax._warnings import collected, warn

_MOST_FITS = 80
#: A point that is higher by more than the fits' own tolerance belongs to a better mode.
_HIGHER = 0.01
#: A profile that keeps finding better modes is climbing a likelihood with no maximum.
_MOST_MODES = 4


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """What `profile` returns.

    Attributes:
        name: Of the quantity.
        estimate: Its value at the maximum.
        low: The interval's lower end. It is a bound of the constraint if the likelihood stays high up to
            that, infinite if it never falls far enough, and NaN if a fit on the way failed. So is `high`.
        values: The values at which the profile was taken, increasing.
        log_likelihood: The profile at those values, with the log prior if there is one.
    """

    name: str
    level: float
    estimate: float
    low: float
    high: float
    values: np.ndarray
    log_likelihood: np.ndarray

    def __repr__(self) -> str:
        interval = f"{100 * self.level:g}% profile-likelihood interval ({self.low:.6g}, {self.high:.6g})"
        return f"{self.name} = {self.estimate:.6g}, {interval}"


@with_usual_settings
def profile(
    model: Model, data: Any, params: Any, of: Any, *, level: float = 0.95, weights: Any = None
) -> Profile:
    """The values of one quantity that a likelihood-ratio test would not reject.

    Unlike `conf_int`, it does not need the likelihood to be nearly normal, and it works on a boundary.

    Args:
        params: The maximum, or the `Fit` that found it. The profile follows that mode, unless it meets a higher.
        of: An entry's name as the summary prints it, such as `"rate[0]"`; or a scalar function of the
            parameters.
    """
    check_model(model)
    data = ColumnOrder.of(params).applied(data, model.prepare)
    model = adapted(model, data, params)
    z = quantile(level)
    if not is_plain():
        raise InputError("profile decides each step from the last. Call it outside any transform.")
    model.posterior.need_likelihood("profile")
    if not model.has_likelihood or model.posterior.sampled:
        raise ModelError(
            "A profile needs an exact log-likelihood: a log_marginal, and an E-step with no draws."
        )
    kept, params = names_of(params), read_params(params)
    name, quantity = _read_quantity(of, params, kept)

    def solve(start: Any, target: float, precision: float) -> tuple[_Point, Fit]:
        penalised = model.replace(
            log_prior=_Penalty(model.log_prior, quantity, np.array([target, precision]))
        )
        with collected():
            found = fit(penalised, data, start, weights=weights, tol=by_precision(1e-5, 3e-3), max_iter=2000)
        # A stalled fit keeps its errors if its only fault is too few nodes. It counts if the user chose them.
        chosen = not model.posterior.by_default() and found.inference is not None
        coarse = chosen and np.isfinite(flat(found.stderr)).any()
        settled = found.converged or (found.status == Status.STALLED and (found.runs_away or coarse))
        height = float(found.log_likelihood + model.prior(found.estimates)) if settled else math.nan
        return _Point(float(quantity(found.estimates)), height, found.estimates), found

    top, best = solve(params, 0.0, 0.0)
    if math.isnan(top.height):
        raise InputError("A profile starts from a maximum, but a fit from these parameters did not converge.")
    if not (best.converged or best.runs_away):
        warn(
            "The nodes are too few for this model, so its profile is biased. Raise nodes, or leave them to emjax."
        )
    stderr = math.nan if best.inference is None else float(best.inference.delta(quantity)[1])
    if stderr == 0:
        raise InputError(f"{name} is fixed, so it has no profile.")
    if (
        math.isnan(stderr)
        and best.inference is not None
        and _leans_on(quantity, best.estimates, best.inference)
    ):
        warn(
            f"The estimate of {name} is infinite or not identified: {top.value:.6g} is only where the fit stopped."
        )
    step = stderr / 2 if math.isfinite(stderr) else max(abs(top.value), 1e-3) / 10
    for _ in range(_MOST_MODES):
        (low, below), (high, above) = (_side(lambda *a: solve(*a)[0], top, z, way * step) for way in (-1, 1))
        points = sorted([*below, top, *above], key=lambda point: point.value)
        highest = max(points, key=lambda point: point.height)
        if highest.height <= top.height + _HIGHER:
            break
        low = high = math.nan  # they were measured from a point that is not the maximum
        if math.isnan((better := solve(highest.params, 0.0, 0.0)[0]).height):
            break
        warn(
            f"The likelihood is {better.height - top.height:.3g} higher at {name} = {better.value:.6g}, so the "
            "profile is taken about that mode. Fit with more restarts."
        )
        top = better
    values, heights = np.array([point[:2] for point in points]).T
    if math.isnan(low) or math.isnan(high):
        warn(f"A fit along the profile of {name} failed, so that end is NaN.")
    return Profile(name, level, top.value, low, high, values, heights)


class _Point(NamedTuple):
    value: float
    height: float
    params: Any


@dataclass(frozen=True, eq=False)
class _Penalty(Settings):
    prior: Any
    quantity: Any
    pull: Any  # the target, and 1 / s
    _arrays = ("pull",)

    def __call__(self, params: Any) -> Array:
        penalty = ((self.quantity(params) - self.pull[0]) * self.pull[1]) ** 2 / 2
        return -penalty if self.prior is None else self.prior(params) - penalty


def _side(solve: Callable[..., _Point], top: _Point, z: float, step: float) -> tuple[float, list[_Point]]:
    """Walk out in steps that each lower √(2 × the drop) by about a half, then close in on where it is z."""

    def depth(point: _Point) -> float:
        return math.sqrt(2 * max(top.height - point.height, 0))

    inner, outer, points, stiffness, tightness, failures = top, None, [], 5.0, 300, 0
    for _ in range(_MOST_FITS):
        if outer is not None:
            share = (z - depth(inner)) / (depth(outer) - depth(inner))
            step, stiffness = (outer.value - inner.value) * min(max(share, 1e-3), 0.999), 1.0
            if min(depth(outer) - z, z - depth(inner)) < by_precision(1e-3, 2e-2):
                return inner.value + share * (outer.value - inner.value), points
        width = abs(step) / stiffness if outer is None else abs(outer.value - top.value) / tightness
        new = solve(inner.params, inner.value + step, 1 / width)
        fall = depth(new) - depth(inner)
        if math.isnan(new.height) or (outer is None and fall > 1):
            failures, step, outer = failures + math.isnan(new.height), step / 4, None
            if failures > 4:
                break
            continue
        points.append(new)
        moved = (new.value - inner.value) / step
        # Where the profile is steep, it pulls the fit back from its target.
        if outer is not None and moved < 0.5:
            tightness *= 4
        if depth(new) >= z:
            outer = new
        elif outer is not None or moved > 0.02:
            inner, step = new, step * (4 if fall < 0.05 else 2 if fall < 0.25 else 1)
            if (
                abs(new.value - top.value) > by_precision(1e8, 1e3) * abs(points[0].value - top.value)
                and fall < 1e-3
            ):
                return math.copysign(math.inf, step), points
        elif stiffness < 1e3:  # either a wall, or too weak a pull
            stiffness *= 20
        else:
            return new.value, points
    return math.nan, points


def _leans_on(quantity: Any, params: Any, inference: Inference) -> bool:
    """Whether the quantity changes with some entry that is infinite or not identified."""
    return bool(
        np.any((flat(jax.grad(lambda p: quantity(p) * 1.0)(params)) != 0) & flat(inference.unidentified))
    )


def _entry(index: Array, params: Any) -> Array:
    return ravel_pytree(params)[0][index]


def _read_quantity(of: Any, params: Any, kept: str | None) -> tuple[str, Any]:
    if callable(of):
        if (shape := getattr(jax.eval_shape(of, params), "shape", None)) != ():
            raise InputError(f"The function to profile must return a scalar; got the shape {shape}.")
        return getattr(of, "__name__", "<lambda>").replace("<lambda>", "quantity"), of
    try:
        (index,) = entries_named(params, [of], kept)
    except ValueError as error:
        cause = error if isinstance(error, InputError) else f"{of!r} has several."
        raise InputError(f"of must be a function of the parameters, or name one entry. {cause}") from None
    return of, Partial(_entry, jnp.asarray(index))

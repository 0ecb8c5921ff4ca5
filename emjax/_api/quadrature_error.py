"""Whether a quadrature rule had enough nodes for the fit that it gave, and whether Laplace's approximation held."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._evaluators.parts import Chunk
from emjax._evaluators.problem import Problem
from emjax._evaluators.units import weighted_sum
from emjax._fitting.implicit import with_sharpness
from emjax._fitting.status import Status
from emjax._jax.compiled import compiled
from emjax._jax.control import vmap
from emjax._objective.objective import LogPosterior
from emjax._objective.point import Point
from emjax._reports.result import Fit, stalled_if
from emjax.posteriors import Quadrature
from emjax.posteriors._censored import Censored
from emjax.posteriors._laplace import APPROXIMATE, Expanded
from emjax.posteriors._mixed import Mixed

#: A finer rule that moves the estimates by more standard errors than this, or the log-likelihood by more than
#: this, changes digits that people report.
_NOTABLE_SHIFT, _NOTABLE_CHANGE = 0.01, 0.05
#: Beyond this many standard errors, what was found is a maximum of the rule and not of the likelihood.
_FALSE_SHIFT = 0.1
#: Laplace's approximation always has some bias. With this many standard errors, a 95% interval covers about 92%.
_POOR_SHIFT = 0.5


def against_finer_rule(problem: Problem, point: Point, fit: Fit) -> tuple[Fit, list[str]]:
    """The fit, `STALLED` if emjax's own choice of nodes misled it; and a warning if more nodes would matter."""
    posterior = problem.model.posterior
    if isinstance(posterior, Expanded):
        return fit, _against_quadrature(problem, point, fit)
    # A poor rule can also be why a fit stalls, or takes a maximum for a saddle.
    stationary = int(fit.status) in (Status.CONVERGED, Status.STALLED, Status.SADDLE)
    if not (isinstance(posterior, Quadrature | Mixed | Censored) and stationary and point.second_order):
        return fit, []
    if (finer := posterior._finer()) is None:
        return fit, []
    model = dataclasses.replace(problem.model, posterior=finer)
    unscaled = not np.any(point.proximity.sharpness)
    shift, change = _moved_by(dataclasses.replace(problem, model=model), point, unscaled=unscaled)
    if shift <= _NOTABLE_SHIFT and abs(change) <= _NOTABLE_CHANGE:
        return fit, []
    owner = "Censored" if isinstance(posterior, Censored) else "Quadrature"
    note = (
        f"{owner}'s {posterior._count()} nodes are too few: with {finer._count()}, the estimates move by about "
        f"{shift:.2g} standard errors and the log-likelihood by {change:.2g}. Raise nodes."
    )
    if not (fit.converged and shift > _FALSE_SHIFT and posterior._by_default()):
        return fit, [note]
    fit = dataclasses.replace(fit, _details=dataclasses.replace(fit._details, distance=shift))
    return stalled_if(np.True_, fit), [f"The fit did not converge (STALLED). {note}"]


@compiled
def _moved_by(problem: Problem, point: Point, *, unscaled: bool) -> tuple[Array, Array]:
    point = with_sharpness(LogPosterior(problem), point) if unscaled else point
    assert point.local is not None
    other, spectrum = LogPosterior(problem, None).at(point.x), point.local.spectrum
    push = other.score - point.score
    shift = push / jnp.sqrt(point.local.proximity.sharpness) if spectrum is None else push @ spectrum.root()
    return jnp.linalg.norm(shift), other.log_likelihood - point.log_likelihood


def _against_quadrature(problem: Problem, point: Point, fit: Fit) -> list[str]:
    spectrum = point.local and point.local.spectrum
    if not (fit.converged and APPROXIMATE in (fit._details.likelihood or "") and point.second_order):
        return []
    change, push = _correction(problem, point.x)
    shifts = (
        push / np.sqrt(point.proximity.sharpness)
        if spectrum is None
        else spectrum.root() @ (push @ spectrum.root())
    )
    errors = 1 if spectrum is None else np.linalg.norm(spectrum.root(), axis=1)
    shifts = np.nan_to_num(np.abs(shifts) / errors)
    if shifts.max() <= _POOR_SHIFT:
        return []
    remedy = (
        "Raise nodes."
        if problem.model.posterior._independent
        else "With one factor, group the rows and use Quadrature."
    )
    return [
        f"Laplace's approximation is poor here, as it is where each effect has little data, such as a few binary "
        f"outcomes. The exact likelihood would move {problem.coordinates.names[shifts.argmax()]} by roughly "
        f"{shifts.max():.2g} standard errors, and differ by about {change:.2g}. {remedy}"
    ]


@compiled
def _correction(problem: Problem, x: Array) -> tuple[Array, Array]:
    """With its gradient."""
    model = problem.model

    def total(x: Array, chunk: Chunk) -> Array:
        assert isinstance(model.posterior, Expanded)
        each = functools.partial(
            model.posterior._correction, model._density, problem.coordinates.from_free(x)
        )
        return weighted_sum(chunk.weight, vmap(each, chunk.obs))

    return problem.units.sum(lambda chunk: jax.value_and_grad(total)(x, chunk), problem.generic_chunk(16))

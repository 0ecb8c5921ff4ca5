"""What went wrong with a fit, in plain words. Warnings and the summary say the same."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from emjax._convergence.draws import MAX_DRAWS
from emjax._convergence.status import Status
from emjax._data.trees import index_text, leaf_name

if TYPE_CHECKING:
    from emjax._reports.result import Fit


def troubles(fit: "Fit") -> list[str]:
    """The reasons not to take a fit at face value."""
    infinite = fit.status == Status.STALLED and fit.runs_away
    notes = [] if fit.status == Status.CONVERGED or infinite else [_ending(fit)]
    if fit.status <= Status.MAX_ITER or infinite:
        notes += _undetermined(*fit.flags)
    if fit.status != Status.MAX_ITER and (late := np.sum(fit.details.out_of_time)):
        notes.append(
            f"max_seconds ended {late} of the {len(fit.restarts.status)} starts, "
            "which might have reached a higher mode."
        )
    if fit.details.unresolved:
        notes.append(
            "The starts could not be ranked with confidence by integrating the score, so another may be better. "
            "Give the model a log_marginal."
        )
    return notes


def unmixed(moves: int, where: str = "") -> str:
    return (
        f"The Markov chains did not move, or did not mix,{where} in {moves:,} moves, so the results are not to be "
        "trusted. Check that a kernel of your own uses its key and takes steps on the scale of the posterior, and "
        "that log_joint gives every entry of z a density with a finite gradient."
    )


def flagged(flags: Any) -> str:
    """The names of the entries that are true."""
    names = [
        leaf_name(path) + index_text(index)
        for path, leaf in jax.tree.leaves_with_path(flags)
        for index in np.argwhere(np.asarray(leaf))
    ]
    return listed(names)


def listed(names: Any) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def _undetermined(unidentified: Any, at_boundary: Any) -> list[str]:
    notes = []
    if entries := flagged(jax.tree.map(np.logical_and, unidentified, at_boundary)):
        notes.append(
            f"No finite estimate: {entries}. The likelihood keeps rising towards infinity, as when a covariate "
            "separates the outcomes or an event is never seen. The values shown are only where the fit stopped, and "
            "have no standard errors; the other estimates hold. Add a prior or a bound, or drop the term."
        )
    if entries := flagged(jax.tree.map(np.greater, unidentified, at_boundary)):
        edges = flagged(jax.tree.map(np.less, unidentified, at_boundary))
        cause = f"With {edges} on the boundary, they may belong to a class that is empty. " if edges else ""
        notes.append(
            f"Not identified: {entries}. Other values fit the data as well, so these have no standard errors, "
            f"and AIC and BIC count only what is determined. {cause}"
            "Fix some of them, add a prior, or use a smaller model. For coefficients, look for a covariate that "
            "repeats others, separates the outcomes, or is far from zero and needs centring."
        )
    return notes


def _ending(fit: "Fit") -> str:
    status, distance = Status(int(fit.status)), float(fit.details.distance)
    left = f", about {distance:.2g} standard errors from the mode" if np.isfinite(distance) else ""
    entries = flagged(fit.details.collapsed)
    left += f", mostly in {entries}" if left and entries else ""
    if fit.details.unmixed:
        return f"The fit did not converge ({status.name}). {unmixed(int(fit.details.unmixed))}"
    if status == Status.MAX_ITER and 2 * fit.details.draws > MAX_DRAWS:
        reason = (
            f"its Monte Carlo error was still too large at the limit of {MAX_DRAWS:,} draws a unit. "
            "Almost all the information on some parameter is missing, as when a variance of z is near zero or "
            "the model is not identified; see mc_error."
        )
    elif status == Status.MAX_ITER and np.any(fit.details.out_of_time):
        reason = (
            f"it stopped at the limit of max_seconds, after {fit.iterations} iterations{left}. "
            "Allow more time, or start from this result."
        )
    elif status == Status.MAX_ITER:
        slow = fit.inference is not None and fit.inference.rate > 0.99 and fit.details.method != "Auto"
        faster = " EM is slow here, since so much of the information is missing: Auto() is not." * bool(slow)
        reason = (
            f"it stopped at the limit of {fit.iterations} iterations{left}. "
            f"Raise max_iter, or start from this result.{faster}"
        )
    elif status == Status.STALLED:
        reason = (
            f"no step raised the likelihood{left}. Check that m_step maximises Q, that the E-step and log_marginal "
            "agree with log_joint, and that bounded parameters have constraints; emjax.check tests these. "
            "If they hold, a quadrature may need more nodes, or rounding may be in the way: "
            f"centre and scale the data{_precision(fit)}."
        )
    elif status == Status.SADDLE:
        along = f": the likelihood curves upward along {entries}" if entries else ""
        reason = (
            f"it stopped at a stationary point that is not a maximum{along}. "
            "Start from unequal components, or use Auto(). If the data is very large or very small, "
            f"rescale it{_precision(fit)}."
        )
    elif status == Status.DEGENERATE:
        reason = (
            f"the likelihood is unbounded, with a collapse at {entries}. "
            "Set a floor or a prior on the spread, use fewer components, or try more restarts."
        )
    else:
        what = (
            f"the likelihood's derivative by {entries}"
            if entries
            else "the likelihood or one of its derivatives"
        )
        reason = (
            f"{what} was not finite. Check that bounded parameters have constraints, and that no jnp.where hides a "
            "NaN: mask a function's input as well as its result. If the data is very large or very small, "
            f"rescale it{_precision(fit)}."
        )
    return f"The fit did not converge ({status.name}): {reason}"


def _precision(fit: "Fit") -> str:
    single = np.asarray(fit.log_likelihood).dtype == np.float32
    return ', or call jax.config.update("jax_enable_x64", True)' if single else ""

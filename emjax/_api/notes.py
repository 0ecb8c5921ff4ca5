"""What went wrong with a fit, in plain words. Warnings and the summary say the same."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from emjax._data.trees import index_text, leaf_name
from emjax._fitting.status import Status
from emjax._fitting.stopping import MAX_DRAWS

if TYPE_CHECKING:
    from emjax._api.result import Fit


def troubles(fit: "Fit") -> list[str]:
    """The reasons not to take a fit at face value."""
    notes = [] if fit.status == Status.CONVERGED else [_ending(fit)]
    if (
        fit.inference is not None
        and (entries := flagged(fit.inference.unidentified))
        and fit.status <= Status.MAX_ITER
    ):
        notes.append(
            f"Not identified: {entries}. Other values fit the data as well, so these have no standard errors. "
            "Fix some of them, add a prior, or use a smaller model."
        )
    if fit._details.unresolved:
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


def _ending(fit: "Fit") -> str:
    status, distance = Status(int(fit.status)), float(fit._details.distance)
    left = f", about {distance:.2g} standard errors from the mode" if np.isfinite(distance) else ""
    if fit._details.unmixed:
        return f"The fit did not converge ({status.name}). {unmixed(int(fit._details.unmixed))}"
    if status == Status.MAX_ITER and 2 * fit._details.draws > MAX_DRAWS:
        reason = (
            f"its Monte Carlo error was still too large at the limit of {MAX_DRAWS:,} draws a unit. "
            "Almost all the information on some parameter is missing, as when a variance of z is near zero or "
            "the model is not identified; see mc_error."
        )
    elif status == Status.MAX_ITER:
        reason = (
            f"it stopped at the limit of {fit.iterations} iterations{left}. "
            "Raise max_iter, or start from this result."
        )
    elif status == Status.STALLED:
        reason = (
            f"no step raised the likelihood{left}. Check that m_step maximises Q, that the E-step and log_marginal "
            "agree with log_joint, and that bounded parameters have constraints."
        )
    elif status == Status.SADDLE:
        reason = "it stopped at a stationary point that is not a maximum. Start from unequal components, or use Auto()."
    elif status == Status.DEGENERATE:
        reason = (
            f"the likelihood is unbounded, with a collapse at {flagged(fit._details.collapsed)}. "
            "Set a floor or a prior on the spread, use fewer components, or try more restarts."
        )
    else:
        reason = (
            "the likelihood or one of its derivatives was not finite. Check that bounded parameters have constraints, "
            "and that no jnp.where hides a NaN: mask a function's input as well as its result."
        )
    return f"The fit did not converge ({status.name}): {reason}"

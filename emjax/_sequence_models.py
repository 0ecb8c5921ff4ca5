"""Models whose unit is a sequence, built from what happens at one step."""

from collections.abc import Callable
from typing import Any

from emjax._errors import ModelError
from emjax._model import Model
from emjax.posteriors._base import check_function
from emjax.posteriors._sequences.kalman import Kalman
from emjax.posteriors._sequences.markov import Markov
from emjax.posteriors._sequences.sequential import PathDensity, Sequential, count_seen

StepFunction = Callable[[Any, Any], Any]


def markov_model(
    log_initial: StepFunction, log_transition: StepFunction, log_emission: StepFunction, **model_options: Any
) -> Model:
    """A hidden Markov model with K states. Its unit is a sequence, and z is the path of states.

    The leaves of the data are `(sequences, time, ...)`. Each function takes `(params, row)` and sees one
    step, so any of them may read covariates. A step whose `"mask"` is false emits nothing, and the chain
    advances.

    Args:
        log_initial: `(K,)`, for row 0.
        log_transition: `(K, K)`, from and to, into this row. It is not used on row 0.
        log_emission: `(K,)`.
        **model_options: Those of `Model`. `statistics(params, state, row)` sees one step. `m_step` gets
            totals with the keys `"initial"`, `"transition"` (expected counts) and `"emission"` (the sums
            of `statistics`, by state).

    Examples:
        >>> import jax.numpy as jnp, emjax as em
        >>> from jax.scipy.stats import norm
        >>> model = em.markov_model(
        ...     lambda params, y: jnp.log(jnp.full(2, 0.5)),
        ...     lambda params, y: jnp.log(params["transition"]),
        ...     lambda params, y: norm.logpdf(y, params["mean"]),
        ...     constraints={"transition": em.constraints.Simplex()},
        ... )
        >>> params = {"transition": [[0.9, 0.1], [0.1, 0.9]], "mean": [0, 3]}
        >>> print(em.decode(model, [[0.1, 1.8, -0.3, 3.2, 2.9]], params))
        [[0 0 0 1 1]]
    """
    if model_options.get("m_step") is not None and model_options.get("statistics") is None:
        model_options["statistics"] = _nothing
    return _model(Markov(log_initial, log_transition, log_emission), model_options)


def state_space_model(
    initial: StepFunction, transition: StepFunction, emission: StepFunction, **model_options: Any
) -> Model:
    """A linear Gaussian state-space model. Its unit is a sequence, and z is the path of states.

    The data is an array `(sequences, time, ...)`, or a dict that holds it as `"y"` beside covariates and a
    `"mask"`, as for `markov_model`. NaN in it is missing. Each function takes `(params, row)`, and every
    covariance must be positive definite.

    Args:
        initial: `(mean, cov)` of the state at row 0.
        transition: `(matrix, offset, cov)`: the state at this row is `matrix @ previous + offset`, plus noise.
        emission: `(matrix, offset, cov)`: y is `matrix @ state + offset`, plus noise.
        **model_options: Those of `Model`, except `statistics` and `m_step`.
    """
    return _model(Kalman(initial, transition, emission), model_options)


def _model(posterior: Sequential, options: dict[str, Any]) -> Model:
    for fn in (posterior.initial, posterior.transition, posterior.emission):
        check_function(posterior.display_name(), fn, "fn(params, row) for each of its three arguments")
    if unknown := sorted(set(options) & {"log_joint", "posterior"}):
        raise ModelError(f"{posterior.display_name()} builds the {unknown[0]} itself.")
    return Model(PathDensity(posterior), posterior, **{"count": count_seen, **options})


def _nothing(params: Any, state: Any, row: Any) -> None:
    return None

"""The likelihood-ratio test, with its null distribution by simulation (McLachlan, 1987).

It holds where the chi-square does not, as for the number of components.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._analysis.simulate import FAILED_SHARE, Source, each_replicate, replicated, warn_if_many_failed
from emjax._api.fit import fit
from emjax._api.inputs import adapted, free_coordinates, read_key, read_table, with_functions_wrapped
from emjax._api.refinement import accurate_model
from emjax._arrays.precision import by_precision
from emjax._data.columns import ColumnOrder
from emjax._errors import InputError, ModelError
from emjax._limits import check_numbers
from emjax._model import Model
from emjax._reports.result import Fit
from emjax._runtime.compiled import MANY_RUNS, compiled
from emjax._runtime.settings import with_usual_settings
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import is_plain


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTest:
    """What `bootstrap_test` returns.

    Attributes:
        statistic: Twice the gain in log-likelihood on the real data.
        p_value: (1 + the replicates that reach it) / (1 + the replicates), among those that did not fail; NaN if
            over a tenth did.
        replicates: The statistic on each simulated data set; NaN where either fit did not converge.
        failed: The number of those.
        null: The smaller model's fit to the real data.
        alternative: The larger one's.
    """

    statistic: float
    p_value: float
    replicates: np.ndarray
    failed: int
    null: Fit
    alternative: Fit

    def __repr__(self) -> str:
        return (
            f"Bootstrap likelihood-ratio test: statistic {self.statistic:.3f}, p = {self.p_value:.3g}, "
            f"from {len(self.replicates)} replicates, of which {self.failed} failed"
        )


@with_usual_settings
def bootstrap_test(
    null: Model,
    alternative: Model,
    data: Any,
    *,
    weights: Any = None,
    replicates: int = 199,
    restarts: int = 4,
    key: Any = None,
) -> BootstrapTest:
    """Test a model against a larger one that contains it, by refitting both to data drawn from the smaller.

    Both models need an `init` and a log-likelihood, and `null` needs a `simulate`.

    Args:
        weights: Whole numbers, as for `emjax.simulate`.
        restarts: The starts for every fit. Real and simulated data get the same search.
    """
    replicates, restarts = whole_number("replicates", replicates, 1), whole_number("restarts", restarts, 1)
    check_numbers(replicates, "The replicates", "Ask for fewer.")
    if not is_plain():
        raise InputError("bootstrap_test is already compiled and vmapped. Call it outside any transform.")
    null, alternative = adapted(null, data, None), adapted(alternative, data, None)
    for name, model in (("null", null), ("alternative", alternative)):
        model.posterior.need_likelihood("bootstrap_test")
        if model.init is None or not model.has_likelihood:
            raise ModelError(
                f"The {name} model needs an init, and a log_marginal unless its posterior derives one."
            )
    data = ColumnOrder().applied(data, null.prepare)
    table = read_table(null, data, weights)
    if not _same(table.data, read_table(alternative, data, weights).data):
        raise ModelError(
            "The two models prepare the data differently, so one cannot be fitted to what the other simulates."
        )

    for_fits, for_replicates = jax.random.split(read_key(key))
    small = fit(null, data, weights=weights, restarts=restarts, key=for_fits)
    source = Source.of(null, table, small.estimates)
    large = fit(alternative, data, weights=weights, restarts=restarts, key=for_fits)
    fewer, more = (
        free_coordinates(*own).size for own in ((null, small.estimates), (alternative, large.estimates))
    )
    if more <= fewer:
        raise InputError(
            f"The alternative must be the larger model, but it has {more} free parameters to {fewer}."
        )
    statistic = float(_statistic(small, large))
    simulated = np.full(replicates, np.nan)
    if np.isfinite(statistic):
        models = [
            with_functions_wrapped(
                dataclasses.replace(accurate_model(model, table, own.estimates), prepare=None)
            )
            for model, own in ((null, small), (alternative, large))
        ]
        batch = functools.partial(_simulated, source, models, for_replicates, restarts=restarts)
        simulated = replicated(batch, source.template, replicates, restarts)

    failed = int(np.isnan(simulated).sum())
    tie = by_precision(1e-6, 1e-2)  # equal statistics, as at zero, differ by the fits' own tolerance
    reached = np.sum(simulated >= statistic - tie)
    if np.isfinite(statistic):
        warn_if_many_failed(failed, replicates, "Raise restarts, or bound the likelihood with a floor.")
    p_value = (
        float((1 + reached) / (1 + replicates - failed)) if failed <= FAILED_SHARE * replicates else np.nan
    )
    return BootstrapTest(statistic, p_value, simulated, failed, small, large)


def _statistic(small: Fit, large: Fit) -> Array:
    # The larger model contains the smaller, so a loss only means that its search found nothing better.
    gain = jnp.maximum(large.log_likelihood - small.log_likelihood, 0)
    return jnp.where(small.converged & large.converged, 2 * gain, jnp.nan)


@functools.partial(compiled, runs=MANY_RUNS)
def _simulated(source: Source, models: list[Model], key: Array, indices: Array, *, restarts: int) -> Array:
    def refit(for_data: Array, key: Array) -> Array:
        data = source.draw(for_data)
        return _statistic(*(fit(model, data, restarts=restarts, key=key, inference=None) for model in models))

    return each_replicate(refit, key, indices)


def _same(first: Any, second: Any) -> bool:
    if len({jax.tree.structure(first), jax.tree.structure(second)}) > 1:
        return False
    return jax.tree.all(jax.tree.map(lambda a, b: np.array_equal(a, b, equal_nan=True), first, second))

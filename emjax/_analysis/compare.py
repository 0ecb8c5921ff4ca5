"""Fits of several models to the same data, side by side."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from emjax._arrays.control import is_traced
from emjax._convergence.status import Status
from emjax._data.trees import flat, leaf_name
from emjax._errors import InputError
from emjax._reports.display import pandas
from emjax._reports.latex import tabular
from emjax._reports.notes import flagged
from emjax._reports.result import Fit
from emjax._runtime.settings import with_usual_settings
from emjax._warnings import warn

_ROUNDING = 0.01  # a fall in log-likelihood that the fits' tolerance could explain
#: A larger error in the statistic could move a p-value of 0.05 by more than a third of itself.
_PRECISE = 0.5
#: About how many times a long sum's error exceeds that of rounding its result.
_SUMMING = 4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. It prints as a table, and each array has one entry a fit.

    Attributes:
        names: The keys of the fits, or their positions.
        aic: NaN for a fit that did not converge. So is `bic`.
        statistic: Twice the gain in log-likelihood over the fit before; NaN for the first, and unless `nested`.
        p_value: Of that statistic, by the chi-square on the difference in `n_free`.
        notes: The reasons not to take the table at face value.
    """

    names: tuple[Any, ...]
    log_likelihood: np.ndarray
    n_free: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    statistic: np.ndarray
    p_value: np.ndarray
    notes: tuple[str, ...]

    @property
    def best(self) -> Any:
        """The name of the fit with the least BIC, or the criterion that `select` was given; None if no fit has one."""
        values = getattr(self, self._criterion())
        return None if np.isnan(values).all() else self.names[np.nanargmin(values)]

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        return pandas().DataFrame({title: own[0] for title, own in self._columns().items()}, list(self.names))

    def to_latex(self, *, digits: int = 2) -> str:
        """The table as a `tabular`, for the package booktabs."""
        return tabular(self.to_frame(), digits)

    def _criterion(self) -> str:
        return "bic"

    def _columns(self) -> dict[str, tuple[np.ndarray, str]]:
        """With the format of each."""
        columns = {"free": (self.n_free, "d"), "log-likelihood": (self.log_likelihood, ".3f")}
        columns |= {"AIC": (self.aic, ".2f"), "BIC": (self.bic, ".2f")}
        tests = {"statistic": (self.statistic, ".3f"), "p": (self.p_value, ".3g")}
        return columns if np.isnan(self.statistic).all() else columns | tests

    def __repr__(self) -> str:
        def column(title: str, values: np.ndarray, form: str) -> list[str]:
            texts = [title, *("" if np.isnan(value) else format(value, form) for value in values)]
            return [text.rjust(max(map(len, texts))) for text in texts]

        names = ["", *map(str, self.names)]
        table = [[name.ljust(max(map(len, names))) for name in names]]
        table += [column(title, *rest) for title, rest in self._columns().items()]
        table += [
            ["", *(f"least {self._criterion().upper()}" if name == self.best else "" for name in self.names)]
        ]
        rows = "\n".join("  ".join(row).rstrip() for row in zip(*table, strict=True))
        return "\n\n".join([rows, *(textwrap.fill(note, 88) for note in self.notes)])


@with_usual_settings
def compare(fits: Mapping[Any, Fit] | Sequence[Fit], *, nested: bool = False) -> Comparison:
    """AIC and BIC for fits to the same data, and likelihood-ratio tests if they are nested.

    Args:
        fits: A dict of fits by name, or a list.
        nested: Says that each model contains the one before it, and tests it against that one. A p-value is NaN
            if the fits show that the chi-square may not hold; `emjax.bootstrap_test` is then the remedy.
    """
    from scipy.special import chdtrc  # slow to import

    named = _read(fits)
    names, items = tuple(named), list(named.values())
    converged = np.array([fit.converged for fit in items])
    log_likelihood, n_free = (
        np.array([getattr(f, key) for f in items]) for key in ("log_likelihood", "n_free")
    )
    aic, bic = (np.where(converged, [getattr(f, key) for f in items], np.nan) for key in ("aic", "bic"))
    errors = np.array(
        [fit.log_likelihood_error + _SUMMING * np.spacing(abs(fit.log_likelihood)) for fit in items]
    )
    notes = [
        f"Fit {name!r} did not converge ({Status(int(fit.status)).name}), so it is left out."
        for name, fit in named.items()
        if not fit.converged
    ]

    statistic, p_value = np.full((2, len(items)), np.nan)
    for i in range(1, len(items) if nested else 0):
        if n_free[i] <= n_free[i - 1]:
            raise InputError(
                f"With nested=True, each model must be larger than the one before. But {names[i]!r} has "
                f"{n_free[i]} free parameters, and {names[i - 1]!r} has {n_free[i - 1]}."
            )
        if not converged[i - 1 : i + 1].all():
            continue
        test = f"{names[i - 1]!r} against {names[i]!r}"
        if (error := 2 * errors[i - 1 : i + 1].sum()) > _PRECISE:
            notes.append(
                f"No test of {test}: rounding or sampling leaves an error of about {error:.2g} in the statistic. "
                "Fit outside any transform, or with more draws."
            )
            continue
        statistic[i] = 2 * (log_likelihood[i] - log_likelihood[i - 1])
        if statistic[i] < -2 * _ROUNDING:
            notes.append(
                f"No test of {test}: the larger model fits worse. It needs restarts, or is not nested."
            )
            continue
        if reason := next(_irregularities(items[i - 1], items[i]), None):
            notes.append(
                f"The chi-square may not hold for {test}, so p is NaN: {reason}. Use emjax.bootstrap_test."
            )
            continue
        p_value[i] = chdtrc(n_free[i] - n_free[i - 1], max(statistic[i], 0))
    for note in notes:
        warn(note)
    return Comparison(names, log_likelihood, n_free, aic, bic, statistic, p_value, tuple(notes))


def _read(fits: Any) -> dict[Any, Fit]:
    named = dict(enumerate(fits)) if isinstance(fits, list | tuple) else fits
    if not isinstance(named, Mapping) or not named or not all(isinstance(f, Fit) for f in named.values()):
        raise InputError("compare needs a list of fits, or a dict of them by name.")
    first = next(iter(named))
    for name, fit in named.items():
        if is_traced(fit) or np.ndim(fit.status):
            raise InputError(f"Fit {name!r} is a batch, or is under a transform. Use its aic and bic there.")
        if fit.lower_bound is not None:
            raise InputError(
                f"Fit {name!r} is variational. Its lower bound is no log-likelihood, and cannot be compared."
            )
        if fit.converged and np.isnan(fit.log_likelihood):
            raise InputError(f"Fit {name!r} has no log-likelihood. Give its model a log_marginal.")
        if not np.isclose(fit.n_obs, named[first].n_obs, rtol=1e-6):
            raise InputError(
                f"The fits must be to the same data, but {name!r} has {fit.n_obs:.10g} observations and "
                f"{first!r} has {named[first].n_obs:.10g}."
            )
        _check_restriction(name, fit, first, named[first])
    return {name: jax.device_get(fit) for name, fit in named.items()}


def _check_restriction(name: Any, fit: Fit, other_name: Any, other: Fit) -> None:
    """A restricted likelihood is that of the residuals, so other fixed effects mean other data."""
    ours, theirs = fit.details.fixed_effects, other.details.fixed_effects
    if ours is None and theirs is None:
        return
    if ours is None or theirs is None:
        raise InputError(
            f"Only one of {name!r} and {other_name!r} is a REML fit, so they cannot be compared. Fit both alike."
        )
    eps = max(np.finfo(own.dtype).eps for own in (ours, theirs))
    if not (
        ours.shape == theirs.shape
        and np.allclose(ours[:-1], theirs[:-1], 0, 1e3 * eps * np.abs(ours[:-1]).max())
        and np.isclose(ours[-1], theirs[-1], eps**0.5, 0, equal_nan=True)
    ):
        raise InputError(
            f"{name!r} and {other_name!r} are REML fits whose fixed effects differ, so their likelihoods are of "
            "different residuals. Compare fits with reml=False."
        )


def _irregularities(small: Fit, large: Fit) -> Iterator[str]:
    """The signs that the smaller model is not an identified point inside the larger one's constraints."""
    if small.inference is None or large.inference is None:
        yield "a fit has no inference, so boundaries could not be checked"
        return
    before = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(small.estimates)}
    limits, grown = large.inference._limits, []
    for (path, leaf), (low, high, table) in zip(
        jax.tree.leaves_with_path(large.estimates), limits, strict=True
    ):
        name = leaf_name(path)
        old = before.get(name)
        if old is not None and old.shape == leaf.shape:
            if np.any(((old <= low) | (old >= high)) & (old != leaf)):
                yield f"the smaller model has {name} on the boundary of the larger"
        elif leaf.size and (old is None or old.ndim == leaf.ndim):
            grown.append(name)
            if table is not None or np.isfinite([low, high]).any():
                yield (
                    f"the larger model adds to {name}, which is constrained. An added component, factor or "
                    "variance lies on a boundary, or is not identified, under the smaller model"
                )
    if len(grown) > 1:
        yield f"{' and '.join(grown)} grow together, as they do with an added component"
    if flat(small.inference.unidentified).sum() > flat(large.inference.unidentified).sum():
        yield f"only the larger model identifies all of {flagged(small.inference.unidentified)}"

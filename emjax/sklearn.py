"""A scikit-learn estimator, for pipelines and grid search. It needs scikit-learn."""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import rq

import emjax as em
from emjax._arrays.process import BLAS_LOCK
from emjax._warnings import collected, warn

try:
    from sklearn import mixture
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "emjax.sklearn needs scikit-learn 1.6 or newer. "
        'It is in emjax\'s extra `sklearn`. In a clone of emjax: pip install ".[sklearn]"'
    ) from error

__all__ = ["GaussianMixture"]

_FEWEST_ROWS = 512
_MATRICES = ("full", "tied")
#: Beyond this ratio of the columns' variances to the least in any direction, rounding hides the least.
_ILL_CONDITIONED = 1e9
#: scikit-learn swaps the process's warnings filters and thread limits as it works, so threads must take turns in it.
_ONE_AT_A_TIME = threading.Lock()


class _Axes(NamedTuple):
    """The data's principal axes. Along them the least variance has an entry of its own, and keeps its digits."""

    centre: np.ndarray
    vectors: np.ndarray

    @classmethod
    def if_needed(cls, X: np.ndarray, floor: float) -> "_Axes | None":
        """Only where columns are nearly collinear and the floor is tiny beside them. Units alone do no harm."""
        cov = np.atleast_2d(np.cov(X.T))
        cov += floor * np.eye(len(cov))
        scale = np.sqrt(np.maximum(np.diagonal(cov), np.finfo(float).tiny))
        least = np.linalg.eigvalsh(cov / scale / scale[:, None])[0]
        return cls(X.mean(0), np.linalg.eigh(cov)[1]) if floor and least * _ILL_CONDITIONED < 1 else None

    def rows(self, X: np.ndarray) -> np.ndarray:
        return (X - self.centre) @ self.vectors

    def onto(self, params: Any) -> Any:
        return {
            **params,
            "mean": self.rows(params["mean"]),
            "cov": self.vectors.T @ params["cov"] @ self.vectors,
        }

    def back(self, params: Any) -> Any:
        mean, cov = (
            params["mean"] @ self.vectors.T + self.centre,
            self.vectors @ params["cov"] @ self.vectors.T,
        )
        return {**params, "mean": mean, "cov": (cov + cov.mT) / 2}


class GaussianMixture(mixture.GaussianMixture):
    """scikit-learn's `GaussianMixture`, fitted by emjax, with standard errors.

    It has the same starts, methods and attributes, except for `lower_bounds_`. It always computes in
    float64, whatever JAX's setting is. These arguments differ:

    Args:
        tol: The distance to the maximum, in standard errors, at which to stop.
        reg_covar: The least variance in any direction. It is a floor, and is not added to the diagonal.
        max_iter: The limit on iterations, 1,000 by default.
        verbose: Whether to show a progress bar. `verbose_interval` has no effect.
        inference: As for `emjax.fit`: a kind of standard error, or None for none. `"auto"` gives the
            observed kind up to 200 free parameters.

    Attributes:
        weights_stderr_: The standard errors of `weights_`. NaN where there are none.
        means_stderr_: Those of `means_`.
        covariances_stderr_: Those of `covariances_`.
        result_: The best start's `emjax.Fit`, with `summary()` and `inference`. It has no `inference` if
            the columns are collinear to within rounding, since the fit is then made along their principal axes.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        covariance_type: str = "full",
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        max_iter: int = 1000,
        n_init: int = 1,
        init_params: str = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        inference: str | None = "auto",
    ) -> None:
        super().__init__(
            n_components,
            covariance_type=covariance_type,
            tol=tol,
            reg_covar=reg_covar,
            max_iter=max_iter,
            n_init=n_init,
            init_params=init_params,
            weights_init=weights_init,
            means_init=means_init,
            precisions_init=precisions_init,
            random_state=random_state,
            warm_start=warm_start,
            verbose=verbose,
            verbose_interval=verbose_interval,
        )
        self.inference = inference

    def fit(self, X: Any, y: Any = None) -> "GaussianMixture":
        """Fit from `n_init` starts, and keep the best that converged. `y` is ignored."""
        self._validate_params()
        warm = self.warm_start and hasattr(self, "result_")
        with _ONE_AT_A_TIME:
            X = validate_data(self, X, dtype=np.float64, ensure_min_samples=2, reset=not warm)
        axes = _Axes.if_needed(X, self.reg_covar) if self.covariance_type in _MATRICES else None
        random, (rows, weights) = check_random_state(self.random_state), _padded(axes.rows(X) if axes else X)
        opening = 0 if warm else min(self.max_iter, 1)
        starts = [self] if warm else [self._start(X, random, opening) for _ in range(self.n_init)]
        with jax.enable_x64(True), collected():
            model = em.models.GaussianMixture(
                self.n_components, covariance=self.covariance_type, floor=self.reg_covar
            )
            options = {"tol": self.tol, "max_iter": self.max_iter - opening, "inference": self.inference}
            fits = [
                em.fit(
                    model,
                    rows,
                    self._inside(start, axes),
                    weights=weights,
                    progress=bool(self.verbose),
                    **options,
                )
                for start in starts
            ]
        best = max(jax.device_get(fits), key=_rank)
        if best.status in (em.Status.DEGENERATE, em.Status.NON_FINITE):
            raise ValueError(
                f"The fit ended as {em.Status(int(best.status)).name}: a component has collapsed. Raise "
                "reg_covar, lower n_components, or scale the data."
            )
        self._keep(best, axes, len(X), opening)
        if not self.converged_ and self.max_iter:
            message = (
                f"The best start ended as {em.Status(int(best.status)).name}. Raise max_iter, tol or n_init."
            )
            warn(message, ConvergenceWarning)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and give each row's likeliest component."""
        return self.fit(X).predict(X)

    def summary(self) -> str:
        """The table of `emjax.Fit.summary`, with the features' names."""
        check_is_fitted(self)
        features, names = getattr(self, "feature_names_in_", None), None
        if features is not None:
            by_type = {
                "full": (None, features, features),
                "tied": (features, features),
                "diag": (None, features),
            }
            names = {"mean": (None, features)}
            names |= {"cov": by_type[self.covariance_type]} if self.covariance_type in by_type else {}
        with jax.enable_x64(True):
            return self.result_.summary(names)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        return tags

    def _start(self, X: np.ndarray, random: Any, iterations: int) -> Any:
        """scikit-learn's start. Some kinds have no spread until they have taken one step."""
        plain = mixture.GaussianMixture()
        plain.set_params(**{name: getattr(self, name) for name in plain.get_params()})
        plain.covariances_ = None  # a start from precisions has none before its first step
        with _ONE_AT_A_TIME, BLAS_LOCK:
            plain.set_params(max_iter=0, n_init=1, verbose=0, random_state=random).fit(X)
            if iterations:
                plain.lower_bound_ = 0.0  # any change from this is within `tol`, so the step does not warn
                plain.set_params(max_iter=iterations, warm_start=True, tol=np.finfo(float).max).fit(X)
        if plain.covariances_ is None:
            raise ValueError("With precisions_init, max_iter must be at least 1.")
        return plain

    def _inside(self, start: Any, axes: _Axes | None) -> dict[str, np.ndarray]:
        """A start's parameters, with no variance on the floor or, by rounding, below it."""
        params = {
            "weight": start.weights_ / start.weights_.sum(),
            "mean": start.means_,
            "cov": start.covariances_,
        }
        params = axes.onto(params) if axes else params
        cov, least = params["cov"], self.reg_covar * (1 + 1e-3)
        if self.covariance_type in _MATRICES:
            values, vectors = np.linalg.eigh(cov)
            cov = cov + (vectors * np.maximum(least - values, 0)[..., None, :]) @ vectors.mT
            cov = (cov + cov.mT) / 2 * (1 + 1e-12 * np.eye(cov.shape[-1]))
        else:
            cov = np.maximum(cov, least)
        return {**params, "cov": cov}

    def _keep(self, fit: em.Fit, axes: _Axes | None, rows: int, opening: int) -> None:
        keys, stderr, fitted_cov = ("weight", "mean", "cov"), fit.stderr, np.array(fit.params["cov"])
        if axes:
            with jax.enable_x64(True):
                stderr = fit.inference and jax.device_get(fit.inference.delta(axes.back)[1])
            restarts = dataclasses.replace(fit.restarts, params=axes.back(fit.restarts.params))
            fit = dataclasses.replace(fit, params=axes.back(fit.params), restarts=restarts, inference=None)
        stderr = stderr or {key: fit.params[key] * np.nan for key in keys}
        self.result_, self.converged_ = fit, bool(fit.status == em.Status.CONVERGED)
        self.n_iter_, self.lower_bound_ = int(fit.iterations) + opening, float(fit.log_likelihood) / rows
        self.weights_, self.means_, self.covariances_ = (np.array(fit.params[key]) for key in keys)
        self.weights_stderr_, self.means_stderr_, self.covariances_stderr_ = (
            np.array(stderr[k]) for k in keys
        )
        if self.covariance_type in _MATRICES:
            root = np.triu(np.linalg.inv(np.linalg.cholesky(fitted_cov)).mT)
            if axes:  # the product is a root of the precision too, and its triangular factor is the usual one
                root = np.vectorize(lambda r: rq(axes.vectors @ r, mode="r"), signature="(d,d)->(d,d)")(root)
                root *= np.sign(np.diagonal(root, axis1=-2, axis2=-1))[..., None, :]
            self.precisions_cholesky_, self.precisions_ = root, root @ root.mT
        else:
            self.precisions_cholesky_, self.precisions_ = self.covariances_**-0.5, 1 / self.covariances_


def _rank(fit: em.Fit) -> tuple[bool, bool, Any]:
    bounded = fit.status not in (em.Status.DEGENERATE, em.Status.NON_FINITE)
    return bool(fit.status == em.Status.CONVERGED), bounded, np.nan_to_num(fit.log_likelihood, nan=-np.inf)


def _padded(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and their weights, filled with weight 0 to one of few sizes, so that folds compile once."""
    grain = max(_FEWEST_ROWS, 2 ** (len(X).bit_length() - 3))
    extra = -len(X) % grain
    return np.pad(X, ((0, extra), (0, 0)), "edge"), np.pad(np.ones(len(X)), (0, extra))

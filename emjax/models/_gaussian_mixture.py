"""A mixture of multivariate normals. z is the component."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import InputError, Model
from emjax.constraints import Positive, PositiveDefinite, Simplex
from emjax.models import _normal as normal
from emjax.models._checks import check_observed, check_shapes, check_varying
from emjax.models._clusters import normal_clusters
from emjax.models._families.normal import Normal
from emjax.models._parts import bind, draw_class, ratio, reordered
from emjax.posteriors import Discrete
from emjax.validation import whole_number

_COVARIANCES = ("full", "diag", "tied", "spherical")
_MATRICES = ("full", "tied")


def GaussianMixture(k: int, *, covariance: str = "full", floor: float = 0) -> Model:
    """`k` normal components, ordered by their first mean.

    The data is `(n, d)` or `(n,)`, and NaN is missing. The parameters are `weight`, `mean` `(k, d)` and `cov`.

    Args:
        covariance: `"full"` for `cov` `(k, d, d)`; `"diag"`, `(k, d)`; `"tied"`, `(d, d)`; `"spherical"`, `(k,)`.
        floor: The least variance, in any direction. It keeps the likelihood bounded.
    """
    k = whole_number("k", k, 1)
    if not isinstance(covariance, str) or covariance not in _COVARIANCES:
        raise InputError(
            f"covariance must be one of {', '.join(map(repr, _COVARIANCES))}; got {covariance!r}."
        )
    floor = read_floor(floor)
    spread = PositiveDefinite(floor=floor) if covariance in _MATRICES else Positive(floor=floor)
    return Model(
        bind(_log_joint, k, covariance),
        Discrete(k),
        constraints={"weight": Simplex(), "cov": spread},
        statistics=bind(statistics, covariance),
        m_step=bind(m_step, covariance, floor),
        init=bind(start, k, covariance, floor),
        simulate=bind(_simulate, covariance),
        outcome=bind(_outcome, covariance),
        prepare=normal.read_cells,
        relabel=bind(_relabel, covariance),
        check_data=bind(check_data, covariance, floor),
        names=bind(names, covariance),
    )


def read_floor(floor: Any) -> float:
    if not isinstance(floor, numbers.Real) or not 0 <= float(floor) < math.inf:
        raise InputError(f"floor must be one finite number, zero or more; got {floor!r}.")
    return float(floor)


def names(covariance: str, design: Any) -> Any:
    """The leaves of a design are read side by side."""
    own = [name for leaf in sorted(design) for name in design.names[leaf]]
    cov = {"full": (None, own, own), "diag": (None, own), "tied": (own, own)}.get(covariance)
    return {"mean": (None, own)} | ({"cov": cov} if cov else {})


def _cov(covariance: str, params: Any, z: Array) -> Array:
    return params["cov"] if covariance == "tied" else params["cov"][z]


def _log_joint(k: int, covariance: str, params: Any, z: Array, obs: Any) -> Array:
    d = len(normal.cells(obs))
    cov = {"full": (k, d, d), "diag": (k, d), "tied": (d, d), "spherical": (k,)}[covariance]
    check_shapes(params, weight=(k,), mean=(k, d), cov=cov)
    return jnp.log(params["weight"][z]) + normal.log_density(
        obs, params["mean"][z], _cov(covariance, params, z)
    )


def statistics(covariance: str, params: Any, z: Array, obs: Any) -> Any:
    # Moments about the component's present mean do not cancel, however far it is from zero.
    if covariance in _MATRICES:
        residual, unknown = normal.completed(obs, params["mean"][z], _cov(covariance, params, z))
        return 1.0, jnp.ones(len(residual)), residual, jnp.outer(residual, residual) + unknown
    residual, seen = normal.residuals(obs, params["mean"][z])
    return 1.0, seen, residual, residual**2


def m_step(covariance: str, floor: float, params: Any, totals: Any) -> Any:
    size, count, first, second = totals
    shift = ratio(first, count, jnp.zeros(()))
    if covariance in _MATRICES:
        scatter = second - first[:, :, None] * shift[:, None, :]
        full = covariance == "full"
        cov = ratio(scatter, size[:, None, None], params["cov"]) if full else scatter.sum(0) / size.sum()
        cov = normal.floored((cov + cov.mT) / 2, floor)
    else:
        axes = () if covariance == "diag" else 1
        cov = jnp.maximum(ratio((second - first * shift).sum(axes), count.sum(axes), params["cov"]), floor)
    return {"weight": size / size.sum(), "mean": params["mean"] + shift, "cov": cov}


def start(k: int, covariance: str, floor: float, key: Array, data: Any) -> Any:
    weight, mean, cov = normal_clusters(key, normal.cells(data), k, covariance)
    cov += 2 * floor * jnp.eye(mean.shape[1])
    diag = jnp.diagonal(cov, axis1=1, axis2=2)
    forms = {"full": cov, "diag": diag, "tied": jnp.tensordot(weight, cov, 1), "spherical": diag.mean(1)}
    return {"weight": weight, "mean": mean, "cov": forms[covariance]}


def _outcome(covariance: str, params: Any, z: Array, obs: Any) -> Normal:
    cov = _cov(covariance, params, z)
    return Normal(params["mean"][z], jnp.sqrt(jnp.diagonal(cov) if covariance in _MATRICES else cov))


def _simulate(covariance: str, key: Array, params: Any, obs: Any) -> Any:
    first, second = jax.random.split(key)
    z = draw_class(first, params["weight"])
    noise, cov = jax.random.normal(second, normal.cells(obs).shape), params["cov"]
    root = _cov(covariance, {"cov": jnp.linalg.cholesky(cov) if covariance in _MATRICES else cov**0.5}, z)
    return normal.like(obs, params["mean"][z] + (root @ noise if covariance in _MATRICES else root * noise))


def _relabel(covariance: str, params: Any) -> Any:
    return reordered(params, params["mean"][:, 0], shared=("cov",) if covariance == "tied" else ())


def check_data(covariance: str, floor: float, data: Any) -> None:
    y = normal.cells(data)
    if floor or (covariance == "spherical" and y.shape[1] > 1):
        check_observed(y)
    else:
        check_varying(y, "its variance would be zero. Drop it, or set a floor")

"""A mixture of Poisson counts. z is the component."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import poisson

from emjax import Model
from emjax.constraints import Positive, Simplex
from emjax.models import _counts
from emjax.models._checks import check_shapes, counts, vector
from emjax.models._clusters import poisson_clusters
from emjax.models._families.poisson import Poisson
from emjax.models._parts import bind, draw_class, ratio, reordered
from emjax.posteriors import Discrete
from emjax.validation import whole_number


def PoissonMixture(k: int) -> Model:
    """`k` Poisson components, ordered by rate. The data is counts. The parameters are `weight` and `rate`."""
    k = whole_number("k", k, 1)
    return Model(
        bind(_log_joint, k),
        Discrete(k),
        constraints={"weight": Simplex(), "rate": Positive()},
        statistics=_statistics,
        m_step=_m_step,
        init=bind(start, k),
        simulate=_simulate,
        outcome=_outcome,
        prepare=_prepare,
        relabel=_relabel,
    )


def _log_joint(k: int, params: Any, z: Array, y: Array) -> Array:
    check_shapes(params, weight=(k,), rate=(k,))
    return jnp.log(params["weight"][z]) + poisson.logpmf(y, params["rate"][z])


def _statistics(params: Any, z: Array, y: Array) -> Any:
    return 1.0, y


def _m_step(params: Any, totals: Any) -> Any:
    size, total = totals
    return {"weight": size / size.sum(), "rate": ratio(total, size, params["rate"])}


def start(k: int, key: Array, y: Array) -> Any:
    weight, rate = poisson_clusters(key, y, k)
    return {"weight": weight, "rate": rate}


def _outcome(params: Any, z: Array, y: Array) -> Poisson:
    return Poisson(jnp.log(params["rate"][z]))


def _simulate(key: Array, params: Any, y: Array) -> Array:
    first, second = jax.random.split(key)
    return _counts.poisson(second, params["rate"][draw_class(first, params["weight"])])


def _prepare(data: Any) -> Any:
    return counts(vector(data))


def _relabel(params: Any) -> Any:
    return reordered(params, params["rate"])

"""A linear Gaussian state-space model. z is the path of states."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from emjax import Model, state_space_model
from emjax.constraints import Fixed, PositiveDefinite
from emjax.models._checks import check_shapes, check_varying, finite
from emjax.models._families.normal import Normal
from emjax.models._parts import bind, by_columns, unchanged
from emjax.models._series import observed, read_series, with_gaps
from emjax.validation import whole_number

_COVARIANCES = ("initial_cov", "transition_cov", "emission_cov")
#: The tie on `initial_cov` weighs as much as this many series would.
_TIE = 2
#: With more channels than states, each step pins its state down, and a long series needs less of a tie. Fitting the
#: first step exactly can gain half the logarithm of one over the weight. So that halves with each so many steps, which
#: allows about a hundredth of a unit of log-likelihood a step, down to a least weight.
_HALVING, _WEAKEST = 32, 0.01
#: A fall in autocorrelation from lag two to lag three that chance seldom gives in a hundred steps.
_SWING = 0.4


def LinearGaussianSSM(state_dim: int) -> Model:
    """The state is `transition @ previous` plus noise, and y is `emission @ state` plus noise.

    The data is one 1-D series, a list of series, each `(time,)` or `(time, d)`, or `y` and `mask`. NaN is
    missing. The parameters are `initial_mean`, `initial_cov`, `transition`, `transition_cov`, `emission`
    `(d, state_dim)` and `emission_cov`. Any change of the state's basis fits as well, so hold enough of
    them with `Fixed` if you want standard errors.

    With no more series than channels, a free first state can fit the first step exactly, and the likelihood has
    no maximum. A fit that is given no start then ties `initial_cov` to the noise that a few steps would gather.
    """
    n = whole_number("state_dim", state_dim, 1)
    return state_space_model(
        bind(_initial, n),
        _transition,
        _emission,
        constraints=dict.fromkeys(_COVARIANCES, PositiveDefinite()),
        init=bind(_start, n),
        simulate=_simulate,
        outcome=_outcome,
        prepare=_prepare,
        relabel=unchanged,
        check_data=_check_data,
        names=by_columns(emission="y-", emission_cov="yy"),
        default_prior=bind(_default_prior, n),
    )


def _initial(n: int, params: Any, row: Any) -> Any:
    d, square = len(row["y"]), dict.fromkeys(("initial_cov", "transition", "transition_cov"), (n, n))
    check_shapes(params, initial_mean=(n,), emission=(d, n), emission_cov=(d, d), **square)
    return params["initial_mean"], params["initial_cov"]


def _transition(params: Any, row: Any) -> Any:
    return params["transition"], 0, params["transition_cov"]


def _emission(params: Any, row: Any) -> Any:
    return params["emission"], 0, params["emission_cov"]


def _default_prior(n: int, model: Model, data: Any) -> Any:
    series, _, channels = data["y"].shape
    constraints = model.constraints if isinstance(model.constraints, dict) else {}
    free = isinstance(constraints.get("initial_cov"), PositiveDefinite) and not isinstance(
        constraints.get("initial_mean"), Fixed
    )
    if not (free and series <= channels):
        return None
    halvings = data["mask"].sum() / series / _HALVING * (channels > n)
    return jax.tree_util.Partial(_tie, jnp.maximum(_TIE * 0.5**halvings, _WEAKEST))


def _tie(weight: Array, params: Any) -> Array:
    """Minus the Kullback-Leibler divergence of the first state's spread from the noise that n + 1 steps gather.

    It is the same in every basis of the state, so no change of basis escapes it, as one would a fixed `initial_cov`.
    One step's noise would not do: some of it may take n steps to reach y.
    """
    matrix, noise = params["transition"], params["transition_cov"]
    gathered = lax.fori_loop(0, len(matrix), lambda _, cov: matrix @ cov @ matrix.T + noise, noise)
    ratio = solve_triangular(
        jnp.linalg.cholesky(params["initial_cov"]), jnp.linalg.cholesky(gathered), lower=True
    )
    return weight * (jnp.log(jnp.diagonal(ratio)).sum() - (jnp.sum(ratio**2) - len(ratio)) / 2)


def _start(n: int, key: Array, data: Any) -> Any:
    """Each state follows one column, in that column's units. State and noise share the change by step."""
    y, (first, second) = data["y"], jax.random.split(key)
    spread, d = jnp.nanvar(y, (0, 1)), y.shape[2]
    change = jnp.nanmean(jnp.diff(y, axis=1) ** 2, (0, 1))
    change = jnp.where(change > 0, change, spread)
    column = jnp.arange(n) % d
    own = (jnp.arange(d)[:, None] == column) | (jnp.arange(d)[:, None] >= n)
    mixing = jnp.where(own, 1, 0.1 * jax.random.normal(first, (d, n)))
    memory = jnp.maximum(1 - change / (2 * jnp.nanmean(y**2, (0, 1))), 0.3)[column]
    # A further state mostly starts slow, as a trend's slope is. A fast one tends to end as a copy of the noise in y.
    further = jnp.cbrt(jax.random.uniform(second, (n,))) * jnp.where(_alternates(y), -1, 1)[column]
    memory *= jnp.where(jnp.arange(n) < d, 1, further)
    return {
        "initial_mean": jnp.where(jnp.arange(n) < d, jnp.nanmean(y, (0, 1))[column], 0),
        "initial_cov": jnp.diag(spread[column]),
        "transition": jnp.diag(memory),
        "transition_cov": jnp.diag(change[column] / 3),
        "emission": mixing * jnp.sqrt(change[:, None] / change[column]),
        "emission_cov": jnp.diag(change / 3),
    }


def _alternates(y: Array) -> Array:
    """Which columns swing from step to step. Noise in y alone would correlate the changes only at a lag of one."""
    changes = jnp.diff(y, axis=1)
    two, three = (jnp.nanmean(changes[:, lag:] * changes[:, :-lag], (0, 1)) for lag in (2, 3))
    return two - three > _SWING * jnp.nanmean(changes**2, (0, 1))


def _outcome(params: Any, state: Array, row: Any) -> Normal:
    return Normal(params["emission"] @ state, jnp.sqrt(jnp.diagonal(params["emission_cov"])))


def _simulate(key: Array, params: Any, obs: Any) -> Any:
    def noise(key: Array, cov: Array) -> Array:
        return jax.random.normal(key, (len(obs["y"]), len(cov))) @ jnp.linalg.cholesky(cov).T

    start, moves, errors = map(noise, jax.random.split(key, 3), (params[name] for name in _COVARIANCES))
    path = lax.scan(lambda x, w: (params["transition"] @ x + w, x), params["initial_mean"] + start[0], moves)[
        1
    ]
    return with_gaps(obs, path @ params["emission"].T + errors)


def _prepare(data: Any) -> Any:
    return read_series(data, functools.partial(finite, missing=True), vector=True)


def _check_data(data: Any) -> None:
    check_varying(observed(data))

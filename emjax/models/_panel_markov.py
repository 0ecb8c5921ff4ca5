"""A Markov process in continuous time, seen only now and then. A unit is two visits in a row.

z holds the jumps of each kind between the visits, and the time in each state. Their expectations are
derivatives of the log of the transition probability with respect to the generator.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax import InputError, Model
from emjax.constraints import Fixed, Positive
from emjax.models._checks import as_columns, check_shapes, codes, finite, matrix, vector
from emjax.models._parts import bind, draw_class, unchanged
from emjax.models._starts import random_weights
from emjax.posteriors import Expectation
from emjax.validation import require

Mask = tuple[tuple[bool, ...], ...]

_SQUARINGS = 16  # enough for 30,000 expected jumps between visits


def PanelMarkov(allowed: Any) -> Model:
    """The data is the states `start` and `end`, from 0; the time `elapsed`; and optional covariates `x` `(n, p)`.

    The rate from i to j is `rate[i, j] · exp(coef[i, j] · x)`. `coef` is `(K, K, p)`, with p = 0 if there is no `x`.

    Args:
        allowed: A `(K, K)` mask of the direct jumps, from row to column. Its diagonal is ignored.
    """
    mask = np.asarray(allowed)
    if mask.ndim != 2 or len(mask) != mask.shape[1] or not np.isin(mask, (0, 1)).all():
        raise InputError(f"allowed must be a square mask of True and False; got {allowed!r}.")
    mask = mask.astype(bool) & ~np.eye(len(mask), dtype=bool)
    if not mask.any():
        raise InputError("allowed must allow some jump between two states.")
    allowed = tuple(map(tuple, mask.tolist()))
    return Model(
        bind(_log_joint, allowed),
        Expectation(bind(_expected, allowed)),
        constraints={
            "rate": Fixed(0, where=~mask, otherwise=Positive()),
            "coef": Fixed(0, where=~mask[..., None]),
        },
        log_marginal=bind(_log_marginal, allowed),
        init=bind(_start, allowed),
        simulate=bind(_simulate, allowed),
        prepare=bind(_prepare, allowed),
        relabel=unchanged,
    )


def _generator(allowed: Mask, params: Any, obs: Any) -> Array:
    k = len(allowed)
    check_shapes(params, rate=(k, k), coef=(k, k, len(obs["x"])))
    rates = jnp.where(np.array(allowed), params["rate"] * jnp.exp(params["coef"] @ obs["x"]), 0)
    return rates - jnp.diag(rates.sum(1))


def _log_joint(allowed: Mask, params: Any, z: Any, obs: Any) -> Array:
    generator = _generator(allowed, params, obs)
    log_rates = jnp.log(jnp.where(generator > 0, generator, 1))
    return jnp.sum(z["jumps"] * log_rates) + z["time"] @ jnp.diagonal(generator)


def _ends(generator: Array, obs: Any) -> Array:
    """The probability of each end state: a row of exp(elapsed · generator), by scaling and squaring.

    A shift of the diagonal makes every term positive, so that small probabilities keep their accuracy.
    """
    eye, scaled = jnp.eye(len(generator)), obs["elapsed"] * generator
    shift = lax.stop_gradient(-jnp.diagonal(scaled).min())
    halvings = jnp.ceil(jnp.log2(jnp.maximum(2 * shift, 1)))
    step = (scaled + shift * eye) / 2**halvings

    def times(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b, 1)  # faster than a batch of tiny matrix products

    series, _ = lax.scan(
        lambda s, n: (eye + times(step, s) / n, None), eye, jnp.arange(len(eye) + 9.0, 0, -1)
    )
    first = series * jnp.exp(-shift / 2**halvings)
    power, _ = lax.scan(
        lambda p, due: (jnp.where(due, times(p, p), p), None), first, jnp.arange(_SQUARINGS) < halvings
    )
    return (obs["start"] == jnp.arange(len(eye))) @ power + jnp.where(halvings > _SQUARINGS, jnp.nan, 0)


def _log_transition(generator: Array, obs: Any) -> Array:
    return jnp.log(_ends(generator, obs) @ (obs["end"] == jnp.arange(len(generator))))


def _log_marginal(allowed: Mask, params: Any, obs: Any) -> Array:
    return _log_transition(_generator(allowed, params, obs), obs)


def _expected(allowed: Mask, params: Any, obs: Any) -> Any:
    generator = _generator(allowed, params, obs)
    slope = jax.grad(_log_transition)(generator, obs)
    return {"jumps": jnp.where(np.array(allowed), generator * slope, 0), "time": jnp.diagonal(slope)}


def _start(allowed: Mask, key: Array, data: Any) -> Any:
    """The changes seen over the time at risk, as if visits had caught every jump."""
    mask, states, n = np.array(allowed), jnp.arange(len(allowed)), len(data["start"])
    origins = (data["start"] == states[:, None]) * random_weights(key, n)
    changes, time = origins @ (data["end"][:, None] == states), origins @ data["elapsed"]
    overall = (jnp.mean(data["start"] != data["end"]) + 1 / n) / time.sum() / mask.sum(1).max()
    rate = (changes + 1 / n) / (time[:, None] + 1 / (n * overall))
    return {"rate": jnp.where(mask, rate, 0), "coef": jnp.zeros((*mask.shape, data["x"].shape[1]))}


def _simulate(allowed: Mask, key: Array, params: Any, obs: Any) -> Any:
    return {**obs, "end": draw_class(key, _ends(_generator(allowed, params, obs), obs)).astype(float)}


def _prepare(allowed: Mask, data: Any) -> Any:
    data, k = as_columns(data, ("start", "end", "elapsed"), ("x",)), len(allowed)
    start, end, elapsed = (vector(data[name], f"data[{name!r}]") for name in ("start", "end", "elapsed"))
    start, end = codes(start, k, "data['start']", kind="state"), codes(end, k, "data['end']", kind="state")
    elapsed = finite(elapsed, "data['elapsed']")
    elapsed = require(elapsed, elapsed >= 0, "data['elapsed']", "a time cannot be negative")
    elapsed = require(
        elapsed, (elapsed > 0) | (start == end), "data['elapsed']", "a change of state takes time"
    )
    reachable, states = np.linalg.matrix_power(np.array(allowed) | np.eye(k, dtype=bool), k), np.arange(k)
    possible = (((start[:, None] == states) @ reachable) & (end[:, None] == states)).any(1)
    end = require(
        end, possible, "data['end']", "a forbidden transition. No allowed jumps lead there from its start"
    )
    x = (
        finite(matrix(data["x"], "data['x']"), "data['x']")
        if "x" in data and data["x"].size
        else np.zeros((len(end), 0))
    )
    return {"start": start, "end": end, "elapsed": elapsed, "x": x}

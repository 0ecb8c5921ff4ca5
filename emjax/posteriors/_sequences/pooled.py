"""The E-step of a state-space model whose matrices are the same at every step, as three sums of squares.

Such a model is three regressions: of the first state on nothing, of each state on the last, and of y on the state. Q
needs only the expected products of each one's regressors and residuals. And the smoother's covariances do not depend on
y, so sequences that miss the same steps share them. Only the means, which are linear in y, are found for each.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.precision import epsilon
from emjax._symbolic.tiny import with_products_written_out
from emjax.posteriors._normal.gaussian import covariance_root

#: The filter's covariance has settled once a step changes it by this many roundings at most.
_SETTLED = 4
#: Its derivatives settle later than it does. So the filter goes on for as many steps again, and this many more.
_FURTHER = 8


class Regression(NamedTuple):
    """An outcome is `matrix @ regressors + offset`, plus normal noise."""

    matrix: Array
    offset: Array
    cov: Array


class System(NamedTuple):
    """Its entries are regressions; or for each, the expected products of (1, regressors, residuals), summed."""

    initial: Any
    transition: Any
    emission: Any


def expected_log_density(system: System, before: System, products: System) -> Array:
    """Q(system | before), from the products that `pooled_products` found under `before`."""

    def term(new: Regression, old: Regression, products: Array) -> Array:
        size = len(new.cov)
        link = jnp.column_stack([old.offset - new.offset, old.matrix - new.matrix, jnp.eye(size)])
        root, log_volume = covariance_root(new.cov)
        squares = jnp.sum(root @ link @ products * (root @ link))
        return products[0, 0] * (log_volume - size * math.log(2 * math.pi) / 2) - squares / 2

    return sum(map(term, system, before, products), jnp.zeros(()))


def pooled_products(
    system: System, y: Array, seen: Array, active: Array, weight: Array
) -> tuple[System, Array]:
    """The products, and the log-likelihood, of sequences on axes (steps, sequences) with these weights.

    Each is `active` up to its last step, and the sequences that are active at a step must agree on whether it is
    `seen`.
    """
    first, move, emit = system
    root, log_volume = covariance_root(emit.cov)
    pull = emit.matrix.T @ root.T @ root
    information = pull @ emit.matrix
    y = jnp.where(seen[..., None], y - emit.offset, 0)

    predicted, inverse, filtered, shrinkage = _filter_covariances(first.cov, move, information, seen.any(1))
    # The filter: a step's prediction is a linear function of the last one's.
    kept = jnp.eye(len(information)) - filtered @ information * seen.any(1)[:, None, None]
    pulled = y @ pull.T @ filtered
    start = jnp.broadcast_to(first.offset, pulled.shape[1:])
    ahead = _linear_recursion(start, move.matrix @ kept, pulled @ move.matrix.T + move.offset, reverse=False)
    updates = jnp.where(seen[..., None], (y - ahead @ emit.matrix.T) @ pull.T @ filtered, 0)

    # The smoother: `later` is what all the data adds to the next step's prediction.
    inverse = jnp.roll(inverse, -1, 0)
    back, disturbed = filtered @ move.matrix.T @ inverse, move.cov @ inverse
    later = _linear_recursion(0 * start, back, updates, reverse=True)
    states, disturbances = ahead + updates + later @ back.mT, later @ disturbed.mT

    moving = jnp.append(active[1:], jnp.zeros_like(active[:1]), 0) * weight
    counts = (active @ weight)[:, None, None]
    spread = _smoothed_covariances(back, counts * filtered, counts * predicted)
    change = jnp.append((spread - counts * predicted)[1:], jnp.zeros_like(spread[:1]), 0)
    gain, moves = jnp.concatenate([back, disturbed], 1), moving.sum(1)
    pairs = jnp.einsum("tij,tkj->ik", gain @ change, gain)
    pairs += jax.scipy.linalg.block_diag(jnp.tensordot(moves, filtered, 1), moves.sum() * move.cov)
    lift = jnp.concatenate([jnp.eye(len(information)), -emit.matrix])

    of_means = System(
        _products(active[:1] * weight, states[:1] - first.offset),
        _products(moving, states, disturbances),
        _products(seen * weight, states, y - states @ emit.matrix.T),
    )
    of_spreads = spread[0], pairs, lift @ jnp.tensordot(seen.any(1) * 1.0, spread, 1) @ lift.T
    # The innovations' sum of squares is that of the residuals at the smoothed means.
    roots = covariance_root(first.cov)[0], covariance_root(move.cov)[0], root
    squares = sum(jnp.sum(r @ own[-len(r) :, -len(r) :] * r) for r, own in zip(roots, of_means, strict=True))
    volumes = (seen @ weight) @ (shrinkage + log_volume - len(root) * math.log(2 * math.pi) / 2)
    products = (own + jnp.pad(cov, (1, 0)) for own, cov in zip(of_means, of_spreads, strict=True))
    return System(*products), volumes - squares / 2


def _filter_covariances(start: Array, move: Regression, information: Array, seen: Array) -> list[Array]:
    """By step: the predicted covariance, its inverse, the filtered one, and the log of the ratio of their volumes."""
    steps, eye = jnp.arange(len(seen)), jnp.eye(len(start))
    last_seen = jnp.max(jnp.where(seen, steps, 0))
    last_gap = jnp.max(jnp.where(seen | (steps > last_seen), -1, steps))

    @with_products_written_out
    def update(predicted: Array, seen: Array) -> tuple[Array, list[Array]]:
        factor = jnp.linalg.cholesky(predicted)
        root, shrinkage = covariance_root(eye + seen * (factor.T @ information @ factor))
        half, whitening = factor @ root.T, jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
        moved = move.matrix @ half
        return moved @ moved.T + move.cov, [predicted, whitening.T @ whitening, half @ half.T, shrinkage]

    def step(state: Any) -> Any:
        t, end, predicted, rows = state
        following, found = update(predicted, seen[t])
        scale = jnp.sqrt(jnp.diagonal(predicted))
        settled = jnp.all(jnp.abs(following - predicted) <= _SETTLED * epsilon() * scale * scale[:, None])
        end = jnp.where(settled & (t > last_gap), jnp.minimum(end, 2 * t + _FURTHER), end)
        return t + 1, end, following, [own.at[t].set(new) for own, new in zip(rows, found, strict=True)]

    rows = [*[jnp.zeros((len(seen), *eye.shape))] * 3, jnp.zeros(len(seen))]
    begun = jnp.zeros_like(last_seen), last_seen + 1, start, rows
    _, end, _, rows = lax.while_loop(lambda state: state[0] < state[1], step, begun)
    return [own[jnp.minimum(steps, end - 1)] for own in rows]


def _linear_recursion(start: Array, matrices: Array, inputs: Array, *, reverse: bool) -> Array:
    """What enters each step of `state = matrix @ state + input`, for states on axes (sequences, entries)."""

    def step(state: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.sum(state[:, None] * own[0], 2) + own[1], state

    return lax.scan(step, start, (matrices, inputs), reverse=reverse)[1]


def _smoothed_covariances(back: Array, filtered: Array, predicted: Array) -> Array:
    """Rauch, Tung and Striebel's recursion is linear, so it holds for sums over the sequences that are still active."""

    @with_products_written_out
    def step(change: Array, own: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        spread = own[1] + own[0] @ change @ own[0].T
        return spread - own[2], spread

    return lax.scan(step, jnp.zeros_like(back[0]), (back, filtered, predicted), reverse=True)[1]


def _products(weight: Array, *parts: Array) -> Array:
    """Σ weight · u uᵀ over steps and sequences, where u holds a one and the parts."""
    u = jnp.concatenate([jnp.ones((*weight.shape, 1)), *parts], 2).reshape(weight.size, -1)
    u = jnp.where(weight.reshape(-1, 1) != 0, u, 0)
    return (u * weight.reshape(-1, 1)).T @ u

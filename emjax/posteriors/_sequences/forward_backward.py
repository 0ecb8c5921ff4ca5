"""The recursions of a hidden Markov chain, for one sequence. None holds more than (steps, states) numbers.

The filter f_t = P(z_t | y up to t) runs forward. The smoother runs back through the reversed chain:
P(z_{t-1} = i, z_t = j | y) = B_t[i, j] γ_t[j], where column j of B_t is f_{t-1}[i] A_t[i, j], normalised.

Logarithms of zero are given as `impossible()`, which is finite, so that no derivative is NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._arrays.precision import epsilon, float_type, impossible
from emjax._arrays.recursion import Maps, recursion, unrolled

_FEW_STATES = 8


class Potentials(NamedTuple):
    """In logarithms. `transition(row)` leads into a row; if the chain is homogeneous, `rows` is None."""

    initial: Array
    transition: Callable[[Any], Array]
    rows: Any
    emission: Array  # (steps, states); zero at a step that does not emit
    active: Array  # false after the last step that emits


class Smoothed(NamedTuple):
    states: Array  # γ, on axes (steps, states)
    counts: Array  # of transitions, up to the last step that emits
    increments: Array


class _Transfer(NamedTuple):
    """What some steps make of each state before them, in logarithms: the filter after them, and their likelihood."""

    filters: Array  # (before, after)
    likelihoods: Array  # up to a factor that all share

    def after(self, before: Array) -> tuple[Array, Array]:
        """The filter after these steps, and their log-likelihood."""
        weights, likelihood = _normalised(before + self.likelihoods)
        return _normalised(_log_sum(weights[:, None] + self.filters))[0], likelihood

    def then(self, later: "_Transfer") -> "_Transfer":
        filters, likelihoods = jax.vmap(later.after)(self.filters)
        return _Transfer(filters, _normalised(self.likelihoods + likelihoods)[0])


def forward(chain: Potentials) -> tuple[Array, Array]:
    """The log of the filter, and the increments of the log-likelihood."""

    def step(before: Array, inputs: Any) -> tuple[Array, tuple[Array, Array], tuple[()]]:
        first, row, emission = inputs
        predicted = jnp.where(first, chain.initial, _log_sum(before[:, None] + chain.transition(row)))
        filtered, increment = _normalised(predicted + emission)
        return filtered, (filtered, increment), ()

    def transfer(inputs: Any) -> _Transfer:
        first, row, emission = inputs
        moves = jnp.where(first, chain.initial, chain.transition(row))
        return _Transfer(*jax.vmap(_normalised)(moves + emission))

    inputs = (jnp.arange(len(chain.active)) == 0, chain.rows, chain.emission)
    maps = Maps(transfer, _Transfer.then, lambda before, own: own.after(before)[0], len(chain.initial) ** 3)
    filtered, increments = recursion(jax.checkpoint(step, prevent_cse=False), chain.initial, inputs, maps)[0]
    return filtered, _finished(increments, chain.active)


def backward(chain: Potentials, filtered: Array) -> tuple[Array, Array]:
    """The smoothed probabilities, and the expected counts of transitions."""

    def step(after: Array, inputs: Any) -> tuple[Array, Array, Array]:
        own, row, active = inputs
        pairs = jnp.where(active, reversed_chain(own, chain.transition(row)) * after, 0)
        states = jnp.where(active, pairs.sum(1) / jnp.where(active, pairs.sum(), 1), jnp.exp(own))
        return states, states, pairs

    def matrix(inputs: Any) -> Array:
        own, row, active = inputs
        return jnp.where(active, reversed_chain(own, chain.transition(row)), jnp.exp(own)[:, None])

    size = filtered.shape[1]
    maps = Maps(matrix, lambda later, earlier: earlier @ later, lambda after, own: own @ after, size**2)
    inputs = (filtered, jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), chain.rows), _next(chain.active))
    step_again = jax.checkpoint(step, prevent_cse=False)
    states, counts = recursion(step_again, jnp.full(size, 1 / size), inputs, maps, reverse=True)
    if epsilon() > 1e-10:  # a long sum in single precision drifts, but its margin is known
        margin = jnp.where(_next(chain.active)[:, None], states, 0).sum(0)
        counts *= (margin / jnp.where(counts.sum(1) > 0, counts.sum(1), 1))[:, None]
    return states, counts


def reversed_chain(filtered: Array, transition: Array) -> Array:
    """B: the chance of each earlier state, by row, given the later one."""
    return jax.nn.softmax(filtered[:, None] + transition, axis=0)


def smooth(chain: Potentials) -> Smoothed:
    filtered, increments = forward(chain)
    return Smoothed(*backward(chain, filtered), increments)


def smooth_pairs(tables: Array, active: Array) -> tuple[Array, Array]:
    """For chains whose whole term at each step is a table, on the axes (chains, steps, from, to).

    Gives the probability of each pair, on those axes, and the increments. The rows of the first table are equal, and
    a table after the end is zero.
    """

    def ahead(before: Array, table: Array) -> Any:
        logs = before[:, :, None] + table
        top = lax.stop_gradient(logs.max(1))
        mass = jnp.exp(logs - top[:, None])
        filtered, increment = jax.vmap(_normalised)(top + jnp.log(total := mass.sum(1)))
        return filtered, (mass / total[:, None], increment)

    def back(after: Array, reverse: Array) -> tuple[Array, Array]:
        pairs = reverse * after[:, None]
        return pairs.sum(2), pairs

    even = jnp.full(tables.shape[::2], -math.log(tables.shape[2]))
    last, (reverses, increments) = lax.scan(ahead, even, tables.swapaxes(0, 1), unroll=unrolled())
    pairs = lax.scan(back, jnp.exp(last), reverses, reverse=True, unroll=unrolled())[1]
    return pairs.swapaxes(0, 1), jnp.where(active, increments.T, 0)


def can_scale(transition: Array) -> Array:
    """Whether `smooth_scaled` is exact. It drops states that underflow, which matters only if the chain
    cannot come back to them.
    """
    return transition.min() > math.log(jnp.finfo(float_type()).tiny / epsilon()) / 2


def smooth_scaled(chain: Potentials) -> Smoothed:
    """`smooth` for a homogeneous chain, with no exponential inside the loops."""
    matrix = jnp.exp(chain.transition(None))
    emission = chain.emission.at[0].add(chain.initial)
    top = lax.stop_gradient(_over_states(jnp.maximum, emission.T))

    def ahead(predicted: Array, likelihood: Array) -> tuple[Array, Array]:
        joint = predicted * likelihood
        return _times(joint, matrix) / _over_states(jnp.add, joint), joint

    def back(ratio: Array, inputs: Any) -> tuple[Array, Array]:
        likelihood, active = inputs
        future = jnp.where(active, _times(ratio, matrix.T), 1)
        return likelihood * future, future

    likelihood, ones, following = jnp.exp(emission - top[:, None]), jnp.ones(len(matrix)), _next(chain.active)
    joint = lax.scan(ahead, ones, likelihood, unroll=unrolled())[1]
    scale = _over_states(jnp.add, joint.T)
    filtered = joint / scale[:, None]
    futures = lax.scan(
        back, ones, (scaled := likelihood / scale[:, None], following), reverse=True, unroll=unrolled()
    )[1]
    later, states = jnp.where(following[:, None], jnp.roll(scaled * futures, -1, 0), 0), filtered * futures
    total = _over_states(jnp.add, states.T)[:, None]  # one, but for rounding that grows with the steps
    counts = matrix * ((filtered / total).T @ later)
    return Smoothed(states / total, counts, _finished(top + jnp.log(scale), chain.active))


def viterbi(chain: Potentials) -> Array:
    """The likeliest path up to the last step that emits. After it, each state is the likeliest to follow."""

    def ahead(best: Array, inputs: Any) -> tuple[Array, Array]:
        first, row, emission, active = inputs
        best = jnp.where(active, best, jnp.where(jnp.arange(len(best)) == jnp.argmax(best), 0, impossible()))
        best = jnp.where(first, chain.initial, jnp.max(best[:, None] + chain.transition(row), 0)) + emission
        best = jnp.maximum(best - best.max(), impossible())
        return best, best

    def back(after: Array, inputs: Any) -> tuple[Array, Array]:
        best, row, active = inputs
        state = jnp.argmax(best + jnp.where(active, chain.transition(row)[:, after], 0))
        return state, state

    first = jnp.arange(len(chain.active)) == 0
    best = lax.scan(ahead, chain.initial, (first, chain.rows, chain.emission, chain.active))[1]
    inputs = (best, jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), chain.rows), _next(chain.active))
    return lax.scan(back, jnp.zeros((), int), inputs, reverse=True)[1]


def drawn_paths(chain: Potentials, key: Array, count: int) -> Array:
    """On axes (draws, steps): the last state by the filter, and each earlier one by the reversed chain."""

    def back(after: Array, inputs: Any) -> tuple[Array, Array]:
        filtered, row, last, key = inputs
        state = jax.random.categorical(key, filtered + jnp.where(last, 0, chain.transition(row).T[after]))
        return state, state

    steps, rows = len(chain.active), jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), chain.rows)
    inputs = (forward(chain)[0], rows, jnp.arange(steps) == steps - 1, jax.random.split(key, steps))
    return lax.scan(back, jnp.zeros(count, int), inputs, reverse=True)[1].T


def _over_states(combine: Any, values: Array) -> Array:
    """A reduction of the first axis. A short one is written out, so that it fuses with what is around it."""
    if len(values) > _FEW_STATES:
        return values.sum(0) if combine is jnp.add else values.max(0)
    return functools.reduce(combine, [values[i] for i in range(len(values))])


def _times(vector: Array, matrix: Array) -> Array:
    return vector @ matrix if len(vector) > _FEW_STATES else _over_states(jnp.add, vector[:, None] * matrix)


def _log_sum(logs: Array) -> Array:
    """Over the first axis, of finite terms."""
    top = lax.stop_gradient(logs.max(0))
    return top + jnp.log(jnp.exp(logs - top).sum(0))


def _normalised(logs: Array) -> tuple[Array, Array]:
    """As the logarithms of probabilities; and the logarithm of their sum."""
    total = _log_sum(logs)
    return jnp.maximum(logs - total, impossible()), total


def _next(active: Array) -> Array:
    return jnp.append(active[1:], False)


def _finished(increments: Array, active: Array) -> Array:
    return jnp.where(active, jnp.where(increments < impossible() / 2, -jnp.inf, increments), 0)

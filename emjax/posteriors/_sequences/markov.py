"""A hidden Markov chain with finitely many states."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, once_if, select, take
from emjax._arrays.precision import float_type, impossible
from emjax._errors import ModelError
from emjax._runtime.compiled import compiled_within
from emjax._symbolic.graph import Graph
from emjax._symbolic.logarithm import with_flat_log_of_zero
from emjax.posteriors._belief import Means
from emjax.posteriors._points import LogJoint, totals_by_class
from emjax.posteriors._sequences import forward_backward as recursions
from emjax.posteriors._sequences.forward_backward import Potentials
from emjax.posteriors._sequences.sequential import (
    Sequential,
    Steps,
    by_step,
    one_of,
    steps_at_once,
    summed_by_block,
    total,
)

_TYPICAL_STEPS = 256
#: With up to so many states, transitions that vary are computed once for all steps, and stored. Their function may be
#: as long as a matrix exponential, and the recursions would compile and run it again at each use.
_STORED_STATES = 5


class Marginals(NamedTuple):
    """If transitions vary by step, their pairs are not stored, but made again from `source` and `filtered`."""

    states: Array
    counts: Array
    source: Any = None  # the parameters; or, with few states, each step's matrix
    filtered: Array | None = None


class Markov(Sequential):
    """The functions give log probabilities: (K,), (K, K) from and to, and (K,)."""

    _builder, fast_form = "markov_model", "chain"

    def class_count(self, point: Marginals) -> int:
        return point.counts.shape[0]

    def class_entries(self) -> dict[Any, int]:
        return {None: 0}

    def linear_part(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Any:
        varies = any(self._varies(name, params, one_of(obs)) for name in ("initial", "transition"))
        return None if varies else (self.graph(density, params, point, obs), params)

    def terms_of_q(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Any:
        return sum(
            self.term(name, params, take(obs, 0)).sum() for name in ("initial", "transition", "emission")
        )

    def statistics_of_point(self, statistics: Any) -> Any:
        return functools.partial(self.of_sequence, statistics)

    def term(self, name: str, params: Any, row: Any) -> Array:
        return _term(self, params, row, name=name)

    def finite(self, name: str, params: Any, row: Any) -> Array:
        value = self.term(name, params, row)
        return jnp.where(value < impossible(), impossible(), value)

    def _states(self, params: Any, row: Any) -> int:
        """K, once the three functions are seen to agree on it."""
        names = ("initial", "transition", "emission")
        shapes = [a.shape for a in jax.eval_shape(lambda *a: [self.term(n, *a) for n in names], params, row)]
        if len(shapes[0]) != 1 or shapes[1:] != [shapes[0] * 2, shapes[0]]:
            raise ModelError(
                "log_initial, log_transition and log_emission see one step, and must return the shapes (K,), "
                f"(K, K) and (K,); got {shapes[0]}, {shapes[1]} and {shapes[2]}."
            )
        return shapes[0][0]

    def _varies(self, name: str, params: Any, row: Any) -> bool:
        """Whether a function reads its row."""
        return Graph(lambda params, row: self.term(name, params, row), params, row).output.on_data

    def _chain(self, params: Any, steps: Steps) -> Potentials:
        first = take(steps.moving, 0)
        self._states(params, first)
        emission = by_step(lambda row: self.finite("emission", params, row), steps.emitting)
        emission, initial = (
            jnp.where(steps.seen[:, None], emission, 0),
            self.finite("initial", params, first),
        )
        if not self._varies("transition", params, first):
            matrix = self.finite("transition", params, first)
            return Potentials(initial, lambda _: matrix, None, emission, steps.active)
        rows = moving_rows(steps)
        if len(initial) <= _STORED_STATES:
            return Potentials(
                initial, lambda matrix: matrix, self._matrices(params, rows), emission, steps.active
            )
        return Potentials(
            initial, functools.partial(self.finite, "transition", params), rows, emission, steps.active
        )

    def stores_transitions(self, params: Any, row: Any) -> bool:
        """Whether they vary by step, and `_matrices` gives them all at once."""
        return self._states(params, row) <= _STORED_STATES and self._varies("transition", params, row)

    def _matrices(self, params: Any, rows: Any) -> Array:
        return by_step(functools.partial(self.finite, "transition", params), rows)

    def increments(self, params: Any, obs: Any) -> Array:
        return recursions.forward(self._chain(params, Steps.of(obs)))[1]

    def _possible(self, params: Any, obs: Any) -> Array:
        # If every term is finite, there is no need to run the filter.
        chain = self._chain(params, Steps.of(obs))
        terms = [chain.initial, chain.emission, jnp.nan if chain.rows is not None else chain.transition(None)]
        plain = jnp.array([jnp.all(jnp.abs(term) < -impossible() / 2) for term in terms]).all()
        return once_if(~plain, lambda: jnp.isfinite(total(recursions.forward(chain)[1])), plain)

    def _smoothed(self, params: Any, steps: Steps) -> tuple[Marginals, Array]:
        chain = self._chain(params, steps)
        filtered, increments = recursions.forward(chain)
        states, counts = recursions.backward(chain, filtered)
        states += jnp.where(jnp.isfinite(total(increments)), 0, jnp.nan)
        source = chain.rows if len(counts) <= _STORED_STATES else params
        return Marginals(states, counts, *(() if chain.rows is None else (source, filtered))), increments

    def joint(self, density: LogJoint, params: Any, z: Marginals, obs: Any) -> Array:
        steps = Steps.of(obs)
        chain = self._chain(params, steps)
        value = _mean(z.states[0] * steps.active[0], chain.initial)
        value += _mean(z.states * steps.seen[:, None], chain.emission)
        if z.filtered is None:
            return value + _mean(z.counts, chain.transition(None))

        def moved(before: Array, after: Array, row: Any, held: Any) -> Array:
            held = self.finite("transition", z.source, row) if held is None else held
            return _mean(recursions.reversed_chain(before, held) * after, chain.transition(row))

        after = z.states * (steps.active & (jnp.arange(len(steps.active)) > 0))[:, None]
        block = int(np.clip(128 * steps_at_once() // z.counts.size, 16, steps_at_once()))
        held = z.source if len(z.counts) <= _STORED_STATES else None
        return value + by_step(moved, jnp.roll(z.filtered, 1, 0), after, chain.rows, held, block=block).sum()

    def of_path(self, params: Any, z: Array, obs: Any) -> Array:
        steps = Steps.of(obs)
        chain = self._chain(params, steps)
        moves = by_step(lambda i, j, row: chain.transition(row)[i, j], jnp.roll(z, 1), z, chain.rows)
        terms = moves.at[0].set(chain.initial[z[0]]) + chain.emission[jnp.arange(len(z)), z]
        return jnp.where(steps.active, jnp.where(terms < impossible() / 2, -jnp.inf, terms), 0).sum()

    def of_sequence(
        self, statistics: Callable[..., Any], params: Any, z: Marginals, obs: Any
    ) -> dict[str, Any]:
        """What a closed-form M-step gets from one sequence."""
        steps, states = Steps.of(obs), jnp.arange(len(z.counts))

        def block(rows: Any, weight: Array) -> Any:
            return totals_by_class(statistics, params, states, rows, weight.T)

        emission = summed_by_block(block, steps.emitting, z.states * steps.seen[:, None])
        return {"initial": z.states[0] * steps.active[0], "transition": z.counts, "emission": emission}

    def marginals(self, params: Any, obs: Any, past: bool) -> Array:
        steps = Steps.of(obs, forecast=True)
        if not past:
            return self._blanked_ahead(params, obs, self._smoothed(params, steps)[0].states)
        filtered, increments = recursions.forward(self._chain(params, steps))
        states = jnp.exp(filtered) + jnp.where(jnp.isfinite(total(increments)), 0, jnp.nan)
        return self._blanked_ahead(params, obs, states)

    def ahead(self, params: Any, state: Array, row: Any) -> Array:
        chances = state @ jnp.exp(self.term("transition", params, row))
        return chances / chances.sum()

    def observer(self, moments: Any) -> Any:
        return moments

    def foreseen(self, params: Any, state: Array, row: Any, observer: Any) -> Any:
        return state, None, *((None, None) if observer is None else _mixed(state, *observer(params, row)))

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        paths = recursions.drawn_paths(self._chain(params, Steps.of(obs, forecast=True)), key, count)
        return self._blanked_ahead(params, obs, paths.T).T

    def means(self, fn: Any, params: Any, obs: Any, past: bool) -> Means:
        states = self.marginals(params, obs, past)
        if fn is None:
            return Means(states, jnp.array(False))

        def mean(chance: Array, row: Any) -> Any:
            values = jax.vmap(lambda state: fn(params, state, row))(jnp.arange(len(chance)))
            return jax.tree.map(
                lambda v: jnp.tensordot(chance, jnp.where(along_rows(chance == 0, v), 0, v), 1), values
            )

        return Means(by_step(mean, states, obs), jnp.array(False))

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        path = recursions.viterbi(self._chain(params, Steps.of(obs, forecast=True)))
        return self._blanked_ahead(params, obs, path)

    def terms(self, params: Any, obs: Any) -> Array:
        steps = Steps.of(obs)
        every = slice(None, None, -(-len(steps.seen) // _TYPICAL_STEPS))

        def terms(row: Any) -> Array:
            return jnp.concatenate([self.term(name, params, row).ravel() for name in ("initial", "emission")])

        def moves(row: Any) -> Array:
            return self.term("transition", params, row).ravel()

        rows = take(steps.emitting, every)
        return jnp.append(jax.vmap(terms)(rows), jax.vmap(moves)(take(rows, slice(None, None, 8))))


def moving_rows(steps: Steps) -> Any:
    """The row of each step's transition. Row 0 has none, and may lack what one needs, such as a lagged covariate."""
    rows = jax.tree.map(lambda leaf: leaf.at[0].set(leaf[min(1, len(leaf) - 1)]), steps.moving)
    return select(steps.active[1:].any(), rows, jax.tree.map(jnp.nan_to_num, rows))


@compiled_within
def _term(posterior: Markov, params: Any, row: Any, *, name: str) -> Array:
    value = with_flat_log_of_zero(getattr(posterior, name), params, row)
    if not hasattr(value, "shape"):
        raise ModelError(f"log_{name} must return an array; got {type(value).__name__}.")
    return jnp.asarray(value, float_type())


def _mean(weight: Array, logs: Array) -> Array:
    """A term of weight zero adds nothing. One that is impossible, yet has weight, gives -inf."""
    logs = jnp.where(logs <= impossible(), -jnp.inf, logs)
    return jnp.sum(weight * jnp.where((weight == 0) & (logs == -jnp.inf), 0, logs))


def _mixed(chances: Array, means: Any, covs: Any) -> tuple[Array, Array]:
    """The mean and the covariance of a mixture."""
    means = jnp.reshape(means, (len(chances), -1))
    if jnp.size(covs) != means.size * means.shape[1]:
        raise ModelError(
            f"moments must return (K, d) means and (K, d, d) covariances; got {means.shape} and {jnp.shape(covs)}."
        )
    apart = means - chances @ means
    within = jnp.tensordot(chances, jnp.reshape(covs, (*means.shape, -1)), 1)
    return chances @ means, within + (apart.T * chances) @ apart

"""A linear Gaussian state: x_t = A x_{t-1} + b + w, and y_t = C x_t + c + v, with normal w and v.

The Kalman filter runs forward, and the Rauch-Tung-Striebel smoother back. It smooths the pair
(x_{t-1}, w_t), not (x_{t-1}, x_t): a small variance of w would be lost in the difference of large ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from emjax._arrays.control import is_traced, select, take
from emjax._arrays.platform import is_on_accelerator
from emjax._arrays.precision import float_type
from emjax._arrays.recursion import Maps, recursion
from emjax._errors import InputError, ModelError
from emjax._symbolic.graph import Graph
from emjax._symbolic.tiny import with_products_written_out
from emjax.posteriors._belief import Means
from emjax.posteriors._degree import exceeds
from emjax.posteriors._normal.gaussian import covariance_root
from emjax.posteriors._points import LogJoint
from emjax.posteriors._sequences.normal_maps import Filtering, Normal, Smoothing
from emjax.posteriors._sequences.pooled import Regression, System, pooled_products
from emjax.posteriors._sequences.sequential import Sequential, Steps, by_step, reads_row

_TYPICAL_STEPS = 256
#: About so many matrices of the state's size are held as two runs of steps are composed.
_MAP_MATRICES = 16


Update = Callable[[Normal, Any], tuple[Normal, Array]]


class Moments(NamedTuple):
    """By step. `pair` is of (x_t, w_{t+1}), where w is the disturbance under `params`."""

    pair: Normal
    params: Any


class Kalman(Sequential):
    """`initial` gives (mean, cov); `transition` and `emission` each give (matrix, offset, cov)."""

    _builder, has_forms = "state_space_model", False

    def check_statistics(self) -> None:
        raise ModelError("A state-space model takes no statistics or m_step: its M-step is derived.")

    def _start(self, params: Any, steps: Steps) -> Normal:
        parts = self.initial(params, take(steps.moving, 0))
        size = len(parts[0]) if isinstance(parts, tuple | list) and parts and jnp.ndim(parts[0]) == 1 else "n"
        return Normal(*_checked("initial", parts, mean=(size,), cov=(size, size)))

    def _move(self, params: Any, row: Any, n: int, moves: Any) -> list[Array]:
        """Unless the state `moves` into this row, a random walk that cannot overflow or spoil a derivative."""
        params = jax.tree.map(lambda leaf: jnp.where(moves, leaf, lax.stop_gradient(leaf)), params)
        parts = _checked("transition", self.transition(params, row), matrix=(n, n), offset=(n,), cov=(n, n))
        return [
            jnp.where(moves, part, idle)
            for part, idle in zip(parts, (jnp.eye(n), jnp.zeros(()), jnp.eye(n)), strict=True)
        ]

    def suited(self, data: Any) -> "Kalman":
        y = data.get("y") if isinstance(data, dict) else data
        if not isinstance(y, np.ndarray | Array) or is_traced(y) or y.ndim < 3:
            return self
        with jax.core.eval_context():
            y = y if is_on_accelerator(y) else np.asarray(y)
            missing = (y != y).reshape(*y.shape[:2], -1)
            whole, gaps = missing.shape[2] > 1 and (missing.any(2) == missing.all(2)).all(), missing.any()
            mask = data.get("mask") if isinstance(data, dict) else None
            if mask is not None and np.shape(mask) == missing.shape[:2]:  # padding at the end is no gap
                seen = None if is_traced(mask) else np.asarray(mask) != 0
                gaps = seen is None or (seen[:, 1:] & ~seen[:, :-1]).any() or (missing.any(2) & seen).any()
        kind = WholeSteps if gaps else NoGaps
        return kind(self.initial, self.transition, self.emission) if whole else self

    def _emitted(self, params: Any, row: Any, n: int) -> tuple[Array, Array, Array, Array]:
        """y, C, c, and the covariance of v."""
        if isinstance(row, dict) and "y" not in row:
            raise InputError(f"A state-space model observes data['y'], but the data has only {list(row)}.")
        y = jnp.ravel(row["y"] if isinstance(row, dict) else row)
        d, parts = len(y), self.emission(params, row)
        matrix, offset, cov = _checked("emission", parts, matrix=(d, n), offset=(d,), cov=(d, d))
        return y, matrix, offset, cov

    def _observe(self, params: Any, row: Any, seen: Array, n: int) -> tuple[Array, Array, Array, Array]:
        """y - c, C, the covariance of v, and the count of cells. A missing cell is zero, with variance one."""
        y, matrix, offset, cov = self._emitted(params, row, n)
        known = seen & ~jnp.isnan(y)
        cov = jnp.where(known[:, None] & known, cov, jnp.eye(len(y)))
        return jnp.where(known, y - offset, 0), jnp.where(known[:, None], matrix, 0), cov, known.sum()

    def _updates(self, params: Any, steps: Steps, n: int) -> tuple[Update, Any]:
        """A function from a prediction and a step's inputs to the filtered state and the increment; and the inputs."""

        def update(predicted: Normal, inputs: Any) -> tuple[Normal, Array]:
            row, seen = inputs
            y, matrix, noise, cells = self._observe(params, row, seen, n)
            root, log_volume = covariance_root(matrix @ predicted.cov @ matrix.T + noise)
            white, link = root @ (y - matrix @ predicted.mean), root @ matrix @ predicted.cov
            gain = link.T @ root
            kept = jnp.eye(n) - gain @ matrix  # Joseph's form, which stays positive definite
            own = Normal(predicted.mean + white @ link, kept @ predicted.cov @ kept.T + gain @ noise @ gain.T)
            increment = log_volume - (white @ white + cells * math.log(2 * math.pi)) / 2
            return select(cells > 0, (own, increment), (predicted, jnp.zeros(())))

        return update, (steps.emitting, steps.seen)

    def _filter(self, params: Any, steps: Steps) -> tuple[Normal, Array]:
        start = self._start(params, steps)
        update, observed = self._updates(params, steps, len(start.mean))

        n = len(start.mean)

        def step(predicted: Normal, inputs: Any) -> tuple[Normal, tuple[Normal, Array], tuple[()]]:
            here, _, following, moves = inputs
            own, increment = update(predicted, here)
            return own.moved(*self._move(params, following, n, moves)), (own, increment), ()

        def filtering(inputs: Any) -> Filtering:
            _, (row, seen), following, moves = inputs
            y, matrix, noise, cells = self._observe(params, row, seen, n)
            root = covariance_root(noise)[0]
            loading, (move, *rest) = (
                jnp.where(cells > 0, root @ matrix, 0),
                self._move(params, following, n, moves),
            )
            return Filtering(
                root @ y @ loading, loading.T @ loading, move, Normal(rest[0] + jnp.zeros(n), rest[1])
            )

        moves = jnp.append(steps.advancing[1:], False)
        inputs = (observed, (steps.emitting, steps.seen), _following(steps.moving), moves)
        maps = Maps(filtering, Filtering.then, lambda state, own: own.after(state), _MAP_MATRICES * n**2)
        filtered, increments = recursion(with_products_written_out(step), start, inputs, maps)[0]
        return filtered, jnp.where(steps.seen, increments, 0)

    def increments(self, params: Any, obs: Any) -> Array:
        return self._filter(params, Steps.of(obs))[1]

    def _smoothed(self, params: Any, steps: Steps) -> tuple[Moments, Array]:
        filtered, increments = self._filter(params, steps)
        n = filtered.mean.shape[1]

        def to_pair(own: Normal, row: Any, active: Array) -> Smoothing:
            matrix, offset, noise = self._move(params, row, n, active)
            predicted = own.moved(matrix, offset, noise)
            root = covariance_root(predicted.cov)[0]
            gain = jnp.where(active, jnp.concatenate([own.cov @ matrix.T, noise]) @ root.T @ root, 0)
            return Smoothing(
                gain, predicted, Normal(jnp.append(own.mean, jnp.zeros(n)), block_diag(own.cov, noise))
            )

        def step(after: Normal, own: Smoothing) -> tuple[Normal, Normal, tuple[()]]:
            return own.before(after), after, ()

        # Only the states themselves need a recursion. The gains, and then the pairs, are found for all steps at once.
        each = by_step(to_pair, filtered, _following(steps.moving), jnp.append(steps.active[1:], False))
        inputs = Smoothing(each.gain[:, :n], each.predicted, filtered)
        maps = Maps(
            lambda own: own, Smoothing.then, lambda after, own: own.before(after), _MAP_MATRICES * n**2
        )
        after = recursion(
            with_products_written_out(step), take(each.predicted, -1), inputs, maps, reverse=True
        )[0]
        return Moments(by_step(Smoothing.before, each, after), params), increments

    def joint(self, density: Any, params: Any, z: Moments, obs: Any) -> Array:
        steps = Steps.of(obs)
        start = self._start(params, steps)
        n = len(start.mean)

        first = _state(take(z.pair, 0))
        value = _mean_log_density(first.mean - start.mean, first.cov, start.cov, n)
        return (
            jnp.where(steps.active[0], value, 0)
            + self._emissions(params, z, steps)
            + self._moves(params, z, steps)
        )

    def _emissions(self, params: Any, z: Moments, steps: Steps) -> Array:
        def term(state: Normal, row: Any, seen: Array) -> Array:
            y, matrix, noise, cells = self._observe(params, row, seen, len(state.mean))
            value = _mean_log_density(y - matrix @ state.mean, matrix @ state.cov @ matrix.T, noise, cells)
            return jnp.where(cells > 0, value, 0)

        return by_step(term, _state(z.pair), steps.emitting, steps.seen).sum()

    def _moves(self, params: Any, z: Moments, steps: Steps) -> Array:
        def term(pair: Normal, row: Any, moves: Array) -> Array:
            n = len(pair.mean) // 2
            (old, shift, _), (new, offset, noise) = (self._move(p, row, n, moves) for p in (z.params, params))
            link = jnp.concatenate([old - new, jnp.eye(n)], axis=1)
            value = _mean_log_density(link @ pair.mean + (shift - offset), link @ pair.cov @ link.T, noise, n)
            return jnp.where(moves, value, 0)

        moves, first = jnp.append(steps.active[1:], False), take(steps.moving, 0)
        if reads_row(self.transition, params, first):
            return by_step(term, z.pair, _following(steps.moving), moves).sum()
        return moves.sum() * term(_pooled(z.pair, moves), first, moves.any())

    def of_path(self, params: Any, z: Array, obs: Any) -> Array:
        def pair(state: Array, after: Array, row: Any) -> Normal:
            matrix, offset, _ = self._move(params, row, len(state), True)
            return Normal(
                jnp.append(state, after - matrix @ state - offset), jnp.zeros((2 * len(state),) * 2)
            )

        pairs = by_step(pair, z, _following(z), _following(Steps.of(obs).moving))
        return self.joint(None, params, Moments(pairs, params), obs)

    def marginals(self, params: Any, obs: Any, past: bool) -> Normal:
        steps = Steps.of(obs, forecast=True)
        states = self._filter(params, steps)[0] if past else _state(self._smoothed(params, steps)[0].pair)
        return self._blanked_ahead(params, obs, states)

    def ahead(self, params: Any, state: Normal, row: Any) -> Normal:
        return state.moved(*self._move(params, row, len(state.mean), True))

    def observer(self, moments: Any) -> Any:
        return self.emission

    def foreseen(self, params: Any, state: Normal, row: Any, observer: Any) -> Any:
        if observer is None:
            return *state, None, None
        return *state, *state.moved(*self._emitted(params, row, len(state.mean))[1:])

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Array:
        """From the last state back, each given the filter and the state that follows."""
        steps = Steps.of(obs, forecast=True)
        filtered = self._filter(params, steps)[0]
        length, n = filtered.mean.shape

        def back(after: Array, inputs: Any) -> tuple[Array, Array]:
            own, row, moves, key = inputs
            matrix, offset, noise = self._move(params, row, n, moves)
            predicted = own.moved(matrix, offset, noise)
            root = covariance_root(predicted.cov)[0]
            gain = jnp.where(moves, own.cov @ matrix.T @ root.T @ root, 0)
            # A draw of the two states from the filter, corrected to agree with `after`. No covariance is subtracted.
            first, second = (
                jax.random.normal(key, (2, count, n)) @ jnp.linalg.cholesky(jnp.stack([own.cov, noise])).mT
            )
            state = own.mean + first + (after - predicted.mean - first @ matrix.T - second) @ gain.T
            return state, state

        inputs = (
            filtered,
            _following(steps.moving),
            jnp.arange(length) < length - 1,
            jax.random.split(key, length),
        )
        paths = lax.scan(back, jnp.zeros((count, n)), inputs, reverse=True)[1]
        return self._blanked_ahead(params, obs, paths).swapaxes(0, 1)

    def means(self, fn: Any, params: Any, obs: Any, past: bool) -> Means:
        states = self.marginals(params, obs, past)
        if fn is None:
            return Means(states.mean, jnp.array(False), jnp.diagonal(states.cov, axis1=1, axis2=2))

        def mean(state: Normal, row: Any) -> tuple[Any, Array]:
            root = math.sqrt(len(state.mean)) * jnp.linalg.cholesky(state.cov).T
            points = state.mean + jnp.concatenate([root, -root])
            values = jax.vmap(lambda x: fn(params, x, row))(points)
            return jax.tree.map(lambda v: v.mean(0), values), points

        means, points = by_step(mean, states, obs)
        rows = Steps.of(obs).emitting
        beyond = by_step(
            lambda z, row: exceeds(lambda x: ravel_pytree(fn(params, x, row))[0], z, 3), points, rows
        )
        return Means(means, beyond.any())

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        return self.marginals(params, obs, False).mean

    def terms(self, params: Any, obs: Any) -> Array:
        return self.increments(params, take(obs, slice(_TYPICAL_STEPS)))


class WholeSteps(Kalman):
    """For data in which each step has all its cells or none. Then no step needs a factorisation as large as y."""

    def pools(self, params: Any, row: Any) -> bool:
        return not any(reads_row(fn, params, row) for fn in (self.initial, self.transition, self.emission))

    def system(self, params: Any, row: Any) -> System:
        """For a model that `pools`. Only the row's shapes matter."""
        start = self._start(params, Steps.of(take(row, None)))
        n = len(start.mean)
        parts = (
            (jnp.zeros((n, 0)), *start),
            self._move(params, row, n, True),
            self._emitted(params, row, n)[1:],
        )
        return System(
            *(Regression(matrix, offset + jnp.zeros(len(cov)), cov) for matrix, offset, cov in parts)
        )

    def pooled(self, system: System, obs: Any, weight: Array) -> tuple[System, Array]:
        """The E-step of some sequences, as `pooled.py` describes; and their log-likelihood."""
        alone = jax.tree.map(lambda leaf: leaf[:, None], (obs, weight))
        return jax.tree.map(
            lambda each: each.sum(0), jax.vmap(functools.partial(self._together, system))(*alone)
        )

    def _together(self, system: System, obs: Any, weight: Array) -> tuple[System, Array]:
        steps, y = jax.vmap(Steps.of)(obs), obs["y"] if isinstance(obs, dict) else obs
        y = y.reshape(*steps.seen.shape, -1)
        return pooled_products(
            system, y.swapaxes(0, 1), (steps.seen & ~jnp.isnan(y[..., 0])).T, steps.active.T, weight
        )

    def _varies(self, params: Any, row: Any, n: int) -> bool:
        """Whether the emission's matrix or covariance depends on the row."""

        def matrices(params: Any, row: Any) -> Array:
            return ravel_pytree(self._emitted(params, row, n)[1::2])[0]

        return Graph(matrices, params, row).output.on_data

    def _observe(self, params: Any, row: Any, seen: Array, n: int) -> tuple[Array, Array, Array, Array]:
        """Nothing is masked that does not come from the row, so `vmap` factors a constant covariance only once."""
        if self._varies(params, row, n):  # and may be NaN at a missing step
            return super()._observe(params, row, seen, n)
        y, matrix, offset, cov = self._emitted(params, row, n)
        known = self._known(y, seen)
        return jnp.where(known, y - offset, 0), matrix, cov, known * len(y)

    def _known(self, y: Array, seen: Array) -> Array:
        return seen & ~jnp.isnan(y[0])

    def _emissions(self, params: Any, z: Moments, steps: Steps) -> Array:
        """An emission that ignores the row needs only the pooled moments of the state and of its residual."""
        first, (means, covs) = take(steps.emitting, 0), _state(z.pair)
        if reads_row(self.emission, params, first):
            return super()._emissions(params, z, steps)
        n = means.shape[1]
        (_, old, shift, _), (_, new, offset, noise) = (self._emitted(p, first, n) for p in (z.params, params))
        ys, cells = by_step(
            lambda row, seen: self._observe(z.params, row, seen, n)[::3], steps.emitting, steps.seen
        )
        known, lift = cells > 0, jnp.concatenate([jnp.eye(n), -old])
        mean, cov = _pooled(
            Normal(jnp.concatenate([means, ys - means @ old.T], 1), jnp.zeros((len(ys), 1, 1))), known
        )
        cov += lift @ _pooled(Normal(0 * means, covs), known).cov @ lift.T
        link = jnp.concatenate([old - new, jnp.eye(len(noise))], axis=1)
        return known.sum() * _mean_log_density(
            link @ mean + (shift - offset), link @ cov @ link.T, noise, len(noise)
        )

    def _updates(self, params: Any, steps: Steps, n: int) -> tuple[Update, Any]:
        """With more channels than states: in the state's own dimension, on y and C whitened by the noise."""
        first = take(steps.emitting, 0)
        y, matrix, _, noise = self._emitted(params, first, n)
        if len(y) <= n or self._varies(params, first, n):
            return super()._updates(params, steps, n)
        root, log_volume = covariance_root(noise)
        loading = root @ matrix
        ys, cells = by_step(
            lambda row, seen: self._observe(params, row, seen, n)[::3], steps.emitting, steps.seen
        )

        def update(predicted: Normal, inputs: Any) -> tuple[Normal, Array]:
            white, cells = inputs
            factor, residual = jnp.linalg.cholesky(predicted.cov), white - loading @ predicted.mean
            link = loading @ factor  # from a standard normal u, with the state at mean + factor u
            spread, shrinkage = covariance_root(jnp.eye(n) + link.T @ link)
            u, half = spread.T @ (spread @ (residual @ link)), factor @ spread.T
            squares = jnp.sum((residual - link @ u) ** 2) + u @ u
            increment = log_volume + shrinkage - (squares + cells * math.log(2 * math.pi)) / 2
            own = Normal(predicted.mean + factor @ u, half @ half.T)
            return select(cells > 0, (own, increment), (predicted, jnp.zeros(())))

        return update, (ys @ root.T, cells)


class NoGaps(WholeSteps):
    """For data with no gaps, though its sequences may differ in length. They then share each step's covariances."""

    pooled = WholeSteps._together

    def _known(self, y: Array, seen: Array) -> Array:
        return seen


def _pooled(each: Normal, counts: Array) -> Normal:
    """The mean and the covariance of a step that is drawn at random from those that count."""
    share = counts / jnp.maximum(counts.sum(), 1)
    means = jnp.where(counts[:, None], each.mean, 0)
    centred = means - share @ means
    within = jnp.tensordot(share, jnp.where(counts[:, None, None], each.cov, 0), 1)
    return Normal(share @ means, within + (centred.T * share) @ centred)


def _checked(name: str, parts: Any, **shapes: Any) -> list[Array]:
    """The parts as arrays. An offset may be one number."""
    found = [jnp.shape(part) for part in parts] if isinstance(parts, tuple | list) else type(parts).__name__
    wanted = [() if key == "offset" and found[1:2] == [()] else shape for key, shape in shapes.items()]
    if found != wanted:
        listing = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
        raise ModelError(
            f"A state-space model's {name} must return a tuple with the shapes {listing}; got {found}."
        )
    return [jnp.asarray(part, float_type()) for part in parts]


def _state(pair: Normal) -> Normal:
    n = pair.mean.shape[-1] // 2
    return Normal(pair.mean[..., :n], pair.cov[..., :n, :n])


def _following(rows: Any) -> Any:
    """Each step's next row. The last is repeated, so row 0 is never read as a transition's."""
    return jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), rows)


def _mean_log_density(mean: Array, spread: Array, cov: Array, cells: Any) -> Array:
    """E log N(u; 0, cov), where u has this mean and this covariance."""
    root, log_volume = covariance_root(cov)
    squares = jnp.sum((root @ mean) ** 2) + jnp.sum(root @ spread * root)
    return log_volume - (squares + cells * math.log(2 * math.pi)) / 2

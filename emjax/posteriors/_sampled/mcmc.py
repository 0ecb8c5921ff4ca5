"""A Monte Carlo E-step from Markov chains.

Each unit has several independent chains, and one move of them all is a block of draws. So the spread
across a block estimates a posterior variance, and the spread of the chains' own means gives the Monte
Carlo error, whatever the autocorrelation.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from emjax._arrays.control import cast_like, select, take
from emjax._data.trees import as_arrays, path_name
from emjax._errors import ModelError
from emjax._settings import whole_number
from emjax._symbolic.jaxprs import without_gradient
from emjax.posteriors._base import check_function
from emjax.posteriors._normal.mode import find_mode
from emjax.posteriors._points import LogJoint, Points
from emjax.posteriors._rules.peaks import LogDensity, Peaks, Search, find_peaks, uphill
from emjax.posteriors._sampled.hamiltonian import Hamiltonian, Tuning, flattened
from emjax.posteriors._sampled.jumps import fills_the_space, jumped, offered
from emjax.posteriors._sampled.sampler import MonteCarlo

CHAINS = 32
_FIRST_MOVES = 8
_MOVES_OUTSIDE_FIT = 256
_THINNING = 8  # moves between two draws that a user gets of one chain
_MORE_WINDOWS = 64  # of warm-up, for chains that are still drifting
_MOVES_AFTER_SCATTER = 16  # for chains to settle in the modes that they were put in
#: Other modes are sought by Newton's method, for a z of up to so many entries.
_MOST_SEARCHED = 128


class Ensemble(NamedTuple):
    """One unit's chains. Zeros stand for chains that have not begun."""

    z: Any
    begun: Array
    tuning: Tuning | None
    peaks: Peaks | None = None  # between which they jump


@dataclass(frozen=True, eq=False)
class MCMC(MonteCarlo):
    """Draws from 32 Markov chains a unit, which persist between the iterations of a fit.

    For real z, the log-likelihood is estimated by importance sampling.

    Args:
        init: `init(params, obs)` returns a z at which `log_joint` is finite. Every chain starts there.
        kernel: `kernel(key, params, z, obs)` returns the next z, and leaves the posterior invariant. By
            default, Hamiltonian Monte Carlo that tunes itself to each unit, which needs a real z.
        draws: Draws a unit outside `fit`, 8,192 by default; and the first number inside it, 256 by
            default, which then grows. It is rounded up to a multiple of the chains.
    """

    init: Callable[[Any, Any], Any]
    _: KW_ONLY
    kernel: Callable[[Array, Any, Any, Any], Any] | None = None
    draws: int | None = None
    may_miss_modes = chained = True
    hint = " Check too that log_joint is finite at the z that MCMC's init gives."
    crosses = 3.0

    def __post_init__(self) -> None:
        check_function("MCMC", self.init, "init(params, obs)")
        if self.kernel is not None:
            check_function("MCMC", self.kernel, "kernel(key, params, z, obs)")
        if self.draws is not None:
            self._set(draws=whole_number("draws", self.draws, 2))

    def blocks(self, fitting: bool) -> int:
        if self.draws is None:
            return _FIRST_MOVES if fitting else _MOVES_OUTSIDE_FIT
        return -(-self.draws // CHAINS)

    def block_size(self) -> int:
        return CHAINS

    def around_modes(self, modes: int) -> "MCMC":
        return Jumping(self.init, kernel=self.kernel, draws=self.draws, modes=modes)

    def searched(self, search: Search, log_joint: LogJoint, params: Any, obs: Any) -> Array:
        leaves = jax.tree.leaves(self._origin(params, obs))
        real = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves)
        if not real or sum(leaf.size for leaf in leaves) > _MOST_SEARCHED:
            return jnp.zeros((), int)
        density, start, _ = self._flat(log_joint, params, obs)
        return search(density, *uphill(density, start)[:2])

    def _flat(
        self, log_joint: LogJoint, params: Any, obs: Any
    ) -> tuple[LogDensity, Array, Callable[[Array], Any]]:
        """The density of a real z as one vector; `init`'s z as one; and the way back."""
        start, unravel = ravel_pytree(self._origin(params, obs))
        return lambda flat: log_joint(params, unravel(flat), obs), start, unravel

    def _origin(self, params: Any, obs: Any) -> Any:
        """`init`'s z, checked against the kernel."""
        z = _read(self.init(params, obs), "The result of MCMC's init")
        if not sum(leaf.size for leaf in jax.tree.leaves(z)):
            raise ModelError(f"MCMC's init must return a z that holds some number; got {z!r}.")
        if self.kernel is None:
            for path, leaf in jax.tree.leaves_with_path(z):
                if not jnp.issubdtype(leaf.dtype, jnp.floating):
                    raise ModelError(
                        f"MCMC's init gives {path_name('z', path)} the type {leaf.dtype}, but the default kernel "
                        "follows gradients. If it is real, write 0.0 for 0. If not, pass kernel=, or use Discrete."
                    )
            return z
        moved = jax.eval_shape(self._next, jax.random.key(0), params, z, obs)
        before, after = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (z, moved))
        if len({jax.tree.structure(z), jax.tree.structure(moved)}) > 1 or before != after:
            raise ModelError(f"MCMC's kernel must return a z like init's, of shapes {before}; got {after}.")
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), z, moved)

    def _next(self, key: Array, params: Any, z: Any, obs: Any) -> Any:
        assert self.kernel is not None
        return _read(self.kernel(key, params, z, obs), "The result of MCMC's kernel")

    def _probe(self, params: Any, obs: Any, key: Array) -> Any:
        """One z at which to test the model. A user's kernel may leave a start that is impossible."""
        z = self._origin(params, obs)
        return z if self.kernel is None else self._next(key, params, z, obs)

    def _audited_points(self, density: LogJoint, params: Any, obs: Any, key: Any) -> Points:
        return Points(take(self._probe(params, obs, key), None), jnp.ones(1))

    def example(self, density: LogJoint, params: Any, obs: Any) -> Any:
        return self.fresh(params, obs).z

    def fresh(self, params: Any, obs: Any) -> Ensemble:
        z = self._origin(params, obs)
        tuning = Tuning.unset(z, CHAINS) if self.kernel is None else None
        z = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (CHAINS, *leaf.shape)), z)
        return Ensemble(z, jnp.array(False), tuning)

    def moved(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, chains: Ensemble) -> Ensemble:
        """After one move of each chain. They must have been warmed at these parameters."""
        if chains.tuning is None:
            z = jax.vmap(self._next, (0, None, 0, None))(jax.random.split(key, CHAINS), params, chains.z, obs)
            return chains._replace(z=cast_like(z, chains.z))
        z, tuning = Hamiltonian(lambda z: log_joint(params, z, obs), chains.z).move(
            key, chains.z, chains.tuning
        )
        return Ensemble(z, chains.begun, tuning)

    def warmed(
        self, log_joint: LogJoint, params: Any, obs: Any, key: Array, chains: Ensemble | None, moves: Any
    ) -> Ensemble:
        """Ready for this many moves at these parameters: run in windows until the density stops drifting."""
        fresh = self.fresh(params, obs)
        chains = fresh if chains is None else select(chains.begun, chains, fresh)

        def density(z: Any) -> Array:
            return log_joint(params, z, obs)

        if chains.tuning is None:
            least, height = jnp.asarray(2), jax.vmap(density)(chains.z)
            length = jnp.maximum(jnp.where(chains.begun, 4, 64), moves // 8)

            def window(key: Array, chains: Ensemble) -> tuple[Ensemble, Array, Any]:
                def move(index: Array, chains: Ensemble) -> Ensemble:
                    return self.moved(log_joint, params, obs, jax.random.fold_in(key, index), chains)

                chains = lax.fori_loop(0, length, move, chains)
                return chains, jax.vmap(density)(chains.z), True
        else:
            kernel = Hamiltonian(density, chains.z)
            tuning = kernel.resumed(chains.z, chains.tuning, chains.begun)
            least = jnp.maximum(jnp.where(chains.begun, 2, 8), moves // 64)
            chains, height = chains._replace(tuning=tuning), tuning.height

            def window(key: Array, chains: Ensemble) -> tuple[Ensemble, Array, Any]:
                assert chains.tuning is not None
                z, tuning, tuned = kernel.adapt(key, chains.z, chains.tuning)
                return Ensemble(z, chains.begun, tuning), tuning.height, tuned

        def run(state: Any) -> Any:
            chains, before, _, count = state
            chains, after, tuned = window(jax.random.fold_in(key, count), chains)
            rise = after - before
            drifting = jnp.abs(rise.mean()) > 3.5 * rise.std() / math.sqrt(CHAINS)
            return chains, after, (tuned & ~drifting) | ~jnp.isfinite(after).any(), count + 1

        def unfinished(state: Any) -> Array:
            return (state[3] < least) | (~state[2] & (state[3] < least + _MORE_WINDOWS))

        chains = lax.while_loop(unfinished, run, (chains, height, jnp.array(False), 0))[0]
        return chains._replace(begun=jnp.array(True))

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        """One block from new chains. A pass over the data runs them on instead."""
        assert key is not None
        return self.equally_weighted(
            without_gradient(lambda: self.warmed(log_joint, params, obs, key, None, 0).z)
        )

    def drawn(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """One from each chain, and then more after every few moves."""

        def later(chains: Ensemble, keys: Array) -> tuple[Ensemble, Any]:
            chains = lax.scan(
                lambda own, key: (self.moved(log_joint, params, obs, key, own), None), chains, keys
            )[0]
            return chains, chains.z

        first, second = jax.random.split(key)
        slowness = max(1, self.blocks(False) // _MOVES_OUTSIDE_FIT)
        chains = self.warmed(log_joint, params, obs, first, None, slowness * _MOVES_OUTSIDE_FIT)
        z = lax.scan(later, chains, jax.random.split(second, (-(-count // CHAINS), slowness * _THINNING)))[1]
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], z)

    def mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        """Uphill from the highest chain. With a user's kernel, z need not have a gradient."""
        if self.kernel is not None:
            return super().mode(log_joint, params, obs)
        chains = without_gradient(lambda: self.warmed(log_joint, params, obs, jax.random.key(0), None, 0))
        start, unravel = ravel_pytree(take(chains.z, jnp.argmax(chains.tuning.height)))
        return unravel(find_mode(lambda flat: log_joint(params, unravel(flat), obs), start))


@dataclass(frozen=True, eq=False)
class Jumping(MCMC):
    """With moves between so many modes, as `_jumps.py` describes."""

    _: KW_ONLY
    modes: int = 1

    def display_name(self) -> str:
        return "MCMC"

    def around_modes(self, modes: int) -> MCMC:
        return self if modes <= self.modes else super().around_modes(modes)

    @property
    def _within_a_mode(self) -> MCMC:
        return MCMC(self.init, kernel=self.kernel)

    def fresh(self, params: Any, obs: Any) -> Ensemble:
        chains = super().fresh(params, obs)
        size, zero = flattened(chains.z).shape[1], jnp.zeros(self.modes)
        return chains._replace(
            peaks=Peaks(jnp.zeros((self.modes, size)), jnp.zeros((self.modes, size, size)), zero, zero)
        )

    def moved(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, chains: Ensemble) -> Ensemble:
        assert chains.peaks is not None
        (first, second), (density, _, unravel) = jax.random.split(key), self._flat(log_joint, params, obs)
        moved = self._within_a_mode.moved(log_joint, params, obs, first, chains)
        x = jumped(second, density, chains.peaks, flattened(moved.z))
        return _placed(moved._replace(peaks=chains.peaks), x, density, unravel)

    def warmed(
        self, log_joint: LogJoint, params: Any, obs: Any, key: Array, chains: Ensemble | None, moves: Any
    ) -> Ensemble:
        """The chains are then put in the modes, so that if they cannot jump, they are seen not to mix."""
        keys, (density, start, unravel) = jax.random.split(key, 3), self._flat(log_joint, params, obs)
        chains = chains and chains._replace(peaks=None)
        chains = self._within_a_mode.warmed(log_joint, params, obs, keys[0], chains, moves)
        x, peaks = flattened(chains.z), find_peaks(density, *uphill(density, start)[:2], self.modes)
        if self.kernel is not None:
            peaks = peaks._replace(height=jnp.where(fills_the_space(x), peaks.height, -jnp.inf))
        new = offered(keys[1], peaks, x)
        possible = jnp.isfinite(jax.vmap(density)(new) + peaks.height[0])
        chains = _placed(chains._replace(peaks=peaks), jnp.where(possible[:, None], new, x), density, unravel)

        def move(index: Array, chains: Ensemble) -> Ensemble:
            return self.moved(log_joint, params, obs, jax.random.fold_in(keys[2], index), chains)

        return lax.fori_loop(0, _MOVES_AFTER_SCATTER, move, chains)


def _placed(chains: Ensemble, x: Array, density: LogDensity, unravel: Callable[[Array], Any]) -> Ensemble:
    """At the rows of x."""
    chains = chains._replace(z=jax.vmap(unravel)(x))
    if chains.tuning is None:
        return chains
    height, slope = jax.vmap(jax.value_and_grad(density))(x)
    return chains._replace(tuning=chains.tuning._replace(height=height, slope=slope))


def _read(z: Any, what: str) -> Any:
    return jax.tree.map(jnp.asarray, as_arrays(z, what))

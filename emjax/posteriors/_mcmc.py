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

from emjax._data.trees import as_arrays, path_name
from emjax._errors import ModelError
from emjax._jax.control import cast_like, select, take
from emjax._jax.jaxprs import without_gradient
from emjax._settings import whole_number
from emjax.posteriors._base import LogJoint, Points, check_function
from emjax.posteriors._hamiltonian import Hamiltonian, Tuning
from emjax.posteriors._mode import find_mode
from emjax.posteriors._sampler import MonteCarlo

CHAINS = 32
_FIRST_MOVES = 8
_MOVES_OUTSIDE_FIT = 256
_THINNING = 8  # moves between two draws that a user gets of one chain
_MORE_WINDOWS = 64  # of warm-up, for chains that are still drifting


class Ensemble(NamedTuple):
    """One unit's chains. Zeros stand for chains that have not begun."""

    z: Any
    begun: Array
    tuning: Tuning | None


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

    def __post_init__(self) -> None:
        check_function("MCMC", self.init, "init(params, obs)")
        if self.kernel is not None:
            check_function("MCMC", self.kernel, "kernel(key, params, z, obs)")
        if self.draws is not None:
            self._set(draws=whole_number("draws", self.draws, 2))

    def _blocks(self, fitting: bool) -> int:
        if self.draws is None:
            return _FIRST_MOVES if fitting else _MOVES_OUTSIDE_FIT
        return -(-self.draws // CHAINS)

    def _block_size(self) -> int:
        return CHAINS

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

    def _fresh(self, params: Any, obs: Any) -> Ensemble:
        z = self._origin(params, obs)
        tuning = Tuning.unset(z, CHAINS) if self.kernel is None else None
        z = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (CHAINS, *leaf.shape)), z)
        return Ensemble(z, jnp.array(False), tuning)

    def _moved(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, chains: Ensemble) -> Ensemble:
        """After one move of each chain. They must have been warmed at these parameters."""
        if chains.tuning is None:
            z = jax.vmap(self._next, (0, None, 0, None))(jax.random.split(key, CHAINS), params, chains.z, obs)
            return chains._replace(z=cast_like(z, chains.z))
        z, tuning = Hamiltonian(lambda z: log_joint(params, z, obs), chains.z).move(
            key, chains.z, chains.tuning
        )
        return Ensemble(z, chains.begun, tuning)

    def _warmed(
        self, log_joint: LogJoint, params: Any, obs: Any, key: Array, chains: Ensemble | None, moves: Any
    ) -> Ensemble:
        """Ready for this many moves at these parameters: run in windows until the density stops drifting."""
        fresh = self._fresh(params, obs)
        chains = fresh if chains is None else select(chains.begun, chains, fresh)

        def density(z: Any) -> Array:
            return log_joint(params, z, obs)

        if chains.tuning is None:
            least, height = jnp.asarray(2), jax.vmap(density)(chains.z)
            length = jnp.maximum(jnp.where(chains.begun, 4, 64), moves // 8)

            def window(key: Array, chains: Ensemble) -> tuple[Ensemble, Array, Any]:
                def move(index: Array, chains: Ensemble) -> Ensemble:
                    return self._moved(log_joint, params, obs, jax.random.fold_in(key, index), chains)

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

    def _points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        """One block from new chains. A pass over the data runs them on instead."""
        assert key is not None
        return self._equally_weighted(
            without_gradient(lambda: self._warmed(log_joint, params, obs, key, None, 0).z)
        )

    def _draws(self, log_joint: LogJoint, params: Any, obs: Any, key: Array, count: int) -> Any:
        """One from each chain, and then more after every few moves."""

        def later(chains: Ensemble, keys: Array) -> tuple[Ensemble, Any]:
            chains = lax.scan(
                lambda own, key: (self._moved(log_joint, params, obs, key, own), None), chains, keys
            )[0]
            return chains, chains.z

        first, second = jax.random.split(key)
        chains = self._warmed(log_joint, params, obs, first, None, _MOVES_OUTSIDE_FIT)
        z = lax.scan(later, chains, jax.random.split(second, (-(-count // CHAINS), _THINNING)))[1]
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], z)

    def _mode(self, log_joint: LogJoint, params: Any, obs: Any) -> Any:
        """Uphill from the highest chain. With a user's kernel, z need not have a gradient."""
        if self.kernel is not None:
            return super()._mode(log_joint, params, obs)
        chains = without_gradient(lambda: self._warmed(log_joint, params, obs, jax.random.key(0), None, 0))
        start, unravel = ravel_pytree(take(chains.z, jnp.argmax(chains.tuning.height)))
        return unravel(find_mode(lambda flat: log_joint(params, unravel(flat), obs), start))


def _read(z: Any, what: str) -> Any:
    return jax.tree.map(jnp.asarray, as_arrays(z, what))

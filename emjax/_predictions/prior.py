"""The distribution of a fresh z, for a unit that the data lacks. It is read off the log-joint, and then checked."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import along_rows, take
from emjax._arrays.precision import epsilon
from emjax._errors import ModelError
from emjax._passes.problem import Problem
from emjax._predictions.outcome import Asked, log_density
from emjax._predictions.part import root_of
from emjax._predictions.rows import is_grouped
from emjax._runtime.compiled import compiled
from emjax._settings import Settings
from emjax.posteriors._normal.gaussian import Gaussian

#: The units on which the form of a prior, or of an outcome, is tried.
TRIED = 8
#: A log density that keeps so near to a normal's gives the same predictions. Rounding stays below it.
_NEARLY_NORMAL = 1e-3


@dataclass(frozen=True, eq=False)
class _LessOutcomes(Settings):
    """The log-joint, less the log density of the outcomes given z."""

    log_joint: Any
    asked: Asked

    def __call__(self, params: Any, z: Any, obs: Any) -> Array:
        def of_outcomes(distribution: Any, y: Array) -> Array:
            real = (y == y) & (along_rows(obs["mask"] != 0, y) if is_grouped(obs) else True)
            spare = jax.lax.stop_gradient(distribution.mean)  # in its support, to stand for a missing outcome
            spare = jnp.round(spare) if getattr(distribution, "is_discrete", False) else spare
            return jnp.where(real, log_density(distribution, jnp.where(y == y, y, spare).astype(y.dtype)), 0)

        return self.log_joint(params, z, obs) - self.asked.of_outcome(of_outcomes, params, z, obs).sum()


def without_outcomes(problem: Problem, asked: Asked, params: Any, z: Any, units: Any) -> tuple[Problem, bool]:
    """A problem on these units whose posterior is the prior of z; and whether that is normal.

    A group has every row masked. If that does not take the outcomes out, their own density is subtracted.
    """
    model, posterior, ways = problem.model, problem.model.posterior, []
    if asked.observed(take(units, 0)) is None:
        raise ModelError(
            'This needs the prior of z, so emjax must know which leaf is the outcome. Name it "y".'
        )
    if is_grouped(take(units, 0)):
        ways.append((problem.like({**units, "mask": np.zeros_like(units["mask"])}), True))
    if asked.outcome is not None and not (posterior.in_pieces or posterior.by_user or posterior.reads_terms):
        less = dataclasses.replace(model, log_joint=_LessOutcomes(model.density, asked), log_marginal=None)
        ways.append((dataclasses.replace(problem.like(units), model=less), False))
    for way, masked in ways:
        sound, normal = _tried(
            way, asked, params, z, masked=masked, real=posterior.real_z and hasattr(z, "shape")
        )
        if sound:
            return way, bool(normal)
    raise ModelError(
        "This needs the prior of z, but emjax could not take the outcomes out of the log-joint. That takes groups "
        "whose mask it applies; or an outcome that is their distribution in log_joint, each by itself given z. The "
        'data\'s own rows need no prior, with effects="own".'
    )


def agree(first: Array, second: Array, counted: Any = True) -> Array:
    return jnp.all(jnp.abs(first - second) <= epsilon() ** 0.4 * (1 + jnp.abs(first)), where=counted)


def probes(posterior: Any, z: Any) -> Any:
    """Values of z at which to try a function, stacked: the classes; or zero, and a point of no special value."""
    if posterior.enumerated:
        return posterior.stacked()

    def pair(leaf: Array) -> Array:
        other = jnp.cos(jnp.arange(leaf.size)).reshape(leaf.shape) / 3
        return jnp.stack([leaf, other if leaf.dtype.kind == "f" else leaf])

    return jax.tree.map(pair, z)


def standardised(mean: Array, covariance: Array) -> Array:
    """A normal's mean, in standard deviations that are held still."""
    return mean * jax.lax.stop_gradient(jax.lax.rsqrt(jnp.diagonal(covariance)))


def is_normal(density: Any, params: Any, obs: Any, shape: tuple[int, ...]) -> Array:
    """At so many standard deviations along each axis, or along their sum, a normal has fallen by half the square."""
    mean, covariance = Gaussian(shape).normal(density, params, obs)
    steps = np.kron(
        [[-2.0], [0.5], [2.0]], np.vstack([np.eye(mean.size), np.full(mean.size, mean.size**-0.5)])
    )
    places = jnp.vstack([mean, mean + steps @ root_of(covariance)]).reshape(-1, *shape)
    found = jax.vmap(density, (None, 0, None))(params, places, obs)
    return jnp.all(jnp.abs(found[0] - found[1:] - (steps**2).sum(1) / 2) < _NEARLY_NORMAL)


@compiled
def _tried(
    problem: Problem, asked: Asked, params: Any, z: Any, *, masked: bool, real: bool
) -> tuple[Array, Array]:
    """Whether the prior is the same with other outcomes; and whether it is normal."""
    model, places = problem.model, probes(problem.model.posterior, z)

    def chances(obs: Any) -> Array:
        return jax.nn.softmax(jax.vmap(model.density, (None, 0, None))(params, places, obs))

    def unit(obs: Any) -> tuple[Array, Array]:
        y: Any = asked.observed(obs)
        other = y + 1 if masked else asked.of_outcome(_another, params, take(places, 0), obs)
        other = other.astype(y.dtype) if asked.key is None else {**obs, asked.key: other.astype(y.dtype)}
        normal = is_normal(model.density, params, obs, z.shape) if real else jnp.array(False)
        return agree(chances(obs), chances(other)), normal

    sound, normal = jax.vmap(unit)(problem.units.resample(TRIED))
    return sound.all(), normal.all()


def _another(distribution: Any, y: Array) -> Array:
    """An outcome that it can have, and that is not y unless it must be."""
    first, second = (distribution.sample(key) for key in jax.random.split(jax.random.key(0)))
    return jnp.where(first == y, second, first)

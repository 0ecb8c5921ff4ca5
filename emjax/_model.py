"""A model: the complete-data log-likelihood of one unit, and how to take its posterior."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.explain import explained
from emjax._arrays.precision import float_type
from emjax._data.blank import is_blank
from emjax._data.trees import path_name
from emjax._errors import ModelError
from emjax._runtime.compiled import compiled_within
from emjax._settings import Settings
from emjax._symbolic.logarithm import with_flat_log_of_zero, with_flat_xlogy
from emjax.constraints._coordinates import is_constraint
from emjax.posteriors._base import Posterior
from emjax.posteriors._belief import unit_points
from emjax.posteriors._composed.composed import Composed
from emjax.posteriors._composed.parts import is_composed
from emjax.posteriors._mixed import Mixed
from emjax.posteriors._points import Points
from emjax.posteriors._sequences.sequential import PathDensity


@dataclass(frozen=True, eq=False)
class Model(Settings):
    """What to fit. Its functions must be pure; values that change go in the data or in a `Partial`.

    Args:
        log_joint: `log_joint(params, z, obs)`, the complete-data log-likelihood of one unit. A scalar,
            which may be `-inf`; or a dict of unsummed terms, whose grand sum it is.
        posterior: One of `emjax.posteriors`; or a dict of `Discrete`, `Gaussian`, `Quadrature`, `Each` and `Chain`,
            for which z is the matching dict.
        constraints: A prefix tree of the parameters, of `emjax.constraints`. A key left out is free.
        log_prior: `log_prior(params)`. The fit is then the posterior mode, with no Jacobian term.
        log_marginal: `log_marginal(params, obs)`, one unit's observed log-likelihood, for posteriors
            that cannot derive it.
        statistics: `statistics(params, z, obs)`, summed over points and units for `m_step`.
        m_step: `m_step(params, totals)`, a closed-form M-step. With `Discrete`, `totals` keeps a first
            axis by class.
        init: `init(key, data)`, a random start. With weights, it sees units resampled by weight.
        simulate: `simulate(key, params, obs)`, a new unit like `obs`.
        outcome: `outcome(params, z, obs)`, the distribution of the unit's outcomes, for `emjax.predict` and
            `emjax.residuals`. It has `mean`, `variance`, `cdf` and `sample`, as NumPyro's distributions do.
        prepare: `prepare(data)` checks and reshapes what the user passed.
        relabel: `relabel(params)` puts exchangeable components in a fixed order. It is applied only to
            starts that the library drew, and never if it would move a fixed value.
        count: `count(obs)`, a unit's number of observations, for BIC. By default it is one, or zero if the unit
            holds nothing but NaN. A `Chain` counts its steps, and an `Each` with no `length` its parts.
        check_data: `check_data(data)` raises if the prepared data, as a whole, cannot determine the
            parameters. Only a plain `fit` calls it, since such data can still be scored or classified.
        default_prior: `default_prior(model, data)` returns a `log_prior` that keeps the likelihood of this prepared
            data bounded, or None. `fit` uses it if it is given no start, and the model has no `log_prior`.
        names: `names(design)` gives labels for the parameters, as `Fit.summary` takes them, from what `emjax.design`
            returned. A leaf that multiplies a matrix of the design is named without it.
        adapt: `adapt(model, data, params)` returns the model to use, for one whose form follows its input. It sees
            the data as it was passed; the data or the parameters may be None.
        standardize: `standardize(model, data)` may return `(data, there, back)`: prepared data on which a fit is better
            conditioned, the linear map from the parameters to those that give it the same likelihood, and its
            inverse. Both are `Partial`s, and keep the constraints. Otherwise it returns None.
        moments: For a Markov model: `moments(params, row)` gives the mean and the covariance of a step's observation
            in each state, for `emjax.forecast`.

    Examples:
        >>> import jax.numpy as jnp, emjax as em
        >>> def log_joint(params, z, heads):  # one toss of a coin, z, that is drawn from two
        ...     chance = params["bias"][z]
        ...     return jnp.log(0.5 * jnp.where(heads, chance, 1 - chance))
        >>> constraints = {"bias": em.constraints.Interval(0, 1)}
        >>> model = em.Model(log_joint, em.posteriors.Discrete(2), constraints=constraints)
        >>> print(f"{jnp.exp(em.log_likelihood(model, [True], {'bias': [0.5, 0.9]})):.2f}")
        0.70
    """

    log_joint: Callable[[Any, Any, Any], Any]
    posterior: Posterior
    _: KW_ONLY
    constraints: Any = None
    log_prior: Callable[[Any], Any] | None = None
    log_marginal: Callable[[Any, Any], Any] | None = None
    statistics: Callable[[Any, Any, Any], Any] | None = None
    m_step: Callable[[Any, Any], Any] | None = None
    init: Callable[[Array, Any], Any] | None = None
    simulate: Callable[[Array, Any, Any], Any] | None = None
    outcome: Callable[[Any, Any, Any], Any] | None = None
    prepare: Callable[[Any], Any] | None = None
    relabel: Callable[[Any], Any] | None = None
    count: Callable[[Any], Any] | None = None
    check_data: Callable[[Any], None] | None = None
    default_prior: Callable[["Model", Any], Any] | None = None
    names: Callable[[Any], Any] | None = None
    adapt: Callable[["Model", Any, Any], "Model"] | None = None
    moments: Callable[[Any, Any], Any] | None = None
    standardize: Callable[["Model", Any], Any] | None = None
    _arrays = ("constraints",)

    def __post_init__(self) -> None:
        if is_composed(self.posterior):
            self._set(posterior=Composed(self.posterior))
        if isinstance(self.posterior, Mapping):
            self._set(posterior=Mixed(self.posterior))
        if not isinstance(self.posterior, Posterior):
            raise ModelError(
                f"posterior must be one of emjax.posteriors, such as Discrete(2); got {self.posterior!r}."
            )
        for name, fn in vars(self).items():
            optional = fn is None and name != "log_joint"
            if name not in ("posterior", "constraints") and not optional and not callable(fn):
                raise ModelError(f"The model's {name} must be a function; got {fn!r}.")
        if self.posterior.in_pieces and self.log_joint != PathDensity(self.posterior):
            raise ModelError(f"To change this model's log_joint, call {self.posterior.display_name()} again.")
        if self.statistics is not None:
            self.posterior.check_statistics()
        if self.m_step is not None and self.statistics is None:
            raise ModelError("m_step needs statistics(params, z, obs), whose totals it is given.")
        self._set(constraints=jax.tree.map_with_path(_checked, self.constraints, is_leaf=is_constraint))

    def replace(self, **changes: Any) -> "Model":
        """A changed copy.

        `constraints` are merged by key. `m_step` is dropped when the log-joint, the prior or the
        constraints change, unless a new one is given, since it would no longer maximise Q. So is
        `check_data`, since the data may now be enough; and `standardize`, with another log-joint or posterior.
        """
        if unknown := sorted(set(changes) - set(vars(self))):
            raise ModelError(f"A model has no argument {unknown[0]!r}. It has {list(vars(self))}.")
        if "constraints" in changes:
            changes["constraints"] = _merged(self.constraints, changes["constraints"])
        if any(
            changes[k] != vars(self)[k] for k in ("log_joint", "log_prior", "constraints") if k in changes
        ):
            changes = {"m_step": None, "check_data": None} | changes
        if any(changes[k] != vars(self)[k] for k in ("log_joint", "posterior") if k in changes):
            changes = {"standardize": None} | changes
        return dataclasses.replace(self, **changes)

    def joint(self, params: Any, z: Any, obs: Any) -> Array:
        """The log-joint at one of the posterior's points."""
        return self.posterior.joint(self.density, params, z, obs)

    def with_posterior(self, posterior: Posterior, **changes: Any) -> "Model":
        """With another form of the same posterior, such as a finer rule."""
        own = PathDensity(posterior) if posterior.in_pieces else self.log_joint
        return dataclasses.replace(self, log_joint=own, posterior=posterior, **changes)

    @property
    def density(self) -> "Density":
        return Density(self.log_joint, unsummed=self.posterior.reads_terms)

    def prior(self, params: Any) -> Array:
        if self.log_prior is None:
            return jnp.zeros(())
        return _scalar(self.log_prior(params), "log_prior", "It covers all the parameters")

    def marginal(self, params: Any, obs: Any) -> Array:
        assert self.log_marginal is not None
        return _scalar(self.log_marginal(params, obs), "log_marginal", "It sees one unit")

    def _count(self, obs: Any) -> Array:
        if self.count is None:
            own = self.posterior.observations(obs)
            return jnp.where(is_blank(obs), 0.0, 1.0 if own is None else own)
        return _scalar(self.count(obs), "count", "It sees one unit")

    def points(self, params: Any, obs: Any, key: Array | None) -> Points:
        return unit_points(self.posterior, self.density, params, obs, key)

    @property
    def has_likelihood(self) -> bool:
        return self.log_marginal is not None or self.posterior.derives_likelihood


@dataclass(frozen=True, eq=False)
class Density(Settings):
    """A user's `log_joint`, checked. It stands apart from the model, so that one trace serves any posterior."""

    log_joint: Callable[[Any, Any, Any], Any]
    name: str = "log_joint"
    unsummed: bool = False  # whether a bare vector is terms to be summed, as those of a dict are

    @compiled_within
    def terms(self, params: Any, z: Any, obs: Any) -> Any:
        """As they are returned. One of -inf has weight zero, so a logarithm's slope at zero is made zero."""

        def called(params: Any, z: Any, obs: Any) -> Any:
            with explained(self.name, params=params, z=z, obs=obs):
                return self.log_joint(params, z, obs)

        return with_flat_log_of_zero(called, params, z, obs)

    @compiled_within
    def __call__(self, params: Any, z: Any, obs: Any) -> Array:
        def checked(params: Any, z: Any, obs: Any) -> Array:
            with explained(self.name, params=params, z=z, obs=obs):
                value = self.log_joint(params, z, obs)
            if (self.unsummed or isinstance(value, dict)) and (terms := jax.tree.leaves(value)):
                value = sum(map(jnp.sum, terms))
            return _scalar(
                value, self.name, f"It sees one {'unit and one z' if self.name == 'log_joint' else 'row'}"
            )

        return with_flat_xlogy(checked, params, z, obs)


def _scalar(value: Any, name: str, reason: str) -> Array:
    if value is None or isinstance(value, tuple | list | dict):
        raise ModelError(f"{name} must return a scalar, but it returned {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ModelError(
            f"{name} must return a scalar, but it returned shape {jnp.shape(value)}. {reason}: sum its terms."
        )
    return jnp.asarray(value, float_type())


def _checked(path: Any, constraint: Any) -> Any:
    if not is_constraint(constraint):
        hint = f" Did you mean {constraint.__name__}()?" if isinstance(constraint, type) else ""
        raise ModelError(
            f"{path_name('constraints', path)} is {constraint!r}, not one of emjax.constraints.{hint}"
        )
    return constraint


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _merged(old.get(key), value) for key, value in new.items()}
    if isinstance(new, dict) and is_constraint(old):
        raise ModelError(
            f"Cannot merge constraints by key into {old!r}, which covers every key. List the keys."
        )
    return new

"""What the ready-made models need beyond the public API: a class over any model, and two closed-form E-steps."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._arrays.control import take
from emjax._errors import ModelError
from emjax._model import Model
from emjax._settings import Settings
from emjax.constraints import Simplex
from emjax.posteriors._composed.mixture import Mixing
from emjax.posteriors._points import weighted_sum
from emjax.posteriors._sequences.sequential import PathDensity
from emjax.posteriors._variational.closed import admixture, centre_of, log_normal_counts

__all__ = ["OfMixture", "admixture", "centre_of", "log_normal_counts", "mixed", "unit_scores"]


@dataclass(frozen=True, eq=False)
class OfMixture(Settings):
    """One of a mixture's functions: `fn(model, mixing, ...)`, where `model` is the one that is mixed."""

    fn: Any
    model: Model
    k: int
    shared: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        return self.fn(self.model, _mixing(self.model, self.k, self.shared), *args)


def mixed(model: Model, k: int, shared: tuple[Any, ...]) -> Model:
    """With all that follows from the model's own functions, but for a start."""
    model.posterior.need_units("A Mixture")
    if model.posterior.sampled or not model.has_likelihood:
        raise ModelError(
            f"A Mixture weighs its classes by their likelihoods, and {model.posterior.display_name()} gives none. "
            "Use a posterior that derives it; or, for one with no draws, give the model a log_marginal."
        )

    def own(fn: Any, wanted: Any) -> Any:
        return wanted and OfMixture(fn, model, k, shared)

    mixing = _mixing(model, k, shared)
    return Model(
        PathDensity(mixing),
        mixing,
        constraints=_constraints(model.constraints, shared),
        log_prior=own(_log_prior, model.log_prior),
        default_prior=own(_default_prior, model.default_prior),
        simulate=own(_simulate, model.simulate),
        outcome=own(_outcome, None if model.posterior.sequential else model.outcome),
        relabel=own(_relabel, True),
        names=own(_names, model.names),
        prepare=model.prepare,
        check_data=model.check_data,
        count=model.count,
    )


def unit_scores(model: Model, params: Any, data: Any) -> Array:
    """On the axes (units, entries of the parameters). It checks nothing, and so is soon traced."""
    model = model.with_posterior(model.posterior.sized(params))

    def score(obs: Any) -> Array:
        z, weight, *_ = model.points(params, obs, None)
        slopes = jax.grad(lambda own: weighted_sum(weight, jax.vmap(lambda z: model.joint(own, z, obs))(z)))(
            params
        )
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(slopes)])

    return jax.vmap(score)(data)


def _mixing(model: Model, k: int, shared: tuple[Any, ...]) -> Mixing:
    return Mixing(model.posterior, model.density, model.log_marginal, k, shared)


def _constraints(own: Any, shared: tuple[Any, ...]) -> Any:
    if not shared:
        return {"weight": Simplex()} | ({} if own is None else {"component": own})
    if not isinstance(own, dict):
        return {"weight": Simplex()} | ({} if own is None else {"component": own, "shared": own})
    return {
        "weight": Simplex(),
        "component": {name: part for name, part in own.items() if name not in shared},
        "shared": {name: part for name, part in own.items() if name in shared},
    }


def _log_prior(model: Model, mixing: Mixing, params: Any) -> Array:
    """Each class has the model's prior."""
    return mixing.by_class(model.prior, params).sum()


def _default_prior(model: Model, mixing: Mixing, _: Model, data: Any) -> Any:
    assert model.default_prior is not None
    prior = model.default_prior(model, data)
    return prior and OfMixture(
        _log_prior, dataclasses.replace(model, log_prior=prior), mixing.k, mixing.shared
    )


def _simulate(model: Model, mixing: Mixing, key: Array, params: Any, obs: Any) -> Any:
    assert model.simulate is not None
    first, second = jax.random.split(key)
    chosen = jax.random.categorical(first, jnp.log(params["weight"]))
    return model.simulate(second, mixing.of_class(params, chosen), obs)


def _outcome(model: Model, mixing: Mixing, params: Any, z: Any, obs: Any) -> Any:
    assert model.outcome is not None
    return model.outcome(mixing.of_class(params, z["class"]), z["z"], obs)


def _relabel(model: Model, mixing: Mixing, params: Any) -> Any:
    """The largest class first. Within the classes the model's own order holds, unless they share a leaf."""
    order = jnp.argsort(-params["weight"])
    component = take(params["component"], order)
    if model.relabel is not None and not mixing.shared:
        component = jax.vmap(model.relabel)(component)
    return {**params, "weight": params["weight"][order], "component": component}


def _names(model: Model, mixing: Mixing, design: Any) -> Any:
    assert model.names is not None
    found = {}
    for name, labels in model.names(design).items():
        if name.split(".")[0] in mixing.shared:
            found[f"shared.{name}"] = labels
        else:  # labels that are given axis by axis need a place for the classes' axis
            by_axis = isinstance(labels, tuple) and all(
                own is None or np.ndim(np.array(own, object)) for own in labels
            )
            found[f"component.{name}"] = (None, *labels) if by_axis else labels
    return found

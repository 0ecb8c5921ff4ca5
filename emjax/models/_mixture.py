"""A mixture of any model."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax import InputError, Model, ModelError
from emjax._composed_models import OfMixture, mixed, unit_scores
from emjax.models._parts import with_users_changes
from emjax.models._search import k_means, shares
from emjax.models._starts import standardised
from emjax.validation import whole_number

#: A start sees at most so many units, and so many numbers in all.
_MOST_UNITS, _MOST_NUMBERS = 512, 2**16


def Mixture(model: Model, k: int, *, shared: Sequence[str] = ()) -> Model:
    """`k` classes, each of which follows `model` with its own parameters. The largest class comes first.

    The data is the model's. The parameters are `weight`, and `component`, which stacks the model's own on a first axis.
    z is a dict of the `"class"` and the model's own `"z"`.

    Args:
        model: Any model that has a likelihood and independent units.
        shared: The keys of the parameters that all the classes have in common. They stand under `shared`.

    Examples:
        >>> import emjax as em
        >>> model = em.models.Mixture(em.models.MultivariateNormal(), 2, shared=["cov"])
        >>> fit = em.fit(model, em.datasets.faithful()["waiting"])
        >>> print(fit.params["weight"].round(2), fit.params["component"]["mean"].ravel().round())
        [0.64 0.36] [80. 55.]
    """
    if not isinstance(model, Model):
        raise ModelError(f"Mixture's first argument must be an emjax.Model; got {type(model).__name__}.")
    k, shared = (
        whole_number("k", k, 1),
        (shared,) if isinstance(shared, str) else tuple(dict.fromkeys(shared)),
    )
    start, adapt = (
        wanted and OfMixture(fn, model, k, shared)
        for fn, wanted in ((_start, model.init), (_adapt, model.adapt))
    )
    return dataclasses.replace(mixed(model, k, shared), init=start, adapt=adapt)


def _adapt(model: Any, mixing: Any, mixture: Model, data: Any, params: Any) -> Model:
    """What the user has replaced in the mixture stays."""
    own = params.get("component") if isinstance(params, dict) else None
    found = model.adapt(model, data, {**own, **params.get("shared", {})} if isinstance(own, dict) else None)
    plain, new = (Mixture(each, mixing.k, shared=mixing.shared) for each in (model, found))
    return with_users_changes(new, mixture, plain)


def _start(model: Any, mixing: Any, key: Array, data: Any) -> Any:
    """Units of one class pull the model's parameters the same way. So they are clustered by their scores at the
    model's own start, and each class starts as the model would on its cluster.
    """
    keys, leaves = jax.random.split(key, 4), jax.tree.leaves(data)
    count = len(leaves[0])
    most = max(8 * mixing.k, min(_MOST_UNITS, _MOST_NUMBERS * count // sum(leaf.size for leaf in leaves)))
    rows = (
        jnp.arange(count)
        if count <= most
        else ((jnp.arange(most) + jax.random.uniform(keys[0])) * count / most).astype(int)
    )
    data = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], data)

    def start(key: Array, weights: Array) -> Any:
        ends = jnp.cumsum(weights + 1e-9)
        chosen = jnp.searchsorted(ends, (jnp.arange(len(ends)) + 0.5) / len(ends) * ends[-1])
        found = model.init(key, jax.tree.map(lambda leaf: leaf[chosen], data))
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, float), found, is_leaf=lambda own: isinstance(own, list)
        )

    start = jax.jit(start)  # traced once for both of its uses
    whole = start(keys[1], jnp.ones(len(rows)))
    if unknown := [name for name in mixing.shared if not (isinstance(whole, dict) and name in whole)]:
        keys_of = list(whole) if isinstance(whole, dict) else "no dict"
        raise InputError(f"shared names {unknown[0]!r}, but the model's parameters are {keys_of}.")

    def own_part(params: Any) -> Any:
        return (
            {name: leaf for name, leaf in params.items() if name not in mixing.shared}
            if mixing.shared
            else params
        )

    varying = jax.tree.map(lambda leaf: jnp.zeros(leaf.size), whole)
    varying = {**varying, **jax.tree.map(lambda leaf: leaf + 1, own_part(varying))} if mixing.shared else None
    scores = standardised(unit_scores(model, whole, data))[0]
    scores = scores if varying is None else scores * jnp.concatenate(jax.tree.leaves(varying))
    members = k_means(keys[2], scores * jax.random.exponential(keys[3], scores.shape[1:]), mixing.k)
    # Every class has the same key, so that any labels of the model's own begin in the same order.
    each = jax.vmap(start, (None, 0))(keys[1], members)
    common = {"shared": {name: whole[name] for name in mixing.shared}} if mixing.shared else {}
    return {"weight": shares(members), "component": own_part(each), **common}

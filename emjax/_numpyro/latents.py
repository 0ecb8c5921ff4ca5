"""The form of z, and its posterior, from the supports of the latents."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax._errors import ModelError
from emjax._numpyro.layout import Layout
from emjax._numpyro.program import Latent
from emjax._numpyro.units import Units
from emjax._symbolic.degree import is_quadratic
from emjax.posteriors import Discrete, Each, Gaussian, Quadrature

#: The key in z of the latents that belong to single rows, if there are several.
ROWS = "rows"
#: The most combinations of one site's entries in a unit. Every pass evaluates the unit at each.
_MOST_COMBINATIONS = 2**12


class Latents:
    """One unit's latents. One real or discrete site is z itself, and any others make a dict by key."""

    def __init__(self, latents: dict[str, Latent], layout: Layout) -> None:
        self._latents, self._of_rows = latents, layout.of_rows
        #: Of one unit's or one row's entry of each.
        self.shapes = {name: own.shape_without(layout.axes[name]) for name, own in latents.items()}

    def posterior(self, units: Units, params: Any) -> Any:
        """Exact wherever it can be: by enumeration, or as a normal."""
        normal = self._normal(units, params)
        each = {name: self._posterior(own, name in normal) for name, own in self._latents.items()}
        if (
            len(each) <= 1
            and not self._of_rows
            and all(own.key == name for name, own in self._latents.items())
        ):
            return next(iter(each.values()), Discrete(1))
        of_rows = {self._latents[name].key: each.pop(name) for name in self._of_rows}
        if len(of_rows) > 1:
            of_rows = {ROWS: of_rows}
        return {self._latents[name].key: own for name, own in each.items()} | {
            key: Each(own) for key, own in of_rows.items()
        }

    def completed(self, posterior: Any) -> Any:
        """A posterior that the user gave, with its shape if it is one rule for all the latents."""
        for name, latent in self._latents.items():
            if isinstance(posterior, Discrete if latent.values is None else Gaussian | Quadrature):
                kind = "real" if latent.values is None else "discrete"
                raise ModelError(f"Site {name!r} is {kind}, so its posterior cannot be {posterior!r}.")
        if isinstance(posterior, Gaussian | Quadrature) and posterior.shape == () and self.shapes:
            shapes = list(self.shapes.values())
            return dataclasses.replace(
                posterior, shape=shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)
            )
        return posterior

    def log_joint(self, of_unit: Callable[..., Any]) -> Callable[[Any, Any, Any], Any]:
        """`of_unit`, for z as a posterior gives it."""
        keys = [self._latents[name].key for name in self._of_rows]

        def log_joint(params: Any, z: Any, obs: Any) -> Any:
            whole, parts = of_unit(params, self._by_name(z), obs)
            if parts is None:
                return whole
            return {"the unit": whole} | ({keys[0]: parts} if len(keys) == 1 else {ROWS: {"the row": parts}})

        return log_joint

    def _by_name(self, z: Any) -> dict[str, Any]:
        if isinstance(z, Mapping):
            z = {**z, **z[ROWS]} if isinstance(z.get(ROWS), Mapping) else z
            if missing := [own.key for own in self._latents.values() if own.key not in z]:
                raise ModelError(
                    f"The posterior has the keys {list(z)}, and lacks the latent {missing[0]!r}."
                )
            return {name: z[own.key] for name, own in self._latents.items()}
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        if self._of_rows or (sizes and jnp.size(z) != sum(sizes)):
            shapes = {own.key: self.shapes[name] for name, own in self._latents.items()}
            raise ModelError(
                f"The posterior gives a z of shape {jnp.shape(z)}, but the latents are {shapes}."
            )
        if len(sizes) <= 1:
            return dict.fromkeys(self.shapes, z)
        return dict(zip(self.shapes, jnp.split(z.ravel(), np.cumsum(sizes)[:-1].tolist()), strict=True))

    def _posterior(self, latent: Latent, normal: bool) -> Any:
        shape, values = self.shapes[latent.name], latent.values
        if values is None:
            return Gaussian(shape) if normal else Quadrature(shape)
        if not values:
            raise ModelError(
                f"Site {latent.name!r} is unobserved, and its values have no end. To sum over those from 0 to 99, "
                "pass posterior=emjax.posteriors.Discrete(100)."
            )
        if not shape and not values.start:
            return Discrete(len(values))
        if len(values) ** math.prod(shape) > _MOST_COMBINATIONS:
            raise ModelError(
                f"Site {latent.name!r} has {math.prod(shape)} entries in a unit, with {len(values)} values each, and "
                "one term reads several of them. That is too many combinations to list. Pass another posterior=; or "
                "for a chain, use emjax.markov_model."
            )
        return Discrete(np.reshape(list(itertools.product(values, repeat=math.prod(shape))), (-1, *shape)))

    def _normal(self, units: Units, params: Any) -> list[str]:
        """Real latents in which the log-joint is quadratic jointly."""
        obs = {key: jax.ShapeDtypeStruct(own.shape[1:], own.dtype) for key, own in units.data.items()}
        rows = {name: obs["mask"].shape for name in self._of_rows}
        z = {
            name: jax.ShapeDtypeStruct((*rows.get(name, ()), *self.shapes[name]), own.like.dtype)
            for name, own in self._latents.items()
        }

        def density(held: Any, moving: Any) -> Any:
            return units.log_joint(held[0], held[1] | moving, held[2])

        found: list[str] = []
        for name in (name for name, own in self._latents.items() if own.values is None):
            if is_quadratic(density, (params, z, obs), {own: z[own] for own in (*found, name)}):
                found.append(name)
        return found

"""Variational EM: the E-step finds the independent factors that are nearest to the posterior.

It finds them anew, to convergence, at each set of parameters. So the bound is a function of the parameters alone,
whose slope is that of Q, and the rest of emjax treats it as it does a log-likelihood.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._arrays.control import map_in_batches
from emjax._arrays.platform import for_accelerator
from emjax._arrays.precision import by_precision
from emjax._errors import InputError, ModelError
from emjax.posteriors._base import ON_THE_WHOLE_LINE
from emjax.posteriors._belief import unit_points
from emjax.posteriors._composed import promises
from emjax.posteriors._composed.composed import Composed, Nested
from emjax.posteriors._composed.fineness import Fineness
from emjax.posteriors._composed.nodes import Group, Node
from emjax.posteriors._composed.parts import Each, Path, Proportions, leaves_of, name_of
from emjax.posteriors._composed.plan import Plan
from emjax.posteriors._composed.sites import Known, Site
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._points import Points
from emjax.posteriors._variational.factors import Categorical, Dirichlet, Factor, Normal
from emjax.posteriors._variational.nodes import FactorLayer, MeanField

#: The numbers of a normal factor. Newton's method holds their square for every unit.
_MOST_NUMBERS = 1000
#: A normal factor's rule is refined so many times at most. What it then lacks lies in three entries at once.
_FINEST = 4
#: The units whose factors a CPU seeks together. They all wait for the slowest.
_TOGETHER = 8


class Factors(Nested):
    def _points(self) -> Points:
        one = functools.partial(unit_points, self.posterior, self.density, self.params)
        if for_accelerator():
            return super()._points()
        return map_in_batches(lambda obs: one(obs, None), self.obs, _TOGETHER)


class _Factored(Plan):
    def __init__(self, parts: Any, fineness: Fineness, obs: Any, full: bool) -> None:
        self._full = full
        super().__init__(parts, fineness, obs)

    def _factor(self, part: Any) -> Factor:
        if isinstance(part, Gaussian):
            return Normal(part.shape, self._full, max(self.fineness.level, 0))
        return Dirichlet(part.k) if isinstance(part, Proportions) else Categorical(part)

    def layers(self, site: Site, plain: dict[Path, Any], inner: dict[Any, Any]) -> tuple[list[Any], int]:
        factors = {path: self._factor(part) for path, part in plain.items()}
        count = math.prod(factor.count for factor in factors.values())

        def layer(rest: Group) -> Node:
            return FactorLayer(site, rest, factors[site.path]) if site.shape else MeanField(factors, rest)

        return [layer], count


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Variational(Composed):
    """Independent factors, one for each entry of z. A fit gives `lower_bound`, and sandwich errors.

    Args:
        parts: `Discrete`, `Gaussian`, `Proportions`, or `Each` of one; or a dict of them, which z then follows. A
            `Gaussian` is the factor's family, so the log-joint need not be quadratic.
        covariance: Of each `Gaussian` factor: `"full"` or `"diag"`.

    Examples:
        >>> import jax.numpy as jnp, emjax as em
        >>> from jax.scipy.stats import norm, poisson
        >>> def log_joint(params, z, y):
        ...     return norm.logpdf(z, params["mean"], 0.5) + poisson.logpmf(y, jnp.exp(z))
        >>> model = em.Model(log_joint, em.posteriors.Variational(em.posteriors.Gaussian()))
        >>> fit = em.fit(model, [0, 1, 1, 2, 3, 7], {"mean": 0.0})
        >>> print(f"{fit.lower_bound:.1f}", fit.log_likelihood)
        -12.1 nan
    """

    covariance: str
    bound, _belief = True, Factors

    def __init__(self, parts: Any, *, covariance: str = "full") -> None:
        if not isinstance(covariance, str) or covariance not in ("full", "diag"):
            raise InputError(f"covariance must be 'full' or 'diag'; got {covariance!r}.")
        self._set(covariance=covariance)
        super().__init__(parts)

    def _check(self, parts: Any) -> None:
        for name, part in parts.items() if isinstance(parts, dict) else [(None, parts)]:
            factor = part.inner if isinstance(part, Each) else part
            if not isinstance(factor, Discrete | Gaussian | Proportions):
                raise ModelError(
                    f"Variational's parts{'' if name is None else f'[{name!r}]'} is {part!r}. A factor is Discrete, "
                    "Gaussian or Proportions, or an Each of one of those."
                )
            size = (
                math.prod(factor.shape) if isinstance(factor, Gaussian) and not callable(factor.shape) else 0
            )
            if (numbers := 2 * size + (self.covariance == "full") * math.comb(size, 2)) > _MOST_NUMBERS:
                raise ModelError(
                    f"A Gaussian factor of {size:,} entries has {numbers:,} numbers to find, above the limit of "
                    f'{_MOST_NUMBERS:,}. Use covariance="diag", or Each(Gaussian()).'
                )

    def _first_fineness(self) -> Fineness:
        return Fineness()

    def _traits(self) -> dict[str, Any]:
        normal = any(isinstance(part, Gaussian) for _, part, _ in leaves_of(self.parts))
        return {"exact": not normal, "hint": ON_THE_WHOLE_LINE * normal}

    def __repr__(self) -> str:
        return f"Variational({self.parts!r}, covariance={self.covariance!r})"

    def display_name(self) -> str:
        return "Variational"

    def plan(self, obs: Any) -> Plan:
        return _Factored(self.parts, self.fineness, obs, self.covariance == "full")

    def finer(self) -> Composed | None:
        return super().finer() if self.fineness.level < _FINEST else None

    def coarser(self) -> Composed | None:
        return super().coarser() if self.fineness.level else None

    def why_no_mean(self) -> str:
        return f"{super().why_no_mean()} A Variational gives no mean of a function of its Proportions."

    def _form_breaches(self, plan: Plan, named: promises.Named) -> dict[str, Array]:
        return _not_linear_in_logs(plan, named)


def _not_linear_in_logs(plan: Plan, named: promises.Named) -> dict[str, Array]:
    """For c + a · log θ, the value between two points follows from theirs and from Σ a."""
    (first, second), found = promises.some_values(plan, 1), {}
    for site in plan.sites.values():
        for path in site.entries:
            if not isinstance(part := plan.entries[path][0], Proportions):
                continue

            def value(z: Array, path: Path = path, site: Site = site) -> Array:
                known: Known = first | {path: z}
                terms = [term for own in named(known).values() for term in own.values()]
                own = [term for term in terms if term.shape == site.shape]
                return jnp.asarray(sum(own) if site.shape else sum(map(jnp.sum, terms)))

            (probes, weights), middle = (
                Dirichlet(part.k).probes(site.shape),
                jnp.sqrt(first[path] * second[path]),
            )
            scale = middle.sum(-1)
            values = jax.vmap(value)(
                jnp.concatenate([probes, jnp.stack([first[path], second[path], middle / scale[..., None]])])
            )
            gap = (
                (values[3] + values[4]) / 2
                - values[5]
                - jnp.log(scale) * jnp.tensordot(weights, values[:3], 1)
            )
            message = (
                f"log_joint is not linear in the logarithm of {name_of(path)}, so its factor is not a Dirichlet. Give "
                "the class that it weights an entry of its own, as in Each(Discrete(k))."
            )
            found[message] = jnp.any(jnp.abs(gap) > by_precision(1e-8, 1e-3) * (1 + jnp.abs(values).max(0)))
    return found

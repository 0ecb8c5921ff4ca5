"""Two models whose mean log-joint has a closed form. Their E-steps need no points, and so suit many dimensions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.special import gammaln

from emjax._arrays.precision import smallest_normal
from emjax._data.sparse import SparseRows
from emjax._symbolic.indices import Report
from emjax.posteriors._composed.parts import Proportions
from emjax.posteriors._composed.plan import Plan
from emjax.posteriors._composed.sites import Terms
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._points import LogJoint, Points
from emjax.posteriors._variational.ascent import ascended
from emjax.posteriors._variational.factors import Dirichlet, Normal, log_beta, mean_logs
from emjax.posteriors._variational.nodes import MeanField
from emjax.posteriors._variational.variational import Variational


class _Point(NamedTuple):
    state: Any  # as `MeanField` has it
    z: Array
    moments: Any  # what the mean log-joint needs


@dataclass(frozen=True, eq=False)
class _Solved(MeanField):
    solve: Callable[[], Array]

    def best(self, terms: Terms) -> list[Array]:
        return [self.solve()]


class _Closed(Variational):
    """z is one factor."""

    def _traits(self) -> dict[str, Any]:
        return {"exact": True}

    def _best(self, params: Any, obs: Any) -> Array:
        """The factor's numbers."""
        raise NotImplementedError

    def _moments(self, params: Any, own: Array, obs: Any) -> tuple[Any, Array]:
        """What `joint` needs of them, and the bound."""
        raise NotImplementedError

    def posed(self, density: Any, params: Any, obs: Any, filled: Any = None) -> tuple[Plan, Terms, Any]:
        plan, terms, _ = super().posed(density, params, obs)
        root: Any = plan.root
        plan.root = _Solved(root.factors, root.rest, lambda: self._best(params, obs))
        return plan, terms, None

    def points(self, log_joint: LogJoint, params: Any, obs: Any, key: Array | None) -> Points:
        root: Any = self.plan(obs).root
        z = root.factors[()].mode(own := self._best(params, obs))
        jax.eval_shape(log_joint, params, z, obs)  # for its checks of the parameters' shapes
        moments, bound = self._moments(params, own, obs)
        return Points.single(_Point(([own], []), z, moments), bound)

    def terms_of_q(self, density: LogJoint, params: Any, point: Any, obs: Any) -> Array:
        return self.joint(density, params, point, obs)

    def faults(self, density: LogJoint, params: Any, obs: Any, key: Any, report: Report | None) -> Any:
        z = (
            jnp.full(self.parts.k, 1 / self.parts.k)
            if isinstance(self.parts, Proportions)
            else jnp.zeros(self.parts.shape)
        )
        return jnp.array(False), ~jnp.isfinite(density(params, z, obs)), None

    def breaches(self, density: LogJoint, params: Any, obs: Any) -> dict[str, Array]:
        return {}

    def effort(self) -> int:
        return 100


class Admixture(_Closed):
    """Latent Dirichlet allocation (Blei, Ng and Jordan, 2003). z is a document's proportions of the topics.

    Each word's own topic is a factor too. Its best follows from that of z, and gives the word's expected counts.
    """

    def _best(self, params: Any, obs: Any) -> Array:
        (chances, counts), prior = _words(params, obs), params["concentration"]

        def sweep(own: Array) -> tuple[Array, Array]:
            logs = mean_logs(sizes := jnp.exp(own))
            shares = jnp.exp(logs - logs.max())
            totals = _positive(jnp.sum(chances * shares, 1))
            bound = counts @ (jnp.log(totals) + logs.max()) + (prior - sizes) @ logs + log_beta(sizes)
            return jnp.log(prior + shares * jnp.sum(chances * (counts / totals)[:, None], 0)), bound

        return ascended(sweep, jnp.log(prior + counts.sum() / len(prior)))

    def _moments(self, params: Any, own: Array, obs: Any) -> tuple[Any, Array]:
        (chances, counts), logs = _words(params, obs), mean_logs(jnp.exp(own))
        joint = chances * jnp.exp(logs - logs.max())
        totals = _positive(joint.sum(1))
        words = counts @ (jnp.log(totals) + logs.max())
        bound = words + _log_dirichlet(params, logs) + Dirichlet(len(own)).entropy(own)
        return (joint * (counts / totals)[:, None], logs), bound

    def joint(self, density: LogJoint, params: Any, z: Any, obs: Any) -> Array:
        expected, logs = z.moments
        table = jnp.log(jnp.maximum(params["topics"], smallest_normal())).T
        words = table[obs.indices] if isinstance(obs, SparseRows) else table
        return jnp.sum(expected * words) + _log_dirichlet(params, logs)


def _words(params: Any, row: Any) -> tuple[Array, Array]:
    """Of the words that a row stores: their chances, on the axes (words, topics), and their counts."""
    table = params["topics"].T
    return (table[row.indices], row.data * 1.0) if isinstance(row, SparseRows) else (table, row * 1.0)


def _positive(chances: Array) -> Array:
    return jnp.maximum(chances, smallest_normal() ** 0.5)


def _log_dirichlet(params: Any, logs: Array) -> Array:
    return (params["concentration"] - 1) @ logs - log_beta(params["concentration"])


class LogNormalCounts(_Closed):
    """Poisson counts whose log rates are z, with an independent normal factor for each.

    After Chiquet, Mariadassou and Robin (2021). In `obs["y"]`, NaN is missing. `x` and `offset` are optional.
    """

    def _factor(self) -> Normal:
        return Normal(self.parts.shape, False, 0)

    def _best(self, params: Any, obs: Any) -> Array:
        rough = jnp.log(obs["y"] + 0.5) - obs.get("offset", 0)
        start = jnp.append(
            jnp.where(jnp.isnan(rough), centre_of(params, obs), rough),
            -jnp.log(jnp.nan_to_num(obs["y"]) + 2) / 2,
        )
        prior = _precision(params)
        return self._factor().maximum(lambda own: _mean_log_joint(params, prior, own, obs), start)

    def _moments(self, params: Any, own: Array, obs: Any) -> tuple[Any, Array]:
        return own, _mean_log_joint(params, _precision(params), own, obs) + self._factor().entropy(own)

    def joint(self, density: LogJoint, params: Any, z: Any, obs: Any) -> Array:
        return _mean_log_joint(params, _precision(params), z.moments, obs)


def centre_of(params: Any, obs: Any) -> Array:
    """The mean of the log rates."""
    return obs["x"] @ params["coef"] if "x" in obs else params["mean"]


def _precision(params: Any) -> tuple[Array, Array]:
    """With half its log determinant."""
    factor = jnp.linalg.cholesky(params["cov"])
    return cho_solve((factor, True), jnp.eye(len(factor))), -jnp.log(jnp.diagonal(factor)).sum()


def _mean_log_joint(params: Any, prior: tuple[Array, Array], own: Array, obs: Any) -> Array:
    (mean, log_sd), (precision, log_volume) = jnp.split(own, 2), prior
    variance, residual, seen = jnp.exp(2 * log_sd), mean - centre_of(params, obs), ~jnp.isnan(obs["y"])
    y, link = jnp.where(seen, obs["y"], 0), jnp.where(seen, mean + obs.get("offset", 0), 0)
    counts = jnp.where(seen, y * link - jnp.exp(link + seen * variance / 2) - gammaln(y + 1), 0).sum()
    squares = residual @ precision @ residual + jnp.diagonal(precision) @ variance
    return counts + log_volume - (squares + len(mean) * math.log(2 * math.pi)) / 2


def admixture(k: int) -> Admixture:
    return Admixture(Proportions(k))


def log_normal_counts() -> LogNormalCounts:
    return LogNormalCounts(Gaussian(_counted), covariance="diag")


def _counted(params: Any) -> tuple[int, ...]:
    return params["cov"].shape[-1:]

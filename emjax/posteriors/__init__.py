"""Posteriors: each turns one unit into weighted points, which is the E-step."""

from emjax.posteriors._composed.parts import Chain, Each, Proportions
from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._exact.expectation import Expectation
from emjax.posteriors._exact.weighted import Weighted
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._rules.censored import Censored
from emjax.posteriors._rules.quadrature import Quadrature
from emjax.posteriors._sampled.mcmc import MCMC
from emjax.posteriors._sampled.sampler import Sampler
from emjax.posteriors._variational.variational import Variational

__all__ = [
    "MCMC",
    "Censored",
    "Chain",
    "Discrete",
    "Each",
    "Expectation",
    "Gaussian",
    "Proportions",
    "Quadrature",
    "Sampler",
    "Variational",
    "Weighted",
]

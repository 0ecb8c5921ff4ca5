"""Posteriors: each turns one unit into weighted points, which is the E-step."""

from emjax.posteriors._exact.discrete import Discrete
from emjax.posteriors._exact.expectation import Expectation
from emjax.posteriors._exact.weighted import Weighted
from emjax.posteriors._normal.gaussian import Gaussian
from emjax.posteriors._rules.censored import Censored
from emjax.posteriors._rules.quadrature import Quadrature
from emjax.posteriors._sampled.mcmc import MCMC
from emjax.posteriors._sampled.sampler import Sampler

__all__ = ["MCMC", "Censored", "Discrete", "Expectation", "Gaussian", "Quadrature", "Sampler", "Weighted"]
